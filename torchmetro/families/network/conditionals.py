"""The law of each column given parents that are already chosen. Importing this needs Numba."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import compiled
from ...runtime.progress import advance
from ..margins import FAR
from .encoding import EncodedColumn
from .node import LOG_SCALES, Node, pieces
from .regression import Solution, degrees_of_freedom, solve

_LARGEST_TABLE = 2**16
_ROUGH_STEPS, _STEPS = 3, 12
_LOWEST, _HIGHEST = LOG_SCALES
_LOST = 0.1  # of a column's mass: cuts that misplace this much more stay where they were
# How many rows a regression's prediction may be worth, against the counts in one cell of a table.
_PRIOR_ROWS = (0.5, 2.0, 8.0, 32.0, 128.0, 1e5)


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
    nodes = []
    for column, given in zip(columns, parents, strict=True):
        if given or not column.finite:
            node = _conditional(_family(column, [columns[v] for v in given]), penalty)
            nodes.append(node._replace(parents=tuple(given)))
        else:
            nodes.append(_marginal(column))
        advance(1 / len(columns))
    return nodes


def _family(child: EncodedColumn, parents: list[EncodedColumn]) -> _Family:
    members = [*parents, child]
    rows: np.ndarray | slice = slice(None)
    weights, cells = child.weights, None
    if all(c.finite for c in members) and (size := math.prod(c.size for c in members)) <= _LARGEST_TABLE:
        place = members[0].pieces.astype(np.int64)
        for column in members[1:]:
            place *= column.size
            place += column.pieces
        counts, example = np.bincount(place, weights, size), np.empty(size, np.int64)
        example[place] = np.arange(len(place))
        cells = (counts > 0).nonzero()[0]
        rows, weights = example[cells], counts[cells]
    blocks = [np.ones((1, len(weights)), np.float32), *(parent.design(rows) for parent in parents)]
    return _Family(child, parents, rows, weights, np.concatenate(blocks), cells)


def _conditional(family: _Family, penalty: float) -> Node:
    def regress(law: Node, steps: int, start: np.ndarray | None = None) -> Solution:
        size = family.child.size
        outputs = {"softmax": size if size > 2 else 1, "student": 4, "logistic": 2}[law.law]
        response = _response(family, law)
        return solve(law.law, outputs, family.design, response, family.weights, penalty, steps, start)

    fits = []
    for law in family.child.laws():
        if law.law == "logistic":  # its cuts depend on its coefficients, and they on the cuts
            rough = regress(law, _ROUGH_STEPS)
            law = _calibrate(family, law, rough)
            fits.append((law, regress(law, _STEPS, rough.coefficients)))
        else:
            fits.append((law, regress(law, _STEPS)))
    law, solution = max(fits, key=lambda fit: fit[1].objective + _allowance(family, *fit))
    return _node(family, _calibrate(family, law, solution) if law.law == "logistic" else law, solution)


def _response(family: _Family, law: Node) -> np.ndarray:
    child, at = family.child, family.child.pieces[family.rows]
    if law.law == "softmax":
        return at[None].astype(float)
    if child.finite:
        upper = np.concatenate([law.scores[1:], [FAR]])
        return np.array([law.scores, upper, upper - law.scores]).take(at, 1)
    cell = pieces(law, child.support)
    ends = np.array([cell.lower] if law.law == "student" else [*cell[:2], cell.width]).take(at, 1)
    ends[:2] += cell.slope.take(at) * (child.values - law.knots.take(at))
    return ends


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
    every = slice(None, None, len(family.weights) // 2000 + 1 if family.cells is None else 1)
    outputs, scores = solution.coefficients @ family.design[:, every], law.scores.copy()
    normal, weights = family.child.scale.scores, family.weights[every].copy()
    sound = _move_cuts(scores, normal, outputs, weights)
    if sound and abs(scores - law.scores).max() > math.exp(min(outputs[1].min(), _HIGHEST)):
        # A cut has moved by more than some law's scale, so interpolation may have taken it across that law.
        sound = (
            _misfit(scores, normal, outputs, weights) < _misfit(law.scores, normal, outputs, weights) + _LOST
        )
    return law._replace(scores=scores) if sound else law


def _misfit(scores: np.ndarray, normal: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> float:
    """The largest gap between the mass that the fitted laws put below a cut, and the column's own."""
    from scipy.special import expit, ndtr

    below = expit((scores[:, None] - outputs[0]) / np.exp(outputs[1].clip(_LOWEST, _HIGHEST)))
    return float(abs(below @ weights / weights.sum() - ndtr(normal)).max())


@compiled
def _move_cuts(scores: np.ndarray, normal: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> bool:
    """In place, until the mass below each is that below its `normal` score. Says if they still ascend."""
    first, last = int(scores[0] < -100), len(scores) - int(scores[-1] > 100)
    count = last - first
    work = np.empty((3, count + 2), np.float64)
    grid, logits, above = work[0], work[1], work[2]
    for i in range(count + 2):
        grid[i] = scores[min(max(first + i - 1, first), last - 1)] - (i == 0) + (i > count)
        logits[i] = above[i] = 0
    for r in range(len(weights)):
        rate = math.exp(-min(max(outputs[1, r], _LOWEST), _HIGHEST))
        for i in range(count + 2):
            odds = math.exp(min(max((grid[i] - outputs[0, r]) * rate, -60.0), 60.0))
            above[i] += weights[r] / (1 + odds)
            logits[i] += weights[r] / (1 + odds) * odds
    for i in range(count + 2):
        logits[i] = math.log(logits[i] / above[i]) + 1e-3 * grid[i]
    i, sound = 0, True
    for k in range(first, last):
        wanted = math.log(math.erfc(-normal[k] / 2**0.5) / math.erfc(normal[k] / 2**0.5))
        while i < count and logits[i + 1] <= wanted:
            i += 1
        scores[k] = grid[i] + (wanted - logits[i]) * (grid[i + 1] - grid[i]) / (logits[i + 1] - logits[i])
        sound = sound and abs(scores[k]) < 99 and (k == 0 or scores[k] - scores[k - 1] > 1e-9)
    return sound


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
        cuts = np.concatenate([law.scores, [FAR]])[:, None] - outputs[0]
        below = np.tanh(cuts / (2 * np.exp(np.minimum(np.maximum(outputs[1], _LOWEST), _HIGHEST))))
        chances = below[1:] - below[:-1]
    table = (chances / chances.sum(0)).T.copy()
    _smooth_counts(table, family.cells, family.weights)
    return Node("table", (), law.knots, np.log(table, out=table))


@compiled
def _smooth_counts(table: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> None:
    """Replace a regression's table by each pattern's frequencies, shrunk toward it as the evidence asks.

    This catches the interactions that a regression cannot.
    """
    (patterns, states), n = table.shape, 0.0
    totals = np.empty(patterns, np.float64)
    for count in counts:
        n += count
    floor = 0.01 / (n + 1)
    for pattern in range(patterns):
        totals[pattern] = 0
        for state in range(states):
            table[pattern, state] = (1 - floor) * table[pattern, state] + floor / states
    for i in range(len(cells)):
        totals[cells[i] // states] += counts[i]

    def log_rising(start: float, count: float) -> float:
        return math.log(start) if count == 1 else math.lgamma(start + count) - math.lgamma(start)

    worth, best = 0.0, -math.inf
    for rows in _PRIOR_ROWS:
        evidence = 0.0
        for i in range(len(cells)):
            evidence += log_rising(rows * table[cells[i] // states, cells[i] % states], counts[i])
        for total in totals:
            evidence -= log_rising(rows, total) if total else 0.0
        if evidence > best:
            worth, best = rows, evidence
    for i in range(len(cells)):
        table[cells[i] // states, cells[i] % states] += counts[i] / worth
    for pattern in range(patterns):
        for state in range(states):
            table[pattern, state] *= worth / (worth + totals[pattern])
