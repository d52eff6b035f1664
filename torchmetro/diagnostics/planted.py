"""The error rate and power that selection achieves on the user's own X, with outcomes of known cause."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import torch

from ..data.columns import group_numbers
from ..data.standardising import standardised
from ..data.tables import Table, has_blanks, read_table
from ..fitting.imputation import impute
from ..runtime.checks import fraction, whole_number
from ..runtime.devices import on_host, users_default
from ..runtime.noise import derive_seed, resolve_seed
from ..selection.knockoffs import default_groups, resolve_fixed, resolve_groups, resolve_sampler
from ..selection.pipeline import select
from ..statistics.adapters import as_statistic
from ..statistics.outcome import check_task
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

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlantedStudy:
    """What `planted_study` found. Each array has one count for each run, of columns or of groups.

    Attributes:
        target_fdr: The level asked for.
        planted: How many lay behind the outcome.
        true_discoveries: How many of those were selected.
        false_discoveries: How many others were.

    Examples:
        >>> X = tm.GaussianChain([0.3] * 9).sample(300, seed=0)
        >>> study = tm.planted_study(X, signals=5, amplitude=20, fdr=0.2, runs=2, seed=0)
        >>> study.planted.tolist(), study.true_discoveries.tolist()
        ([5, 5], [5, 5])
    """

    target_fdr: float
    planted: np.ndarray
    true_discoveries: np.ndarray
    false_discoveries: np.ndarray

    @property
    def fdr(self) -> float:
        """The mean false discovery proportion."""
        return float(self._false_fractions().mean())

    @property
    def fdr_se(self) -> float:
        """The standard error of `fdr`."""
        return _standard_error(self._false_fractions())

    @property
    def power(self) -> float:
        """The mean share of the planted that were found. NaN when nothing was planted."""
        return float(self._found_fractions().mean())

    @property
    def power_se(self) -> float:
        """The standard error of `power`."""
        return _standard_error(self._found_fractions())

    def to_frame(self) -> pd.DataFrame:
        """One row for each run."""
        import pandas as pd

        counts = ("planted", "true_discoveries", "false_discoveries")
        fractions = {"false_discovery_proportion": self._false_fractions(), "power": self._found_fractions()}
        return pd.DataFrame({**{name: getattr(self, name) for name in counts}, **fractions})

    def __repr__(self) -> str:
        power = f", power {self.power:.3f} ± {self.power_se:.3f}" if self.planted.any() else ""
        verdict = (
            "The FDR is within two standard errors of its target, or below it."
            if self.fdr - 2 * self.fdr_se <= self.target_fdr
            else "The FDR exceeds its target: the model misses something. See diagnose, and fit a richer one."
        )
        return (
            f"FDR {self.fdr:.3f} ± {self.fdr_se:.3f} (target {self.target_fdr:g}){power}, over "
            f"{len(self.planted)} planted outcomes\n{verdict}"
        )

    def _false_fractions(self) -> np.ndarray:
        return self.false_discoveries / np.maximum(self.true_discoveries + self.false_discoveries, 1)

    def _found_fractions(self) -> np.ndarray:
        return self.true_discoveries / np.where(self.planted > 0, self.planted, np.nan)


@on_host
def planted_study(
    X: TableLike,
    *,
    signals: int | None = None,
    amplitude: float = 6.0,
    signs: Literal["random", "positive"] = "random",
    outcome: Literal["linear", "nonlinear"]
    | Callable[[np.ndarray, np.random.Generator], OutcomeLike]
    | None = None,
    runs: int = 20,
    fdr: float = 0.1,
    sampler: SamplerLike | None = None,
    statistic: StatisticLike | None = None,
    draws: int = 1,
    groups: GroupsLike | None = None,
    fixed: ColumnsLike | None = None,
    seed: int | None = None,
    copies: int | None = None,
    task: Task | None = None,
    missing: Missing = "auto",
) -> PlantedStudy:
    """Keep X, plant outcomes on random columns, run `select` on each, and count its hits and errors.

    `X`, `fdr`, `sampler`, `statistic`, `draws`, `groups`, `fixed`, `seed`, `copies`, `task` and `missing` are
    those of `select`.

    Args:
        signals: Columns behind each outcome, never constant or fixed ones. By default `2 / fdr`, or half the
            columns if that is fewer. With 0, y is pure noise.
        amplitude: Each has a coefficient of `amplitude / sqrt(n)` per standard deviation, beside unit noise.
            Labels get random effects.
        signs: Of the coefficients. All positive is the harder test when columns are positively correlated.
        outcome: "linear", the default. "nonlinear" makes terms twice as large, bends every other one, and
            multiplies each third signal by the one most correlated with it; misfit does more harm there.
            Or `outcome(Z, rng)` makes y from the (n, signals) standardised columns and a NumPy generator.
        runs: Each has new columns, a new y and new knockoffs. The model is fitted once.

    Returns:
        The false discovery rate and the power, with the counts of each run.

    Examples:
        >>> X = tm.GaussianChain([0.3] * 9).sample(300, seed=0)
        >>> tm.planted_study(X, signals=5, amplitude=20, fdr=0.2, runs=2, seed=0).power
        1.0
    """
    from tqdm import trange

    fdr, runs, seed = fraction("fdr", fdr), whole_number("runs", runs, 2), resolve_seed(seed)
    draws, task = whole_number("draws", draws, 1), check_task(task)
    copies = None if copies is None else whole_number("copies", copies, 1)
    statistic = None if statistic is None else as_statistic(statistic)
    if not callable(outcome) and outcome not in (None, "linear", "nonlinear"):
        raise ValueError(f"outcome must be 'linear', 'nonlinear' or a function of (Z, rng), not {outcome!r}.")
    signals = None if signals is None else whole_number("signals", signals)
    if signs not in ("random", "positive"):
        raise ValueError(f"signs must be 'random' or 'positive', not {signs!r}.")
    if not isinstance(amplitude, Real) or not 0 < amplitude < math.inf:
        raise ValueError(f"amplitude must be a positive number, not {amplitude!r}.")
    table = given = read_table(X, blanks=True)
    if has_blanks(table.values):  # outcomes need some value in each blank, which the selections never see
        table = replace(table, values=torch.from_numpy(impute(table, derive_seed(seed, "causes"))))
    n, p = table.values.shape
    groups = resolve_groups(sampler, groups, table.names, table.row_shape)
    fixed_columns = resolve_fixed(sampler, fixed, table.names, table.row_shape)
    groups = groups or default_groups(given, None)
    units = group_numbers(groups, p)
    varying = (table.values != table.values[:1]).any(0).nonzero()[:, 0].tolist()
    candidates = sorted(set(varying) - set(fixed_columns))
    count = min(round(2 / fdr), (len(candidates) + 1) // 2) if signals is None else signals
    if count > len(candidates):
        raise ValueError(f"signals is {count}, but only {len(candidates)} columns vary and are not fixed.")
    sampler = resolve_sampler(given, sampler, groups, fixed)

    counts = []
    for run in trange(runs, desc="planted outcomes", delay=5, leave=False, disable=None):
        rng = np.random.default_rng(derive_seed(seed, "planted", run))
        columns = rng.choice(np.array(candidates, dtype=np.int64), count, replace=False)
        Z = _causes(table, columns, rng)
        if callable(outcome):
            with users_default():
                y = outcome(Z, rng)
        else:
            terms = 2 * _nonlinear_terms(Z) if outcome == "nonlinear" and count else Z
            directions = rng.choice([-1.0, 1.0] if signs == "random" else [1.0], terms.shape[1])
            y = terms @ directions * amplitude / math.sqrt(n) + rng.standard_normal(n)
        options: dict[str, Any] = {
            "fdr": fdr,
            "sampler": sampler,
            "statistic": statistic,
            "draws": draws,
            "groups": groups,
            "copies": copies,
            "task": task,
            "missing": missing,
        }
        selection = select(cast(TableLike, given), y, seed=derive_seed(seed, "selection", run), **options)
        truth, found = set(units[columns]), set(units[selection.selected])
        counts.append((len(truth), len(found & truth), len(found - truth)))
    planted, true, false = np.array(counts).T
    return PlantedStudy(target_fdr=fdr, planted=planted, true_discoveries=true, false_discoveries=false)


def _causes(table: Table, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The planted columns, standardised. Each label of a column of labels gets a random effect."""
    Z = table.values[:, columns.tolist()].double().cpu().numpy()
    for position, j in enumerate(columns):
        labels = table.schema.categories[j]
        if labels is not None:
            # Two labels keep their order, so that a positive sign means the same in every run.
            effects = rng.standard_normal(len(labels)) if len(labels) > 2 else np.arange(2.0)
            Z[:, position] = effects[Z[:, position].astype(np.int64)]
    return standardised(Z)


def _nonlinear_terms(Z: np.ndarray) -> np.ndarray:
    """A column of two values cannot bend."""
    main = [abs(z) if j % 2 and len(np.unique(z)) > 2 else z for j, z in enumerate(Z.T)]
    partners = (abs(Z.T @ Z) - 2 * len(Z) * np.eye(Z.shape[1])).argmax(1)
    pairs = sorted({tuple(sorted((j, partners[j]))) for j in range(0, Z.shape[1], 3)})
    return standardised(np.column_stack([*main, *(Z[:, j] * Z[:, k] for j, k in pairs)]))


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))
