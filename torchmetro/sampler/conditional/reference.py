"""A column's reference law: close to its law given the rest, and with ranks that are easy to invert."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...models.conditional_law import UnitLaw, count_reached, ordered_sum, without_faults
from ...models.support import Support
from ...runtime.transfers import to_device
from .lines import DiscreteLine, RealLine, line_of
from .piecewise import Effort, Piecewise, refine

QUICK = Effort(octave_nodes=0.5, farthest=4, scouts=4, splits=4, tolerance=0.25)
CAREFUL = Effort(octave_nodes=1.5, farthest=16, scouts=4, splits=6, tolerance=0.05)
THOROUGH = Effort(octave_nodes=8, farthest=256, scouts=5, splits=16, tolerance=0.004)
# In place of `QUICK`, where the family's landmarks cover the column's law and are the only first nodes.
_COVERED = QUICK._replace(splits=6, tolerance=0.8, most_rounds=2)
_LEAST_SHARE = 1e-5
_NEGLIGIBLE_NATS = 7.0  # by which a density on the line lies below the whole mass
_NEAR_END = 12  # counts that get a node each, for every node in an octave


class Reference:
    """The reference law of one member of a unit, in each of n rows.

    Its *continuous part* covers all values but the point masses. For a discrete column that is all values.

    Args:
        log_density: (K, n) values of the member -> (K, n).
        law: The unit's, which is asked for point masses and landmarks.
        like: Any (n,) float64 tensor on the device.

    Attributes:
        line: Where the values lie on the real line.
        point_masses: (A,) values.
        log_masses: (A, n), `log_density` at those.
    """

    def __init__(
        self,
        log_density: Callable[[Tensor], Tensor],
        law: UnitLaw,
        member: int,
        support: Support,
        like: Tensor,
        effort: Effort,
    ) -> None:
        self.line = line_of(support, like.device)
        masses = torch.tensor(law.point_masses(member), dtype=torch.float64)
        self.point_masses = to_device(masses, like.device)

        def on_line(points: Tensor) -> Tensor:
            values, log_slope = self.line.values(points)
            return without_faults(log_density(values) + log_slope)

        landmarks = law.landmarks(member)
        covers_all = (
            landmarks is not None and len(landmarks) > _COVERED.splits and law.is_covered_by(landmarks)
        )
        if effort == QUICK and covers_all and not self.line.is_discrete:
            effort = _COVERED
        elif effort == QUICK and law.is_costly:
            effort = effort._replace(scouts=1)
        first_nodes = _first_nodes(self.line, landmarks, effort, like)
        self._grid = refine(on_line, first_nodes, effort, self.line.is_discrete)
        self.log_masses = like.new_empty(0, len(like))
        if len(masses):
            self.log_masses = log_density(self.point_masses[:, None].expand(-1, len(like)))
        self._share_out(_LEAST_SHARE)
        if self.line.far_point is not None and not covers_all:
            far_out = on_line(torch.full_like(like, self.line.far_point)[None])[0]
            if bool((far_out > self._piecewise.log_mass - _NEGLIGIBLE_NATS).any()):
                raise ValueError(
                    f"The density of a column with support {support} does not fall off: much of its mass is "
                    "at values of size 1e99, so draws would mean nothing. Remove any floor from the "
                    "density, such as the 1e-12 in log(p + 1e-12), or give the support both ends."
                )

    def widened(self, least_share: float) -> Reference:
        """The same law with at least this share in every cell, which makes it wider than the true one."""
        wide = copy.copy(self)
        wide._share_out(least_share)
        return wide

    def _share_out(self, least_share: float) -> None:
        self._piecewise = Piecewise(*self._grid, self.line.is_discrete, least_share)
        if len(self.point_masses):
            # The point masses take the first ranks, and the continuous part the rest.
            parts = torch.cat([self.log_masses, self._piecewise.log_mass[None]])
            weights = (parts - parts.amax(0)).mul_(64).round_().div_(64).exp_().nan_to_num_(1.0)
            weights = weights.clamp_min_(min(20 * least_share, 0.5))
            self._shares = weights / ordered_sum(weights)
            self._ends = self._shares.cumsum(0)

    @property
    def is_lost(self) -> Tensor:
        """The (n,) mask of the rows in which the search found no density, as under a tight constraint."""
        return self._piecewise.is_lost & (self.log_masses == -math.inf).all(0)

    def continuous_rank(self, values: Tensor, uniform: Tensor) -> Tensor:
        """The ranks of (K, n) values in the continuous part. `uniform` places a discrete one in its share."""
        return self._piecewise.rank(self.line.points(values, uniform))

    def continuous_at(self, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """The values at (K, n) ranks of the continuous part, and minus its log-density at each.

        The true log-density plus the latter is a log-weight. It is -inf at a rank that has no value.
        """
        points, log_density = self._piecewise.at(ranks)
        values, log_slope = self.line.values(points)
        return values, log_slope - log_density

    def rank(self, values: Tensor, uniform: Tensor) -> Tensor:
        """As `continuous_rank`, in the whole law."""
        ranks = self.continuous_rank(values, uniform)
        if not len(self.point_masses):
            return ranks
        part = self.part_of(values)
        within = ranks.where(part == len(self.point_masses), uniform)
        return self._ends.gather(0, part) - self._shares.gather(0, part) * (1 - within)

    def at(self, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """As `continuous_at`, in the whole law."""
        count = len(self.point_masses)
        if not count:
            return self.continuous_at(ranks)
        part = count_reached(self._ends, ranks).clamp_max_(count)
        share = self._shares.gather(0, part)
        values, correction = self.continuous_at(1 - (self._ends.gather(0, part) - ranks) / share)
        is_continuous = part == count
        values = values.where(is_continuous, self.point_masses[part.clamp_max(count - 1)])
        return values, correction.where(is_continuous, 0) - share.log()

    def part_of(self, values: Tensor) -> Tensor:
        """The position of each value among the point masses, or their number if it is none of them."""
        is_equal = values[..., None] == self.point_masses
        is_any = is_equal.new_ones(*values.shape, 1)
        return torch.cat([is_equal, is_any], -1).to(torch.int8).argmax(-1)


def _first_nodes(
    line: RealLine | DiscreteLine, landmarks: Tensor | None, effort: Effort, like: Tensor
) -> Tensor:
    """(G, n) ascending nodes: any landmarks, and a grid that is even in the logarithm of the distance."""
    octaves = math.log2(effort.farthest)
    distances = np.exp2(np.linspace(-octaves, octaves, 1 + round(2 * octaves * effort.octave_nodes)))
    distances = np.r_[distances, effort.farthest * 4.0 ** np.arange(1, effort.scouts + 1)]
    if isinstance(line, DiscreteLine):
        grid = _whole_grid(line, distances * effort.farthest, int(_NEAR_END * effort.octave_nodes))
    else:
        grid = np.r_[-1.03 * distances, 0.01 * distances[0], 0.98 * distances]  # no round numbers
    nodes = to_device(torch.from_numpy(grid), like.device)[:, None].expand(-1, len(like))
    if landmarks is None:
        return nodes.sort(0).values

    points = line.points(landmarks.reshape(len(landmarks), -1), 0.0).nan_to_num(0.0, 0.0, 0.0)
    if line.is_discrete:
        points = points.floor()
    else:
        # A landmark at an end of the support is of no use, and one at a point mass must step off it.
        points = points.where(line.values(points)[1] > -100, 0.37) * (1 + 1e-9) + 1e-30
    if effort == _COVERED:
        return points.sort(0).values.expand(-1, len(like))
    return torch.cat([nodes, points.expand(-1, len(like))]).sort(0).values


def _whole_grid(line: DiscreteLine, distances: np.ndarray, near: int) -> np.ndarray:
    """Whole numbers at these distances from the value nearest 0, and each one that is `near` it."""
    origin = min(max(0, line.first), line.last)
    steps = np.r_[np.arange(near), np.ceil(distances)]
    grid = np.r_[origin - steps, origin + steps].clip(line.first, line.last)
    # The cells just outside the support have no mass, and so keep the tails from being given any.
    ends = np.array([line.first - 1, line.first, line.last, line.last + 1], float)
    return np.unique(np.r_[grid, ends[np.isfinite(ends)]])
