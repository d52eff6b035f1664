"""The upper tail of a sum of independent picks, one from each row's candidates.

Three methods share the work:

    method         for                                          passes over the candidates
    cumulants      a nearly normal sum, away from its far tail  2
    saddlepoint    a sum that is nearly normal once tilted      about 5
    convolution    any other (`convolution.py`)                 30 to 500

*Tilting* by t multiplies the weight of each score x by exp(t x), and normalises each row again. The
saddlepoint is the tilt that moves the mean of the sum to the observed value, and its formula expands the
tilted law about a normal one. So one number says whether to trust it, Lyapunov's ratio under that tilt:

    (sum of the rows' fourth central moments) / (sum of their variances)^2.

That is about one over the number of rows that matter. It is large if a few rows dominate, if few picks vary,
if a rare and huge score has captured the tilt, or if the sum is near its greatest. It does not notice a sum
that is confined to evenly spaced values, where a smooth formula counts only half of the ties.
`_tie_allowance` does.

Where two methods meet their results are blended, so that the tail does not jump as the observed sum grows.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .picks import Cumulants, Picks

LEAST_TAIL = float(np.finfo(np.float64).tiny)
# Each pair is the interval over which one method gives way to the next.
_Z_SCORES = (1.5, 2.0)  # from cumulants to the saddlepoint
_LYAPUNOV_RATIOS = (0.045, 0.06)  # from either to convolution
_COARSE_TAILS = (0.02, 0.03)  # from fine cells to coarse ones, in a convolution
# A convolution drops its lightest components.
_LEAST_MASS = 1e-8  # with coarse cells; with fine ones, as a share of the tail
_LONG_SUM = 10_000  # candidates. A longer sum has more to drop, so its least mass falls in proportion.
_FAR_TAIL = 1e-18  # the least that is expected of a tail, before it is sought among all components
_TILT_STEPS = 60
_SPAN_DIVISORS = 8


def upper_tail(scores: np.ndarray, weights: np.ndarray, observed: np.ndarray) -> float:
    """The chance that the picks sum to at least what the observed ones do.

    Sums that differ only by rounding are ties, and ties count.

    Args:
        scores: (K, n) finite float64, of each row's candidates.
        weights: (K, n) float64, their probabilities. Each row's sum to 1, and some may be 0.
        observed: (n,) the candidate that each row has.

    Returns:
        A p-value. It is never below the least normal float, which a sum beyond the greatest possible gets.
    """
    from .picks import read_picks  # which imports Numba

    picks = read_picks(scores, weights, observed)
    if picks.threshold <= picks.lowest.sum():
        return 1.0
    if picks.threshold > picks.highest.sum():
        return LEAST_TAIL
    return min(max(_tail(picks), LEAST_TAIL), 1.0)


def _tail(picks: Picks) -> float:
    """The tail at a threshold that lies between the least and the greatest sum."""
    plain = picks.cumulants(0.0)
    z_score = (picks.threshold - plain.mean) / plain.deviation
    saddlepoint_share = _ramp(z_score, _Z_SCORES)
    tilted = _saddlepoint(picks, picks.threshold, plain) if saddlepoint_share > 0 else plain
    allowance = _tie_allowance(picks, tilted)
    threshold = picks.threshold - allowance

    cumulant_weight = (1 - saddlepoint_share) * (1 - _ramp(plain.lyapunov_ratio, _LYAPUNOV_RATIOS))
    saddlepoint_weight = saddlepoint_share * (1 - _ramp(tilted.lyapunov_ratio, _LYAPUNOV_RATIOS))
    convolution_weight = 1 - cumulant_weight - saddlepoint_weight
    tail = 0.0
    if cumulant_weight > 0:
        tail += cumulant_weight * _cumulant_tail(plain, threshold)
    if saddlepoint_weight > 0:
        tail += saddlepoint_weight * _saddlepoint_tail(picks, threshold, tilted)
    if convolution_weight > 1e-12:  # not just rounding
        tail += convolution_weight * _convolved_tail(picks, allowance)

    # Chernoff's bound holds at any tilt. It ranks the sums that lie too far out for convolution to resolve.
    bound = math.exp(min(tilted.log_bound(picks.threshold), 0.0))
    return min(tail, bound)


def _convolved_tail(picks: Picks, allowance: float) -> float:
    """By convolution, at the cheapest resolution that suits the result."""
    from .convolution import COARSE, convolved_tail, fine_resolution

    least_mass = _LEAST_MASS * min(_LONG_SUM / picks.gaps.size, 1.0)
    coarse = convolved_tail(picks, allowance, COARSE, least_mass)
    coarse_share = _ramp(coarse, _COARSE_TAILS)
    if coarse_share == 1:
        return coarse
    resolution = fine_resolution(picks.gaps.size)
    expected = max(coarse, _FAR_TAIL)
    fine = convolved_tail(picks, allowance, resolution, least_mass * expected)
    if fine < expected / 10:  # Too much may have been dropped.
        fine = convolved_tail(picks, allowance, resolution, 4 * LEAST_TAIL)
    return coarse_share * coarse + (1 - coarse_share) * fine


def _cumulant_tail(plain: Cumulants, threshold: float) -> float:
    """The normal tail, corrected for skewness by a cubic that always rises (Hall, 1992, JRSS B 54, 221)."""
    z = (threshold - plain.mean) / plain.deviation
    skew = plain.skewness / 6
    z = max(z, -1e6)  # so that its cube is finite
    return _normal_tail(z - skew * (z**2 - 1) + skew**2 * z**3 / 3)


def _saddlepoint_tail(picks: Picks, threshold: float, start: Cumulants) -> float:
    """Barndorff-Nielsen's formula: the normal tail at r + log(u / r) / r.

    Here exp(-r^2 / 2) is Chernoff's bound at the saddlepoint, and u is the tilt times the tilted deviation.
    """
    tilted = _saddlepoint(picks, threshold, start)
    # Both are taken at the tilted mean, where this tilt is the saddlepoint exactly.
    r = math.sqrt(max(-2 * tilted.log_bound(tilted.mean), 0.0))
    u = tilted.tilt * tilted.deviation
    if not min(r, u) > 1e-3:  # The formula is singular at the mean.
        return 0.5
    remainder = (threshold - tilted.mean) * tilted.tilt / r
    return _normal_tail(r + math.log(u / r) / r + remainder)


def _saddlepoint(picks: Picks, threshold: float, start: Cumulants) -> Cumulants:
    """The cumulants at the positive tilt whose mean is `threshold`, by Newton's method inside a bracket."""
    low, high = 0.0, math.inf
    current = start
    for _ in range(_TILT_STEPS):
        shortfall = threshold - current.mean
        # The error of the tail's logarithm is about the square of this ratio.
        if abs(shortfall) < 0.01 * current.deviation:
            break
        if shortfall > 0:
            low = current.tilt
        else:
            high = current.tilt
        tilt = current.tilt + shortfall / current.deviation**2
        if current.tilt > 0:
            tilt = min(tilt, 8 * current.tilt)
        if not low < tilt < high:
            tilt = math.sqrt(low * high) if low > 0 else high / 8
        current = picks.cumulants(min(tilt, 1e100))
    return current


def _tie_allowance(picks: Picks, tilted: Cumulants) -> float:
    """How far to lower the threshold so that a smooth formula counts all of the ties.

    If the sum takes values a *span* apart, that is half a span. The modulus of its characteristic function at
    2 pi / span is then 1. It falls to 0 as those values blur into each other, and the allowance falls with
    it. A span must divide the typical gap, which is 1, and a very short one does not matter.
    """
    spans = 1 / np.arange(1, _SPAN_DIVISORS + 1)
    return float((spans / 2 * picks.periodicities(tilted.tilt, _SPAN_DIVISORS)).max())


def _normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def _ramp(value: float, interval: tuple[float, float]) -> float:
    """0 below the interval, 1 above it, and linear within."""
    start, end = interval
    return min(max((value - start) / (end - start), 0.0), 1.0)
