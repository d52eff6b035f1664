"""The search for each variable's antithetic strength, on simulated rows."""

import numpy as np
from torch import Tensor

_TRIALS = (0.2, 0.5, 0.8, 0.95)
_REFINEMENTS = 3
_MOST_ROWS = 4096


class StrengthSearch:
    """Looks for the strengths with the lowest mean absolute correlation.

    A strong mirror lowers a variable's own correlation but leaves its neighbours less room. So a few common
    strengths are tried to find a ceiling; then each variable whose correlation would be negative is eased
    down until it is zero.
    """

    def __init__(self, p: int, columns: np.ndarray) -> None:
        self.tuned = np.unique(columns % p)
        self.strength = np.full(p, _TRIALS[0])
        self.correlations: list[np.ndarray] = []
        self.ceiling = 0.0
        # The ceiling averages over the variables, so the more there are the fewer rows it needs.
        self.rows_wanted = int(np.clip(100_000 // len(self.tuned), 200, _MOST_ROWS))

    def adapt(self, iteration: int, pilot: Tensor, knockoffs: Tensor) -> np.ndarray:
        """The strengths to try next. Several kernels may ask in one iteration."""
        if iteration == len(self.correlations):
            self.correlations.append(_correlations(pilot[:, self.tuned], knockoffs[:, self.tuned]))
            self.strength[self.tuned] = self._next(iteration + 1 - len(_TRIALS))
        return self.strength

    def _next(self, refinements: int) -> np.ndarray | float:
        if refinements < 0:
            return _TRIALS[refinements]
        if refinements == 0:
            grid = np.linspace(0, _TRIALS[-1], 20)
            curves = np.vander(grid, 3) @ np.polyfit(_TRIALS, np.array(self.correlations), 2)
            best = _best(curves)
            self.ceiling, negative = grid[best], curves[: best + 1] < 0
            self.rows_wanted = _MOST_ROWS if negative.any() else 0
            return grid[np.where(negative.any(0), negative.argmax(0), best)]
        if refinements == _REFINEMENTS:
            self.rows_wanted = 0
        # A correlation falls about one for one with strength; shrinking steps average out the noise.
        return (self.strength[self.tuned] + self.correlations[-1] / refinements).clip(0, self.ceiling)


def _best(curves: np.ndarray) -> int:
    """The last of the strengths at which the positive correlations are lowest."""
    return len(curves) - 1 - int(curves.clip(0).mean(1)[::-1].argmin())


def _correlations(first: Tensor, second: Tensor) -> np.ndarray:
    first, second = first - first.mean(0), second - second.mean(0)
    return ((first * second).mean(0) / (first.std(0) * second.std(0))).nan_to_num(0).numpy()
