"""The regressors (each feature itself, bends of it, and products of two), and the layout of their vectors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from ...data.standardising import standardise_
from ...runtime.blocks import even_blocks

BLOCK_ENTRIES = 2**20  # in one block of a pass over all the features
# A Gram matrix makes the cost of a Gibbs update independent of n. It is kept for at most this many vectors,
# and only while it is at most this many times their size.
_WIDEST_GRAM = 5_000
_GRAM_OVER_VECTORS = 8
# A vector that varies less than this, where its features vary by 1, is mostly rounding and is set to zero.
_LEAST_SPREAD = 1e-3
_RIDGE = 1e-4  # per row; keeps the regression on two equal features solvable
_SPARE_SHARE = 1 / 8  # room left behind the vectors, so that adding a few does not copy them all

ShapeName = Literal["line", "square", "squash", "kink", "step"]
_CURVES: dict[ShapeName, np.ufunc] = {"square": np.square, "squash": np.tanh, "kink": np.abs}

_PRODUCT_SHAPES: tuple[tuple[ShapeName, ShapeName], ...] = (
    ("line", "line"),
    ("squash", "squash"),
    ("line", "step"),
    ("step", "line"),
    ("step", "step"),
    ("line", "kink"),
    ("kink", "line"),
)
KNOT_QUANTILES = (0.03, 0.1, 0.22, 0.35, 0.5, 0.65, 0.78, 0.9, 0.97)


class RegressorKind(IntEnum):
    """Each kind has its own prior, since far more products are searched than bends, and fewer are real."""

    LINEAR = 0
    BEND = 1  # a nonlinear function of one feature
    PRODUCT = 2  # of two features from different columns
    PRODUCT_OF_KNOWN = 3  # the same, if both had an effect when it was found; such pairs are few


class Shape(NamedTuple):
    """A function of one standardised feature z.

    With s = z - knot: "square" is s^2, "squash" tanh(s), "kink" |s|, and "step" 1 if s > 0. "line" is z.
    """

    feature: int
    name: ShapeName = "line"
    knot: float = 0.0

    def of(self, z: np.ndarray) -> np.ndarray:
        if self.name == "line":
            return z
        shifted = z - np.float32(self.knot) if self.knot else z
        if self.name == "step":
            return (shifted > 0).astype(z.dtype)
        return _CURVES[self.name](shifted)


class Regressor(NamedTuple):
    """One shape, or the product of two."""

    kind: RegressorKind
    shapes: tuple[Shape, ...]

    @property
    def features(self) -> list[int]:
        return [shape.feature for shape in self.shapes]

    def of(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The regressor's values, given those of each of its `features`."""
        first = self.shapes[0].of(values[0])
        return first if len(self.shapes) == 1 else first * self.shapes[1].of(values[1])


def bends_of(j: int, knots: np.ndarray) -> list[Regressor]:
    """The bends of feature j: its square, its tanh, and a kink and a step at 0 and at each knot."""
    places = np.unique(np.r_[knots, 0]).tolist()
    shapes = [Shape(j, "square"), Shape(j, "squash")]
    shapes += [Shape(j, "kink", knot) for knot in places]
    shapes += [Shape(j, "step", knot) for knot in places]
    return [Regressor(RegressorKind.BEND, (shape,)) for shape in shapes]


def products_of(j: int, k: int, kind: RegressorKind, bendable: np.ndarray) -> list[Regressor]:
    """The products of features j and k. A feature that is not `bendable` enters as it is."""

    def shape(feature: int, name: ShapeName) -> Shape:
        return Shape(feature, name if bendable[feature] else "line")

    distinct = dict.fromkeys((shape(j, first), shape(k, second)) for first, second in _PRODUCT_SHAPES)
    return [Regressor(kind, shapes) for shapes in distinct]


class Dictionary:
    """The regressors that the regression may include, with their vectors.

    Regressor j < d is feature j itself, and regressor d + i is `nonlinear[i]`. The vectors of a regressor are
    consecutive. It has V of them if its features belong to one unit, and V^2 if they belong to two:

        vector = first_vector[r] + (version of first_unit[r]) + V * (version of second_unit[r], if any)

    So version v of feature j is vector `j * V + v`. Every vector has mean 0 and sum of squares n, or is all
    zeros. Each is scaled on its own: otherwise a null's least varied version would be the cheapest to
    include, and would win.

    Attributes:
        vectors: (vectors, n) float32.
        gram: `vectors @ vectors.T`, or None if it is not kept.
        kinds: (regressors,).
        feature_pairs: (regressors, 2) the features of each; the same one twice if it has only one.
        first_vector, first_unit, second_unit: (regressors,). `second_unit` is -1 if there is only one.
        unit_regressors, unit_starts: The regressors that depend on unit u are
            `unit_regressors[unit_starts[u] : unit_starts[u + 1]]`. One of two units is listed under both.
    """

    def __init__(self, values: np.ndarray, units: np.ndarray, *, short_lived: bool = False) -> None:
        """Start with the linear regressors.

        Args:
            values: (d, V, n) features, each standardised with its versions pooled. It may be a view of any
                layout, and is never copied whole.
            units: (d,) the unit of each feature.
            short_lived: Whether too few sweeps will follow to repay a Gram matrix.
        """
        self._values = values
        self.units = units
        self.d, self.version_count, self.n = values.shape
        self.unit_count = int(units.max()) + 1
        self.nonlinear: list[Regressor] = []

        self._linear_count = self.d * self.version_count
        self._storage = self._allocate(self._linear_count)
        # Each feature's values are `slope * vector + intercept`, which spares a second copy of them.
        self._slopes = np.empty((self._linear_count, 1), np.float32)
        self._intercepts = np.empty((self._linear_count, 1), np.float32)
        for features in self._feature_slices():
            own = slice(features.start * self.version_count, features.stop * self.version_count)
            block = self._storage[own]
            block.reshape(-1, self.version_count, self.n)[:] = values[features]
            standardisation = standardise_(block.T, least_spread=_LEAST_SPREAD)
            self._slopes[own, 0], self._intercepts[own, 0] = standardisation.inverse()

        self._lay_out()
        wants_gram = not short_lived and self._gram_fits()
        self._linear_gram = self.vectors @ self.vectors.T if wants_gram else None
        self.gram = self._linear_gram

    def __len__(self) -> int:
        return len(self.kinds)

    def revise(self, kept: np.ndarray, new: Sequence[Regressor]) -> None:
        """Keep the nonlinear regressors under the mask `kept`, in their order, and add `new` behind them."""
        bounds = np.r_[self.first_vector[self.d :], len(self.vectors)]
        kept_vectors = [self.vectors[bounds[i] : bounds[i + 1]] for i in np.flatnonzero(kept)]
        self.nonlinear = [self.nonlinear[i] for i in np.flatnonzero(kept)] + list(new)
        self._lay_out()

        # Kept vectors only move toward the front, so none is overwritten before it has moved.
        new_vectors = map(self._nonlinear_vectors, new)
        for start, vectors in zip(self.first_vector[self.d :], chain(kept_vectors, new_vectors), strict=True):
            self.vectors[start : start + len(vectors)] = vectors
        self._extend_gram()

    def vector_indices(self, versions: np.ndarray) -> np.ndarray:
        """(..., regressors) the vector of each regressor, given (..., units) versions."""
        second_version = np.where(self.second_unit >= 0, versions[..., self.second_unit], 0)
        return self.first_vector + versions[..., self.first_unit] + self.version_count * second_version

    def feature_values(self, feature: int, version: int) -> np.ndarray:
        """(n,) float32: exactly the values that were given, as a shape's knot needs."""
        return np.ascontiguousarray(self._values[feature, version], np.float32)

    def feature_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The same for all features, as fresh (some features, V, n) arrays, each after its slice."""
        for features in self._feature_slices():
            yield features, np.array(self._values[features], np.float32, order="C")

    def rounded_values(self, rows: slice) -> np.ndarray:
        """(d * V, some rows): the given values up to rounding. It is far quicker than reading them."""
        values = self.vectors[: self._linear_count, rows] * self._slopes
        values += self._intercepts
        return values

    def _feature_slices(self) -> list[slice]:
        return even_blocks(self.d, max(1, BLOCK_ENTRIES // (self.version_count * self.n)))

    def _allocate(self, vector_count: int) -> np.ndarray:
        return np.empty((vector_count + int(_SPARE_SHARE * vector_count), self.n), np.float32)

    def _lay_out(self) -> None:
        """Index the present regressors, and make room for the vectors of the nonlinear ones."""
        nonlinear_kinds = np.array([regressor.kind for regressor in self.nonlinear], int)
        self.kinds = np.r_[np.full(self.d, int(RegressorKind.LINEAR)), nonlinear_kinds]
        linear_pairs = np.arange(self.d).repeat(2)
        nonlinear_pairs = [one.features[end] for one in self.nonlinear for end in (0, -1)]
        self.feature_pairs = np.r_[linear_pairs, np.array(nonlinear_pairs, int)].reshape(-1, 2)

        first_unit, last_unit = (self.units[features].astype(np.int64) for features in self.feature_pairs.T)
        one_unit = first_unit == last_unit
        self.first_unit = first_unit
        self.second_unit = np.where(one_unit, -1, last_unit)
        vector_counts = np.where(one_unit, self.version_count, self.version_count**2)
        self.first_vector = vector_counts.cumsum() - vector_counts

        # One entry for each unit of each regressor, sorted by unit and then by regressor.
        units = np.r_[first_unit, last_unit[~one_unit]]
        regressors = np.r_[np.arange(len(one_unit)), np.flatnonzero(~one_unit)]
        self.unit_regressors = regressors[np.lexsort((regressors, units))]
        self.unit_starts = np.r_[0, np.bincount(units).cumsum()]

        total = int(vector_counts.sum())
        if total > len(self._storage):
            linear_vectors = self._storage[: self._linear_count]
            self._storage = self._allocate(total)
            self._storage[: self._linear_count] = linear_vectors
        self.vectors = self._storage[:total]

    def _gram_fits(self) -> bool:
        return len(self.vectors) <= min(_WIDEST_GRAM, _GRAM_OVER_VECTORS * self.n)

    def _extend_gram(self) -> None:
        """Border the Gram matrix of the linear vectors with the products of the others."""
        self.gram = None
        if self._linear_gram is None or not self._gram_fits():
            return
        linear = self._linear_count
        border = self.vectors[linear:] @ self.vectors.T
        self.gram = np.block([[self._linear_gram, border[:, :linear].T], [border]])
        self._linear_gram = self.gram[:linear, :linear]  # a view, so that the old matrix is freed

    def _nonlinear_vectors(self, regressor: Regressor) -> np.ndarray:
        """(V or V^2, n) vectors, each less its regression on the features that it is made from.

        The linear regressors can supply that part, and the chain mixes better if only they do.
        """
        features, versions = regressor.features, range(self.version_count)
        if len(set(self.units[features])) == 1:
            choices = [(version,) * len(features) for version in versions]
        else:
            choices = [(first, second) for second in versions for first in versions]
        values = {(j, version): self.feature_values(j, version) for j in features for version in versions}
        vectors = np.array(
            [regressor.of([values[key] for key in zip(features, choice, strict=True)]) for choice in choices]
        )
        vectors -= vectors.mean(1, keepdims=True)

        linear = self.vectors[self.first_vector[features] + np.array(choices)]  # (choices, features, n)
        ridge = np.float32(_RIDGE * self.n) * np.eye(len(features), dtype=np.float32)
        slopes = np.linalg.solve(linear @ linear.swapaxes(1, 2) + ridge, linear @ vectors[..., None])
        vectors -= (slopes.swapaxes(1, 2) @ linear)[:, 0]
        standardise_(vectors.T, least_spread=_LEAST_SPREAD)
        return vectors
