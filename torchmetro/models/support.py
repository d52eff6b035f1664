"""The values that a variable may take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Real:
    """The real numbers from `low` to `high`."""

    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if not self.low < self.high:
            raise ValueError(
                f"Real needs low < high, not {self.low} and {self.high}; use Finite for a constant."
            )

    @property
    def size(self) -> float:
        return math.inf

    def _contains(self, x: Tensor) -> Tensor:
        return (x >= self.low) & (x <= self.high) & x.isfinite()


@dataclass(frozen=True)
class Integers:
    """The whole numbers from `low` to `high`, both included. Either end may be infinite."""

    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            value = float(getattr(self, end))
            if not (math.isinf(value) or value.is_integer()):
                raise ValueError(f"Integers needs a whole or infinite {end}, not {value}.")
            object.__setattr__(self, end, value if math.isinf(value) else int(value))
        if not self.high - self.low >= 0:
            raise ValueError(f"Integers needs low <= high, not {self.low} and {self.high}.")

    @property
    def size(self) -> float:
        return self.high - self.low + 1

    def _contains(self, x: Tensor) -> Tensor:
        return (x >= self.low) & (x <= self.high) & (x.frac() == 0)


@dataclass(frozen=True, init=False)
class Finite:
    """The given numbers, kept in ascending order."""

    values: tuple[float, ...]

    def __init__(self, values: Iterable[float]) -> None:
        try:
            numbers = sorted(float(value) for value in values)
        except (TypeError, ValueError):
            raise ValueError(
                f"Finite needs a list of numbers, not {values!r}; code labels as 0, 1, ..."
            ) from None
        if not numbers or len(set(numbers)) < len(numbers) or not all(map(math.isfinite, numbers)):
            raise ValueError(f"Finite needs one or more distinct finite values, not {numbers[:10]}.")
        object.__setattr__(self, "values", tuple(numbers))

    @property
    def low(self) -> float:
        return self.values[0]

    @property
    def high(self) -> float:
        return self.values[-1]

    @property
    def size(self) -> float:
        return len(self.values)

    def _contains(self, x: Tensor) -> Tensor:
        if len(self.values) == 2:
            return (x == self.low) | (x == self.high)
        values = x.new_tensor(self.values)
        return values[torch.bucketize(x.contiguous(), values[:-1])] == x


Support = Real | Integers | Finite


def states(support: Support) -> tuple[float, ...]:
    """Every value of a support of finite size, ascending."""
    if isinstance(support, Finite):
        return support.values
    return tuple(map(float, range(int(support.low), int(support.high) + 1)))


def some_value(support: Support) -> float:
    """A value in the support, away from the ends of a real interval."""
    if isinstance(support, Finite):
        return support.low
    if isinstance(support, Integers):
        return min(max(0.0, support.low), support.high)
    if math.isfinite(support.high - support.low):
        return (support.low + support.high) / 2
    return min(max(0.0, support.low + 1), support.high - 1)


def per_variable(support: Support | Sequence[Support] | None, p: int) -> tuple[Support, ...]:
    if support is None or isinstance(support, Support):
        return (support or Real(),) * p
    if not isinstance(support, Sequence) or not all(isinstance(one, Support) for one in support):
        raise TypeError(
            "support must be a Real, Integers or Finite, or a list with one of them per variable."
        )
    if len(support) != p:
        raise ValueError(f"support lists {len(support)} entries for {p} variables. Give one, or one each.")
    return tuple(support)


def by_support(supports: Sequence[Support]) -> dict[Support, list[int]]:
    """The variables that have each distinct support."""
    if supports.count(supports[0]) == len(supports):
        return {supports[0]: list(range(len(supports)))}
    variables: dict[Support, list[int]] = {}
    for j, support in enumerate(supports):
        variables.setdefault(support, []).append(j)
    return variables


def rounded_in_float32(supports: Sequence[Support]) -> dict[Finite, list[int]]:
    """The finite supports with a value that float32 rounds, such as 0.1, and their variables."""
    return {
        support: variables
        for support, variables in by_support(supports).items()
        if isinstance(support, Finite)
        and torch.tensor(support.values, dtype=torch.float32).tolist() != list(support.values)
    }


def with_exact_states(x: Tensor, rounded: dict[Finite, list[int]]) -> Tensor:
    """A float64 copy of the (..., p) tensor, with float32's rounding of those supports' values undone."""
    x = x.to(torch.float64, copy=True)
    for support, variables in rounded.items():
        values, given = x.new_tensor(support.values), x[..., variables].contiguous()
        nearest = values[torch.bucketize(given, (values[1:] + values[:-1]) / 2)]
        x[..., variables] = torch.where(given == nearest.float(), nearest, given)
    return x


def inside(x: Tensor, supports: Sequence[Support], *, interior: bool = False) -> Tensor:
    """Which entries of the floating-point (..., p) tensor lie in their variable's support.

    `interior` leaves out the ends of real intervals, where a density may be infinite.
    """

    def test(support: Support, values: Tensor) -> Tensor:
        if interior and isinstance(support, Real):
            return (values > support.low) & (values < support.high)
        return support._contains(values)

    alike = by_support(supports)
    if len(alike) == 1:
        return test(supports[0], x)
    result = torch.empty_like(x, dtype=torch.bool)
    for support, variables in alike.items():
        result[..., variables] = test(support, x[..., variables])
    return result
