"""Example graphs, and a slow twin to check eliminations against."""

from itertools import combinations

import networkx as nx
import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from torchmetro.graph import edges_of

examples = settings(max_examples=35, deadline=None, derandomize=True, database=None)


def numbered(graph):
    return edges_of(nx.convert_node_labels_to_integers(graph))


def shuffled(graph, seed=0):
    p, edges = numbered(graph)
    rng = np.random.default_rng(seed)
    return p, rng.permutation(rng.permutation(p)[edges])


def k_tree(n, k):
    rng = np.random.default_rng(0)
    graph, cliques = nx.complete_graph(k + 1), [list(range(k + 1))]
    for v in range(k + 1, n):
        parents = rng.choice(cliques[rng.integers(len(cliques))], k, replace=False).tolist()
        graph.add_edges_from((v, u) for u in parents)
        cliques.append([*parents, v])
    return graph


def triangulation(n):
    triangles = Delaunay(np.random.default_rng(0).random((n, 2))).simplices.tolist()
    return nx.Graph([pair for triangle in triangles for pair in combinations(triangle, 2)])


def triangular_lattice(a, b):
    graph = nx.grid_2d_graph(a, b)
    graph.add_edges_from(((i, j), (i + 1, j + 1)) for i in range(a - 1) for j in range(b - 1))
    return graph


def kings_grid(a, b):
    return nx.strong_product(nx.path_graph(a), nx.path_graph(b))


def with_hub(graph):
    graph = graph.copy()
    graph.add_edges_from([("hub", v) for v in graph])
    return graph


def slow_bags(edges, order):
    """The textbook elimination game."""
    graph = nx.empty_graph(order)
    graph.add_edges_from((u, v) for u, v in edges.tolist() if u != v and u in graph and v in graph)
    position = {v: step for step, v in enumerate(order)}
    bags = {}
    for v in order:
        bags[v] = sorted(graph[v], key=position.get)
        graph.add_edges_from(combinations(bags[v], 2))
        graph.remove_node(v)
    return bags


def check(elimination, p, edges):
    order = elimination.order.tolist()
    assert elimination.order.dtype == elimination.later.dtype == np.int64
    assert len(set(order)) == len(order)
    assert set(order) <= set(range(p))
    bags = slow_bags(edges, order)
    width = max(map(len, bags.values()), default=0)
    assert elimination.later.tolist() == [(bags.get(v, []) + [-1] * width)[:width] for v in range(p)]
    for bag in filter(None, bags.values()):
        assert set(bag[1:]) <= set(bags[bag[0]])


@st.composite
def problems(draw):
    p = draw(st.integers(1, 14))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    edges = rng.integers(p, size=(draw(st.sampled_from([0, 1, 2, 3, 6])) * p, 2))
    held = rng.random(p) < draw(st.sampled_from([0, 0.2, 0.7]))
    return p, edges, held, np.log(rng.integers(1, 9, p)) if draw(st.booleans()) else None
