"""Conditional laws of a location model.

The dense law sees the residuals `dense columns - features @ effects`. A dense column moves one of them, and a
coarse column moves them all, along the effects of its own features. So a unit moves the residuals within a
few *directions* D. If it moves them by `steps @ D`, their squared distance grows by

    2 steps . (D pull) + steps' (D P D') steps,

with P and the pull as in `gaussian/conditional.py`. That costs nothing for each dense column.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...models.base import Model
from ...models.conditional_law import (
    ColumnKind,
    FamilyLaws,
    UnitLaw,
    all_states,
    as_index,
    ordered_sum,
    state_count,
    without_faults,
)
from ...models.support import Support
from ...runtime.noise import Noise
from ...runtime.transfers import to_device
from ..gaussian.conditional import EllipticalLaw, EllipticalLaws, times_matrix
from ..gaussian.products import panel_product
from ..mixture.conditional import Part, draw_from_parts
from .curves import Curves

_MOST_COARSE_STATES = 64  # of a group that also has dense columns, if it is to be drawn exactly


class LocationLaws(FamilyLaws):
    """The laws of the rows x. The other arguments are the parts of a `LocationModel`."""

    def __init__(
        self,
        x: Tensor,
        supports: Sequence[Support],
        coarse: Model,
        dense: Model,
        coarse_columns: Tensor,
        features: Curves,
        effects: Tensor,
    ) -> None:
        super().__init__(x, supports)
        self.features = features
        self.effects = effects
        self.sources = features.sources.cpu().numpy()
        self.is_coarse = np.isin(np.arange(len(supports)), coarse_columns.cpu().numpy())
        dense_columns = np.flatnonzero(~self.is_coarse)
        self.places = np.empty(len(supports), np.int64)  # of each column, in its own part of the model
        self.places[coarse_columns.cpu().numpy()] = np.arange(coarse.p)
        self.places[dense_columns] = np.arange(dense.p)

        self.coarse = coarse.given(x.index_select(1, coarse_columns))
        self.feature_values = features.of(self.coarse.x)
        residuals = self.observed(dense_columns) - panel_product(self.feature_values, effects.to(x.dtype))
        dense_laws = dense.given(residuals)
        assert isinstance(dense_laws, EllipticalLaws)
        self.dense = dense_laws

    def unit(self, columns: np.ndarray) -> UnitLaw:
        if self.is_coarse[columns].any():
            return _CoarseLaw(self, columns)
        places = self.places[columns]
        pull = self.dense.pull[:, places.tolist()]
        block = self.dense.form.precision_block(places)
        return EllipticalLaw(
            self.observed(columns), pull, self.dense.squared_distance, block, self.dense.tails
        )

    def kind_of(self, column: int) -> ColumnKind | None:
        return None if self.is_coarse[column] else ColumnKind()

    def side_by_side(self, columns: np.ndarray) -> UnitLaw:
        return self.dense.columns_at(self.places[columns], self.observed(columns))

    def row_bytes(self) -> int:
        return super().row_bytes() + self.coarse.row_bytes() + self.dense.row_bytes() + 8 * len(self.sources)


class _CoarseLaw(UnitLaw):
    """A unit with coarse columns, and perhaps dense ones. Its directions are its features', then theirs."""

    def __init__(self, laws: LocationLaws, columns: np.ndarray) -> None:
        self._laws = laws
        places = laws.places[columns]
        coarse_members = np.flatnonzero(laws.is_coarse[columns])
        self._coarse_members = coarse_members[places[coarse_members].argsort()].tolist()
        self._dense_members = np.flatnonzero(~laws.is_coarse[columns]).tolist()
        self._coarse_supports = [laws.supports[j] for j in columns[self._coarse_members]]
        self._observed_dense = laws.observed(columns[self._dense_members])
        coarse_places = places[self._coarse_members]
        self._coarse = laws.coarse.unit(coarse_places)

        curves = np.flatnonzero(np.isin(laws.sources, coarse_places))
        self._curves = as_index(curves, laws.x)
        self._curve_sources = coarse_places.searchsorted(laws.sources[curves]).tolist()
        axes = np.arange(laws.dense.x.shape[1]) == places[self._dense_members, None]
        own_axes = to_device(torch.from_numpy(axes), laws.x.device, laws.x.dtype)
        directions = torch.cat([-laws.effects[self._curves].to(laws.x.dtype), own_axes])
        self._has_directions = len(directions) > 0
        if self._has_directions:
            self._pull = panel_product(laws.dense.pull, directions.T)
            self._precision = laws.dense.form.times_precision(directions) @ directions.T

    def _steps(self, coarse: Tensor, dense: Tensor) -> Tensor:
        """(K, n, directions): how far these values of the coarse and dense members move the residuals."""
        features = self._laws.features(coarse[..., self._curve_sources], self._curves)
        changes = features - self._laws.feature_values[:, self._curves]
        return torch.cat([changes, dense - self._observed_dense], -1)

    def _moved(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The pull along the directions, and the squared distance, after these steps."""
        pull = self._pull + times_matrix(steps, self._precision)
        growth = ordered_sum(steps * (self._pull + pull), -1)
        return pull, (self._laws.dense.squared_distance + growth).clamp_min(0)

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        coarse = values[..., self._coarse_members]
        total = self._coarse.log_density(coarse)
        if not self._has_directions:
            return total
        _, squared_distance = self._moved(self._steps(coarse, values[..., self._dense_members]))
        tails = self._laws.dense.tails
        return total + (-squared_distance / 2 if tails is None else tails.log_density(squared_distance))

    def draw(self, count: int, noise: Noise) -> Tensor | None:
        """Given each state of the coarse members the dense ones have a closed form, so this is a mixture."""
        if not self._dense_members or state_count(self._coarse_supports) > _MOST_COARSE_STATES:
            return None
        n, dense_count = self._observed_dense.shape
        states = to_device(all_states(self._coarse_supports), noise.device)[:, None].expand(-1, n, -1)
        offsets = without_faults(self._coarse.log_density(states))
        pulls, distances = self._moved(self._steps(states, self._observed_dense.expand(len(states), -1, -1)))
        block = self._precision[-dense_count:, -dense_count:].cpu().numpy()
        parts = []
        for state, offset, pull, distance in zip(states, offsets, pulls, distances, strict=True):
            own_pull = pull[:, -dense_count:]
            dense = EllipticalLaw(self._observed_dense, own_pull, distance, block, self._laws.dense.tails)
            parts.append(Part(_GivenState(state, dense), (), offset))
        drawn = draw_from_parts(parts, count, noise)
        assert drawn is not None
        return drawn[..., np.argsort(self._coarse_members + self._dense_members).tolist()]

    def point_masses(self, member: int) -> Sequence[float]:
        if member not in self._coarse_members:
            return ()
        return self._coarse.point_masses(self._coarse_members.index(member))

    def landmarks(self, member: int) -> Tensor | None:
        if member not in self._coarse_members:
            return None
        return self._coarse.landmarks(self._coarse_members.index(member))


class _GivenState(UnitLaw):
    """Draws of the dense members, which follow one (n, members) state of the coarse ones."""

    def __init__(self, state: Tensor, dense: EllipticalLaw) -> None:
        self._state = state
        self._dense = dense

    def log_mass(self) -> Tensor:
        return self._dense.log_mass()

    def draw(self, count: int, noise: Noise) -> Tensor:
        return torch.cat([self._state.expand(count, -1, -1), self._dense.draw(count, noise)], -1)
