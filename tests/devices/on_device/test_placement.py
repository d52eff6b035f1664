"""Where models go, torch's default device, and tracing on the device."""

import networkx as nx
import numpy as np
import pytest
import torch
from devices.cases import FAMILIES, assert_agrees, energy, on_host, portable_energy
from small_models import untraceable
from torch import distributions, nn

import torchmetro as tm

PAIRS, STATES = [[0, 1], [1, 2], [2, 3]], tm.Integers(-1, 1)


@pytest.mark.parametrize("name", FAMILIES)
def test_families_under_a_default_device(name, default):
    (expected, rows), model = on_host(name), FAMILIES[name]()
    assert {one.device for one in model.buffers()} == {default}
    X = model.sample(len(rows), seed=0, dtype=rows.dtype)
    assert_agrees(X, rows, default)
    assert_agrees(model.log_prob(X), expected.log_prob(rows), default)
    assert_agrees(tm.Metro(model).sample(X, seed=1), tm.Metro(expected).sample(rows, seed=1), default)
    assert list(model.graph.edges) == list(expected.graph.edges)


def test_files_under_a_default_device(default, tmp_path):
    model, X = on_host("t chain")
    model.save(tmp_path / "model.tm")
    sampler, seen = tm.Metro(tm.load(tmp_path / "model.tm")), set()
    assert sampler.model.device == default

    def batches():
        for batch in X.split(25):
            seen.add(torch.empty(0).device)
            yield batch.to(default)

    tm.sample_file(sampler, batches(), tmp_path / "out.npy", seed=1)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), tm.Metro(model).sample(X, seed=1), atol=1e-7)
    assert seen == {default}


def test_small_functions_under_a_default_device(default):
    model, X = on_host("gaussian")
    Xk, covariance = tm.Metro(model).sample(X, seed=1), model.covariance()
    moved, moved_k, moved_covariance = (one.to(default) for one in (X, Xk, covariance))
    assert tm.mac(moved, moved_k) == pytest.approx(tm.mac(X, Xk))
    assert tm.mac_lower_bound(moved_covariance) == tm.mac_lower_bound(covariance.numpy())
    assert_agrees(tm.s_vector(moved_covariance), tm.s_vector(covariance), default)
    assert (tm.correlation_groups(moved, 0.4) == tm.correlation_groups(X.numpy(), 0.4)).all()
    found, expected = (tm.diagnose(*pair, resamples=199, seed=0) for pair in ((moved, moved_k), (X, Xk)))
    assert found.p_value == expected.p_value
    assert_agrees(tm.Gaussian(0, moved_covariance).covariance(), covariance, default)
    x, xk = tm.KnockoffDataset(moved, sampler=tm.Metro(model), seed=0, dtype=X.dtype)[0]
    assert x.equal(X[0]) and xk.is_cpu and not xk.equal(x)


@pytest.mark.parametrize("function", [energy, untraceable(energy)], ids=["traced", "black box"])
def test_a_density_sees_the_default_device(function, device):
    host = tm.LogDensity(function, nx.path_graph(4), STATES)
    X = host.sample(30, seed=0, dtype=torch.float64)
    expected = tm.Metro(host).sample(X, seed=1)
    with device:
        model = tm.LogDensity(function, nx.path_graph(4), STATES)
        assert (model.device, model.traced) == (device, function is energy)
        assert_agrees(tm.Metro(model).sample(X.to(device), seed=1), expected, device)
        assert_agrees(tm.Metro(host).sample(X, seed=1), expected, X.device)


def test_a_potential_and_a_proposal_see_the_default_device(device):
    class Flip(tm.MetropolisHastings):
        def propose(self, x, uniform):
            return x * -torch.ones(4)

    def knockoffs():
        model = tm.FactorGraph(4, [tm.Factor(PAIRS, lambda a, b: a * b * torch.ones(1))], STATES)
        return tm.Metro(model, Flip()).sample(model.sample(30, seed=0), seed=1)

    with device:
        found = knockoffs()
    assert_agrees(found, knockoffs(), device)


def test_a_function_of_host_tensors_stays_on_the_host(default):
    weights = torch.ones(4, device="cpu")
    model = tm.LogDensity(lambda x: -(x * x * weights).sum(-1), p=4, support=STATES)
    assert model.traced and model.device.type == "cpu"


class Pull(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([0.5]))

    def forward(self, a, b):
        return self.weight * a * b


@pytest.mark.parametrize("holder", ["parameter", "variables", "module"])
def test_a_model_follows_its_factors(holder, device):
    def build(place):
        pairs = torch.tensor(PAIRS, device=place if holder == "variables" else None)
        weight = torch.full((3,), 0.5, device=place if holder == "parameter" else None)
        pull = tm.Factor(pairs, lambda a, b, w: w * a * b, weight)
        field = tm.Factor([[0]], torch.mul, 0.3)
        pull = tm.Factor(PAIRS, Pull().to(place)) if holder == "module" else pull
        return tm.FactorGraph(4, [pull, field], STATES), field

    (model, field), (host, _) = build(device), build("cpu")
    assert {one.device for one in model.buffers()} == {device} and field.variables.is_cpu
    X = model.sample(30, seed=0)
    assert_agrees(tm.Metro(model).sample(X, seed=1), tm.Metro(host).sample(X.cpu(), seed=1), device)
    assert tm.Mixture([host, model], [0.5, 0.5]).device == device and host.device.type == "cpu"


def test_tensors_on_two_devices_are_refused(accelerator):
    with pytest.raises(ValueError, match="Move them to one device"):
        tm.Factor(PAIRS, max, torch.ones(3, device=accelerator), torch.ones(3, device="meta"))


def densities(device):
    rng = torch.Generator().manual_seed(0)
    band = (2 * torch.eye(4) - 0.5 * torch.ones(3).diag(1)).double().to(device)
    pairs, lookup = torch.tensor(PAIRS, device=device), torch.randn(3, 3, generator=rng).to(device)
    network = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))
    for parameter in network.parameters():
        nn.init.normal_(parameter, generator=rng)
    network.to(device)
    return {
        "quadratic form": lambda x: -((x @ band) * x).sum(-1),
        "edge list": lambda x: x[:, pairs].prod(-1).sum(-1),
        "lookup": lambda x: lookup[x[:, :-1].long() + 1, x[:, 1:].long() + 1].sum(-1) + x[:, 0] * band[0, 0],
        "windows": lambda x: network(x.unfold(1, 2, 1)).sum((1, 2)),
        "distribution": lambda x: distributions.Normal(x[:, :-1], band[0, :1]).log_prob(x[:, 1:]).sum(-1),
    }


@pytest.mark.parametrize("name", densities("cpu"))
def test_a_function_is_traced_where_its_tensors_are(name, device):
    model, host = (tm.LogDensity(densities(one)[name], p=4, support=STATES) for one in (device, "cpu"))
    assert model.traced and model.device == device, model
    assert sorted(map(list, model.graph.edges)) == PAIRS
    X = host.sample(30, seed=0)
    assert_agrees(tm.Metro(model).sample(X.to(device), seed=1), tm.Metro(host).sample(X, seed=1), device)


def test_a_trace_follows_training_on_the_device(device):
    def density(weight):
        return tm.LogDensity(lambda x: weight * portable_energy(x), p=4)

    weight, X = torch.ones(1, device=device), on_host("gaussian chain")[1]
    sampler = tm.Metro(density(weight), tm.RandomWalk(1.0))
    before = sampler.sample(X, seed=1)
    weight *= 3
    after = sampler.sample(X, seed=1)
    assert sampler.model.traced and not after.equal(before)
    assert_agrees(after, tm.Metro(density(weight.cpu()), tm.RandomWalk(1.0)).sample(X, seed=1), X.device)


def test_a_black_box_on_the_host_is_followed_from_the_device(device):
    class Energy(Pull):
        def forward(self, x):
            return self.weight * untraceable(portable_energy)(x)

    model = tm.LogDensity(Energy(), nx.path_graph(4), STATES)
    sampler, X = tm.Metro(model), on_host("black box")[1]
    before = sampler.sample(X.to(device), seed=1)
    model.function.weight.data *= 5
    assert_agrees(after := sampler.sample(X.to(device), seed=1), sampler.sample(X, seed=1), device)
    assert not after.equal(before)


@pytest.mark.parametrize("kind", [distributions.Normal, distributions.LogNormal])
def test_a_distribution_keeps_its_device(kind, default):
    model = tm.from_distribution(kind(torch.zeros(2), torch.ones(2)))
    assert kind is distributions.Normal or model.traced
    X = model.sample(30, seed=0)
    Xk = tm.Metro(model, tm.RandomWalk(0.5)).sample(X, seed=1)
    assert model.device == X.device == Xk.device == default
    assert model.log_prob(Xk).isfinite().all() and not Xk.equal(X)


def test_tables_of_too_many_axes_are_refused(device, rules):
    model, X = tm.Ising.grid((15, 14), 0.1), torch.ones(1, 210)
    with pytest.raises(ValueError, match="max_width=13"):
        tm.Metro(model, device=device).sample(X)
