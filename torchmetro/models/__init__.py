"""Supports, factors and the model families."""

from .base import Model
from .chains import AsymmetricChain, GaussianChain, StudentTChain
from .factors import Factor, FactorGraph
from .gibbs_grid import GibbsGrid
from .markov import MarkovChain
from .spins import Ising, Potts
from .storage import load
from .support import Finite, Integers, Real

__all__ = [
    "AsymmetricChain",
    "Factor",
    "FactorGraph",
    "Finite",
    "GaussianChain",
    "GibbsGrid",
    "Integers",
    "Ising",
    "MarkovChain",
    "Model",
    "Potts",
    "Real",
    "StudentTChain",
    "load",
]
