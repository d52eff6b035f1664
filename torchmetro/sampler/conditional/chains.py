"""Draws that are exactly exchangeable with the observed value, from Markov chains that keep its law.

Run a chain backward from the observed value to a *hub*. Then run it forward from the hub, once for each draw,
for as many steps. The observed value is then one more such *spoke*, so all are exchangeable however slowly
the chain mixes (Besag and Clifford 1989). Each move here is reversible, so the backward chain takes the same
moves in the opposite order.

The states of C chains for each row are (C, n, m). No move is tuned on a state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ...models.conditional_law import (
    FEW_STATES,
    UnitLaw,
    Walker,
    all_states,
    draw_index,
    log_densities,
    without_faults,
)
from ...models.support import Real, Support, by_support, some_value
from ...runtime.noise import Noise
from ...runtime.transfers import to_device
from .joint_move import JointMove
from .lines import line_of
from .marginal import MarginalRanks
from .piecewise import Effort
from .reference import CAREFUL, QUICK, Reference

Move = Callable[[Walker, Noise], Walker]  # it may change the walker that it is given

_COLUMN_STEPS = 4
_SLICE_STEPS = 6
_SLICE_WINDOW = 64.0
_SLICE_ATTEMPTS = 48
_ANCHOR_PASSES = 2
_LATTICE_POINTS = 6
_WIDE_SHARE = 0.03  # of each cell of a member's reference law, which must serve wherever the others go
_FINEST_OCTAVES = 7  # by which a lattice may be narrower than the whole reference law
_MARGINAL_OCTAVES = 3  # the same for marginal ranks, whose few sweeps cannot afford tiny steps
_CONSTRAINT_NATS = 12.0  # a step that costs so much is as good as barred
_MOST_JOINT = 32  # real members that move at once. Their curvature takes m^2 / 2 evaluations.


def column_draws(
    law: UnitLaw, support: Support, observed: Tensor, count: int, noise: Noise, effort: Effort
) -> Tensor:
    """(count, n) draws of a single column with (n,) `observed` values, by proposals from its reference law.

    A step leaves the chain where it is about as often as the reference is wrong. Otherwise it forgets the
    past, so these draws are independent but for that chance to the power of the number of steps.
    """

    def log_density(values: Tensor) -> Tensor:
        return log_densities(law, values[..., None])

    reference = Reference(log_density, law, 0, support, observed, effort)

    def run(values: Tensor, log_weights: Tensor, chains: int, noise: Noise) -> tuple[Tensor, Tensor]:
        for step in range(_COLUMN_STEPS):
            offers, correction = reference.at(_uniform(noise.child("offer", step), chains))
            offered_weights = log_density(offers) + correction
            is_taken = _uniform(noise.child("accept", step), chains).log() < offered_weights - log_weights
            values = offers.where(is_taken, values)
            log_weights = offered_weights.where(is_taken, log_weights)
        return values, log_weights

    start = observed[None]
    _, correction = reference.at(reference.rank(start, _uniform(noise.child("place"), 1)))
    hub = run(start, without_faults(log_density(start) + correction), 1, noise.child("hub"))
    drawn = run(*hub, count, noise.child("spokes"))[0]
    if bool(reference.is_lost.any()):
        return slice_draws(log_density, reference, observed, count, noise).where(reference.is_lost, drawn)
    return drawn


def slice_draws(
    log_density: Callable[[Tensor], Tensor], reference: Reference, observed: Tensor, count: int, noise: Noise
) -> Tensor:
    """(count, n) draws of a column whose reference law is lost, by slice sampling (Neal 2003).

    A wide window, placed at random, shrinks toward the present value until a point in it is likely enough.
    So it finds a narrow interval from inside, which no search from outside can.
    """
    line = reference.line

    def step(values: Tensor, noise: Noise) -> Tensor:
        within, place, depth = _uniform(noise, 3 * len(values)).view(3, *values.shape)
        start = line.points(values, within)
        level = log_density(values) + line.values(start)[1] + depth.log()
        low = start - place * _SLICE_WINDOW
        high = low + _SLICE_WINDOW
        is_done = torch.zeros_like(values, dtype=torch.bool)
        for attempt in range(_SLICE_ATTEMPTS):
            points = low + (high - low) * _uniform(noise.child(attempt), len(values))
            offers, log_slope = line.values(points)
            is_taken = (log_density(offers) + log_slope > level) & ~is_done
            values = offers.where(is_taken, values)
            is_done |= is_taken
            if bool(is_done.all()):
                break
            low = points.where(points < start, low)
            high = points.where(points >= start, high)
        return values

    state = observed[None]
    for leg, chains in (("hub", 1), ("spokes", count)):
        state = state.expand(chains, -1)
        for number in range(_SLICE_STEPS):
            state = step(state, noise.child("slice", leg, number))
    return state


def group_draws(
    law: UnitLaw,
    supports: Sequence[Support],
    observed: Tensor,
    count: int,
    noise: Noise,
    sweeps: int,
    *,
    is_hasty: bool = False,
) -> Tensor:
    """(count, n, m) draws of a group with (n, m) `observed` values, each `2 * sweeps` sweeps from those.

    If `is_hasty`, a member with point masses gets no reference law of its own in each row. Finding those
    costs more than a few sweeps. Swaps then need clearer signs of a constraint.
    """
    group = _Group(law, supports, observed.new_zeros(len(observed)), is_hasty)
    moves = list(enumerate(group.moves() * sweeps))
    walker = law.walker(observed[None])
    for number, move in reversed(moves):
        walker = move(walker, noise.child("hub", number))
    walker = law.walker(walker.state.expand(count, -1, -1))
    for number, move in moves:
        walker = move(walker, noise.child("spokes", number))
    return walker.state.contiguous()


class _Group:
    """The moves of a group. They are tuned at an *anchor*: a likely value, found from the other columns."""

    def __init__(self, law: UnitLaw, supports: Sequence[Support], like: Tensor, is_hasty: bool) -> None:
        self._law = law
        self._supports = supports
        self._like = like
        self._is_hasty = is_hasty
        self._states = {
            member: to_device(all_states([support]), like.device)
            for member, support in enumerate(supports)
            if support.size <= FEW_STATES
        }
        start = torch.tensor([some_value(support) for support in supports], dtype=torch.float64)
        self._anchor = to_device(start, like.device).repeat(1, len(like), 1)
        self._spreads = torch.ones_like(self._anchor[0])
        self._references: dict[int, Reference | MarginalRanks] = self._marginal_ranks() if is_hasty else {}
        if len(self._states) + len(self._references) < len(supports):
            self._find_anchor()

    def _marginal_ranks(self) -> dict[int, Reference | MarginalRanks]:
        """Those of the members that have point masses, and landmarks that cover all their other values."""
        ranks: dict[int, Reference | MarginalRanks] = {}
        for member, support in enumerate(self._supports):
            if isinstance(support, Real) and (masses := self._law.point_masses(member)):
                landmarks = self._law.landmarks(member)
                if landmarks is not None and landmarks.ndim == 1:
                    ranks[member] = MarginalRanks(support, masses, landmarks)
        return ranks

    def _find_anchor(self) -> None:
        """Move each member in turn to its median or likeliest state, given the anchor's other members."""
        effort = QUICK if self._law.is_costly else CAREFUL
        quartiles = self._like.new_tensor([[0.25], [0.5], [0.75]]).expand(-1, len(self._like))
        walker = self._law.walker(self._anchor)
        for _ in range(_ANCHOR_PASSES):
            for member, support in enumerate(self._supports):

                def log_density(values: Tensor, member: int = member) -> Tensor:
                    return walker.along(member, values[:, None])[:, 0]

                if member in self._states:
                    listed = self._states[member]
                    likely = listed[log_density(listed.expand(-1, len(self._like))).argmax(0), 0]
                elif isinstance(marginal := self._references.get(member), MarginalRanks):
                    values, correction = marginal.at(quartiles)
                    likely = values.gather(0, (log_density(values) + correction).argmax(0, keepdim=True))[0]
                else:
                    reference = Reference(log_density, self._law, member, support, self._like, effort)
                    lower, likely, upper = reference.at(quartiles)[0]
                    self._spreads[:, member] = upper - lower
                    self._references[member] = reference.widened(_WIDE_SHARE)
                walker.put(member, likely[None])
        self._anchor = walker.state.contiguous()

    def moves(self) -> list[Move]:
        """Those of one sweep."""
        moves: list[Move] = [
            partial(self._redraw if member in self._states else self._shift, member)
            for member, support in enumerate(self._supports)
            if support.size > 1
        ]
        for support, alike in by_support(self._supports).items():
            if isinstance(support, Real) or support.size == 1 or len(alike) == 1:
                continue
            is_constrained = self._constrained_rows(alike)
            if bool(is_constrained.any()):
                swaps = [partial(self._swap, member, alike, is_constrained) for member in alike]
                moves.extend(map(self._of_whole_state, swaps))
        smooth = [
            member
            for member, support in enumerate(self._supports)
            if isinstance(support, Real) and not self._law.point_masses(member)
        ]
        if 1 < len(smooth) <= _MOST_JOINT:
            joint = JointMove(self._law, self._supports, smooth, self._anchor[0], self._spreads)
            moves += [self._of_whole_state(joint)] * 2
        return moves

    def _of_whole_state(self, move: Callable[[Tensor, Noise], Tensor]) -> Move:
        return lambda walker, noise: self._law.walker(move(walker.state.contiguous(), noise))

    def _constrained_rows(self, alike: list[int]) -> Tensor:
        """The (n,) mask of the rows where the anchor is impossible, or a constraint seems to bind it.

        Only they get swaps of these members, which cost more than all the other moves. A constraint shows as
        a step of one member that is impossible or all but so.
        """
        is_constrained = ~log_densities(self._law, self._anchor).isfinite()[0]
        walker = self._law.walker(self._anchor)
        line = line_of(self._supports[alike[0]], self._like.device)
        steep_members = torch.zeros_like(self._like)
        for member in alike:
            point = line.points(self._anchor[..., member], 0.5)
            values, log_slope = line.values(torch.stack([point, point - 1, point + 1]))
            densities = walker.along(member, values)
            changes = (densities - densities[0]).abs().where(log_slope.isfinite(), 0).amax(0)[0]
            is_constrained |= ~changes.isfinite()
            steep_members += changes >= _CONSTRAINT_NATS
        # Among many values, a steep step is more likely the edge of a spike than of a constraint.
        if alike[0] not in self._states:
            return is_constrained
        # A fitted law of several values has some steep steps anyway, to values that were never seen together.
        is_binary = self._supports[alike[0]].size == 2
        return is_constrained | (steep_members > (len(alike) / 2 if self._is_hasty and not is_binary else 0))

    def _choose(
        self, walker: Walker, member: int, values: Tensor, log_weights: Tensor, noise: Noise
    ) -> Walker:
        uniform = _uniform(noise.child("choice"), len(walker.state))
        chosen = values.gather(0, draw_index(log_weights, uniform)[None])[0]
        walker.put(member, chosen.where(log_weights.amax(0) > -math.inf, walker.state[..., member]))
        return walker

    def _redraw(self, member: int, walker: Walker, noise: Noise) -> Walker:
        """A Gibbs step."""
        values = self._states[member][..., None].expand(-1, *walker.state.shape[:2])
        return self._choose(walker, member, values, walker.along(member, values), noise)

    def _shift(self, member: int, walker: Walker, noise: Noise) -> Walker:
        """A redraw among evenly spaced ranks of the reference law, one of which is the present value's.

        Its place among them is uniform, so any of them would have made the same lattice as likely. Half the
        lattices span the whole law. The others are narrower, in case the member's true law is.
        """
        reference = self._references[member]
        state = walker.state
        chains, n, _ = state.shape
        within, place, scale = _uniform(noise.child("lattice"), 3 * chains).view(3, chains, n)
        octaves = _MARGINAL_OCTAVES if isinstance(reference, MarginalRanks) else _FINEST_OCTAVES
        spacing = ((1 - 2 * scale).clamp_max(0) * octaves * math.log(2)).exp() / _LATTICE_POINTS
        points = torch.arange(_LATTICE_POINTS, device=state.device)[:, None, None]
        steps = points - (place * _LATTICE_POINTS).floor()
        ranks = reference.rank(state[..., member], within) + steps * spacing
        values, correction = reference.at((ranks - ranks.floor()).flatten(0, 1))
        values = state[..., member].where(steps == 0, values.view(steps.shape))
        log_weights = walker.along(member, values) + correction.view(steps.shape)
        return self._choose(walker, member, values, without_faults(log_weights), noise)

    def _swap(self, member: int, alike: list[int], rows: Tensor, state: Tensor, noise: Noise) -> Tensor:
        """Offer to exchange the values of two members, which keeps a sum or a one-hot code."""
        distance, side, accept = _uniform(noise, 3 * len(state)).view(3, len(state), -1)
        steps = (distance * math.log(len(alike))).exp().floor()  # near partners are likelier
        places = (alike.index(member) + steps.where(side < 0.5, -steps)).long() % len(alike)
        partner = to_device(torch.tensor(alike), state.device)[places][..., None]
        offer = state.scatter(2, partner, state[..., member : member + 1])
        offer[..., member] = state.gather(2, partner)[..., 0]
        after, before = log_densities(self._law, torch.cat([offer, state])).chunk(2)
        return offer.where(((accept.log() < after - before) & rows)[..., None], state)


def _uniform(noise: Noise, count: int) -> Tensor:
    return noise.uniform(count, torch.float64)
