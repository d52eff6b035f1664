"""The sweep: bucket elimination in which each step draws a move, then scores it for the later units.

It never reads a tensor on the host, and no shape depends on a value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._noise import Draws
from ..proposals.base import Kernel, Lattice, Step
from .algebra import Algebra
from .program import Chunk, Inbox, Stage


class _Local(NamedTuple):
    """What a batch gets from the model and its kernel."""

    chunk: Chunk
    partial: Tensor | None  # the terms that lie along only some of the table's axes
    whole: Tensor | None  # those that fill it
    scratch: bool  # whether `whole` may be overwritten
    extras: tuple[Tensor, ...]


class Sweep:
    """One pass over a (columns, rows) block. Costs a few operations per batch, over its tables' cells.

    `watch`, if given, is shown each batch's first columns and observed tables, to trace a failure.
    """

    def __init__(
        self,
        kernels: Sequence[Kernel],
        algebra: Algebra,
        x: Tensor,
        draws: Draws,
        watch: Callable[[Tensor, Tensor], None] | None = None,
    ) -> None:
        self.kernels, self.algebra, self.x, self.draws, self.watch = kernels, algebra, x, draws, watch
        self.states: list[Any] = [kernel.begin(x, draws) for kernel in kernels]
        self.messages: dict[int, Tensor] = {}
        self.finished = 0

    def run(self, stages: Sequence[Stage], copies: int) -> tuple[Tensor, Tensor]:
        """The knockoffs, and (copies, rows) numbers that are finite unless a NaN decided a row's moves."""
        knockoffs = self.x.clone()
        health = self.x.new_zeros(copies, self.x.shape[1])
        for stage in stages:
            lattices, pool = self._lattices(stage)
            choices = torch.cat(list(self._choices(stage, lattices, pool, health)))
            if stage.steps is not None:
                choices = choices.index_select(0, stage.steps)
            moved = pool.gather(0, choices.long().mul_(stage.strides).add_(stage.starts))
            knockoffs.index_copy_(0, stage.columns, moved)
        return knockoffs, health

    def _lattices(self, stage: Stage) -> tuple[dict[int, Lattice], Tensor]:
        lattices, parts = {}, []
        for number, columns in stage.lattices:
            lattices[number] = lattice = self.kernels[number].lattice(self.states[number], columns)
            torch.index_select(self.x, 0, columns, out=lattice.values[0])
            parts.append(lattice.values.flatten(0, 1))
        if stage.held is not None:
            parts.append(self.x.index_select(0, stage.held))
        return lattices, _join(parts, 0)

    def _choices(
        self, stage: Stage, lattices: dict[int, Lattice], pool: Tensor, health: Tensor
    ) -> Iterator[Tensor]:
        algebra = self.algebra
        feeds = [self._locals(chunks, lattices, pool) for chunks in stage.chunks]
        needed = max(self.kernels[chunks[0].kernel].uniforms for chunks in stage.chunks)
        uniforms = [
            self.draws.uniform(f"step {i}", stage.first_columns).split_with_sizes(stage.counts)
            for i in range(needed)
        ]
        for number, (task, uniform) in enumerate(zip(stage.tasks, zip(*uniforms, strict=True), strict=True)):
            local = next(feeds[task.form])
            origin = (0,) * len(local.chunk.shape)
            table = self._table(local, task.inboxes, origin, (*local.chunk.shape, *uniform[0].shape))
            for sender in task.release:
                del self.messages[sender]

            stay = algebra.weigh_(table)
            observed = table[(slice(None), *origin[1:])]
            if self.watch is not None:
                self.watch(stage.first_columns.split(stage.counts)[number], observed)
            choice, probability = self.kernels[local.chunk.kernel].step(
                Step(table, observed, uniform, local.extras)
            )
            message = algebra.message(probability, stay)
            if task.root_copies is None:
                self.messages[self.finished] = message
            else:
                # A NaN that touches an observed table spreads to all of its message, and so reaches a root.
                health.index_add_(0, task.root_copies, message)
            self.finished += 1
            yield choice

    def _table(
        self, local: _Local, inboxes: list[Inbox], origin: tuple[int, ...], shape: tuple[int, ...]
    ) -> Tensor:
        """A new tensor: the product of the terms and messages, smallest first."""
        algebra, table = self.algebra, local.partial
        for inbox in inboxes:
            message = _join([self.messages[sender] for sender in inbox.senders], -2)
            if inbox.picks is not None:
                message = message[..., inbox.picks, :]
            message = message.view(inbox.shape)
            # Dividing by the observed entry stops drift. The smaller operand takes the division.
            if table is None:
                table = algebra.over(message, message[origin])
            elif table.numel() < message.numel():
                table = algebra.times(algebra.over(table, message[origin]), message)
            else:
                table = algebra.times(table, algebra.over(message, message[origin]))

        if local.whole is not None:
            if table is None:
                return (
                    local.whole if local.scratch else local.whole.clone(memory_format=torch.contiguous_format)
                )
            return algebra.times_(local.whole, table) if local.scratch else algebra.times(local.whole, table)
        if table is None:
            table = algebra.lift(self.x.new_zeros(shape))
        return (
            table
            if table.shape == shape
            else table.expand(shape).clone(memory_format=torch.contiguous_format)
        )

    def _locals(self, chunks: list[Chunk], lattices: dict[int, Lattice], pool: Tensor) -> Iterator[_Local]:
        for chunk in chunks:
            kernel, state, lattice = (
                self.kernels[chunk.kernel],
                self.states[chunk.kernel],
                lattices[chunk.kernel],
            )
            partial, whole, scratch = self._terms(chunk, lattice, pool)
            extras: tuple[Tensor, ...] = ()
            if type(kernel).extras is not Kernel.extras:
                extras = kernel.extras(
                    state, chunk.members[0], lattice.values.index_select(1, chunk.places[0])
                )
            if len(chunk.counts) == 1:
                yield _Local(chunk, partial, whole, scratch, extras)
                continue
            shares = [
                [None] * len(chunk.counts) if bulk is None else bulk.split_with_sizes(chunk.counts, -2)
                for bulk in (partial, whole, *extras)
            ]
            for partial, whole, *rest in zip(*shares, strict=True):
                yield _Local(chunk, partial, whole, False, tuple(rest))

    def _terms(
        self, chunk: Chunk, lattice: Lattice, pool: Tensor
    ) -> tuple[Tensor | None, Tensor | None, bool]:
        rows, parts = pool.shape[1], []
        if lattice.log_weight is not None:
            own_axis = (chunk.shape[0], *[1] * (len(chunk.shape) - 1), -1, rows)
            parts += [lattice.log_weight.index_select(1, places).view(own_axis) for places in chunk.places]
        for term in chunk.terms:
            values = [pool.index_select(0, index).view(*shape, rows) for index, shape in term.arguments]
            parts.append(term.terms.evaluate(values, term.selected, (*term.shape, rows), self.x))
        coupling = self.kernels[chunk.kernel].coupling(self.states[chunk.kernel], chunk.bags, chunk.members)
        if coupling is not None:
            parts.append(coupling)

        sums: list[Tensor | None] = [None, None]
        for part in parts:
            fills = part.shape[:-2] == chunk.shape
            so_far = sums[fills]
            sums[fills] = part if so_far is None else so_far + part
        partial, whole = (None if part is None else self.algebra.lift(part) for part in sums)
        # A potential's result is new, or one of the values copied for it, unless it was merely expanded.
        return partial, whole, whole is not None and whole.is_contiguous() and whole._base is None


def _join(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
