"""A sparse precision for the free columns of a sweep, from a few entries of a covariance.

Regress each unit on the later units of its bag, and on the held columns that it still depends on there. That
gives the maximum-determinant completion of the covariance on the triangulated graph.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .blocks import Entries, submatrices
from .chordal import diagonal, sparse, sparse_cholesky

_MOST_HELD = 24  # held regressors for one unit, beyond which neighbourhoods are used instead
_RIDGES = (0.0, 1e-6, 1e-4, 1e-2)
_SMALLEST_VARIANCE = 1e-8  # of a column given others, on the correlation scale

Regressions = list[tuple[np.ndarray, int]]  # (count, k) columns, of which so many last ones are responses


class Completion(NamedTuple):
    """On the correlation scale. Among free columns the precision is definite, and zero off the bags."""

    precision: Any  # sparse (free columns, all columns)
    correlation: Entries  # within a bag


def complete(
    correlation: Entries,
    edges: np.ndarray,
    p: int,
    replicas: int,
    units: Sequence[list[int]],
    later: np.ndarray,
) -> Completion:
    """The rows of the precision that belong to `units`, in their order.

    Args:
        correlation: of variables 0..p-1, on which `edges` is the graph. Column c * p + j is variable j.
        units: the columns of each free unit, in elimination order. All other columns are held.
        later: for each of them, the positions in `units` of the rest of its bag, padded with -1.
    """
    free = np.array([column for unit in units for column in unit])
    bags = [[column for v in row if v >= 0 for column in units[v]] for row in later.tolist()]
    graph = sparse(1.0, edges, edges[:, ::-1], (p, p))
    held = _held_regressors(graph, replicas, units, later)
    regressors = bags if held is None else [[*a, *b] for a, b in zip(held, bags, strict=True)]
    by_bag = _by_shape([[*a, *b] for a, b in zip(regressors, units, strict=True)], list(map(len, units)))
    around = _neighbourhoods(graph) if held is None else []

    known = _tabulate(correlation, p, [columns for columns, _ in by_bag + around])
    for ridge in _RIDGES:
        entries = _shrunk(known, ridge)
        try:
            factor = _innovations(entries, by_bag, p * replicas)
            local = _local_precision(entries, around, graph) if held is None else None
        except np.linalg.LinAlgError:
            continue
        precision = (factor.T @ factor).tocsr()[free]
        return Completion(precision if local is None else _blend(local, precision, free, replicas), entries)
    raise ValueError(
        "The covariance is indefinite on the model's graph. Pass a positive definite covariance."
    )


def _held_regressors(
    graph: Any, replicas: int, units: Sequence[list[int]], later: np.ndarray
) -> list[set[int]] | None:
    """The held neighbours of each unit and of the units below it in the tree; None if they are too many."""
    p = graph.shape[0]
    free = {column for unit in units for column in unit}
    held: list[set[int]] = [set() for _ in units]
    if len(free) == p * replicas:
        return held
    starts, neighbours = graph.indptr.tolist(), graph.indices.tolist()
    for unit, row, found in zip(units, later.tolist(), held, strict=True):
        for column in unit:
            j = column % p
            found |= {column - j + k for k in neighbours[starts[j] : starts[j + 1]]} - free
        if len(found) > _MOST_HELD:
            return None
        if row and row[0] >= 0:
            held[row[0]] |= found
    return held


def _by_shape(cliques: Sequence[list[int]], responses: Sequence[int]) -> Regressions:
    alike: dict[tuple[int, int], list[list[int]]] = {}
    for clique, count in zip(cliques, responses, strict=True):
        alike.setdefault((len(clique), count), []).append(clique)
    return [(np.array(stack), count) for (_, count), stack in alike.items()]


def _tabulate(correlation: Entries, p: int, cliques: list[np.ndarray]) -> Entries:
    """The entries within the cliques, asked for once: a pilot simulation pays for each."""

    def key(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.minimum(rows % p, columns % p) * p + np.maximum(rows % p, columns % p)

    keys = np.unique(np.concatenate([submatrices(key, stack).ravel() for stack in cliques]))
    values = correlation(*np.divmod(keys, p))
    return lambda rows, columns: values[np.searchsorted(keys, key(rows, columns))]


def _shrunk(entries: Entries, ridge: float) -> Entries:
    return lambda rows, columns: np.where(rows == columns, 1, (1 - ridge) * entries(rows, columns))


def _whitening(entries: Entries, cliques: np.ndarray, count: int) -> np.ndarray:
    """(cliques, count, k): the maps from each clique to the standardised residuals of its last columns."""
    roots = np.linalg.cholesky(submatrices(entries, cliques))
    if not np.diagonal(roots, axis1=1, axis2=2).min() ** 2 > _SMALLEST_VARIANCE:
        raise np.linalg.LinAlgError
    last = np.eye(cliques.shape[1])[None, :, -count:]
    return np.linalg.solve(roots.swapaxes(1, 2), last).swapaxes(1, 2)


def _innovations(entries: Entries, regressions: Regressions, size: int) -> Any:
    return sum(
        sparse(_whitening(entries, cliques, count), cliques[:, -count:, None], cliques[:, None], (size, size))
        for cliques, count in regressions
    )


def _neighbourhoods(graph: Any) -> Regressions:
    """Each variable after its neighbours, unless they all have fewer neighbours and so can speak for it."""
    degree = np.diff(graph.indptr)
    around = np.split(graph.indices, graph.indptr[1:-1])
    cliques = [[*ring.tolist(), j] for j, ring in enumerate(around) if (degree[ring] >= len(ring)).any()]
    return _by_shape(cliques, [1] * len(cliques))


def _local_precision(entries: Entries, around: Regressions, graph: Any) -> Any:
    """The precision by regression on neighbours: exact for a Gaussian on the graph, however wide that is."""
    degree = np.diff(graph.indptr)
    links = 0 * graph
    for cliques, _ in around:
        residual = _whitening(entries, cliques, 1)[:, 0]
        own, others = cliques[:, -1:], cliques[:, :-1]
        share = (1 + np.sign(degree[others] - degree[own])) / 2
        links += sparse(share * residual[:, :-1] * residual[:, -1:], own, others, graph.shape)
    links = (links + links.T).tocoo()
    # Precision times correlation has a unit diagonal.
    explained = np.bincount(links.row, links.data * entries(links.row, links.col), len(degree))
    return links.tocsr() + diagonal(1 - explained)


def _blend(local: Any, marginal: Any, free: np.ndarray, replicas: int) -> Any:
    """`local`, mixed with as little as makes it definite of the completion that ignores held columns."""
    from scipy.sparse import block_diag, csr_array

    rows = csr_array(block_diag([local] * replicas))[free]
    for share in (0, 0.01, 0.03, 0.1, 0.3):
        blended = (1 - share) * rows + share * marginal
        if sparse_cholesky(blended[:, free]) is not None:
            return blended
    return marginal
