"""The choice of proposal when the user gives none."""

from __future__ import annotations

import numpy as np

from ..models.support import Support
from .base import Proposal, Setting
from .multiple_try import MultipleTry
from .random_walk import RandomWalk
from .scip import SCIP, count_states

LARGEST_TABLE = 2**15


class DefaultProposal(Proposal):
    def _lattice_size(self, supports: tuple[Support, ...]) -> int:
        return 2

    def _assign(self, setting: Setting) -> list[tuple[Proposal, np.ndarray]]:
        units = setting.elimination.order
        states = np.ones(len(setting.members))
        for count, share in setting.split(units, count_states).items():
            states[share] = count
        crowded = setting.cells(np.minimum(states, 17)) > LARGEST_TABLE
        crowded[setting.elimination.later[crowded][setting.elimination.later[crowded] >= 0]] = True
        exact = (states <= np.where(crowded, 2, 17))[units]
        return [
            (SCIP(), units[exact]),
            (MultipleTry(), units[~exact & ~crowded[units]]),
            (RandomWalk(), units[~exact & crowded[units]]),
        ]

    def __repr__(self) -> str:
        return "the default proposal"
