"""Supports, factors and the model families."""

from . import network, network_warped  # noqa: F401  (so that `load` knows the fitted families)
from .base import Model
from .chains import AsymmetricChain, GaussianChain, StudentTChain
from .factors import Factor, FactorGraph
from .gaussian import Gaussian
from .gibbs_grid import GibbsGrid
from .hidden import HiddenMarkov, Mixture, StudentT
from .log_density import LogDensity
from .markov import MarkovChain
from .spins import Ising, Potts
from .storage import load
from .support import Finite, Integers, Real

__all__ = [
    "AsymmetricChain",
    "Factor",
    "FactorGraph",
    "Finite",
    "Gaussian",
    "GaussianChain",
    "GibbsGrid",
    "HiddenMarkov",
    "Integers",
    "Ising",
    "LogDensity",
    "MarkovChain",
    "Mixture",
    "Model",
    "Potts",
    "Real",
    "StudentT",
    "StudentTChain",
    "load",
]
