"""Run one Markov chain per row, for as long as trial chains need to forget where they began."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .effort import ROUGH, warn_unmixed

_BLOCK_CELLS = 2**17  # keeps a block of chains in cache
_MOST_SWEEPS = 2000


class Dynamics(Protocol):
    """A Markov kernel on (chains, p) arrays of codes."""

    p: int

    def start(self, chains: int, ordered: bool) -> np.ndarray:
        """Chains at a constant state, or at independent random ones."""

    def sweep(self, x: np.ndarray) -> np.ndarray: ...

    def summaries(self, x: np.ndarray) -> np.ndarray:
        """(statistics, chains): the quantities that are slowest to settle."""


def run(dynamics: Dynamics, n: int) -> Tensor:
    """(n, p) float64 codes, each row the end of a chain of its own."""
    rows = np.empty((n, dynamics.p))
    sweeps = 0 if n == 0 else 12 if ROUGH.get() else _sweeps_needed(dynamics)
    block = max(1, _BLOCK_CELLS // dynamics.p)
    for first in range(0, n, block):
        x = dynamics.start(min(block, n - first), ordered=False)
        for _ in range(sweeps):
            x = dynamics.sweep(x)
        rows[first : first + block] = x
    return torch.from_numpy(rows)


def _sweeps_needed(dynamics: Dynamics) -> int:
    """Twice the time until ordered and random starts agree, which leaves about the square of their gap."""
    chains = int(np.clip(_BLOCK_CELLS // dynamics.p, 12, 1024))
    cold, hot = dynamics.start(chains, ordered=True), dynamics.start(chains, ordered=False)
    history = [dynamics.summaries(hot).mean(1)]
    met, still = np.full((2, len(history[0])), np.inf)
    for sweeps in range(1, _MOST_SWEEPS + 1):
        cold, hot = dynamics.sweep(cold), dynamics.sweep(hot)
        a, b = dynamics.summaries(cold), dynamics.summaries(hot)
        history.append(b.mean(1))
        error = np.sqrt((a.var(1) + b.var(1)) / chains) + 1e-9
        met = np.minimum(met, np.where(abs(a.mean(1) - history[-1]) <= error, sweeps, np.inf))
        # With negative couplings both starts lie on one side of the law, and may meet while still moving.
        still = np.minimum(still, np.where(abs(history[sweeps // 2] - history[-1]) <= error, sweeps, np.inf))
        needed = max(2 * met.max(), 1.5 * still.max())
        if needed < np.inf:
            return int(needed) + 4
    warn_unmixed(_MOST_SWEEPS)
    return _MOST_SWEEPS // 4
