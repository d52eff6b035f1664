"""The log-terms of a density, as families of like cliques that one call evaluates."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..models.base import Model, on_device
from ..models.factors import Factor
from ..models.support import by_support, states
from ..proposals.base import JunctionTree

# Entries in one call of a black box, and cells in one tabulation of a potential.
_CHUNK = 2**18


def _is_ready(module: nn.Module, device: torch.device, dtype: torch.dtype) -> bool:
    """Whether it can be used as it is, which spares a slow copy."""
    return not list(module.parameters()) and all(
        one.device == device and (one.dtype == dtype or not one.is_floating_point())
        for one in module.buffers()
    )


class FactorTerms:
    """A `Factor`, repeated in each replica of the variables."""

    def __init__(self, factor: Factor, tree: JunctionTree) -> None:
        self.factor = factor
        shifts = np.arange(tree.replicas)[:, None, None] * tree.model.p
        variables = factor.variables.cpu().numpy()
        self.cliques = (variables + shifts).reshape(-1, variables.shape[1])
        self._params = [param.cpu()[:, None] for param in factor.params]

    def placed(self, device: torch.device, dtype: torch.dtype) -> FactorTerms:
        terms = copy.copy(self)
        if isinstance(self.factor.log_potential, nn.Module) and not _is_ready(self.factor, device, dtype):
            terms.factor = copy.deepcopy(self.factor).to(device, dtype)
        # A parameter that is the same for all cliques needs no lookup, and broadcasts faster.
        params = [param[:1] if bool((param == param[0]).all()) else param for param in self._params]
        terms._params = [param.to(device, dtype if param.is_floating_point() else None) for param in params]
        return terms

    def select(self, cliques: np.ndarray, device: torch.device) -> list[Tensor]:
        """What `evaluate` needs to know about these cliques."""
        return [param if len(param) == 1 else param[cliques % len(param)] for param in self._params]

    def evaluate(
        self, values: Sequence[Tensor], selected: list[Tensor], shape: Sequence[int], x: Tensor
    ) -> Tensor:
        return self.factor.evaluate(values, selected, shape)


class BlackBoxTerms:
    """For each of some units, the change in the log-density as it moves, under each value of its neighbours.

    The later neighbours alone vary; everything else keeps its observed value. These changes telescope to the
    log-density, provided that it is finite at every point queried.
    """

    def __init__(self, model: Model, cliques: np.ndarray) -> None:
        self.model, self.cliques = model, cliques

    def placed(self, device: torch.device, dtype: torch.dtype) -> BlackBoxTerms:
        return BlackBoxTerms(on_device(self.model, device), self.cliques)

    def select(self, cliques: np.ndarray, device: torch.device) -> list[Tensor]:
        replicas, variables = np.divmod(self.cliques[cliques], self.model.p)
        return [torch.from_numpy(replicas[:, 0]).to(device), torch.from_numpy(variables).to(device)]

    def evaluate(
        self, values: Sequence[Tensor], selected: list[Tensor], shape: Sequence[int], x: Tensor
    ) -> Tensor:
        replicas, variables = selected
        rows, p = x.shape[1], self.model.p
        # Two sums of p terms nearly cancel here, which float32 cannot afford.
        observed = (
            x.view(-1, p, rows).transpose(1, 2).to(torch.float64, memory_format=torch.contiguous_format)
        )
        changes = (
            torch.stack([value.expand(*shape) for value in values], -1).view(-1, rows, len(values)).double()
        )
        results = observed.new_empty(len(changes), rows)
        for step, (source, columns) in enumerate(zip(replicas.split(1), variables, strict=True)):
            queries = changes[step :: len(replicas)].split(max(1, _CHUNK // (rows * p)))
            base = observed.index_select(0, source)
            answers = []
            for query in queries:
                points = base.expand(len(query), rows, p).clone().index_copy_(2, columns, query)
                answers.append(self.model.unchecked_log_prob(points))
            results[step :: len(replicas)] = torch.cat(answers)
        table = results.view(*shape)
        # One zero or NaN anywhere voids the argument above, so it spoils the row for the sweep to report.
        spoiled = (table * 0).flatten(0, -3).sum(0)
        return (table - table[0]).add_(spoiled).to(x.dtype)


Terms = FactorTerms | BlackBoxTerms


def density_terms(tree: JunctionTree) -> list[Terms]:
    model = tree.model
    factors = model.factorise()
    if factors is not None:
        return [FactorTerms(factor, tree) for factor in factors]

    count = len(tree.members) // tree.replicas
    unit_of = column_units(tree)
    adjacent = {frozenset(edge) for edge in unit_of[model.graph_edges()].tolist()}
    by_size: dict[int, list[np.ndarray]] = {}
    for unit in tree.elimination.order.tolist():
        later = tree.elimination.later[unit].tolist()
        neighbours = [v for v in later if v >= 0 and frozenset((unit % count, v % count)) in adjacent]
        clique = tree.columns(np.array([unit, *neighbours]))
        by_size.setdefault(len(clique), []).append(clique)
    return [BlackBoxTerms(model, np.array(cliques)) for cliques in by_size.values()]


def column_units(tree: JunctionTree) -> np.ndarray:
    """The unit of each column."""
    units, places = np.nonzero(tree.members >= 0)
    unit_of = np.empty(len(units), np.int64)
    unit_of[tree.members[units, places]] = units
    return unit_of


def influences(model: Model) -> np.ndarray | None:
    """For each variable, the summed ranges of the log-potentials that involve it.

    None unless every potential is finite over finite supports and cheap to tabulate.
    """
    factors, alike = model.factorise(), by_support(model.support)
    largest = max(support.size for support in alike)
    if factors is None or largest > 256:
        return None
    listed, sizes = np.empty((int(largest), model.p)), np.empty(model.p, np.int64)
    for support, columns in alike.items():
        listed[:, columns], sizes[columns] = np.resize(states(support), len(listed))[:, None], support.size

    influence = np.zeros(model.p)
    for factor in factors:
        variables = factor.variables.cpu().numpy()
        shape = sizes[variables].max(0).tolist()
        if math.prod(shape) > _CHUNK:
            return None
        for part in np.array_split(
            np.arange(len(variables)), -(-len(variables) * math.prod(shape) // _CHUNK)
        ):
            values = [
                torch.from_numpy(listed[:size, columns])
                .to(model.device)
                .view(size, *[1] * (len(shape) - 1 - i), -1)
                for i, (size, columns) in enumerate(zip(shape, variables[part].T, strict=True))
            ]
            values = [value[(None,) * i] for i, value in enumerate(values)]
            table = factor.evaluate(
                values, [param[part] for param in factor.params], (*shape, len(part))
            ).flatten(0, -2)
            ranges = (table.amax(0) - table.amin(0)).cpu().numpy()
            influence += np.bincount(variables[part].ravel(), ranges.repeat(len(shape)), model.p)
    return influence if np.isfinite(influence).all() else None
