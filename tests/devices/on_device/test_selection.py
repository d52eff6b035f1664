"""The statistics and `select`, on tables that are on the device."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

import torchmetro as tm

MODEL = tm.GaussianChain([0.3] * 4)
X = MODEL.sample(200, seed=0, dtype=torch.float64)
SAMPLER = tm.Metro(MODEL)
XK, Y = SAMPLER.sample(X, seed=1), 2 * X[:, 0] - 2 * X[:, 3] + MODEL.sample(200, seed=2)[:, 0] / 2
QUICK = {"steps": 15, "hidden": (16,), "learning_rate": 0.05}
STATISTICS = {
    "mlr": tm.MLRStatistic(),
    "lasso": tm.LassoStatistic(),
    "estimator": tm.EstimatorStatistic(Ridge()),
    "function": tm.FunctionStatistic(lambda X, Xk, y: abs(y @ X) - abs(y @ Xk)),
}
NETWORKS = {
    "gradients": tm.NeuralStatistic(**QUICK),
    "integrated gradients": tm.NeuralStatistic(importance="integrated_gradients", **QUICK),
    "swaps": tm.NeuralStatistic(importance="swaps", **QUICK),
    "deeppink": tm.DeepPINK(**QUICK),
}


def on(device, *tensors):
    return [one.to(device) for one in tensors]


def finds_the_signals(W):
    return min(W[[0, 3]]) > max(abs(W[[1, 2, 4]]))


@pytest.mark.parametrize("name", STATISTICS)
def test_statistics(name, device):
    expected = STATISTICS[name](X, XK, Y, seed=0)
    for context in (nullcontext(), device):
        with context:
            np.testing.assert_allclose(STATISTICS[name](*on(device, X, XK, Y), seed=0), expected, atol=1e-4)
    assert finds_the_signals(expected)


@pytest.mark.parametrize("name", NETWORKS)
def test_networks(name, default):
    assert finds_the_signals(NETWORKS[name](*on(default, X, XK, Y), seed=0))


@pytest.mark.parametrize("task", ["classification", "survival"])
def test_networks_on_other_outcomes(task, device):
    y = Y > 0 if task == "classification" else torch.stack([Y.exp(), torch.ones_like(Y)], 1)
    assert finds_the_signals(tm.NeuralStatistic(task=task, **QUICK)(*on(device, X, XK, y), seed=0))


def test_the_users_code_sees_the_default_device(default):
    seen = []

    def note(result):
        seen.append(torch.empty(0).device)
        return result

    class Own:
        def sample(self, X, seed):
            return note(SAMPLER.sample(X, seed))

    network = tm.NeuralStatistic(lambda inputs, outputs: note(nn.Linear(inputs, outputs)), steps=1)
    for statistic in (network, lambda X, Xk, y: note(abs(y @ X) - abs(y @ Xk))):
        tm.select(*on(default, X, Y), fdr=0.5, sampler=Own(), statistic=statistic, seed=0)
    assert seen == [default] * 4


@pytest.mark.parametrize("missing", ["refuse", "hold", "draw"])
def test_select(missing, device):
    table = X.clone()
    table[: 0 if missing == "refuse" else 10, 1] = torch.nan
    options = {"fdr": 0.3, "copies": 2, "seed": 0, "missing": missing}
    options["statistic"] = STATISTICS["mlr"]
    with device:
        found = tm.select(*on(device, table, Y), sampler=None if missing == "refuse" else SAMPLER, **options)
    expected = tm.select(table, Y, sampler=found.sampler, **options)
    assert found.knockoffs.device == device and {0, 3} <= set(found.names)
    torch.testing.assert_close(found.knockoffs.cpu(), expected.knockoffs, equal_nan=True)


def test_a_planted_study(default):
    options = {"sampler": SAMPLER, "statistic": Ridge(), "runs": 2, "fdr": 0.5, "seed": 0}
    found, expected = (tm.planted_study(table, **options) for table in (X.to(default), X.numpy()))
    assert found.to_frame().equals(expected.to_frame())


class Recurrent(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.layer, self.head = nn.RNN(inputs, 8), nn.Linear(8, outputs)

    def forward(self, x):
        hidden = self.layer(x[None])[0][0]
        # cuDNN's rule, for the devices that do not have it.
        assert self.layer.training or not torch.backends.cudnn.enabled or not hidden.requires_grad
        return self.head(hidden)


def test_a_recurrent_network_gives_gradients(device):
    assert finds_the_signals(tm.NeuralStatistic(Recurrent, **QUICK)(*on(device, X, XK, Y), seed=0))
    assert torch.backends.cudnn.enabled
