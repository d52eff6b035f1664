"""Choosing which of a unit's candidates the predictor has to evaluate."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sampler.conditional import UnitCandidates

# A state whose probability is 1 / rate or more is always kept. At the first rate hardly any power is lost.
_RATES = (64, 32, 16, 12, 8, 6, 4)


class Kept(NamedTuple):
    """E distinct candidates of positive weight, row after row. Each row has its observed one among them."""

    rows: np.ndarray  # (E,) ascending
    starts: np.ndarray  # (n,) where each row's candidates begin
    values: Tensor  # (E, m)
    weights: np.ndarray  # (E,) the chance that each is the observed one; they sum to 1 in a row
    is_observed: np.ndarray  # (E,)
    redraw_weights: np.ndarray  # (E,) for an unbiased mean, over redraws, of a change from the observed value

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """(n, ...) sums over each row's candidates."""
        return np.add.reduceat(terms, self.starts)

    def padded(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores, weights and observed candidates, as `upper_tail` takes them."""
        places = np.arange(len(self.rows)) - self.starts[self.rows]
        padded_scores, weights = np.zeros((2, places.max() + 1, len(self.starts)))
        padded_scores[places, self.rows] = scores
        weights[places, self.rows] = self.weights
        return padded_scores, weights, places[self.is_observed]


def thinned(candidates: UnitCandidates, most: int, rng: np.random.Generator) -> Kept:
    """The candidates without repeats, and with no more than about `most` in the average row.

    Candidate k of weight w is kept with chance `c = min(1, rate * w)`, and the observed one always. Given the
    kept set, k is then the observed one with probability in proportion to `w / c`, so a test stays exact.
    The same ratio is Horvitz and Thompson's weight for a mean over all the candidates.
    """
    values = candidates.values.numpy()
    weights = candidates.weights.numpy()
    count, n = weights.shape
    every_row = np.arange(n)
    observed = candidates.observed.numpy()

    lists_all_states = bool((values == values[:, :1]).all())
    if lists_all_states:
        captured = 1.0
    else:
        # A group's candidates are independent draws, of which the observed one is no redraw.
        captured = 1 - 1 / count if values.shape[2] > 1 else _captured_by_lattice(count)
        values, weights, observed = _without_repeats(values, weights, observed)

    chances = (weights > 0).astype(np.float64)
    ratios = weights
    if lists_all_states or count > 2 * most:
        for rate in _RATES:
            chances = np.minimum(1, rate * weights)
            if chances.sum() <= most * n:
                break
        # An observed value of weight zero has the ratio of any other unlikely one.
        ratios = np.maximum(weights, 1 / rate)
    keep = rng.random(weights.shape) < chances
    keep[observed, every_row] = True
    rows, places = np.nonzero(keep.T)
    ratios = np.maximum(ratios[places, rows], np.finfo(float).tiny)
    return Kept(
        rows=rows,
        starts=rows.searchsorted(every_row),
        values=torch.from_numpy(values[places, rows]),
        weights=ratios / np.bincount(rows, ratios)[rows],
        is_observed=places == observed[rows],
        redraw_weights=ratios / captured,
    )


@cache
def _captured_by_lattice(count: int) -> float:
    """The share of a redraw's effect that shows among `count` values at evenly spaced ranks.

    The lattice passes through the observed value, so its mean leans that way. This share is exact for a
    linear effect of a normal column, and approximate for other shapes. It is about 0.95 for six values.
    """
    ranks = (torch.arange(count * 2000, dtype=torch.float64) + 0.5) / (count * 2000)
    lattice_means = torch.special.ndtri(ranks).view(count, -1).mean(0)
    return 1 - float(lattice_means.var())


def _without_repeats(
    values: np.ndarray, weights: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's candidates sorted by value, with the weight of equal ones given to the last of them.

    Once they are sorted, their places say nothing of which is the observed one.
    """
    if values.shape[2] == 1 and (values[1:] > values[:-1]).all():  # as a lattice is
        return values, weights, observed
    order = np.lexsort(values.transpose(2, 0, 1), axis=0)
    values = np.take_along_axis(values, order[..., None], 0)
    weights = np.take_along_axis(weights, order, 0)
    observed = (order == observed).argmax(0)
    for place in range(1, len(values)):
        repeats = (values[place] == values[place - 1]).all(1)
        weights[place, repeats] += weights[place - 1, repeats]
        weights[place - 1, repeats] = 0
        observed[repeats & (observed == place - 1)] = place
    return values, weights, observed
