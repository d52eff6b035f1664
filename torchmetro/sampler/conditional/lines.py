"""The values of a column as points of the real line, where one method can serve every support."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...models.support import Finite, Integers, Real, Support, some_value
from ...runtime.transfers import to_device

_FARTHEST_LOG = 700.0  # float64 holds its exponential
# The logarithm of the greatest distance from a lone end, about 1e100. A fitted density never falls below the
# least float, and at distances near the greatest float that floor would add up to a mass of its own.
_LONGEST_LOG = 230.0


class RealLine:
    """A real column: itself, or the logarithm of its distance from an end, or the logit between two ends.

    Attributes:
        far_point: With one end, nearly the last point that has a value on the other side. Otherwise None.
    """

    is_discrete = False

    def __init__(self, support: Real) -> None:
        self._support = support
        self._has_low = math.isfinite(support.low)
        self._has_high = math.isfinite(support.high)
        self.far_point = None
        if self._has_low != self._has_high:
            self.far_point = _LONGEST_LOG - 1 if self._has_low else 1 - _LONGEST_LOG

    def points(self, values: Tensor, uniform: Tensor | float) -> Tensor:
        """The point of each value."""
        if not self._has_low and not self._has_high:
            return values
        points = torch.zeros_like(values)
        if self._has_low:
            points = points + (values - self._support.low).log()
        if self._has_high:
            points = points - (self._support.high - values).log()
        return points.clamp_(-_FARTHEST_LOG, _FARTHEST_LOG)

    def values(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The value at each point, and the logarithm of its derivative. That is -inf if there is no value."""
        low, high = self._support.low, self._support.high
        if self._has_low and self._has_high:
            odds = (-points.abs()).exp()
            from_end = (high - low) * odds / (1 + odds)
            values = torch.where(points < 0, low + from_end, high - from_end)
            log_slope = math.log(high - low) - points.abs() - 2 * odds.log1p()
        elif self._has_low:
            values, log_slope = low + points.exp(), points
        elif self._has_high:
            values, log_slope = high - (-points).exp(), -points
        else:
            values, log_slope = points, torch.zeros_like(points)
        is_inside = (values > low) & (values < high)
        if self.far_point is not None:
            is_inside &= log_slope < _LONGEST_LOG
        return values.where(is_inside, some_value(self._support)), log_slope.where(is_inside, -math.inf)


class DiscreteLine:
    """A discrete column. A count k, or the k-th of some listed values, is spread evenly over [k, k + 1).

    Attributes:
        first: The least k.
        last: The greatest.
    """

    is_discrete = True
    far_point = None

    def __init__(self, support: Integers | Finite, device: torch.device) -> None:
        self._listed = None
        self.first, self.last = support.low, support.high
        if isinstance(support, Finite):
            self._listed = to_device(torch.tensor(support.values, dtype=torch.float64), device)
            self.first, self.last = 0, support.size - 1

    def points(self, values: Tensor, uniform: Tensor | float) -> Tensor:
        """A point of each value, which `uniform` chooses."""
        if self._listed is not None:
            values = torch.bucketize(values.contiguous(), self._listed[:-1]).to(values.dtype)
        return values + uniform

    def values(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The value at each point, and 0, or -inf if there is no value."""
        whole = points.floor()
        is_inside = (whole >= self.first) & (whole <= self.last) & whole.isfinite()
        whole = whole.where(is_inside, min(max(0, self.first), self.last))
        values = whole if self._listed is None else self._listed[whole.long()]
        return values, is_inside.to(points.dtype).log()


def line_of(support: Support, device: torch.device) -> RealLine | DiscreteLine:
    return RealLine(support) if isinstance(support, Real) else DiscreteLine(support, device)
