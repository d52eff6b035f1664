"""Columns as the features on which a network's structure and conditionals are learned."""

import math
from collections.abc import Hashable, Iterable, Iterator
from functools import cache, cached_property

import numpy as np

from ...models.support import Finite, Support, states
from ..fitter import FitProblem
from ..margins import Scale, finite_scales, piece_of, scale_of, straight_scores
from .node import Node

_LATTICE = 13  # points that the default proposal gives a variable with infinitely many values
_MOST_UNORDERED = 10  # ordinal columns with no more values than this may well be codes of categories
_BLOCK = 2**19  # entries that are handled at once
_MOST_FUNCTIONS = 1_024  # of other columns, by which to choose a column's contrasts


def lattice_size(support: Support) -> int:
    return int(support.size) if isinstance(support, Finite) else _LATTICE


class EncodedColumn:
    """One column of some weighted rows. `pieces` gives each row's knot, and `counts` each knot's weight."""

    def __init__(
        self,
        kind: str,
        support: Support,
        values: np.ndarray,
        weights: np.ndarray,
        scale: Scale,
        pieces: np.ndarray,
        counts: np.ndarray,
    ) -> None:
        self.kind, self.support, self.values, self.weights = kind, support, values, weights
        self.scale, self.knots, self.pieces, self.counts = scale, scale.knots, pieces, counts
        self.finite = isinstance(support, Finite)
        self.size = lattice_size(support)
        self.unordered = kind == "categorical" or self.size <= _MOST_UNORDERED

    @cached_property
    def moments(self) -> tuple[float, float]:
        fractions = self.weights / self.weights.sum()
        mean = fractions @ self.values
        sd = math.sqrt(fractions @ (self.values - mean) ** 2)
        return mean, sd if sd > 1e-15 * abs(mean) else abs(mean) or 1.0

    @property
    def information(self) -> tuple[float, float]:
        """The entropy, and the share of rows away from the commonest value."""
        if self.kind in ("continuous", "semicontinuous"):
            return 50.0, 0.5
        mass = self.counts if self.finite else np.bincount(np.unique(self.values, return_inverse=True)[1])
        total = sum(masses := mass.tolist())
        return -sum(one * math.log(one / total) for one in masses if one) / total, 1 - max(masses) / total

    @cached_property
    def basis(self) -> np.ndarray:
        """(features, knots): the functions of this column that its children may depend on."""
        if self.size <= 2:
            return _identity(self.size)[self.counts.argmin(), None]
        if self.kind == "categorical":
            return np.eye(self.size)
        if self.unordered:
            return np.concatenate([self.scale.centres[None], _identity(self.size)])
        centres, (mean, sd) = self.scale.centres, self.moments
        value = (self.knots.clip(self.values.min(), self.values.max()) - mean) / sd
        for start in np.flatnonzero(self.scale.flat):
            value[start] = value[start + 1]
        return np.array([centres, value, 2 * np.hypot(1, centres) - 2.7])

    @cached_property
    def features(self) -> np.ndarray:
        """In float32: (features, knots) for a finite column, and (features, rows) for any other."""
        if self.finite:
            return self.basis.astype(np.float32)
        # One search for the knots serves all the functions.
        basis, knots, at = self.basis, self.knots, np.minimum(self.pieces, len(self.knots) - 2)
        share = ((self.values - knots.take(at)) / (knots[1:] - knots[:-1]).take(at)).clip(0, 1)
        return (basis.take(at, 1) + (basis[:, 1:] - basis[:, :-1]).take(at, 1) * share).astype(np.float32)

    def design(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.features.take(self.pieces[rows], 1) if self.finite else self.features[:, rows]

    def laws(self) -> list[Node]:
        """The laws worth trying for this column, still without parents or coefficients."""
        blank = Node("softmax", (), self.knots, np.empty(0))
        if self.kind == "continuous":
            both = (self.scale.scores, straight_scores(self.scale, self.values, *self.moments))
            return [blank._replace(law="student", scores=scores) for scores in both]
        if self.kind in ("constant", "categorical") or self.size <= 2:
            return [blank]
        ordered = blank._replace(law="logistic", scores=self.scale.scores)
        if self.kind == "semicontinuous":
            return [ordered._replace(shape=self.scale.flat)]
        return [ordered, blank] if self.size <= _MOST_UNORDERED else [ordered]


def encode(problem: FitProblem, rows: np.ndarray, weights: np.ndarray | None = None) -> list[EncodedColumn]:
    weights = np.ones(len(rows)) if weights is None else weights + 1e-12
    columns: dict[int, EncodedColumn] = {}
    for block in _blocks(problem.supports, len(rows)):
        if isinstance(support := problem.supports[block[0]], Finite):
            knots, values = np.array(states(support)), rows.take(block, 1).T
            pieces = _codes(knots, values)
            counts = np.array([np.bincount(one, weights, len(knots)) for one in pieces])
            for i, (j, scale) in enumerate(zip(block, finite_scales(knots, counts), strict=True)):
                parts = scale, pieces[i], counts[i]
                columns[j] = EncodedColumn(problem.kinds[j], support, rows[:, j], weights, *parts)
            continue
        for j in block:
            values = rows[:, j].copy()
            scale = scale_of(values, weights, support, problem.flats[j])
            pieces = piece_of(scale.knots, values)
            counts = np.bincount(pieces, weights, len(scale.knots))
            columns[j] = EncodedColumn(problem.kinds[j], support, values, weights, scale, pieces, counts)
    return [columns[j] for j in range(len(columns))]


def _codes(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    steps = knots[0] % 1 == 0 and (np.diff(knots) == 1).all()
    return (values - knots[0] if steps else piece_of(knots, values)).astype(np.int16, order="C")


def _blocks(keys: Iterable[Hashable], n: int) -> Iterator[list[int]]:
    """The positions of equal keys, a few columns of n rows at a time."""
    alike: dict[Hashable, list[int]] = {}
    for j, key in enumerate(keys):
        alike.setdefault(key, []).append(j)
    step = _BLOCK // n + 1
    return (some[start : start + step] for some in alike.values() for start in range(0, len(some), step))


@cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size)


def summaries(columns: list[EncodedColumn]) -> np.ndarray:
    """(p, d, rows): a few orthonormal functions of each column, whose correlations show the dependence."""
    unordered = [column.size - 1 for column in columns if column.unordered]
    d = max(1, min(4, max(unordered, default=0)), 2 * (len(unordered) < len(columns)))
    total = columns[0].weights.sum()
    weights = columns[0].weights / total
    result, roots = np.zeros((len(columns), d, len(weights)), np.float32), np.sqrt(weights, dtype=np.float32)
    for block in _blocks((column.size * column.unordered for column in columns), len(weights)):
        some = [columns[j] for j in block]
        if not some[0].unordered:
            functions = np.array([column.design(slice(None))[::2] for column in some], float)
            result[block, :2] = _orthonormal(functions, weights[None]) * roots
        elif (rank := min(some[0].size - 1, d)) > 0:
            # Polynomials in the centres, made orthonormal over the values and not row by row.
            centres, counts = np.array([(column.scale.centres, column.counts) for column in some]).swapaxes(
                0, 1
            )
            functions = _orthonormal(centres[:, None] ** np.arange(1, rank + 1)[:, None], counts / total)
            for j, heights in zip(block, functions.astype(np.float32), strict=True):
                np.multiply(heights.take(columns[j].pieces, 1), roots, out=result[j, :rank])
    # Of many categories, keep the contrasts that say most about the other columns.
    many = [j for j, column in enumerate(columns) if column.unordered and column.size > d + 1]
    for j in many * 2 if len(columns) > 1 else ():
        column, result[j] = columns[j], 0
        root = np.sqrt(column.counts + 1e-9)
        sums = _sums_by_value(column, roots, result.reshape(-1, len(weights))) / root
        contrasts = np.linalg.svd(sums, full_matrices=False)[2][:d] / root
        result[j] = _orthonormal(contrasts[None], column.counts[None] / total)[0][:, column.pieces] * roots
    return result


def _sums_by_value(column: EncodedColumn, roots: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """(functions, values). On a wide table, an even sample of the functions will do."""
    functions = functions[:: len(functions) // _MOST_FUNCTIONS | 1]
    if column.size <= 64:
        return functions @ ((column.pieces[:, None] == np.arange(column.size)) * roots[:, None])
    return np.array([np.bincount(column.pieces, one * roots, column.size) for one in functions])


def _orthonormal(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Gram-Schmidt after centring, on (columns, functions, points). One that adds nothing becomes zero."""

    def mean(values: np.ndarray) -> np.ndarray:
        return (values * weights).sum(1, keepdims=True)

    result: list[np.ndarray] = []
    for function in functions.swapaxes(0, 1):
        function = function - mean(function)
        for earlier in result:
            function -= mean(function * earlier) * earlier
        norm = np.sqrt(mean(function**2))
        result.append(function / np.where(norm > 1e-5, norm, np.inf))
    return np.stack(result, 1)
