"""Scoring candidates by a regression of y on the other columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.tables import Table
from ..sampler.conditional import UnitCandidates
from ..statistics.outcome import Outcome
from .contract import UnitTest
from .tails import upper_tail


class RegressionScorer:
    """A first version: least squares on all the other columns."""

    candidate_count = 12
    effect_meaning = "the slope of y"

    def __init__(self, table: Table, outcome: Outcome, units: np.ndarray) -> None:
        self._x = table.values.cpu().double().numpy()
        self._y = outcome.values.double().reshape(len(self._x), -1)[:, 0].numpy()

    def test(self, columns: np.ndarray, candidates: UnitCandidates) -> UnitTest:
        others = np.c_[np.ones(len(self._y)), np.delete(self._x, columns, 1)]
        residuals = self._y - others @ np.linalg.lstsq(others, self._y)[0]
        values, weights = candidates.values.numpy().sum(2), candidates.weights.numpy()
        observed = candidates.observed.numpy()
        p_value = min(upper_tail(sign * values * residuals, weights, observed) for sign in (1, -1))
        own = self._x[:, columns].sum(1) - (weights * values).sum(0)
        size = max(own @ own, 1e-300)
        return UnitTest(min(1.0, 2 * p_value), own @ residuals / size, residuals.std() / size**0.5)

    def describe(self) -> str:
        return "residuals of a regression on the other columns"

    def doubts(self, tests: Sequence[UnitTest]) -> list[str]:
        return []
