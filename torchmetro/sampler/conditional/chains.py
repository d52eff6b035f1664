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
    all_states,
    draw_index,
    log_densities,
    ordered_sum,
    without_faults,
)
from ...models.support import Real, Support, inside, some_value
from ...runtime.noise import Noise
from ...runtime.transfers import to_device
from .lines import line_of
from .piecewise import Effort
from .reference import CAREFUL, QUICK, Reference

Move = Callable[[Tensor, Noise], Tensor]

_COLUMN_STEPS = 4
_SLICE_STEPS = 6
_SLICE_WINDOW = 64.0
_SLICE_ATTEMPTS = 48
_ANCHOR_PASSES = 2
_LATTICE_POINTS = 6
_WIDE_SHARE = 0.03  # of each cell of a member's reference law, which must serve wherever the others go
_FINEST_OCTAVES = 7  # by which a lattice may be narrower than the whole reference law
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
    law: UnitLaw, supports: Sequence[Support], observed: Tensor, count: int, noise: Noise, sweeps: int
) -> Tensor:
    """(count, n, m) draws of a group with (n, m) `observed` values, each `2 * sweeps` sweeps from those."""
    moves = list(enumerate(_Group(law, supports, observed.new_zeros(len(observed))).moves() * sweeps))
    state = observed[None]
    for number, move in reversed(moves):
        state = move(state, noise.child("hub", number))
    state = state.expand(count, -1, -1)
    for number, move in moves:
        state = move(state, noise.child("spokes", number))
    return state


class _Group:
    """The moves of a group. They are tuned at an *anchor*: a likely value, found from the other columns."""

    def __init__(self, law: UnitLaw, supports: Sequence[Support], like: Tensor) -> None:
        self._law = law
        self._supports = supports
        self._like = like
        self._states = {
            member: to_device(all_states([support]), like.device)
            for member, support in enumerate(supports)
            if support.size <= FEW_STATES
        }
        start = torch.tensor([some_value(support) for support in supports], dtype=torch.float64)
        self._anchor = to_device(start, like.device).repeat(1, len(like), 1)
        self._spreads = torch.ones_like(self._anchor[0])
        self._references: dict[int, Reference] = {}
        if len(self._states) < len(supports):
            self._find_anchor()

    def _find_anchor(self) -> None:
        """Move each member in turn to its median or likeliest state, given the anchor's other members."""
        effort = QUICK if self._law.is_costly else CAREFUL
        quartiles = self._like.new_tensor([[0.25], [0.5], [0.75]]).expand(-1, len(self._like))
        for _ in range(_ANCHOR_PASSES):
            for member, support in enumerate(self._supports):

                def log_density(values: Tensor, member: int = member) -> Tensor:
                    return self._with_member(self._anchor, member, values[:, None])[:, 0]

                if member in self._states:
                    listed = self._states[member]
                    likeliest = log_density(listed.expand(-1, len(self._like))).argmax(0)
                    self._anchor[0, :, member] = listed[likeliest, 0]
                    continue
                reference = Reference(log_density, self._law, member, support, self._like, effort)
                lower, median, upper = reference.at(quartiles)[0]
                self._anchor[0, :, member] = median
                self._spreads[:, member] = upper - lower
                self._references[member] = reference.widened(_WIDE_SHARE)

    def moves(self) -> list[Move]:
        """Those of one sweep."""
        moves: list[Move] = [
            partial(self._redraw if member in self._states else self._shift, member)
            for member in range(len(self._supports))
        ]
        discrete = [member for member, support in enumerate(self._supports) if not isinstance(support, Real)]
        if len(discrete) > 1 and bool((is_constrained := self._constrained_rows(discrete)).any()):
            for member in discrete:
                alike = [other for other in discrete if self._supports[other] == self._supports[member]]
                if len(alike) > 1:
                    moves.append(partial(self._swap, member, alike, is_constrained))
        smooth = [
            member
            for member, support in enumerate(self._supports)
            if isinstance(support, Real) and not self._law.point_masses(member)
        ]
        if 1 < len(smooth) <= _MOST_JOINT:
            joint = _JointMove(self._law, self._supports, smooth, self._anchor[0], self._spreads)
            moves += [joint, joint]
        return moves

    def _constrained_rows(self, discrete: list[int]) -> Tensor:
        """The (n,) mask of the rows where the anchor, or one step from it, is impossible or all but so.

        Only they get swaps, which cost more than all the other moves.
        """
        at_anchor = log_densities(self._law, self._anchor)
        is_free = at_anchor.isfinite()[0]
        for member in discrete:
            line = line_of(self._supports[member], self._like.device)
            point = line.points(self._anchor[..., member], 0.5)
            values, log_slope = line.values(torch.stack([point, point - 1, point + 1]))
            densities = self._with_member(self._anchor, member, values)
            # Among many values, a steep step is more likely the edge of a spike than of a constraint.
            steepest = _CONSTRAINT_NATS if member in self._states else math.inf
            is_gentle = (densities - densities[0]).abs() < steepest
            is_free &= (is_gentle | log_slope.isinf()).all(0)[0]
        return ~is_free

    def _with_member(self, state: Tensor, member: int, values: Tensor) -> Tensor:
        """The (K, C, n) log-densities of the state with (K, C, n) values in one member."""
        log_weights = []
        # A large group times many values could outgrow the memory that was set aside for the states.
        for piece in values.split(max(_LATTICE_POINTS, 2**18 // state.numel())):
            trials = state.repeat(len(piece), 1, 1, 1)
            trials[..., member] = piece
            log_weights.append(log_densities(self._law, trials.flatten(0, 1), member).view(piece.shape))
        return torch.cat(log_weights)

    def _choose(
        self, state: Tensor, member: int, values: Tensor, log_weights: Tensor, noise: Noise
    ) -> Tensor:
        chosen = values.gather(0, draw_index(log_weights, _uniform(noise.child("choice"), len(state)))[None])
        moved = state.clone()
        moved[..., member] = chosen[0].where(log_weights.amax(0) > -math.inf, state[..., member])
        return moved

    def _redraw(self, member: int, state: Tensor, noise: Noise) -> Tensor:
        """A Gibbs step."""
        values = self._states[member][..., None].expand(-1, *state.shape[:2])
        return self._choose(state, member, values, self._with_member(state, member, values), noise)

    def _shift(self, member: int, state: Tensor, noise: Noise) -> Tensor:
        """A redraw among evenly spaced ranks of the reference law, one of which is the present value's.

        Its place among them is uniform, so any of them would have made the same lattice as likely. Half the
        lattices span the whole law. The others are narrower, in case the member's true law is.
        """
        reference = self._references[member]
        chains, n, _ = state.shape
        within, place, scale = _uniform(noise.child("lattice"), 3 * chains).view(3, chains, n)
        spacing = ((1 - 2 * scale).clamp_max(0) * _FINEST_OCTAVES * math.log(2)).exp() / _LATTICE_POINTS
        points = torch.arange(_LATTICE_POINTS, device=state.device)[:, None, None]
        steps = points - (place * _LATTICE_POINTS).floor()
        ranks = reference.rank(state[..., member], within) + steps * spacing
        values, correction = reference.at((ranks - ranks.floor()).flatten(0, 1))
        values = state[..., member].where(steps == 0, values.view(steps.shape))
        log_weights = self._with_member(state, member, values) + correction.view(steps.shape)
        return self._choose(state, member, values, without_faults(log_weights), noise)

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


class _JointMove:
    """Moves real members at once, which single steps do slowly if they are strongly correlated.

    Differences at the (n, m) anchor give a gradient and a curvature, and so a normal law. In that law's
    standard coordinates the offer is `rho z + sqrt(1 - rho^2) noise`, which is reversible for the normal
    law. So it is accepted by the ratio of the true density to the normal one.
    """

    def __init__(
        self, law: UnitLaw, supports: Sequence[Support], members: list[int], anchor: Tensor, spreads: Tensor
    ) -> None:
        self._law = law
        self._supports = supports
        self._members = members
        self._origin = anchor[:, members]
        self._units = (spreads[:, members] / 2).clamp_min(1e-300)
        identity = torch.eye(len(members), dtype=anchor.dtype, device=anchor.device)

        def at(steps: Tensor) -> Tensor:
            values = self._origin + steps[:, None] * self._units
            return self._offer(anchor.expand(len(steps), -1, -1), values)[1]

        middle, above, below = at(0 * identity[:1]), at(identity), at(-identity)
        curvature = anchor.new_zeros(len(anchor), *identity.shape)
        for i in range(1, len(members)):
            crossed = (above[:i] + above[i] - middle - at(identity[:i] + identity[i])).T
            curvature[:, i, :i] = curvature[:, :i, i] = crossed
        curvature += (2 * middle - above - below).T.diag_embed()
        gradient = ((above - below) / 2).T[..., None]

        # Coarse numbers do not vary with the block. Where they describe no peak, the anchor's spreads serve.
        curvature, gradient = ((one * 2**20).round() / 2**20 for one in (curvature, gradient))
        root, failed = torch.linalg.cholesky_ex(curvature.nan_to_num(0.0, 0.0, 0.0))
        has_peak = (failed == 0) & curvature.isfinite().all(2).all(1)
        self._root = root.where(has_peak[:, None, None], identity / 2)
        self._inverse_root = torch.linalg.solve_triangular(self._root, identity, upper=False)
        self._centre = _times(gradient[..., 0].where(has_peak[:, None], 0), self._inverse_root.mT)

    def _offer(self, state: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The state with these values in the members, and its log-density."""
        offer = state.clone()
        offer[..., self._members] = values
        is_inside = inside(offer, self._supports).all(-1)
        offer = offer.where(is_inside[..., None], state)
        return offer, log_densities(self._law, offer).where(is_inside, -math.inf)

    def __call__(self, state: Tensor, noise: Noise) -> Tensor:
        chains, n, _ = state.shape
        scale, accept = _uniform(noise.child("uniform"), 2 * chains).view(2, chains, n)
        normal = noise.child("normal").normal(chains * len(self._members), torch.float64)
        fresh = (2 * scale).clamp_max(1)[..., None]  # half the offers forget the present state
        before = _times((state[..., self._members] - self._origin) / self._units, self._root) - self._centre
        after = (1 - fresh.square()).sqrt() * before + fresh * normal.view(chains, -1, n).transpose(1, 2)
        values = self._origin + self._units * _times(after + self._centre, self._inverse_root)
        offer, log_density = self._offer(state, values)
        normal_gain = ordered_sum(before.square() - after.square(), -1) / 2
        gain = log_density - log_densities(self._law, state) - normal_gain
        return offer.where((accept.log() < gain)[..., None], state)


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(..., n, k) vectors, each times its row's (n, k, k) matrix."""
    product = vectors[..., :1] * matrices[:, 0]
    for i in range(1, matrices.shape[1]):
        product += vectors[..., i : i + 1] * matrices[:, i]
    return product


def _uniform(noise: Noise, count: int) -> Tensor:
    return noise.uniform(count, torch.float64)
