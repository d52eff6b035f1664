"""Images and one-hot sequences give on the device the knockoffs that they give on the host."""

import copy

import torch
from devices.cases import assert_agrees

import torchmetro as tm


def test_one_hot_rows(device):
    letters = tm.MarkovChain([0.5, 0.3, 0.2], [0.1 + 0.7 * torch.eye(3).double()] * 3).sample(100, seed=0)
    X = torch.nn.functional.one_hot(letters.long()).mT.float()
    model = tm.fit(X.to(device), max_width=1)
    expected = tm.Metro(model).sample(X, seed=1)
    assert (expected != X).any()
    assert_agrees(tm.Metro(model).sample(X.to(device), seed=1), expected, device)
    moved = copy.deepcopy(model).to(device)
    assert_agrees(tm.Metro(moved).sample(X, seed=1), expected, X.device)
    torch.testing.assert_close(moved.log_prob(X).cpu(), model.log_prob(X))
