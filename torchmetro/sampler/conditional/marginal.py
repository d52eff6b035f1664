"""Ranks for a real column that are the same in all rows, and so cost no evaluation of its density."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...models.support import Real
from ...runtime.transfers import to_device
from .lines import RealLine

_POINT_MASS_SHARE = 1 / 3  # of the ranks, for all the point masses together


class MarginalRanks:
    """A rough marginal law of a column with point masses. `rank` and `at` are those of a `Reference`.

    The point masses take the first ranks, in equal shares. The (G,) landmarks cut the other values into
    cells, which share the other ranks equally. Within a cell the law is level in the *squashed* value
    `z / (1 + |z|)`, where z is the standardised point on the column's line. So both tails have ranks too.
    """

    def __init__(self, support: Real, point_masses: Sequence[float], landmarks: Tensor) -> None:
        self._line = RealLine(support)
        masses = torch.tensor(point_masses, dtype=torch.float64)
        device = landmarks.device
        landmarks = landmarks.cpu()
        is_inside = (landmarks > support.low) & (landmarks < support.high)
        points = self._line.points(landmarks[is_inside & ~torch.isin(landmarks, masses)], 0.0)
        self._centre = float(points.median()) if len(points) else 0.0
        deviation = float((points - self._centre).abs().median()) if len(points) else 0.0
        self._scale = deviation or 1.0
        edges = torch.cat([self._squashed(points), points.new_tensor([-1, 1])]).unique()

        self._masses = to_device(masses, device)
        self._edges = to_device(edges, device)
        self._widths = to_device(edges.diff(), device)
        self._mass_share = _POINT_MASS_SHARE / len(masses)
        self._cell_share = (1 - _POINT_MASS_SHARE) / len(self._widths)

    def _squashed(self, points: Tensor) -> Tensor:
        standard = (points - self._centre) / self._scale
        return standard / (1 + standard.abs())

    def rank(self, values: Tensor, uniform: Tensor) -> Tensor:
        """The ranks of (K, n) values. `uniform` places a point mass in its share."""
        values = values.contiguous()
        squashed = self._squashed(self._line.points(values, uniform))
        cell = torch.bucketize(squashed, self._edges[1:-1], right=True)
        within = (squashed - self._edges.take(cell)) / self._widths.take(cell)
        continuous = _POINT_MASS_SHARE + (cell + within) * self._cell_share
        mass = torch.bucketize(values, self._masses[:-1])
        return continuous.where(values != self._masses.take(mass), (mass + uniform) * self._mass_share)

    def at(self, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """The values at (K, n) ranks, and minus this law's log-density or log-probability at each."""
        is_continuous = ranks >= _POINT_MASS_SHARE
        place = ((ranks - _POINT_MASS_SHARE) / self._cell_share).where(is_continuous, 0.5)
        cell = place.long().clamp_max_(len(self._widths) - 1)
        width = self._widths.take(cell)
        squashed = self._edges.take(cell) + (place - cell) * width
        room = 1 - squashed.abs()
        values, log_slope = self._line.values(self._centre + self._scale * squashed / room)
        correction = log_slope + (width * (self._scale / self._cell_share) / room.square()).log()

        mass = (ranks / self._mass_share).long().clamp_max_(len(self._masses) - 1)
        values = values.where(is_continuous, self._masses.take(mass))
        return values, correction.where(is_continuous, -math.log(self._mass_share))
