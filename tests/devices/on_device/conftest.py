import os

import pytest
import torch
from devices import stand_in

NAME = os.environ.get("TORCHMETRO_TEST_DEVICE")
# Before any test runs, since autograd counts the devices only once.
STAND_IN = stand_in.install() if NAME == stand_in.NAME and stand_in.AVAILABLE else None


@pytest.fixture(scope="session", autouse=True)
def device():
    if NAME in (None, stand_in.NAME) and not STAND_IN:
        pytest.skip(
            "set TORCHMETRO_TEST_DEVICE to a device, or to 'standin' with a torch that can register it"
        )
    return STAND_IN or torch.empty(0, device=NAME).device


@pytest.fixture
def accelerator(device):
    if device.type == "cpu":
        pytest.skip("needs a device other than the CPU")
    return device


@pytest.fixture
def default(device):
    """The device, as torch's default."""
    torch.set_default_device(device)
    yield device
    kept = torch.empty(0).device
    torch.set_default_device(None)
    assert kept == device


@pytest.fixture
def rules(monkeypatch):
    """The stand-in's, to change and to read."""
    if not STAND_IN:
        pytest.skip("needs the stand-in")
    monkeypatch.setattr(stand_in, "RULES", stand_in.Rules())
    return stand_in.RULES
