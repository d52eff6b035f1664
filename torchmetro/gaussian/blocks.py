"""Block-diagonal matrices whose blocks are groups of columns, handled in batches of one size."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .chordal import sparse

Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a matrix's entries at these rows and columns


def entries_of(matrix: Any) -> Entries:
    return lambda rows, columns: np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def submatrices(entries: Entries, members: np.ndarray) -> np.ndarray:
    """(count, k, k): the entries among each row of the (count, k) members."""
    size = members.shape[1]
    return entries(members[:, :, None].repeat(size, 2), members[:, None].repeat(size, 1))


class Blocks:
    """A partition of the columns, from one whole number per column."""

    def __init__(self, labels: np.ndarray) -> None:
        self.p = len(labels)
        order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)[labels[order]]
        self._members = [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def map(self, function: Callable[[np.ndarray], np.ndarray], entries: Entries) -> Any:
        """The sparse matrix of `function` applied to stacks of a matrix's diagonal blocks."""
        return sum(self._parts(function, entries))

    def _parts(self, function: Callable[[np.ndarray], np.ndarray], entries: Entries) -> Iterator[Any]:
        for members in self._members:
            values = function(submatrices(entries, members))
            yield sparse(values, members[:, :, None], members[:, None], (self.p, self.p))
