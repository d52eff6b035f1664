"""The upper tail of a sum of independent picks, one from each row's candidates."""

from __future__ import annotations

import numpy as np


def upper_tail(scores: np.ndarray, weights: np.ndarray, observed: np.ndarray) -> float:
    """The chance that the picks sum to at least what the observed ones do.

    Args:
        scores: (K, n) float64, of each row's candidates.
        weights: (K, n) float64, their probabilities. Each row's sum to 1, and some may be 0.
        observed: (n,) the candidate that each row has.
    """
    from scipy.special import ndtr

    centred = scores - (weights * scores).sum(0)
    spread = np.sqrt((weights * centred**2).sum())
    if not spread > 0:
        return 1.0
    centred /= spread
    total = centred[observed, np.arange(len(observed))].sum()
    if total < 0.5:
        return float(ndtr(-total))
    low, high, tilt = 0.0, np.inf, total
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    for _ in range(40):
        logits = log_weights + tilt * centred
        top = logits.max(0)
        tilted = np.exp(logits - top)
        mass = tilted.sum(0)
        mean = (tilted * centred).sum(0) / mass
        variance = ((tilted * centred**2).sum(0) / mass - mean**2).sum()
        gap = total - mean.sum()
        if abs(gap) < 1e-3 * np.sqrt(variance):
            break
        low, high = (tilt, high) if gap > 0 else (low, tilt)
        step = tilt + gap / max(variance, 1e-12)
        tilt = step if low < step < min(high, 4 * tilt) else (low + min(high, 4 * tilt)) / 2
    root = np.sqrt(max(2 * (tilt * total - (top + np.log(mass)).sum()), 1e-12))
    return float(ndtr(-root - np.log(tilt * np.sqrt(max(variance, 1e-12)) / root) / root))
