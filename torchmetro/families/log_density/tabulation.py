"""A black box on finite supports, rewritten as tables so that it simulates as fast as a factor graph."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...graph import eliminate
from ...graph.adjacency import adjacency, neighbour_lists
from ...models.base import Model
from ...models.factors import table_factor
from ...models.support import Integers, states
from ...simulation.junction import decode
from ..factor_graph import FactorGraph

_MOST_CELLS = 2**28  # in all queries together
_CHUNK_CELLS = 2**18


class Tables(NamedTuple):
    original: Model
    over_codes: FactorGraph

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        return decode(self.over_codes.simulate(n, rng).T.long().numpy(), self.original.support)


@torch.no_grad()
def tabulate(model: Model) -> Tables | None:
    """The same law, or None if that takes too many queries or meets a value that is not finite.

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
