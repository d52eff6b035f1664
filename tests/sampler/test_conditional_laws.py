"""Every family's conditional laws agree with its `log_prob`, and finite units get exact probabilities."""

import itertools
import math
from functools import cache
from unittest.mock import patch

import hidden_models
import networkx as nx
import numpy as np
import pytest
import small_models
import torch
from devices.cases import FAMILIES

import torchmetro as tm
from torchmetro.data.tables import read_table
from torchmetro.families.gaussian.low_rank import LowRankGaussian
from torchmetro.models.conditional_law import all_states
from torchmetro.models.factor_law import FactorLaws
from torchmetro.runtime.noise import Noise
from torchmetro.sampler.conditional import unit_candidates


class OwnModel(tm.Model):
    def __init__(self):
        super().__init__(3, tm.Integers(0, 2))

    def unchecked_log_prob(self, x):
        return torch.sin(x[..., 0] * x[..., 1] + 2 * x[..., 2])

    def graph_edges(self):
        return np.array([[0, 1], [0, 2], [1, 2]])


def low_rank():
    return LowRankGaussian(np.arange(4.0), np.array([1.0, 2, 0.5, 1]), np.full((1, 4), 0.5), np.array([6.0]))


def zero_inflated():
    rows = np.exp(tm.GaussianChain([0.7] * 2).sample(300, seed=0).double().numpy())
    return tm.fit(np.where(rows < 0.7, 0, rows), family="network")


def mixture(*components):
    return tm.Mixture(components, np.full(len(components), 1 / len(components)))


ALL = {
    **FAMILIES,
    "low rank": low_rank,
    "low-rank t": lambda: tm.StudentT.from_saved(normal=low_rank(), df=3.0),
    "zero-inflated": zero_inflated,
    "nested": lambda: hidden_models.MODELS["nested"],
    "other supports": lambda: hidden_models.MODELS["other supports"],
}
FINITE = {
    **small_models.MODELS,
    **{name: FAMILIES[name] for name in ("markov chain", "ising", "potts", "gibbs grid", "hmm", "traced")},
    "own model": OwnModel,
    "hmm with zeros": lambda: hidden_models.hidden_markov(5, 3, 2, zeros=True),
    "mixture": lambda: mixture(hidden_models.chain(4, 3, 0), hidden_models.hidden_markov(4, 2, 3)),
    "mixture with zeros": lambda: mixture(
        hidden_models.chain(4, 2, 0, zeros=True),
        tm.HiddenMarkov([0.5, 0.5], [np.eye(2)] * 3, [np.eye(2)] * 4),
        small_models.no_two_adjacent(4),
    ),
    "other supports": lambda: hidden_models.MODELS["other supports"],
    "network": lambda: tm.fit(hidden_models.chain(4, 3, 1).sample(300, seed=0), family="network"),
}


@cache
def family(name):
    model = ALL[name]()
    return model, model.sample(12, seed=0, dtype=torch.float64)


def units_of(p):
    return [np.array(unit) for size in (1, 2, 3) for unit in itertools.combinations(range(p), size)]


@pytest.mark.parametrize("name", ALL)
def test_log_density_is_log_prob_up_to_a_constant(name):
    model, X = family(name)
    laws = model.given(X)
    for unit in units_of(model.p)[::2]:
        rows = X.repeat(4, 1, 1)
        for shift in range(1, 4):
            rows[shift][:, unit] = X.roll(shift, 0)[:, unit]
        found, expected = laws.log_density(unit, rows[..., unit]), model.log_prob(rows)
        torch.testing.assert_close(found - found[0], expected - expected[0], atol=1e-9, rtol=1e-9)


def largest_error(model):
    """How far the candidates' weights are from the model's probabilities, over all rows and small units."""
    rows = all_states(model.support)
    rows = rows[model.log_prob(rows) > -math.inf]
    units = [unit for unit in units_of(model.p) if math.prod(model.support[j].size for j in unit) <= 32]
    units = [unit[::-1] for unit in units]
    errors = []
    for unit, found in zip(units, unit_candidates(model, read_table(rows), units, 4, 0), strict=True):
        assert torch.equal(found.values[found.observed, torch.arange(len(rows))], rows[:, unit.tolist()])
        changed = rows.repeat(len(found.values), 1, 1)
        changed[..., unit.tolist()] = found.values
        errors.append(float((found.weights - model.log_prob(changed).softmax(0)).abs().max()))
    return max(errors)


@pytest.mark.parametrize("name", FINITE)
def test_finite_units_get_exact_probabilities(name):
    assert largest_error(FINITE[name]()) < 1e-12


def test_enumeration_rejects_a_lost_term():
    whole = FactorLaws._cliques_of

    def first_terms(self, columns):
        return {number: terms[:1] for number, terms in whole(self, columns).items()}

    with patch.object(FactorLaws, "_cliques_of", first_terms):
        assert largest_error(FINITE["chain"]()) > 0.01


GROUPS = {
    "grid": (lambda: small_models.on_graph(nx.cycle_graph(8), small_models.BINARY), [0, 1, 2, 3, 5, 7]),
    "constraints": (lambda: small_models.no_two_adjacent(8), [0, 1, 2, 3, 4, 6]),
    "hmm": (lambda: hidden_models.genotypes(7), [1, 2, 4, 5]),
    "mixture": (
        lambda: mixture(hidden_models.chain(6, 3, 0, zeros=True), hidden_models.hidden_markov(6, 2, 3)),
        [0, 2, 3, 4],
    ),
}


@pytest.mark.parametrize("name", GROUPS)
def test_a_finite_group_is_drawn_from_its_exact_law(name):
    make, unit = GROUPS[name]
    model, count = make(), 20_000
    X = model.sample(1, seed=3, dtype=torch.float64)
    law = model.given(X).unit(np.array(unit))
    states = all_states([model.support[j] for j in unit])
    log_weights = law.log_density(states[:, None])[:, 0]
    if law.log_mass() is not None:
        assert abs(law.log_mass() - log_weights.logsumexp(0)) < 1e-12

    drawn = law.draw(count, Noise.for_rows(0, 0, 1))
    counts = (drawn == states).all(-1).sum(0)
    expected = count * log_weights.softmax(0)
    assert counts.sum() == count and not counts[expected == 0].any()
    assert ((counts - expected).abs() / (expected + 1).sqrt()).max() < 5


def test_a_column_costs_only_its_own_terms():
    cells = []

    def link(a, b):
        cells.append((a + b).numel())
        return -((a - b) ** 2)

    def cost(p):
        model = tm.FactorGraph(p, [tm.Factor([[j, j + 1] for j in range(p - 1)], link)], tm.Integers(0, 2))
        candidates = unit_candidates(model, read_table(torch.zeros(10, p)), np.arange(p)[:, None], 4, 0)
        cells.clear()
        assert len(list(candidates)) == p
        return sum(cells)

    assert cost(200) < 15 * cost(20)  # whole rows would cost 100 times as much
