"""Which steps run as one, and in what order."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..proposals.base import JunctionTree, Kernel
from .terms import Terms, column_units


@dataclass
class Batch:
    """Steps that do not depend on each other and differ only in their numbers."""

    units: list[int]
    form: int  # batches of one form have the same kernels and sizes along their axes, and like terms
    children: list[list[int]] = field(default_factory=list)  # for each unit, those whose messages it gets


class Plan:
    """Every step's axes, terms and messages. Axis 0 is the step's own unit, and the rest follow `later`."""

    def __init__(self, tree: JunctionTree, kernels: Sequence[Kernel], terms: Sequence[Terms]) -> None:
        self.tree, self.terms = tree, terms
        order, later = tree.elimination.order, tree.elimination.later
        count = len(later)
        # One extra entry at the end of these stands for the padding, -1.
        self.kernel_of = np.full(count + 1, -1)
        for number, kernel in enumerate(kernels):
            self.kernel_of[kernel.units] = number
        self.sizes = np.array([*(kernel.size for kernel in kernels), 1])[self.kernel_of]
        self.couples = [kernel.defines("coupling") for kernel in kernels]
        self.bags = np.column_stack([np.arange(count), later])
        self.cells = self.sizes[self.bags].prod(1)
        self.unit_of = column_units(tree)
        self._assign_terms()

        # Which of its parent's axes a unit's message lies along, as a bit mask.
        self.parent = later[:, 0] if later.shape[1] else np.full(count, -1)
        parents_bags = self.bags[self.parent]
        self.message_axes = np.zeros(count, np.int64)
        for axis in range(later.shape[1]):
            along = (parents_bags == later[:, axis, None]).argmax(1)
            self.message_axes |= (later[:, axis] >= 0).astype(np.int64) << along
        group_sizes = (tree.members >= 0).sum(1)
        self._shapes = row_numbers(np.column_stack([group_sizes, self.kernel_of[self.bags]]))[order].tolist()

    def _assign_terms(self) -> None:
        """Give each clique to its first unit. Term t of unit u is entry `term_start[u] + t` of the lists."""
        order, count = self.tree.elimination.order, len(self.bags)
        position = np.full(count, count)
        position[order] = np.arange(len(order))
        self.clique_axes: list[np.ndarray] = []  # per family of terms, (cliques, k); -1 for a held column
        rows, known = [np.empty((5, 0), np.int64)], 0
        for number, terms in enumerate(self.terms):
            units = self.unit_of[terms.cliques]
            held = position[units] == count
            owner = np.take_along_axis(units, position[units].argmin(1)[:, None], 1)[:, 0]
            axes = np.where(held, -1, (self.bags[owner][:, None, :] == units[:, :, None]).argmax(2))
            self.clique_axes.append(axes)
            mirrored, exact = (known + row_numbers(table) for table in (np.sort(axes, 1), axes))
            known += len(axes)
            entries = np.stack([owner, mirrored, exact, np.full_like(owner, number), np.arange(len(owner))])
            rows.append(entries[:, ~held.all(1)])
        table = np.concatenate(rows, 1)
        owner, self._mirrored, self._exact, self.term_family, self.term_clique = table[
            :, np.lexsort(table[1::-1])
        ]
        self.term_start = np.searchsorted(owner, np.arange(count + 1))

    def batches(self, rows: int, target: int, small: int) -> list[Batch]:
        """Batches whose tables hold about `target` cells at most, in an order that frees messages early."""
        order = self.tree.elimination.order
        batches = self._group(self._exact, target // rows)
        # Steps that mirror each other, such as the two ends of a chain, pass their values to a potential in
        # opposite orders. Joining them costs a copy of those values, which pays only for `small` tables.
        if self.cells[order].sum() * rows < len(batches) * small:
            batches = self._group(self._mirrored, target // rows)
        return _depth_first(batches, len(self.bags))

    def _group(self, term_codes: np.ndarray, most_cells: int) -> list[Batch]:
        order = self.tree.elimination.order
        codes, starts = term_codes.tolist(), self.term_start.tolist()
        room = np.maximum(1, most_cells // self.cells)
        forms: dict[tuple, int] = {}
        filling: dict[tuple, Batch] = {}
        waiting: dict[int, tuple[list[int], list[int]]] = {}
        batches = []
        per_unit = (values[order].tolist() for values in (room, self.parent, self.message_axes))
        for unit, shape, capacity, parent, axes in zip(order.tolist(), self._shapes, *per_unit, strict=True):
            # `inputs` is the height in the elimination tree, then each message's axes.
            children, inputs = waiting.pop(unit) if unit in waiting else ([], [0])
            form = forms.setdefault((shape, *codes[starts[unit] : starts[unit + 1]]), len(forms))
            key = (form, *inputs)
            batch = filling.get(key)
            if batch is None or len(batch.units) == capacity:
                batch = filling[key] = Batch([], form)
                batches.append(batch)
            batch.units.append(unit)
            batch.children.append(children)
            if parent in waiting:
                siblings, theirs = waiting[parent]
                siblings.append(unit)
                theirs.append(axes)
                theirs[0] = max(theirs[0], inputs[0] + 1)
            elif parent >= 0:
                waiting[parent] = [unit], [inputs[0] + 1, axes]
        return batches


def _depth_first(batches: list[Batch], count: int) -> list[Batch]:
    batch_of = [0] * count
    for number, batch in enumerate(batches):
        for unit in batch.units:
            batch_of[unit] = number
    sources = [
        sorted({batch_of[c] for children in batch.children for c in children}, reverse=True)
        for batch in batches
    ]
    ordered, seen = [], [False] * len(batches)
    stack = [(number, False) for number in reversed(range(len(batches)))]
    while stack:
        number, ready = stack.pop()
        if ready:
            ordered.append(batches[number])
        elif not seen[number]:
            seen[number] = True
            stack.append((number, True))
            stack.extend((source, False) for source in sources[number] if not seen[source])
    return ordered


def row_numbers(table: np.ndarray) -> np.ndarray:
    """Numbers the distinct rows of a table of small integers from -1 up, in their sorted order."""
    numbers = np.zeros(len(table), np.int64)
    for column in table.T:
        radix = int(column.max(initial=0)) + 2
        if numbers.max(initial=0) > 2**61 // radix:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * radix + column + 1
    return np.unique(numbers, return_inverse=True)[1]
