"""Table, knockoffs, statistic, filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.checks import fraction, whole_number
from ..data.columns import group_numbers
from ..data.noise import derive_seed, resolve_seed
from ..data.tables import read_table
from .adapters import as_statistic
from .filter import derandomise, knockoff_threshold
from .knockoffs import resolve_fixed, resolve_groups, resolve_sampler
from .result import Selection


def select(
    X: Any,
    y: Any,
    *,
    fdr: float = 0.1,
    sampler: Any = None,
    statistic: Any = None,
    draws: int = 1,
    seed: int | None = None,
    groups: Any = None,
    fixed: Any = None,
    plus: bool = True,
) -> Selection:
    """The columns of X that y depends on given the others, with the false discovery rate held at `fdr`.

    Args:
        X: An (n, p) tensor, array or data frame.
        y: One outcome for each row: numbers or class labels.
        fdr: The expected share of false discoveries to allow.
        sampler: Anything with `.sample(X, seed=...)`; by default `Metro(fit(X))`.
        statistic: A statistic, a scikit-learn estimator or a function of (X, Xk, y); by default the lasso.
        draws: How many sets of knockoffs to combine. More make the selection depend less on the seed.
        seed: Fixes the knockoffs and the statistic, training included.
        groups: One label for each column, to select whole groups; by default those of the sampler.
        fixed: Columns to adjust for and never select. With your own sampler, give them to it instead.
        plus: Use the knockoff+ threshold, which the guarantee needs.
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
    if table.schema.names and getattr(y, "name", None) in names and y.equals(X[y.name]):
        raise ValueError(f"y is also column {y.name!r} of X. Pass X.drop(columns={y.name!r}).")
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
