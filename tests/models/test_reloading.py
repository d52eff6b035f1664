"""After `load_state_dict`, a built-in model and its samplers are those of the model that gave the state."""

import pickle

import hidden_models
import numpy as np
import pytest
import torch

import torchmetro as tm
from torchmetro.families.gaussian.low_rank import LowRankGaussian


def normal(seed):
    return tm.Gaussian(seed, hidden_models.dense(4, seed))


def mixture(seed):
    return tm.Mixture([normal(seed), normal(seed + 2)], [0.2 + seed / 2, 0.8 - seed / 2])


def rows(seed):
    return tm.GaussianChain([0.8 - seed] * 3).sample(200, seed=seed).double()


MAKERS = {
    "normal": normal,
    "low rank": lambda s: LowRankGaussian(
        np.zeros(4), np.full(4, 1.0 + s), np.full((1, 4), 0.5), np.r_[6.0 + s]
    ),
    "student t": lambda s: tm.StudentT(s, hidden_models.dense(4, s), 5),
    "mixture": mixture,
    "nested": lambda s: tm.Mixture([mixture(s), normal(s + 4)], [0.5, 0.5]),
    "normal chain": lambda s: tm.GaussianChain([0.5 - s] * 3),
    "t chain": lambda s: tm.StudentTChain([0.5 - s] * 3, 5),
    "markov chain": lambda s: hidden_models.chain(4, 3, s),
    "hmm": lambda s: tm.HiddenMarkov([0.5, 0.5], [[[0.9 - s / 2, 0.1 + s / 2]] * 2] * 3, [np.eye(2)] * 4),
    "ising": lambda s: tm.Ising.grid((2, 2), 0.5 - s, np.eye(4)[s]),
    "potts": lambda s: tm.Potts.grid((2, 2), 3, 0.5 - s, np.eye(3)[s]),
    "gibbs grid": lambda s: tm.GibbsGrid((2, 2), 3, 0.1 + s),
    "copula": lambda s: tm.fit(rows(s), family="copula"),
}


def answers(sampler, X):
    model = sampler.model
    return {
        "log_prob": model.log_prob(X),
        "mass": model.log_normaliser(),
        "rows": model.sample(20, seed=1),
        "knockoffs": sampler.sample(X, seed=1),
        "draws": sampler.sample_conditional(X, 1, 2, seed=1),
    }


@pytest.mark.parametrize("name", MAKERS)
def test_a_used_model_and_its_sampler_follow_a_loaded_state(name, tmp_path):
    model, other = MAKERS[name](0), MAKERS[name](1)
    X = other.sample(20, seed=0, dtype=torch.float64)
    sampler = tm.Metro(model)
    answers(sampler, X)
    # A model may be part of a user's module.
    torch.nn.ModuleList([model]).load_state_dict(torch.nn.ModuleList([other]).state_dict())
    torch.testing.assert_close(answers(sampler, X), answers(tm.Metro(other), X))
    model.save(tmp_path / "model")
    for twin in tm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        torch.testing.assert_close(twin.log_prob(X), other.log_prob(X))


def test_a_mixture_from_a_file_follows_one_component(tmp_path):
    mixture(0).save(tmp_path / "model")
    model = tm.load(tmp_path / "model")
    model.components[0].load_state_dict(normal(1).state_dict())
    expected = tm.Mixture([normal(1), normal(2)], model.weights)
    torch.testing.assert_close(model.log_prob(rows(0)), expected.log_prob(rows(0)))


def test_a_state_that_cannot_be_followed_is_refused():
    network = tm.fit(rows(0), family="network")
    before, law = network.log_prob(rows(1)), network.refresh()
    state = network.state_dict()
    network.load_state_dict(state)
    assert network.refresh() == law
    changed = {name: value + 1 if name.endswith("intercepts") else value for name, value in state.items()}
    with pytest.raises(RuntimeError, match=r"intercepts does not go with.*torchmetro\.load"):
        network.load_state_dict(changed)
    assert torch.equal(network.log_prob(rows(1)), before)

    with pytest.raises(RuntimeError, match="indefinite or singular"):
        normal(0).load_state_dict({"mean": torch.zeros(4), "_matrix": torch.ones(4, 4)})
