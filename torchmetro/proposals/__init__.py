"""How a variable moves to its knockoff: one kernel a file, under the contract in `base`."""

from .base import Proposal
from .covariance_guided import CovarianceGuided
from .metropolis import MetropolisHastings
from .multiple_try import MultipleTry
from .random_walk import RandomWalk
from .scip import SCIP

__all__ = ["SCIP", "CovarianceGuided", "MetropolisHastings", "MultipleTry", "Proposal", "RandomWalk"]
