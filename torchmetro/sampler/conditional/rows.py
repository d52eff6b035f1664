"""The rows of a call: their check, and their blocks, each with the laws of the model that serves it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol, cast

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


class Served(NamedTuple):
    """A model, and the rows that it serves."""

    model: Model
    places: Tensor  # in the table, ascending


class Block(NamedTuple):
    """Some rows of one model."""

    places: Tensor  # in the table, on the CPU
    laws: ConditionalLaws


class Sampler(Protocol):
    """What these modules need of a `Metro`, which imports them."""

    def _conditional_rows(
        self, table: Table, positions: Tensor, budget: int | None = None
    ) -> tuple[ConditionalRows, list[Served]]:
        """The rows with the sampler's device and budget, and the model that serves each."""


class ConditionalRows:
    """A complete table in the codes of `model`, whose rows stand at `positions` in the user's whole table.

    Attributes:
        device: Where the work is done.
        budget: The bytes that it may take there.
    """

    def __init__(
        self, model: Model, table: Table, positions: Tensor, device: torch.device | None, budget: int
    ) -> None:
        self.model = model
        self.table = table
        self.positions = positions
        self.device = device or (table.values.device if model.device.type == "cpu" else model.device)
        self.budget = working_memory(budget, self.device)
        self._placed: dict[Model, Placements] = {}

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

    def in_letters(self, served: Sequence[Served]) -> tuple[ConditionalRows, list[Served]]:
        """Checked one-hot rows as their letters, served by the models of letters.

        Most 0/1 patterns of some channels spell no letter, so proposing those would waste nearly every draw.
        """
        assert self.model.one_hot is not None
        inner = cast(Model, self.model.inner)
        letters = self.model.one_hot.to_letters(self.table.values.float())
        table = Table(letters, letters, inner.schema)
        rows = ConditionalRows(inner, table, self.positions, self.device, self.budget)
        return rows, [Served(cast(Model, model.inner), places) for model, places in served]

    def laws(self, model: Model, places: Tensor) -> ConditionalLaws:
        """Those of the rows at these places. They are in float64 whatever the table's dtype."""
        values = self.table.values
        rows = to_device(values.index_select(0, to_device(places, values.device)), self.device)
        x = exact_states(rows, model.exact_values()) if rows.dtype == torch.float32 else rows.double()
        return placed_copy(model, self.device, self._placed.setdefault(model, Placements())).given(x)

    def law_bytes(self, served: Sequence[Served]) -> int:
        """The memory that the laws keep for one row, with room for making them."""
        model, places = served[0]
        return 2 * self.laws(model, places[:1]).row_bytes()

    def blocks(self, served: Sequence[Served], most_rows: int) -> Iterator[Block]:
        for model, places in served:
            for block in even_blocks(len(places), max(1, most_rows)):
                yield Block(places[block], self.laws(model, places[block]))

    def noise(self, seed: int, places: Tensor) -> Noise:
        """The random numbers of the rows at these places."""
        return Noise(seed, self.positions[places], self.device)
