"""The choice of proposal, unit by unit, when the user gives none."""

import numpy as np

from ..models.support import Support
from .antithetic import Antithetic
from .base import JunctionTree, Proposal
from .block import MOST_STATES, BlockProposal
from .covariance_guided import CovarianceGuided
from .ensemble import Ensemble
from .random_walk import RandomWalk
from .scip import SCIP, count_states

# A unit with no more states than this lists them all, unless its tables are crowded.
MOST_LISTED = 32
# The lattice of any other unit, and the smaller ones that it takes in turn while it is in too large a table.
POINTS = (13, 9, 5, 3, 2)
LARGEST_TABLE = 2**15


class DefaultProposal(Proposal):
    """A redraw from the conditional law, on as large a lattice as is cheap.

    For several copies every step must be a redraw, so `Ensemble` takes the place of the Metropolis steps.
    """

    def __init__(self, copies: int = 1) -> None:
        self._several = copies > 1

    def lattice_size(self, supports: tuple[Support, ...]) -> int:
        return 2

    def assign(self, tree: JunctionTree) -> list[tuple[Proposal, np.ndarray]]:
        order, later = tree.elimination.order, tree.elimination.later
        wide = tree.split(order, needs_guidance).get(True, order[:0])
        if len(wide) and not self._several:
            # Its proposals lean on each other, so it cannot be given some units only.
            return [(CovarianceGuided(s="maxent"), order)]

        states = np.ones(len(tree.members))
        for count, part in tree.split(order, count_states).items():
            states[part] = count
        sizes = np.where(states <= MOST_LISTED, states, POINTS[0])
        for points in POINTS:
            crowded = tree.cells(sizes) > LARGEST_TABLE
            mates = later[crowded]
            crowded[mates[mates >= 0]] = True
            sizes[crowded] = np.minimum(sizes[crowded], points)

        listed, grouped = (sizes == states)[order], (tree.members[order, 1:] >= 0).any(1)
        assignment: list[tuple[Proposal, np.ndarray]] = [(SCIP(), order[listed])]
        for points in POINTS:
            rest = ~listed & (sizes[order] == points)
            pair = Ensemble(2) if self._several else RandomWalk(gamma=0.999)
            assignment += [
                (Antithetic(0, points=points) if points > 2 else pair, order[rest & ~grouped]),
                (BlockProposal(points), order[rest & grouped & ~np.isin(order, wide)]),
                (Ensemble(points), order[rest & np.isin(order, wide)]),
            ]
        return assignment

    def __repr__(self) -> str:
        return "the default proposal"


def needs_guidance(supports: tuple[Support, ...]) -> bool:
    return len(supports) > 1 and any(support.size > MOST_STATES for support in supports)
