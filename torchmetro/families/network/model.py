"""Directed networks of bounded width, as `fit` learns them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...graph.elimination import Elimination, follow
from ...models.conditional_law import ConditionalLaws
from ...models.factor_law import FactorLaws
from ...models.storage import register
from ...models.support import Support
from ...runtime.noise import numpy_generator
from ..factor_graph import FactorGraph
from .factors import network_factors
from .node import Node, draw

_ARRAYS = ("parents", "knots", "coefficients", "scores", "shape")


@register
class Network(FactorGraph):
    """The product of each column's law given its parents, which come before it in `order`.

    The other arguments hold the fields of every column's `Node`, end to end; `sizes` is (p, 5) and gives
    their lengths. Build one with `Network.of`.
    """

    def __init__(
        self, support: Sequence[Support], order: Any, laws: Sequence[str], sizes: Any, **arrays: Any
    ) -> None:
        fields = []
        for name, ends in zip(_ARRAYS, np.asarray(sizes).cumsum(0).T.tolist(), strict=True):
            joined = np.asarray(arrays[name])
            fields.append([joined[start:stop] for start, stop in pairwise([0, *ends[:-1], len(joined)])])
        nodes = []
        for law, parents, knots, coefficients, scores, shape in zip(laws, *fields, strict=True):
            node = Node(law, tuple(parents.tolist()), knots, coefficients, scores, shape)
            nodes.append(node._replace(coefficients=coefficients.reshape(-1, node.outputs)))
        super().__init__(len(nodes), network_factors(nodes, support), support)
        self._nodes, self._order = tuple(nodes), np.asarray(order)

    @classmethod
    def of(cls, nodes: Sequence[Node], order: Sequence[int], support: Sequence[Support]) -> Network:
        return cls(**_pack(nodes, order, support))

    def extra_repr(self) -> str:
        return f"p={self.p}, width={self._elimination().width}"

    def _elimination(self) -> Elimination:
        """The bags of the k-tree that the network was grown on, trimmed to what the parents need."""
        return follow([node.parents for node in self._nodes], self._order[::-1].tolist())

    def graph_edges(self) -> np.ndarray:
        # With the fill included the graph is chordal, so that the sampler finds these very bags.
        later = self._elimination().later
        return np.column_stack([np.nonzero(later >= 0)[0], later[later >= 0]])

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        stream = numpy_generator(rng)
        columns = np.empty((self.p, n))
        for j in self._order:
            node = self._nodes[j]
            parents = [(self._nodes[v].knots, columns[v]) for v in node.parents]
            columns[j] = draw(node, self.support[j], parents, n, stream)
        return torch.from_numpy(columns.T.copy())

    def given(self, x: Tensor) -> ConditionalLaws:
        return FactorLaws(x, self.support, self.factorise(), self._landmarks)

    def _landmarks(self, column: int) -> np.ndarray:
        """The middle of each piece between the knots. Those follow the column's marginal law."""
        knots = self._nodes[column].knots
        return (knots[1:] + knots[:-1]) / 2

    def log_normaliser(self) -> float:
        return 0.0

    def saved_arguments(self) -> dict[str, Any]:
        return _pack(self._nodes, self._order.tolist(), self.support)


def _pack(nodes: Sequence[Node], order: Sequence[int], support: Sequence[Support]) -> dict[str, Any]:
    arguments: dict[str, Any] = {"support": list(support), "laws": [node.law for node in nodes]}
    fields = [[np.asarray(getattr(node, name)).ravel() for node in nodes] for name in _ARRAYS]
    for name, parts in zip(_ARRAYS, fields, strict=True):
        joined = np.concatenate(parts).astype(np.int64 if name == "parents" else np.float64, copy=False)
        arguments[name] = torch.from_numpy(joined)
    sizes = np.array([[len(part) for part in parts] for parts in fields]).T
    return {**arguments, "order": torch.tensor(order), "sizes": torch.from_numpy(sizes.copy())}
