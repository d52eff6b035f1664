"""Runs the sweep over any number of rows, in blocks that suit the device."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._noise import Draws, Noise
from .._tables import describe_column
from ..proposals.base import Kernel
from .algebra import REACH, Algebra, Logarithms, Weights
from .layout import Layout
from .program import Stage, compile_plan
from .schedule import Plan
from .sweep import Sweep
from .terms import Terms, density_terms, influences

# On a CPU, an operation over this many cells stays in cache and still dwarfs its dispatch.
CPU_CELLS = 2**18
# Rows are the contiguous axis: fewer leave vector units idle, and more gain nothing on a CPU.
CPU_ROWS = (32, 4096)
# The input and the output, each by row and by column.
ROW_COPIES = 5
# How many tensors the size of one operation a stage may hold at a time.
STAGE_TENSORS = 64


class UndefinedDensityError(ValueError):
    """The sweep met a log-density that it cannot use, at this position in the whole table."""

    def __init__(self, row: int, where: str, black_box: bool) -> None:
        super().__init__(row, where, black_box)

    def __str__(self) -> str:
        row, where, black_box = self.args
        if black_box:
            return (
                f"log_prob is -inf or NaN at a point inside the supports, met while moving row {row}, {where}. "
                "A LogDensity must be positive there: narrow `support`, or write hard constraints as a FactorGraph."
            )
        return (
            f"A log-potential or proposal returned NaN or +inf inside the supports, met while moving row {row}, "
            f"{where}. Narrow `support` to where it is defined, or return -inf there."
        )


@dataclass
class _Placed:
    """Copies on one device and in one dtype."""

    kernels: list[Kernel]
    terms: list[Terms]
    stages: dict[int, list[Stage]] = field(default_factory=dict)


class SweepEngine:
    def __init__(self, layout: Layout, budget: int) -> None:
        self.setting, self.budget, self.held_share = layout.setting, budget, layout.held_share
        self.kernels = [
            kernel for proposal, units in layout.assignment for kernel in proposal._bind(self.setting, units)
        ]
        self.plan = Plan(self.setting, self.kernels, density_terms(self.setting))
        self._names = " and ".join(dict.fromkeys(repr(proposal) for proposal, _ in layout.assignment))
        self._placed: dict[tuple[torch.device, torch.dtype], _Placed] = {}

        cells = self.plan.cells[self.setting.elimination.order]
        self.width = self.setting.elimination.width
        self.cells = int(cells.max(initial=0))
        self.total_cells = float(cells.sum()) / self.setting.copies
        per_column = ROW_COPIES + max((kernel.footprint for kernel in self.kernels), default=0)
        tables = layout.table_cells(self.plan.sizes[:-1].astype(float))
        self._row_numbers = int(tables + per_column * self.setting.model.p)
        self._tune()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_placed": {}}

    def describe(self) -> str:
        return self._names or "nothing to move"

    def row_bytes(self, itemsize: int) -> int:
        return itemsize * self._row_numbers

    @cached_property
    def log_range(self) -> float:
        """A bound on the range of the log-potentials around any bag; infinite if none is known."""
        influence = influences(self.setting.model) if all(k.spans_support for k in self.kernels) else None
        if influence is None:
            return np.inf
        per_unit = np.append(np.tile(influence, self.setting.copies), 0)[self.setting.members].sum(1)
        return float(np.append(per_unit, 0)[self.plan.bags].sum(1).max())

    def draw(self, x: Tensor, noise: Noise) -> Tensor:
        rows = self.budget // self.row_bytes(x.element_size())
        if x.device.type == "cpu":
            rows = min(rows, self.setting.copies * int(np.clip(CPU_CELLS // max(self.cells, 1), *CPU_ROWS)))
        blocks = even_blocks(len(x), rows)
        if len(blocks) == 1:
            return self._draw_block(x, noise)
        knockoffs = torch.empty_like(x)
        for block in blocks:
            knockoffs[block] = self._draw_block(x[block], noise.take(block))
        return knockoffs

    def _draw_block(self, x: Tensor, noise: Noise) -> Tensor:
        linear = self.log_range <= 1.25 * REACH[x.dtype]
        knockoffs, health = self._sweep(x, noise, Weights if linear else Logarithms)
        if x.is_meta or health.sum().isfinite():
            return knockoffs
        failed = (~health.isfinite()).nonzero()[:, 0]
        if linear and len(failed):
            knockoffs[failed], health = self._sweep(x[failed], noise.take(failed), Logarithms)
            failed = failed[~health.isfinite()]
        if len(failed):
            raise self._explain(x[failed[:1]], noise.take(failed[:1]))
        return knockoffs

    def _sweep(self, x: Tensor, noise: Noise, algebra: Algebra, watch: Any = None) -> tuple[Tensor, Tensor]:
        copies, p = self.setting.copies, x.shape[1]
        if copies == 1:
            columns = x.T.contiguous()
        else:
            seated, seats = _seating(_patterns(noise, copies), copies)
            noise = noise.take(seated)
            seated, seats = seated.to(x.device, non_blocking=True), seats.to(x.device, non_blocking=True)
            columns = x.index_select(0, seated).view(copies, -1, p).transpose(1, 2).reshape(copies * p, -1)
        placed = self._place(x.device, x.dtype)
        sweep = Sweep(placed.kernels, algebra, columns, Draws(noise, p, copies, x.dtype), watch)
        knockoffs, health = sweep.run(self._stages(placed, columns), copies)
        if copies == 1:
            return knockoffs.T, health[0]
        return knockoffs.view(copies, p, -1).transpose(1, 2).reshape(-1, p).index_select(
            0, seats
        ), health.view(-1)[seats]

    def _place(self, device: torch.device, dtype: torch.dtype) -> _Placed:
        if (device, dtype) not in self._placed:
            # Kernels may refer to a user's own proposal, which is shared rather than copied.
            shared = {id(k.proposal): k.proposal for k in self.kernels if hasattr(k, "proposal")}
            kernels = [kernel.to(device, dtype) for kernel in copy.deepcopy(self.kernels, shared)]
            self._placed[device, dtype] = _Placed(kernels, [t.placed(device, dtype) for t in self.plan.terms])
        return self._placed[device, dtype]

    def _stages(self, placed: _Placed, columns: Tensor) -> list[Stage]:
        rows = 1 << (columns.shape[1] - 1).bit_length()
        if rows not in placed.stages:
            target = self.budget // (STAGE_TENSORS * columns.element_size())
            if columns.device.type == "cpu":
                target = min(target, CPU_CELLS)
            placed.stages[rows] = compile_plan(self.plan, placed.terms, rows, target, columns.device)
        return placed.stages[rows]

    def _explain(self, row: Tensor, noise: Noise) -> UndefinedDensityError:
        """Sweep one failed row again, slowly, to find the column where it went wrong."""
        model, culprits = self.setting.model, []

        def watch(columns: Tensor, observed: Tensor) -> None:
            culprits.extend(columns[observed.isnan().any(0)[:, 0]].tolist())

        self._sweep(row, noise, Logarithms, watch)
        where = describe_column(culprits[0] % model.p, model.names) if culprits else "some column"
        return UndefinedDensityError(int(noise.positions[0]), where, model._factors() is None)

    def _tune(self) -> None:
        lessons = max((kernel.lessons for kernel in self.kernels), default=0)
        if not lessons:
            return
        model = self.setting.model
        pilot = model._pilot()
        # Enough rows to steer by, in about a second.
        pilot = pilot[: max(200, int(2e8 / self.total_cells))]
        for lesson in range(lessons):
            noise = Noise.for_rows(0, 0, len(pilot), model.device).child("tuning", lesson)
            knockoffs = self.draw(pilot.to(model.device), noise).cpu()
            for kernel in self.kernels:
                if lesson < kernel.lessons:
                    kernel.learn(lesson, pilot, knockoffs)
            self._placed.clear()


def even_blocks(count: int, most: int) -> list[slice]:
    """The fewest blocks of at most `most` rows, of nearly one size."""
    blocks = -(-count // max(1, most))
    return [slice(count * i // blocks, count * (i + 1) // blocks) for i in range(blocks)]


def _patterns(noise: Noise, copies: int) -> Tensor:
    """Each row's separator pattern. It depends on no value in the table.

    Each run of `copies` positions takes every pattern once, from a random start, so the copies fill evenly.
    """
    runs = Noise(noise.seed, noise.positions // copies, torch.device("cpu")).child("separators")
    return (noise.positions + (runs.row_keys() >> 32)) % copies


def _seating(pattern: Tensor, copies: int) -> tuple[Tensor, Tensor]:
    """Which row fills each of the (copies * rows) seats, row 0 padding the spare ones, and each row's seat."""
    counts = torch.bincount(pattern, minlength=copies)
    by_pattern = pattern.argsort(stable=True)
    seats = torch.empty_like(pattern)
    seats[by_pattern] = torch.arange(len(pattern)) - (counts.cumsum(0) - counts)[pattern[by_pattern]]
    seats += pattern * counts.max()
    seated = torch.zeros(copies * int(counts.max()), dtype=torch.int64)
    seated[seats] = torch.arange(len(pattern))
    return seated, seats
