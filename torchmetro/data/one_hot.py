"""Rows that spell a sequence in one-hot code, as DNA does for a convolutional network.

One axis of such a row counts the *channels*, and the others the *positions*. At each position at most one
channel is 1. Its number is the position's *letter*. A position with no 1, as in padding, has a letter of its
own, the one after the last channel's.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .columns import group_numbers
from .schema import describe_column
from .tables import Table

NO_LETTER = -1.0  # stands for channels that are not a one-hot code

# Channels count as exclusive if independent ones would have been 1 together this often,
_LEAST_OVERLAPS = 8
# or if the table has this many positions in all and each has exactly one 1.
_LEAST_POSITIONS = 30


@dataclass(frozen=True)
class OneHotCoding:
    """The maps between the p columns of such rows and the letters at their L positions, both in C order."""

    shape: tuple[int, ...]  # of a row
    axis: int  # of the channels, within a row

    @property
    def channel_count(self) -> int:
        return self.shape[self.axis]

    @property
    def position_count(self) -> int:
        return math.prod(self.shape) // self.channel_count

    @cached_property
    def columns(self) -> np.ndarray:
        """(L, channels): the column of each channel at each position."""
        columns = np.arange(math.prod(self.shape)).reshape(self.shape)
        return np.moveaxis(columns, self.axis, -1).reshape(-1, self.channel_count)

    @cached_property
    def positions(self) -> np.ndarray:
        """(p,): the position of each column."""
        return self.columns.ravel().argsort() // self.channel_count

    @cached_property
    def channels(self) -> np.ndarray:
        """(p,): the channel of each column."""
        return self.columns.ravel().argsort() % self.channel_count

    def by_position(self, x: Tensor) -> Tensor:
        """(..., p) -> (..., L, channels)."""
        axes = len(self.shape)
        return x.unflatten(-1, self.shape).movedim(self.axis - axes, -1).flatten(-axes, -2)

    def by_column(self, values: Tensor) -> Tensor:
        """(..., L, channels) -> (..., p)."""
        axes = len(self.shape)
        position_shape = self.shape[: self.axis] + self.shape[self.axis + 1 :]
        return values.unflatten(-2, position_shape).movedim(-1, self.axis - axes).flatten(-axes)

    def spread(self, values: Tensor) -> Tensor:
        """(..., L) -> (..., p): each position's value in all its channels."""
        return self.by_column(values[..., None].expand(*values.shape, self.channel_count))

    def to_letters(self, x: Tensor) -> Tensor:
        """(..., p) floats -> (..., L), as `read_letters` gives them."""
        return read_letters(self.by_position(x))

    def from_letters(self, letters: Tensor) -> Tensor:
        """(..., L) -> (..., p), in the same dtype."""
        channels = torch.arange(self.channel_count, device=letters.device)
        return self.by_column(letters[..., None] == channels).to(letters.dtype)

    def unit_positions(self, columns: np.ndarray) -> np.ndarray:
        """The ascending positions at which these columns lie."""
        return np.unique(self.positions[columns])

    def whole_positions(self, columns: np.ndarray) -> np.ndarray:
        """The same, for columns that must be all the channels of their positions."""
        mask = np.isin(np.arange(len(self.positions)), columns)
        remedy = "Name all the channels of each position."
        return np.flatnonzero(self._one_for_each_position("columns", mask, remedy))

    def unit_from_letters(self, columns: np.ndarray, letters: Tensor) -> Tensor:
        """(..., m) values of m columns, from the letters at their `unit_positions`."""
        places = np.searchsorted(self.unit_positions(columns), self.positions[columns])
        channels = torch.as_tensor(self.channels[columns], device=letters.device)
        return (letters[..., places.tolist()] == channels).to(letters.dtype)

    def groups(self, labels: tuple[Hashable, ...] | None) -> tuple[Hashable, ...]:
        """The labels, if they keep each position whole. If there are none, each position is a group."""
        if labels is None:
            return tuple(self.positions.tolist())
        self.groups_by_position(group_numbers(labels, len(labels)))
        return labels

    def groups_by_position(self, numbers: np.ndarray) -> np.ndarray:
        """(p,) group numbers as (L,) ones. Groups that split a position are refused."""
        size = tuple(length if axis == self.axis else 5 for axis, length in enumerate(self.shape))
        remedy = f"Leave groups out, or join whole positions, as patches({self.shape}, {size}) does."
        return self._one_for_each_position("groups", numbers, remedy)

    def fixed_by_position(self, fixed: Sequence[int] | np.ndarray) -> np.ndarray:
        """The fixed columns as an (L,) mask. Fixing part of a position is refused."""
        mask = np.isin(np.arange(len(self.positions)), fixed)
        return self._one_for_each_position(
            "fixed", mask, "Give a boolean mask with an entry for each position."
        )

    def _one_for_each_position(self, argument: str, values: np.ndarray, remedy: str) -> np.ndarray:
        by_channel = values[self.columns]
        for position, channel in np.argwhere(by_channel != by_channel[:, :1])[:1]:
            first, second = (
                describe_column(j, None, self.shape) for j in self.columns[position, [0, channel]]
            )
            raise ValueError(
                f"{argument} separates {first} from {second}. The rows are one-hot along axis "
                f"{self.axis + 1} of X, so neither can change without the other. {remedy}"
            )
        return by_channel[:, 0]


def read_letters(channels: Tensor) -> Tensor:
    """(..., channels) floats -> (...) letters: NaN if a channel is blank, and else `NO_LETTER` if invalid."""
    ones = channels == 1
    count = ones.sum(-1)
    letters = torch.where(count == 0, channels.shape[-1], ones.byte().argmax(-1)).to(channels.dtype)
    is_code = (ones | (channels == 0)).all(-1) & (count <= 1)
    return letters.masked_fill(~is_code, NO_LETTER).masked_fill(channels.isnan().any(-1), math.nan)


def find_one_hot(table: Table) -> OneHotCoding | None:
    """The coding of the table's rows, if they have several axes and are one-hot along one of them."""
    shape = table.row_shape
    if len(shape) < 2 or any(table.schema.categories):
        return None
    # The first rows rule out most tables.
    if not _is_binary(table.values[:16]) or not _is_binary(table.values):
        return None
    ones = (table.values == 1).cpu()
    blank = table.values.isnan().cpu()
    # Of two axes that would do, the longer leaves fewer positions empty.
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
        coding = OneHotCoding(shape, axis)
        if shape[axis] > 1 and _are_exclusive(coding.by_position(ones), coding.by_position(blank).any(-1)):
            return coding
    return None


def _is_binary(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1) | values.isnan()).all())


def _are_exclusive(ones: Tensor, blank: Tensor) -> bool:
    """Whether the (n, L, channels) mask never has two channels together, and that is no accident."""
    counts = ones.sum(-1, dtype=torch.int32)
    if not len(ones) or (counts > 1).any():
        return False
    filled = counts[~blank]
    if len(filled) >= _LEAST_POSITIONS and (filled == 1).all():
        return True
    shares = ones.sum(0).double() / len(ones)
    pairs_by_chance = (shares.sum(1).square() - shares.square().sum(1)) / 2
    return bool(len(ones) * pairs_by_chance.sum() > _LEAST_OVERLAPS)
