"""What `conditional_test` asks of whatever scores the candidates of a unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..sampler.conditional import UnitCandidates
from ..typing import Task


class UnitTest(NamedTuple):
    """The test of one column or group."""

    p_value: float
    effect: float
    standard_error: float  # of the effect
    subject: str = ""  # which label, member or class the effect is of, if there is a choice


class Scorer(Protocol):
    """Scores candidates against y, by a trained predictor or by a fit of our own."""

    candidate_count: int  # to ask for, of a unit that has too many states to list
    task: Task | None  # how it read y
    effect_meaning: str  # such as "the rise in squared error"

    def test(self, columns: np.ndarray, candidates: UnitCandidates) -> UnitTest:
        """Test the unit with these columns. The candidates are for the rows that the scorer was given."""

    def describe(self) -> str:
        """The method, for the printed result."""

    def doubts(self, tests: Sequence[UnitTest]) -> list[str]:
        """Reasons to distrust the tests, once all units have had theirs."""
