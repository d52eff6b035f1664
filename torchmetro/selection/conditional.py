"""Table, candidates, scores, p-values."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import torch

from ..conditional.contract import Scorer, UnitTest
from ..conditional.correction import LawReport, checked_units
from ..conditional.features import TableFeatures
from ..conditional.predictor import PredictorScorer
from ..conditional.regression import RegressionScorer
from ..data.columns import fixed_positions, group_labels, group_numbers
from ..data.tables import Table, has_blanks, read_table, refuse_blanks
from ..fitting.imputation import nearly_blank
from ..models.base import Model
from ..runtime.budget import DEFAULT_BUDGET
from ..runtime.checks import fraction, whole_number
from ..runtime.devices import on_host
from ..runtime.noise import derive_seed, resolve_seed
from ..runtime.progress import progress_bar
from ..sampler import Metro
from ..sampler.blanks import unmodelled, with_stand_ins
from ..sampler.conditional import unit_candidates
from ..statistics.outcome import check_outcome, check_task, read_outcome
from ..typing import (
    ColumnsLike,
    GroupsLike,
    LossLike,
    Multiplicity,
    OutcomeLike,
    PredictorLike,
    TableLike,
    Task,
)
from .conditional_doubts import is_untestable, law_warnings
from .conditional_result import ConditionalTests
from .knockoffs import default_groups, fitted_sampler
from .observed import refuse_outcome_among_columns
from .sample import Sample

_INTERVAL_ERRORS = 1.96  # standard errors on each side of a 95% interval


@on_host
def conditional_test(
    X: TableLike,
    y: OutcomeLike,
    *,
    predictor: PredictorLike | None = None,
    loss: LossLike | None = None,
    sampler: Metro | Model | None = None,
    groups: GroupsLike | None = None,
    fixed: ColumnsLike | None = None,
    fdr: float = 0.1,
    task: Task | None = None,
    seed: int | None = None,
    procedure: Multiplicity = "bh",
    missing: Literal["refuse", "drop"] = "refuse",
    memory_budget: int | None = None,
    progress: bool | None = None,
) -> ConditionalTests:
    """Test whether y depends on each column of X given the others, and select at a false discovery rate.

    Each column is compared with the values that it might have had, given the rest of its row. The p-values
    are right if the rows are independent and the model of X is, however poor the prediction of y.

    Args:
        X: Independent rows, which may be images or sequences. With a predictor, rows that it has not seen.
        y: One outcome for each row. Rows where it is missing are left out of the tests.
        predictor: A trained `nn.Module`, a fitted scikit-learn estimator, or a function. It gets batches of
            rows of the same kind, shape and dtype as X, and is never changed. An effect is then the rise in
            its loss when a column is drawn again. With none, y is fitted here, and an effect is a slope.
        loss: `loss(output, y)` for a batch, with one value for each row. By default squared error for
            numbers, and log loss for classes.
        sampler: A model of X, or a sampler that has one. By default X is fitted as in `select`.
        groups: Groups to test whole, as in `select`. By default those of the sampler.
        fixed: Columns to adjust for and never test, beside any of the sampler's.
        fdr: The expected share of false discoveries to allow.
        task: How to read y, as in `select`.
        seed: Fixes the draws. Most single columns need none.
        procedure: "bh" for Benjamini-Hochberg, which assumes that the p-values are independent or positively
            dependent. "by" for Benjamini-Yekutieli, which assumes neither and selects fewer.
        missing: For blank cells in X. "drop" leaves their rows out, and "refuse" raises.
        memory_budget: Bytes of working memory for the draws and for the predictor's batches. By default the
            sampler's.
        progress: Whether to show a progress bar. By default it appears after two seconds, on a terminal or
            in a notebook.

    Returns:
        A p-value, a q-value and an effect for each column or group. The discoveries print as a table.

    Examples:
        >>> X = tm.GaussianChain([0.3] * 9).sample(300, seed=0)
        >>> y = X[:, 2] * X[:, 7]
        >>> tm.conditional_test(X, y, predictor=lambda rows: rows[:, 2] * rows[:, 7], seed=0).names
        [2, 7]
        >>> tm.conditional_test(X, X[:, 4], fdr=0.001, seed=0).names
        [4]
    """
    from scipy.stats import false_discovery_control

    fdr, seed, task = fraction("fdr", fdr), resolve_seed(seed), check_task(task)
    _check_options(predictor, loss, sampler, procedure)
    budget = _budget(memory_budget, sampler)
    progress = getattr(sampler, "progress", None) if progress is None else progress
    data = _read_sample(X, y, missing, sampler)
    check_outcome(data.checked_y, data.given.source, task)
    refuse_outcome_among_columns(data.given, y)

    names = data.table.names
    labels, fixed_columns = _groups_and_fixed(data.table, sampler, groups, fixed)
    numbers = group_numbers(labels, len(names))
    is_tested = ~np.isin(np.arange(len(names)), [*fixed_columns, *data.left_out])
    tested = np.unique(numbers[is_tested])
    units = [np.flatnonzero((numbers == number) & is_tested) for number in tested]

    # Whatever can be refused or doubted without a model of X comes before the fit.
    rows = data.with_outcome()
    if predictor is None:
        read_outcome(data.y, task, "cpu", warn=True)  # for its errors and warnings
    else:
        by_predictor = PredictorScorer(predictor, loss, rows, data.y, task, budget, seed)
    doubts, _ = data.doubts(data.outcome(task), numbers, fixed_columns)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)

    if sampler is None:
        sampler = fitted_sampler(data.table, progress=progress)
    model = sampler if isinstance(sampler, Model) else sampler.model
    coded = read_table(rows, model.schema, blanks=True)
    table = _complete(coded, model)
    features = TableFeatures(table, np.where(is_tested, numbers, -1))
    if predictor is None:
        scorer: Scorer = RegressionScorer(features, data.y, task)
    else:
        if coded.schema.categories != rows.schema.categories:  # the model knows other labels
            by_predictor = PredictorScorer(predictor, loss, coded, data.y, task, budget, seed)
        by_predictor.search_outcome(features, data.y)
        scorer = by_predictor

    candidates = unit_candidates(
        sampler,
        table,
        units,
        scorer.candidate_count,
        derive_seed(seed, "candidates"),
        budget=budget,
        positions=np.flatnonzero(data.has_outcome),
    )
    checked = checked_units(features, units, candidates, is_fitted=model.fit_report is not None)
    tests: list[UnitTest] = []
    laws: list[LawReport] = []
    with progress_bar(len(units), "tests", "test", progress) as bar:
        for columns, (own_candidates, law) in zip(units, checked, strict=True):
            tests.append(scorer.test(columns, own_candidates))
            laws.append(law)
            bar.update()

    # A unit that was not tested keeps the entry of a test that found nothing.
    every_test = [UnitTest(1.0, np.nan, np.nan)] * (numbers.max() + 1)
    for number, test in zip(tested, tests, strict=True):
        every_test[number] = test
    p_values = np.array([test.p_value for test in every_test])
    effects = np.array([test.effect for test in every_test])
    margins = _INTERVAL_ERRORS * np.array([test.standard_error for test in every_test])
    q_values = np.ones_like(p_values)
    if tests:
        q_values[tested] = false_discovery_control(p_values[tested], method=procedure)
    is_chosen = q_values[tested] <= fdr

    later_doubts = []
    if tests:
        later_doubts = [*scorer.doubts(tests), *law_warnings(laws, is_chosen, labels is not None)]
    for doubt in later_doubts:
        warnings.warn(doubt, stacklevel=3)

    def columns_where(flags: Any) -> tuple[int, ...]:
        return tuple(sorted(int(j) for i in np.flatnonzero(flags) for j in units[i]))

    return ConditionalTests(
        selected=np.array(columns_where(is_chosen), int),
        p_values=p_values,
        q_values=q_values,
        effects=effects,
        intervals=np.column_stack([effects - margins, effects + margins]),
        effect_meaning=scorer.effect_meaning,
        effect_subjects=tuple(test.subject for test in every_test),
        columns=names,
        groups=labels,
        fixed=fixed_columns,
        shape=table.row_shape,
        fdr=fdr,
        procedure=procedure,
        seed=seed,
        sampler=sampler,
        has_predictor=predictor is not None,
        task=scorer.task,
        statistic=scorer.describe(),
        warnings=(*doubts, *later_doubts),
        missing=data.report(None),
        corrected=columns_where([law.is_corrected for law in laws]),
        misfitted=columns_where([law.is_misfitted for law in laws]),
        untestable=columns_where(np.array([is_untestable(law) for law in laws], bool) & ~is_chosen),
    )


def _check_options(predictor: Any, loss: Any, sampler: Any, procedure: str) -> None:
    if procedure not in get_args(Multiplicity):
        raise ValueError(f"procedure must be 'bh' or 'by', not {procedure!r}.")
    if loss is not None and predictor is None:
        raise ValueError("loss scores a predictor, and there is none. Pass `predictor`, or leave loss out.")
    if isinstance(sampler, torch.distributions.Distribution):
        raise TypeError("sampler is a distribution. Pass sampler=from_distribution(distribution).")
    if not isinstance(sampler, Metro | Model | None):
        raise TypeError(
            f"sampler must be a model of X or a Metro, not a {type(sampler).__name__}. A test needs the law "
            "of each column, which knockoffs alone do not give. Leave sampler out to have X fitted."
        )


def _budget(memory_budget: int | None, sampler: Metro | Model | None) -> int:
    if memory_budget is not None:
        return whole_number("memory_budget", memory_budget, 1)
    if isinstance(sampler, Metro) and sampler.memory_budget != DEFAULT_BUDGET:
        return sampler.memory_budget
    return DEFAULT_BUDGET


def _read_sample(X: TableLike, y: OutcomeLike, missing: Any, sampler: Metro | Model | None) -> Sample:
    if missing not in ("refuse", "drop"):
        raise ValueError(f"missing must be 'refuse' or 'drop', not {missing!r}. `select` has other ways.")
    table = read_table(X, blanks=True)
    if len(table.values) < 2:
        raise ValueError(f"X has {len(table.values)} row(s). At least 2 are needed.")
    if has_blanks(table.values):
        blank = table.values.isnan().cpu().numpy()
        complete_count = (~blank[:, ~nearly_blank(blank)].any(1)).sum()
        if complete_count < 2:
            refuse_blanks(
                table, f"Only {complete_count} row(s) are complete. Use `select`, which keeps blanks."
            )
        if missing == "refuse":
            remedy = (
                "Pass `missing='drop'` to test on the complete rows, or use `select`, which can keep "
                "them all."
            )
            refuse_blanks(table, remedy)
    return Sample(table, y, missing, sampler)


def _groups_and_fixed(
    table: Table, sampler: Metro | Model | None, groups: Any, fixed: Any
) -> tuple[tuple[Hashable, ...] | None, tuple[int, ...]]:
    """Each column's group label, and the fixed positions. No knockoffs are made, so any groups are valid."""
    fixed_columns = fixed_positions(fixed, table.names, row_shape=table.row_shape)
    if isinstance(sampler, Metro):
        read_table(table, sampler.model.schema, blanks=True)  # or its groups would be for other columns
        groups = sampler.groups if groups is None else groups
        fixed_columns = tuple(sorted({*fixed_columns, *sampler.fixed}))
    labels = group_labels(groups, table.names, table.row_shape)
    return default_groups(table, labels, fixed_columns), fixed_columns


def _complete(table: Table, model: Model) -> Table:
    """The table with a constant in each column that the model ignores for being almost all blank."""
    ignored = unmodelled(model).to(table.values.device)
    if ignored.any():
        table = replace(table, values=with_stand_ins(model, table.values, ignored))
    if has_blanks(table.values):
        refuse_blanks(table, "That column is almost all blank, but the model needs it. Drop it from both.")
    return table
