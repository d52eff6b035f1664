"""From a table to the model that predicts its held-out rows best."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..data.columns import brief
from ..data.one_hot import OneHotCoding, find_one_hot
from ..data.schema import Schema
from ..data.tables import Table, read_table
from ..families.copula import Warped
from ..families.fitter import FitProblem, Fitter, Trial
from ..families.location.fit import suits_location
from ..families.network.fit import fit_network
from ..families.network.given import given_structure
from ..families.registry import FITTERS
from ..models.base import Model
from ..models.placement import builds_model
from ..models.report import FitReport, Score
from ..models.support import Finite, Support
from ..runtime.checks import whole_number
from ..runtime.noise import derive_seed, resolve_seed
from ..runtime.progress import begin_stage, stages
from ..typing import ColumnLike, GraphLike, TableLike
from .atoms import dequantise
from .columns import MAX_COLUMNS, ColumnType, read_columns
from .imputation import impute, nearly_blank
from .one_hot import letter_table, over_channels, warn_of_one_hot

_FEWEST_TO_SPLIT = 10
_SHARE = 0.5  # of what is left of the progress bar, for each family
_MOST_HELD_OUT, _MOST_TO_CHOOSE, _MOST_TO_FIT = 4_000, 16_000, 100_000


@builds_model
def fit(
    X: TableLike,
    max_width: int | None = None,
    *,
    family: str | None = None,
    types: str | Sequence[str | None] | Mapping[Any, str] | None = None,
    graph: GraphLike | Iterable[Iterable[ColumnLike]] | None = None,
    max_cells: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> Model:
    """Learn a model of the rows of X, on the CPU.

    Each family tunes its complexity on a held-out fifth of the rows, and the best is refitted with them. Of
    a long table, 20,000 random rows choose the model and 100,000 fit it; supports come from all.

    A network gives each column a penalised regression on a few others: multinomial or ordered logistic for
    discrete columns, skewed Student t for continuous ones, and censored logistic at point masses. Counts and
    reals are bounded at 0, and reals at 1, where the data show it. A wider network must gain a standard
    error. Floats with few ties are also read as plain continuous, to give the dense families a chance.

    Rows may be images or sequences, and the model keeps their shape. If they are one-hot along an axis, as in
    (n, 4, length) DNA, the letters are fitted as categories, and every draw is one-hot too. `graph` then
    joins positions. Giving `types` has the channels read as separate columns instead.

    Args:
        X: Numbers, booleans or labels. For the fit alone, blanks are drawn by chained regressions. A column
            that is 90% blank is left out with a warning, and samplers copy it.
        max_width: An upper bound on the treewidth. It asks for a network, or bounds those of a mixture.
        family: "network", "gaussian", "copula", "student_t" (`df` from 0.5 to 1,000), "location" (one of
            those three, given a network of the coarse columns), "mixture" (up to 16 components) or "hmm" (up
            to 64 states, along the columns in their order). By default the best on held-out rows.
        types: "categorical", "ordinal", "count" or "continuous": one for all, a list of p, or a dict by
            column. Columns left out, or given None in the list, are judged by their values.
        graph: A networkx graph or pairs of columns. It asks for a network with these edges, made chordal.
            The pixels of an image may go by their indices, as in `networkx.grid_2d_graph`.
        max_cells: A limit on the sampler's table for one bag of a learned network: the product of its
            columns' numbers of values, with 13 for a count or a real. By default 5,000; more on a tiny
            table, and fewer on a large one.
        seed: Chooses the held-out rows. The same table and seed give the same model.
        progress: Whether to show a progress bar. By default it appears after two seconds, on a terminal or
            in a notebook.

    Returns:
        The model. Its `fit_report` says what was tried and what was chosen.

    Examples:
        >>> X = tm.GaussianChain([0.8, 0.8]).sample(500, seed=0)
        >>> sorted(tm.fit(X, max_width=1).graph.edges)
        [(0, 1), (1, 2)]
    """
    with stages("fit", progress):
        choice = choose(X, max_width, family=family, types=types, graph=graph, max_cells=max_cells, seed=seed)
        begin_stage(f"final {choice.chosen}", 1)
        return choice.model()


@stages("fit")
def choose(
    X: Any,
    max_width: int | None = None,
    *,
    family: str | None = None,
    types: Any = None,
    graph: Any = None,
    max_cells: int | None = None,
    seed: int | None = 0,
) -> Comparison:
    """All of `fit` but the winner's last fit."""
    max_width = None if max_width is None else whole_number("max_width", max_width)
    max_cells = None if max_cells is None else whole_number("max_cells", max_cells, 1)
    seed, families = resolve_seed(seed), _families(family, max_width, graph)
    _check_shape(getattr(X, "shape", ()))  # before reading, which would make a sparse table dense
    table = read_table(X, blanks=True)
    _check_shape(table.source.shape)
    one_hot = find_one_hot(table) if types is None else None
    if one_hot is not None:
        table = letter_table(table, one_hot)
        types = "categorical"
    rows = table.values.cpu().double().numpy()
    if not len(rows):
        raise ValueError("X has no rows, so there is nothing to fit.")
    blank = np.isnan(rows)
    if (left_out := nearly_blank(blank)).any():
        if left_out.all():
            raise ValueError("Every column of X is almost all blank, so there is nothing to fit.")
        names = brief([table.names[j] for j in np.flatnonzero(left_out)])
        if one_hot is not None:
            names = f"positions {names}"
        warnings.warn(f"Left out of the model, for being almost all blank: {names}.", stacklevel=5)
        rows = np.where(left_out, 0, rows)
    column_types = read_columns(table, rows, types)
    if blank.any():
        rows = impute(replace(table, values=torch.from_numpy(rows)), seed)
    warn_of_one_hot(table, rows[:_MOST_TO_CHOOSE])
    if graph is not None:
        supports = [column_type.support for column_type in column_types]
        families["network"] = Fitter(
            partial(fit_network, given=given_structure(table, graph, supports, max_width))
        )

    def problem_of(column_types: list[ColumnType]) -> FitProblem:
        kinds, supports, _, _ = zip(*column_types, strict=True)
        cells = max_cells or _affordable_cells(len(rows), supports, max_width)
        return FitProblem(
            kinds, supports, ((),) * len(kinds), max_width, cells, seed, quick=len(families) > 1
        )

    def compare(column_types: list[ColumnType]) -> Comparison:
        problem = problem_of(column_types)
        return Comparison(problem, column_types, rows, families, table.schema, left_out, one_hot)

    # Coarse rounding or a few zeros should not cost a table the dense families. If a network beats them
    # even so, it may as well respect those details.
    smoothed = [column_type.smoothed or column_type for column_type in column_types]
    read = tuple(column_type.kind for column_type in smoothed)
    dense = set(read) <= {"continuous", "constant"} or suits_location(read)
    if dense and smoothed != column_types and list(families) != ["network"] and max_width is None:
        result = compare(smoothed)
        if result.chosen not in (None, "network"):
            return result
    result = compare(column_types)
    if result.chosen is None:
        raise ValueError(_refusal(str(family), problem_of(smoothed), table))
    return result


def _check_shape(shape: Sequence[int]) -> None:
    if len(shape) > 2 and shape[0] == 1:
        raise ValueError(
            f"X has shape {tuple(shape)}, which is a single row. The first axis must count the rows, so if "
            "it is an extra one pass X[0]."
        )
    if (p := math.prod(shape[1:])) > MAX_COLUMNS:
        remedy = (
            "Fit it in parts." if len(shape) == 2 else f"Crop or pool its rows of shape {tuple(shape[1:])}."
        )
        raise ValueError(f"X has {p:,} columns and the limit is {MAX_COLUMNS:,}. {remedy}")


def _refusal(family: str, problem: FitProblem, table: Table) -> str:
    """Why the named family declined the table, and the remedy."""
    fitter = FITTERS[family]
    if fitter.refusal is not None:
        return f"`family={family!r}` needs {fitter.refusal(problem, table.column)}"
    kinds = problem.kinds
    found = ", ".join(f"{table.column(kinds.index(kind))} is {kind}" for kind in dict.fromkeys(kinds))
    return (
        f"`family={family!r}` needs {fitter.needs or 'another kind of table'}, but X has "
        f"{len(table.values):,} rows and {len(kinds):,} columns, and {found}. Leave `family` out, or say "
        "with `types` how the columns are to be read."
    )


class Comparison:
    """The families' trials on one split of the rows, all under one reading of the columns.

    With `one_hot`, the rows and their columns are letters, and only `model` speaks of channels.
    """

    def __init__(
        self,
        problem: FitProblem,
        column_types: list[ColumnType],
        rows: np.ndarray,
        families: dict[str, Fitter],
        schema: Schema,
        left_out: np.ndarray,
        one_hot: OneHotCoding | None = None,
    ) -> None:
        self._one_hot = one_hot
        self._n, self._supports, self._schema = len(rows), problem.supports, schema
        self.types = tuple(
            "blank" if out else kind.replace("semicontinuous", "continuous with point masses")
            for kind, out in zip(problem.kinds, left_out, strict=True)
        )
        self._held_out = min(max(self._n // 5, 4), _MOST_HELD_OUT) if self._n >= _FEWEST_TO_SPLIT else 0
        order = np.random.default_rng(derive_seed(problem.seed, "split")).permutation(self._n)
        self._order = order[:_MOST_TO_FIT]
        self.rows_fitted, self.filled_rows = len(self._order), rows
        self._rows, self._warp, self._log_stretch = rows[self._order], None, 0.0
        if "semicontinuous" in problem.kinds:
            problem, self._warp = dequantise(problem, column_types, rows)
            images, log_stretch = self._warp(torch.from_numpy(self._rows))
            self._rows, self._log_stretch = (
                images.numpy(),
                float(log_stretch[: self._held_out or None].mean()),
            )

        train = self._rows[self._held_out : self._held_out + _MOST_TO_CHOOSE]
        held_out = self._rows[: self._held_out] if self._held_out else train
        self._trials: dict[str, Trial] = {}
        self.chosen: str | None = None
        best = -math.inf
        # A family sees the scores of earlier stages only, so the order of registration changes nothing.
        for stage in sorted({fitter.stage for fitter in families.values()}):
            problem = replace(
                problem, earlier={name: one.held_out.mean() for name, one in self._trials.items()}
            )
            for name in sorted(name for name, fitter in families.items() if fitter.stage == stage):
                begin_stage(name, _SHARE)
                eligible = self._held_out or len(families) == 1 or name == "network"
                if eligible and (trial := families[name].fit(problem, train, held_out)) is not None:
                    self._trials[name] = trial
                    if self.chosen is None or trial.held_out.mean() > best:
                        self.chosen, best = name, float(trial.held_out.mean())

    def model(self, without: np.ndarray | None = None) -> Model:
        """The winner, fitted again with the held-out rows, less any in the mask `without`."""
        assert self.chosen is not None
        winner = self._trials[self.chosen]
        model = winner.refit(self._rows if without is None else self._rows[~without[self._order]])
        if self._warp is not None:
            warped = set(self._warp.columns.tolist())
            supports = [self._supports[j] if j in warped else own for j, own in enumerate(model.support)]
            model = Warped.of(model, supports, self._warp)
        scores = []
        for name, trial in self._trials.items() if self._held_out else ():
            error = float((trial.held_out - winner.held_out).std() / math.sqrt(self._held_out))
            scores.append(
                Score(name, trial.description, float(trial.held_out.mean()) + self._log_stretch, error)
            )
        scores.sort(key=lambda score: -score.log_likelihood)
        model.schema = self._schema
        model.fit_report = FitReport(self.chosen, tuple(scores), self.types, self._n, self._held_out)
        return model if self._one_hot is None else over_channels(model, self._one_hot)


def _families(family: str | None, max_width: int | None, graph: Any) -> dict[str, Fitter]:
    if family is None and max_width is None and graph is None:
        return dict(FITTERS)
    family = "network" if family is None else family
    if not isinstance(family, str) or family not in FITTERS:
        raise ValueError(f"`family` must be one of {tuple(FITTERS)}, or be left out, not {family!r}.")
    if family != "network" and (graph is not None or (max_width is not None and family != "mixture")):
        argument = "max_width" if graph is None else "graph"
        raise ValueError(f"`family={family!r}` takes no `{argument}`, which is for networks. Leave one out.")
    return {family: FITTERS[family]}


def _affordable_cells(n: int, supports: tuple[Support, ...], max_width: int | None) -> int:
    """Three numeric columns or twelve binary ones to a bag: more on a tiny table, fewer on a large one."""
    p, most_values = len(supports), max(one.size if isinstance(one, Finite) else 0 for one in supports)
    if n * p <= 16_000 and most_values <= 32:
        return 2**15
    # Columns of few values still get many parents in a smaller bag.
    thrifty = max_width is None and all(one.size <= 4 for one in supports)
    return min(5_000, max(2**31 // (n * p), 1_024) if thrifty else 5_000, 2**25 // p)
