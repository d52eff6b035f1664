"""The law of a unit (a column or a group) of some rows, given each row's other columns.

`Model.given(x)` works out what all units share, and returns `ConditionalLaws`. Their `unit(columns)` works
out what all values of one unit share, and returns a `UnitLaw`. That need only give a log-density. Whatever
else it knows makes its draws faster or independent.

Everything is in float64 on the model's device. A law never depends on the unit's observed values, except
through rounding and a constant in each row. The exactness of every draw rests on that.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..runtime.noise import Noise
from ..runtime.transfers import to_device
from .cost import cost_per_row
from .pieces import rows_per_call
from .support import Support, states

FEW_STATES = 32  # a unit with no more states than this is always listed
MOST_LISTED = 2**12  # and one with up to this many, if nothing better is known
_PIECE_CELLS = 2**19  # of one temporary, in an evaluation that goes a piece at a time
_REFUSED_ARGUMENT = re.compile("Expected (value argument|parameter)")


class Quantiles(Protocol):
    """A distribution function F for a real column in each row, which is the column's own or close to it."""

    def rank(self, values: Tensor) -> Tensor:
        """F at (..., n) values."""

    def at(self, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """The values with these (..., n) ranks, and at each the logarithm of the true density over F's."""


class UnitLaw:
    """The law of m columns in each of n rows, given the row's other columns.

    A *member* is the position of a column within the unit.
    """

    is_costly = False  # whether each value costs an evaluation of the whole row

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        """(K, n, m) values inside the supports -> (K, n), up to a constant in each row.

        If a `member` is named, terms that do not depend on it may be left out.
        """
        raise NotImplementedError

    def walker(self, state: Tensor) -> Walker:
        """For moves of one member at a time from this (C, n, m) state, which is never modified."""
        return Walker(self, state)

    def draw(self, count: int, noise: Noise) -> Tensor | None:
        """(count, n, m) independent exact draws, or None if the family has no way to make them."""
        return None

    def log_mass(self) -> Tensor | None:
        """The (n,) logarithm of the total mass of `log_density`, or None if it is not known."""
        return None

    def may_know_mass(self) -> bool:
        """False only if `log_mass` is None. Unlike that, it is always quick."""
        return True

    def quantiles(self) -> Quantiles | None:
        """For a single real column without point masses, if they have a closed form."""
        return None

    def point_masses(self, member: int) -> Sequence[float]:
        """Those of a real column. At one of them `log_density` is that of a probability."""
        return ()

    def landmarks(self, member: int) -> Tensor | None:
        """Values near which to look for a column's mass. They only save time.

        They are (G, n), or (G,) if they are the same in all rows and cover all that the column ever takes.
        """
        return None

    def is_covered_by(self, landmarks: Tensor) -> bool:
        """Whether these, its own `landmarks`, cover all that the column ever takes."""
        return landmarks.ndim == 1


class Walker:
    """The state of C chains in each row, which moves one member at a time.

    A family's subclass keeps what the other members contribute, so that a move costs only the member's terms.

    Attributes:
        state: (C, n, m), a copy that only `put` may write to.
    """

    def __init__(self, law: UnitLaw, state: Tensor) -> None:
        self._law = law
        # Each member's values lie together in memory, since they are read and written together.
        self.state = state.movedim(2, 0).clone(memory_format=torch.contiguous_format).movedim(0, 2)

    def along(self, member: int, values: Tensor) -> Tensor:
        """The (K, C, n) log-densities of the state with (K, C, n) values in one member.

        They are those of `log_densities` for that member, so terms that it is not in may be left out.
        """
        log_weights = []
        # A large group times many values could outgrow the memory that was set aside for the states.
        for piece in values.split(max(1, _PIECE_CELLS // self.state.numel())):
            trials = self.state.repeat(len(piece), 1, 1, 1)
            trials[..., member] = piece
            log_weights.append(log_densities(self._law, trials.flatten(0, 1), member).view(piece.shape))
        return torch.cat(log_weights)

    def put(self, member: int, values: Tensor) -> None:
        """Move one member to these (C, n) values."""
        self.state[..., member] = values


class ColumnKind(NamedTuple):
    """What the laws of single columns must share, beside their support, to stand side by side."""

    point_masses: tuple[float, ...] = ()
    details: Hashable = None  # the family's own


class ConditionalLaws:
    """The laws of any unit of a block of rows, given the rest of its row.

    This class evaluates whole rows, which suits any model. To do better, override `log_density` and `draw`,
    or derive from `FamilyLaws`.

    Attributes:
        x: The (n, p) rows, in floats on the model's device. They have positive density. Never write to them.
    """

    # Whether `Model.refresh` notices every change that would put these laws out of date.
    is_reusable = False

    def __init__(self, x: Tensor, log_prob: Callable[[Tensor], Tensor]) -> None:
        self.x = x
        self._log_prob = log_prob

    def unit(self, columns: np.ndarray) -> UnitLaw:
        """The law of these ascending columns."""
        return _Delegated(self, columns)

    def log_density(self, columns: np.ndarray, values: Tensor) -> Tensor:
        """(K, n) log-densities of the rows with (K, n, m) `values` in their m ascending `columns`.

        The values lie in their supports. Each row may be off by a constant of its own. Hidden variables are
        summed out.
        """
        count, n, m = values.shape
        index = as_index(columns, self.x)
        flat = values.reshape(count * n, m)
        result = flat.new_empty(count * n)
        for start in range(0, count * n, self._rows_per_call):
            stop = min(start + self._rows_per_call, count * n)
            rows = self.x.index_select(0, torch.arange(start, stop, device=self.x.device) % n)
            result[start:stop] = self._log_prob_or_zero(rows.index_copy_(1, index, flat[start:stop]))
        return result.view(count, n)

    def _log_prob_or_zero(self, rows: Tensor) -> Tensor:
        """`log_prob`, with zero density at any row that `torch.distributions` refuses.

        A search goes far into the tails. A flow may overflow there, and a check of arguments then raises.
        """
        try:
            return self._log_prob(rows)
        except ValueError as error:
            if not _REFUSED_ARGUMENT.search(str(error)):
                raise
        if len(rows) == 1:
            return rows.new_full((1,), -math.inf)
        return torch.cat([self._log_prob_or_zero(half) for half in rows.chunk(2)])

    def draw(self, columns: np.ndarray, count: int, noise: Noise) -> Tensor | None:
        """(count, n, m) independent exact draws of the m `columns`, or None if there is no closed form."""
        return None

    def each_alone(self, columns: np.ndarray, values: Tensor) -> Tensor:
        """(K, c, n) log-densities of c ascending columns, each as a unit of its own, at (K, c) values."""
        shape = len(values), len(self.x), 1
        densities = [
            self.log_density(columns[i : i + 1], values[:, i, None, None].expand(shape))
            for i in range(len(columns))
        ]
        return torch.stack(densities, 1)

    def kind_of(self, column: int) -> ColumnKind | None:
        """That of a column with many values, or None if `side_by_side` cannot take it."""
        return None

    def side_by_side(self, columns: np.ndarray) -> UnitLaw:
        """The laws of c ascending columns of one kind, each as a unit of its own, for making candidates.

        They come as the law of one column in c * n rows, where row `i * n + r` stands for column i in row r.
        On few rows that saves most of the time, which goes to the number of calls and not to arithmetic.
        """
        raise NotImplementedError

    def elimination_cells(self, columns: np.ndarray) -> float:
        """For one row, the size of the bag tables that the draws of this finite group keep.

        It is infinite if they would be too large, and so are never made.
        """
        return 0

    def observed(self, columns: np.ndarray) -> Tensor:
        """The (n, m) values that the rows have in these columns."""
        return self.x.index_select(1, as_index(columns, self.x))

    def row_bytes(self) -> int:
        """The memory that these laws keep for one row."""
        return 8 * self.x.shape[1]

    @cached_property
    def _rows_per_call(self) -> int:
        most_rows = max(1, _PIECE_CELLS // self.x.shape[1])
        return min(most_rows, rows_per_call(cost_per_row(self._log_prob, self.x[0]), self.x))


class _Delegated(UnitLaw):
    """A unit's law that puts each question to the laws of all units."""

    is_costly = True

    def __init__(self, laws: ConditionalLaws, columns: np.ndarray) -> None:
        self._laws = laws
        self._columns = columns

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        return self._laws.log_density(self._columns, values)

    def draw(self, count: int, noise: Noise) -> Tensor | None:
        return self._laws.draw(self._columns, count, noise)


class FamilyLaws(ConditionalLaws):
    """Laws that define `unit`, at the cost of the unit's own factors. The other methods follow from it."""

    is_reusable = True

    def __init__(self, x: Tensor, supports: Sequence[Support]) -> None:
        self.x = x
        self.supports = supports

    def unit(self, columns: np.ndarray) -> UnitLaw:
        raise NotImplementedError

    def log_density(self, columns: np.ndarray, values: Tensor) -> Tensor:
        return self.unit(columns).log_density(values)

    def draw(self, columns: np.ndarray, count: int, noise: Noise) -> Tensor | None:
        return independent_draws(self.unit(columns), [self.supports[j] for j in columns], count, noise)


class Listed(UnitLaw):
    """The law of a finite unit, from its log-density at every state."""

    def __init__(self, law: UnitLaw, supports: Sequence[Support], n: int, device: torch.device) -> None:
        self._states = to_device(all_states(supports), device)
        self._log_weights = log_densities(law, self._states[:, None].expand(-1, n, -1))

    def draw(self, count: int, noise: Noise) -> Tensor:
        return self._states[draw_index(self._log_weights, noise.uniform(count, torch.float64))]

    def log_mass(self) -> Tensor:
        return self._log_weights.logsumexp(0)


def independent_draws(
    law: UnitLaw, supports: Sequence[Support], count: int, noise: Noise, most_listed: int = MOST_LISTED
) -> Tensor | None:
    """(count, n, m) exact draws, by the family's own method or by listing the states. None if neither can."""
    size = state_count(supports)
    drawn = law.draw(count, noise) if size > FEW_STATES else None
    if drawn is None and size <= most_listed:
        return Listed(law, supports, len(noise.positions), noise.device).draw(count, noise)
    return drawn


def log_densities(law: UnitLaw, values: Tensor, member: int | None = None) -> Tensor:
    """`law.log_density`, for any number of values. Where it is NaN or overflows, the density counts as 0."""
    at_once = max(1, _PIECE_CELLS // max(1, values[0].numel()))
    pieces = [law.log_density(piece, member) for piece in values.split(at_once)]
    return without_faults(torch.cat(pieces))


def without_faults(log_weights: Tensor) -> Tensor:
    """The log-weights, with -inf for NaN and for +inf."""
    return log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)


def state_count(supports: Sequence[Support]) -> float:
    """The number of states of a unit, which may be infinite."""
    return math.prod(float(support.size) for support in supports)


def all_states(supports: Sequence[Support]) -> Tensor:
    """The (states, m) values of a finite unit, on the CPU. The last column changes fastest."""
    movable = [member for member, support in enumerate(supports) if support.size > 1]
    grids = np.meshgrid(*[states(supports[member]) for member in movable], indexing="ij")
    listed = np.tile([float(support.low) for support in supports], (int(state_count(supports)), 1))
    for member, grid in zip(movable, grids, strict=True):
        listed[:, member] = grid.ravel()
    return torch.from_numpy(listed)


def draw_index(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """For each of (D, n) uniform numbers, a position along the first axis, drawn by its weight.

    The log-weights are (S, n), or (S, D, n) if each draw has its own. A weight of 0 is never drawn, unless
    all are 0.
    """
    ends = (log_weights - log_weights.amax(0)).exp_().nan_to_num_(1.0).cumsum(0)
    targets = uniform * ends[-1]
    if log_weights.ndim > uniform.ndim:
        return (ends[:-1] <= targets).sum(0)
    return count_reached(ends, targets).clamp_max_(len(ends) - 1)


def count_reached(ends: Tensor, targets: Tensor) -> Tensor:
    """For (..., n) targets, how many of their row's (G, n) ascending `ends` are at or below each."""
    by_row = targets.reshape(-1, targets.shape[-1]).T.contiguous()
    return torch.searchsorted(ends.T.contiguous(), by_row, right=True).T.reshape(targets.shape)


def ordered_sum(terms: Tensor, axis: int = 0) -> Tensor:
    """A sum that adds from first to last, so that its rounding does not depend on the rows beside it."""
    if terms.shape[axis] == 1:
        return terms.squeeze(axis)
    return terms.cumsum(axis).select(axis, -1)


def as_index(positions: np.ndarray, like: Tensor) -> Tensor:
    """Positions as an int64 tensor on the device of `like`."""
    return to_device(torch.from_numpy(np.array(positions, np.int64)), like.device)
