"""The law of a few columns of some rows, given each row's other columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..runtime.noise import Noise


class ConditionalLaws:
    """The laws of any unit of a block of rows, given the rest of its row. `Model.given` makes them.

    Whatever all units share, such as a Gaussian's residuals, is worked out once, when this is made. This
    base class evaluates whole rows, which suits any model. A family overrides it to cost only the factors
    that a unit is in.

    Attributes:
        x: The (n, p) rows, in floats on the model's device. They have positive density. Never write to them.
    """

    def __init__(self, x: Tensor, log_prob: Callable[[Tensor], Tensor]) -> None:
        self.x = x
        self._log_prob = log_prob

    def log_density(self, columns: np.ndarray, values: Tensor) -> Tensor:
        """(K, n) log-densities of the rows with (K, n, m) `values` in their m `columns`.

        The values lie in their supports. Each row may be off by a constant of its own. Hidden variables are
        summed out.
        """
        rows = self.x.repeat(len(values), 1, 1)
        rows[..., torch.from_numpy(columns)] = values
        return self._log_prob(rows)

    def draw(self, columns: np.ndarray, count: int, noise: Noise) -> Tensor | None:
        """(count, n, m) independent exact draws of the m `columns`, or None if there is no closed form."""
        return None

    def quantiles(self, column: int) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]] | None:
        """A real column's conditional distribution function and its inverse, on (K, n) float64 values.

        None if there is no closed form, or if the column has point masses.
        """
        return None
