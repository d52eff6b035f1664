import tracemalloc

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import torchmetro as tm
from torchmetro.gaussian import slack
from torchmetro.gaussian.chordal import Pattern, SelectedInverse, sparse_cholesky

METHODS = ["sdp", "maxent", "mvr", "equi"]
GRAPHS = {
    "chain": nx.path_graph(80),
    "tree": nx.balanced_tree(3, 3),
    "hub": nx.wheel_graph(60),
    "ribbon": nx.grid_2d_graph(4, 15),
    "pieces": nx.disjoint_union_all([nx.cycle_graph(5)] * 8 + [nx.empty_graph(10)]),
}


def chain(p, rho):
    return rho ** abs(np.subtract.outer(np.arange(p), np.arange(p)))


def random_correlation(p, n, seed=0):
    return np.corrcoef(np.random.default_rng(seed).normal(size=(p, n)))


def precision_on(graph):
    rng = np.random.default_rng(0)
    links = sp.triu(nx.to_scipy_sparse_array(graph, dtype=float)).tocsr()
    links.data = rng.normal(size=links.nnz)
    links = links + links.T
    scale = sp.diags(rng.uniform(0.1, 10, len(graph)))
    return sp.csr_array(scale @ (links + sp.diags(1.1 * np.ravel(abs(links).sum(1)) + 0.01)) @ scale)


def least_slack(covariance, s):
    sd = np.sqrt(covariance.diagonal())
    return np.linalg.eigvalsh((2 * covariance - (np.diag(s) if s.ndim == 1 else s)) / np.outer(sd, sd))[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("groups", [None, list("abacbbdde")])
def test_agrees_with_cvxpy(method, groups):
    for correlation in (chain(9, 0.6), random_correlation(9, 14)):
        s = tm.s_vector(correlation, method, groups=groups)
        reference = tm.s_vector(correlation, method, groups=groups, solver="cvxpy")
        np.testing.assert_allclose(s, reference, atol=1e-3)
        assert least_slack(correlation, s) > 0


def test_known_optima():
    equal = 0.3 * np.eye(6) + 0.7
    np.testing.assert_allclose(tm.s_vector(equal), 0.6, atol=1e-4)
    np.testing.assert_allclose(tm.s_vector(equal, "equi"), 0.6, atol=1e-6)
    for method in METHODS:
        np.testing.assert_allclose(tm.s_vector(np.diag([4.0, 9.0]), method), [4, 9], rtol=1e-5)
        np.testing.assert_allclose(tm.s_vector([[3]], method), [3], rtol=1e-5)
        np.testing.assert_allclose(tm.s_vector(equal, method, groups=[0] * 6), equal, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_scale_passes_through(method):
    correlation, sd = random_correlation(12, 30), np.logspace(-9, 9, 12)
    covariance = correlation * np.outer(sd, sd)
    expected = tm.s_vector(correlation, method)
    np.testing.assert_allclose(tm.s_vector(covariance, method) / sd**2, expected, atol=1e-6)
    precision = np.linalg.inv(correlation) / np.outer(sd, sd)
    np.testing.assert_allclose(tm.s_vector(method=method, precision=precision) / sd**2, expected, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_strictly_feasible_when_nearly_singular(method):
    nearly_flat = random_correlation(40, 20) + 1e-7 * np.eye(40)
    for covariance in (chain(40, 0.999999), nearly_flat, random_correlation(40, 41)):
        s = tm.s_vector(covariance, method)
        assert s.min() > 0
        np.linalg.cholesky(2 * covariance - np.diag(s))


@pytest.mark.parametrize("method", ["sdp", "maxent", "mvr"])
def test_duplicates_and_constants_stay_put_and_leave_the_rest_free(method):
    covariance = np.pad(chain(5, 0.5)[np.ix_([0, 0, 1, 2, 3, 4], [0, 0, 1, 2, 3, 4])], (0, 1))
    s = tm.s_vector(covariance, method)
    assert s[:2].max() < 1e-9 and s[-1] == 0 and s[2:-1].min() > 0.3
    S = tm.s_vector(covariance, method, groups=[0, 0, 1, 2, 3, 4, 4])
    assert S.diagonal()[:-1].min() > 0.3 and not S[-1].any()
    assert np.linalg.eigvalsh(2 * covariance - S)[0] > -1e-9


def test_group_matrix_is_block_diagonal_and_near_the_best_of_all_blocks():
    correlation, labels = chain(9, 0.8), np.array([2, 0, 0, 0, 1, 1, 2, 2, 1])
    apart = labels[:, None] != labels
    S = tm.s_vector(correlation, "maxent", groups=[("g", label) for label in labels])
    assert not S[apart].any() and (S == S.T).all() and np.linalg.eigvalsh(S)[0] > 0
    assert S.trace() > 1.2 * tm.s_vector(correlation, "maxent").sum()
    free = cp.Variable((9, 9), symmetric=True)
    entropy = cp.Maximize(cp.log_det(free) + cp.log_det(2 * correlation - free))
    best = cp.Problem(entropy, [free[apart] == 0]).solve(solver=cp.CLARABEL)
    reached = np.linalg.slogdet(S)[1] + np.linalg.slogdet(2 * correlation - S)[1]
    assert best - 0.01 * 9 < reached < best + 1e-4


@pytest.mark.parametrize("graph", GRAPHS)
def test_selected_inversion_and_its_derivative(graph):
    matrix = precision_on(GRAPHS[graph])
    pattern = Pattern(matrix)
    matrix = matrix[pattern.order][:, pattern.order]
    selected, inverse = SelectedInverse(pattern, sparse_cholesky(matrix)), np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(
        selected.entries, inverse[pattern.rows, pattern.columns], rtol=1e-8, atol=1e-12
    )
    vector, shift = np.linspace(1, 2, len(inverse)), -0.1 * inverse.diagonal() ** 2
    np.testing.assert_allclose(selected.square_times(vector), inverse**2 @ vector, rtol=1e-8)
    solution = selected.square_solver(shift)(vector)
    np.testing.assert_allclose(inverse**2 @ solution + shift * solution, vector, rtol=1e-4)


@pytest.mark.parametrize(
    ("graph", "method", "group_size"),
    [(graph, "sdp", 1) for graph in GRAPHS]
    + [("ribbon", m, 1) for m in METHODS[1:]]
    + [("chain", m, 4) for m in METHODS],
)
def test_sparse_route_matches_dense(graph, method, group_size, monkeypatch):
    precision = precision_on(GRAPHS[graph])
    covariance = np.linalg.inv(precision.toarray())
    groups = np.arange(len(covariance)) // group_size
    monkeypatch.setattr(slack, "_SPARSE_SLOWDOWN", 0)
    S = tm.s_vector(method=method, precision=precision, groups=groups)
    assert sp.issparse(S) and least_slack(covariance, S.toarray()) > 0
    monkeypatch.setattr(slack, "_SPARSE_SLOWDOWN", np.inf)
    dense = tm.s_vector(covariance, method, groups=groups)
    assert np.mean(abs(S.diagonal() - dense.diagonal()) / covariance.diagonal()) < 1e-4


def test_patterns_too_wide_for_a_direct_solve_still_come_close(monkeypatch):
    precision = precision_on(GRAPHS["ribbon"])
    exact = tm.mac_lower_bound(precision=precision)
    monkeypatch.setattr(slack, "_SPARSE_SLOWDOWN", 0)
    monkeypatch.setattr(slack, "_DIRECT_CELLS", 0)
    assert exact - 1e-5 < tm.mac_lower_bound(precision=precision) < exact + 1e-3
    monkeypatch.setattr(slack, "_SPARSE_CELLS", 100)
    with pytest.raises(ValueError, match="too wide"):
        tm.s_vector(precision=precision)


def test_long_chain_needs_no_square_matrix():
    p = 2000
    precision = sp.diags([np.r_[1, [1.36] * (p - 2), 1], -0.6, -0.6], [0, 1, -1], shape=(p, p)) / 0.64
    tracemalloc.start()
    bound = tm.mac_lower_bound(precision=precision)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.4995 < bound < 0.5  # an endless chain has s = 2 (1 - rho) / (1 + rho)
    assert peak < 2 * p * p


def test_kinds_of_input():
    covariance = chain(6, 0.5)
    kept, expected = covariance.copy(), tm.s_vector(covariance)
    assert (covariance == kept).all()
    from_tensor = tm.s_vector(torch.tensor(covariance, dtype=torch.float32, requires_grad=True))
    assert from_tensor.dtype == torch.float64
    precision = torch.tensor(np.linalg.inv(covariance)).tril(1).triu(-1)
    others = [
        tm.s_vector(precision=form) for form in (precision.to_sparse(), sp.csc_matrix(precision.numpy()))
    ]
    for s in (from_tensor, tm.s_vector(pd.DataFrame(covariance)), *others):
        np.testing.assert_allclose(s, expected, atol=1e-5)
    labels = torch.tensor([0, 0, 1, 1, 2, 2])
    S = tm.s_vector(precision=precision.to_sparse(), groups=labels)
    np.testing.assert_allclose(S.to_dense(), tm.s_vector(covariance, groups=labels), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either covariance or precision"),
        ({"covariance": np.eye(2), "precision": np.eye(2)}, "not both"),
        ({"covariance": [[1, 2], [2, 1]]}, "indefinite"),
        ({"covariance": [[1, 0], [0, -1]]}, "indefinite.*column 1"),
        ({"covariance": [[1, 0.5], [0.5, 0]]}, "indefinite.*column 1"),
        ({"covariance": [[1, 0.5], [0.2, 1]]}, r"not symmetric: entry \(0, 1\)"),
        ({"covariance": [[1, 0], [np.nan, 1]]}, "row 1, column 0"),
        ({"covariance": np.ones((2, 3))}, "square"),
        ({"covariance": [["a"]]}, "real numbers"),
        ({"precision": [[1, 2], [2, 1]]}, "indefinite"),
        ({"precision": sp.csr_array([[1, 2], [2, 1]])}, "indefinite"),
        ({"precision": sp.csr_array([[1, 1], [1, 1]])}, "singular"),
        ({"precision": sp.csr_array([[1, 0.5], [0, 1]])}, "not symmetric"),
        ({"precision": sp.csr_array([[1, 0], [0, np.inf]])}, "row 1, column 1"),
        ({"covariance": np.eye(2), "method": "best"}, "method must be one of"),
        ({"covariance": np.eye(2), "solver": "mosek"}, "solver must be"),
        ({"covariance": np.eye(2), "groups": [0]}, "1 labels for 2 columns"),
        ({"covariance": np.eye(2), "groups": [[0], [1]]}, "hashable"),
        ({"covariance": np.eye(2), "groups": [0, np.nan]}, "missing label"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tm.s_vector(**arguments)


def test_a_large_dense_problem_meets_the_conditions_for_maximum_entropy():
    """So many columns take conjugate gradients, and so many weak links the bolder start."""
    correlation = 0.5 * random_correlation(310, 40) + 0.5 * np.eye(310)
    s = tm.s_vector(correlation, "maxent")
    np.testing.assert_allclose(s * np.linalg.inv(2 * correlation - np.diag(s)).diagonal(), 1, rtol=1e-5)
