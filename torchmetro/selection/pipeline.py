"""Table, knockoffs, statistic, filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.checks import fraction, whole_number
from ..data.columns import group_numbers
from ..data.noise import derive_seed, resolve_seed
from ..data.tables import Table, read_table
from ..typing import ColumnsLike, GroupsLike, OutcomeLike, SamplerLike, StatisticLike, TableLike
from .adapters import as_statistic
from .filter import derandomise, knockoff_threshold
from .knockoffs import resolve_fixed, resolve_groups, resolve_sampler
from .result import Selection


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
) -> Selection:
    """Find the columns of X that y depends on given the others, controlling the false discovery rate.

    Args:
        X: Independent rows. Give the pandas `category` type to numbers that only name categories.
        y: One outcome for each row. A missing value, a constant or a pandas index unlike X's is an error.
        fdr: The expected share of false discoveries to allow.
        sampler: By default `Metro(fit(X))`. Its `groups` and `fixed` are used if it has them.
        statistic: By default `LassoStatistic()`. See also `EstimatorStatistic` and `FunctionStatistic`.
        draws: Sets of knockoffs to combine (Ren and Barber, arXiv:2205.15461). Each is filtered at `fdr / 2`
            and gives e-values `p * (W >= t) / (1 + #{W <= -t})`, and e-BH selects from their means.
        seed: Fixes the knockoffs and the statistic, training included. Global generators are left alone.
        groups: Groups to select whole. They may join the groups of your own sampler, but not split them.
        fixed: Columns to adjust for and never select. With your own sampler, give them to it instead.
        plus: As in `knockoff_threshold`. The guarantee needs it, and so do several draws.

    Returns:
        The discoveries, which print as a table.

    Examples:
        >>> X = tm.GaussianChain([0.3] * 9).sample(300, seed=0)
        >>> tm.select(X, X[:, :5].sum(1), fdr=0.2, seed=0).names
        [0, 1, 2, 3, 4]
    """
    fdr, draws, seed = fraction("fdr", fdr), whole_number("draws", draws, 1), resolve_seed(seed)
    if draws > 1 and not plus:
        raise ValueError("plus=False has no derandomised form. Use draws=1, or leave plus=True.")
    statistic = as_statistic(statistic)
    table = read_table(X)
    X, names = table.source, table.names
    if len(X) < 2:
        raise ValueError(f"X has {len(X)} row(s). At least 2 are needed.")
    statistic.check(X, y)
    _refuse_outcome_among_columns(table, y)
    groups, held = resolve_groups(sampler, groups, names), resolve_fixed(sampler, fixed, names)
    sampler = resolve_sampler(X, sampler, groups, fixed)

    statistics = []
    for draw in range(draws):
        Xk = sampler.sample(X, seed=derive_seed(seed, "knockoffs", draw))
        statistics.append(statistic(X, Xk, y, groups=groups, seed=derive_seed(seed, "statistic", draw)))
    W = np.mean(statistics, 0)
    threshold, e_values = None, None
    if draws == 1:
        threshold = knockoff_threshold(W, fdr, plus=plus)
        chosen = W >= threshold  # noqa: SIM300
    else:
        e_values, chosen = derandomise(np.array(statistics), fdr)

    units = group_numbers(groups, len(names))
    return Selection(
        selected=np.setdiff1d(np.flatnonzero(chosen[units]), np.array(held, dtype=np.int64)),
        W=W,
        threshold=threshold,
        e_values=e_values,
        columns=names,
        groups=groups,
        fixed=held,
        fdr=fdr,
        plus=plus,
        draws=draws,
        seed=seed,
        sampler=sampler,
        knockoffs=Xk,
    )


def _refuse_outcome_among_columns(table: Table, y: Any) -> None:
    if table.schema.names and getattr(y, "name", None) in table.names and y.equals(table.source[y.name]):
        raise ValueError(f"y is also column {y.name!r} of X. Pass X.drop(columns={y.name!r}).")
