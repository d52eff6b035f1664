import os
import subprocess
import sys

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
    triangular_lattice,
    triangulation,
    with_hub,
)
from hypothesis import given
from hypothesis import strategies as st

from torchmetro.graph import cut, eliminate, stack


def held_shares(p, edges, width, **options):
    patterns = cut(p, edges, width, **options)
    for pattern in patterns:
        check(pattern, p, edges)
        assert pattern.width <= width
    return np.mean([~np.isin(np.arange(p), pattern.order) for pattern in patterns], axis=0)


@examples
@given(problems(), st.integers(0, 3))
def test_any_graph_is_cut_validly_and_every_node_moves(problem, width):
    p, edges, held, log_sizes = problem
    shares = held_shares(p, edges, width, held=held, log_sizes=log_sizes)
    assert ((shares == 1) == held).all()


def test_a_graph_that_fits_gives_one_whole_pattern():
    (pattern,) = cut(*shuffled(nx.grid_2d_graph(4, 9)), 4)
    assert len(pattern.order) == 36


@pytest.mark.parametrize(
    ("graph", "width", "share"),
    [
        (nx.grid_2d_graph(10, 10), 5, 1 / 6),
        (nx.grid_2d_graph(20, 20), 3, 1 / 4),
        (nx.grid_2d_graph(3, 8), 2, 1 / 3),
        (nx.grid_2d_graph(12, 13), 1, 1 / 3),
        (nx.grid_2d_graph(6, 7), 0, 1 / 2),
        (triangular_lattice(14, 14), 3, 1 / 4),
        (kings_grid(14, 14), 4, 1 / 4),
        (nx.complete_graph(10), 3, 6 / 10),
        (nx.complete_graph(60), 1, 58 / 60),
        (nx.complete_bipartite_graph(9, 9), 0, 1 / 2),
    ],
)
def test_regular_graphs_are_held_perfectly_evenly(graph, width, share):
    assert held_shares(*shuffled(graph), width) == pytest.approx(share)


def test_a_grid_is_cut_into_ribbons_among_held_nodes_and_other_components():
    p, edges = numbered(nx.disjoint_union(nx.grid_2d_graph(9, 11), k_tree(30, 3)))
    held = np.isin(np.arange(p), [0, 40, 41, 77])
    expected = np.where(held, 1, np.where(np.arange(p) < 99, 1 / 4, 0))
    assert held_shares(p, edges, 3, held=held) == pytest.approx(expected)


def test_holding_a_hub_uncovers_the_grid():
    p, edges = numbered(with_hub(nx.grid_2d_graph(8, 8)))
    assert held_shares(p, edges, 3, held=np.arange(p) == 64) == pytest.approx([1 / 4] * 64 + [1])


def test_components_with_different_periods_stay_even():
    p, edges = numbered(nx.disjoint_union(nx.grid_2d_graph(6, 6), nx.complete_graph(5)))
    assert held_shares(p, edges, 3) == pytest.approx([1 / 4] * 36 + [1 / 5] * 5)


@pytest.mark.parametrize(
    ("graph", "width", "mean"),
    [
        (triangulation(120), 4, 0.25),
        (nx.grid_graph([5, 5, 5]), 4, 0.3),
        (nx.gnm_random_graph(100, 170, seed=0), 3, 0.2),
        (k_tree(80, 6), 5, 0.15),
        (with_hub(nx.grid_2d_graph(8, 8)), 4, 0.2),
        (nx.wheel_graph(40), 2, 0.1),
    ],
)
def test_irregular_graphs_hold_few_and_free_every_node_in_most_patterns(graph, width, mean):
    shares = held_shares(*shuffled(graph), width)
    assert shares.mean() < mean
    assert shares.max() < 0.5


def test_every_node_of_a_dense_graph_moves():
    assert held_shares(*numbered(nx.gnp_random_graph(50, 0.95, seed=0)), 0).max() < 1


def test_stack_is_the_disjoint_union():
    p, edges = shuffled(nx.petersen_graph())
    patterns = [*cut(p, edges, 1), eliminate(p, edges), eliminate(p, edges, held=np.ones(p, dtype=bool))]
    stacked = stack(patterns)
    check(stacked, len(patterns) * p, np.concatenate([edges + c * p for c in range(len(patterns))]))
    assert stacked.order.tolist() == [c * p + v for c, each in enumerate(patterns) for v in each.order]


def test_results_depend_on_the_graph_alone():
    p, edges = shuffled(triangulation(30))
    state, before = np.random.get_state()[1].copy(), edges.copy()
    here = stack([eliminate(p, edges), *cut(p, edges, 2)]).later.tolist()
    assert (np.random.get_state()[1] == state).all()
    assert (edges == before).all()
    script = (
        "import numpy as np; from torchmetro.graph import cut, eliminate, stack;"
        f"e = np.array({edges[::-1, ::-1].tolist()});"
        f"print(stack([eliminate({p}, e), *cut({p}, e, 2)]).later.tolist())"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "123"}
    there = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert there.stdout.strip() == str(here), there.stderr
