"""SCIP along a Markov chain in closed form, where a message is one vector and a step one matrix product.

The sweep would build a table of K^2 cells per row and step, and of K^(g + 1) for a group of g columns. Here a
run of adjacent columns of one group is redrawn at once, at the cost of single steps. A scattered group moves
run by run, which is valid for it: swapping the group is swapping each of its runs.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...data.noise import Noise
from ...models.engine import Engine, EngineRequest
from ..hidden import categorical
from ..markov_chain import MarkovChain


class HiddenPath(MarkovChain):
    """A chain whose states are mere labels, so that no proposal is better for lying near or far."""

    def make_engine(self, request: EngineRequest) -> Engine:
        if request.proposal is not None:
            return request.sweep(self)
        return PathEngine(self, request.groups, request.held)


class PathEngine:
    width = 1
    held_share = 0.0

    def __init__(self, chain: MarkovChain, groups: np.ndarray, held: np.ndarray) -> None:
        self._initial, self._transitions = (
            torch.tensor(chain.initial_law),
            torch.tensor(chain.transition_matrices),
        )
        self._runs = list(pairwise([0, *(np.flatnonzero(np.diff(groups)) + 1).tolist(), chain.p]))
        self._held, self.cells = held.tolist(), len(self._initial)

    def draw(self, x: Tensor, noise: Noise) -> Tensor:
        path, p = x.T.long().contiguous(), x.shape[1]
        transitions, uniforms = self._transitions.to(x.device), noise.uniform(p, torch.float64)
        knockoffs: list[Tensor] = []
        # The weight of each state of the next column, given both paths before it.
        ahead = self._initial.to(x.device).repeat(len(x), 1)
        for start, stop in self._runs:
            beliefs = []
            for j in range(start, stop):
                belief = one_hot(path[j], self.cells).double() if self._held[j] else normalised_(ahead)
                beliefs.append(belief)
                if j < p - 1:
                    ahead = belief @ transitions[j]
            if stop < p:
                onward = transitions[stop - 1]
                beliefs[-1] *= columns_of(onward, path[stop])
            knockoffs += draw_backward(beliefs, transitions[start:], uniforms[start:])
            if stop < p:
                # `ahead` is now the normaliser of that draw, for each state that the next column might have.
                relative = onward.index_select(0, knockoffs[-1]).div_(ahead.clamp_min_(1e-300))
                ahead = relative.mul_(onward.index_select(0, path[stop - 1]))
        return torch.stack(knockoffs, 1).to(x.dtype)

    def row_bytes(self, itemsize: int) -> int:
        longest = max(stop - start for start, stop in self._runs)
        return 8 * (5 * len(self._held) + (longest + 4) * self.cells)

    def describe(self) -> str:
        return "SCIP in closed form"


def columns_of(matrix: Tensor, which: Tensor) -> Tensor:
    """The chosen columns as rows. Copying whole rows is several times faster than a strided selection."""
    return matrix.T.contiguous().index_select(0, which)


def normalised_(weights: Tensor) -> Tensor:
    """Scale the last axis to sum to 1, in place. A row of zeros stays so."""
    return weights.div_(weights.sum(-1, keepdim=True).clamp_min_(torch.finfo(weights.dtype).tiny))


def draw_backward(beliefs: list[Tensor], transitions: Tensor, uniforms: Tensor) -> list[Tensor]:
    """A chain's states, from the (n, K) weights of each given the evidence up to it, which are used up."""
    states: list[Tensor] = []
    for j in reversed(range(len(beliefs))):
        weights = beliefs.pop()
        if states:
            weights *= columns_of(transitions[j], states[-1])
        states.append(categorical(weights, uniforms[j]))
    return states[::-1]
