"""The sparse factors by which a Gaussian knockoff is drawn, one column after another."""

from typing import Any, NamedTuple

import numpy as np

from .blocks import Blocks, entries_of
from .chordal import diagonal, sparse_cholesky
from .completion import Completion
from .matrices import congruent
from .s_vectors import white_root

# A proposal gains nothing from a closer SDP optimum. On many columns, the last steps cost most of the set-up.
_GAP, _ROUGH_GAP, _MANY_COLUMNS = 1e-3, 2e-2, 10_000
_SHRINK = 1 - 1e-4  # keeps 2S - SQS away from singular, and forgives another solver's rounding


class Steps(NamedTuple):
    """With y the standardised row and e standard normal, u = mixing e - pull y, and y* - y = root u.

    So S = root root', and 2S - SQS = L L' for L = root mixing. Nothing divides by s, which may be zero.
    """

    root: Any  # (free, free), lower triangular within each unit
    mixing: Any  # (free, free), lower triangular and as sparse as the bags
    pull: Any  # (free, all columns)


def factor_steps(completion: Completion, free: np.ndarray, units: np.ndarray, s: str | np.ndarray) -> Steps:
    """For the `free` columns, which belong to `units`. `s` is a method, or on the correlation scale."""
    precision, blocks = completion.precision[:, free], Blocks(units)
    if isinstance(s, str):
        colour = blocks.map(np.linalg.cholesky, lambda i, j: completion.correlation(free[i], free[j]))
        gap = _GAP if len(free) <= _MANY_COLUMNS else _ROUGH_GAP
        root = colour @ white_root(congruent(precision, colour), blocks, s, gap)
        root = blocks.map(_triangular, entries_of(root.tocsr()))
    else:
        root = diagonal(np.sqrt(s))
    root = root * _SHRINK**0.5
    load, twice = congruent(precision, root), diagonal(np.full(len(free), 2.0))
    mixing = sparse_cholesky(twice - load)
    if mixing is None:
        low, high = 1 / abs(load).sum(1).max(), 1.0
        while high > 1.001 * low:
            middle = (low * high) ** 0.5
            low, high = (low, middle) if sparse_cholesky(twice - middle * load) is None else (middle, high)
        raise ValueError(
            "s is too large: 2 * covariance - diag(s) must be positive semidefinite, for the covariance as "
            f"projected onto the model's graph. Multiply s by {0.994 * low:.3g} or less, or pass s='sdp'."
        )
    return Steps(root, mixing, (root.T @ completion.precision).tocsr())


def _triangular(roots: np.ndarray) -> np.ndarray:
    """The Cholesky factors of roots roots', without squaring their condition."""
    lower = np.linalg.qr(roots.swapaxes(1, 2))[1].swapaxes(1, 2)
    return lower * np.sign(np.diagonal(lower, axis1=1, axis2=2))[:, None]
