"""A sum of independent picks in a standard form, and its cumulants under any tilt.

A row's *mode* is its likeliest candidate, and a candidate's *gap* is its score less the mode's. Gaps keep
their precision beside a huge score of little weight, as scores less their mean would not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..runtime.compiled import compiled, inlined

_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_GREATEST_GAP = 1e60  # in typical gaps, so that fourth powers are finite
_LEAST_VARIANCE = 1e-150  # so that its square is not 0
_LEAST_PERIODICITY = 0.01


class Cumulants(NamedTuple):
    """Of the sum S under a tilt t. `log_mgf` is log E exp(t S), under no tilt."""

    tilt: float
    log_mgf: float
    mean: float
    deviation: float
    skewness: float
    lyapunov_ratio: float

    def log_bound(self, threshold: float) -> float:
        """The logarithm of Chernoff's bound on P(S >= threshold)."""
        return self.log_mgf - self.tilt * threshold


class Picks(NamedTuple):
    """The rows' laws, in units of the typical gap.

    Attributes:
        gaps: (n, K), and 0 where the weight is 0.
        weights: (n, K).
        lowest: (n,) each row's least gap.
        highest: (n,) its greatest.
        threshold: The sum of the observed gaps, lowered by what rounding may have added.
    """

    gaps: np.ndarray
    weights: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    threshold: float

    def cumulants(self, tilt: float) -> Cumulants:
        """Of the sum, under a tilt of 0 or more."""
        log_mgf, mean, variance, third, fourth = _tilted_moments(self.gaps, self.weights, self.highest, tilt)
        if variance < _LEAST_VARIANCE:
            return Cumulants(tilt, log_mgf, mean, math.sqrt(_LEAST_VARIANCE), 0.0, math.inf)
        deviation = math.sqrt(variance)
        return Cumulants(tilt, log_mgf, mean, deviation, third / deviation**3, fourth / variance**2)

    def periodicities(self, tilt: float, count: int) -> np.ndarray:
        """|E exp(2 pi i d S)| for the tilted sum S and d from 1 to `count`. Under a hundredth counts as 0."""
        squares = _squared_periodicities(self.gaps, self.weights, self.highest, tilt, count)
        return np.where(squares < _LEAST_PERIODICITY**2, 0.0, np.sqrt(squares))


def read_picks(scores: np.ndarray, weights: np.ndarray, observed: np.ndarray) -> Picks:
    """Put the arguments of `upper_tail` in the standard form."""
    gaps = np.array(scores.T, dtype=np.float64, order="C")
    weights = np.array(weights.T, dtype=np.float64, order="C")
    mode_sizes, main_gaps, move_chances = _subtract_modes(gaps, weights)
    observed_gaps = gaps[np.arange(len(gaps)), observed]

    # The typical gap is one that occurs, in the rows that move most often, so the span of the sum divides it.
    typical_gap, mode_size = 1.0, 0.0
    if move_chances.any():
        movers = (move_chances > 0) & (move_chances >= move_chances.mean() / 2)
        typical_gap = _middle_value(main_gaps[movers])
        mode_size = _middle_value(mode_sizes[movers])
    elif observed_gaps.any():
        typical_gap = float(abs(observed_gaps).max())

    lowest, highest = _rescale(gaps, weights, typical_gap)
    with np.errstate(over="ignore"):
        total = float(np.clip(observed_gaps / typical_gap, -_GREATEST_GAP, _GREATEST_GAP).sum())
    row_error = 1e-11 + _ROUNDING * mode_size / typical_gap
    rounding = 1e-12 * abs(total) + math.sqrt(len(gaps)) * row_error
    return Picks(gaps, weights, lowest, highest, total - rounding)


def _middle_value(values: np.ndarray) -> float:
    """A median that is one of the values."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


@compiled
def _subtract_modes(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn (n, K) scores into half their gaps, in place. Halves cannot overflow. A gap of mere rounding is 0.

    Returns, for each row: half the size of the mode's score; the size of the likeliest entry that is not 0;
    and the chance of any such entry.
    """
    n, count = scores.shape
    mode_sizes = np.empty(n)
    main_gaps = np.zeros(n)
    move_chances = np.zeros(n)
    for i in range(n):
        mode = 0
        for k in range(1, count):
            if weights[i, k] > weights[i, mode]:
                mode = k
        mode_score = scores[i, mode] / 2
        mode_sizes[i] = abs(mode_score)
        main_weight = 0.0
        for k in range(count):
            gap = scores[i, k] / 2 - mode_score
            if abs(gap) <= _ROUNDING * abs(mode_score):
                scores[i, k] = 0.0
                continue
            scores[i, k] = gap
            move_chances[i] += weights[i, k]
            if weights[i, k] > main_weight:
                main_weight = weights[i, k]
                main_gaps[i] = abs(gap)
    return mode_sizes, main_gaps, move_chances


@compiled
def _rescale(gaps: np.ndarray, weights: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Divide the gaps by `unit` in place, and zero those of no weight. Returns the rows' extremes."""
    n, count = gaps.shape
    lowest = np.zeros(n)
    highest = np.zeros(n)
    for i in range(n):
        for k in range(count):
            gap = 0.0
            if weights[i, k] > 0:
                gap = min(max(gaps[i, k] / unit, -_GREATEST_GAP), _GREATEST_GAP)
            gaps[i, k] = gap
            lowest[i] = min(lowest[i], gap)
            highest[i] = max(highest[i], gap)
    return lowest, highest


@inlined
def _tilt_row(
    gaps: np.ndarray, weights: np.ndarray, i: int, top: float, tilt: float, out: np.ndarray
) -> float:
    """Write row i's tilted law to `out`, and return log E exp(tilt * gap). `top` is its greatest gap."""
    mass = 0.0
    plain_mass = 0.0  # Rounding keeps this from 1, and a million such errors would add up.
    for k in range(len(out)):
        out[k] = weights[i, k]
        if tilt > 0:
            out[k] *= math.exp(tilt * (gaps[i, k] - top))
        mass += out[k]
        plain_mass += weights[i, k]
    for k in range(len(out)):
        out[k] /= mass
    return tilt * top + math.log(mass / plain_mass) if tilt > 0 else 0.0


@compiled
def _tilted_moments(
    gaps: np.ndarray, weights: np.ndarray, highest: np.ndarray, tilt: float
) -> tuple[float, float, float, float, float]:
    """Sums over rows of log E exp(tilt * gap), the tilted mean, and tilted central moments 2 to 4."""
    n, count = gaps.shape
    tilted = np.empty(count)
    log_mgf = mean = variance = third = fourth = 0.0
    for i in range(n):
        log_mgf += _tilt_row(gaps, weights, i, highest[i], tilt, tilted)
        row_mean = 0.0
        for k in range(count):
            row_mean += tilted[k] * gaps[i, k]
        mean += row_mean
        for k in range(count):
            distance = gaps[i, k] - row_mean
            square = distance * distance
            variance += tilted[k] * square
            third += tilted[k] * square * distance
            fourth += tilted[k] * square * square
    return log_mgf, mean, variance, third, fourth


@compiled
def _squared_periodicities(
    gaps: np.ndarray, weights: np.ndarray, highest: np.ndarray, tilt: float, count: int
) -> np.ndarray:
    """For each d, the product over rows of |E exp(2 pi i d gap)|^2. These only fall, so a call may end early.

    The waves of a gap are the powers of its first, so one sine and one cosine serve for all d.
    """
    tilted = np.empty(gaps.shape[1])
    mean_waves = np.zeros(count, dtype=np.complex128)
    squares = np.ones(count)
    for i in range(len(gaps)):
        _tilt_row(gaps, weights, i, highest[i], tilt, tilted)
        whole_mass = 0.0  # of the gaps that are whole numbers, whose waves are all 1
        for k in range(len(tilted)):
            angle = 2 * math.pi * (gaps[i, k] - np.rint(gaps[i, k]))
            if abs(angle) < 1e-9:
                whole_mass += tilted[k]
                continue
            first_wave = complex(math.cos(angle), math.sin(angle))
            wave = complex(tilted[k], 0.0)
            for d in range(count):
                wave *= first_wave
                mean_waves[d] += wave
        greatest = 0.0
        for d in range(count):
            squares[d] *= (whole_mass + mean_waves[d].real) ** 2 + mean_waves[d].imag ** 2
            greatest = max(greatest, squares[d])
            mean_waves[d] = 0
        if greatest < _LEAST_PERIODICITY**2:
            break
    return squares
