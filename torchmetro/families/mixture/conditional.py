"""Conditional laws of a mixture, with the component summed out.

The density of a unit's values is `sum_k exp(offset_k + log_density_k(values))`, where `log_density_k` is the
unit's law in component k, and the *offset* has the component's weight and all that the other columns say.

Components may be discrete in different columns, and a point mass outweighs any density. So of the components
that allow the other columns, only those that are discrete in the most of them count. And a value that is a
point mass of one component belongs to no component that is continuous there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.base import Model
from ...models.conditional_law import (
    FEW_STATES,
    MOST_LISTED,
    ConditionalLaws,
    FamilyLaws,
    Listed,
    UnitLaw,
    Walker,
    as_index,
    draw_index,
    log_densities,
    ordered_sum,
    state_count,
    without_faults,
)
from ...models.factor_law import FactorLaws
from ...models.support import Finite, Real, Support, inside, some_value
from ...runtime.noise import Noise
from ...runtime.transfers import to_device

_LARGEST_TOTAL = 1e6  # in nats. Its rounding error is about 1e-10.


class _Component:
    """One component's view of the rows. Values outside its supports are replaced by others.

    Attributes:
        log_joint: (n,), the log-density of each row together with this component.
    """

    def __init__(self, model: Model, log_weight: float, x: Tensor, is_narrower: bool) -> None:
        self.supports = model.support
        self._is_discrete = np.array([not isinstance(support, Real) for support in model.support])
        self._at_point_mass = at_point_masses(model, x) if model.point_masses() else None
        self._log_weight = log_weight
        self._is_outside = None
        if is_narrower:
            allowed = inside(x, model.support)
            x = x.where(allowed, x.new_tensor([some_value(support) for support in model.support]))
            self._is_outside = ~allowed
            self._outside_counts = self._is_outside.sum(1)

        self._log_prob = without_faults(model.unchecked_log_prob(x))
        self.laws = model.given(x)
        self.is_positive = bool(self._log_prob.isfinite().all())
        self._whole_rows = None if self.is_positive else ConditionalLaws(x, model.unchecked_log_prob)
        self.log_joint = self._log_prob + log_weight
        if is_narrower:
            self.log_joint = self.log_joint.masked_fill(self._outside_counts > 0, -math.inf)

    def discrete_count(self, columns: np.ndarray) -> Tensor:
        """(n,): how many of each row's values outside these columns are discrete, or point masses."""
        count = int(self._is_discrete.sum() - self._is_discrete[columns].sum())
        counts = torch.full_like(self.log_joint, count)
        if self._at_point_mass is not None:
            counts += self._at_point_mass.sum(1) - self._at_point_mass[:, columns.tolist()].sum(1)
        return counts

    def part(self, columns: np.ndarray) -> Part:
        if self.is_positive:
            law = self.laws.unit(columns)
            offset = self._log_prob - law.log_density(self.laws.observed(columns)[None])[0]
        elif isinstance(self.laws, FactorLaws):
            law = factor_law = self.laws.unit(columns)
            offset = self.laws.log_rest(factor_law, columns)
        else:
            law, offset = self._despite_zeros(columns)
        if self._is_outside is not None:
            own_counts = self._is_outside.index_select(1, as_index(columns, offset)).sum(1)
            offset = offset.masked_fill(self._outside_counts > own_counts, -math.inf)
        return Part(law, [self.supports[j] for j in columns], offset + self._log_weight)

    def _despite_zeros(self, columns: np.ndarray) -> tuple[UnitLaw, Tensor]:
        """The law and its offset, where the observed values cannot give that by subtraction.

        A draw can, since it is possible if any value is. The family's own law is kept where it has draws, or
        the observed values would decide between those and a chain.
        """
        assert self._whole_rows is not None
        if isinstance(self.laws, FamilyLaws):
            law = self.laws.unit(columns)
            same_for_all = torch.zeros(len(self._log_prob), dtype=torch.int64)
            drawn = law.draw(1, Noise(0, same_for_all, self._log_prob.device))
            if drawn is not None:
                offset = self._whole_rows.log_density(columns, drawn) - law.log_density(drawn)
                return law, without_faults(offset[0])
        return self._whole_rows.unit(columns), torch.zeros_like(self._log_prob)


class Part(NamedTuple):
    """A unit's law within one component."""

    law: UnitLaw
    supports: Sequence[Support]
    offset: Tensor  # (n,)


class MixtureLaws(FamilyLaws):
    """The laws of the rows x. `leaves` has each component, and what to add to its `log_prob`."""

    def __init__(self, x: Tensor, supports: Sequence[Support], leaves: Sequence[tuple[Model, float]]) -> None:
        super().__init__(x, supports)
        self._components = [_Component(leaf, weight, x, leaf.support != supports) for leaf, weight in leaves]
        has_point_masses = any(leaf.point_masses() for leaf, _ in leaves)
        self._has_one_support = not has_point_masses and all(leaf.support == supports for leaf, _ in leaves)
        self.is_reusable = all(component.laws.is_reusable for component in self._components)

    def unit(self, columns: np.ndarray) -> UnitLaw:
        parts = [component.part(columns) for component in self._components]
        if not self._has_one_support:
            parts = self._most_discrete(parts, columns)
        return _MixtureLaw(parts, [self.supports[j] for j in columns], self.observed(columns))

    def _most_discrete(self, parts: list[Part], columns: np.ndarray) -> list[Part]:
        """The parts, with no weight in the rows where another is discrete in more of the other columns."""
        counts = [component.discrete_count(columns) for component in self._components]
        # The component that made a row allows all of it, and almost surely has the highest count.
        levels = [
            torch.where(component.log_joint > -math.inf, count, -1)
            for component, count in zip(self._components, counts, strict=True)
        ]
        highest = torch.stack(levels).amax(0)
        return [
            part._replace(offset=part.offset.masked_fill(highest != count, -math.inf))
            for part, count in zip(parts, counts, strict=True)
        ]

    def each_alone(self, columns: np.ndarray, values: Tensor) -> Tensor:
        if not self._has_one_support or not all(component.is_positive for component in self._components):
            return super().each_alone(columns, values)
        is_observed = values[..., None] == self.observed(columns).T
        if not bool(is_observed.any(0).all()):
            return super().each_alone(columns, values)
        observed = is_observed.to(torch.int8).argmax(0, keepdim=True)
        total = None
        for component in self._components:
            own = without_faults(component.laws.each_alone(columns, values))
            joint = own.add_(component.log_joint - own.gather(0, observed))
            total = joint if total is None else torch.logaddexp(total, joint)
        assert total is not None
        return total

    def elimination_cells(self, columns: np.ndarray) -> float:
        return sum(component.laws.elimination_cells(columns) for component in self._components)

    def row_bytes(self) -> int:
        shared = 8 * self.x.shape[1] if self._has_one_support else 0  # the rows themselves
        return shared + sum(component.laws.row_bytes() - shared + 64 for component in self._components)


class _MixtureLaw(UnitLaw):
    def __init__(self, parts: list[Part], supports: Sequence[Support], observed: Tensor) -> None:
        self._parts = parts
        self._supports = supports
        self._observed = observed
        self.is_costly = any(part.law.is_costly for part in parts)

    @cached_property
    def _point_masses(self) -> list[list[float]]:
        masses: list[set[float]] = [set() for _ in self._supports]
        for member, support in enumerate(self._supports):
            for part in self._parts if isinstance(support, Real) else ():
                masses[member].update(part.law.point_masses(member), _first_states(part.supports[member]))
        return [sorted(own) for own in masses]

    def point_masses(self, member: int) -> Sequence[float]:
        return self._point_masses[member]

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        total = _log_sum([self._log_joint(part, values) for part in self._parts])
        if self._is_held is None:
            return total
        is_observed = (values == self._observed).all(-1)
        return total.where(~self._is_held, is_observed.to(total.dtype).log())

    def walker(self, state: Tensor) -> Walker:
        # Parts that differ in their supports or point masses rule out each other's values.
        are_alike = all(
            part.supports == self._supports
            and all(list(part.law.point_masses(i)) == masses for i, masses in enumerate(self._point_masses))
            for part in self._parts
        )
        if are_alike and not self.is_costly:
            return _MixtureWalker(self, state, self._parts)
        return Walker(self, state)

    @cached_property
    def _is_held(self) -> Tensor | None:
        """The rows that have a point mass beyond those listed. No move leads to one, so none may leave it."""
        held = []
        for member, support in enumerate(self._supports):
            discrete = {part.supports[member] for part in self._parts if isinstance(support, Real)}
            for own in discrete:
                if not isinstance(own, Real) and own.size > FEW_STATES:
                    column = self._observed[:, member : member + 1]
                    held.append(
                        (inside(column, [own]) & ~_is_among(column, self._point_masses[member]))[:, 0]
                    )
        return torch.stack(held).any(0) if held else None

    def _log_joint(self, part: Part, values: Tensor) -> Tensor:
        if part.supports == self._supports and not any(self._point_masses):
            return without_faults(part.law.log_density(values) + part.offset)
        allowed = inside(values, part.supports)
        for member, support in enumerate(part.supports):
            of_others = set(self._point_masses[member]) - set(part.law.point_masses(member))
            if isinstance(support, Real) and of_others:
                allowed[..., member] &= ~_is_among(values[..., member], sorted(of_others))
        safe = values.where(allowed, values.new_tensor([some_value(support) for support in part.supports]))
        joint = without_faults(part.law.log_density(safe) + part.offset)
        return joint.masked_fill(~allowed.all(-1), -math.inf)

    def draw(self, count: int, noise: Noise) -> Tensor | None:
        return draw_from_parts(self._parts, count, noise)

    def landmarks(self, member: int) -> Tensor | None:
        found = [part.law.landmarks(member) for part in self._parts]
        known = [one for one in found if one is not None]
        if len(known) == len(found) and all(one.ndim == 1 for one in known):
            return torch.cat(known).sort().values[:: len(known)]  # components share their margins, roughly
        by_row = [one.reshape(len(one), -1).expand(-1, len(self._observed)) for one in known]
        return torch.cat(by_row) if by_row else None


class _MixtureWalker(Walker):
    """Keeps each part's log-density at the state, and updates it by the terms of the member that moves."""

    def __init__(self, law: UnitLaw, state: Tensor, parts: list[Part]) -> None:
        super().__init__(law, state)
        self._parts = parts
        self._walkers = [part.law.walker(state) for part in parts]
        self._totals = torch.stack([log_densities(part.law, state) for part in parts])  # (parts, C, n)
        self._rests: dict[int, Tensor] = {}  # the totals without a member's terms, until the next move

    def _own_terms(self, member: int, values: Tensor) -> Tensor:
        """(parts, K, C, n), at (K, C, n) values."""
        return torch.stack([walker.along(member, values) for walker in self._walkers])

    def _rest(self, member: int) -> Tensor:
        if member not in self._rests:
            self._rests[member] = self._totals - self._own_terms(member, self.state[None, ..., member])[:, 0]
        return self._rests[member]

    def _can_subtract(self) -> bool:
        """Whether no total is so large that taking terms from it would lose the others."""
        return bool((self._totals.abs() < _LARGEST_TOTAL).all())

    def along(self, member: int, values: Tensor) -> Tensor:
        if not self._can_subtract():
            return super().along(member, values)
        by_part = zip(self._parts, self._own_terms(member, values), self._rest(member), strict=True)
        return _log_sum([without_faults(own + (rest + part.offset)) for part, own, rest in by_part])

    def put(self, member: int, values: Tensor) -> None:
        if self._can_subtract():  # otherwise the totals stay as they are, and are never used again
            self._totals = self._rest(member) + self._own_terms(member, values[None])[:, 0]
            self._rests.clear()
            for walker in self._walkers:
                walker.put(member, values)
        super().put(member, values)


def _log_sum(log_terms: list[Tensor]) -> Tensor:
    stacked = torch.stack(log_terms)
    highest = stacked.amax(0).nan_to_num_(neginf=0.0)
    return ordered_sum((stacked - highest).exp_()).log() + highest


def draw_from_parts(parts: Sequence[Part], count: int, noise: Noise) -> Tensor | None:
    """(count, n, m) draws of a part and then of the unit within it. None unless each has exact draws."""
    if not all(part.law.may_know_mass() or state_count(part.supports) <= MOST_LISTED for part in parts):
        return None
    laws, log_masses = [], []
    for law, supports, offset in parts:
        log_mass = law.log_mass()
        if log_mass is None and state_count(supports) <= MOST_LISTED:
            law = Listed(law, supports, len(offset), offset.device)
            log_mass = law.log_mass()
        if log_mass is None:
            return None
        laws.append(law)
        log_masses.append(without_faults(log_mass + offset))

    chosen = draw_index(torch.stack(log_masses), noise.child("part").uniform(count, torch.float64))
    values = None
    for number, law in enumerate(laws):
        own = law.draw(count, noise.child("within", number))
        assert own is not None  # a law that knows its mass can be drawn from
        values = own if values is None else own.where((chosen == number)[..., None], values)
    return values


def at_point_masses(model: Model, x: Tensor) -> Tensor:
    """Which entries of the (..., p) float64 rows are point masses of the model's real columns."""
    is_at = torch.zeros_like(x, dtype=torch.bool)
    for masses, columns in model.point_masses():
        index = as_index(np.array(columns), x)
        is_at.index_copy_(-1, index, _is_among(x.index_select(-1, index), masses))
    return is_at


def _first_states(support: Support) -> Sequence[float]:
    """Up to `FEW_STATES` values of a discrete support: the lowest, or those around 0 if it has no lowest."""
    if isinstance(support, Real):
        return ()
    if isinstance(support, Finite):
        return support.values[:FEW_STATES]
    low = support.low if math.isfinite(support.low) else min(support.high, FEW_STATES // 2) - FEW_STATES + 1
    return [float(low + step) for step in range(int(min(support.size, FEW_STATES)))]


def _is_among(values: Tensor, listed: Sequence[float]) -> Tensor:
    return (values[..., None] == to_device(torch.tensor(listed, dtype=values.dtype), values.device)).any(-1)
