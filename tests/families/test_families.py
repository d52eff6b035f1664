import copy
import math
import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from laws import LIMIT, enumerate_law, law_z, mean_z, moments
from scipy import stats

import torchmetro as tm
from torchmetro.models.factors import table_factor

RHO = np.array([0.6, -0.9, 0.0, 0.3, -0.2])
MOVES = np.array(
    [[[0.5, 0.5, 0], [0, 0.2, 0.8], [0.3, 0, 0.7]], [[0.1, 0.2, 0.7], [1, 0, 0], [0, 0.5, 0.5]]] * 2
)
MU = (math.sqrt(2 / math.pi) - 1) / 2
SIGMA = math.sqrt(1.5 - MU**2)


class Asymmetric:
    def logpdf(self, z):
        y = MU + SIGMA * z
        return np.where(y > 0, stats.halfnorm.logpdf(y), stats.expon.logpdf(-y)) + math.log(SIGMA / 2)

    def cdf(self, z):
        y = MU + SIGMA * z
        return (stats.halfnorm.cdf(y) + stats.expon.sf(-y)) / 2


CHAINS = {
    "gaussian": (tm.GaussianChain(RHO), stats.norm()),
    "student": (tm.StudentTChain(RHO, 5), stats.t(5, scale=0.6**0.5)),
    "student-large-df": (tm.StudentTChain(RHO, 1000), stats.t(1000, scale=0.998**0.5)),
    "asymmetric": (tm.AsymmetricChain(RHO), Asymmetric()),
}
DISCRETE = {
    "markov": tm.MarkovChain([0.4, 0, 0.6], MOVES),
    "ising": tm.Ising(nx.wheel_graph(6), np.linspace(-0.5, 0.7, 10), [0, 0.3, 0, -0.4, 0, 0]),
    "potts": tm.Potts.grid((2, 3), 3, 0.7, [0, 0.4, -0.2]),
    "gibbs": tm.GibbsGrid((2, 3), 4, 0.3),
}
ALL = {**{name: pair[0] for name, pair in CHAINS.items()}, **DISCRETE}


def innovations(x):
    return np.column_stack([x[:, 0], (x[:, 1:] - RHO * x[:, :-1]) / np.sqrt(1 - RHO**2)])


@pytest.mark.parametrize("name", CHAINS)
def test_chain_density_and_rows_follow_the_innovation_law(name):
    model, law = CHAINS[name]
    x = model.sample(20_000, seed=0, dtype=torch.float64)
    z = innovations(x.numpy())
    expected = law.logpdf(z).sum(1) - np.log(1 - RHO**2).sum() / 2
    np.testing.assert_allclose(model.log_prob(x) - model.log_normaliser(), expected, atol=1e-8)
    assert stats.kstest(z.ravel(), law.cdf).pvalue > 1e-5
    assert stats.kstest(1.1 * z.ravel(), law.cdf).pvalue < 1e-5


@pytest.mark.parametrize("name", CHAINS)
def test_chain_densities_have_gradients(name):
    model = CHAINS[name][0]
    assert torch.autograd.gradcheck(model.log_prob, model.sample(3, 0, dtype=torch.float64).requires_grad_())


def test_chain_moments_have_closed_forms():
    model = CHAINS["gaussian"][0]
    precision = -torch.autograd.functional.hessian(model.log_prob, torch.zeros(6, dtype=torch.float64))
    torch.testing.assert_close(model.covariance(), precision.inverse())
    torch.testing.assert_close(model.tuning_scales().conditional_sd, precision.diag().rsqrt())


def test_markov_chain_moments_match_enumeration():
    model = DISCRETE["markov"]
    rows, chance = enumerate_law(model)
    assert float(model.log_prob(rows).logsumexp(0)) == pytest.approx(0, abs=1e-12)
    covariance = torch.cov(rows.T, correction=0, aweights=chance)
    torch.testing.assert_close(model.covariance(), covariance)
    torch.testing.assert_close(model.tuning_scales().mean, chance @ rows)
    assert float(model.tuning_scales().conditional_sd[2]) == pytest.approx(
        covariance[1:4, 1:4].inverse()[1, 1] ** -0.5
    )


def test_discrete_densities_are_as_documented():
    def log_prob(model, row):
        return float(model.log_prob(torch.tensor(row, dtype=torch.float64)))

    assert log_prob(DISCRETE["markov"], [2, 0, 1, 2, 1]) == pytest.approx(
        math.log(0.6 * 0.3 * 0.2 * 0.8 * 0.5)
    )
    assert log_prob(DISCRETE["markov"], [0, 2, 1, 2, 1]) == -math.inf
    assert log_prob(DISCRETE["potts"], [0, 0, 1, 0, 2, 1]) == pytest.approx(3 * 0.7 + 0.8 - 0.2)
    assert log_prob(DISCRETE["gibbs"], [1, 2, 4, 1, 1, 1]) == pytest.approx(-0.3 * (1 + 4 + 1 + 9))
    assert log_prob(DISCRETE["gibbs"], [0, 2, 4, 1, 1, 1]) == -math.inf
    assert log_prob(tm.Ising(nx.path_graph(3), [0.5, 0.2], 0.1), [1, 1, -1]) == pytest.approx(0.4)


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_families_simulate_their_law(name):
    model = DISCRETE[name]
    x = model.sample(20_000, seed=1)
    assert law_z(model, x) < LIMIT
    assert not law_z(model, x.flip(1).roll(2, 1)) < LIMIT
    assert model.log_normaliser() == pytest.approx(
        float(model.log_prob(enumerate_law(model)[0]).logsumexp(0))
    )


@pytest.mark.parametrize("name", ALL)
def test_potentials_broadcast_and_leave_their_arguments_alone(name):
    model = ALL[name]
    x = model.sample(12, seed=0)
    for factor in model.factorise():
        values = [x[:, column].reshape(3, 4, -1).mT for column in factor.variables.T]
        values = [values[0][:, None], *(value[None] for value in values[1:])]
        params = [(param.float() if param.is_floating_point() else param)[:, None] for param in factor.params]
        saved = [tensor.clone() for tensor in (*values, *params)]
        table = factor.log_potential(*values, *params)
        assert table.dtype == torch.float32
        assert torch.equal(table, factor.log_potential(*torch.broadcast_tensors(*values), *params))
        assert all(map(torch.equal, saved, (*values, *params)))


@pytest.mark.parametrize("name", ALL)
def test_seeds_copies_and_devices(name):
    model, state = ALL[name], torch.get_rng_state()
    x = model.sample(20, seed=3)
    assert torch.equal(x, pickle.loads(pickle.dumps(model)).sample(20, seed=3))
    assert not torch.equal(x, model.sample(20, seed=4))
    assert model.sample(0).shape == (0, model.p)
    assert torch.equal(state, torch.get_rng_state())
    scales, moved = model.tuning_scales(), copy.deepcopy(model).to("meta")
    assert all(map(torch.equal, scales, moved.tuning_scales()))
    assert moved.unchecked_log_prob(x.to("meta")).shape == (20,)


def test_every_form_of_coupling_gives_one_model():
    graph = nx.Graph([("c", "a"), ("a", "b"), ("b", "d"), ("d", "c")])
    mapping = {("a", "c"): 0.1, ("a", "b"): -0.2, ("b", "d"): 0.3, ("d", "c"): 0.4}
    nx.set_edge_attributes(graph, mapping, "weight")
    listed = [weight for *_, weight in graph.edges(data="weight")]
    c, a, b, d = row = torch.tensor([1.0, -1, -1, 1], dtype=torch.float64)
    expected = 0.1 * a * c - 0.2 * a * b + 0.3 * b * d + 0.4 * d * c + 0.7 * b
    for coupling in (
        mapping,
        listed,
        torch.tensor(listed),
        nx.to_numpy_array(graph),
        nx.adjacency_matrix(graph),
    ):
        assert float(tm.Ising(graph, coupling, {"b": 0.7}).log_prob(row)) == pytest.approx(
            float(expected), abs=1e-6
        )


def test_numbered_nodes_are_their_own_columns():
    assert sorted(tm.Ising(nx.Graph([(2, 0), (0, 1)]), 0.3).graph.edges) == [(0, 1), (0, 2)]


def test_grids_match_networkx():
    coupling, field = np.linspace(-1, 1, 17), np.arange(12.0).reshape(3, 4)
    grid = tm.Ising.grid((3, 4), coupling, field)
    x = grid.sample(50, seed=0).roll(1, 1)
    for graph in (nx.grid_2d_graph(3, 4), grid.graph):
        assert torch.equal(grid.log_prob(x), tm.Ising(graph, coupling, field.ravel()).log_prob(x))
    assert nx.is_isomorphic(tm.Ising.grid((2, 3, 2), 0.1).graph, nx.grid_graph((2, 3, 2)))
    assert len(tm.Ising.grid((3, 4), 0.3).factors) == 1


def test_tables_of_different_shapes_share_a_factor():
    tables = [np.arange(24.0).reshape(2, 3, 4), -np.arange(24.0).reshape(4, 2, 3)]
    sizes = [tm.Integers(0, k - 1) for k in (2, 3, 4)]
    model = tm.FactorGraph(3, [table_factor([[0, 1, 2], [2, 0, 1]], tables)], sizes)
    rows = enumerate_law(model)[0]
    a, b, c = rows.long().numpy().T
    np.testing.assert_array_equal(model.log_prob(rows), tables[0][a, b, c] + tables[1][c, a, b])


@pytest.mark.parametrize(
    "model",
    [
        tm.GaussianChain([]),
        tm.MarkovChain([0.3, 0.7], []),
        tm.Ising(nx.empty_graph(1), 0.3),
        tm.Potts.grid((1, 1), 1, 0.3),
        tm.GibbsGrid((1,), 3, 0.1),
    ],
)
def test_one_variable(model):
    assert model.log_prob(model.sample(5, seed=0)).isfinite().all()
    assert model.tuning_scales().conditional_sd > 0


def test_very_long_chains():
    model = tm.GaussianChain(np.full(99_999, 0.6))
    x = model.sample(2, seed=0).T[:-2].reshape(-1, 2, 2)[::20, :, 0]
    assert mean_z(moments(x), torch.tensor([0, 0, 1, 0.6, 1])) < LIMIT
    assert model.covariance_entries(np.array([0, 0]), np.array([2, 99_999])) == pytest.approx([0.36, 0])
    chain = tm.MarkovChain([0.5, 0.5], [[[0.9, 0.1], [0.1, 0.9]]] * 4999)
    assert chain.log_prob(chain.sample(2, seed=0)).isfinite().all()
    assert float(chain.tuning_scales().conditional_sd[2500]) == pytest.approx(0.5 * (0.36 / 1.64) ** 0.5)


PATH = nx.path_graph(3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tm.GaussianChain(0.6), "p - 1"),
        (lambda: tm.GaussianChain([0.5, 1.0]), r"rho\[1\] is 1"),
        (lambda: tm.AsymmetricChain([0.5, math.nan]), r"rho\[1\] is nan"),
        (lambda: tm.StudentTChain([0.5], 2), "df must be above 2"),
        (lambda: tm.MarkovChain([0.5, 0.6], []), "initial is 1.1"),
        (lambda: tm.MarkovChain([1.5, -0.5], []), "negative"),
        (lambda: tm.MarkovChain([0.5, 0.5], np.eye(2)), r"\(p - 1, 2, 2\)"),
        (lambda: tm.MarkovChain([0.5, 0.5], [[[1, 0], [1, 1]]]), r"transitions\[0, 1\] is 2"),
        (lambda: tm.Ising(PATH, [0.1] * 3), "2 edges"),
        (lambda: tm.Ising(PATH, {(0, 1): 0.1}), r"lacks the edge \(1, 2\)"),
        (lambda: tm.Ising(PATH, {(0, 2): 0.1}), "not an edge"),
        (lambda: tm.Ising(PATH, {(0, 1): 0.1, (1, 0): 0.2}), "two values"),
        (lambda: tm.Ising(PATH, np.triu(np.ones((3, 3)))), "symmetric"),
        (lambda: tm.Ising(PATH, 1 - np.eye(3)), "no such edge"),
        (lambda: tm.Ising(PATH, 0.1, [0, 1]), "field has shape"),
        (lambda: tm.Ising(PATH, 0.1, {7: 1}), "not a node"),
        (lambda: tm.Ising(nx.DiGraph(PATH), 0.1), "undirected"),
        (lambda: tm.Ising.grid(10, 0.1), "shape must list"),
        (lambda: tm.Potts.grid((2, 0), 3, 0.1), "side"),
        (lambda: tm.GibbsGrid((2, 2), 2.5, 0.1), "states"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
