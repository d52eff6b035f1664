"""Markov chains on finitely many states."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.factors import table_factor
from ..models.storage import register
from ..models.support import Integers
from ..models.tuning import Scales
from ..runtime.noise import inverse_cdf, numpy_generator
from ..typing import NumbersLike
from .factor_graph import FactorGraph
from .parameters import normalised_law, numbers


@register
class MarkovChain(FactorGraph):
    """A chain on the states 0..K-1. Probabilities may be zero.

    Args:
        initial: (K,) probabilities of the first variable.
        transitions: (p - 1, K, K); `transitions[j, a, b]` is the chance of `X[j + 1] = b` after `X[j] = a`.

    Examples:
        >>> alternate = [[0, 1], [1, 0]]
        >>> tm.MarkovChain([1, 0], [alternate] * 3).sample(1, seed=0).tolist()
        [[0.0, 1.0, 0.0, 1.0]]
    """

    def __init__(self, initial: NumbersLike, transitions: NumbersLike) -> None:
        start, moves = checked_chain(initial, transitions)
        pairs = np.arange(len(moves))[:, None] + [0, 1]
        with np.errstate(divide="ignore"):
            factors = [table_factor([[0]], np.log(start)[None]), table_factor(pairs, np.log(moves))]
        super().__init__(len(moves) + 1, factors, Integers(0, len(start) - 1))
        self.initial_law, self.transition_matrices = start, moves

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        x = numpy_generator(rng).random((self.p, n))
        x[0] = state = inverse_cdf(self.initial_law.cumsum()[:, None], x[0])
        for j, cumulative in enumerate(self.transition_matrices.cumsum(-1), 1):
            x[j] = state = inverse_cdf(cumulative[state].T, x[j])
        return torch.from_numpy(x).T.contiguous()

    def log_normaliser(self) -> float:
        return 0.0

    def saved_arguments(self) -> dict[str, Any]:
        return {"initial": self.initial_law, "transitions": self.transition_matrices}

    def loaded_arguments(self) -> dict[str, Any]:
        start, moves = (self.get_buffer(f"factors.{i}.log_potential.table").exp() for i in (0, 1))
        return {"initial": start, "transitions": moves.view(self.transition_matrices.shape)}

    @cached_property
    def _marginals(self) -> np.ndarray:
        marginals = [self.initial_law]
        for move in self.transition_matrices:
            marginals.append(marginals[-1] @ move)
        return np.array(marginals)

    @cached_property
    def _deviations(self) -> np.ndarray:
        """(p, K): each state less the variable's mean."""
        states = np.arange(len(self.initial_law))
        return states - (self._marginals @ states)[:, None]

    def tuning_scales(self) -> Scales:
        j = np.arange(self.p)
        before, after = np.maximum(j - 1, 0), np.minimum(j + 1, self.p - 1)
        variance = self.covariance_entries(j, j)
        sd = np.sqrt(np.where(variance > 1e-12, variance, 1.0))
        # Regress each variable on its two neighbours. A neighbour beyond the end counts as uncorrelated.
        left = (j > 0) * self.covariance_entries(before, j) / (sd[before] * sd)
        right = (j < self.p - 1) * self.covariance_entries(j, after) / (sd * sd[after])
        across = (
            (j > 0) * (j < self.p - 1) * self.covariance_entries(before, after) / (sd[before] * sd[after])
        )
        explained = left**2 + (right - left * across) ** 2 / np.maximum(1 - across**2, 1e-9)
        conditional_sd = sd * np.sqrt(np.maximum(1 - explained, 1e-6))
        return Scales(*map(torch.from_numpy, (-self._deviations[:, 0], sd, conditional_sd)))

    def covariance_entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        low, lags = np.minimum(first, second).ravel(), np.abs(np.subtract(first, second)).ravel()
        starts, which = np.unique(low, return_inverse=True)
        reach = np.zeros(len(starts), np.int64)
        np.maximum.at(reach, which, lags)
        # carried[i, b] = E[deviation of X[starts[i]]; X[starts[i] + lag] = b], pushed on a lag at a time.
        carried = (self._marginals * self._deviations)[starts]
        result, by_lag = np.empty(len(lags)), np.argsort(lags)
        for lag, pairs in enumerate(np.split(by_lag, np.bincount(lags).cumsum()[:-1])):
            result[pairs] = (carried[which[pairs]] * self._deviations[low[pairs] + lag]).sum(1)
            live = np.flatnonzero(reach > lag)
            carried[live] = np.einsum(
                "ia,iab->ib", carried[live], self.transition_matrices[starts[live] + lag]
            )
        return result.reshape(np.shape(first))


def checked_chain(initial: NumbersLike, transitions: NumbersLike) -> tuple[np.ndarray, np.ndarray]:
    initial, transitions = numbers("initial", initial), numbers("transitions", transitions)
    if initial.ndim != 1 or not len(initial):
        raise ValueError(f"initial must hold one probability per state, not have shape {initial.shape}.")
    k = len(initial)
    transitions = transitions.reshape(0, k, k) if transitions.shape == (0,) else transitions
    if transitions.shape[1:] != (k, k):
        raise ValueError(
            f"transitions must have shape (p - 1, {k}, {k}), not {transitions.shape}. "
            "For one matrix Q throughout, write [Q] * (p - 1)."
        )
    return normalised_law("initial", initial), normalised_law("transitions", transitions)
