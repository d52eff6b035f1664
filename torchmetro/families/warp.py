"""Increasing, piecewise linear maps of columns, which may spread a point mass over an interval."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.transfers import to_device


class Warp(torch.nn.Module):
    """Increasing maps of some columns that take `knots` to `images` and are linear between and beyond them.

    Both are (columns, most knots), padded with infinity. A knot given twice is a point mass, whose image is
    the interval between its two images; neither of the end pieces may be one.
    """

    columns: Tensor
    knots: Tensor
    images: Tensor
    _last: Tensor

    def __init__(self, columns: Any, knots: Any, images: Any) -> None:
        super().__init__()
        for name, values in (("columns", columns), ("knots", knots), ("images", images)):
            self.register_buffer(name, torch.as_tensor(values).clone())
        self.register_buffer("_last", self.knots.isfinite().sum(1, keepdim=True) - 2, persistent=False)

    @classmethod
    def of(cls, maps: dict[int, tuple[np.ndarray, np.ndarray]]) -> Warp:
        padded = np.full((2, len(maps), max(len(knots) for knots, _ in maps.values())), math.inf)
        for i, (knots, images) in enumerate(maps.values()):
            padded[:, i, : len(knots)] = knots, images
        return cls(list(maps), *padded)

    def part(self, maps: list[int], columns: list[int]) -> Warp:
        """Some of the maps, as a warp of these columns of a narrower table."""
        return Warp(to_device(torch.tensor(columns), self.knots.device), self.knots[maps], self.images[maps])

    def point_masses(self, number: int) -> list[float]:
        """Those of one map."""
        knots = self.knots[number].cpu().numpy()
        is_repeated = (knots[1:] == knots[:-1]) & np.isfinite(knots[1:])
        return knots[1:][is_repeated].tolist()

    def forward(self, x: Tensor, uniform: Tensor | float = 0.5) -> tuple[Tensor, Tensor]:
        """The float64 image of the (n, p) x, and the (n,) logarithm of how far the map stretches there.

        `uniform` is (columns, n), and says where in its interval a point mass lands.
        """
        mapped, log_stretch = self.by_map(x.index_select(1, self.columns).T.contiguous(), uniform)
        return x.double().index_copy(1, self.columns, mapped.T), log_stretch.sum(0)

    def by_map(self, values: Tensor, uniform: Tensor | float = 0.5) -> tuple[Tensor, Tensor]:
        """As `forward`, for contiguous (columns, n) values. Both results have that shape."""
        knots = self.knots.to(values.dtype)
        # Compared in the rows' own precision, a point mass is found even if float32 has rounded it.
        left, right = (torch.searchsorted(knots, values, right=side) for side in (False, True))
        at = torch.minimum(left, self._last)
        atom = (right - left > 1) & (self.knots.gather(1, at) == self.knots.gather(1, at + 1))
        at = torch.where(atom, at, self._piece(torch.searchsorted(self.knots, values.double(), right=True)))
        start, run, image, rise = (*_span(self.knots, at), *_span(self.images, at))
        stretch = rise / torch.where(atom, 1.0, run)
        mapped = image + stretch * torch.where(atom, uniform, values - start)
        return mapped, stretch.log()

    def invert(self, y: Tensor) -> Tensor:
        values = self.invert_by_map(y.index_select(1, self.columns).T.contiguous())
        return y.index_copy(1, self.columns, values.T)

    def invert_by_map(self, values: Tensor) -> Tensor:
        """The inverse of `by_map`."""
        at = self._piece(torch.searchsorted(self.images, values, right=True))
        start, run, image, rise = (*_span(self.knots, at), *_span(self.images, at))
        return start + (values - image) * (run / rise)

    def _piece(self, knots_passed: Tensor) -> Tensor:
        return torch.minimum(knots_passed - 1, self._last).clamp_min_(0)


def _span(points: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    start = points.gather(1, at)
    return start, points.gather(1, at + 1) - start
