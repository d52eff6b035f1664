"""A factor graph, and a sampler made earlier, follow whatever the user does to its factors."""

import copy
import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from enumeration import EXACT, swap_error
from swaps import LIMIT, swap_z
from torch import nn

import torchmetro as tm
from torchmetro.models.changes import FactorWatch

CHAIN = [[0, 1], [1, 2], [2, 3]]
SPINS = tm.Finite([-1, 1])
DTYPES = [torch.float32, torch.float64]


class Coupling(nn.Module):
    """a * b times a strength that starts at 0, and that each of its parts can raise to 1."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(()))
        self.register_buffer("shift", torch.zeros(()))
        self.array = np.zeros(1)
        self.heat = 0.0
        self.calls = 0

    def forward(self, a, b, own=0):
        self.calls += 1
        strength = self.weight + self.shift + own + self.heat + float(self.array[0])
        return a * b * (strength if self.training else strength + 1)


def take_a_step(module, factor):
    (-module.weight).backward()
    torch.optim.SGD(module.parameters(), 1.0).step()


def replace_the_function(module, factor):
    del factor.log_potential
    factor.log_potential = lambda a, b, own: a * b


CHANGES = {
    "optimiser": take_a_step,
    "load_state_dict": lambda m, f: m.load_state_dict({"weight": torch.ones(()), "shift": torch.zeros(())}),
    "data": lambda m, f: m.weight.data.fill_(1),
    "new parameter": lambda m, f: setattr(m, "weight", nn.Parameter(torch.ones(()))),
    "buffer": lambda m, f: m.shift.fill_(1),
    "attribute": lambda m, f: setattr(m, "heat", 1.0),
    "array": lambda m, f: m.array.fill(1),
    "mode": lambda m, f: m.eval(),
    "params": lambda m, f: f.params[0].fill_(1),
    "function": replace_the_function,
}
WRAPPINGS = {
    "module": lambda module: module,
    "method": lambda module: module.forward,
    "closure": lambda module: lambda a, b, own: module(a, b, own),
    "partial": lambda module: partial(Coupling.forward, module),
}


def spin_chain(wrapping="module"):
    module = Coupling()
    factor = tm.Factor(CHAIN, WRAPPINGS[wrapping](module), 0.0)
    return module, factor, tm.FactorGraph(4, [factor], SPINS)


@pytest.fixture(scope="module")
def coupled_rows():
    return tm.FactorGraph(4, [tm.Factor(CHAIN, torch.mul)], SPINS).sample(2000, seed=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("change", CHANGES)
def test_an_old_sampler_follows_every_change(change, wrapping, dtype, coupled_rows):
    module, factor, model = spin_chain(wrapping)
    sampler, X = tm.Metro(model), coupled_rows.to(dtype)
    sampler.sample(X, seed=0)
    law = model.refresh()
    CHANGES[change](module, factor)
    assert swap_z(X, sampler.sample(X, seed=1)) < LIMIT
    assert model.refresh() != law


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_swap_test_rejects_a_sampler_that_misses_the_change(dtype, coupled_rows, monkeypatch):
    module, factor, model = spin_chain()
    sampler, X = tm.Metro(model), coupled_rows.to(dtype)
    sampler.sample(X, seed=0)
    take_a_step(module, factor)
    monkeypatch.setattr(FactorWatch, "sees_change", lambda self, factors: False)
    assert swap_z(X, sampler.sample(X, seed=1)) > LIMIT


def test_all_that_came_of_the_old_law_is_dropped():
    module, factor, model = spin_chain()
    sampler = tm.Metro(model)
    sampler.sample_copies(torch.ones(1, 4), 2)
    assert sampler._engine.log_range == 0 and model.log_normaliser() == pytest.approx(4 * math.log(2))
    before = model.covariance()[0, 1]
    take_a_step(module, factor)
    # A product of spins has a standard deviation under 1, and 100,000 rows are drawn.
    assert abs(before) < LIMIT / 316 and abs(model.covariance()[0, 1] - math.tanh(1)) < LIMIT / 316
    assert model.log_normaliser() == pytest.approx(math.log(2) + 3 * math.log(2 * math.cosh(1)))
    assert swap_error(sampler, copies=2) < EXACT and sampler._engine.log_range > 0


def test_proposals_are_tuned_again():
    precision = torch.ones(())
    model = tm.FactorGraph(2, [tm.Factor([[0], [1]], lambda a: -precision * a * a / 2)])
    sampler = tm.Metro(model)
    X = 1000 * torch.randn(50, 2, generator=torch.Generator().manual_seed(0))
    sampler.sample(X / 1000, seed=0)
    precision.fill_(1e-6)
    untouched = tm.Metro(tm.FactorGraph(2, list(model.factors)))
    assert torch.equal(sampler.sample(X, seed=0), untouched.sample(X, seed=0))
    assert model.tuning_scales().sd.min() > 500


def test_changes_that_a_few_values_would_not_show_are_seen():
    class Tail(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.zeros(()))
            self.settings = {"heat": 0.0}

        def forward(self, a):
            return (self.weight + self.settings["heat"]) * (a > 250) if (a > 250).any() else 0 * a

    tail, entries = Tail(), torch.zeros(300)
    factors = [tm.Factor([[0]], tail), tm.Factor([[1]], lambda a: entries[a.long()])]
    model = tm.FactorGraph(2, factors, tm.Integers(0, 299))
    for change in (
        lambda: tail.weight.data.fill_(1),
        lambda: tail.settings.update(heat=1.0),
        lambda: entries[273].fill_(1),
    ):
        law = model.refresh()
        change()
        assert model.refresh() != law


def test_a_recurrent_module_is_not_taken_for_changed():
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.gru = nn.GRU(1, 3)

        def forward(self, *values):
            steps = torch.stack(torch.broadcast_tensors(*values))
            return self.gru(steps.reshape(len(steps), -1, 1))[1].sum(-1).view(steps.shape[1:])

    model = tm.FactorGraph(4, [tm.Factor(CHAIN, Recurrent())], SPINS)
    sampler, law = tm.Metro(model), model.refresh()
    for dtype in DTYPES:
        sampler.sample(model.sample(3, seed=0, dtype=dtype))
        assert model.refresh() == law


def test_other_cliques_and_more_factors_are_followed():
    model, other = (
        tm.FactorGraph(4, [tm.Factor(cliques, torch.mul)], SPINS) for cliques in ([[0, 1]], [[0, 3]])
    )
    sampler = tm.Metro(model)
    assert list(model.graph.edges) == [(0, 1)]
    model.load_state_dict(other.state_dict())
    assert model.log_prob([1, 1, 1, -1]) == -1
    model.factors.append(tm.Factor([[1, 2]], torch.mul))
    assert swap_error(sampler) < EXACT and sorted(model.graph.edges) == [(0, 3), (1, 2)]


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_an_unchanged_model_is_not_planned_again(wrapping, monkeypatch):
    module, _, model = spin_chain(wrapping)
    sampler = tm.Metro(model)
    monkeypatch.setattr(tm.Metro, "_plan", None)
    module.weight.grad = torch.ones(())
    model.load_state_dict(model.state_dict())
    for dtype in DTYPES:
        with torch.inference_mode(dtype == torch.float32), torch.autocast("cpu"):
            assert sampler.sample(torch.ones(3, 4, dtype=dtype)).shape == (3, 4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_keeps_its_plan_and_follows_its_own_module(duplicate):
    sampler = tm.Metro(spin_chain()[2])
    twin, law = duplicate(sampler), sampler.model.refresh()
    assert twin.model.refresh() == law
    twin.model.factors[0].log_potential.weight.data.fill_(1)
    assert twin.model.refresh() != law == sampler.model.refresh()
    assert swap_error(twin) < EXACT


def test_a_built_in_family_is_not_watched_but_follows_load_state_dict(monkeypatch):
    monkeypatch.delattr(FactorWatch, "sees_change")
    model = tm.Ising.grid((2, 2), 0.1)
    sampler = tm.Metro(model)
    sampler.sample(torch.ones(1, 4, dtype=torch.float64))
    model.load_state_dict(tm.Ising(model.graph, [0.5, -0.3, 0.8, 0.2]).state_dict())
    assert swap_error(sampler) < EXACT


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(8)], ids=["dropout", "batch norm"])
def test_a_network_in_training_mode_is_refused_unchanged(layer):
    network = nn.Sequential(nn.Linear(1, 8), layer, nn.Linear(8, 1)).double().eval()
    factor = tm.Factor([[0], [1]], lambda a: network(a.reshape(-1, 1)).view(a.shape))
    sampler, state = tm.Metro(tm.FactorGraph(2, [factor], SPINS)), copy.deepcopy(network.state_dict())
    network.train()
    with pytest.raises(ValueError, match=r"call eval\(\)"):
        sampler.sample(torch.ones(3, 2, dtype=torch.float64))
    torch.testing.assert_close(network.state_dict(), state, rtol=0, atol=0)
    network.eval()
    assert swap_error(sampler) < EXACT
