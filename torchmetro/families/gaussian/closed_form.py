"""Gaussian knockoffs in closed form: the covariance-guided proposal, which a normal law never rejects.

With z the standardised row, Q the inverse correlation matrix and e standard normal, the knockoff is
`z - S Q z + (2S - S Q S)^(1/2) e`.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...data.noise import Noise
from ...gaussian import s_vector

# How far below 0 rounding in a user's s may push an eigenvalue of 2 - S^(1/2) Q S^(1/2).
_ROUNDING = 1e-5


class ClosedForm:
    width = cells = 0  # it builds no tables
    held_share = 0.0

    def __init__(
        self,
        sd: Tensor,
        precision: Tensor,
        standardise: Callable[[Tensor], Tensor],
        s: str | np.ndarray,
        groups: np.ndarray,
        held: np.ndarray,
    ) -> None:
        free = torch.tensor(~held) & (sd > 0)
        gap = _solved(s, precision, groups, free) if isinstance(s, str) else _given(s, sd, free)
        moving = (gap.diagonal() > 0).nonzero()[:, 0]
        gap = gap[moving][:, moving]
        pull = precision[:, moving] @ gap
        self._standardise, self._moving, self._s = (
            standardise,
            moving,
            s if isinstance(s, str) else "the given",
        )
        self._drift = -pull * sd[moving]
        self._root_variance = _root(2 * gap - gap @ pull[moving], gap.diagonal().sqrt()) * sd[moving]

    def draw(self, x: Tensor, noise: Noise) -> Tensor:
        if not len(self._moving):
            return x.clone()
        move = tiled_product(self._standardise(x), self._drift.to(x))
        move += tiled_product(
            noise.child("normal").normal(len(self._moving), x.dtype).T, self._root_variance.to(x)
        )
        if len(self._moving) == x.shape[1]:
            return move.add_(x)
        moving = self._moving.to(x.device)
        return x.index_copy(1, moving, move.add_(x.index_select(1, moving)))

    def row_bytes(self, itemsize: int) -> int:
        return len(self._drift) * (16 + 3 * itemsize)  # noise passes through two int64 tensors

    def describe(self) -> str:
        return f"closed form ({self._s} s)"


def _solved(method: str, precision: Tensor, groups: np.ndarray, free: Tensor) -> Tensor:
    """S on the correlation scale, for the law of the free columns given the others."""
    gap = torch.zeros_like(precision)
    if free.any():
        labels = groups[free.numpy()]
        grouped = len(np.unique(labels)) < len(labels)
        s = s_vector(method=method, precision=precision[free][:, free], groups=labels if grouped else None)
        gap[free[:, None] & free] = (s if grouped else s.diag()).flatten()
    return gap


def _given(s: np.ndarray, sd: Tensor, free: Tensor) -> Tensor:
    """A user's s as S on the correlation scale."""
    if s.shape != sd.shape:
        raise ValueError(f"s has shape {s.shape}, but the model has {len(sd)} variables. Cover each once.")
    return (torch.tensor(s) / sd.square()).where(free, 0).diag()


def _root(variance: Tensor, size: Tensor) -> Tensor:
    """R with R' R = variance, which is singular at the SDP optimum. `size` evens out its rows first."""
    values, vectors = torch.linalg.eigh(variance / size / size[:, None])
    if (values < -_ROUNDING).any():
        raise ValueError(
            "s is too large for this covariance: 2 * covariance - diag(s) must be positive semidefinite. "
            "Scale s down, or name a method such as s='maxent'."
        )
    # The symmetric root does not depend on the signs or the basis that eigh happens to pick.
    return (vectors * values.clamp_min(0).sqrt()) @ vectors.T * size


def tiled_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`. BLAS rounds differently from shape to shape, so it only ever sees one shape."""
    height = 192 if rows.device.type == "cpu" else 4096
    tile, product = rows.new_zeros(height, rows.shape[1]), rows.new_empty(len(rows), matrix.shape[1])
    for start in range(0, len(rows), height):
        part = rows[start : start + height]
        tile[: len(part)] = part
        product[start : start + height] = (tile @ matrix)[: len(part)]
    return product
