"""Signs that a predictor was trained on the rows that it is tested on.

It has then fitted their noise with every column, and every column looks needed. A good fit is no sign, and
nor is needing many columns, since an honest predictor may do both. These are:

1. *Stored rows.* An estimator keeps these rows, or their column means.
2. *Orthogonal residuals.* Training drives the residuals' correlation with smooth features of X to zero, and
   makes those of neighbouring rows cancel. On fresh rows chance keeps both up, and a bias only adds to them.
3. *Peaks.* Trees give each training row an output of its own, and fall back towards the mean beside it. A
   fresh row's output is no more extreme than those of its redraws.
4. *Unconfirmed columns.* Most units seem needed, but a fresh regression finds no trace of most of those. Pure
   interactions do that too, so this counts only beside a hint of 2 or 3, or a fit that is exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ..data.tables import Table
from ..statistics.adapters import TRAINED_ON_THESE_ROWS
from ..statistics.outcome import read_outcome
from .column_ridge import ColumnRidge, standard, standard_columns
from .heads import Head
from .thinning import Kept

# P-values of sign 2, then z-scores and heights of sign 3. `scripts/study predictors` counts their errors.
_ORTHOGONAL = 1e-3
_FAINTLY_ORTHOGONAL = 0.2
_CLEAR_Z = 5.0
_FAINT_Z = 2.5
_VERY_HIGH = 1.5
_LOW = 0.15
_UNCONFIRMED = "it seems to need most columns, and a fresh fit finds no trace of many of those"
_NEEDED = 0.05  # the p-value below which a unit seems needed, or is confirmed

_MOST_FEATURES = 256
_MOST_CELLS = 2**22
_MOST_OUTCOMES = 3
_NEIGHBOURS = 4
_MOST_ROWS_WITH_NEIGHBOURS = 2000


class SeenRows:
    """Gathers the signs as the units are tested. `observed` holds the readings of the observed rows."""

    def __init__(
        self, predictor: Any, table: Table, y: Any, head: Head, observed: np.ndarray, seed: int
    ) -> None:
        self._predictor = predictor
        self._table = table
        self._y = y
        self._head = head
        self._rng = np.random.default_rng(seed)
        self._predictions = head.predictions(observed)
        self._mean = self._predictions.mean(0)
        self._units: list[np.ndarray] = []
        # For each row, summed over units: the fall in squared distance from the mean, and the squared move.
        self._falls = np.zeros(len(observed))
        self._moves = np.zeros(len(observed))
        # Whether it repeats every y, and outputs nothing else, as a lone tree or a nearest neighbour does.
        self._recalls = head.targets is not None and np.allclose(self._predictions, head.targets, atol=1e-5)

    def note(self, columns: np.ndarray, kept: Kept, readings: np.ndarray) -> None:
        """Take in the readings of the next unit's candidates."""
        self._units.append(columns)
        predictions = self._head.predictions(readings)
        centred = predictions - self._mean
        own = centred[kept.is_observed][kept.rows]
        self._falls += kept.sums(kept.weights * (own**2 - centred**2).sum(1))
        self._moves += kept.sums(kept.weights * ((own - centred) ** 2).sum(1))
        if self._recalls:
            self._recalls = bool(np.isin(predictions[:, 0], self._predictions[:, 0]).all())

    def doubts(self, p_values: np.ndarray) -> list[str]:
        """The warning, if any, given the p-value of each unit that was noted."""
        sign = self._sign(p_values < _NEEDED)
        return [TRAINED_ON_THESE_ROWS.format(what="The predictor", sign=sign)] if sign else []

    def _sign(self, is_needed: np.ndarray) -> str | None:
        values = self._some_columns()
        if values.shape == self._table.shape and _stores_rows(self._predictor, values):
            return "it has stored them, or their means"
        needed_share = is_needed.mean()
        targets = self._head.targets
        if targets is None:
            # Losses alone give no hints, so more is asked of the one sign that is left.
            is_suspect = is_needed.sum() >= 5 and needed_share >= 3 / 4
            return _UNCONFIRMED if is_suspect and self._confirmed_share(is_needed) < 1 / 2 else None

        residuals = (targets - self._predictions)[:, -_MOST_OUTCOMES:]
        if targets.shape[1] == 2 and np.allclose(residuals.sum(1), 0):  # two classes tell the same
            residuals = residuals[:, 1:]
        orthogonality = _orthogonality(residuals, values, self._rng)
        if DEBUG is not None:
            DEBUG[:] = [
                orthogonality,
                self._falls.sum() / self._moves.sum(),
                self._falls.mean() / self._falls.std() * len(self._falls) ** 0.5,
                is_needed.mean(),
                self._confirmed_share(is_needed),
            ]
        if orthogonality < _ORTHOGONAL:
            return "its errors follow the columns less than chance allows"
        # Redraws from a misfitted law blur an honest classifier too, so these peaks must be very high.
        if needed_share >= 1 / 3 and self._has_peaks(_CLEAR_Z, _VERY_HIGH):
            return "its outputs are more extreme at these very rows than at rows like them"

        if is_needed.sum() < 3 or needed_share < 1 / 2:
            return None
        has_clear_hint = self._recalls or self._has_peaks(_CLEAR_Z, _LOW)
        if not (has_clear_hint or orthogonality < _FAINTLY_ORTHOGONAL or self._has_peaks(_FAINT_Z, _LOW)):
            return None
        enough = 2 / 3 if has_clear_hint and is_needed.all() else 1 / 2
        return _UNCONFIRMED if self._confirmed_share(is_needed) < enough else None

    def _has_peaks(self, z: float, height: float) -> bool:
        """A row that falls straight towards the mean falls by at least its squared move: a height of 1."""
        standard_error = self._falls.std() * len(self._falls) ** 0.5
        return bool(self._falls.sum() > max(z * standard_error, height * self._moves.sum()))

    def _confirmed_share(self, is_needed: np.ndarray) -> float:
        """The share of the needed units with a straight or bent effect in a regression; 1 if none can be run."""
        from scipy.special import chdtrc

        z = standard_columns(self._table)
        targets = self._head.targets if self._head.targets is not None else _as_targets(self._y, self._head)
        if z is None or targets is None:
            return 1.0
        features = np.c_[z, standard(abs(z))]
        squared_t = ColumnRidge(features, len(z) / 10).squared_t(targets)
        by_column = np.maximum(*np.split(squared_t, 2)).max(1)
        needed = [columns for columns, one in zip(self._units, is_needed, strict=True) if one]
        tries = 2 * targets.shape[1]
        p_values = [chdtrc(1, by_column[columns].max()) * tries * len(columns) for columns in needed]
        return float(np.mean(np.array(p_values) < _NEEDED))

    def _some_columns(self) -> np.ndarray:
        """All the table's columns in float64, or of a large one a random choice."""
        n, p = self._table.shape
        values = self._table.values
        chosen = np.sort(self._rng.permutation(p)[: max(8, _MOST_CELLS // n)])
        return values[:, torch.from_numpy(chosen).to(values.device)].cpu().double().numpy()


DEBUG = None


def _as_targets(y: Any, head: Head) -> np.ndarray | None:
    """(n, k) numbers that stand for y, if it fits a task. Survival gives the ranks of times, and events."""
    with suppress(ValueError, TypeError):
        outcome = read_outcome(y, head.task, "cpu")
        if outcome.task == "classification":
            return outcome.indicators().numpy()
        values = outcome.values.numpy()
        return np.c_[values[:, 0].argsort().argsort(), values[:, 1]] if outcome.task == "survival" else values
    return None


def _stores_rows(predictor: Any, values: np.ndarray) -> bool:
    """Whether a fitted estimator holds the table's column means, or a table with its size and means."""
    n, p = values.shape
    means, spreads = values.mean(0), values.std(0)
    # Columns that were centred beforehand have the same means in any table.
    if not hasattr(predictor, "fit") or p < 2:
        return False
    is_centred = (abs(means) <= 1e-5 * spreads).all()
    for array in _stored_arrays(predictor):
        if array.shape == (n, p) and np.allclose(np.sort(array, 0), np.sort(values, 0)):
            return True
        if array.shape == (p,) and not is_centred and (abs(array - means) <= 1e-5 * spreads).all():
            return True
    return False


def _stored_arrays(estimator: Any) -> Iterator[np.ndarray]:
    for value in getattr(estimator, "__dict__", {}).values():
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
            yield value
    for _, step in getattr(estimator, "steps", ()):
        yield from _stored_arrays(step)
    if hasattr(estimator, "best_estimator_"):
        yield from _stored_arrays(estimator.best_estimator_)


def _orthogonality(residuals: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> float:
    """A p-value for (n, k) residuals that are rougher than noise, as functions of the columns in `values`."""
    if not residuals.any():
        return 1.0
    z = standard(values)
    n, p = z.shape
    width = max(1, min(_MOST_FEATURES, n // 4, _MOST_CELLS // n))
    linear = z if p <= width else z @ rng.standard_normal((p, width))
    bent = np.maximum(z @ rng.standard_normal((p, width)) / p**0.5 + rng.standard_normal(width) / 2, 0)

    p_values = [_cancelling_neighbours(residuals, z)]
    for residual in residuals.T:
        p_values += _small_projections(residual, [np.c_[np.ones(n), linear], bent])
    return min(p_values) * len(p_values)


def _small_projections(residual: np.ndarray, feature_sets: list[np.ndarray]) -> list[float]:
    """For each set of features, given the earlier ones, a p-value for too little correlation with them.

    Let G hold each row's residual times its d features. The squared length of the projection of a vector of
    ones on G's columns is a score statistic. If the residuals' signs are random it is near a chi-square on d
    degrees of freedom, whatever their sizes.
    """
    from scipy.special import chdtr

    p_values = []
    earlier = np.empty((len(residual), 0))
    for features in feature_sets:
        products = residual[:, None] * features
        negligible = 1e-10 * (products**2).sum()
        products -= earlier @ (earlier.T @ products)
        variances, axes = np.linalg.eigh(products.T @ products)
        is_kept = variances > negligible
        basis = products @ (axes[:, is_kept] / np.sqrt(variances[is_kept]))
        # With very few features, discrete rows can cancel exactly by chance.
        if basis.shape[1] >= 3:
            # What the earlier sets explain of the ones is not there to be explained again.
            left = 1 - earlier @ earlier.sum(0)
            expected = (basis**2).sum(1) @ left**2
            statistic = basis.shape[1] * (basis.sum(0) ** 2).sum() / max(expected, 1e-300)
            p_values.append(float(chdtr(basis.shape[1], statistic)) if expected > 1 else 1.0)
        earlier = np.c_[earlier, basis]
    return p_values


def _cancelling_neighbours(residuals: np.ndarray, z: np.ndarray) -> float:
    """A p-value for a negative correlation between the residuals of nearest neighbours."""
    from scipy.special import ndtr

    points = torch.from_numpy(z[:_MOST_ROWS_WITH_NEIGHBOURS]).float()
    distances = torch.cdist(points, points).fill_diagonal_(torch.inf)
    nearest = distances.topk(min(_NEIGHBOURS, len(points) - 1), largest=False).indices.numpy()
    pairs = np.c_[np.arange(len(points)).repeat(nearest.shape[1]), nearest.ravel()]
    first, second = np.unique(np.sort(pairs), axis=0).T
    products = (residuals[first] * residuals[second]).sum(1)
    return float(ndtr(products.sum() / np.linalg.norm(products))) if products.any() else 1.0
