"""A law on the real line for each row, close to a log-density that can only be evaluated.

The log-density is known at ascending *nodes*. Between two of them lies a *cell*, where the law's log-density
is a straight line. Beyond the outer nodes it has heavy tails. Arrays are (nodes or cells, rows).

No location or scale is assumed. The curvature at a cell's ends gives a parabola across it. With t running
from the cell's higher end at 0 to its lower end at 1, that is

    top - drop t + bulge t (1 - t).

It tells how much mass the cell may have, and how far a straight line is off. Each round splits the cells with
the largest errors, at the parabola's peak if it has one. So a narrow normal law is found in one step from
anywhere, and others in a few more. A row is finished when its errors are small beside its mass.

A poor fit makes draws stick to the observed value, and never makes them invalid.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.conditional_law import count_reached, ordered_sum

_BLIND_ROUNDS = 4  # after which a row gives up, if it has seen no density at all
_STEEPEST = 10.0  # nats that the law falls across one cell. More would leave its ranks too few digits.
_LEVEL = 1e-6  # the least that it falls, which spares a special case
_GROWTH = 4.0  # how far beyond the nodes a new outer one goes, in multiples of their range
_RESOLUTION = 2.0**-10  # of log-densities. Their last digits vary with the block, and must decide nothing.
_HIGHEST_UNSEEN_PEAK = 3.0  # above its cell's ends, that the finished law believes in
_NOTHING = -1e300  # the height where the density is 0


class Effort(NamedTuple):
    """How hard to look for a column's law."""

    octave_nodes: float  # first nodes for each doubling of the distance from 0
    farthest: float  # of the first nodes; the nearest is at about its reciprocal
    scouts: int  # first nodes beyond those on each side, each 4 times as far, in search of another mode
    splits: int  # new nodes in each round
    tolerance: float  # the errors at which a row is finished, as a share of its mass
    most_rounds: int = 40

    def most_nodes(self) -> int:
        """Roughly, with some landmarks."""
        return int(64 + 4 * self.octave_nodes * math.log2(self.farthest)) + self.most_rounds * self.splits


class _Cells:
    """The parabolas between (G, n) nodes with these log-densities. Heights are relative to `highest`."""

    def __init__(self, nodes: Tensor, log_densities: Tensor, is_discrete: bool) -> None:
        self.nodes = nodes
        self.highest = log_densities.amax(0).nan_to_num_(neginf=0.0)
        heights = (log_densities - self.highest).div_(_RESOLUTION).round_().mul_(_RESOLUTION)
        self.widths = nodes.diff(dim=0)
        rises = heights.diff(dim=0)
        # A node beside one of zero density, or beside its own copy, says nothing of the curvature.
        slopes = rises / self.widths
        concavity = (slopes[:-1] - slopes[1:]).div_(self.widths[:-1] + self.widths[1:]).nan_to_num_(0, 0, 0)
        concavity = torch.cat([concavity[:1], concavity, concavity[-1:]])
        squares = self.widths.square()
        self.rises = rises > 0
        # The lower end may tell of another mode within the cell. But in a tail that falls ever faster it
        # tells only of what lies beyond, so it is believed if that is curved alike, or beside a valley.
        at_top = concavity[1:].where(self.rises, concavity[:-1])
        at_bottom = concavity[:-1].where(self.rises, concavity[1:])
        unknown = torch.zeros_like(concavity[:2])
        padded = torch.cat([unknown, concavity[1:-1], unknown])
        beyond = padded[:-3].where(self.rises, padded[3:])
        is_believed = ((beyond - at_bottom).abs() < at_bottom / 2) | (at_top < 0)
        self.bulge = at_top.maximum(at_bottom.where(is_believed, 0)).clamp_min_(0).mul_(squares)
        # A convex stretch may be the flank of a spike, so it counts for more.
        sag = torch.minimum(concavity[:-1], concavity[1:]).mul_(squares).neg_()

        self.heights = heights.clamp_min_(_NOTHING)
        self.top = torch.maximum(self.heights[:-1], self.heights[1:])
        self.drop = rises.abs().nan_to_num_(0, 0, 0)
        # The share of a cell's mass that may be wrong. It is all of it where the density ends in the cell.
        is_rough = ~rises.isfinite() | (self.drop > _STEEPEST)
        self.error = torch.maximum(self.bulge / 6, sag).clamp_max_(1).masked_fill_(is_rough, 1)
        if is_discrete:
            is_single = self.widths == 1  # such a cell is the one value at its left end
            self.top = self.heights[:-1].where(is_single, self.top)
            for field in (self.drop, self.bulge, self.error):
                field.masked_fill_(is_single, 0)

        # A slight bulge raises the line by its mean. A large one makes it the tangent, above the parabola.
        self.excess = (self.bulge - self.drop).clamp_min_(0)
        self.peak = self.excess.square().div_(4 * self.bulge).nan_to_num_(0, 0, 0)
        is_slight = self.bulge <= 1
        self.line_top = self.top + (self.bulge / 6).where(is_slight, self.peak)
        self.line_drop = self.drop.where(is_slight, self.drop - self.bulge).clamp_(_LEVEL, _STEEPEST)

    def log_masses(self) -> Tensor:
        """(G + 1, n): those of the lower tail, the cells and the upper tail."""
        lengths = (-self.line_drop).expm1_().div_(self.line_drop).neg_().mul_(self.widths)
        tails = self.heights[[0, -1]] + self.tail_scale().log()
        return torch.cat([tails[:1], lengths.log_().add_(self.line_top), tails[1:]])

    def tail_scale(self) -> Tensor:
        return (self.nodes[-1] - self.nodes[0]) / 2

    def splits(self, chosen: Tensor) -> Tensor:
        """(S + 1, n) new nodes, for (S, n) cells that are numbered as in `log_masses`.

        Each gets one. The first also gets one past its middle, which makes progress if its parabola is wrong.
        """
        chosen = torch.cat([chosen, chosen[:1]])
        cell = (chosen - 1).clamp_(0, len(self.widths) - 1)
        fields = self.nodes, self.widths, self.top, self.drop, self.bulge, self.excess, self.peak, self.rises
        left, width, top, drop, bulge, excess, peak, rises = (field.gather(0, cell) for field in fields)
        # Without a peak, go to where the parabola has fallen a little: further, the lower the cell lies.
        fall = 1.5 - top
        gap = drop - bulge
        fallen = 2 * fall / (gap + (gap.square() + 4 * bulge * fall).sqrt())
        share = torch.where(peak > 0.5, excess / (2 * bulge), fallen).nan_to_num_(0.5).clamp_(1e-9, 0.5)
        share[-1] = 0.6
        inner = left + width * torch.where(rises, 1 - share, share)
        step = (2 * _GROWTH * self.tail_scale()).repeat(len(chosen), 1)
        step[-1] /= 3
        outer = torch.where(chosen == 0, self.nodes[0] - step, self.nodes[-1] + step)
        return inner.where(chosen == cell + 1, outer)


def refine(
    log_density: Callable[[Tensor], Tensor], nodes: Tensor, effort: Effort, is_discrete: bool
) -> tuple[Tensor, Tensor]:
    """Add to the (G, n) ascending nodes until they describe the log-density. Returns them and its values.

    A finished row gets copies of its last node while others go on, so its law does not depend on them.
    """
    values = log_density(nodes)
    kept_nodes, kept_values = nodes, values
    is_finished = torch.zeros_like(nodes[0], dtype=torch.bool)
    for round_number in range(effort.most_rounds):
        cells = _Cells(nodes, values, is_discrete)
        log_masses = cells.log_masses()
        log_errors = log_masses.clone()
        log_errors[1:-1] += cells.error.log()
        largest = log_masses.amax(0)
        mass = ordered_sum((log_masses - largest).exp_())
        error = ordered_sum((log_errors - largest).exp_())
        is_lost = values.amax(0) == -math.inf
        is_finished |= (error <= effort.tolerance * mass).where(~is_lost, round_number >= _BLIND_ROUNDS)
        if bool(is_finished.all()):
            break

        if bool(is_lost.any()):  # with no density in sight, search evenly on a logarithmic scale
            relative_widths = cells.widths / (1 + torch.minimum(nodes[:-1].abs(), nodes[1:].abs()))
            blind = torch.cat([relative_widths[:1] * 0, relative_widths, relative_widths[:1] * 0])
            log_errors = blind.log().where(is_lost, log_errors)
        new_nodes = cells.splits(log_errors.topk(effort.splits - 1, dim=0).indices)
        if is_discrete:
            new_nodes = _whole_and_new(new_nodes, nodes)
        nodes, order = torch.cat([nodes, new_nodes]).sort(dim=0, stable=True)
        values = torch.cat([values, log_density(new_nodes)]).gather(0, order)
        kept_nodes = _padded(kept_nodes, effort.splits).where(is_finished, nodes)
        kept_values = _padded(kept_values, effort.splits).where(is_finished, values)
    # A copy changes the curvature at the last node, so the rows that finish last get one too.
    return _padded(kept_nodes, 1), _padded(kept_values, 1)


def _whole_and_new(points: Tensor, nodes: Tensor) -> Tensor:
    """The whole number below each point, or the one above if that is a node already."""
    below = points.floor()
    nearest_node = nodes.gather(0, (count_reached(nodes, below) - 1).clamp_min_(0))
    return torch.where(nearest_node == below, below + 1, below)


def _padded(rows: Tensor, count: int) -> Tensor:
    return torch.cat([rows, rows[-1:].expand(count, -1)])


class Piecewise:
    """The law that (G, n) nodes and log-densities describe. Each cell and tail has at least `least_share`.

    That floor keeps the law far above the true one wherever there is little mass. A chain therefore leaves
    such a place at once, and the ranks there keep their digits. A tail's density at the distance d beyond
    its node is proportional to `(1 + d / scale)^-2`.

    Attributes:
        log_mass: (n,), an estimate of the total mass of the log-density.
        is_lost: (n,), whether no node has any density.
    """

    def __init__(self, nodes: Tensor, log_densities: Tensor, is_discrete: bool, least_share: float) -> None:
        cells = _Cells(nodes, log_densities, is_discrete)
        cells.line_top = cells.line_top.minimum(cells.top + _HIGHEST_UNSEEN_PEAK)
        log_masses = cells.log_masses()
        largest = log_masses.amax(0)
        masses = (log_masses - largest).exp_()
        total = ordered_sum(masses)
        self.log_mass = total.log() + largest + cells.highest
        self.is_lost = log_densities.amax(0) == -math.inf

        scale = cells.tail_scale()[None]
        self._nodes = nodes
        self._widths = torch.cat([scale, cells.widths, scale])
        shares = (masses / total).nan_to_num_(0.0)
        is_floored = shares < least_share
        shares = shares.clamp_min_(least_share).masked_fill_(self._widths == 0, 0)
        ends = shares.cumsum(0)
        self._shares = shares / ends[-1]
        self._ends = ends / ends[-1]
        # The rise of the log-density across each cell. The tails have none.
        rises = cells.line_drop.where(cells.rises, -cells.line_drop)
        self._rises = torch.cat([scale, rises, scale]).masked_fill_(is_floored, _LEVEL)

    def _read(self, piece: Tensor) -> list[Tensor]:
        """For (K, n) pieces: the node where each starts or ends, its width, share, last rank and rise."""
        node = self._nodes.gather(0, (piece - 1).clamp_min_(0))
        return [
            node,
            *(one.gather(0, piece) for one in (self._widths, self._shares, self._ends, self._rises)),
        ]

    def rank(self, points: Tensor) -> Tensor:
        """The distribution function at (K, n) points."""
        piece = count_reached(self._nodes, points)
        node, width, share, end, rise = self._read(piece)
        along = (points - node) / width
        within = (rise * along).expm1() / rise.expm1()
        within = torch.where(piece == 0, 1 / (1 - along), within)
        within = torch.where(piece == len(self._nodes), along / (1 + along), within)
        return end - share * (1 - within)

    def at(self, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """The points with these (K, n) ranks, and the law's log-density there."""
        piece = count_reached(self._ends, ranks).clamp_max_(len(self._nodes))
        node, width, share, end, rise = self._read(piece)
        within = (1 - (end - ranks) / share).clamp_(1e-15, 1 - 1e-15)
        growth = rise.expm1()
        along = (within * growth).log1p() / rise
        density = (1 + within * growth) * rise / growth

        is_lower = piece == 0
        is_tail = is_lower | (piece == len(self._nodes))
        beyond = within.where(is_lower, 1 - within)  # the share of the tail that lies further out
        distance = 1 / beyond - 1
        along = distance.where(~is_lower, -distance).where(is_tail, along)
        density = beyond.square().where(is_tail, density)
        return node + width * along, (density * share / width).log()
