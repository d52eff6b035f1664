"""How a variable moves to its knockoff: one kernel a file, under the contract in `base`."""

from .antithetic import Antithetic
from .base import Proposal
from .block import BlockProposal
from .covariance_guided import CovarianceGuided
from .metropolis import MetropolisHastings
from .multiple_try import MultipleTry
from .random_walk import RandomWalk
from .scip import SCIP

__all__ = [
    "SCIP",
    "Antithetic",
    "BlockProposal",
    "CovarianceGuided",
    "MetropolisHastings",
    "MultipleTry",
    "Proposal",
    "RandomWalk",
]
