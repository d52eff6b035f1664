"""A plan turned into the index tensors that a sweep reads.

A *stage* is a run of batches whose lattices and random numbers are made together. Its lattices are stacked
into one (values, rows) *pool*, from which every argument of a potential is a single `index_select`. Within a
stage, the terms of batches of one form are evaluated together, a *chunk* at a time.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .schedule import Batch, Plan
from .terms import Terms

Items = TypeVar("Items", bound=Any)


class Term(NamedTuple):
    terms: Terms
    argument_shapes: tuple[tuple[int, ...], ...]  # less the last axis, as is `shape`
    selected: int  # how many of the chunk's `selected` are its own
    shape: tuple[int, ...]


class Chunk(NamedTuple):
    kernel: int
    shape: tuple[int, ...]  # of the table, less its last two axes
    counts: list[int]  # steps in each batch
    bags: Tensor  # (len(shape), steps) units
    members: Tensor  # (group size, steps) columns
    places: Tensor  # of the members, flattened, in the kernel's lattices
    terms: list[Term]
    arguments: Tensor  # rows of the pool
    argument_sizes: list[int]
    selected: list[Tensor]
    kind: Hashable | None  # if it is one batch to be compiled, what it shares with those of the same code


class Incoming(NamedTuple):
    """One message for each step of a batch: `picks` from the joined messages of the batches `senders`."""

    senders: list[int]
    picks: Tensor | slice | None
    shape: tuple[int, ...]


class BatchPlan(NamedTuple):
    form: int  # the position of its chunks in `Stage.chunks`
    incoming: list[Incoming]
    release: list[int]  # batches whose messages no later task needs
    root_replicas: Tensor | None  # for steps that send no message, the replica that each belongs to


class Stage(NamedTuple):
    lattices: list[tuple[int, Tensor]]  # a kernel and its columns
    held: Tensor | None
    chunks: list[list[Chunk]]
    tasks: list[BatchPlan]
    counts: list[int]  # steps in each task
    first_columns: Tensor  # of every step
    # For each column that the stage moves: its step (None without groups), and its lattice in the pool.
    columns: Tensor
    steps: Tensor | None
    starts: Tensor
    strides: Tensor


class Sizing(NamedTuple):
    """How large a program's operations are."""

    rows: int  # in a block, roughly
    table_cells: int  # in a batch's table, at most
    bulk_cells: int  # in a stage's lattices and in a chunk's terms, at most
    compiled: bool


def build_program(plan: Plan, terms: Sequence[Terms], sizing: Sizing, device: torch.device) -> list[Stage]:
    batches = plan.batches(sizing.rows, sizing.table_cells, sizing.bulk_cells // 4)
    builder = _Builder(plan, terms, batches, max(1, sizing.bulk_cells // sizing.rows), device)
    if sizing.compiled:
        builder.compiled = _worth_compiling(plan, batches, sizing)
    lattice_cells = [len(batch.units) * int(plan.sizes[batch.units[0]]) for batch in batches]
    return [builder.stage(run) for run in runs_within(range(len(batches)), lattice_cells, builder.most_cells)]


def _worth_compiling(plan: Plan, batches: list[Batch], sizing: Sizing) -> set[tuple[int, int]]:
    """The (form, steps) that recur and take enough of the time to repay some seconds of compiling each."""
    counts, costs = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
    for batch in batches:
        key = batch.form, len(batch.units)
        counts[key] += 1
        # Dispatch alone costs about as much as a bulk operation's cells.
        costs[key] += int(plan.cells[batch.units[0]]) * len(batch.units) * sizing.rows + sizing.bulk_cells
    return {key for key, cost in costs.most_common(32) if counts[key] > 1 and 200 * cost > costs.total()}


def runs_within(items: Items, costs: Sequence[float], most: float) -> Iterator[Items]:
    """Stretches of the items whose positive costs add up to `most` at most, or that are one item long."""
    start, spent = 0, 0.0
    for stop, cost in enumerate(costs):
        if spent and spent + cost > most:
            yield items[start:stop]
            start, spent = stop, 0
        spent += cost
    if spent:
        yield items[start:]


class _Builder:
    def __init__(
        self, plan: Plan, terms: Sequence[Terms], batches: list[Batch], most_cells: int, device: torch.device
    ) -> None:
        self.plan, self.terms, self.batches, self.most_cells, self.device = (
            plan,
            terms,
            batches,
            most_cells,
            device,
        )
        self.members = plan.tree.members
        self.sender, self.place = [0] * len(plan.bags), [0] * len(plan.bags)
        for number, batch in enumerate(batches):
            for place, unit in enumerate(batch.units):
                self.sender[unit], self.place[unit] = number, place
        self.unread = [len(batch.units) for batch in batches]
        self.compiled: set[tuple[int, int]] = set()
        self.shapes: dict[int, tuple[int, ...]] = {}
        # Where each column's lattice lies in the pool of the stage being built.
        self.start, self.stride, self.lattice_place = np.zeros((3, len(plan.unit_of)), np.int64)

    def tensor(self, indices: np.ndarray | list[int]) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(indices, np.int64)).to(self.device)

    def stage(self, numbers: Sequence[int]) -> Stage:
        batches = [self.batches[number] for number in numbers]
        units = np.array([unit for batch in batches for unit in batch.units])
        lattices, held = self._pool(units)
        alike: dict[int, list[Batch]] = {}
        for batch in batches:
            alike.setdefault(batch.form, []).append(batch)
        chunks = [self._chunks(same) for same in alike.values()]
        position = {form: i for i, form in enumerate(alike)}
        steps, places = np.nonzero(self.members[units] >= 0)
        columns = self.members[units[steps], places]
        return Stage(
            lattices,
            self.tensor(held) if len(held) else None,
            chunks,
            [self._task(batch, position[batch.form]) for batch in batches],
            [len(batch.units) for batch in batches],
            self.tensor(self.members[units, 0]),
            self.tensor(columns),
            self.tensor(steps) if len(steps) > len(units) else None,
            self.tensor(self.start[columns, None]),
            self.tensor(self.stride[columns, None]),
        )

    def _pool(self, units: np.ndarray) -> tuple[list[tuple[int, Tensor]], np.ndarray]:
        plan, lattices, filled = self.plan, [], 0
        involved = np.unique(plan.bags[units])
        involved = involved[involved >= 0]
        for kernel in np.unique(plan.kernel_of[involved]).tolist():
            own = involved[plan.kernel_of[involved] == kernel]
            columns = plan.tree.columns(own)
            self.lattice_place[columns] = np.arange(len(columns))
            self.start[columns], self.stride[columns] = filled + np.arange(len(columns)), len(columns)
            filled += len(columns) * plan.sizes[own[0]]
            lattices.append((kernel, self.tensor(columns)))

        counts = plan.term_start[units + 1] - plan.term_start[units]
        entries = np.repeat(plan.term_start[units] - counts.cumsum() + counts, counts) + np.arange(
            counts.sum()
        )
        found = [np.empty(0, np.int64)]
        for family in np.unique(plan.term_family[entries]).tolist():
            cliques = plan.term_clique[entries[plan.term_family[entries] == family]]
            found.append(self.terms[family].cliques[cliques][plan.clique_axes[family][cliques] < 0])
        held = np.unique(np.concatenate(found))
        self.start[held] = filled + np.arange(len(held))
        return lattices, held

    def _shape(self, batch: Batch) -> tuple[int, ...]:
        if batch.form not in self.shapes:
            bag = self.plan.bags[batch.units[0]]
            self.shapes[batch.form] = tuple(self.plan.sizes[bag[bag >= 0]].tolist())
        return self.shapes[batch.form]

    def _chunks(self, batches: list[Batch]) -> list[Chunk]:
        plan, first, shape = self.plan, batches[0].units[0], self._shape(batches[0])
        entries = range(plan.term_start[first], plan.term_start[first + 1])
        axes = {0}.union(
            *(plan.clique_axes[plan.term_family[e]][plan.term_clique[e]].tolist() for e in entries)
        )
        cells = math.prod(
            shape if plan.couples[plan.kernel_of[first]] else (shape[a] for a in axes if a >= 0)
        )
        compiled = [(batch.form, len(batch.units)) in self.compiled for batch in batches]
        costs = [
            self.most_cells + 1 if alone else cells * len(b.units)
            for b, alone in zip(batches, compiled, strict=True)
        ]
        return [self._chunk(run, shape, len(entries)) for run in runs_within(batches, costs, self.most_cells)]

    def _chunk(self, batches: Sequence[Batch], shape: tuple[int, ...], term_count: int) -> Chunk:
        plan, form = self.plan, batches[0].form
        units = np.array([unit for batch in batches for unit in batch.units])
        columns = self.members[units][:, self.members[units[0]] >= 0].T
        found = [self._term(plan.term_start[units] + t, shape) for t in range(term_count)]
        found.sort(key=lambda one: math.prod(one[0].shape))
        terms, arguments = (
            [term for term, _, _ in found],
            [index for _, indices, _ in found for index in indices],
        )
        compiled = (form, len(batches[0].units)) in self.compiled
        return Chunk(
            int(plan.kernel_of[units[0]]),
            shape,
            [len(batch.units) for batch in batches],
            self.tensor(plan.bags[units, : len(shape)].T),
            self.tensor(columns),
            self.tensor(self.lattice_place[columns.ravel()]),
            terms,
            self.tensor(np.concatenate(arguments, axis=None) if arguments else []),
            [index.size for index in arguments],
            [tensor for _, _, selected in found for tensor in selected],
            (form, len(units), *(term.argument_shapes for term in terms)) if compiled else None,
        )

    def _term(
        self, entries: np.ndarray, shape: tuple[int, ...]
    ) -> tuple[Term, list[np.ndarray], list[Tensor]]:
        """A term of like steps, the rows of the pool for each of its arguments, and what else it needs."""
        family, cliques = self.plan.term_family[entries[0]], self.plan.term_clique[entries]
        terms, axes = self.terms[family], self.plan.clique_axes[family][cliques]
        arguments = []
        for columns, along in zip(terms.cliques[cliques].T, axes.T, strict=True):
            index = self.start[columns].reshape(*[1] * len(shape), -1)
            for axis in set(along.tolist()) - {-1}:
                points = np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis))
                index = index + points * (self.stride[columns] * (along == axis))
            arguments.append(index)
        used, selected = axes[0].tolist(), terms.select(cliques, self.device)
        covered = (*(size if axis in used else 1 for axis, size in enumerate(shape)), len(cliques))
        return (
            Term(terms, tuple(index.shape for index in arguments), len(selected), covered),
            arguments,
            selected,
        )

    def _task(self, batch: Batch, form: int) -> BatchPlan:
        shape, incoming, release = self._shape(batch), [], []
        for children in map(list, zip(*batch.children, strict=True)):
            senders, picks = self._picks(children)
            axes = int(self.plan.message_axes[children[0]])
            view = (*(size if axes >> axis & 1 else 1 for axis, size in enumerate(shape)), len(children), -1)
            incoming.append(Incoming(senders, picks, view))
            release += [sender for sender in senders if not self.unread[sender]]
        if len(shape) > 1:
            return BatchPlan(form, incoming, release, None)
        return BatchPlan(
            form, incoming, release, self.tensor(self.members[batch.units, 0] // self.plan.tree.model.p)
        )

    def _picks(self, children: list[int]) -> tuple[list[int], Tensor | slice | None]:
        sender = self.sender[children[0]]
        if self.batches[sender].units == children:
            self.unread[sender] = 0
            return [sender], None
        offsets: dict[int, int] = {}
        picks, joined = [], 0
        for child in children:
            sender = self.sender[child]
            if sender not in offsets:
                offsets[sender] = joined
                joined += len(self.batches[sender].units)
            picks.append(offsets[sender] + self.place[child])
            self.unread[sender] -= 1
        run = range(picks[0], picks[0] + len(picks))
        return list(offsets), slice(run.start, run.stop) if picks == list(run) else self.tensor(picks)
