"""Table, knockoffs, statistic, filter."""

from __future__ import annotations

import warnings

import numpy as np

from ..data.columns import group_numbers
from ..data.tables import read_table
from ..runtime.checks import fraction, whole_number
from ..runtime.devices import on_host
from ..runtime.noise import derive_seed, resolve_seed
from ..statistics.adapters import as_statistic
from ..statistics.frozen import frozen_network_warnings
from ..statistics.outcome import check_task
from ..statistics.versions import read_versions
from ..typing import (
    ColumnsLike,
    GroupsLike,
    Missing,
    OutcomeLike,
    SamplerLike,
    StatisticLike,
    TableLike,
    Task,
)
from .determined import determined_warning
from .filter import derandomise, fewest_discoveries, knockoff_threshold
from .knockoffs import (
    default_copies,
    default_groups,
    draw_copies,
    joins_variables,
    resolve_fixed,
    resolve_groups,
    resolve_sampler,
)
from .missing import check_missing
from .observed import refuse_outcome_among_columns
from .result import Selection
from .sample import Sample
from .untestable import untestable_columns


@on_host
def select(
    X: TableLike,
    y: OutcomeLike,
    *,
    fdr: float = 0.1,
    sampler: SamplerLike | None = None,
    statistic: StatisticLike | None = None,
    draws: int = 1,
    seed: int | None = None,
    groups: GroupsLike | None = None,
    fixed: ColumnsLike | None = None,
    plus: bool = True,
    copies: int | None = None,
    task: Task | None = None,
    missing: Missing = "auto",
) -> Selection:
    """Find the columns of X that y depends on given the others, controlling the false discovery rate.

    Args:
        X: Independent rows. Give the pandas `category` type to numbers that only name categories. Rows
            may be images or sequences, whose columns are their entries in C order.
        y: One outcome for each row. Rows where it is missing are left out of the statistic. A constant, or a
            pandas index unlike X's, is an error.
        fdr: The expected share of false discoveries to allow.
        sampler: By default that of `fit(X)`; if the model has memorised its rows, each fifth of them is
            sampled from a refit to the others. A sampler's `groups` and `fixed` are used if it has them.
        statistic: By default `MLRStatistic(nonlinear=True)`. It may be an estimator or a function.
        draws: Sets of knockoffs to combine (Ren and Barber, arXiv:2205.15461). Each is filtered at `fdr / 2`
            and gives e-values `copies * p * (W >= t) / (1 + #{W <= -t})`, and e-BH selects from their means.
        seed: Fixes the knockoffs and the statistic, training included. Global generators are left alone.
        groups: Groups to select whole: a label for each column, or a dict from each group's label to its
            columns. They may join the groups of your own sampler, but not split them. Labels may have the
            shape of a row, with or without its channels, and so may a mask for `fixed`. In one-hot rows
            each position is a group by default, and none may be split.
        fixed: Columns to adjust for and never select. With your own sampler, give them to it instead.
        plus: As in `knockoff_threshold`. The guarantee needs it, and so do several draws.
        copies: Knockoffs that each column competes with. At least `1 / (fdr * copies)` columns are selected,
            or none. By default 3, or up to 10 for very few columns. With groups or over four million entries,
            only what very few columns need. With your own sampler or statistic, or `plus=False`, 1.
        task: "regression", "classification", or "survival" for a time and then an event (1) or censoring (0).
            By default records are survival times, and labels or two values are classes. Counts, ratings and
            ordered categories are numbers, unless X clearly shows a few distinct numbers to be class codes.
        missing: For blank cells. "hold" copies their neighbours in the model's graph, row by row; "draw"
            fills them in given the row and y; "drop" leaves their rows out; "refuse" raises. "auto" holds if
            that copies few cells, and otherwise draws. A column that is 90% blank is left out.

    Returns:
        The discoveries, which print as a table.

    Examples:
        >>> X = tm.GaussianChain([0.3] * 9).sample(300, seed=0)
        >>> tm.select(X, X[:, :4].sum(1), seed=0).names
        [0, 1, 2, 3]
    """
    fdr, draws, seed = fraction("fdr", fdr), whole_number("draws", draws, 1), resolve_seed(seed)
    if draws > 1 and not plus:
        raise ValueError("plus=False has no derandomised form. Use draws=1, or leave plus=True.")
    copies = None if copies is None else whole_number("copies", copies, 1)
    ours = statistic is None and (sampler is None or getattr(sampler, "is_default", False))
    scorer, missing = as_statistic(statistic), check_missing(missing)
    table = read_table(X, blanks=True)
    if len(table.values) < 2:
        raise ValueError(f"X has {len(table.values)} row(s). At least 2 are needed.")
    data = Sample(table, y, missing, sampler)
    task = scorer.check(table.source, data.checked_y, check_task(task))
    refuse_outcome_among_columns(table, y)

    names = table.names
    groups = resolve_groups(sampler, groups, names, table.row_shape)
    fixed_columns = resolve_fixed(sampler, fixed, names, table.row_shape)
    if sampler is None or groups is None:  # the groups of a user's sampler stand as they are
        groups = default_groups(data.table, groups, fixed_columns if sampler is None else ())
    units = group_numbers(groups, len(names))
    untested = np.union1d(np.array(fixed_columns, int), data.left_out)
    testable = len(set(np.delete(units, untested)))
    if copies is None and ours and plus:
        copies = default_copies(table.values.numel(), testable, joins_variables(data.table, groups), fdr)
    copies = copies or 1
    if plus and testable < (needed := fewest_discoveries(fdr, copies)):
        warnings.warn(
            f"Nothing can be selected: knockoff+ makes at least {needed} discoveries or none, and there "
            f"are only {testable} to be made. Raise `copies` or `fdr`.",
            stacklevel=3,
        )

    # These doubts need no knockoffs, so the user hears of them before the long work.
    outcome = data.outcome(task)
    doubts, constant_sum = data.doubts(outcome, units, fixed_columns)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)

    sampler = resolve_sampler(data.table, sampler, groups, fixed)
    blanks = data.blanks(sampler, missing, outcome)
    found = []
    for draw in range(draws):
        stream = derive_seed(seed, "knockoffs", draw)
        if blanks:
            knockoffs = blanks.knockoffs(copies, stream, outcome)
        else:
            knockoffs = draw_copies(sampler, data.table, copies, stream)
        original, *others = data.for_statistic(knockoffs)
        stream = derive_seed(seed, "statistic", draw)
        found.append(scorer.compare(original, others, data.y, groups, stream, task))

    statistics = np.array([evidence.W for evidence in found])
    W, threshold, e_values = statistics.mean(0), None, None
    if draws == 1:
        threshold = knockoff_threshold(W, fdr, plus=plus, copies=copies)
        chosen = W >= threshold  # noqa: SIM300
    else:
        e_values, chosen = derandomise(statistics, fdr, copies)
    selected = np.setdiff1d(np.flatnonzero(chosen[units]), untested)

    for doubt in frozen_network_warnings(scorer, original, others, data.y, groups, stream, task, chosen):
        warnings.warn(doubt, stacklevel=3)
        doubts.append(doubt)

    pair = read_versions(original, others[:1])
    untestable = np.setdiff1d(untestable_columns(pair, units), np.r_[untested, selected])
    # A constant sum determines its columns too, and groups are no remedy for that.
    if not constant_sum and (doubt := determined_warning(pair, units, groups is not None)):
        warnings.warn(doubt, stacklevel=3)
        doubts.append(doubt)

    last = found[-1]
    return Selection(
        selected=selected,
        W=W,
        threshold=threshold,
        e_values=e_values,
        columns=names,
        groups=groups,
        fixed=fixed_columns,
        fdr=fdr,
        plus=plus,
        draws=draws,
        seed=seed,
        sampler=sampler,
        knockoffs=knockoffs[0].restore(knockoffs[0].values),
        copies=copies,
        task=last.task,
        statistic=last.method,
        effects=last.effects,
        warnings=tuple(doubts),
        missing=data.report(blanks),
        untestable=tuple(untestable.tolist()),
        constant_sum=constant_sum,
        shape=table.row_shape,
    )
