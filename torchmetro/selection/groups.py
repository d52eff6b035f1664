"""Groups of columns that are too alike to be told apart."""

from __future__ import annotations

import numpy as np
import torch

from ..data.one_hot import find_one_hot
from ..data.tables import has_blanks, read_table
from ..fitting.imputation import impute
from ..gaussian.correlations import correlated_pairs
from ..models.base import Model
from ..runtime.checks import fraction, whole_number
from ..runtime.devices import on_host
from ..typing import TableLike

_LINK_BATCH = 4096


@on_host
def correlation_groups(
    X: TableLike | Model, threshold: float = 0.7, *, max_size: int | None = None
) -> np.ndarray:
    """Group strongly correlated columns by single linkage. Constant columns stand alone.

    In one-hot rows the channels of a position always share a group.

    Args:
        X: A table or, better, a model: exactness needs groups that do not depend on the rows sampled.
        threshold: The absolute correlation that links two columns, in (0, 1].
        max_size: The largest group. Links are made strongest first, and any that would exceed it is skipped.

    Returns:
        One integer label for each column, numbered from 0 in order of appearance.

    Examples:
        >>> model = tm.GaussianChain([0.9, 0.2, 0.9, 0.9])
        >>> tm.correlation_groups(model).tolist()
        [0, 0, 1, 1, 1]
    """
    threshold = fraction("threshold", threshold, one=True)
    limit = None if max_size is None else whole_number("max_size", max_size, 1)
    if isinstance(X, Model):
        X.refresh()
        x = X.pilot()
        one_hot = X.one_hot
    else:
        table = read_table(X, blanks=True)
        x = torch.from_numpy(impute(table, 0)) if has_blanks(table.values) else table.values
        one_hot = find_one_hot(table)
    if len(x) < 2:
        raise ValueError(f"X has {len(x)} rows. Correlations need two or more.")
    labels = np.arange(x.shape[1])
    if one_hot is not None:
        labels = one_hot.columns[one_hot.positions, 0]
    sizes = np.bincount(labels)
    links = correlated_pairs(x, threshold)
    # Most links fall inside a group already made. Batches let NumPy discard those.
    for start in range(0, len(links), _LINK_BATCH):
        batch = links[start : start + _LINK_BATCH]
        for i, j in batch[labels[batch[:, 0]] != labels[batch[:, 1]]].tolist():
            kept, merged = sorted((labels[i], labels[j]))
            if kept != merged and (limit is None or sizes[kept] + sizes[merged] <= limit):
                labels[labels == merged] = kept
                sizes[kept] += sizes[merged]
    return np.unique(labels, return_inverse=True)[1]
