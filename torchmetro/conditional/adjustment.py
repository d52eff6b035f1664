"""Ridding a predictor's residuals of what can be explained without a unit's observed value.

A fitted law of X leaks a little of the other columns into a unit's deviations. If the residuals still hold
some of those columns' signal, the two meet, and a null unit looks needed. So the residuals are regressed on

- the other columns,
- the mean and the spread of the unit's candidates, which are curves of those columns that the law has found,
- the predictor's mean reading, which is the curve that it has found.

None of these can tell which candidate is the observed one, so a test stays exact under the right law.
"""

from __future__ import annotations

import numpy as np

from ..data.tables import Table
from .column_ridge import ColumnRidge, standard, standard_columns
from .thinning import Kept

# A regression on more curves would take longer than most predictors do.
_MOST_CURVES = 128


class Adjustment:
    """The regressions for all units of a table. A very large table's columns are left out of them."""

    def __init__(self, table: Table) -> None:
        z = standard_columns(table)
        self._ridge = None if z is None else ColumnRidge(z, _penalty(*z.shape))

    def residuals(
        self, values: np.ndarray, columns: np.ndarray, kept: Kept, centres: np.ndarray
    ) -> np.ndarray:
        """What is left of (n, k) centred values, for the unit of these columns and its mean readings."""
        curves = _curves(kept, centres)
        n, count = curves.shape
        # The joint ridge regression is done in two stages, since only the curves change with the unit.
        left = np.c_[curves, values]
        if self._ridge is not None:
            left = self._ridge.residuals(left, left_out=columns)
        left_curves, left_values = np.split(left, [count], axis=1)
        gram = curves.T @ left_curves + _penalty(n, count) * np.eye(count)
        return left_values - left_curves @ np.linalg.solve(gram, curves.T @ left_values)


def _curves(kept: Kept, centres: np.ndarray) -> np.ndarray:
    """(n, curves), standardised: the mean readings, the means and the spreads, if each has room."""
    values = kept.values.numpy().astype(np.float64)
    weights = kept.weights[:, None]
    means = kept.sums(weights * values)
    spreads = np.sqrt(kept.sums(weights * (values - means[kept.rows]) ** 2))
    curves = centres[:, :0]
    for more in (centres, means, spreads):
        if curves.shape[1] + more.shape[1] <= _MOST_CURVES:
            curves = np.c_[curves, more]
    return standard(curves)


def _penalty(rows: int, features: int) -> float:
    """Slight, since shrinkage leaves signal behind, unless so many features would fit the noise."""
    return rows / 100 + features**2 / max(rows, features)
