"""A table's columns as standardised numbers, for the observed rows and for candidates alike."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from ..data.standardising import Standardisation, standardise_
from ..data.tables import Table
from ..sampler.conditional import UnitCandidates

_SOFTNESS = 2.0  # in standard deviations


class TableFeatures:
    """A *feature* is a column of numbers or two labels, or the indicator of one label among more.

    Each is standardised by itself, so no feature depends on the values of another column.

    Attributes:
        values, squares: (d, n) float32.
        columns, units: (d,) the column and the unit of each feature.
        bendable: (d,) whether a feature has three values or more. Any function of two values is a line.
        spreads: (d,) its standard deviation in the column's own units.
    """

    def __init__(self, table: Table, column_units: np.ndarray) -> None:
        x = table.values.cpu()
        label_counts = [len(labels or ()) for labels in table.schema.categories]
        widths = [count if count > 2 else 1 for count in label_counts]
        self.columns = np.repeat(np.arange(len(widths)), widths)
        self.units = column_units[self.columns]
        self._names = table.names
        self._labels = table.schema.categories
        self._first = np.r_[0, np.cumsum(widths)]
        self.values = np.empty((len(self.columns), len(x)), np.float32)
        self.bendable = np.empty(len(self.columns), bool)
        self.spreads = np.empty(len(self.columns))
        self._maps: list[Standardisation] = []
        for j in range(len(widths)):
            own = self.of_columns(np.array([j]))
            block = self._coded(j, x[:, j].double().numpy())
            self.bendable[own] = has_three_values(block.T)
            self._maps.append(standardise_(block))
            self.spreads[own], _ = self._maps[j].inverse()
            self.values[own] = block.T
        self.squares = np.square(self.values)

    @property
    def has_groups(self) -> bool:
        """Whether a unit has several columns. Those that are not tested have the unit -1."""
        column_units = self.units[self._first[:-1]]
        return bool((np.bincount(column_units[column_units >= 0]) > 1).any())

    def of_rows(self, rows: np.ndarray) -> TableFeatures:
        """Some of the rows, on the same scale."""
        some = copy.copy(self)
        some.values = np.ascontiguousarray(self.values[:, rows])
        some.squares = np.square(some.values)
        return some

    def of_columns(self, columns: np.ndarray) -> np.ndarray:
        """The features of these columns."""
        return np.concatenate([np.arange(self._first[j], self._first[j + 1]) for j in columns])

    def name(self, feature: int, *, always: bool) -> str:
        """Such as "smoker=yes". A column of numbers needs no name, unless it is `always` to have one."""
        j = self.columns[feature]
        if labels := self._labels[j]:
            code = feature - self._first[j] if len(labels) > 2 else -1
            return f"{self._names[j]}={labels[code]}"
        return str(self._names[j]) if always else ""

    def of_candidates(self, columns: np.ndarray, candidates: UnitCandidates) -> np.ndarray:
        """(features of these columns, K, n) float64."""
        values = candidates.values.numpy()
        blocks = [self._maps[j].apply(self._coded(j, values[..., i])) for i, j in enumerate(columns)]
        return np.ascontiguousarray(np.moveaxis(np.concatenate(blocks, -1), -1, 0))

    def _coded(self, j: int, values: np.ndarray) -> np.ndarray:
        """A fresh (..., features) array."""
        width = self._first[j + 1] - self._first[j]
        if width == 1:
            return values[..., None].copy()
        return (values[..., None] == np.arange(width)).astype(np.float64)


class Deviations(NamedTuple):
    """Some functions of a unit, in each row, about their means over the row's candidates."""

    means: np.ndarray  # (functions, n)
    centred: np.ndarray  # (functions, K, n)
    observed: np.ndarray  # (functions, n) the entry of `centred` for the observed candidate
    variances: np.ndarray  # (functions, n)


def deviations(values: np.ndarray, weights: np.ndarray, observed: np.ndarray) -> Deviations:
    """Of (functions, K, n) values, with the (K, n) weights and (n,) observed ones of the candidates."""
    means = np.einsum("fkn,kn->fn", values, weights)
    centred = values - means[:, None]
    variances = np.einsum("fkn,fkn,kn->fn", centred, centred, weights)
    return Deviations(means, centred, centred[:, observed, np.arange(len(observed))], variances)


def has_three_values(values: np.ndarray) -> np.ndarray:
    """(features,), of (features, n) values."""
    low, high = values.min(1, keepdims=True), values.max(1, keepdims=True)
    return ((low < values) & (values < high)).any(1)


def softened(values: np.ndarray) -> np.ndarray:
    """Standardised values that count only by their logarithm once they are large."""
    return _SOFTNESS * np.arcsinh(values / _SOFTNESS)
