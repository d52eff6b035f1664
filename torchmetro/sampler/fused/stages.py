"""A plan turned into the index arrays that the fused steps read.

The lattice of a *listed* column is its support in ascending order, the same in every row. A term over listed
columns is therefore tabulated once for all rows. Any other is evaluated row by row, on the kernels' lattices.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...data.lanes import LANES
from ...models.support import by_support, states
from ...proposals.base import Kernel
from ..program import runs_within
from ..schedule import Plan, row_numbers
from .arrays import Runs, StepArrays
from .assembly import strides_of

_MOST_LISTED = 64  # states of a held column
_LARGEST_LOOKUP = 2**14  # cells of a term with held columns
_STAGE_CELLS = 2**20  # in the tables of a stage, whose coefficients are written out
_MOST_CELLS = 2**24  # places are counted in floats
_ALWAYS_AFFORDABLE = 2**25  # bytes, so that a small budget does not change the rounding
_BLOCK_NUMBERS = 2**22  # in the messages of a block of rows
_MOST_ROWS = {False: 8192, True: 512}  # by whether torch works on each row too


class Group(NamedTuple):
    """Like terms, for one call of their potential."""

    family: int
    cliques: np.ndarray
    axes: list[int]  # of the table, for each argument; -1 for a held column that is not tabulated
    shape: tuple[int, ...]


class FusedStage(NamedTuple):
    steps: StepArrays
    tabulated: list[Group]
    evaluated: list[Group]  # the first formulas
    lattices: list[
        tuple[int, np.ndarray]
    ]  # a kernel and its columns. Their log-weights are the other formulas.
    slots: int  # of memory, per block


class FusedPlan:
    """Whatever does not depend on the number of rows."""

    lanes = LANES

    def __init__(self, plan: Plan, kernels: Sequence[Kernel], copies: int) -> None:
        tree, model = plan.tree, plan.tree.model
        self.plan, self.order = plan, tree.elimination.order
        self.weighted = [kernel.weighted for kernel in kernels]
        self.kernel_of = plan.kernel_of[plan.unit_of]
        self.held = self.kernel_of < 0
        counts = np.tile([support.size for support in model.support], tree.replicas)
        lists = np.array([kernel.lists_states for kernel in kernels] + [False])[self.kernel_of]
        self.listed = lists | (self.held & (counts <= _MOST_LISTED))
        self.sizes = np.where(self.listed, counts, plan.sizes[plan.unit_of]).astype(np.int64)
        # The highest state fills up the rows of shorter supports.
        self.states = np.zeros((model.p, self.sizes[self.listed].max(initial=1)))
        for support, columns in by_support(model.support).items():
            if support.size <= self.states.shape[1]:
                self.states[columns] = support.high
                self.states[columns, : int(support.size)] = states(support)

        self.tabulated = []
        for terms in plan.terms:
            held, cells = self.held[terms.cliques].any(1), self.sizes[terms.cliques].prod(1, dtype=float)
            self.tabulated.append(self.listed[terms.cliques].all(1) & ~(held & (cells > _LARGEST_LOOKUP)))
        self.entry_unit = np.repeat(np.arange(len(plan.bags)), np.diff(plan.term_start))
        self.evaluated = np.zeros(len(self.entry_unit), bool)
        for family, tabulated in enumerate(self.tabulated):
            own = plan.term_family == family
            self.evaluated[own] = ~tabulated[plan.term_clique[own]]
        self.by_rows = bool(self.evaluated.any() or not (self.listed | self.held).all())
        self._place_messages(int(plan.sizes.max()) + copies + 1)

    def _place_messages(self, top: int) -> None:
        """Give each message slots that one of the same size has left, or new ones."""
        plan = self.plan
        lengths, parents = (plan.cells // plan.sizes[:-1] + 1).tolist(), plan.parent.tolist()
        slots, free, read = [0] * len(lengths), dict[int, list[int]](), dict[int, list[int]]()
        for unit in self.order.tolist():
            if spare := free.get(lengths[unit]):
                slots[unit] = spare.pop()
            else:
                slots[unit], top = top + 1, top + lengths[unit]
            read.setdefault(parents[unit] if parents[unit] >= 0 else unit, []).append(unit)
            for sender in read.pop(unit, ()):
                free.setdefault(lengths[sender], []).append(slots[sender])
        self.outgoing, self.message_slots = np.array(slots), top

    def fits(self, budget: int) -> bool:
        slots = self.message_slots + self.plan.cells.max() * self.by_rows
        return bool(
            self.plan.cells.max() <= _MOST_CELLS and 8 * LANES * slots <= max(budget, _ALWAYS_AFFORDABLE)
        )

    def block_rows(self, affordable: int) -> int:
        """Enough to repay a stage's set-up, and few enough for the cache."""
        rows = np.clip(_BLOCK_NUMBERS // self.message_slots, 4 * LANES, _MOST_ROWS[self.by_rows])
        return max(LANES, min(affordable, self.plan.tree.replicas * int(rows)))

    def stages(self, numbers_per_row: int, eager: Collection[int]) -> list[FusedStage]:
        """`eager` has the families whose tables torch fills, where the others only need their arguments."""
        plan, numbers = self.plan, np.zeros(len(self.entry_unit))
        for family, terms in enumerate(plan.terms):
            own = np.flatnonzero(self.evaluated & (plan.term_family == family))
            sizes = self.sizes[terms.cliques[plan.term_clique[own]]].astype(float)
            cells = np.minimum(sizes.prod(1), plan.cells[self.entry_unit[own]])
            numbers[own] = cells if family in eager else np.maximum(sizes.sum(1), 2 * cells / sizes.max(1))
        per_unit = np.bincount(self.entry_unit, numbers, len(plan.bags)) + 1
        per_unit += ~self.listed[plan.tree.members[:, 0]] * plan.sizes[:-1] * (plan.tree.members >= 0).sum(1)
        shares = np.maximum(per_unit / numbers_per_row, plan.cells / _STAGE_CELLS)[self.order]
        return [
            _StageBuilder(self, np.asarray(units)).stage()
            for units in runs_within(self.order, shares.tolist(), 1)
        ]


class _StageBuilder:
    def __init__(self, fused: FusedPlan, units: np.ndarray) -> None:
        self.fused, self.plan, self.units = fused, fused.plan, units
        self.step_of = np.full(len(self.plan.bags) + 1, -1)
        self.step_of[units] = np.arange(len(units))
        self.width = self.plan.bags.shape[1]
        self.filled = np.full(len(units), fused.message_slots)  # each step's next free slot
        # Each part's first column is the step.
        self.parts: dict[str, list[np.ndarray]] = {name: [] for name in StepArrays._fields[5:]}
        self.tabulated: list[Group] = []
        self.evaluated: list[Group] = []
        self.numbers = 0  # tabulated so far

    def stage(self) -> FusedStage:
        plan, fused, units = self.plan, self.fused, self.units
        entries = np.flatnonzero(self.step_of[fused.entry_unit] >= 0)
        for family in np.unique(plan.term_family[entries]).tolist():
            own = entries[plan.term_family[entries] == family]
            steps, cliques = self.step_of[fused.entry_unit[own]], plan.term_clique[own]
            for add, some in (
                (self._tabulate, ~fused.evaluated[own]),
                (self._evaluate, fused.evaluated[own]),
            ):
                if some.any():
                    add(family, steps[some], cliques[some])
        lattices = list(self._lattices())
        self._messages()
        bags, widths = plan.bags[units], {"tabulated": 1 + self.width, "operands": 2 + self.width}
        runs = [self._runs(parts, widths.get(name, 3)) for name, parts in self.parts.items()]
        columns = plan.tree.members[bags, 0]
        columns[:, 1:][(bags[:, 1:] < 0) | ~fused.listed[columns[:, 1:]]] = -1
        own = columns[:, 0]
        fields = plan.sizes[bags], columns, fused.outgoing[units], own // plan.tree.model.p, fused.listed[own]
        steps = StepArrays._make([*(np.ascontiguousarray(field, np.int64) for field in fields), *runs])
        return FusedStage(steps, self.tabulated, self.evaluated, lattices, int(self.filled.max()))

    def _tabulate(self, family: int, steps: np.ndarray, cliques: np.ndarray) -> None:
        columns = self.plan.terms[family].cliques[cliques]
        sizes, held = self.fused.sizes[columns], self.fused.held[columns]
        # Terms of nearly one shape are padded to it, which saves calls.
        for some in _alike(np.column_stack([np.ceil(np.log2(sizes)), held])):
            order, count = np.argsort(~held[some[0]], kind="stable"), held[some[0]].sum()
            shape = tuple(sizes[some].max(0)[order].tolist())
            self.tabulated.append(Group(family, cliques[some], order.argsort().tolist(), shape))
            places = self.numbers + math.prod(shape) * np.arange(len(some))
            self.numbers += math.prod(shape) * len(some)
            axes = self.plan.clique_axes[family][cliques[some]][:, order[count:]]
            if not count:
                self._add("tabulated", steps[some], places, self._along(axes, strides_of(shape)))
                continue
            pairs = np.stack(
                np.broadcast_arrays(columns[some][:, order[:count]], strides_of(shape)[:count]), 2
            )
            slots = self._operands(steps[some], axes, shape[count:])
            self._add(
                "lookups", steps[some], slots, math.prod(shape[count:]), places, pairs.reshape(len(some), -1)
            )

    def _evaluate(self, family: int, steps: np.ndarray, cliques: np.ndarray) -> None:
        axes = self.plan.clique_axes[family][cliques]
        sizes = np.where(axes < 0, 1, self.fused.sizes[self.plan.terms[family].cliques[cliques]])
        # Columns of one group share an axis, which is known by the first of them.
        firsts = np.where(axes < 0, -1, (axes[:, :, None] == axes[:, None]).argmax(2))
        for some in _alike(np.column_stack([firsts, sizes])):
            first, size = firsts[some[0]].tolist(), sizes[some[0]].tolist()
            order = sorted(
                set(first) - {-1}, key=lambda one: (size[one], one)
            )  # the interpreter's strips last
            shape = tuple(size[one] for one in order)
            slots = self._operands(steps[some], axes[some][:, order], shape)
            self._add("formulas", steps[some], slots, len(self.evaluated), np.arange(len(some)))
            own_axes = [order.index(one) if one >= 0 else -1 for one in first]
            self.evaluated.append(Group(family, cliques[some], own_axes, shape))

    def _lattices(self) -> Iterator[tuple[int, np.ndarray]]:
        plan, formula = self.plan, len(self.evaluated)
        involved = np.unique(plan.bags[self.units])
        columns = plan.tree.columns(involved[involved >= 0])
        columns = columns[~self.fused.listed[columns]]
        for kernel in np.unique(self.fused.kernel_of[columns]).tolist():
            own = columns[self.fused.kernel_of[columns] == kernel]
            yield kernel, own
            if self.fused.weighted[kernel]:
                places = np.flatnonzero(self.step_of[plan.unit_of[own]] >= 0)
                steps = self.step_of[plan.unit_of[own[places]]]
                slots = self._operands(
                    steps, np.zeros((len(steps), 1), np.int64), (self.fused.sizes[own[0]],)
                )
                self._add("formulas", steps, slots, formula, places)
                formula += 1

    def _messages(self) -> None:
        plan, order = self.plan, self.fused.order
        senders = order[self.step_of[plan.parent[order]] >= 0]
        later, parents = plan.bags[senders, 1:], plan.parent[senders]
        sizes = plan.sizes[later]
        strides = sizes[:, ::-1].cumprod(1)[:, ::-1] // sizes * (later >= 0)
        axes = (plan.bags[parents][:, None] == later[:, :, None]).argmax(2)
        self._add(
            "operands", self.step_of[parents], 1, self.fused.outgoing[senders], self._along(axes, strides)
        )

    def _operands(self, steps: np.ndarray, axes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Make room for tables of this shape, along these axes of their bags. Returns their slots."""
        order = steps.argsort(kind="stable")
        earlier = np.empty_like(steps)
        earlier[order] = np.arange(len(steps)) - np.searchsorted(steps[order], steps[order])
        slots = self.filled[steps] + earlier * math.prod(shape)
        np.add.at(self.filled, steps, math.prod(shape))
        self._add("operands", steps, 0, slots, self._along(axes, strides_of(shape)))
        return slots

    def _along(self, axes: np.ndarray, strides: Sequence[int] | np.ndarray) -> np.ndarray:
        """Strides along a term's own axes -> along those of its bag."""
        result = np.zeros((len(axes), self.width), np.int64)
        np.add.at(result, (np.arange(len(axes))[:, None], axes), np.broadcast_to(strides, axes.shape))
        return result

    def _add(self, name: str, steps: np.ndarray, *fields: np.ndarray | int) -> None:
        full = (field if np.ndim(field) else np.full(len(steps), field) for field in fields)
        self.parts[name].append(np.column_stack([steps, *full]))

    def _runs(self, parts: list[np.ndarray], least_width: int) -> Runs:
        table = np.zeros(
            (sum(map(len, parts)), max([1 + least_width, *(p.shape[1] for p in parts)])), np.int64
        )
        for part, stop in zip(parts, np.cumsum(list(map(len, parts))), strict=True):
            table[stop - len(part) : stop, : part.shape[1]] = part
        table = table[table[:, 0].argsort(kind="stable")]
        return Runs(np.searchsorted(table[:, 0], np.arange(len(self.units) + 1)), table[:, 1:].copy())


def _alike(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct row."""
    numbers = row_numbers(keys.astype(np.int64))
    return np.split(numbers.argsort(kind="stable"), np.bincount(numbers).cumsum()[:-1])
