"""Columns as the features on which a network's structure and conditionals are learned."""

import math
from functools import cached_property

import numpy as np

from ...models.support import Finite, Support
from ..fitter import FitProblem
from ..margins import piece_of, scale_of, straight_scores
from .node import Node

_LATTICE = 13  # points that the default proposal gives a variable with infinitely many values
_MOST_UNORDERED = 10  # ordinal columns with no more values than this may well be codes of categories


class EncodedColumn:
    """One column of some weighted rows."""

    def __init__(self, problem: FitProblem, j: int, values: np.ndarray, weights: np.ndarray) -> None:
        self.kind, self.values, self.weights = problem.kinds[j], values, weights
        self.support: Support = problem.supports[j]
        self.finite = isinstance(self.support, Finite)
        self.scale = scale_of(values, weights, self.support, problem.flats[j])
        self.knots = self.scale.knots
        self.size = len(self.knots) if self.finite else _LATTICE
        self.pieces = piece_of(self.knots, values)

    @cached_property
    def moments(self) -> tuple[float, float]:
        fractions = self.weights / self.weights.sum()
        mean = fractions @ self.values
        sd = math.sqrt(fractions @ (self.values - mean) ** 2)
        return mean, sd if sd > 1e-15 * abs(mean) else abs(mean) or 1.0

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.pieces, self.weights, len(self.knots))

    @property
    def information(self) -> tuple[float, float]:
        """The entropy, and the share of rows away from the commonest value."""
        if self.kind in ("continuous", "semicontinuous"):
            return 50.0, 0.5
        mass = self.counts if self.finite else np.bincount(np.unique(self.values, return_inverse=True)[1])
        fractions = mass[mass > 0] / mass.sum()
        return float(-fractions @ np.log(fractions)), 1 - fractions.max()

    @cached_property
    def basis(self) -> np.ndarray:
        """(features, knots): the functions of this column that its children may depend on."""
        if self.finite and self.size <= 2:
            return np.eye(self.size)[[self.counts.argmin()]]
        if self.kind == "categorical":
            return np.eye(self.size)
        centres, (mean, sd) = self.scale.centres, self.moments
        if self.finite and self.size <= _MOST_UNORDERED:
            return np.vstack([centres, np.eye(self.size)])
        value = (self.knots.clip(self.values.min(), self.values.max()) - mean) / sd
        for start in np.flatnonzero(self.scale.flat):
            value[start] = value[start + 1]
        return np.stack([centres, value, 2 * np.hypot(1, centres) - 2.7])

    @cached_property
    def features(self) -> np.ndarray:
        """(features, rows), for a column with infinitely many values."""
        return np.stack([np.interp(self.values, self.knots, function) for function in self.basis])

    def design(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.basis[:, self.pieces[rows]] if self.finite else self.features[:, rows]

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
    return [
        EncodedColumn(problem, j, values, weights) for j, values in enumerate(np.ascontiguousarray(rows.T))
    ]


def summaries(columns: list[EncodedColumn]) -> np.ndarray:
    """(p, d, rows): a few orthonormal functions of each column, whose correlations show the dependence."""
    unordered = [c.size - 1 for c in columns if c.kind == "categorical" or c.size <= _MOST_UNORDERED]
    d = max(1, min(4, max(unordered, default=0)), 2 * (len(unordered) < len(columns)))
    weights = columns[0].weights / columns[0].weights.sum()
    result = np.zeros((len(columns), d, len(weights)))
    many = []
    for j, column in enumerate(columns):
        if column.size == 1:
            continue
        centres = column.scale.centres
        if column.size == 2:
            functions = column.design(slice(None))
        elif column.kind == "categorical" or column.size <= _MOST_UNORDERED:
            functions = (centres ** np.arange(1, min(column.size, d + 1))[:, None])[:, column.pieces]
            many += [j] * (column.size > d + 1)
        else:
            functions = column.design(slice(None))[[0, 2]]
        result[j, : len(functions)] = _orthonormal(functions, weights)
    # Of many categories, keep the contrasts that say most about the other columns.
    for j in many * 2:
        column, others = columns[j], np.delete(result, j, 0).reshape(-1, len(weights))
        if len(others):
            root = np.sqrt(column.counts + 1e-9)
            sums = np.stack([np.bincount(column.pieces, f, column.size) for f in others * np.sqrt(weights)])
            contrasts = np.linalg.svd(sums / root, full_matrices=False)[2][:d] / root
            result[j] = 0
            result[j, : len(contrasts)] = _orthonormal(contrasts[:, column.pieces], weights)
    return result


def _orthonormal(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Gram-Schmidt after centring. A function that adds nothing becomes zero."""
    result = (functions - (functions @ weights)[:, None]) * np.sqrt(weights)
    for i, function in enumerate(result):
        if i:
            function -= result[:i] @ function @ result[:i]
        norm = math.sqrt(function @ function)
        function *= 1 / norm if norm > 1e-5 else 0
    return result
