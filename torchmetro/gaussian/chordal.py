"""Factorisation and selected inversion of sparse symmetric matrices, with no loop over nodes in Python.

With M = L D L', the entries of K = inverse(M) on the pattern of L obey Takahashi's recursion. That is one
sparse triangular system, so SuperLU runs it. Time and memory grow as the sum of the squared bag sizes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np


def _lu(matrix: Any, ordering: str = "NATURAL") -> Any:
    """An LU factorisation that pivots on the diagonal, and so keeps a symmetric pattern."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix.tocsc(), ordering, diag_pivot_thresh=0, relax=1, panel_size=1, options=options)


def sparse_cholesky(matrix: Any) -> Any | None:
    """The lower Cholesky factor in the given order, or None if the matrix is not positive definite."""
    try:
        lu = _lu(matrix)
    except RuntimeError:  # an exactly zero pivot
        return None
    pivots = lu.U.diagonal()
    if not (pivots > 0).all() or (lu.perm_r != lu.perm_c).any():
        return None
    # SuperLU may renumber along the elimination tree, which changes no entry of the factor.
    factor, original = lu.L.tocoo(), np.argsort(lu.perm_c)
    values = factor.data * np.sqrt(pivots)[factor.col]
    return sparse(values, original[factor.row], original[factor.col], matrix.shape)


def sparse(values: Any, rows: Any, columns: Any, shape: tuple[int, ...]) -> Any:
    """A CSR array from triplets that broadcast together. Repeats add up and zeros are dropped."""
    from scipy.sparse import csr_array

    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    matrix = csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def diagonal(values: np.ndarray) -> Any:
    positions = np.arange(len(values))
    return sparse(values, positions, positions, (len(values),) * 2)


def ranks_within(counts: np.ndarray) -> np.ndarray:
    """0..counts[0]-1, then 0..counts[1]-1, and so on."""
    return np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)


class Pattern:
    """A triangulation of a matrix's graph. Its *entries* are the factor's, by column, the diagonal first."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse import triu

        self.p = p = matrix.shape[0]
        links = (matrix != 0).astype(np.float64)
        lu = _lu(links + diagonal(links.sum(1) + 1), "MMD_AT_PLUS_A")
        self.position = lu.perm_c.astype(np.int64)  # of each variable in the order
        self.order = np.argsort(self.position)
        upper = triu(links[self.order][:, self.order], 1, format="csr")
        starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
        inherited: dict[int, set[int]] = {}
        rows, sizes = [], []
        for j in range(p):
            bag = sorted(inherited.pop(j, set()).union(neighbours[starts[j] : starts[j + 1]], (j,)))
            if len(bag) > 1:
                inherited.setdefault(bag[1], set()).update(bag[2:])
            rows += bag
            sizes.append(len(bag))
        self.sizes, self.rows = np.array(sizes), np.array(rows)
        self.columns = np.repeat(np.arange(p), self.sizes)
        self.diagonal = self.sizes.cumsum() - self.sizes
        self._keys = self.columns * p + self.rows

    def cost(self, power: int) -> float:
        return float((self.sizes.astype(np.float64) ** power).sum())

    def entry(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = np.minimum(rows, columns).astype(np.int64) * self.p + np.maximum(rows, columns)
        return np.searchsorted(self._keys, keys)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each entry (i, j) with each entry (k, j) below the diagonal, and the entry (i, k)."""
        counts = self.sizes[self.columns] - 1
        first = np.repeat(np.arange(len(self.rows)), counts)
        second = self.diagonal[self.columns[first]] + 1 + ranks_within(counts)
        across = self.entry(self.rows[first], self.rows[second])
        return first.astype(np.int32), second.astype(np.int32), across.astype(np.int32)


class SelectedInverse:
    """K on a pattern, from the Cholesky factor of its inverse. Variables stand in the pattern's order.

    Let G y list, for each column j, v'Yv and then Yv on j's later variables, where v is column j of L and Y
    the symmetric matrix whose entries are y. The map that takes X to the entries of K X K is then the inverse
    of G'NG, N being block diagonal with blocks D_j^2 and 2 D_j inverse(K[later, later]).
    """

    def __init__(self, pattern: Pattern, cholesky: Any) -> None:
        self._pattern, count = pattern, len(pattern.rows)
        factor, roots = cholesky.tocoo(), cholesky.diagonal()
        unit = np.zeros(count)
        unit[pattern.entry(factor.row, factor.col)] = factor.data / roots[factor.col]
        first, second, across = pattern.pairs
        self._pivots, self._shape = roots**2, (count, count)
        self._recursion = sparse(unit[second], first, across, self._shape) + diagonal(np.ones(count))
        self._solver = _lu(self._recursion)
        self._unit = unit
        self.entries = self._solver.solve(self._on_diagonal(1 / self._pivots))
        self.diagonal = self.entries[pattern.diagonal]

    def square_times(self, vector: np.ndarray) -> np.ndarray:
        """(K * K) @ vector, the product K * K being elementwise."""
        adjoint = self._solver.solve(self._on_diagonal(vector), "T")
        return self._solver.solve(self._metric @ adjoint)[self._pattern.diagonal]

    def square_solver(self, shift: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A solver for K * K + diag(shift). Its memory grows as the sum of the cubed bag sizes."""
        pattern = self._pattern
        weights = sparse(self._pivots**2, pattern.diagonal, pattern.diagonal, self._shape)
        for size in np.unique(pattern.sizes[pattern.sizes > 1]):
            columns = np.flatnonzero(pattern.sizes == size)
            below = pattern.diagonal[columns, None] + np.arange(1, size)
            later = pattern.rows[below]
            blocks = np.linalg.inv(self.entries[pattern.entry(later[:, :, None], later[:, None])])
            blocks *= 2 * self._pivots[columns, None, None]
            weights += sparse(blocks, below[:, :, None], below[:, None], self._shape)
        rows = self._fold(1) @ self._recursion
        inverse = rows.T.tocsr() @ (weights @ rows)
        read_out = inverse[pattern.diagonal]
        shift = np.where(shift == 0, 1e-12, shift)
        inverse.setdiag(inverse.diagonal() + self._on_diagonal(1 / shift))
        lu = _lu(inverse.T)
        return lambda vector: read_out @ lu.solve(self._on_diagonal(vector / shift))

    @cached_property
    def _metric(self) -> Any:
        pattern = self._pattern
        first, second, across = pattern.pairs
        halves = np.where(pattern.rows == pattern.columns, 0, 0.5 / self._pivots[pattern.columns])
        blocks = sparse(self.entries[across] * halves[first], first, second, self._shape)
        unfold = self._fold(-1)
        return unfold @ (blocks + diagonal(self._on_diagonal(self._pivots**-2))) @ unfold.T

    def _fold(self, sign: int) -> Any:
        """The map from Takahashi's equations to the rows of G, or with sign -1 its inverse."""
        pattern = self._pattern
        below = np.where(pattern.rows == pattern.columns, 0, sign * self._unit)
        folded = sparse(below, pattern.diagonal[pattern.columns], np.arange(len(below)), self._shape)
        return folded + diagonal(np.ones(len(below)))

    def _on_diagonal(self, values: np.ndarray) -> np.ndarray:
        entries = np.zeros(self._shape[0])
        entries[self._pattern.diagonal] = values
        return entries
