"""The search for each variable's antithetic strength, on simulated rows."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_TRIALS = (0.2, 0.5, 0.8, 0.95)
_REFINEMENTS = 3


class StrengthSearch:
    """Looks for the strengths with the lowest mean absolute correlation.

    A strong mirror lowers a variable's own correlation but leaves its neighbours less room. So a few common
    strengths are tried to find a ceiling; then each variable whose correlation would be negative is eased
    down until it is zero.
    """

    lessons = len(_TRIALS) + _REFINEMENTS

    def __init__(self, p: int, columns: np.ndarray) -> None:
        self.tuned = np.unique(columns % p)
        self.strength = torch.full((p,), _TRIALS[0], dtype=torch.float64)
        self.correlations: list[np.ndarray] = []

    def learn(self, lesson: int, pilot: Tensor, knockoffs: Tensor) -> Tensor:
        """The strengths to try next. Several kernels may ask in one lesson."""
        if lesson == len(self.correlations):
            self.correlations.append(_correlations(pilot[:, self.tuned], knockoffs[:, self.tuned]))
            self.strength[self.tuned] = torch.as_tensor(self._next(lesson + 1), dtype=torch.float64)
        return self.strength

    def _next(self, done: int) -> np.ndarray | float:
        if done < len(_TRIALS):
            return _TRIALS[done]
        grid = np.linspace(0, _TRIALS[-1], 20)
        curves = np.vander(grid, 3) @ np.polyfit(_TRIALS, np.array(self.correlations[: len(_TRIALS)]), 2)
        ceiling = grid[_best(curves)]
        if done == len(_TRIALS):
            return np.minimum(ceiling, grid[np.where((curves < 0).any(0), (curves < 0).argmax(0), -1)])
        # A correlation falls about one for one with strength; shrinking steps average out the noise.
        stride = 1 / (done - len(_TRIALS))
        return (self.strength[self.tuned].numpy() + stride * self.correlations[-1]).clip(0, ceiling)


def _best(curves: np.ndarray) -> int:
    """The last of the strengths at which the positive correlations are lowest."""
    return len(curves) - 1 - int(curves.clip(0).mean(1)[::-1].argmin())


def _correlations(first: Tensor, second: Tensor) -> np.ndarray:
    first, second = first - first.mean(0), second - second.mean(0)
    return ((first * second).mean(0) / (first.std(0) * second.std(0))).nan_to_num(0).numpy()
