"""The law of each column given parents that are already chosen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..margins import FAR, interpolate
from .encoding import EncodedColumn
from .node import LOG_SCALES, Node, pieces
from .regression import Regression, Solution, degrees_of_freedom, solve

_LARGEST_TABLE = 2**16
_ROUGH_STEPS, _STEPS = 3, 12
_CELLS = 2**24  # in the designs that are held at one time
# How many rows a regression's prediction may be worth, against the counts in one cell of a table.
_PRIOR_ROWS = np.array([0.5, 2, 8, 32, 128, 1e5])


class _Family(NamedTuple):
    """A column and its parents, with equal rows merged where all are finite."""

    child: EncodedColumn
    parents: list[EncodedColumn]
    rows: np.ndarray | slice
    weights: np.ndarray
    design: np.ndarray
    cells: np.ndarray | None  # each merged row's place in the table


def fit_conditionals(
    columns: list[EncodedColumn], parents: Sequence[tuple[int, ...]], penalty: float
) -> list[Node]:
    nodes: list[Node] = []
    while len(nodes) < len(columns):
        families, cells = [], 0
        for j in range(len(nodes), len(columns)):
            families.append(_family(columns[j], [columns[v] for v in parents[j]]))
            if (cells := cells + families[-1].design.size) > _CELLS:
                break
        nodes += _fit(families, penalty)
    return [node._replace(parents=tuple(given)) for node, given in zip(nodes, parents, strict=True)]


def _family(child: EncodedColumn, parents: list[EncodedColumn]) -> _Family:
    members = [*parents, child]
    rows: np.ndarray | slice = slice(None)
    weights, cells = child.weights, None
    if all(c.finite for c in members) and (size := math.prod(c.size for c in members)) <= _LARGEST_TABLE:
        place = members[0].pieces
        for column in members[1:]:
            place = place * column.size + column.pieces
        counts, example = np.bincount(place, weights, size), np.empty(size, np.int64)
        example[place] = np.arange(len(place))
        cells = np.flatnonzero(counts)
        rows, weights = example[cells], counts[cells]
    design = np.concatenate([np.ones((1, len(weights))), *(parent.design(rows) for parent in parents)])
    return _Family(child, parents, rows, weights, design, cells)


def _fit(families: list[_Family], penalty: float) -> list[Node]:
    owners: list[int] = []
    laws: list[Node] = []
    for i, family in enumerate(families):
        if family.parents or not family.child.finite:
            options = family.child.laws()
            owners += [i] * len(options)
            laws += options
    regressions = [_regression(families[i], law) for i, law in zip(owners, laws, strict=True)]
    # The cuts of an ordered law depend on its coefficients, and they on the cuts.
    ordered = [k for k, law in enumerate(laws) if law.law == "logistic"]
    for k, rough in zip(
        ordered, solve([regressions[k] for k in ordered], penalty, _ROUGH_STEPS), strict=True
    ):
        laws[k] = _calibrate(families[owners[k]], laws[k], rough)
        regressions[k] = _regression(families[owners[k]], laws[k])._replace(start=rough.coefficients)
    solutions = solve(regressions, penalty, _STEPS)
    for k in ordered:
        laws[k] = _calibrate(families[owners[k]], laws[k], solutions[k])
    best: dict[int, tuple[float, Node, Solution]] = {}
    for i, law, solution in zip(owners, laws, solutions, strict=True):
        merit = solution.objective + _allowance(families[i], law, solution)
        if i not in best or merit > best[i][0]:
            best[i] = merit, law, solution
    return [_node(f, *best[i][1:]) if i in best else _marginal(f.child) for i, f in enumerate(families)]


def _regression(family: _Family, law: Node) -> Regression:
    child, at = family.child, family.child.pieces[family.rows]
    if law.law == "softmax":
        outputs, response = child.size if child.size > 2 else 1, at[None]
    else:
        cell = pieces(law, child.support)
        gain = cell.slope[at] * (child.values[family.rows] - law.knots[at])
        outputs, response = 4, (cell.lower[at] + gain)[None]
        if law.law == "logistic":
            outputs, response = 2, np.stack([response[0], cell.upper[at] + gain, cell.width[at]])
    return Regression(law.law, outputs, family.design, response, family.weights)


def _allowance(family: _Family, law: Node, solution: Solution) -> float:
    """What to add to a law's objective to compare it with others: the Jacobian, less Akaike's penalty."""
    if law.law != "student":
        return -0.5 * solution.coefficients.size
    child = family.child
    log_slopes = pieces(law, child.support).log_weight
    bends = np.count_nonzero(abs(np.diff(log_slopes[child.counts > 0])) > 1e-6)
    return float(child.counts @ log_slopes) - 1.5 * bends


def _calibrate(family: _Family, law: Node, solution: Solution) -> Node:
    """Move the cuts between values so that the fitted laws average out to the column's marginal law."""
    from scipy.special import log_ndtr

    inner = abs(law.scores) < 100
    normal = family.child.scale.scores[inner]
    every = slice(None, None, len(family.weights) // 2000 + 1 if family.cells is None else 1)
    location, log_scale = solution.coefficients @ family.design[:, every]
    weights, rate = family.weights[every] / family.weights[every].sum(), np.exp(-log_scale.clip(*LOG_SCALES))
    grid = np.r_[law.scores[inner][0] - 1, law.scores[inner], law.scores[inner][-1] + 1]
    odds = np.exp(((grid[:, None] - location) * rate).clip(-60, 60))
    above = 1 / (1 + odds)
    logits = np.log((odds * above) @ weights) - np.log(above @ weights) + 1e-3 * grid
    scores = law.scores.copy()
    scores[inner] = interpolate(log_ndtr(normal) - log_ndtr(-normal), logits, grid)
    sound = (np.diff(scores) > 1e-9).all() and (abs(scores[inner]) < 99).all()
    return law._replace(scores=scores) if sound else law


def _marginal(column: EncodedColumn) -> Node:
    mass = column.counts + min(0.5, 2 / column.size)
    return Node("table", (), column.knots, np.log(mass / mass.sum())[None])


def _node(family: _Family, law: Node, solution: Solution) -> Node:
    theta = solution.coefficients
    if law.law == "student":
        theta, law = theta[:2], law._replace(shape=np.array([theta[2, 0], degrees_of_freedom(theta[3, 0])]))
    elif len(theta) == 1:
        theta = np.concatenate([np.zeros_like(theta), theta])
    effects, start = [], 1
    for parent in family.parents:
        effects.append(theta[:, start : start + len(parent.basis)] @ parent.basis)
        start += len(parent.basis)
    if family.cells is None:
        return law._replace(coefficients=np.concatenate([theta[:, :1], *effects], axis=1).T)
    outputs = theta[:, :1]
    for effect in reversed(effects):
        outputs = (effect[:, :, None] + outputs[:, None]).reshape(len(theta), -1)
    if law.law == "softmax":
        chances = np.exp(outputs - outputs.max(0))
    else:
        cuts = (np.append(law.scores, FAR)[:, None] - outputs[0]) / np.exp(outputs[1].clip(*LOG_SCALES))
        chances = np.diff(np.tanh(cuts / 2), axis=0)
    return Node("table", (), law.knots, np.log(_smooth_counts(family, (chances / chances.sum(0)).T)))


def _smooth_counts(family: _Family, predicted: np.ndarray) -> np.ndarray:
    """Each pattern's frequencies, shrunk toward the regression as far as the evidence asks.

    This catches the interactions that a regression cannot.
    """
    from scipy.special import gammaln

    assert family.cells is not None
    states = predicted.shape[1]
    floor = 0.01 / (family.weights.sum() + 1)
    predicted = (1 - floor) * predicted + floor / states
    pattern, state = np.divmod(family.cells, states)
    totals = np.bincount(pattern, family.weights, len(predicted))
    rows, prior = _PRIOR_ROWS[:, None], _PRIOR_ROWS[:, None] * predicted[pattern, state]
    evidence = (gammaln(prior + family.weights) - gammaln(prior)).sum(1)
    evidence += (gammaln(rows) - gammaln(rows + totals[totals > 0])).sum(1)
    worth = _PRIOR_ROWS[evidence.argmax()]
    mass = worth * predicted
    mass[pattern, state] += family.weights
    return mass / (worth + totals)[:, None]
