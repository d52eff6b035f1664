"""From statistics to discoveries: the knockoff threshold, and its derandomised form.

Counts are compared with a level by one correctly rounded division, so 3 / 30 passes at 0.1.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np
from torch import Tensor

from ..data.checks import fraction


def knockoff_threshold(W: Any, fdr: float = 0.1, *, plus: bool = True) -> float:
    """The smallest t > 0 at which selecting `W >= t` has an estimated false discovery rate of at most `fdr`.

    It is infinite when there is none. `plus=True` (knockoff+) controls the false discovery rate;
    `plus=False` selects more and controls only E[false / (selected + 1 / fdr)].
    """
    fdr = fraction("fdr", fdr)
    values = np.asarray(W.detach().cpu().double() if isinstance(W, Tensor) else W, dtype=np.float64)
    if values.ndim != 1:
        raise ValueError(f"W must be a vector with one statistic per variable, not of shape {values.shape}.")
    if not np.isfinite(values).all():
        j = np.flatnonzero(~np.isfinite(values))[0]
        raise ValueError(f"W[{j}] is {values[j]}. Statistics must be finite; use 0 for no evidence.")
    candidates, above, below = tail_counts(values)
    return _first(candidates, (bool(plus) + below) / np.maximum(above, 1) <= fdr)


def tail_counts(W: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct t > 0 among abs(W), ascending, with the counts of W >= t and of W <= -t."""
    candidates, ordered = np.unique(np.abs(W[W != 0])), np.sort(W)
    above = len(W) - np.searchsorted(ordered, candidates, side="left")
    return candidates, above, np.searchsorted(ordered, -candidates, side="right")


def derandomise(W: np.ndarray, fdr: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean e-values of (draws, p) statistics, and the mask that e-BH selects (Ren and Barber 2024)."""
    draws, p = W.shape
    inner = fdr / 2
    # e / p as exact fractions: a mean of floats can fall just short of the e-BH boundary that it lies on.
    fractions = np.full(p, Fraction(0), dtype=object)
    for statistics in W:
        candidates, above, below = tail_counts(statistics)
        hopeless = (above == 0) | (1 / np.maximum(above, 1) > inner)
        threshold = _first(candidates, hopeless | ((1 + below) / np.maximum(above, 1) <= inner))
        fractions[statistics >= threshold] += Fraction(1, draws * (1 + int((statistics <= -threshold).sum())))
    ranked = sorted(fractions[fractions > 0], reverse=True)
    passing = [share for k, share in enumerate(ranked, 1) if float(1 / (share * k)) <= fdr]
    return (fractions * p).astype(np.float64), fractions >= min(passing, default=math.inf)


def _first(candidates: np.ndarray, passes: np.ndarray) -> float:
    return float(candidates[passes][0]) if passes.any() else math.inf
