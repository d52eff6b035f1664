"""The model families: one module or folder each, with its density, its fit and its own knockoffs."""

from .chains import AsymmetricChain, GaussianChain, StudentTChain
from .distributions import from_distribution
from .factor_graph import FactorGraph
from .gaussian.model import Gaussian
from .gibbs_grid import GibbsGrid
from .hmm.model import HiddenMarkov
from .log_density.model import LogDensity
from .markov_chain import MarkovChain
from .mixture.model import Mixture
from .registry import load
from .spins.model import Ising, Potts
from .student_t import StudentT

__all__ = [
    "AsymmetricChain",
    "FactorGraph",
    "Gaussian",
    "GaussianChain",
    "GibbsGrid",
    "HiddenMarkov",
    "Ising",
    "LogDensity",
    "MarkovChain",
    "Mixture",
    "Potts",
    "StudentT",
    "StudentTChain",
    "from_distribution",
    "load",
]
