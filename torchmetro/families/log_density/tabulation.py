"""Densities on finite supports, rewritten as tables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...graph import eliminate
from ...graph.adjacency import adjacency, neighbour_lists
from ...models.base import Model
from ...models.factors import Factor, table_factor
from ...models.support import Integers, Support, states
from ...simulation.junction import decode
from ..factor_graph import FactorGraph

_MOST_CELLS = 2**28  # in all queries together
_CHUNK_CELLS = 2**18
_MOST_TABULATED = 2**22  # cells in the tables of all like terms
_LOOKUP_STEPS = 4  # a traced term of no more operations than this is as fast as a lookup


class Tables(NamedTuple):
    original: Model
    over_codes: FactorGraph

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        return decode(self.over_codes.simulate(n, rng).T.long().numpy(), self.original.support)


@torch.no_grad()
def tabulate(model: Model) -> Tables | None:
    """A black box's law, or None if that takes too many queries or meets a value that is not finite.

    Reset the variables of a row to their first states, one by one. What a reset does to the log-density
    depends only on that variable and its neighbours still to come, and these changes sum to the whole.
    """
    if max(support.size for support in model.support) * model.p > _MOST_CELLS:
        return None
    sizes = [int(support.size) for support in model.support]
    neighbours = neighbour_lists(adjacency(model.p, model.graph_edges()))
    plan = eliminate(model.p, model.graph_edges(), limit=20)
    position = np.argsort(np.argsort(list(map(len, neighbours))) if plan is None else plan.order).tolist()
    cliques = [[j, *(k for k in near if position[k] > position[j])] for j, near in enumerate(neighbours)]
    if sum(math.prod(sizes[k] for k in clique) for clique in cliques) * max(model.p, 64) > _MOST_CELLS:
        return None
    first = torch.tensor([float(support.low) for support in model.support], dtype=torch.float64)
    by_arity: dict[int, list[tuple[list[int], np.ndarray]]] = {}
    for clique in cliques:
        axes = [torch.tensor(states(model.support[k]), dtype=torch.float64) for k in clique]
        answers = []
        for values in torch.cartesian_prod(*axes).view(-1, len(clique)).split(_CHUNK_CELLS // model.p + 1):
            rows = first.repeat(len(values), 1)
            rows[:, clique] = values
            answers.append(model.unchecked_log_prob(rows.to(model.device)).cpu())
        table = torch.cat(answers).view(*map(len, axes))
        if not table.isfinite().all():
            return None
        by_arity.setdefault(len(clique), []).append((clique, (table - table[0]).numpy()))
    factors = [table_factor(*zip(*alike, strict=True)) for alike in by_arity.values()]
    return Tables(model, FactorGraph(model.p, factors, [Integers(0, size - 1) for size in sizes]))


def as_lookups(factors: Sequence[Factor], supports: Sequence[Support]) -> list[Factor]:
    """Traced factors on few states become one table for each clique, where that saves operations."""
    alike: dict[object, list[Factor]] = {}
    for factor in factors:
        slots = [{supports[j] for j in column} for column in factor.variables.T.tolist()]
        uniform = all(len(one) == 1 and min(one).size < math.inf for one in slots)
        alike.setdefault(tuple(map(min, slots)) if uniform else factor, []).append(factor)
    return [
        factor
        for slots, some in alike.items()
        for factor in (_as_lookup(some, slots) if isinstance(slots, tuple) else some)
    ]


def _as_lookup(factors: list[Factor], supports: tuple[Support, ...]) -> list[Factor]:
    cliques, owners = torch.cat([one.variables for one in factors]).unique(dim=0, return_inverse=True)
    steps = sum(len(vars(one.log_potential)["steps"]) * len(one.variables) for one in factors)
    cells = math.prod(support.size for support in supports)
    if steps <= _LOOKUP_STEPS * len(cliques) or len(owners) * cells > _MOST_TABULATED:
        return factors
    axes = [torch.tensor(states(support), dtype=torch.float64) for support in supports]
    tables = torch.zeros(len(cliques), *map(len, axes), dtype=torch.float64)
    for factor, places in zip(factors, owners.split([len(one.variables) for one in factors]), strict=True):
        chunk = int(_CHUNK_CELLS // cells) + 1 if factor.params else len(places)
        for some, *params in zip(*(one.split(chunk) for one in (places, *factor.params)), strict=True):
            shape = (*map(len, axes), len(some) if params else 1)
            values = [grid[..., None].expand(shape) for grid in torch.meshgrid(*axes, indexing="ij")]
            try:
                terms = factor.evaluate(values, params, shape).movedim(-1, 0)
            except IndexError:  # a state that the function refuses is left for the sampler to report
                return factors
            tables.index_add_(0, some, terms.expand(len(some), *shape[:-1]))
    shared = bool((tables == tables[0]).all())
    table = table_factor(cliques[: 1 if shared else None], tables[: 1 if shared else None].numpy())
    return [Factor(cliques, _ByRank(axes, table), *(param.squeeze() for param in table.params))]


class _ByRank(nn.Module):
    """A lookup whose codes are the ranks of the values among their states."""

    def __init__(self, axes: list[Tensor], table: Factor) -> None:
        super().__init__()
        self.lookup, self.are_ranks = (
            table.log_potential,
            [axis.equal(torch.arange(len(axis))) for axis in axes],
        )
        for i, axis in enumerate(axes):
            self.register_buffer(f"borders{i}", (axis[1:] + axis[:-1]) / 2)

    def forward(self, *arguments: Tensor) -> Tensor:
        codes = [
            x if is_rank else torch.bucketize(x.contiguous(), borders).to(x.dtype)
            for x, is_rank, borders in zip(
                arguments, self.are_ranks, self.buffers(recurse=False), strict=False
            )
        ]
        return self.lookup(*codes, *arguments[len(codes) :])
