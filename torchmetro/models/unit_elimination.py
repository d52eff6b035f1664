"""Exact draws of a finite group, by variable elimination among its own columns.

Once the other columns are fixed, only the edges within the group are left. A window of a chain, or a patch of
a grid, then has a narrow graph, however many states it has and however wide the model's graph is.

A *scope* is a tuple of ascending members of the group. A table over a scope is in logarithms, and has an axis
for each of those members and a last axis for the rows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.noise import Noise
from ..runtime.transfers import to_device
from .conditional_law import draw_index
from .support import Support, states

Scope = tuple[int, ...]
MOST_ELIMINATED_CELLS = 2**15  # for each row, in all the bag tables of a group


class EliminationOrder(NamedTuple):
    members: list[int]
    cells: int  # for each row, in all the bag tables


def elimination_order(sizes: Sequence[int], scopes: Sequence[Scope]) -> EliminationOrder | None:
    """The members, with the smallest bag table next at each step. None if the tables would be too large."""
    bags = {member: {member} for member in range(len(sizes))}
    for scope in scopes:
        for member in scope:
            bags[member].update(scope)

    def cells(member: int) -> int:
        return math.prod(sizes[other] for other in bags[member])

    order = []
    total_cells = 0
    while bags:
        member = min(bags, key=cells)
        total_cells += cells(member)
        if total_cells > MOST_ELIMINATED_CELLS:
            return None
        neighbours = bags.pop(member) - {member}
        for other in neighbours:
            bags[other] = (bags[other] | neighbours) - {member}
        order.append(member)
    return EliminationOrder(order, total_cells)


class _Step(NamedTuple):
    member: int
    later: Scope  # the other members of its bag
    bag_table: Tensor  # (the member's states, configurations of the later members, n)


class EliminatedUnit:
    """Sums out the members in `order`, and draws them in the reverse order.

    Attributes:
        log_mass: (n,), the logarithm of the sum over all states of the group.
    """

    def __init__(
        self, supports: Sequence[Support], order: list[int], term_tables: dict[Scope, Tensor], x: Tensor
    ) -> None:
        self._supports = supports
        self._steps = []
        n = len(x)
        waiting = list(term_tables.items())  # the term tables and messages that no step has taken yet
        for member in order:
            taken = [(scope, values) for scope, values in waiting if member in scope]
            waiting = [(scope, values) for scope, values in waiting if member not in scope]
            bag = sorted({member}.union(*(scope for scope, _ in taken)))
            bag_table = x.new_zeros(*[self._size(other) for other in bag], n)
            for scope, values in taken:
                bag_table += values.reshape(*[self._size(other) if other in scope else 1 for other in bag], n)

            bag_table = bag_table.movedim(bag.index(member), 0)
            later = tuple(other for other in bag if other != member)
            waiting.append((later, bag_table.logsumexp(0)))
            self._steps.append(_Step(member, later, bag_table.reshape(self._size(member), -1, n)))
        self.log_mass = torch.stack([message for _, message in waiting]).sum(0)

    def _size(self, member: int) -> int:
        return int(self._supports[member].size)

    def draw(self, count: int, noise: Noise) -> Tensor:
        """(count, n, m) independent draws."""
        codes: dict[int, Tensor] = {}
        for member, later, bag_table in reversed(self._steps):
            uniform = noise.child(member).uniform(count, torch.float64)
            configuration = torch.zeros_like(uniform, dtype=torch.int64)
            for other in later:
                configuration = configuration * self._size(other) + codes[other]
            log_weights = bag_table.gather(1, configuration.expand(len(bag_table), -1, -1))
            codes[member] = draw_index(log_weights, uniform)
        columns = [
            to_device(torch.tensor(states(support), dtype=torch.float64), noise.device)[codes[member]]
            for member, support in enumerate(self._supports)
        ]
        return torch.stack(columns, -1)
