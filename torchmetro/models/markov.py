"""Markov chains on finitely many states."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .base import Scales
from .factors import FactorGraph
from .lookup import table_factor
from .parameters import first_entry, numbers
from .simulation.streams import numpy_generator
from .storage import register
from .support import Integers


@register
class MarkovChain(FactorGraph):
    """A chain on the states 0..K-1. Probabilities may be zero.

    Args:
        initial: (K,) probabilities of the first variable.
        transitions: (p - 1, K, K); `transitions[j, a, b]` is P(X[j + 1] = b given X[j] = a).
    """

    def __init__(self, initial: Any, transitions: Any) -> None:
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
        start, moves = _normalised("initial", initial), _normalised("transitions", transitions)
        pairs = np.arange(len(moves))[:, None] + [0, 1]
        with np.errstate(divide="ignore"):
            factors = [table_factor([[0]], np.log(start)[None]), table_factor(pairs, np.log(moves))]
        super().__init__(len(moves) + 1, factors, Integers(0, k - 1))
        self._start, self._moves = start, moves

    def _simulate(self, n: int, rng: torch.Generator) -> Tensor:
        x = numpy_generator(rng).random((self.p, n))
        x[0] = state = (_bounds(self._start) <= x[0, :, None]).sum(1)
        for j, bounds in enumerate(_bounds(self._moves), 1):
            x[j] = state = (bounds[state] <= x[j, :, None]).sum(1)
        return torch.from_numpy(x).T.contiguous()

    def _log_normaliser(self) -> float:
        return 0.0

    def _arguments(self) -> dict[str, Any]:
        return {"initial": self._start, "transitions": self._moves}

    @cached_property
    def _marginals(self) -> np.ndarray:
        marginals = [self._start]
        for move in self._moves:
            marginals.append(marginals[-1] @ move)
        return np.array(marginals)

    @cached_property
    def _deviations(self) -> np.ndarray:
        """(p, K): each state less the variable's mean."""
        states = np.arange(len(self._start))
        return states - (self._marginals @ states)[:, None]

    def _scales(self) -> Scales:
        j = np.arange(self.p)
        before, after = np.maximum(j - 1, 0), np.minimum(j + 1, self.p - 1)
        variance = self._covariance(j, j)
        sd = np.sqrt(np.where(variance > 1e-12, variance, 1.0))
        # Regress each variable on its two neighbours. A neighbour beyond the end counts as uncorrelated.
        left = (j > 0) * self._covariance(before, j) / (sd[before] * sd)
        right = (j < self.p - 1) * self._covariance(j, after) / (sd * sd[after])
        across = (j > 0) * (j < self.p - 1) * self._covariance(before, after) / (sd[before] * sd[after])
        explained = left**2 + (right - left * across) ** 2 / np.maximum(1 - across**2, 1e-9)
        conditional_sd = sd * np.sqrt(np.maximum(1 - explained, 1e-6))
        return Scales(*map(torch.from_numpy, (-self._deviations[:, 0], sd, conditional_sd)))

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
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
            carried[live] = np.einsum("ia,iab->ib", carried[live], self._moves[starts[live] + lag])
        return result.reshape(np.shape(first))


def _normalised(name: str, probabilities: np.ndarray) -> np.ndarray:
    if (probabilities < 0).any():
        raise ValueError(
            f"Probabilities cannot be negative: {first_entry(name, probabilities, probabilities < 0)}."
        )
    totals = probabilities.sum(-1)
    error = abs(totals - 1)
    if (error > 1e-4).any():
        raise ValueError(
            f"The sum of {first_entry(name, totals, error > 1e-4)}, not 1. "
            f"Normalise {name} along its last axis."
        )
    # Rows that are right to rounding are left alone, so that saving and loading changes no bit.
    return probabilities / np.where(error > 1e-12, totals, 1.0)[..., None]


def _bounds(probabilities: np.ndarray) -> np.ndarray:
    """Cumulative sums that end at exactly 1, so that a state of probability zero is never drawn."""
    sums = probabilities.cumsum(-1)
    return sums / sums[..., -1:]
