"""Conditional laws of a density that is a sum of terms. Only the terms that a unit is in are evaluated."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.noise import Noise
from ..runtime.transfers import to_device
from .conditional_law import (
    FEW_STATES,
    MOST_LISTED,
    ColumnKind,
    FamilyLaws,
    UnitLaw,
    Walker,
    all_states,
    as_index,
    ordered_sum,
    without_faults,
)
from .factors import Factor
from .support import Support
from .unit_elimination import EliminatedUnit, EliminationOrder, Scope, elimination_order

_TERM_CELLS = 2**20  # in the term tables and arguments of one call of a potential
_MOST_LANDMARKS = 6
_OUTSIDE = -1  # in place of a member, for a variable that is not in the unit


class _Terms(NamedTuple):
    """F terms of one factor, each of which has the unit's columns among the same arguments."""

    factor: Factor
    variables: np.ndarray  # (F, k)
    members: np.ndarray  # (F, k): each variable's position in the unit, or `_OUTSIDE`
    params: list[Tensor]  # each (F, 1)

    def take(self, terms: np.ndarray | slice) -> _Terms:
        index = terms if isinstance(terms, slice) or not self.params else as_index(terms, self.params[0])
        return _Terms(
            self.factor, self.variables[terms], self.members[terms], [p[index] for p in self.params]
        )

    def pieces(self, cells_per_term: int) -> list[_Terms]:
        count, arguments = self.variables.shape
        at_once = max(1, _TERM_CELLS // (cells_per_term * arguments))
        if count <= at_once:
            return [self]
        return [self.take(slice(start, start + at_once)) for start in range(0, count, at_once)]


class FactorLaws(FamilyLaws):
    """The laws of the (n, p) rows x under the sum of `factors`. The rows may have zero density.

    `landmarks` gives values that cover a column's marginal law, if the family knows any.
    """

    def __init__(
        self,
        x: Tensor,
        supports: Sequence[Support],
        factors: Sequence[Factor],
        landmarks: Callable[[int], np.ndarray] | None = None,
    ) -> None:
        super().__init__(x, supports)
        self._landmarks = landmarks
        self._factors = [factor for factor in factors if len(factor.variables)]
        self._cliques = [factor.variables.cpu().numpy() for factor in self._factors]
        self._params = [
            [param.to(x.dtype) if param.is_floating_point() else param for param in factor.params]
            for factor in self._factors
        ]

    @cached_property
    def _incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """For each place where a column stands in a term, the (factor, term), sorted by column.

        Those of column j run from `starts[j]` to `starts[j + 1]`. Returns the starts, then the pairs.
        """
        columns = [np.empty(0, np.int64)]
        pairs = [np.empty((0, 2), np.int64)]
        for number, cliques in enumerate(self._cliques):
            terms = np.arange(len(cliques)).repeat(cliques.shape[1])
            columns.append(cliques.ravel())
            pairs.append(np.column_stack([np.full(len(terms), number), terms]))
        column = np.concatenate(columns)
        order = column.argsort(kind="stable")
        return column[order].searchsorted(np.arange(self.x.shape[1] + 1)), np.concatenate(pairs)[order]

    def _cliques_of(self, columns: np.ndarray) -> dict[int, np.ndarray]:
        """For each factor that has any of these columns, the terms in which it does."""
        starts, pairs = self._incidence
        factors, terms = np.concatenate([pairs[starts[j] : starts[j + 1]] for j in columns]).T
        return {number: np.unique(terms[factors == number]) for number in np.unique(factors).tolist()}

    def _terms(self, number: int, terms: np.ndarray, members: np.ndarray) -> _Terms:
        index = as_index(terms, self.x)
        params = [param.index_select(0, index)[:, None] for param in self._params[number]]
        return _Terms(self._factors[number], self._cliques[number][terms], members, params)

    def unit(self, columns: np.ndarray) -> FactorLaw:
        batches = []
        for number, terms in self._cliques_of(columns).items():
            members = _members(self._cliques[number][terms], columns)
            alike: dict[bytes, list[int]] = {}
            for i, is_outside in enumerate(members == _OUTSIDE):
                alike.setdefault(is_outside.tobytes(), []).append(i)
            batches += [self._terms(number, terms[chosen], members[chosen]) for chosen in alike.values()]
        landmarks = None if self._landmarks is None else [self._landmarks(j) for j in columns]
        return FactorLaw(self.x, [self.supports[j] for j in columns], batches, landmarks)

    def each_alone(self, columns: np.ndarray, values: Tensor) -> Tensor:
        return self._each_alone_by_row(columns, values[..., None])

    def _each_alone_by_row(self, columns: np.ndarray, values: Tensor) -> Tensor:
        """As `each_alone`, at (K, c, n) values, or at (K, c, 1) ones that all rows share."""
        count, n = len(values), len(self.x)
        total = self.x.new_zeros(count, len(columns), n)
        by_column = self.x.T
        for number, terms in self._cliques_of(columns).items():
            members = _members(self._cliques[number][terms], columns)
            for slot in np.flatnonzero((members != _OUTSIDE).any(0)):
                chosen = members[:, slot] != _OUTSIDE
                for piece in self._terms(number, terms[chosen], members[chosen]).pieces(count * n):
                    own = as_index(piece.members[:, slot], self.x)
                    arguments = list(by_column[as_index(piece.variables.T[:, None], self.x)])
                    arguments[slot] = values.index_select(1, own).expand(-1, -1, n).contiguous()
                    term_tables = piece.factor.evaluate(arguments, piece.params, arguments[slot].shape)
                    total.index_add_(1, own, term_tables)
        return total

    def kind_of(self, column: int) -> ColumnKind:
        return ColumnKind(details=len(self._landmarks_by_row(column)))

    def side_by_side(self, columns: np.ndarray) -> UnitLaw:
        landmarks = torch.cat([self._landmarks_by_row(j) for j in columns.tolist()], 1)
        log_density = partial(self._each_alone_by_row, columns)
        return _FactorColumns(log_density, len(columns), landmarks, is_covered=self._landmarks is not None)

    def _landmarks_by_row(self, column: int) -> Tensor:
        """The (G, n) landmarks of a single column. G may be 0."""
        if self._landmarks is not None:
            shared = to_device(torch.from_numpy(self._landmarks(column)), self.x.device)
            return shared[:, None].expand(-1, len(self.x))
        own = self.unit(np.array([column])).landmarks(0)
        return self.x.new_empty(0, len(self.x)) if own is None else own

    def elimination_cells(self, columns: np.ndarray) -> float:
        scopes = {
            tuple(sorted(set(members) - {_OUTSIDE}))
            for number, terms in self._cliques_of(columns).items()
            for members in _members(self._cliques[number][terms], columns).tolist()
        }
        order = elimination_order([int(self.supports[j].size) for j in columns], list(scopes))
        return math.inf if order is None else order.cells

    def log_rest(self, law: FactorLaw, columns: np.ndarray) -> Tensor:
        """The (n,) sum of the terms that the unit is not in. `law` is that of `columns`."""
        total, zeros = self._totals
        for own in law.term_values(self.observed(columns)[None]):
            own_total, own_zeros = _finite_sum_and_zeros(own[0])
            total = total - own_total
            zeros = zeros - own_zeros
        return total.masked_fill(zeros > 0, -math.inf)

    @cached_property
    def _totals(self) -> tuple[Tensor, Tensor]:
        """Each row's sum of finite terms, and how many of its terms have zero density."""
        totals, zeros = [], []
        most_arguments = max((cliques.size for cliques in self._cliques), default=1)
        for rows in self.x.split(max(1, _TERM_CELLS // most_arguments)):
            terms = [rows.new_zeros(1, len(rows)), *(factor.terms(rows).T for factor in self._factors)]
            own_total, own_zeros = _finite_sum_and_zeros(torch.cat(terms))
            totals.append(own_total.clone())
            zeros.append(own_zeros)
        return torch.cat(totals), torch.cat(zeros)


class _FactorColumns(UnitLaw):
    """c columns side by side. `log_density` takes and gives (K, c, n), and the landmarks are (G, c * n)."""

    def __init__(
        self, log_density: Callable[[Tensor], Tensor], c: int, landmarks: Tensor, is_covered: bool
    ) -> None:
        self._log_density = log_density
        self._c = c
        self._landmarks = landmarks
        self._is_covered = is_covered

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        return self._log_density(values.reshape(len(values), self._c, -1)).flatten(1)

    def landmarks(self, member: int) -> Tensor | None:
        return self._landmarks if len(self._landmarks) else None

    def is_covered_by(self, landmarks: Tensor) -> bool:
        return self._is_covered


class FactorLaw(UnitLaw):
    """The sum of the terms that a unit is in."""

    def __init__(
        self,
        x: Tensor,
        supports: Sequence[Support],
        batches: list[_Terms],
        landmarks: list[np.ndarray] | None = None,
    ) -> None:
        self._landmarks = landmarks
        self._x = x
        self._calls = 0
        self._supports = supports
        self._batches: dict[int | None, list[_Terms]] = {None: batches}  # and those that have each member
        self._by_slot: dict[int, list[_Terms]] = {}

    def _batches_of(self, member: int | None) -> list[_Terms]:
        if member not in self._batches:
            masks = [(terms, (terms.members == member).any(1)) for terms in self._batches[None]]
            self._batches[member] = [terms.take(np.flatnonzero(has)) for terms, has in masks if has.any()]
        return self._batches[member]

    def term_values(self, values: Tensor, member: int | None = None) -> list[Tensor]:
        """The (K, F, n) values of each batch of terms, at (K, n, m) values of the unit."""
        return [self._evaluate(terms, values) for terms in self._batches_of(member)]

    def _evaluate(self, terms: _Terms, values: Tensor) -> Tensor:
        # An argument from outside the unit has no axis for the K values, so its work is done once.
        arguments = list(self._x.T[as_index(terms.variables.T[:, None], self._x)])
        for slot in np.flatnonzero(terms.members[0] != _OUTSIDE):
            arguments[slot] = values.transpose(1, 2).index_select(1, as_index(terms.members[:, slot], values))
        shape = len(values), len(terms.variables), len(self._x)
        return terms.factor.evaluate(arguments, terms.params, torch.Size(shape))

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        self._calls += 1
        # A chain asks again and again. On a dense graph most of the terms join one member to other columns.
        if len(self._supports) > 1 and self._calls > 1 and self._tabulated is not None:
            fields, others = self._tabulated
            total = others._sum(values, member)
            for own, field in fields.items():
                if member in (None, own):
                    total = total + _look_up(*field, values[..., own])
            return total
        return self._sum(values, member)

    def walker(self, state: Tensor) -> Walker:
        return _FactorWalker(self, state)

    def along(self, state: Tensor, member: int, values: Tensor) -> Tensor:
        """`Walker.along`. The chains stand side by side as rows. Only the member has an axis of values."""
        count, chains, n = values.shape
        law = self
        total = values.new_zeros(count, chains * n)
        if self._tabulated is not None:
            fields, law = self._tabulated
            if member in fields:
                total = _look_up(*fields[member], values.flatten(0, 1)).view(total.shape)
        for terms in law._batches_by_slot(member):
            for piece in terms.pieces(total.numel()):
                arguments = []
                for variables, members in zip(piece.variables.T, piece.members.T, strict=True):
                    if members[0] == member:
                        argument = values.reshape(count, 1, -1).repeat(1, len(members), 1)
                    elif members[0] == _OUTSIDE:
                        argument = self._x.T[as_index(variables, state)].repeat(1, 1, chains)
                    else:
                        argument = state.movedim(2, 0)[as_index(members, state)].flatten(1)[None]
                    arguments.append(argument)
                shape = torch.Size((count, len(piece.variables), chains * n))
                total = _added(total, piece.factor.evaluate(arguments, piece.params, shape))
        return without_faults(total).view(values.shape)

    def _batches_by_slot(self, member: int) -> list[_Terms]:
        """The member's terms, in batches that have it as the same argument."""
        if member not in self._by_slot:
            self._by_slot[member] = [
                terms.take(np.flatnonzero(((terms.members == member) == slots).all(1)))
                for terms in self._batches_of(member)
                for slots in np.unique(terms.members == member, axis=0)
            ]
        return self._by_slot[member]

    @cached_property
    def _tabulated(self) -> tuple[dict[int, tuple[Tensor, Tensor]], FactorLaw] | None:
        """For each member, its states and the sum of the terms that it alone is in; and the other terms."""
        if any(support.size > FEW_STATES for support in self._supports):
            return None
        by_scope = self._by_scope(lambda count: count == 1)
        fields = {}
        for (member,), batches in by_scope.items():
            listed = to_device(all_states([self._supports[member]])[:, 0], self._x.device)
            fields[member] = listed, self._term_table((member,), batches)
        joint = [terms for terms in self._batches[None] if (terms.members[0] != _OUTSIDE).sum() > 1]
        return fields, FactorLaw(self._x, self._supports, joint)

    def _by_scope(self, is_wanted: Callable[[int], bool]) -> dict[tuple[int, ...], list[_Terms]]:
        """The terms that have a wanted number of members, by which those are."""
        alike: dict[tuple[int, ...], list[_Terms]] = {}
        for terms in self._batches[None]:
            scopes = np.sort(terms.members[:, terms.members[0] != _OUTSIDE])
            for scope in np.unique(scopes, axis=0) if is_wanted(scopes.shape[1]) else ():
                chosen = np.flatnonzero((scopes == scope).all(1))
                alike.setdefault(tuple(scope.tolist()), []).append(terms.take(chosen))
        return alike

    def _sum(self, values: Tensor, member: int | None) -> Tensor:
        total = values.new_zeros(values.shape[:2])
        for terms in self._batches_of(member):
            for piece in terms.pieces(total.numel()):
                total = _added(total, self._evaluate(piece, values))
        return total

    def landmarks(self, member: int) -> Tensor | None:
        """The family's own, or else the values of a few neighbours, which a column is often near."""
        if self._landmarks is not None:
            return to_device(torch.from_numpy(self._landmarks[member]), self._x.device)
        outside = [terms.variables[terms.members == _OUTSIDE] for terms in self._batches_of(member)]
        neighbours = np.unique(np.concatenate([np.empty(0, np.int64), *outside]))[:_MOST_LANDMARKS]
        if not len(neighbours):
            return None
        values = self._x.T[as_index(neighbours, self._x)].sort(0).values
        return torch.cat([values, (values[1:] + values[:-1]) / 2])

    def draw(self, count: int, noise: Noise) -> Tensor | None:
        return None if self._eliminated is None else self._eliminated.draw(count, noise)

    def log_mass(self) -> Tensor | None:
        return None if self._eliminated is None else self._eliminated.log_mass

    def may_know_mass(self) -> bool:
        return self._order is not None

    @cached_property
    def _scopes(self) -> dict[Scope, list[_Terms]]:
        return self._by_scope(lambda count: True)

    @cached_property
    def _order(self) -> EliminationOrder | None:
        if len(self._supports) == 1 or any(support.size > MOST_LISTED for support in self._supports):
            return None
        return elimination_order([int(support.size) for support in self._supports], list(self._scopes))

    @cached_property
    def _eliminated(self) -> EliminatedUnit | None:
        """A finite group with its columns summed out one by one, if its own graph is narrow enough."""
        if self._order is None:
            return None
        term_tables = {scope: self._term_table(scope, batches) for scope, batches in self._scopes.items()}
        return EliminatedUnit(self._supports, self._order.members, term_tables, self._x)

    def _term_table(self, scope: tuple[int, ...], batches: list[_Terms]) -> Tensor:
        """The sum of terms that have just these members, with an axis for each member and one for rows."""
        supports = [self._supports[member] for member in scope]
        values = to_device(all_states(supports), self._x.device)[:, None]
        within_scope = [terms._replace(members=_members(terms.members, np.array(scope))) for terms in batches]
        # A term without any other column is the same in all rows.
        shared = [terms for terms in within_scope if (terms.members != _OUTSIDE).all()]
        by_row = [terms for terms in within_scope if (terms.members == _OUTSIDE).any()]
        total = FactorLaw(self._x, supports, by_row)._sum(values.expand(-1, len(self._x), -1), None)
        if shared:
            total = total + FactorLaw(self._x[:1], supports, shared)._sum(values, None)
        total = without_faults(total)
        return total.reshape(*[int(support.size) for support in supports], len(self._x))


class _FactorWalker(Walker):
    _law: FactorLaw

    def along(self, member: int, values: Tensor) -> Tensor:
        return self._law.along(self.state, member, values)


def _added(total: Tensor, terms: Tensor) -> Tensor:
    """A (K, n) total plus (K, F, n) terms. The total leads, so that pieces do not change the rounding."""
    if terms.shape[1] == 1:
        return total + terms[:, 0]
    return ordered_sum(torch.cat([total[:, None], terms], 1), 1)


def _look_up(states: Tensor, term_table: Tensor, values: Tensor) -> Tensor:
    """The entries of one member's (S, n) term table at (K, n) values, which are among its S states."""
    return term_table.gather(0, torch.bucketize(values.contiguous(), states[:-1]))


def _members(variables: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The position of each variable among the ascending columns, or `_OUTSIDE`."""
    places = columns.searchsorted(variables).clip(max=len(columns) - 1)
    return np.where(columns[places] == variables, places, _OUTSIDE)


def _finite_sum_and_zeros(terms: Tensor) -> tuple[Tensor, Tensor]:
    is_finite = terms.isfinite()
    return ordered_sum(terms.where(is_finite, 0)), (~is_finite).sum(0)
