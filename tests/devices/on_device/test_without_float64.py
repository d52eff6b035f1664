"""On a device such as Apple's MPS, tables are worked on by the CPU, and models are refused."""

import numpy as np
import pytest
import torch
from devices.cases import FAMILIES, on_host
from torch import nn

import torchmetro as tm
from torchmetro.cli.commands import own_device


@pytest.fixture(autouse=True)
def single(rules):
    rules.float64 = False


@pytest.mark.parametrize("name", ["t chain", "ising", "student t", "hmm", "network", "traced"])
def test_knockoffs_come_back_on_the_device(name, default):
    model, X = on_host(name)
    sampler = tm.Metro(model)
    found, moved = sampler.sample_with_acceptance(X.float().to(default), seed=1)
    assert found.device == moved.device == default and found.cpu().equal(sampler.sample(X.float(), seed=1))


def test_models_stay_on_the_host_under_such_a_default(default):
    models = [FAMILIES[name]() for name in ("gaussian", "traced", "copula")]
    assert [model.device.type for model in models] == ["cpu"] * 3


@pytest.mark.parametrize(
    "statistic", [None, tm.NeuralStatistic(steps=5), lambda X, Xk, y: abs(y @ X) - abs(y @ Xk)]
)
def test_selection_and_diagnosis(statistic, device):
    model, X = on_host("gaussian")
    X = X.float()
    X[0, 0] = torch.nan
    y, options = (
        X[:, 1] - X[:, 2],
        {"fdr": 0.5, "sampler": tm.Metro(model), "statistic": statistic, "seed": 0},
    )
    found, expected = tm.select(X.to(device), y.to(device), **options), tm.select(X, y, **options)
    np.testing.assert_allclose(found.W, expected.W, atol=1e-3)
    assert found.knockoffs.device == device
    assert tm.mac(X.to(device), found.knockoffs) == tm.mac(X, expected.knockoffs)
    p_values = [tm.diagnose(X, one.knockoffs, resamples=199, seed=0).p_value for one in (found, expected)]
    assert p_values[0] == p_values[1]


REFUSED = {
    "sampler": lambda model, ones: tm.Metro(model, device=ones.device),
    "to": lambda model, ones: model.to(ones.device),
    "factor": lambda model, ones: tm.Factor([[0], [1]], torch.mul, ones),
    "module": lambda model, ones: tm.LogDensity(nn.Linear(2, 1).to(ones.device), p=2),
    "closure": lambda model, ones: tm.LogDensity(lambda x: -(x * x * ones).sum(-1), p=2),
    "distribution": lambda model, ones: tm.from_distribution(torch.distributions.Normal(ones, ones)),
    "command line": lambda model, ones: own_device(str(ones.device)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_computing_there_is_refused_with_a_remedy(name, device):
    model = FAMILIES["gaussian"]()
    with pytest.raises(ValueError, match=r"no float64.*(cpu|CPU)"):
        REFUSED[name](model, torch.ones(2, device=device))
    assert all(one.is_cpu for one in model.buffers())
