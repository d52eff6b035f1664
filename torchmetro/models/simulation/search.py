"""Find where a density has its mass and how wide it is there, knowing nothing of its units."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .target import FORBIDDEN, Target

_RUNGS = 4.0 ** torch.arange(-20, 21, dtype=torch.float64, device="cpu")
_WORTH_A_MOVE = 4.0  # smaller gains are typical of a draw; chasing them leads into spikes and funnels
_MOST_PASSES = 60


class Place(NamedTuple):
    """(p, 1) coordinates, and about how far each can move by itself before the density falls."""

    centre: Tensor
    width: Tensor


def first_guess(target: Target, sign: int) -> Tensor:
    """A rising or falling ramp: it avoids ties and zeros, and meets order constraints."""
    coordinates = target.coordinates
    ramp = sign * torch.linspace(0.1, 0.4, target.p, dtype=torch.float64)[:, None]
    return coordinates.move(coordinates.origin, torch.where(coordinates.label, min(sign, 0), ramp))


def locate(target: Target, u: Tensor, most_work: float) -> Place:
    """Climb from the (p, 1) point u until no variable is far out in its own conditional law."""
    differentiable = target.differentiable(u)
    u, width = _slide(target, u), torch.ones_like(u)
    for attempt in range(_MOST_PASSES):
        steps, largest = _ladder(attempt), 0.0
        for block in target.blocks:
            proposed = block.coordinates.move(u[block.sites], steps)
            gains = target.gains(block, u, proposed)
            width[block.sites] = _width(gains, steps)
            gain, best = gains.max(1, keepdim=True)
            u[block.sites] = torch.where(gain > _WORTH_A_MOVE, proposed.gather(1, best), u[block.sites])
            largest = max(largest, float(gain.max()))
        if largest <= _WORTH_A_MOVE or target.work > most_work:
            break
        if differentiable and (largest > 100 or attempt > 2):
            u = _descend(target, u, width)
    return Place(u, width)


def locate_jointly(target: Target, u: Tensor) -> Place:
    """One shift and one width for all variables, at a cost that does not grow with their number."""
    u, steps = _slide(target, u), _ladder(0)
    zigzag = (torch.arange(target.p)[:, None] % 2 * 2 - 1) * ~target.coordinates.label
    gains = target.log_density(target.coordinates.move(u, zigzag * steps)) - target.log_density(u)
    return Place(u, _width(gains[None] / min(target.p, 16), steps).expand_as(u))


def surroundings(target: Target, place: Place, n: int, rng: torch.Generator, stretch: float = 1.0) -> Tensor:
    """(p, n) coordinates up to two widths from the centre. Labels take any state."""
    coordinates = target.coordinates
    uniform = torch.rand(target.p, n, generator=rng).double()
    reach = 2 * stretch * torch.where(coordinates.real, place.width, place.width.clamp(min=1))
    # Piling some points up at full reach finds a cliff that lies just within it.
    steps = torch.where(coordinates.label, (uniform * coordinates.period).floor(), reach * (2.4 * uniform - 1.2).clamp_(-1, 1))
    return coordinates.move(place.centre, steps)


def _ladder(attempt: int) -> Tensor:
    """Steps of every size, up and then down. Each attempt falls between the rungs of the earlier ones."""
    rungs = _RUNGS * 4 ** (attempt * (math.sqrt(5) - 1) / 2 % 1)
    return torch.cat([rungs, -rungs])[None]


def _width(gains: Tensor, steps: Tensor) -> Tensor:
    """Half the shortest step that loses both ways, or 1 if there is none."""
    loses = torch.maximum(*gains.chunk(2, 1)) < -1
    return torch.where(loses.any(1), steps[0, loses.byte().argmax(1)] / 2, 1.0)[:, None]


def _slide(target: Target, u: Tensor) -> Tensor:
    """Shift all variables alike. Under heavy tails no single one would gain by leaving the others."""
    for attempt in range(_MOST_PASSES):
        proposed = target.coordinates.move(u, _ladder(attempt) * ~target.coordinates.label)
        gain, best = (target.log_density(proposed) - target.log_density(u)).max(0)
        if gain <= 0.5:
            break
        u = proposed[:, best, None]
    return u.clone()


def _descend(target: Target, u: Tensor, width: Tensor) -> Tensor:
    """Quasi-Newton steps, which follow the ridges along which single variables only creep."""
    from scipy.optimize import minimize

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        total, slope = target.gradient(u + width * torch.tensor(z)[:, None])
        return -float(total), -(slope * width)[:, 0].numpy()

    if target.log_density(u) <= FORBIDDEN:
        return u
    options = {"maxfun": 300, "ftol": 1e-13, "gtol": 0.01}
    found = minimize(loss, np.zeros(target.p), jac=True, method="L-BFGS-B", options=options)
    moved = u + width * torch.from_numpy(found.x)[:, None]
    return moved if target.log_density(moved) > target.log_density(u) else u
