"""`fit` recovers known laws, chooses the right family, and obeys its arguments."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hidden_models import MODELS, genotypes
from swaps import LIMIT, swap_z

import torchmetro as tm
from torchmetro.families.fitter import FitProblem, Fitter
from torchmetro.families.network.fit import weighted_network
from torchmetro.fitting import choice

HIV = Path(__file__).parents[3] / "shared" / "data" / "hiv_lopinavir.txt"


def rows(model, n, seed=0):
    return model.sample(n, seed=seed, dtype=torch.float64)


def divergence(truth, model):
    """Nats per column lost on new rows."""
    new = rows(truth, 4_000, seed=9)
    gap = truth.log_prob(new) - truth.log_normaliser() - model.log_prob(new) + model.log_normaliser()
    return float(gap.mean()) / truth.p


def edges(graph):
    return set(map(frozenset, graph.edges))


def market(n=800, p=16):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, 1)) * rng.uniform(0.7, 1.5, p) + rng.normal(size=(n, p))


TRANSITIONS = np.random.default_rng(0).dirichlet(np.ones(4), (9, 4))
KNOWN = {
    "gaussian": tm.GaussianChain([0.6] * 9),
    "student": tm.StudentTChain([0.6] * 9, 4),
    "asymmetric": tm.AsymmetricChain([0.6] * 9),
    "markov": tm.MarkovChain(np.full(4, 0.25), TRANSITIONS),
    "ring": tm.Ising(nx.cycle_graph(20), 0.6),
    "grid": tm.Ising.grid((4, 5), 0.35),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_network_recovers_a_known_law(name):
    truth = KNOWN[name]
    model = tm.fit(rows(truth, 3_000), family="network")
    assert isinstance(model, tm.FactorGraph)
    assert edges(truth.graph) <= edges(model.graph)
    assert -0.005 < divergence(truth, model) < 0.025
    new = rows(truth, 1_000, seed=5)
    assert swap_z(new, tm.Metro(model).sample(new, seed=0)) < LIMIT


def test_too_narrow_a_network_is_seen_to_be_worse():
    truth = KNOWN["grid"]
    model, new = tm.fit(rows(truth, 3_000), 1), rows(truth, 1_000, seed=5)
    assert divergence(truth, model) > 0.025
    assert swap_z(new, tm.Metro(model).sample(new, seed=0)) > LIMIT


def test_dependence_without_correlation_is_found():
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=1_000), rng.integers(12, size=1_000)
    frame = pd.DataFrame(
        {"x": x, "label": level.astype(str), "semicontinuous": rng.normal(size=1_000) * (0.2 + x**2)}
    )
    frame["odd"] = level % 2 + 0.5 * rng.normal(size=1_000)
    assert {frozenset((0, 2)), frozenset((1, 3))} <= edges(tm.fit(frame, 1).graph)


def test_independent_columns_get_width_0():
    X = np.random.default_rng(0).random((400, 30)) < 0.3
    assert not tm.fit(X, family="network").graph.edges


def test_a_market_factor_gets_a_dense_model_and_a_long_chain_a_network():
    report = tm.fit(market()).fit_report
    scores = {score.family: score.log_likelihood for score in report.scores}
    assert report.family in ("gaussian", "student_t") and scores["gaussian"] > scores["network"] + 0.5
    assert tm.fit(rows(tm.StudentTChain([0.6] * 24, 4), 800)).fit_report.family == "network"


def test_skewed_margins_get_the_copula_and_positive_knockoffs():
    X = np.exp(market())
    model = tm.fit(X)
    assert model.fit_report.family == "copula"
    assert tm.Metro(model).sample(X, seed=0).min() > 0


def test_the_families_with_hidden_variables_win_where_they_are_true():
    rng = np.random.default_rng(1)
    heavy = market(p=12) / np.sqrt(rng.chisquare(3, (800, 1)) / 3)
    assert tm.fit(heavy).fit_report.family == "student_t"
    centres = 3 * rng.normal(size=(3, 12))
    assert tm.fit(centres[rng.integers(3, size=800)] + market(p=12)).fit_report.family == "mixture"


def test_the_gaussian_is_shrunk_when_columns_outnumber_rows():
    X = market(1_040, 100)
    model = tm.fit(X[:40], family="gaussian")
    loadings = np.cov(X.T)
    assert np.linalg.norm(model.covariance().numpy() - loadings) < np.linalg.norm(np.cov(X[:40].T) - loadings)
    assert torch.linalg.eigvalsh(model.covariance())[0] > 0.1


@pytest.mark.parametrize("family", ["gaussian", "copula", "network"])
def test_the_reported_score_is_a_normalised_likelihood(family):
    X = 50 * market(2_000, 5)
    model = tm.fit(X[:1_000], family=family)
    new = model.log_prob(X[1_000:]) - model.log_normaliser()
    (score,) = model.fit_report.scores
    assert abs(score.log_likelihood - new.mean()) < 5 * new.std() / model.fit_report.held_out**0.5
    assert f"Chose {family}" in repr(model)


@pytest.mark.parametrize("width", [0, 1, 3])
def test_max_width_is_respected(width):
    model = tm.fit(market(600, 12) > 0, width)
    assert model.fit_report.family == "network" and tm.Metro(model).width == width


def test_max_cells_is_respected():
    model = tm.fit(market(600, 12) > 0, family="network", max_cells=8)
    assert tm.Metro(model).width == 2


def test_a_given_graph_is_used_by_name_or_position():
    frame = pd.DataFrame(market(200, 4), columns=list("abcd"))
    for graph in ([("a", "c"), ("c", "d")], nx.Graph([(0, 2), (2, 3)])):
        assert edges(tm.fit(frame, graph=graph).graph) == {frozenset((0, 2)), frozenset((2, 3))}
    cycle = nx.cycle_graph("abcd")
    assert len(tm.fit(frame, graph=cycle).graph.edges) == 5
    with pytest.raises(ValueError, match="width 2, above max_width=1"):
        tm.fit(frame, 1, graph=cycle)


def test_the_fit_is_repeatable_silent_and_leaves_its_input_and_global_generators_alone(capsys):
    X = market(200, 4)
    before = X.copy(), torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second, other = tm.fit(X), tm.fit(X), tm.fit(X, seed=1)
    assert first.fit_report == second.fit_report != other.fit_report
    assert torch.equal(first.log_prob(X), second.log_prob(X))
    assert all(map(np.array_equal, before, (X, torch.get_rng_state(), np.random.get_state()[1])))
    assert capsys.readouterr() == ("", "")


def test_a_weight_counts_as_repeats_of_a_row():
    X = (market(300, 5) > 0).astype(float)
    problem = FitProblem(("categorical",) * 5, (tm.Finite([0, 1]),) * 5, ((),) * 5, None, 5_000, 0)
    repeats = np.arange(300) % 3 + 1
    repeated = weighted_network(problem, X.repeat(repeats, 0), width=2)
    weighted = weighted_network(problem, X, width=2, weights=repeats.astype(float))
    assert torch.allclose(weighted.log_prob(X), repeated.log_prob(X), atol=1e-6)


@pytest.mark.skipif(not HIV.exists(), reason="the HIV table is absent")
def test_knockoffs_of_the_hiv_table_look_exchangeable():
    X = pd.read_csv(HIV, sep=r"\s+").drop(columns="Y")
    assert swap_z(X[:600], tm.Metro(tm.fit(X, family="network")).sample(X[:600], seed=0)) < LIMIT


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
def test_the_order_of_registration_changes_nothing(kind, monkeypatch):
    model = MODELS["student_t"] if kind == "continuous" else genotypes(12)
    X = model.sample(300, seed=0)
    report = tm.fit(X).fit_report
    monkeypatch.setattr(choice, "FITTERS", dict(reversed(choice.FITTERS.items())))
    assert len(report.scores) > 1 and tm.fit(X).fit_report == report


def test_a_copula_has_heavy_tails_where_extremes_come_together():
    scale = np.sqrt(np.random.default_rng(1).chisquare(3, (800, 1)) / 3)
    assert "degrees of freedom" in repr(tm.fit(np.exp(np.arcsinh(market() / scale)), family="copula"))
    assert "degrees of freedom" not in repr(tm.fit(np.exp(market()), family="copula"))


@pytest.mark.parametrize("family", ["hmm", "mixture"])
def test_a_family_that_would_just_win_is_not_given_up_on(family, monkeypatch):
    """The rival scores as the family would when named, less two standard errors."""
    second = tm.Ising.grid((3, 8), 0.45)
    truth = (
        genotypes(60) if family == "hmm" else tm.Mixture([tm.Ising.grid((8, 3), 0.45), second], [0.5, 0.5])
    )
    X = rows(truth, 1_500)
    named = choice.choose(X, family=family)._trials[family]
    level = named.held_out.mean() - 2 * named.held_out.std() / len(named.held_out) ** 0.5
    rival = Fitter(lambda *_: named._replace(held_out=np.full(len(named.held_out), level)))
    monkeypatch.setattr(choice, "FITTERS", {"network": rival, family: choice.FITTERS[family]})
    assert tm.fit(X).fit_report.family == family
