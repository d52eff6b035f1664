"""Every family gives on the device the conditional draws and candidates that it gives on the host."""

import numpy as np
import pytest
import torch
from devices.cases import FAMILIES, assert_agrees, on_host

import torchmetro as tm
from torchmetro.data.tables import read_table
from torchmetro.sampler.conditional import unit_candidates


@pytest.mark.parametrize("name", FAMILIES)
def test_families(name, device):
    model, X = on_host(name)
    sampler = tm.Metro(model)
    # The chain of a real group takes many small steps, so one family stands for all that need it.
    group = [0] if name in ("asymmetric chain", "network") else [0, 1, model.p - 1]
    expected = sampler.sample_conditional(X, [1], 2, seed=1)
    assert_agrees(sampler.sample_conditional(X.to(device), [1], 2, seed=1), expected, device)

    units = [np.array([model.p - 1]), np.array([model.p - 2]), np.array(group)]
    found = unit_candidates(model, read_table(X.to(device)), units, 4, 0)
    for own, expected in zip(found, unit_candidates(model, read_table(X), units, 4, 0), strict=True):
        assert_agrees(own.values, expected.values, X.device)
        assert_agrees(own.weights, expected.weights, X.device)
    assert model.device.type == "cpu"


def test_a_default_device_is_set_aside(default):
    model, X = on_host("mixture")
    drawn = tm.Metro(model).sample_conditional(X.float().to(default), 0, 2, seed=1)
    assert drawn.device == default


def test_a_loaded_state_leaves_the_model_on_its_device(device):
    model, other = (tm.Mixture([tm.GaussianChain([rho])], [1.0]) for rho in (0.2, 0.7))
    model.to(device).load_state_dict(other.state_dict())
    assert {buffer.device for buffer in model.buffers()} == {device}
    torch.testing.assert_close(model.log_prob([1.0, 2.0]).cpu(), other.log_prob([1.0, 2.0]))


def test_a_group_with_point_masses(device):
    rows = tm.GaussianChain([0.7] * 2).sample(200, seed=0).double()
    model = tm.fit(rows.clamp_min(0), family="network")
    X = model.sample(8, seed=0, dtype=torch.float64)
    found, expected = (
        next(unit_candidates(model, read_table(own), [np.arange(2)], 3, 0)) for own in (X.to(device), X)
    )
    assert_agrees(found.values, expected.values, X.device)
