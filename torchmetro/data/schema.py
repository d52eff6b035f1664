"""What is known of a table's columns apart from their values: their names, and the labels behind codes."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Schema:
    """Column names, the labels of each column that holds labels, and the shape of a row.

    A label's code is its position.
    """

    names: tuple[Hashable, ...] | None
    categories: tuple[tuple[Any, ...] | None, ...]
    shape: tuple[int, ...] | None = None  # only if a row has several axes

    def column(self, j: int) -> str:
        """How errors speak of column j."""
        return describe_column(j, self.names, self.shape)


def describe_column(j: int, names: Sequence[Hashable] | None, shape: tuple[int, ...] | None = None) -> str:
    if names is not None and names[j] != j:
        return f"column {names[j]!r}"
    if shape is None:
        return f"column {j}"
    index = ", ".join(str(along_axis) for along_axis in np.unravel_index(j, shape))
    return f"column {j} (X[:, {index}])"


def decode_columns(array: np.ndarray, schema: Schema) -> Iterator[np.ndarray]:
    for column, labels in zip(array.T, schema.categories, strict=True):
        if labels is None:
            yield column
        else:
            yield np.array([*labels, np.nan], dtype=object)[np.nan_to_num(column, nan=-1).astype(np.int64)]
