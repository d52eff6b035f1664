"""The coordinates in which a variable steps: its values if it is real, their ranks if it is discrete."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..models.support import Finite, Real, Support, by_support
from .base import JunctionTree, Lattice
from .decisions import below


class Coordinates(nn.Module):
    """Maps between values and coordinates, for some columns of a sweep.

    A coordinate of a `Finite` variable is the rank of its value, from 0; any other is the value itself.
    Tensors are (..., len(columns), rows). `low`, `high` and `discrete` are (all columns, 1), and the first
    two are the first and last coordinate of the support.
    """

    low: Tensor
    high: Tensor
    discrete: Tensor
    origin: Tensor
    gap: Tensor
    listed: Tensor
    listing: Tensor

    def __init__(self, tree: JunctionTree, units: np.ndarray) -> None:
        super().__init__()
        model = tree.model
        used = np.zeros(model.p, bool)
        used[tree.columns(units) % model.p] = True
        supports = {
            s: variables for s, variables in by_support(model.support).items() if used[variables].any()
        }
        uneven = [s for s in supports if isinstance(s, Finite) and _even_gap(s) is None]

        table = np.tile([-math.inf, math.inf, 0, 0, 1, -1], (model.p, 1))
        for support, variables in supports.items():
            table[variables] = _describe(support, uneven)
        *floats, listing = torch.from_numpy(np.tile(table, (tree.replicas, 1)).T.copy())
        for name, values in zip(("low", "high", "discrete", "origin", "gap"), floats, strict=True):
            self.register_buffer(name, values[:, None])
        longest = max((len(s.values) for s in uneven), default=0)
        listed = [s.values + s.values[-1:] * (longest - len(s.values)) for s in uneven]
        self.register_buffer("listed", torch.tensor(listed, dtype=torch.float64))
        self.register_buffer("listing", listing.long())

        self.bounded = bool(np.isfinite(table[used, :2]).any())
        self._scaled = bool((table[used, 3:5] != (0, 1)).any())

    def per_column(self, name: str, given: Any, tree: JunctionTree) -> Tensor:
        """A user's positive number, or one per variable, as an (all columns,) tensor."""
        values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
        if values.shape not in ((), (tree.model.p,)):
            raise ValueError(f"{name} has shape {tuple(values.shape)}. Give one number, or one per variable.")
        return values.expand(tree.model.p).repeat(tree.replicas)

    def spread(self, tree: JunctionTree) -> Tensor:
        """Each column's standard deviation given the others, in coordinates."""
        gaps = [
            (s.high - s.low) / max(s.size - 1, 1) if isinstance(s, Finite) else 1 for s in tree.model.support
        ]
        gap = torch.tensor(gaps, dtype=torch.float64)
        return (tree.model.tuning_scales().conditional_sd / gap.where(gap > 0, 1)).repeat(tree.replicas)

    def of(self, values: Tensor, columns: Tensor) -> Tensor:
        """The coordinates of (len(columns), rows) values. May return `values` itself."""
        ranks = (values - self.origin[columns]).div_(self.gap[columns]) if self._scaled else values
        if not len(self.listed):
            return ranks
        listing = self.listing[columns]
        found = torch.searchsorted(self.listed[listing], values.contiguous())
        return torch.where(listing[:, None] >= 0, found, ranks)

    def values(self, coordinates: Tensor, columns: Tensor) -> Tensor:
        """The values at coordinates that lie in the support. May return `coordinates` itself."""
        values = (coordinates * self.gap[columns]).add_(self.origin[columns]) if self._scaled else coordinates
        if not len(self.listed):
            return values
        listing, longest = self.listing[columns, None], self.listed.shape[1]
        found = torch.take(self.listed, listing * longest + coordinates.clamp(0, longest - 1).long())
        return torch.where(listing >= 0, found, values)

    def lattice(self, coordinates: Tensor, columns: Tensor) -> Lattice:
        """The lattice at (size, len(columns), rows) coordinates, whose point 0 is the observed one.

        A point outside the support, or on the very end of a real interval, is barred and takes the observed
        value, so that no potential sees it.
        """
        if not self.bounded:
            return Lattice(self.values(coordinates, columns))
        margin = self.discrete[columns] / 2
        allowed = below(self.low[columns] - margin, coordinates)
        allowed *= below(coordinates, self.high[columns] + margin)
        allowed[0] = 1
        barred = 1 - allowed
        inside = (coordinates * allowed).addcmul_(barred, coordinates[0])
        return Lattice(self.values(inside, columns), barred.mul_(BARRED))


# A log-weight that acts as -inf, but stays finite when multiplied by zero or added to a few others.
BARRED = -1e30


def rotation(place: Tensor, size: int) -> Tensor:
    """The offsets from `place` to each of `size` places: upward from it, then upward from the first."""
    points = torch.arange(size, dtype=place.dtype, device=place.device)[:, None, None]
    return below(size - 0.5 - points, place).mul_(-size).add_(points)


def _even_gap(support: Finite) -> float | None:
    """The common gap of a support on which float32 arithmetic is exact, if it is one."""
    gaps = set(np.diff(support.values).tolist()) or {1.0}
    exact = all(value.is_integer() and abs(value) < 2**22 for value in support.values)
    return gaps.pop() if exact and len(gaps) == 1 else None


def _describe(support: Support, uneven: list[Finite]) -> tuple[float, ...]:
    if not isinstance(support, Finite):
        return support.low, support.high, not isinstance(support, Real), 0, 1, -1
    gap = _even_gap(support)
    if gap is None:
        return 0, support.size - 1, 1, 0, 1, uneven.index(support)
    return 0, support.size - 1, 1, support.low, gap, -1


def positive(name: str, given: Any) -> Any:
    """`given`, checked to be None, a positive number or a vector of them; a vector is copied."""
    if given is None:
        return None
    try:
        values = np.array(given.tolist() if isinstance(given, Tensor) else given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if values.ndim > 1 or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"{name} must be a positive number, or one for each variable; or leave it out.")
    return values if values.ndim else float(values)
