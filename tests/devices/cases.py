"""A tiny model of each family, and what it means for a device to agree with the host."""

from functools import cache

import networkx as nx
import numpy as np
import torch
from hidden_models import chain, dense, genotypes
from small_models import no_two_adjacent, untraceable

import torchmetro as tm

RHO = [0.6] * 3


def energy(x):
    """It makes a tensor without naming a device, as code written for a default device does."""
    return -(x.diff() ** 2 * torch.arange(1, 4)).sum(-1) - (x**2).sum(-1)


def portable_energy(x):
    return -(x.diff() ** 2).sum(-1) - (x**2).sum(-1)


def table(n=150):
    """Three dense columns, and a binary one that shifts them."""
    rng = np.random.default_rng(0)
    coarse = rng.integers(2, size=(n, 1))
    return np.hstack([rng.normal(size=(n, 3)) + rng.normal(size=(n, 1)) + coarse, coarse])


FAMILIES = {
    "gaussian chain": lambda: tm.GaussianChain(RHO),
    "t chain": lambda: tm.StudentTChain(RHO, 5),
    "asymmetric chain": lambda: tm.AsymmetricChain(RHO),
    "markov chain": lambda: chain(4, 3, 0),
    "ising": lambda: tm.Ising.grid((2, 2), 0.3, 0.1),
    "potts": lambda: tm.Potts.grid((2, 2), 3, 0.3),
    "gibbs grid": lambda: tm.GibbsGrid((2, 2), 4, 0.2),
    "hard zeros": lambda: no_two_adjacent(4),
    "gaussian": lambda: tm.Gaussian(1, dense(4, 0)),
    "student t": lambda: tm.StudentT(1, dense(4, 0), 4),
    "hmm": lambda: genotypes(4),
    "mixture": lambda: tm.Mixture([tm.Gaussian(1, dense(4, 0)), tm.GaussianChain(RHO)], [0.4, 0.6]),
    "copula": lambda: tm.fit(np.exp(table()[:, :3]), family="copula"),
    "network": lambda: tm.fit(table(), graph=[(0, 1), (1, 2), (2, 3)]),
    "location": lambda: tm.fit(table(), family="location"),
    "traced": lambda: tm.LogDensity(portable_energy, p=4, support=tm.Integers(-2, 2)),
    "black box": lambda: tm.LogDensity(untraceable(portable_energy), nx.path_graph(4), tm.Integers(-1, 1)),
}


@cache
def on_host(name):
    """The family's model and some of its rows. Neither may be changed."""
    with torch.device("cpu"):
        model = FAMILIES[name]()
        return model, model.sample(40, seed=0, dtype=torch.float64)


def assert_agrees(found, expected, device):
    """Equal but for rounding, which in float32 may also sway a decision in a row or two."""
    assert (found.device, found.dtype, found.shape) == (device, expected.dtype, expected.shape)
    tolerance, swayed = (1e-7, 0) if found.dtype == torch.float64 else (1e-3, 2)
    close = torch.isclose(found.cpu(), expected, tolerance, tolerance, equal_nan=True)
    assert (~close).reshape(len(close), -1).any(1).sum() <= swayed
