"""A trained module on the device, tested on rows that are on the host or beside it."""

import pytest
import torch
from torch import nn

import torchmetro as tm

MODEL = tm.GaussianChain([0.3] * 2)
X = MODEL.sample(200, seed=0)
Y = 2 * X[:, 0] + MODEL.sample(200, seed=1)[:, 0]


@pytest.mark.parametrize("loss", [None, nn.L1Loss()])
def test_a_module_gets_rows_on_its_device(device, loss):
    network = nn.Linear(3, 1, bias=False)
    network.weight.data = torch.tensor([[2.0, 0, 0]])
    given = {"predictor": network, "loss": loss, "sampler": MODEL, "seed": 0}
    expected = tm.conditional_test(X, Y, **given)
    network.to(device)
    for rows, y in [(X.numpy(), Y.numpy()), (X.to(device), Y.to(device))]:
        found = tm.conditional_test(rows, y, **given)
        assert found.effects == pytest.approx(expected.effects, rel=1e-3)
        assert found.selected.tolist() == [0]
