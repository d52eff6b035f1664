"""What a sampler does behind its public methods: it plans, follows its model, and runs each call."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.columns import group_numbers
from ..data.tables import Table
from ..models.base import Model
from ..models.engine import Engine, EngineRequest
from ..proposals.base import Proposal
from ..proposals.default import DefaultProposal
from ..runtime.budget import working_memory
from ..runtime.calls import one_call
from ..runtime.checks import whole_number
from ..runtime.devices import Placements, on_host
from ..runtime.noise import resolve_seed
from ..runtime.precision import full_precision
from ..runtime.progress import progress_bar
from ..runtime.transfers import to_device
from .backend_notices import check_backend
from .blanks import fill_for_holding, find_blanks, held_around, read_with_blanks, unmodelled
from .block_sizes import size_blocks
from .conditional.rows import ConditionalRows, Served
from .drawing import Drawing
from .engine import SweepEngine
from .feed import Positions, RowFeed
from .layout import lay_out
from .validation import RowCheck


class SamplerCore:
    """The base of `Metro`, which reads the user's options into these attributes and then calls `_plan`.

    A sampler with several models overrides `_make_engine`, `_served` and `_held_cells`.
    """

    model: Model
    proposal: Proposal | None
    groups: tuple[Hashable, ...] | None
    fixed: tuple[int, ...]
    max_width: int | None
    device: torch.device | None
    progress: bool | None
    compile: bool
    _budget: int
    _last_call: Placements

    def _plan(self, law: Hashable) -> None:
        with full_precision(self.model.device):
            self._engine, advice = self._make_engine(self.model, 1)
        self._law = law
        self._engines = {1: self._engine}  # by the number of copies
        self._placed = Placements()  # copies of the model
        self._screens = Placements()
        if self.max_width is None and self._engine.held_share:
            warnings.warn(
                f"The graph is too wide to sample whole, so it was cut to width {self._engine.width}, which "
                f"holds {self._engine.held_share:.1%} of the entries fixed. The knockoffs are still exact. "
                f"{advice} Pass `max_width` to choose the width.",
                stacklevel=4,
            )

    def _make_engine(self, model: Model, copies: int) -> tuple[Engine, str]:
        """The engine, and any advice on a wider cut."""
        groups, fixed = self._units()
        cuts = [(0.0, "")]

        def plan(swept: Model, request: EngineRequest) -> Engine:
            proposal = request.proposal if isinstance(request.proposal, Proposal) else DefaultProposal(copies)
            layout = lay_out(swept, proposal, request.groups, request.fixed, self.max_width, self._budget)
            cuts.append((layout.held_share, layout.advice))
            return SweepEngine(layout, self._budget, self.compile, copies)

        return model.make_engine(EngineRequest(self.proposal, groups, fixed, copies, plan)), max(cuts)[1]

    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's group, and whether it is fixed."""
        return group_numbers(self.groups, self.model.p), np.isin(np.arange(self.model.p), self.fixed)

    def _conditional_rows(
        self, table: Table, positions: Tensor, budget: int | None = None
    ) -> ConditionalRows:
        return ConditionalRows(
            self.model, table, positions, self.device, budget or self._budget, self._served
        )

    def _served(self, x: Tensor, positions: Tensor) -> list[Served]:
        """The model for each of these rows."""
        return [Served(self.model, torch.arange(len(x)))]

    def _held_cells(self, x: Tensor, blank: Tensor, positions: Tensor) -> Tensor:
        """The cells of these rows that their blanks hold."""
        return held_around(self.model, blank, *self._units())

    @on_host
    def _sample(
        self, X: Any, seed: int | None, first_row: int, copies: int, missing: str
    ) -> tuple[Table, Tensor]:
        seed, first_row = resolve_seed(seed), whole_number("first_row", first_row)
        if missing not in ("hold", "refuse"):
            raise ValueError(f"missing must be 'hold' or 'refuse', not {missing!r}. `select` has other ways.")
        table, has_blanks = read_with_blanks(X, self.model.schema, first_row, expected=missing == "hold")
        values = table.values
        positions = range(first_row, first_row + len(values))
        if not has_blanks and not unmodelled(self.model).any():
            return table, self._draw_table(table, positions, seed, copies)
        self.model.refresh()
        blank = find_blanks(self.model, table, missing == "hold", first_row)
        held = self._held_cells(values, blank.cpu(), torch.arange(positions.start, positions.stop))
        held = to_device(held, values.device)
        filled = fill_for_holding(self.model, table, blank, held, first_row)
        return table, torch.where(held, values, self._draw_table(filled, positions, seed, copies, held))

    def _draw_table(
        self, table: Table, positions: Positions, seed: int, copies: int, held: Tensor | None = None
    ) -> Tensor:
        """(copies, n, p) knockoffs of complete rows, which stand at these positions."""
        values = table.values
        device = self.device or (values.device if self.model.device.type == "cpu" else self.model.device)
        check_backend(device)
        if (law := self.model.refresh()) != self._law:
            self._plan(law)
        if list(self.model.parameters()):  # they may have been trained since they were copied
            self._placed.clear()
        if copies not in self._engines:
            with full_precision(self.model.device):
                self._engines[copies] = self._make_engine(self.model, copies)[0]
        engine = self._engines[copies]

        feed = RowFeed(self.model, values, positions, device)
        self._last_call.update(device=device, dtype=feed.dtype)
        # The output comes first, so that the device's free memory is counted without it.
        knockoffs = values.new_empty(copies, *values.shape)
        with torch.no_grad(), full_precision(device), one_call():
            check = RowCheck(table, self.model, engine, feed, self._placed, self._screens)
            sizes = size_blocks(engine, copies, check, feed, working_memory(self._budget, device))
            in_double = check.run(sizes.checked_rows, sizes.kept_bytes)
            with progress_bar(len(values), "knockoffs", "row", self.progress) as bar:
                Drawing(engine, feed, knockoffs, seed, held, in_double).run(sizes.drawn_rows, bar)
        return knockoffs
