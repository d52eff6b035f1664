"""Discrete models small enough to enumerate."""

import math

import networkx as nx
import numpy as np
import torch

import torchmetro as tm


def _wavy(a, b, slope, phase):
    return slope * torch.sin(1.3 * a + 0.7 * b + a * b + phase)


def on_graph(graph, support, seed=0, strength=1.0):
    """Lopsided potentials on every edge and node, so that no symmetry hides a mistake."""
    rng, p = np.random.default_rng(seed), len(graph)
    edges = np.array(graph.edges, int).reshape(-1, 2)
    factors = [
        tm.Factor(edges, _wavy, strength * rng.uniform(0.5, 1.5, len(edges)), rng.uniform(0, 6, len(edges))),
        tm.Factor(np.arange(p)[:, None], torch.mul, rng.normal(0, 0.3, p)),
    ]
    return tm.FactorGraph(p, factors, support)


def no_two_adjacent(p):
    pairs = [[j, j + 1] for j in range(p - 1)]
    barred = tm.Factor(pairs, lambda a, b: torch.where(a * b > 0, -math.inf, 0.4 * a - 0.2 * b))
    return tm.FactorGraph(p, [barred], tm.Integers(0, 1))


def triple_cliques():
    triples = tm.Factor([[0, 1, 2], [3, 2, 1]], lambda a, b, c, w: w * a * b * c + 0.3 * a * c, [0.7, -0.5])
    return tm.FactorGraph(
        4, [triples], [tm.Finite([-1, 1]), tm.Integers(0, 2), tm.Finite([-1, 1]), tm.Integers(1, 2)]
    )


def untraceable(function):
    """The same function, behind a branch on the values."""
    return lambda x: function(x) if x.is_meta or not x.isnan().all() else x[..., 0]


def black_box(model):
    return tm.LogDensity(untraceable(model.unchecked_log_prob), model.graph, model.support)


BINARY, THREE = tm.Finite([-1, 1]), tm.Integers(0, 2)
MIXED = [tm.Finite([-0.3, 0.1, 1.7]), tm.Finite([2]), tm.Integers(-1, 2), tm.Finite([0, 3])]

MODELS = {
    "one variable": lambda: on_graph(nx.empty_graph(1), tm.Integers(0, 6)),
    "chain": lambda: on_graph(nx.path_graph(4), THREE),
    "long lattices": lambda: on_graph(nx.path_graph(3), tm.Integers(0, 5)),
    "strong chain": lambda: on_graph(nx.path_graph(3), THREE, strength=5),
    "cycle": lambda: on_graph(nx.cycle_graph(5), BINARY),
    "tree": lambda: on_graph(nx.Graph([(0, 3), (1, 3), (3, 2), (2, 4)]), BINARY),
    "triple cliques": triple_cliques,
    "disconnected": lambda: on_graph(nx.disjoint_union_all([nx.path_graph(k) for k in (2, 2, 1)]), BINARY),
    "mixed supports": lambda: on_graph(nx.cycle_graph(4), MIXED),
    "hard zeros": lambda: no_two_adjacent(5),
    "black box": lambda: black_box(on_graph(nx.cycle_graph(4), [THREE, BINARY, THREE, BINARY])),
    **{
        f"random graph {seed}": lambda seed=seed: on_graph(nx.gnp_random_graph(5, 0.55, seed), BINARY, seed)
        for seed in range(2)
    },
}
