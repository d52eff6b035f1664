"""A model of letters, seen through their one-hot code.

The code is one to one, so a knockoff or a conditional draw of some positions' letters is an exact one of
their channels, taken as a group. No channel can move by itself.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.columns import group_numbers
from ..data.one_hot import NO_LETTER, OneHotCoding, read_letters
from ..data.schema import Schema
from ..models.base import Model
from ..models.conditional_law import ConditionalLaws
from ..models.engine import Engine, EngineRequest, panel_bytes
from ..models.storage import register
from ..models.support import Finite, inside, states
from ..runtime.noise import Noise

_CODING_NUMBERS = 4  # the working memory of coding, for each column and version


@register
class OneHot(Model):
    """The law of one-hot rows of this `shape`, with channels along `axis`, whose letters follow `inner`."""

    one_hot: OneHotCoding

    def __init__(self, inner: Model, shape: Sequence[int], axis: int) -> None:
        coding = OneHotCoding(tuple(shape), axis)
        if inner.p != coding.position_count:
            raise ValueError(f"Rows of shape {coding.shape} do not have {inner.p} positions.")
        alphabets = [states(support) for support in inner.support]
        supports = [
            Finite(sorted({float(letter == channel) for letter in alphabets[position]}))
            for position, channel in zip(coding.positions.tolist(), coding.channels.tolist(), strict=True)
        ]
        super().__init__(len(supports), supports)
        self.inner = inner
        self.one_hot = coding
        self.schema = Schema(None, self.schema.categories, coding.shape)

    def extra_repr(self) -> str:
        return f"p={self.p}, {type(self.inner).__name__} of {self.inner.p} letters"

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        # Channels that are each in their support may yet spell no letter that the inner model knows.
        return self.inner.flat_log_prob(self.one_hot.to_letters(x))

    def log_normaliser(self) -> float:
        return self.inner.log_normaliser()

    def graph_edges(self) -> np.ndarray:
        columns = self.one_hot.columns
        first, second = np.triu_indices(self.one_hot.channel_count, 1)
        within = np.stack([columns[:, first], columns[:, second]], -1)
        ends = columns[self.inner.graph_edges()]
        between = np.stack(np.broadcast_arrays(ends[:, 0, :, None], ends[:, 1, None, :]), -1)
        return np.concatenate([within.reshape(-1, 2), between.reshape(-1, 2)])

    def neighbours(self, cells: Tensor) -> Tensor:
        return self.one_hot.spread(self.inner.neighbours(self.one_hot.by_position(cells).any(-1)))

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        return self.one_hot.from_letters(self.inner.simulate(n, rng))

    def make_engine(self, request: EngineRequest) -> Engine:
        labels = tuple(self.one_hot.groups_by_position(request.groups).tolist())
        fixed = self.one_hot.fixed_by_position(np.flatnonzero(request.fixed))
        inner_request = request._replace(groups=group_numbers(labels, self.inner.p), fixed=fixed)
        return OneHotEngine(self.one_hot, self.inner.make_engine(inner_request), request.copies)

    def given(self, x: Tensor) -> ConditionalLaws:
        return OneHotLaws(self, x)

    def refresh(self) -> Hashable:
        return self.inner.refresh()

    def check_trace(
        self, x: Tensor, positions: Tensor | range | None, term_sizes: Tensor | None = None
    ) -> None:
        """Nothing is traced. But a row of zero density is shown here alone, and its fault can be named."""
        if len(x) != 1 or positions is None or not x.is_cpu:
            return
        letters = self.one_hot.to_letters(x.double())
        for position in (~inside(letters, self.inner.support)).nonzero()[:1, 1].tolist():
            columns = self.one_hot.columns[position]
            if letters[0, position] == NO_LETTER:
                remedy = "The model is of one-hot rows, so at most one channel may be 1. Correct the row."
            else:
                remedy = "No row that the model was fitted to had that there. Fit it with this row too."
            raise ValueError(
                f"X has {x[0, columns].tolist()} in row {int(positions[0])}, in the channels that start at "
                f"{self.schema.column(columns[0])}. {remedy}"
            )

    def saved_arguments(self) -> dict[str, Any]:
        return {"inner": self.inner, "shape": self.one_hot.shape, "axis": self.one_hot.axis}


class OneHotEngine:
    """Reads each row's letters, draws their knockoffs with the inner model's engine, and codes those."""

    def __init__(self, coding: OneHotCoding, inner: Engine, copies: int) -> None:
        self._coding = coding
        self._inner = inner
        self._copies = copies
        self.width = inner.width
        self.cells = inner.cells
        self.held_share = inner.held_share

    def draw(self, x: Tensor, noise: Noise, held: Tensor | None = None) -> Tensor:
        held_letters = None if held is None else self._coding.by_position(held).any(-1)
        letters = self._inner.draw(self._coding.to_letters(x), noise, held_letters)
        return self._coding.from_letters(letters)

    def row_bytes(self, itemsize: int) -> int:
        entries = (1 + self._copies) * math.prod(self._coding.shape)
        return self._inner.row_bytes(itemsize) + _CODING_NUMBERS * entries * itemsize

    def panel_bytes(self, device: torch.device, itemsize: int) -> int:
        return panel_bytes(self._inner, device, itemsize)

    def describe(self) -> str:
        return f"{self._inner.describe()} on letters"

    def backend_name(self, x: Tensor) -> str:
        return self._inner.backend_name(x[:, : self._coding.position_count])


class OneHotLaws(ConditionalLaws):
    """The laws of some channels, from the inner model's laws of the letters at their positions."""

    def __init__(self, model: OneHot, x: Tensor) -> None:
        super().__init__(x, model.flat_log_prob)
        self._coding = model.one_hot
        self._supports = model.inner.support
        self._letters = self._coding.to_letters(x)
        self._inner = model.inner.given(self._letters)

    def log_density(self, columns: np.ndarray, values: Tensor) -> Tensor:
        coding = self._coding
        positions = coding.unit_positions(columns)
        # (K, n, positions, channels): all the channels at those positions, with the values put in.
        channels = self.x[:, torch.from_numpy(coding.columns[positions])].repeat(len(values), 1, 1, 1)
        places = np.searchsorted(positions, coding.positions[columns])
        channels[..., places.tolist(), coding.channels[columns].tolist()] = values.to(channels)

        letters = read_letters(channels)
        possible = inside(letters, [self._supports[j] for j in positions])
        safe = torch.where(possible, letters, self._letters[:, positions.tolist()])
        return self._inner.log_density(positions, safe).masked_fill(~possible.all(-1), -math.inf)

    def draw(self, columns: np.ndarray, count: int, noise: Noise) -> Tensor | None:
        positions = self._coding.unit_positions(columns)
        if len(columns) != len(positions) * self._coding.channel_count:
            return None  # the other channels of a position rule out some of its letters
        letters = self._inner.draw(positions, count, noise)
        return None if letters is None else self._coding.unit_from_letters(columns, letters)
