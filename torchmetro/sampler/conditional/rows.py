"""The rows of a call: their check, and their blocks, each with the laws of the model that serves it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from ...data.tables import Table
from ...models.base import Model, placed_copy
from ...models.conditional_law import ConditionalLaws
from ...models.placed_supports import exact_states
from ...runtime.blocks import even_blocks
from ...runtime.budget import working_memory
from ...runtime.calls import one_call
from ...runtime.devices import Placements, host_default
from ...runtime.noise import Noise
from ...runtime.precision import full_precision
from ...runtime.transfers import to_device
from ..feed import RowFeed
from ..validation import RowCheck

_SHARE_FOR_LAWS = 0.6  # of the budget. The rest is for the work on one block.
_COPIES_WHILE_MAKING = 3  # of a block's rows


class Served(NamedTuple):
    """A model, and the rows that it serves."""

    model: Model
    places: Tensor  # in the table, ascending


class LawBlock(NamedTuple):
    """Some rows of one model."""

    places: Tensor  # in the table, on the CPU
    laws: ConditionalLaws


class Sampler(Protocol):
    """What these modules need of a `Metro`, which imports them."""

    def _conditional_rows(
        self, table: Table, positions: Tensor, budget: int | None = None
    ) -> ConditionalRows:
        """The rows, with the sampler's models, device and budget."""


class ConditionalRows:
    """A complete table in the codes of `model`, whose rows stand at `positions` in the user's whole table.

    `serve` shares the rows out among the models of a cross-fit.

    Attributes:
        device: Where the work is done.
        budget: The bytes that it may take there.
    """

    def __init__(
        self,
        model: Model,
        table: Table,
        positions: Tensor,
        device: torch.device | None,
        budget: int,
        serve: Callable[[Tensor, Tensor], list[Served]] | None = None,
    ) -> None:
        self._serve = serve
        self.model = model
        self.table = table
        self.positions = positions
        self.device = device or (table.values.device if model.device.type == "cpu" else model.device)
        self.budget = working_memory(budget, self.device)
        self._placed: dict[Model, Placements] = {}

    @cached_property
    def _served(self) -> list[Served]:
        if self._serve is None:
            return [Served(self.model, torch.arange(len(self.positions)))]
        return self._serve(self.table.values, self.positions)

    @cached_property
    def part_count(self) -> int:
        """A bound on the components of a mixture, for each of which a unit's law keeps tables."""
        return sum(isinstance(module, Model) for module in self.model.modules())

    @contextmanager
    def working(self) -> Iterator[None]:
        """The settings under which laws are made and used. A generator must not yield within it."""
        with host_default(), torch.no_grad(), full_precision(self.device), one_call():
            yield

    def check(self) -> None:
        """Refuse rows that the model cannot have made, as `Metro.sample` does."""
        feed = RowFeed(self.model, self.table.values, self.positions, self.device)
        placed = self._placed.setdefault(self.model, Placements())
        check = RowCheck(self.table, self.model, None, feed, placed, Placements())
        check.run(max(1, self.budget // check.row_bytes()), 0)

    def in_letters(self) -> ConditionalRows:
        """Checked one-hot rows as their letters, served by the models of letters.

        Most 0/1 patterns of some channels spell no letter, so proposing those would waste nearly every draw.
        """
        assert self.model.one_hot is not None
        inner = cast(Model, self.model.inner)
        letters = self.model.one_hot.to_letters(self.table.values.float())
        table = Table(letters, letters, inner.schema)
        served = [Served(cast(Model, model.inner), places) for model, places in self._served]
        return ConditionalRows(inner, table, self.positions, self.device, self.budget, lambda *_: served)

    def laws(self, model: Model, places: Tensor) -> ConditionalLaws:
        """Those of the rows at these places. They are in float64 whatever the table's dtype."""
        values = self.table.values
        rows = to_device(values.index_select(0, to_device(places, values.device)), self.device)
        x = exact_states(rows, model.exact_values()) if rows.dtype == torch.float32 else rows.double()
        return placed_copy(model, self.device, self._placed.setdefault(model, Placements())).given(x)

    @cached_property
    def _law_bytes(self) -> int:
        """The memory that the laws keep for one row."""
        model, places = self._served[0]
        return self.laws(model, places[:1]).row_bytes()

    @cached_property
    def _one_row_laws(self) -> list[ConditionalLaws]:
        return [self.laws(model, places[:1]) for model, places in self._served]

    def elimination_cells(self, unit: np.ndarray) -> int:
        """The most that any serving model needs in one row, for a finite group of ascending columns."""
        needs = [laws.elimination_cells(unit) for laws in self._one_row_laws]
        return max((int(cells) for cells in needs if cells < math.inf), default=0)

    def laws_fit(self) -> bool:
        """Whether the laws of all rows can be kept at once."""
        return len(self.positions) * self._law_bytes <= _SHARE_FOR_LAWS * self.budget

    def most_rows(self, work_bytes: int) -> int:
        """In a block, if the work on one row takes so much memory."""
        return max(1, int((1 - _SHARE_FOR_LAWS) * self.budget) // work_bytes)

    def blocks(self, work_bytes: int) -> Iterator[LawBlock]:
        """All rows. Each block's laws are made when it is asked for."""
        making_bytes = self._law_bytes + 8 * _COPIES_WHILE_MAKING * self.model.p
        most_rows = self.most_rows(max(work_bytes, making_bytes))
        for model, places in self._served:
            for block in even_blocks(len(places), most_rows):
                yield LawBlock(places[block], self.laws(model, places[block]))

    def noise(self, seed: int, places: Tensor) -> Noise:
        """The random numbers of the rows at these places."""
        return Noise(seed, self.positions[places], self.device)
