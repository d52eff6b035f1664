from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from graph.examples import (
    check,
    examples,
    k_tree,
    kings_grid,
    numbered,
    problems,
    shuffled,
    slow_bags,
    triangular_lattice,
)
from hypothesis import given

from torchmetro.graph import Elimination, eliminate


def test_the_check_rejects_a_missing_fill_edge():
    p, edges = numbered(nx.cycle_graph(4))
    check(Elimination(np.arange(4), np.array([[1, 3], [2, 3], [3, -1], [-1, -1]])), p, edges)
    with pytest.raises(AssertionError):
        check(Elimination(np.arange(4), np.array([[1, 3], [2, -1], [3, -1], [-1, -1]])), p, edges)


@examples
@given(problems())
def test_any_graph_is_eliminated_validly(problem):
    p, edges, held, log_sizes = problem
    found = eliminate(p, edges, held=held, log_sizes=log_sizes)
    check(found, p, edges)
    assert sorted(found.order) == np.flatnonzero(~held).tolist()
    assert eliminate(p, edges, held=held, log_sizes=log_sizes, limit=found.width).width <= found.width
    if found.width:
        narrower = eliminate(p, edges, held=held, log_sizes=log_sizes, limit=found.width - 1)
        assert narrower is None or narrower.width < found.width


@pytest.mark.parametrize("seed", range(3))
def test_small_graphs_get_their_treewidth(seed):
    p, edges = numbered(nx.gnm_random_graph(6, 9 + seed % 3, seed=seed))
    best = min(max(map(len, slow_bags(edges, order).values())) for order in permutations(range(p)))
    assert eliminate(p, edges).width == best


@pytest.mark.parametrize("shape", [(1, 7), (2, 2), (2, 3), (9, 2), (3, 3), (4, 11), (10, 10), (17, 12)])
@pytest.mark.parametrize("seed", range(2))
def test_a_grid_gets_its_short_side_under_any_labelling(shape, seed):
    p, edges = shuffled(nx.grid_2d_graph(*shape), seed)
    found = eliminate(p, np.concatenate([edges, edges[:, ::-1]]))
    check(found, p, edges)
    assert found.width == min(shape)
    assert eliminate(p, edges, limit=min(shape) - 1) is None


@pytest.mark.parametrize("seed", range(10))
def test_a_rewired_grid_is_not_taken_for_one(seed):
    p, edges = shuffled(nx.double_edge_swap(nx.grid_2d_graph(4, 5), seed=seed))
    check(eliminate(p, edges), p, edges)


def test_holding_nodes_does_not_widen_a_grid():
    p, edges = shuffled(nx.grid_2d_graph(12, 14))
    found = eliminate(p, edges, held=np.arange(p) < 3)
    check(found, p, edges)
    assert found.width <= 12


@pytest.mark.parametrize(
    ("graph", "width"),
    [
        (nx.empty_graph(5), 0),
        (nx.disjoint_union(nx.balanced_tree(3, 4), nx.star_graph(30)), 1),
        (nx.path_graph(3000), 1),
        (nx.cycle_graph(31), 2),
        (k_tree(2100, 3), 3),
        (k_tree(100, 7), 7),
        (nx.barbell_graph(6, 3), 5),
        (nx.complete_graph(9), 8),
        (triangular_lattice(8, 20), 8),
        (kings_grid(8, 20), 9),
        (kings_grid(9, 9), 10),
        (nx.grid_graph([3, 3, 12]), 9),
    ],
)
def test_known_widths(graph, width):
    p, edges = shuffled(graph)
    found = eliminate(p, edges, limit=width)
    check(found, p, edges)
    assert found.width == width


def test_large_lattices_are_kept_apart():
    p, edges = numbered(nx.cycle_graph(4))
    for large in ([0, 2], [1, 3]):
        found = eliminate(p, edges, log_sizes=np.log(np.where(np.isin(range(4), large), 50, 2)))
        assert not any(set(large) <= {v, *found.later[v]} for v in range(4))


@pytest.mark.parametrize("shape", [(1, 40), (1, 41), (4, 30), (5, 30)])
def test_the_halves_of_a_sweep_mirror_each_other(shape):
    p, edges = numbered(nx.grid_2d_graph(*shape))
    found = eliminate(p, edges)
    for v in found.order[: p // 2 - 2 * min(shape)]:
        assert found.later[p - 1 - v].tolist() == [p - 1 - u if u >= 0 else -1 for u in found.later[v]]


def test_wide_graphs_are_given_up_on():
    p, edges = shuffled(nx.gnm_random_graph(3000, 9000, seed=0))
    assert eliminate(p, edges, limit=20) is None
