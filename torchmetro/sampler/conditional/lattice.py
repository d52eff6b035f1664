"""Candidates for a unit that has too many states to list.

A single column gets a *cyclic lattice*. Take any distribution function F, with density q, that depends on the
other columns alone. The K candidates are the values whose ranks under F differ from the observed value's by
multiples of 1 / K. Each of them would have made the same lattice. So given the lattice, a candidate is the
observed one in proportion to p / q, where p is the true density. If F is the column's own, those are equal.

A point mass is one more candidate, whose weight is its probability beside the mean of the lattice's p / q. If
it is the observed value, the lattice starts at a uniform rank.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.conditional_law import UnitLaw, log_densities
from ...models.support import Support
from ...runtime.noise import Noise
from .chains import slice_draws
from .reference import QUICK, Reference

_LEAST_RANK = 2.0**-53
_FEWEST_POINTS = 2  # of a lattice beside point masses


class Weighed(NamedTuple):
    """The candidates of one block of rows, on its device."""

    values: Tensor  # (K, n, m)
    log_weights: Tensor  # (K, n), up to a constant in each row
    observed: Tensor  # (n,)


def cyclic_lattice(law: UnitLaw, support: Support, own: Tensor, count: int, noise: Noise) -> Weighed:
    """The point masses of a column with (n,) observed values, then its lattice, both ascending."""
    quantiles = law.quantiles()
    if quantiles is not None:
        ranks, observed = _ranks_around(quantiles.rank(own), count)
        values, log_weights = quantiles.at(ranks)
        return Weighed(values[..., None], log_weights, observed)

    def log_density(values: Tensor) -> Tensor:
        return log_densities(law, values[..., None])

    reference = Reference(log_density, law, 0, support, own, QUICK)
    masses = len(reference.point_masses)
    points = max(count - masses, _FEWEST_POINTS)
    uniform = noise.uniform(1, torch.float64)
    part = reference.part_of(own)
    is_continuous = part == masses
    rank = reference.continuous_rank(own[None], uniform).where(is_continuous, uniform)
    ranks, place = _ranks_around(rank[0], points)
    values, correction = reference.continuous_at(ranks)
    # Rounding could carry the observed value's own point across a jump of the density.
    is_own = (torch.arange(points, device=own.device)[:, None] == place) & is_continuous
    values = own.where(is_own, values)
    log_weights = log_density(values) + correction - math.log(points)
    values = torch.cat([reference.point_masses[:, None].expand(-1, len(own)), values])[..., None]
    log_weights = torch.cat([reference.log_masses, log_weights])
    observed = (masses + place).where(is_continuous, part)

    is_lost = reference.is_lost
    if bool(is_lost.any()):
        drawn = slice_draws(log_density, reference, own, len(values) - 1, noise)
        local = among_draws(drawn[..., None], own[:, None], noise.child("place"))
        values = local.values.where(is_lost[:, None], values)
        log_weights = local.log_weights.where(is_lost, log_weights)
        observed = local.observed.where(is_lost, observed)
    return Weighed(values, log_weights, observed)


def _ranks_around(rank: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The (count, n) ascending ranks of the lattice through each (n,) rank, and the place of that one."""
    scaled = rank.nan_to_num(0.5) * count
    place = scaled.floor().clamp_(0, count - 1)
    steps = torch.arange(count, device=rank.device)[:, None]
    return ((scaled - place + steps) / count).clamp_(_LEAST_RANK, 1 - _LEAST_RANK), place.long()


def among_draws(drawn: Tensor, own: Tensor, noise: Noise) -> Weighed:
    """The (n, m) observed values at a uniform place among (K - 1, n, m) draws."""
    values = torch.cat([drawn, own[None]])
    count, n, _ = values.shape
    observed = (noise.uniform(1, torch.float64)[0] * count).long()
    rows = torch.arange(n, device=own.device)
    values[-1] = values[observed, rows]
    values[observed, rows] = own
    return Weighed(values, own.new_zeros(count, n), observed)
