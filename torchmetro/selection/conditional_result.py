"""What `conditional_test` returns."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from ..models.base import Model
from ..sampler import Metro
from ..typing import Multiplicity, Task
from .missing import MissingReport


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalTests:
    """What `conditional_test` discovered, and the evidence. `fdr` and `procedure` are as it was given them.

    Attributes:
        selected: The positions of the selected columns, ascending.
        p_values: Of each column, or each group in order of first appearance. It is 1 for a fixed column.
        q_values: The least `fdr` at which each would be selected.
        effects: The size of each one's effect, as `effect_meaning` says. It is NaN for a fixed column.
        intervals: A 95% interval for each effect, as a row of two numbers. It is not adjusted for selection.
        effect_meaning: What an effect is: a rise in loss, or a slope.
        columns: The labels of all the columns.
        groups: The group label of each column, or None.
        fixed: The positions of the fixed columns.
        shape: The shape of one row of X.
        seed: Repeats the run, even if you gave none.
        sampler: The sampler or model, to reuse.
        has_predictor: Whether a predictor of yours was tested.
        task: How y was read; None if your own loss got a y that fits no task.
        statistic: How the candidates were scored.
        warnings: Reasons to doubt that the FDR is controlled.
        missing: What was missing, and what was done about it.
        corrected: The positions of the columns whose law fitted the rows badly, and was corrected.
        misfitted: The positions of those whose law still fits badly, so that their p-values may be too small.
        untestable: The positions of the columns that the others all but determine, so that they could hardly
            have been selected.
    """

    selected: np.ndarray
    p_values: np.ndarray
    q_values: np.ndarray
    effects: np.ndarray
    intervals: np.ndarray
    effect_meaning: str
    columns: tuple[Hashable, ...]
    groups: tuple[Hashable, ...] | None
    fixed: tuple[int, ...]
    shape: tuple[int, ...]
    fdr: float
    procedure: Multiplicity
    seed: int
    sampler: Metro | Model
    has_predictor: bool = False
    task: Task | None = None
    statistic: str = ""
    warnings: tuple[str, ...] = ()
    missing: MissingReport = field(default_factory=MissingReport)
    corrected: tuple[int, ...] = ()
    misfitted: tuple[int, ...] = ()
    untestable: tuple[int, ...] = ()
