"""Scoring candidates by a trained predictor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.tables import Table
from ..sampler.conditional import UnitCandidates
from ..typing import Task
from .contract import UnitTest


class PredictorScorer:
    """Scores each candidate by how well the predictor then does on its row.

    Args:
        table: The complete rows that have an outcome, in the model's codes.
        y: Their outcomes, as the user gave them.
    """

    candidate_count = 6
    effect_meaning = "the rise in loss"

    def __init__(
        self, predictor: Any, loss: Any, table: Table, y: Any, task: Task | None, budget: int, seed: int
    ) -> None:
        self.task = task

    def test(self, columns: np.ndarray, candidates: UnitCandidates) -> UnitTest:
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError

    def doubts(self, tests: Sequence[UnitTest]) -> list[str]:
        raise NotImplementedError
