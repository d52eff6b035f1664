"""The values that a variable may take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Real:
    """The support of a continuous variable.

    Args:
        low: The lower end.
        high: The upper end.

    Examples:
        >>> exponential = tm.FactorGraph(1, [tm.Factor([[0]], lambda x: -x)], tm.Real(0))
        >>> exponential.log_prob([[2.0], [-2.0]]).tolist()
        [-2.0, -inf]
    """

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
    """The support of a count. Either end may be infinite.

    Args:
        low: The least whole number.
        high: The greatest.

    Examples:
        >>> die, count = tm.Integers(1, 6), tm.Integers(0)
        >>> die.size, count.size
        (6, inf)
    """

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
    """The support of a variable with listed values.

    Args:
        values: Distinct numbers, which are kept in ascending order.

    Examples:
        >>> doses = tm.Finite([10, 0, 2.5])
        >>> doses.values, doses.size
        ((0.0, 2.5, 10.0), 3)
    """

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
Rounded = list[tuple[tuple[float, ...], list[int]]]  # exact values, and the variables that have them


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


def rounded_in_float32(supports: Sequence[Support], *, ends: bool = False) -> Rounded:
    """The finite supports' values, and with `ends` the others' ends, where float32 rounds one, as 0.1."""
    listed = (
        (support.values if isinstance(support, Finite) else (support.low, support.high), variables)
        for support, variables in by_support(supports).items()
        if ends or isinstance(support, Finite)
    )
    return [pair for pair in listed if torch.tensor(pair[0], dtype=torch.float32).tolist() != list(pair[0])]


def with_exact_states(x: Tensor, rounded: Rounded) -> Tensor:
    """A float64 copy of the (..., p) tensor, with float32's rounding of those values undone."""
    x = x.to(torch.float64, copy=True)
    for exact, variables in rounded:
        values, given = x.new_tensor(exact), x[..., variables].contiguous()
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


def dtype_holds(dtype: np.dtype, support: Support, bfloat: bool) -> bool:
    """Whether a column of this dtype (or of bfloat16) can store every value of the support."""
    if isinstance(support, Real):
        return dtype.kind == "f"
    if dtype.kind == "f":
        floats = torch.bfloat16 if bfloat else getattr(torch, f"float{min(64, 8 * dtype.itemsize)}")
        if isinstance(support, Integers):
            # An endless support is taken on trust in a type that counts into the millions.
            ends = [
                abs(end) for end in (support.low, support.high) if dtype.itemsize < 4 or math.isfinite(end)
            ]
            return max(ends, default=0) <= 2 / torch.finfo(floats).eps
        held = torch.tensor(support.values, dtype=torch.float64).to(floats).double().tolist()
        exact_enough = all(a == b or not b.is_integer() for a, b in zip(held, support.values, strict=True))
        return exact_enough and len(set(held)) == support.size
    if isinstance(support, Finite) and not all(value.is_integer() for value in support.values):
        return False
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    if dtype.itemsize >= 4:  # room enough for any count that a model could reach
        return low < 0 or support.low >= 0
    return bool(low <= support.low and support.high <= high)
