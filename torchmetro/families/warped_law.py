"""Conditional laws of a `Warped` model: those of its inner model, seen through the warp.

The inner density is level along the interval of a point mass. So it does not matter where in their intervals
the other columns' point masses are put.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..models.base import Model
from ..models.conditional_law import ColumnKind, FamilyLaws, Quantiles, UnitLaw, Walker, without_faults
from ..models.support import Support
from ..runtime.noise import Noise
from ..runtime.transfers import to_device
from .warp import Warp


class WarpedLaws(FamilyLaws):
    """The laws of the rows x, whose image under `warp` follows `inner`."""

    def __init__(self, x: Tensor, supports: Sequence[Support], inner: Model, warp: Warp) -> None:
        super().__init__(x, supports)
        self._warp = warp
        self._inner = inner.given(warp(x)[0])
        self._map_of = {j: number for number, j in enumerate(warp.columns.tolist())}
        self.is_reusable = self._inner.is_reusable

    def unit(self, columns: np.ndarray) -> UnitLaw:
        inner = self._inner.unit(columns)
        maps = {member: self._map_of[j] for member, j in enumerate(columns.tolist()) if j in self._map_of}
        if not maps:
            return inner
        return _WarpedLaw(inner, [self.supports[j] for j in columns], self._warp, maps)

    def each_alone(self, columns: np.ndarray, values: Tensor) -> Tensor:
        if self._map_of.keys().isdisjoint(columns.tolist()):
            return self._inner.each_alone(columns, values)
        return super().each_alone(columns, values)

    def kind_of(self, column: int) -> ColumnKind | None:
        inner = self._inner.kind_of(column)
        if inner is None:
            return None
        is_warped = column in self._map_of
        if is_warped and inner.point_masses:  # each map would put them elsewhere
            return None
        masses = self._warp.point_masses(self._map_of[column]) if is_warped else inner.point_masses
        return ColumnKind(tuple(masses), (is_warped, inner.details))

    def side_by_side(self, columns: np.ndarray) -> UnitLaw:
        inner = self._inner.side_by_side(columns)
        if columns[0] not in self._map_of:
            return inner
        maps = [self._map_of[j] for j in columns.tolist()]
        return _WarpedColumns(inner, self.supports[columns[0]], self._warp.part(maps, columns.tolist()))

    def elimination_cells(self, columns: np.ndarray) -> float:
        is_warped = not self._map_of.keys().isdisjoint(columns.tolist())
        return 0 if is_warped else self._inner.elimination_cells(columns)

    def row_bytes(self) -> int:
        return super().row_bytes() + self._inner.row_bytes()


class _WarpedLaw(UnitLaw):
    """`maps` gives, for each member that is warped, the number of its map in `warp`."""

    def __init__(self, inner: UnitLaw, supports: Sequence[Support], warp: Warp, maps: dict[int, int]) -> None:
        self._inner = inner
        self._supports = supports
        self._whole_warp = warp
        self._maps = maps
        self.is_costly = inner.is_costly
        ends = torch.tensor([(support.low, support.high) for support in supports], dtype=torch.float64)
        self._low, self._high = to_device(ends, warp.knots.device).T

    @cached_property
    def _warp(self) -> Warp:
        return self._whole_warp.part(list(self._maps.values()), list(self._maps))

    def image(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The inner model's values for (..., m) values, and the logarithm of the stretch."""
        mapped, log_stretch = self._warp(values.reshape(-1, values.shape[-1]))
        return mapped.view(values.shape), log_stretch.view(values.shape[:-1])

    def restore(self, mapped: Tensor) -> Tensor:
        """The inverse of `image`."""
        values = self._warp.invert(mapped.reshape(-1, mapped.shape[-1]))
        return values.clamp_(self._low, self._high).view(mapped.shape)

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        mapped, log_stretch = self.image(values)
        return self._inner.log_density(mapped, member) + log_stretch

    def walker(self, state: Tensor) -> Walker:
        return _WarpedWalker(self, state, self._inner.walker(self.image(state)[0]), self._member_warps)

    @cached_property
    def _member_warps(self) -> dict[int, Warp]:
        return {member: self._whole_warp.part([number], [0]) for member, number in self._maps.items()}

    def draw(self, count: int, noise: Noise) -> Tensor | None:
        drawn = self._inner.draw(count, noise)
        return None if drawn is None else self.restore(drawn)

    def log_mass(self) -> Tensor | None:
        return self._inner.log_mass()

    def quantiles(self) -> Quantiles | None:
        inner = self._inner.quantiles()
        return None if inner is None or self.point_masses(0) else _WarpedQuantiles(self, inner)

    def _restore_member(self, member: int, mapped: Tensor) -> Tensor:
        values = self.restore(mapped[..., None].expand(*mapped.shape, len(self._supports)))
        return values[..., member]

    def point_masses(self, member: int) -> Sequence[float]:
        inner = self._inner.point_masses(member)
        if member not in self._maps:
            return inner
        own = set(self._whole_warp.point_masses(self._maps[member]))
        if inner:
            own.update(self._restore_member(member, self._low.new_tensor(inner)).tolist())
        return sorted(own)

    def landmarks(self, member: int) -> Tensor | None:
        inner = self._inner.landmarks(member)
        return inner if inner is None or member not in self._maps else self._restore_member(member, inner)


class _WarpedWalker(Walker):
    """Keeps the image of its state in `inner`. `warps` has the map of each member that is warped."""

    def __init__(self, law: UnitLaw, state: Tensor, inner: Walker, warps: dict[int, Warp]) -> None:
        super().__init__(law, state)
        self._inner = inner
        self._warps = warps

    def _image(self, member: int, values: Tensor) -> tuple[Tensor, Tensor | float]:
        if member not in self._warps:
            return values, 0.0
        mapped, log_stretch = self._warps[member].by_map(values.contiguous().view(1, -1))
        return mapped.view(values.shape), log_stretch.view(values.shape)

    def along(self, member: int, values: Tensor) -> Tensor:
        mapped, log_stretch = self._image(member, values)
        return without_faults(self._inner.along(member, mapped) + log_stretch)

    def put(self, member: int, values: Tensor) -> None:
        super().put(member, values)
        self._inner.put(member, self._image(member, values)[0])


class _WarpedColumns(_WarpedLaw):
    """Columns side by side, which take the maps of `warp` in order. The first speaks for their kind."""

    def __init__(self, inner: UnitLaw, support: Support, warp: Warp) -> None:
        super().__init__(inner, [support], warp, {0: 0})

    def _by_map(self, values: Tensor) -> Tensor:
        """(..., c * n, 1) -> (c, all the values of one column)."""
        c = len(self._whole_warp.columns)
        return values.reshape(-1, c, values.shape[-2] // c).transpose(0, 1).contiguous().view(c, -1)

    def _by_row(self, by_map: Tensor, like: Tensor) -> Tensor:
        """The inverse of `_by_map(like)`."""
        c = len(by_map)
        return by_map.view(c, -1, like.shape[-2] // c).transpose(0, 1).reshape(like.shape)

    def image(self, values: Tensor) -> tuple[Tensor, Tensor]:
        mapped, log_stretch = self._whole_warp.by_map(self._by_map(values))
        return self._by_row(mapped, values), self._by_row(log_stretch, values)[..., 0]

    def restore(self, mapped: Tensor) -> Tensor:
        values = self._whole_warp.invert_by_map(self._by_map(mapped))
        return self._by_row(values, mapped).clamp_(self._low, self._high)

    def is_covered_by(self, landmarks: Tensor) -> bool:
        return self._inner.is_covered_by(landmarks)


class _WarpedQuantiles:
    """An increasing map changes no rank, and stretches both densities of a weight alike."""

    def __init__(self, law: _WarpedLaw, inner: Quantiles) -> None:
        self._law = law
        self._inner = inner

    def rank(self, values: Tensor) -> Tensor:
        return self._inner.rank(self._law.image(values[..., None])[0][..., 0])

    def at(self, ranks: Tensor) -> tuple[Tensor, Tensor]:
        mapped, log_weights = self._inner.at(ranks)
        return self._law.restore(mapped[..., None])[..., 0], log_weights
