"""Ising and Potts models on any graph."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from ...models.factors import Factor, table_factor
from ...models.storage import register
from ...models.support import Finite, Integers
from ...runtime.checks import whole_number
from ...typing import GraphLike, ListLike, NumbersLike, SparseLike
from ..factor_graph import FactorGraph
from ..parameters import LabelledGraph, first_entry, grid_graph, number, numbers, read_graph
from .swendsen_wang import simulate_potts

Coupling = float | NumbersLike | SparseLike | Mapping[Any, float]
Field = float | NumbersLike | Mapping[Any, float | NumbersLike]


def _spin_pair(a: Tensor, b: Tensor, coupling: Tensor) -> Tensor:
    return (a * coupling) * b


def _spin_field(a: Tensor, field: Tensor) -> Tensor:
    return a * field


def _agreement(a: Tensor, b: Tensor, coupling: Tensor) -> Tensor:
    # In place, a comparison stays in floating point, which is several times faster.
    return (a - b).eq_(0) * coupling


class _Spins(FactorGraph):
    _labelled: LabelledGraph
    _coupling: np.ndarray
    _field: np.ndarray

    def saved_arguments(self) -> dict[str, Any]:
        return {"p": self.p, "edges": self._labelled.edges, "coupling": self._coupling, "field": self._field}

    def loaded_arguments(self) -> dict[str, Any]:
        pairs = cast(Factor, self.factors[0])
        loaded = {"edges": pairs.variables.cpu().numpy(), "coupling": pairs.params[0]}
        if len(self.factors) > 1:
            loaded["field"] = self._field_of(cast(Factor, self.factors[1]))
        return {**self.saved_arguments(), **loaded}

    def _field_of(self, factor: Factor) -> Tensor:
        """The argument `field` from which this factor was made."""
        raise NotImplementedError

    @classmethod
    def from_saved(cls, **arguments: Any) -> Self:
        labelled = LabelledGraph(range(arguments.pop("p")), np.asarray(arguments.pop("edges")))
        return super().from_saved(graph=labelled, **arguments)


@register
class Ising(_Spins):
    """Spins of -1 or +1, with log-probability `sum(coupling[s, t] x[s] x[t]) + sum(field[s] x[s])`.

    Args:
        graph: Undirected. Nodes 0..p-1 are their own columns; others take the order of `graph.nodes`.
        coupling: One number, one per edge in the order of `graph.edges`, a mapping from every edge, or a
            symmetric (p, p) matrix that is zero off the graph. Each edge counts once.
        field: One number, one per column, or a mapping from nodes.

    Examples:
        >>> model = tm.Ising.grid((2, 2), coupling=0.5)
        >>> model.log_prob([[1, 1, 1, 1], [1, -1, -1, 1]]).tolist()
        [2.0, -2.0]
    """

    def __init__(self, graph: GraphLike, coupling: Coupling, field: Field = 0.0) -> None:
        labelled = read_graph(graph)
        p = len(labelled.nodes)
        coupling, field = _per_edge(coupling, labelled), _per_node(field, labelled, ())
        factors = [Factor(labelled.edges, _spin_pair, coupling)]
        if field.any():
            factors.append(Factor(np.argwhere(field), _spin_field, field[field != 0]))
        super().__init__(p, factors, Finite((-1, 1)))
        self._labelled, self._coupling, self._field = labelled, coupling, field

    @classmethod
    def grid(cls, shape: ListLike[int], coupling: Coupling, field: Field = 0.0) -> Self:
        """Return the model on a grid that does not wrap, numbered row by row.

        Args:
            shape: Its sides, in any number of dimensions.
            coupling: As for `Ising`. Edges are in the order of `model.graph.edges`.
            field: As for `Ising`, or an array of the grid's shape.
        """
        return cls(grid_graph(shape), coupling, _flatten_grid(field, shape, 0))

    def run_chains(self, n: int, rng: torch.Generator) -> Tensor:
        fields = self._field[:, None] * [-1, 1]
        return simulate_potts(self._labelled.edges, 2 * self._coupling, fields, n, rng).mul_(2).sub_(1)

    def _field_of(self, factor: Factor) -> Tensor:
        (strengths,) = factor.params
        return strengths.new_zeros(self.p).index_add(0, factor.variables[:, 0], strengths)


@register
class Potts(_Spins):
    """Labels with log-probability `sum(coupling[s, t] (x[s] == x[t])) + sum(field[s, x[s]])`.

    `graph` and `coupling` are those of `Ising`.

    Args:
        states: Labels run from 0 to `states - 1`.
        field: One number per state: the same for all nodes, as a (p, states) array, or mapped from nodes.

    Examples:
        >>> model = tm.Potts.grid((2, 2), states=3, coupling=0.5)
        >>> model.log_prob([[2, 2, 2, 2], [0, 0, 1, 2]]).tolist()
        [2.0, 0.5]
    """

    def __init__(self, graph: GraphLike, states: int, coupling: Coupling, field: Field = 0.0) -> None:
        labelled, states = read_graph(graph), whole_number("states", states, 1)
        p = len(labelled.nodes)
        coupling, field = _per_edge(coupling, labelled), _per_node(field, labelled, (states,))
        factors = [Factor(labelled.edges, _agreement, coupling)]
        if field.any():
            factors.append(table_factor(np.arange(p)[:, None], field))
        super().__init__(p, factors, Integers(0, states - 1))
        self._labelled, self._coupling, self._field = labelled, coupling, field

    @classmethod
    def grid(cls, shape: ListLike[int], states: int, coupling: Coupling, field: Field = 0.0) -> Self:
        """Return the model with these `states` on a grid.

        `shape` and `coupling` are those of `Ising.grid`. `field` may also have the shape `(*shape, states)`.
        """
        return cls(grid_graph(shape), states, coupling, _flatten_grid(field, shape, 1))

    def run_chains(self, n: int, rng: torch.Generator) -> Tensor:
        return simulate_potts(self._labelled.edges, self._coupling, self._field, n, rng)

    def saved_arguments(self) -> dict[str, Any]:
        return {**super().saved_arguments(), "states": self._field.shape[1]}

    def _field_of(self, factor: Factor) -> Tensor:
        return factor.get_buffer("log_potential.table").view(self._field.shape)


def _per_edge(coupling: Any, labelled: LabelledGraph) -> np.ndarray:
    nodes, edges = labelled
    if isinstance(coupling, Mapping):
        return _from_edge_mapping(coupling, labelled)
    values = numbers("coupling", coupling.toarray() if hasattr(coupling, "toarray") else coupling)
    if values.shape in ((), (len(edges),)):
        return np.broadcast_to(values, len(edges)).copy()
    if values.shape != (len(nodes), len(nodes)):
        raise ValueError(
            f"coupling has shape {values.shape}. Give one number, one for each of the {len(edges)} edges, "
            f"a mapping from edges, or a symmetric {len(nodes)} x {len(nodes)} matrix."
        )
    uneven = ~np.isclose(values, values.T, rtol=1e-6, atol=1e-12)
    if uneven.any():
        raise ValueError(f"coupling must be symmetric, but only {first_entry('coupling', values, uneven)}.")
    first, second = edges.T
    result = values[first, second]
    values[first, second] = values[second, first] = 0
    if values.any():
        raise ValueError(
            f"{first_entry('coupling', values, values != 0)}, but the graph has no such edge. "
            "Add the edge, or set the entry to zero."
        )
    return result


def _from_edge_mapping(coupling: Mapping[Any, Any], labelled: LabelledGraph) -> np.ndarray:
    pairs = [(labelled.nodes[a], labelled.nodes[b]) for a, b in labelled.edges.tolist()]
    position = {key: i for i, edge in enumerate(pairs) for key in (edge, edge[::-1])}
    values = np.full(len(pairs), np.nan)
    for edge, value in coupling.items():
        if edge not in position:
            raise ValueError(f"coupling names {edge!r}, which is not an edge of the graph.")
        value = number(f"coupling[{edge!r}]", value)
        if values[position[edge]] != value and not np.isnan(values[position[edge]]):
            raise ValueError(f"coupling gives the edge {edge!r} two values, one in each direction.")
        values[position[edge]] = value
    if np.isnan(values).any():
        raise ValueError(f"coupling lacks the edge {pairs[np.isnan(values).argmax()]!r}. List every edge.")
    return values


def _per_node(field: Any, labelled: LabelledGraph, each: tuple[int, ...]) -> np.ndarray:
    shape = (len(labelled.nodes), *each)
    if isinstance(field, Mapping):
        stray = set(field) - set(labelled.nodes)
        if stray:
            raise ValueError(f"field names {stray.pop()!r}, which is not a node of the graph.")
        field = [field.get(node, np.zeros(each)) for node in labelled.nodes]
    values = numbers("field", field)
    if values.shape not in ((), each, shape):
        raise ValueError(f"field has shape {values.shape}. Give one number, or an array of shape {shape}.")
    return np.broadcast_to(values, shape).copy()


def _flatten_grid(field: Any, shape: Any, state_axes: int) -> Any:
    if isinstance(field, Mapping):
        return field
    values = numbers("field", field)
    on_grid = values.ndim == len(shape) + state_axes and values.shape[: len(shape)] == tuple(shape)
    return values.reshape(-1, *values.shape[len(shape) :]) if on_grid else values
