"""The knots of a column, and where each stands in the column's marginal law."""

import math
from typing import NamedTuple

import numpy as np

from ..models.support import Integers, Support

FAR = 1e6  # the score of a support's end: the mass beyond it is below 1e-10
# Beyond the data, a score grows as the logarithm of the distance, which gives a heavy tail.
_OPEN_DISTANCES, _OPEN_SCORES = np.array([1.0, 3, 10, 100]), np.array([0.4, 0.8, 1.4, 2.8])
# Toward a bound it runs off, so that no mass is lost.
_CLOSED_SHARES, _CLOSED_SCORES = np.array([0.3, 0.03, 1e-3, 0]), np.array([0.5, 1.5, 10, FAR])


class Scale(NamedTuple):
    knots: np.ndarray
    scores: np.ndarray  # the normal quantile of the mass below each knot; -FAR and FAR at bounds
    centres: np.ndarray  # the typical normal score of a value at each knot, level beyond the data
    flat: np.ndarray  # 1 where a flat piece starts


def finite_scales(knots: np.ndarray, counts: np.ndarray) -> list[Scale]:
    """For columns that take the values `knots`, as often as the (columns, knots) `counts` say."""
    from scipy.special import ndtri

    mass = counts + 1 / len(knots)
    total, flat = mass.sum(1, keepdims=True), np.empty(0)
    below = (mass.cumsum(1) - mass) / total
    scores, centres = ndtri(below).clip(-FAR), ndtri(below + mass / total / 2)
    return [Scale(knots, *both, flat) for both in zip(scores, centres, strict=True)]


def scale_of(
    values: np.ndarray, weights: np.ndarray, support: Support, flats: tuple[tuple[float, float], ...]
) -> Scale:
    """For a column with infinitely many values."""
    from scipy.special import ndtri

    distinct, inverse = np.unique(values, return_inverse=True)
    mass = np.bincount(inverse, weights) + 1e-3
    total = mass.sum() + 1
    below = (mass.cumsum() - mass + 0.5) / total
    middles = ndtri(below + mass / total / 2)
    count = int(min(max(1.3 * total ** (1 / 3), 2), 19))
    chosen = np.searchsorted(middles, np.linspace(middles[0], middles[-1], count)).clip(max=len(mass) - 1)
    if isinstance(support, Integers):
        # A common value gets a cell of its own.
        single = np.union1d(np.flatnonzero(mass > max(total / 40, 4)), [0, len(mass) - 1])
        knots = np.unique(np.r_[distinct[chosen], distinct[single], distinct[single] + 1])
        fractions = np.append(below, 1 - 0.5 / total)[np.searchsorted(distinct, knots)]
        # A piece in which no value was seen still gets some mass.
        fractions = (fractions * total + 0.2 * np.arange(len(knots))) / (total + 0.2 * (len(knots) - 1))
        scores = ndtri(fractions)
    else:
        knots, scores = distinct[chosen := np.unique(chosen)], middles[chosen]
        for low, high in flats:
            ends = np.append(below, 1 - 0.5 / total)[np.searchsorted(distinct, [low, high])]
            outside = (knots < low) | (knots >= high + 1e-9 * (high - low))
            knots, scores = np.append(knots[outside], (low, high)), np.append(scores[outside], ndtri(ends))
        if len(knots) == 1:
            knots, scores = knots + np.array([-0.01, 0.01]) * (abs(knots[0]) or 1), np.array([-0.5, 0.5])
        knots, first = np.unique(knots, return_index=True)
        scores = np.maximum.accumulate(scores[first]) + 1e-3 * np.arange(len(knots))
    knots, scores = _with_tails(knots, scores, support)
    flat = (knots[:, None] == [low for low, _ in flats]).any(1)
    centres = np.interp(knots, distinct, middles)
    for start in np.flatnonzero(flat):
        centres[start : start + 2] = np.interp(knots[start : start + 2].mean(), distinct, middles)
    return Scale(knots, scores, centres, flat.astype(float))


def _with_tails(knots: np.ndarray, scores: np.ndarray, support: Support) -> tuple[np.ndarray, np.ndarray]:
    """Extend a scale from the data's range over the whole support."""
    whole = isinstance(support, Integers)
    high = support.high + whole  # where the last whole number's cell ends
    high_knots, high_scores = _tail(knots, scores, high, whole)
    low_knots, low_scores = _tail(-knots[::-1], -scores[::-1], -support.low, whole)
    knots = np.concatenate([-low_knots[::-1], knots, high_knots])
    scores = np.concatenate([-low_scores[::-1], scores, high_scores])
    scores[knots == support.low], scores[knots == high] = -FAR, FAR
    return knots, scores


def _tail(knots: np.ndarray, scores: np.ndarray, bound: float, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    end, score = knots[-1], scores[-1]
    step = 0.4 * (end - interpolate(np.array(score - 1), scores, knots))
    further, rises = end + step * _OPEN_DISTANCES, _OPEN_SCORES
    if whole:
        further = np.ceil(further)
    if math.isfinite(bound):
        near = further < (bound - 1 if whole else (end + bound) / 2)
        further, rises = further[near], rises[near]
        last, rise = (further[-1], rises[-1]) if near.any() else (end, 0.0)
        if whole:
            further, rises = np.r_[further, bound - 1, bound], np.r_[rises, rise + 1, FAR]
        else:
            further = np.append(further, bound - (bound - last) * _CLOSED_SHARES)
            rises = np.append(rises, rise + _CLOSED_SCORES)
    new = further > np.maximum.accumulate(np.concatenate([knots[-1:], further[:-1]]))
    return further[new], score + rises[new]


def straight_scores(scale: Scale, values: np.ndarray, mean: float, sd: float) -> np.ndarray:
    """Scores that are linear in the value, but for the approach to a bound."""
    scores = (scale.knots - mean) / sd
    if scale.scores[0] == -FAR:
        near = np.flatnonzero(scale.knots < values.min())[: len(_CLOSED_SCORES)]
        scores[near] -= _CLOSED_SCORES[::-1][: len(near)]
    if scale.scores[-1] == FAR:
        near = np.flatnonzero(scale.knots > values.max())[::-1][: len(_CLOSED_SCORES)]
        scores[near] += _CLOSED_SCORES[::-1][: len(near)]
    # Knots such as 1e-30 and 1e-20 must not round to one score.
    return scores + 1e-9 * np.arange(len(scores))


def piece_of(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of the last knot at or below each value, or 0."""
    return knots[1:].searchsorted(values, side="right")


def interpolate(values: np.ndarray, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Like `np.interp`, but the end pieces run on."""
    at = piece_of(knots[:-1], values)
    return images[at] + (values - knots[at]) * ((images[1:] - images[:-1]) / (knots[1:] - knots[:-1]))[at]
