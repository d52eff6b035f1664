"""Conditional draws where it is easy to go wrong: columns side by side, far tails and point masses."""

from functools import cache
from unittest.mock import patch

import hidden_models
import numpy as np
import pytest
import torch
from devices.cases import FAMILIES

import torchmetro as tm
from torchmetro.data.tables import read_table
from torchmetro.sampler.conditional import candidates, unit_candidates


@cache
def censored(floor=0.0):
    """A fitted network of positive columns, each with a point mass at `floor`."""
    rows = np.exp(tm.GaussianChain([0.7] * 3).sample(300, seed=0).double().numpy())
    return tm.fit(np.where(rows < 0.7, floor, rows), family="network")


def counts():
    links = tm.Factor([[0, 1], [1, 2], [2, 3]], lambda a, b: -(a - b).abs() / 5 - (a + b) / 20)
    return tm.FactorGraph(4, [links], tm.Integers(0)), torch.arange(80.0).view(20, 4) % 7


def simulated(model):
    return model, model.sample(20, seed=0, dtype=torch.float64)


SIDE_BY_SIDE = {
    "censored": lambda: simulated(censored()),
    "student t": lambda: simulated(tm.StudentT(1, hidden_models.dense(4, 0), 3)),
    "asymmetric chain": lambda: simulated(tm.AsymmetricChain([0.5] * 4)),
    "copula": lambda: simulated(FAMILIES["copula"]()),
    "location": lambda: simulated(FAMILIES["location"]()),
    "counts": counts,
}


@pytest.mark.parametrize("name", SIDE_BY_SIDE)
def test_columns_side_by_side_get_the_candidates_that_each_gets_alone(name):
    model, X = SIDE_BY_SIDE[name]()
    units = [np.array([j]) for j in reversed(range(model.p))]

    def made():
        with patch.object(candidates, "cyclic_lattice", wraps=candidates.cyclic_lattice) as lattice:
            return list(unit_candidates(model, read_table(X), units, 6, 0)), lattice.call_count

    together, few_calls = made()
    with patch.object(candidates, "_SIDE_BY_SIDE_ROWS", 1):
        alone, many_calls = made()
    assert few_calls < many_calls
    torch.testing.assert_close(together, alone)


def test_the_floor_of_a_fitted_density_draws_nothing_far_out():
    model = censored()
    X = model.sample(200, seed=0, dtype=torch.float64)
    of_group = next(unit_candidates(model, read_table(X), [np.array([0, 1])], 6, 0)).values
    assert of_group.max() < 1e6
    assert tm.Metro(model).sample_conditional(X[:20], 0, 100, seed=0).max() < 1e6


@pytest.mark.parametrize("sign", [1, -1])
def test_a_density_that_does_not_fall_off_is_refused(sign):
    def draw(log_density):
        support = tm.Real(0) if sign > 0 else tm.Real(high=0)
        model = tm.FactorGraph(1, [tm.Factor([[0]], lambda x: log_density(sign * x))], support)
        return next(unit_candidates(model, read_table(torch.full((3, 1), sign / 2)), [np.array([0])], 6, 0))

    assert draw(lambda x: -1.2 * x.log1p()).weights.min() > 0.01
    with pytest.raises(ValueError, match="does not fall off"):
        draw(lambda x: ((-x).exp() + 1e-12).log())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_point_mass_of_one_component_outweighs_the_density_of_another(dtype):
    model = tm.Mixture([censored(0.3), tm.Gaussian(0.5, np.eye(4))], [0.5, 0.5])
    X = model.sample(1000, seed=0, dtype=dtype)
    X = X[X[:, 0] == 0.3]
    sampler = tm.Metro(model, fixed=[0])
    # Such a row is never normal, so its other columns stay above the floor.
    assert sampler.sample(X, seed=0).min() >= 0
    assert sampler.sample_conditional(X, 1, 2, seed=0).min() >= 0


def test_the_observed_values_do_not_decide_how_a_group_is_drawn():
    p = 20
    never_changes = tm.HiddenMarkov([0.5, 0.5], [np.eye(2)] * (p - 1), [np.eye(2)] * p)
    noisy = tm.HiddenMarkov([1.0], [[[1.0]]] * (p - 1), [[[0.5, 0.5]]] * p)
    sampler = tm.Metro(tm.Mixture([never_changes, noisy], [1e-5, 1 - 1e-5]))
    allowed_by_both = torch.ones(1, p)
    allowed_by_one = (torch.arange(p) % 2 == 0).float()[None]
    first, second = (
        sampler.sample_conditional(X, range(1, p), 20, seed=0) for X in (allowed_by_both, allowed_by_one)
    )
    assert torch.equal(first, second)
