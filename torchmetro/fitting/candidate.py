"""The contract between `fit` and the families of models that it chooses among."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..models.base import Model
from ..models.support import Support


@dataclass(frozen=True)
class Problem:
    """What is settled before any candidate sees a row. The supports cover training and held-out rows.

    A kind is "constant", "categorical" (binary too), "ordinal", "count", "continuous", or "spread": a
    continuous column whose point masses have been spread over `flats`, which only networks can model.
    Kinds fix the base measure: a density for the last two, a mass function for the others.
    """

    kinds: tuple[str, ...]
    supports: tuple[Support, ...]
    flats: tuple[tuple[tuple[float, float], ...], ...]  # per column, intervals on which a density is flat
    max_width: int | None
    max_cells: int  # per row, in the sampler's table for one bag
    seed: int


class Trial(NamedTuple):
    """A family's best model of the training rows."""

    held_out: np.ndarray  # the normalised log-likelihood of each held-out row
    description: str  # the complexity chosen, such as "3 components"
    refit: Callable[[np.ndarray], Model]  # the same complexity, fitted to the (n, p) rows given


# Called with (problem, training rows, held-out rows, the best mean held-out score so far or -inf). Rows are
# float64 and must not be written to. Returns None if the family does not suit the kinds of column. It may
# return early, with a poor trial, once it has no hope of reaching the score.
Candidate = Callable[[Problem, np.ndarray, np.ndarray, float], Trial | None]
