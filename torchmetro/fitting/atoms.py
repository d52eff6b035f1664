"""Point masses in continuous columns, spread over intervals so that a density can describe them."""

from dataclasses import replace

import numpy as np

from ..families.copula import Warp
from ..families.fitter import FitProblem
from ..models.support import Real
from .columns import ColumnType


def dequantise(
    problem: FitProblem, column_types: list[ColumnType], rows: np.ndarray
) -> tuple[FitProblem, Warp]:
    """The map that does so, and the problem as it stands after the map."""
    supports, flats, maps = list(problem.supports), list(problem.flats), {}
    for j, column_type in enumerate(column_types):
        if not column_type.atoms:
            continue
        atoms, values = np.array(column_type.atoms), rows[:, j]
        rest = values[~np.isin(values, atoms)]
        reach = 2 * float(np.diff(np.quantile(rest, [0.25, 0.75]))[0]) or float(np.ptp(values))
        # An interval about as dense as the values round it is one that the sampler crosses easily.
        lengths = reach * ((values[:, None] == atoms).sum(0) / len(rest)).clip(0.05, 4)
        highs = atoms + (lengths.cumsum() - lengths[0])
        lows = highs - lengths
        knots = np.r_[atoms[0] - reach, atoms.repeat(2), atoms[-1] + reach]
        maps[j] = knots, np.r_[lows[0] - reach, np.column_stack([lows, highs]).ravel(), highs[-1] + reach]
        low, high = column_type.support.low, column_type.support.high
        supports[j] = Real(lows[0] - (atoms[0] - low), highs[-1] + (high - atoms[-1]))
        flats[j] = tuple(zip(lows.tolist(), highs.tolist(), strict=True))
    return replace(problem, supports=tuple(supports), flats=tuple(flats)), Warp.of(maps)
