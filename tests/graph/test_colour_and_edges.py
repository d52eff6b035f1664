import networkx as nx
import numpy as np
import pytest
from graph.examples import examples, k_tree, problems, shuffled
from hypothesis import given

from torchmetro.graph import colour, edges_of
from torchmetro.graph.adjacency import heaviest_forest


@examples
@given(problems())
def test_colourings_are_proper(problem):
    p, edges, *_ = problem
    u, v = edges[edges[:, 0] != edges[:, 1]].T
    colours = colour(p, edges)
    assert colours.min() == 0
    assert (colours[u] != colours[v]).all()


@pytest.mark.parametrize(
    ("graph", "count"),
    [
        (nx.empty_graph(3), 1),
        (nx.grid_graph([4, 5, 6]), 2),
        (nx.bipartite.gnmk_random_graph(40, 40, 90, seed=0), 2),
        (nx.cycle_graph(7), 3),
        (k_tree(50, 4), 5),
    ],
)
def test_colourings_are_small(graph, count):
    assert colour(*shuffled(graph)).max() + 1 == count


def test_edges_of_keeps_labels_and_lone_nodes():
    graph = nx.Graph([(np.int64(2), 0)])
    graph.add_node(1)
    p, edges = edges_of(graph)
    assert (p, edges.tolist()) == (3, [[2, 0]])
    assert edges_of(nx.empty_graph(2))[1].shape == (0, 2)


@pytest.mark.parametrize(
    ("graph", "remedy"),
    [
        (nx.grid_2d_graph(2, 2), "convert_node_labels_to_integers"),
        (nx.Graph([(1, 2)]), r"0\.\.1, but one is 2"),
        (nx.DiGraph([(0, 1)]), "moral_graph"),
        (nx.MultiGraph([(0, 1)]), "multigraph"),
        (nx.Graph([(0, 1), (1, 1)]), "node 1 to itself"),
        (nx.Graph(), "no nodes"),
        ([(0, 1)], "from_edgelist"),
    ],
)
def test_edges_of_names_the_remedy(graph, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        edges_of(graph)


@pytest.mark.parametrize("seed", range(3))
def test_colours_and_forests_are_those_of_networkx(seed):
    graph = nx.gnm_random_graph(40, 50 + 60 * seed, seed)
    assert dict(enumerate(colour(*edges_of(graph)))) == nx.greedy_color(graph, "DSATUR")
    weights = nx.to_numpy_array(graph) * np.random.default_rng(seed).random((40, 40))
    weights += weights.T
    expected = nx.maximum_spanning_tree(nx.from_numpy_array(weights)).edges
    found = zip(*heaviest_forest(np.where(weights > 0, weights, -1)).nonzero(), strict=True)
    assert set(map(frozenset, found)) == set(map(frozenset, expected))
