"""From a table to the model that predicts its held-out rows best."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from .._checks import whole_number
from .._noise import derive_seed, resolve_seed
from .._tables import Table, read_table
from ..graph import eliminate
from ..models.base import Model
from ..models.network_report import FitReport, Score
from ..models.network_warped import Warped
from .atoms import spread_atoms
from .candidate import Candidate, Problem, Trial
from .columns import MAX_COLUMNS, position, read_columns
from .gaussian import MAX_DENSE_COLUMNS, copula_candidate, gaussian_candidate
from .network import network_candidate
from .one_hot import warn_of_one_hot
from .structure import Structure

_DENSE = f"continuous columns without point masses, at most {MAX_DENSE_COLUMNS:,} of them"
# In order of preference, with what each needs. A later family must be clearly better to be chosen.
_FAMILIES: dict[str, tuple[Candidate, str]] = {
    "gaussian": (gaussian_candidate, _DENSE),
    "copula": (copula_candidate, _DENSE),
    "network": (network_candidate, ""),
}
_FEWEST_TO_SPLIT = 10
_MOST_HELD_OUT, _MOST_TO_CHOOSE, _MOST_TO_FIT = 4_000, 16_000, 100_000


def fit(
    X: Any,
    max_width: int | None = None,
    *,
    family: str | None = None,
    types: Any = None,
    graph: Any = None,
    max_cells: int | None = None,
    seed: int | None = 0,
) -> Model:
    """Learn a model of the rows of X. Its `fit_report` says what was tried and what was chosen.

    Args:
        X: an (n, p) tensor, array or data frame of numbers, booleans or labels, with nothing missing.
        max_width: an upper bound on the treewidth. Giving it, or `graph`, asks for a network.
        family: "network", "gaussian", "copula", "student_t", "mixture" or "hmm". By default, the one with
            the best likelihood on held-out rows.
        types: "categorical", "ordinal", "count" or "continuous": one for all, a list of p, or a dict by
            column name or position. Columns left out are judged by their values.
        graph: a networkx graph or a list of pairs, of column names or positions, to use as the structure.
        max_cells: a limit on the sampler's table for one bag of a learned network, in cells per row.
        seed: chooses the held-out rows.
    """
    max_width = None if max_width is None else whole_number("max_width", max_width)
    max_cells = None if max_cells is None else whole_number("max_cells", max_cells, 1)
    seed, families = resolve_seed(seed), _families(family, max_width, graph)
    if len(shape := getattr(X, "shape", ())) == 2 and shape[1] > MAX_COLUMNS:
        raise ValueError(f"X has {shape[1]:,} columns and the limit is {MAX_COLUMNS:,}. Fit it in parts.")
    table = read_table(X)
    rows = table.values.cpu().double().numpy()
    n, p = rows.shape
    if n == 0:
        raise ValueError("X has no rows, so there is nothing to fit.")
    readings = read_columns(table, rows, types, dense=not {"network", "mixture"}.issuperset(families))
    warn_of_one_hot(table, rows[:_MOST_TO_CHOOSE])
    kinds, supports, atoms = zip(*readings, strict=True)
    problem = Problem(kinds, supports, ((),) * p, max_width, max_cells or _affordable_cells(n, p), seed)
    if graph is not None:
        families["network"] = partial(network_candidate, given=_given_structure(table, graph, problem))

    order = np.random.default_rng(derive_seed(seed, "split")).permutation(n)
    rows, log_stretch = rows[order[:_MOST_TO_FIT]], np.zeros(min(n, _MOST_TO_FIT))
    if any(atoms):
        problem, warp = spread_atoms(problem, readings, table.values.cpu().double().numpy())
        rows, log_stretch = (part.numpy() for part in warp(torch.from_numpy(rows)))
    held = min(max(n // 5, 4), _MOST_HELD_OUT) if n >= _FEWEST_TO_SPLIT else 0
    trials = _compare(problem, families, rows, held)
    if not trials:
        found = ", ".join(f"{table.column(kinds.index(k))} is {_TYPE_NAMES.get(k, k)}" for k in dict.fromkeys(kinds))
        raise ValueError(
            f"family={family!r} needs {_FAMILIES[str(family)][1]}, but X has {n} rows and {found}. "
            "Leave family out, or say with types= how the columns are to be read."
        )
    chosen = _choose(trials)
    model = trials[chosen].refit(rows)
    if any(atoms):
        model = Warped.of(model, supports, warp)
    model._schema = table.schema
    scores = _scores(trials, chosen, float(log_stretch[:held].mean())) if held else ()
    model.fit_report = FitReport(chosen, scores, tuple(_TYPE_NAMES.get(k, k) for k in kinds), n, held)
    return model


_TYPE_NAMES = {"spread": "continuous with point masses"}


def _families(family: str | None, max_width: int | None, graph: Any) -> dict[str, Candidate]:
    if family is None and max_width is None and graph is None:
        return {name: candidate for name, (candidate, _) in _FAMILIES.items()}
    family = "network" if family is None else family
    if not isinstance(family, str) or family not in _FAMILIES:
        raise ValueError(f"family must be one of {tuple(_FAMILIES)}, or None to choose, not {family!r}.")
    if family != "network" and (graph is not None or (max_width is not None and family != "mixture")):
        argument = "max_width" if graph is None else "graph"
        raise ValueError(f"family={family!r} takes no {argument}, which is for networks. Leave one out.")
    return {family: _FAMILIES[family][0]}


def _affordable_cells(n: int, p: int) -> int:
    """Three continuous columns or twelve binary ones to a bag: more on a tiny table, fewer on a vast one."""
    return max(min(max(5_000, 2**29 // (n * p)), 100_000, 2**25 // p), 300)


def _given_structure(table: Table, graph: Any, problem: Problem) -> Structure:
    """Parents for a graph: each column's neighbours before it, once the graph has been made chordal."""
    try:
        pairs = [(a, b) for a, b in (graph.edges() if hasattr(graph, "edges") else graph)]
    except (TypeError, ValueError):
        raise TypeError("graph must be a networkx graph or a list of pairs of columns.") from None
    for node in getattr(graph, "nodes", ()):
        position(table, node, "graph")
    edges = np.array([[position(table, end, "graph") for end in pair] for pair in pairs], np.int64)
    edges = edges.reshape(-1, 2)
    elimination = eliminate(len(problem.kinds), edges[edges[:, 0] != edges[:, 1]])
    assert elimination is not None
    if problem.max_width is not None and elimination.width > problem.max_width:
        raise ValueError(
            f"graph has width {elimination.width}, above max_width={problem.max_width}. "
            "Leave max_width out here and give it to Metro, which cuts the graph to fit."
        )
    parents = [tuple(later[later >= 0].tolist()) for later in elimination.later]
    return Structure(elimination.order[::-1].tolist(), parents)


def _compare(problem: Problem, families: dict[str, Candidate], rows: np.ndarray, held: int) -> dict[str, Trial]:
    train = rows[held : held + _MOST_TO_CHOOSE]
    held_out = rows[:held] if held else train
    trials: dict[str, Trial] = {}
    for name, candidate in families.items():
        if held or len(families) == 1 or name == "network":
            best = max((float(trial.held_out.mean()) for trial in trials.values()), default=-math.inf)
            if (trial := candidate(problem, train, held_out, best)) is not None:
                trials[name] = trial
    return trials


def _standard_error(trial: Trial, other: Trial) -> float:
    return float((trial.held_out - other.held_out).std() / math.sqrt(len(trial.held_out)))


def _choose(trials: dict[str, Trial]) -> str:
    return max(trials, key=lambda name: trials[name].held_out.mean())


def _scores(trials: dict[str, Trial], chosen: str, offset: float) -> tuple[Score, ...]:
    scores = [
        Score(name, one.description, float(one.held_out.mean()) + offset, _standard_error(one, trials[chosen]))
        for name, one in trials.items()
    ]
    return tuple(sorted(scores, key=lambda score: -score.log_likelihood))
