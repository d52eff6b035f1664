"""Ridding a predictor's residuals of what can be explained without a unit's observed value.

A fitted law of X leaks a little of the other columns into a unit's deviations. If the residuals still hold
some of those columns' signal, the two meet, and a null unit looks needed. So the residuals are regressed on

- the other columns,
- the mean and the spread of the unit's candidates, which are curves of those columns that the law has found,
- the predictor's mean reading, which is the curve that it has found,
- any bends and products that our own fit of y finds without the unit (`search.py`), which it may have missed.

None of these can tell which candidate is the observed one, so a test stays exact under the right law.
"""

from __future__ import annotations

import numpy as np

from ..data.tables import Table
from ..statistics.mlr.regressors import Regressor, RegressorKind
from ..statistics.outcome import Outcome
from .column_ridge import ColumnRidge, standard, standard_columns
from .features import TableFeatures
from .links import link_for
from .search import OutcomeFit, OutcomeSearch, can_try_all_pairs
from .stepwise import regressor_vectors
from .thinning import Kept

# A regression on more curves would take longer than most predictors do.
_MOST_CURVES = 128
# With fewer bends and products than this, y is taken to be linear. No one null unit brings so many.
_FEWEST_NONLINEAR = 3


class Adjustment:
    """The regressions for all units of a table. A very large table's columns are left out of them."""

    def __init__(self, table: Table) -> None:
        z = standard_columns(table)
        self._ridge = None if z is None else ColumnRidge(z, _penalty(*z.shape))
        self._search: OutcomeSearch | None = None

    def search_outcome(self, features: TableFeatures, outcome: Outcome) -> None:
        """Look for bends and products, if y has one output and the table is small enough."""
        link = link_for(outcome)
        if link.outputs > 1 or not can_try_all_pairs(features, link):
            return
        search = OutcomeSearch(features, outcome)
        if len(_nonlinear(search.full)) >= _FEWEST_NONLINEAR:
            self._search = search
            self._features = features

    def residuals(
        self, values: np.ndarray, columns: np.ndarray, kept: Kept, centres: np.ndarray
    ) -> np.ndarray:
        """What is left of (n, k) centred values, for the unit of these columns and its mean readings."""
        curves = _curves(kept, centres)
        if self._search is not None:
            unit = self._features.units[self._features.of_columns(columns)[0]]
            regressors = _nonlinear(self._search.without(int(unit)))
            curves = np.c_[
                curves, len(curves) ** 0.5 * regressor_vectors(self._features.values, regressors).T
            ]
        n, count = curves.shape
        # The joint ridge regression is done in two stages, since only the curves change with the unit.
        left = np.c_[curves, values]
        if self._ridge is not None:
            left = self._ridge.residuals(left, left_out=columns)
        left_curves, left_values = np.split(left, [count], axis=1)
        gram = curves.T @ left_curves + _penalty(n, count) * np.eye(count)
        return left_values - left_curves @ np.linalg.solve(gram, curves.T @ left_values)


def _nonlinear(fit: OutcomeFit) -> list[Regressor]:
    return [regressor for regressor in fit.regressors if regressor.kind != RegressorKind.LINEAR]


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
