"""Ridge regressions on the standardised columns of a table, with any one unit left out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.tables import Table

# Beyond these, a regression for every unit would take longer than most predictors do.
_MOST_COLUMNS = 1000
_MOST_CELLS = 2**23


class ColumnRidge:
    """One inverse Gram matrix serves all the regressions. `z` holds (n, d) standardised features."""

    def __init__(self, z: np.ndarray, penalty: float) -> None:
        self._z = z
        self._penalty = penalty
        self._inverse = np.linalg.inv(z.T @ z + penalty * np.eye(z.shape[1]))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(d, k), for (n, k) centred values."""
        return self._inverse @ (self._z.T @ values)

    def residuals(self, values: np.ndarray, left_out: np.ndarray) -> np.ndarray:
        """Of (n, k) centred values. They are exactly those of a fit that never saw the features left out."""
        slopes = self.slopes(values)
        own_block = self._inverse[np.ix_(left_out, left_out)]
        slopes -= self._inverse[:, left_out] @ np.linalg.solve(own_block, slopes[left_out])
        return values - self._z @ slopes

    def squared_t(self, values: np.ndarray) -> np.ndarray:
        """(d, k): each slope over its standard error, squared."""
        values = values - values.mean(0)
        slopes = self.slopes(values)
        noise = ((values - self._z @ slopes) ** 2).sum(0) / self._free_rows()
        variances = self._inverse.diagonal() - self._penalty * (self._inverse**2).sum(1)
        return slopes**2 / np.maximum(variances[:, None] * noise, 1e-300)

    def joint_p_values(self, values: np.ndarray, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """For each block of features, Wald's test that it has no slope for any of the (n, k) values."""
        from scipy.special import chdtrc

        values = values - values.mean(0)
        slopes = self.slopes(values)
        errors = values - self._z @ slopes
        white_slopes = slopes @ _whitening(errors.T @ errors / self._free_rows())
        p_values = np.ones(len(blocks))
        for place, block in enumerate(blocks):
            # The slopes are these (n, block) combinations of the rows' values.
            combinations = self._z @ self._inverse[:, block]
            scores = _whitening(combinations.T @ combinations).T @ white_slopes[block]
            if scores.size:
                p_values[place] = chdtrc(scores.size, (scores**2).sum())
        return p_values

    def _free_rows(self) -> float:
        """The expected sum of squared residuals, for noise of variance 1."""
        # With H the hat matrix, this is the trace of (1 - H)^2.
        n, d = self._z.shape
        return max(n - 1 - d + self._penalty**2 * (self._inverse**2).sum(), 1)


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """(d, rank) axes along which this covariance is the identity."""
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > 1e-9 * abs(variances).max()
    return axes[:, varies] / np.sqrt(variances[varies])


def standard_columns(table: Table) -> np.ndarray | None:
    """(n, p) float64, or None if the table is too large for these regressions."""
    n, p = table.shape
    if p > _MOST_COLUMNS or n * p > _MOST_CELLS:
        return None
    return standard(table.values.cpu().double().numpy())


def standard(values: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and variance 1, or all 0 if it is constant."""
    varies = np.ptp(values, axis=0) > 0
    return (values - values.mean(0)) / np.where(varies, values.std(0), np.inf)
