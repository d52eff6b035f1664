"""Table, candidates, scores, p-values."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ..conditional.contract import Scorer
from ..conditional.predictor import PredictorScorer
from ..conditional.regression import RegressionScorer
from ..data.columns import fixed_positions, group_labels, group_numbers
from ..data.tables import read_table
from ..models.base import Model
from ..runtime.budget import DEFAULT_BUDGET
from ..runtime.devices import on_host
from ..runtime.noise import derive_seed, resolve_seed
from ..sampler import Metro
from ..sampler.conditional import unit_candidates
from ..statistics.outcome import read_outcome
from ..typing import ColumnsLike, GroupsLike, Multiplicity, OutcomeLike, TableLike, Task
from .conditional_result import ConditionalTests
from .knockoffs import fitted_sampler
from .sample import Sample


@on_host
def conditional_test(
    X: TableLike,
    y: OutcomeLike,
    *,
    predictor: Any = None,
    loss: Callable[[Any, Any], Any] | None = None,
    sampler: Metro | Model | None = None,
    groups: GroupsLike | None = None,
    fixed: ColumnsLike | None = None,
    fdr: float = 0.1,
    task: Task | None = None,
    seed: int | None = None,
    procedure: Multiplicity = "bh",
    missing: Literal["refuse", "drop"] = "refuse",
    memory_budget: int = DEFAULT_BUDGET,
    progress: bool | None = None,
) -> ConditionalTests:
    """Test each column of X for an effect on y given the others, controlling the false discovery rate."""
    from scipy.stats import false_discovery_control

    seed = resolve_seed(seed)
    data = Sample(read_table(X, blanks=True), y, missing, sampler)
    names = data.table.names
    labels, fixed_columns = group_labels(groups, names), fixed_positions(fixed, names)
    sampler = sampler or fitted_sampler(data.table)
    model = sampler if isinstance(sampler, Model) else sampler.model
    table = read_table(data.table, model.schema)
    numbers = group_numbers(labels, len(names))
    free = ~np.isin(np.arange(len(names)), fixed_columns)
    tested = np.unique(numbers[free])
    units = [np.flatnonzero((numbers == number) & free) for number in tested]

    scorer: Scorer
    if predictor is None:
        outcome = read_outcome(data.y, task, "cpu")
        scorer, task = RegressionScorer(table, outcome, numbers), outcome.task
    else:
        scorer = PredictorScorer(predictor, loss, table, data.y, task, memory_budget, seed)
        task = scorer.task
    drawn = unit_candidates(sampler, table, units, scorer.candidate_count, derive_seed(seed, "candidates"))
    tests = [scorer.test(columns, candidates) for columns, candidates in zip(units, drawn, strict=True)]
    doubts = scorer.doubts(tests)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)

    p_values, q_values = np.ones((2, numbers.max() + 1))
    effects, errors = np.full((2, numbers.max() + 1), np.nan)
    p_values[tested], effects[tested], errors[tested] = np.array(tests).T
    q_values[tested] = false_discovery_control(p_values[tested], method=procedure)
    return ConditionalTests(
        selected=np.flatnonzero((q_values <= fdr)[numbers] & free),
        p_values=p_values,
        q_values=q_values,
        effects=effects,
        intervals=effects[:, None] + 1.96 * errors[:, None] * np.array([-1, 1]),
        effect_meaning=scorer.effect_meaning,
        columns=names,
        groups=labels,
        fixed=fixed_columns,
        shape=table.row_shape,
        fdr=fdr,
        procedure=procedure,
        seed=seed,
        sampler=sampler,
        has_predictor=predictor is not None,
        task=task,
        statistic=scorer.describe(),
        warnings=tuple(doubts),
        missing=data.report(None),
    )
