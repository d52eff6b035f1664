"""The fused sweep. Torch makes each stage's lattices and terms, and Numba takes its steps."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.blocks import even_blocks, share_out
from ...data.lanes import LANES
from ...data.noise import Draws
from ...models.engine import PROGRESS
from ...proposals.base import Kernel, Lattice
from ...proposals.tiles import TileKernel
from ..algebra import REACH
from ..terms import Terms
from .arrays import RowArrays, SharedArrays, move, rank, tabulate
from .assembly import Memory
from .draws import fill_uniforms
from .formulas import Formula, defer
from .stages import FusedPlan, FusedStage, Group
from .steps import redraw_logarithms, redraw_weights
from .tiles import real_tiles

# Numbers in a stage's lattices and leaves, and in one table that torch fills.
STAGE_NUMBERS, _TABLE_NUMBERS = 2**21, 2**18


class _Undeferred(Exception):
    """A family's tables must be filled by torch after all, so its stages must be shorter."""


class FusedSweep:
    def __init__(
        self, plan: FusedPlan, kernels: Sequence[Kernel], terms: Sequence[Terms], dtype: torch.dtype
    ) -> None:
        self.plan, self.kernels, self.terms = plan, kernels, terms
        self.states = torch.from_numpy(plan.states).to(dtype).repeat(plan.plan.tree.replicas, 1)
        self.room = 0  # slots that a block needed last time
        self._eager: frozenset[int] = frozenset()
        self._stages: dict[tuple[int, frozenset[int]], list[FusedStage]] = {}

    def run(
        self, x: Tensor, draws: Draws, still: Tensor | None, copies: int, weights: torch.dtype | None
    ) -> tuple[Tensor, Tensor]:
        """As `Sweep.run`, for a multiple of `LANES` rows. Without `weights`, tables hold logarithms."""
        key = max(1, STAGE_NUMBERS >> (x.shape[1] - 1).bit_length()), self._eager
        if key not in self._stages:
            self._stages[key] = self.plan.stages(*key)
        try:
            one = _Pass(self, x, draws, still, copies, weights, self._eager)
            result = one.run(self._stages[key])
        except _Undeferred as error:
            self._eager |= set(error.args)
            return self.run(x, draws, still, copies, weights)
        self.room = len(one.memory.slots) // one.blocks
        return result


class _Pass:
    def __init__(
        self,
        sweep: FusedSweep,
        x: Tensor,
        draws: Draws,
        still: Tensor | None,
        copies: int,
        weights: torch.dtype | None,
        eager: frozenset[int],
    ) -> None:
        self.plan, self.kernels, self.terms, self.states = (
            sweep.plan,
            sweep.kernels,
            sweep.terms,
            sweep.states,
        )
        self.x, self.draws, self.still, self.copies, self.eager = x, draws, still, copies, eager
        self.linear, self.dtype, self.blocks = weights is not None, weights or x.dtype, x.shape[1] // LANES
        self.begun: list[Any] = [kernel.begin(x, draws) for kernel in self.kernels]
        self.memory = Memory(self.dtype, self.plan.plan.bags.shape[1], sweep.room * self.blocks)
        # Where each column's lattice lies in the pool of the present stage.
        self.start, self.stride = np.zeros((2, len(x)), np.int64)

    def run(self, stages: list[FusedStage]) -> tuple[Tensor, Tensor]:
        x, tree, slots = self.x, self.plan.plan.tree, max(stage.slots for stage in stages)
        knockoffs, failures = (
            x.repeat(self.copies, 1, 1),
            x.new_zeros(tree.replicas, x.shape[1], dtype=self.dtype),
        )
        ranks = np.zeros(x.shape, failures.numpy().dtype)
        rank(x.numpy(), self.states.numpy(), self.plan.sizes * self.plan.listed, ranks)
        for stage in stages:
            self.memory.begin_stage(self.blocks, slots)
            pool = self._evaluate(stage) if self.plan.by_rows else x
            columns = stage.steps.columns[:, 0]
            uniforms = failures.new_empty(self.copies, len(columns), x.shape[1])
            for copy, part in enumerate(uniforms):
                fill_uniforms(self.draws, f"step {copy}", columns, part)
            if self.still is not None:
                uniforms.masked_fill_(self.still[columns], 0)
            points = torch.empty_like(uniforms)
            arrays = uniforms.numpy(), points.numpy(), failures.numpy(), self.memory.slots.numpy()
            self._redraw(stage, RowArrays(ranks, *arrays, slots))
            self._move(stage, points.numpy(), ranks, pool.numpy(), knockoffs.numpy())
            PROGRESS.get()(x.shape[1] * tree.replicas * len(columns) / len(self.plan.order))
        return knockoffs, failures

    def _redraw(self, stage: FusedStage, blocks: RowArrays) -> None:
        steps, cells = stage.steps, stage.steps.sizes.prod(1)
        tabulated = torch.cat(
            [self.x.new_empty(0, dtype=self.dtype), *map(self._tabulate, stage.tabulated)]
        ).numpy()
        offsets = np.empty(cells // steps.sizes[:, 0] @ np.diff(steps.operands.starts), np.int32)
        tables = SharedArrays(tabulated, np.empty(cells.sum(), tabulated.dtype), offsets)
        tabulate(steps, tables, self.linear, np.empty(cells.max(), np.int64))
        code, limits = self.memory.code(), torch.finfo(self.dtype)

        def work(start: int, stop: int) -> None:
            spare = np.empty(len(code.operands) + code.shapes.shape[1], np.int64)
            if self.linear:
                # With no message to keep for another stage, each block can work where the last one did.
                warm = blocks._replace(memory=blocks.memory[start * blocks.slots :], slots=0)
                own = warm if len(cells) == len(self.plan.order) else blocks
                redraw_weights(steps, tables, own, limits.tiny / limits.eps, start, stop)
            else:
                redraw_logarithms(steps, tables, blocks, code, REACH[self.dtype], spare, start, stop)

        share_out(work, self.blocks, (cells + LANES).sum() * self.x.shape[1])

    def _tabulate(self, group: Group) -> Tensor:
        terms, ones = self.terms[group.family], [1] * len(group.shape)
        values = [
            self.states[columns, : group.shape[axis]].T.reshape(
                *ones[:axis], -1, *ones[axis + 1 :], len(columns), 1
            )
            for columns, axis in zip(terms.cliques[group.cliques].T, group.axes, strict=True)
        ]
        selected = terms.select(group.cliques, self.x.device)
        table = terms.evaluate(values, selected, (*group.shape, len(group.cliques), 1), self.x)
        table = table.reshape(-1, len(group.cliques)).T.to(self.dtype)
        return ((table - table.amax(1, keepdim=True)).exp_() if self.linear else table).flatten()

    def _evaluate(self, stage: FusedStage) -> Tensor:
        """Put the stage's formulas in memory. Returns the pool of lattices."""
        lattices = [(columns, self._lattice(kernel, columns)) for kernel, columns in stage.lattices]
        pool = self._pool(stage, [(columns, lattice.values) for columns, lattice in lattices])
        for group in stage.evaluated:
            shape = (*group.shape, len(group.cliques), self.x.shape[1])
            if len(group.shape) == 1 or group.family in self.eager:
                blocks = even_blocks(
                    len(group.cliques), _TABLE_NUMBERS // math.prod(shape[:-2], start=shape[-1])
                )
                parts = [
                    self._potential(group._replace(cliques=group.cliques[some]), pool)() for some in blocks
                ]
                formula = Formula(
                    None, self.memory.leaf(parts[0] if len(parts) == 1 else torch.cat(parts, -2))
                )
            elif deferred := defer(self._potential(group, pool), shape, self.dtype, self.memory.leaf):
                formula = deferred
            else:
                raise _Undeferred(group.family)
            self.memory.assemble(formula, group.shape)
        for (kernel, _), (_, (values, log_weight)) in zip(stage.lattices, lattices, strict=True):
            assert (log_weight is not None) == self.kernels[kernel].weighted
            if log_weight is not None:
                self.memory.assemble(Formula(None, self.memory.leaf(log_weight)), (len(values),))
        return pool

    def _lattice(self, number: int, columns: np.ndarray) -> Lattice:
        if isinstance(kernel := self.kernels[number], TileKernel) and kernel.real:
            return real_tiles(kernel, self.x, columns)
        lattice = kernel.lattice(self.begun[number], torch.from_numpy(columns))
        lattice.values[0] = self.x[columns]
        return lattice

    def _pool(self, stage: FusedStage, lattices: list[tuple[np.ndarray, Tensor]]) -> Tensor:
        plan, rows = self.plan, self.x.shape[1]
        cliques = (self.terms[group.family].cliques[group.cliques].ravel() for group in stage.evaluated)
        used = np.unique(np.concatenate([np.empty(0, np.int64), *cliques]))
        held, listed = used[plan.held[used]], used[plan.listed[used] & ~plan.held[used]]
        states = self.states[listed, : plan.sizes[listed].max(initial=0)].T[..., None].expand(-1, -1, rows)
        parts, filled = [*lattices, (held, self.x[held][None]), (listed, states)], 0
        for columns, values in parts:
            self.start[columns], self.stride[columns] = filled + np.arange(len(columns)), len(columns)
            filled += len(columns) * len(values)
        needed = [values.flatten(0, 1) for columns, values in parts if len(columns)] or [self.x]
        return needed[0].contiguous() if len(needed) == 1 else torch.cat(needed)

    def _potential(self, group: Group, pool: Tensor) -> partial[Tensor]:
        terms, ones, values = self.terms[group.family], [1] * len(group.shape), []
        for columns, axis in zip(terms.cliques[group.cliques].T, group.axes, strict=True):
            shape = ones if axis < 0 else [*ones[:axis], group.shape[axis], *ones[axis + 1 :]]
            index = self.start[columns] + np.arange(math.prod(shape))[:, None] * self.stride[columns]
            values.append(
                pool.index_select(0, torch.from_numpy(index.ravel())).view(*shape, len(columns), -1)
            )
        shape = [*group.shape, len(group.cliques), self.x.shape[1]]
        return partial(
            terms.evaluate, values, terms.select(group.cliques, self.x.device), tuple(shape), self.x
        )

    def _move(
        self,
        stage: FusedStage,
        points: np.ndarray,
        ranks: np.ndarray,
        pool: np.ndarray,
        knockoffs: np.ndarray,
    ) -> None:
        members = self.plan.plan.tree.members[self.plan.plan.unit_of[stage.steps.columns[:, 0]]]
        places = np.column_stack(
            [self.plan.listed[members.ravel()], self.start[members.ravel()], self.stride[members.ravel()]]
        )
        move(members, places.reshape(*members.shape, 3), points, ranks, self.states.numpy(), pool, knockoffs)
