"""Signs that a predictor was trained on the rows that it is tested on.

It has then fitted their noise with every column, and every column looks needed. A good fit is no sign, and
nor is needing many columns, since an honest predictor may do both. These are:

1. *Stored rows.* An estimator keeps these rows, or their column means.
2. *Orthogonal residuals.* Training drives the residuals' correlation with smooth features of X to zero, and
   makes those of neighbouring rows cancel. On fresh rows chance keeps both up, and a bias only adds to them.
3. *Peaks.* Trees and networks give each training row an output of its own, and fall back towards the mean
   or the trend beside it. A fresh row's output is no more extreme than those of its redraws.
4. *Unconfirmed columns.* Most units seem needed, but a fresh regression finds no trace of most of those. Pure
   interactions do that too, so this needs a hint of 2 or 3, or a good fit that rests on many units.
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
from .heads import Head, without_trend
from .orthogonality import orthogonality_p_value
from .thinning import Kept

# P-values of sign 2, then z-scores and heights of sign 3. `scripts/study predictors` counts their errors.
_ORTHOGONAL = 1e-3
_CLEAR_HINT = 0.02
_FAINT_HINT = 0.2
_CLEAR_Z = 5.0
_OFF_TREND_Z = 3.5
_FAINT_Z = 2.5
_LEANING_Z = 1.5
_VERY_HIGH = 1.5
_LOW = 0.15
# Shares of y's variance that a predictor leaves. A classifier that errs in one row of 100 leaves about 0.02.
_CLOSE_FIT = 0.05
_EXACT_FIT = 0.02
_NO_ERROR = 0.005
_MANY_NEEDED = 10  # a few units may well matter only together
_UNCONFIRMED = "it seems to need most columns, and a fresh fit finds no trace of many of those"
_NEEDED = 0.05  # the p-value below which a unit seems needed, or is confirmed

_MOST_CELLS = 2**22
_MOST_OUTCOMES = 3


class SeenRows:
    """Gathers the signs as the units are tested. `observed` holds the readings of the observed rows."""

    def __init__(
        self, predictor: Any, table: Table, y: Any, head: Head, observed: np.ndarray, seed: int
    ) -> None:
        self._predictor = getattr(predictor, "__self__", predictor)  # the estimator behind a method
        self._table = table
        self._y = y
        self._head = head
        self._rng = np.random.default_rng(seed)
        self._predictions = head.predictions(observed)
        self._units: list[np.ndarray] = []
        self._unexplained = _unexplained_share(head.targets, self._predictions)
        self._is_close_fit = head.task == "regression" and self._unexplained < _CLOSE_FIT
        self._peaks = _Peaks(self._predictions)
        # A real signal drowns the peaks of a network, which are low. They show beside the signal's trend.
        self._peaks_off_trend = _Peaks(self._predictions, table) if self._is_close_fit else None
        if self._peaks_off_trend and self._peaks_off_trend.variance < _CLOSE_FIT * self._peaks.variance:
            self._peaks_off_trend = None  # it is linear, and what is left is the ridge's shrinkage
        # Whether it repeats every y, and outputs nothing else, as a lone tree or a nearest neighbour does.
        self._recalls = head.targets is not None and np.allclose(self._predictions, head.targets, atol=1e-5)

    def note(self, columns: np.ndarray, kept: Kept, readings: np.ndarray) -> None:
        """Take in the readings of the next unit's candidates."""
        self._units.append(columns)
        predictions = self._head.predictions(readings)
        self._peaks.note(columns, kept, predictions)
        if self._peaks_off_trend:
            self._peaks_off_trend.note(columns, kept, predictions)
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
        if targets is None or self._unexplained > 1:
            # The readings are no estimates of y and give no hints, so more is asked of the sign that is left.
            is_suspect = is_needed.sum() >= 5 and needed_share >= 3 / 4
            return _UNCONFIRMED if is_suspect and self._confirmed_share(is_needed) < 1 / 2 else None
        if needed_share >= 1 / 3 and self._has_telling_peaks():
            return "its outputs are more extreme at these very rows than at rows like them"

        residuals = (targets - self._predictions)[:, -_MOST_OUTCOMES:]
        if targets.shape[1] == 2 and np.allclose(residuals.sum(1), 0):  # two classes tell the same
            residuals = residuals[:, 1:]
        orthogonality = orthogonality_p_value(residuals, values, self._rng)
        if orthogonality < _ORTHOGONAL:
            return "its errors follow the columns less than chance allows"

        if is_needed.sum() < 3 or needed_share < 1 / 2:
            return None
        has_clear_hint = self._recalls or orthogonality < _CLEAR_HINT or self._peaks.exceed(_CLEAR_Z, _LOW)
        has_hint = has_clear_hint or orthogonality < _FAINT_HINT or self._peaks.exceed(_FAINT_Z, _LOW)
        needs_nearly_all = needed_share >= 0.9
        needs_many = needs_nearly_all and is_needed.sum() >= _MANY_NEEDED
        if needs_nearly_all and (has_clear_hint or self._interpolates()):
            enough = 2 / 3
        elif has_hint:
            enough = 1 / 2
        elif (needs_nearly_all and self._is_close_fit) or (needs_many and self._unexplained < 1 / 10):
            enough = 1 / 4
        elif needs_many and self._unexplained < 1 / 2:
            enough = 1 / 6  # hardly more than chance confirms
        else:
            return None
        return _UNCONFIRMED if self._confirmed_share(is_needed) < enough else None

    def _has_telling_peaks(self) -> bool:
        """Redraws from a misfitted law blur an honest classifier too, so low peaks need a close fit."""
        if self._peaks.exceed(_CLEAR_Z, _VERY_HIGH):
            return True
        makes_no_error = self._head.task == "classification" and self._unexplained < _NO_ERROR
        if makes_no_error and self._peaks.exceed(_CLEAR_Z, _LOW):
            return True
        return self._peaks_off_trend is not None and self._peaks_off_trend.exceed(_OFF_TREND_Z, _LOW)

    def _interpolates(self) -> bool:
        """Whether a curved predictor leaves next to nothing of a y of numbers, and leans towards peaks."""
        if self._peaks_off_trend is None or self._unexplained > _EXACT_FIT:
            return False
        return self._peaks.exceed(_LEANING_Z, 0) or self._peaks_off_trend.exceed(_LEANING_Z, 0)

    def _confirmed_share(self, is_needed: np.ndarray) -> float:
        """The share of the needed units with a straight or bent effect in a regression; 1 without one."""
        from scipy.special import chdtrc

        z = standard_columns(self._table)
        targets = self._head.targets if self._head.targets is not None else _as_targets(self._y, self._head)
        if z is None or targets is None:
            return 1.0
        if self._head.task == "regression":  # a column that only interacts still changes the spread of y
            targets = np.c_[targets, abs(standard(targets))]
        # Without its straight part, the bend of a skewed column takes nothing from the column's own slope.
        bends = standard(without_trend(abs(z), z).round(9))
        # A slight penalty, since a heavy one spreads a signal over its neighbours and so confirms them.
        ridge = ColumnRidge(np.c_[z, bends], len(z) / 500 + z.shape[1] ** 2 / len(z))
        needed = [columns for columns, one in zip(self._units, is_needed, strict=True) if one]
        blocks = [np.r_[columns, columns + z.shape[1]] for columns in needed]
        squared_t = ridge.squared_t(targets)
        p_values = np.array([chdtrc(1, squared_t[block].max()) * squared_t[block].size for block in blocks])
        # A group's effect may be spread too thinly for any one slope to stand out. A second try for lone
        # columns would mostly confirm null ones.
        groups = [place for place, columns in enumerate(needed) if len(columns) > 1]
        jointly = ridge.joint_p_values(targets, [blocks[place] for place in groups])
        p_values[groups] = np.minimum(p_values[groups], jointly)
        return float(np.mean(p_values < _NEEDED))

    def _some_columns(self) -> np.ndarray:
        """All the table's columns in float64, or of a large one a random choice."""
        n, p = self._table.shape
        values = self._table.values
        chosen = np.sort(self._rng.permutation(p)[: max(8, _MOST_CELLS // n)])
        return values[:, torch.from_numpy(chosen).to(values.device)].cpu().double().numpy()


class _Peaks:
    """How much further the observed rows' (n, k) predictions lie from their mean than those of redraws do.

    With a table, distances are from the predictions' linear trend in its columns instead. Under the right law
    of X, a predictor that has not seen the rows cannot tell them from their redraws, and has no peaks.
    """

    def __init__(self, predictions: np.ndarray, table: Table | None = None) -> None:
        self._predictions = predictions
        self._offsets = predictions - predictions.mean(0)
        self._slopes: np.ndarray | None = None  # (p, k), in the columns' own units
        if table is not None and (z := standard_columns(table)) is not None:
            slopes = ColumnRidge(z, len(z) / 50).slopes(self._offsets)
            self._offsets -= z @ slopes
            spreads = table.values.cpu().double().numpy().std(0)
            self._slopes = slopes / np.where(spreads > 0, spreads, 1)[:, None]
        self.variance = self._offsets.var(0).sum()
        # For each row, summed over units: the fall in squared distance under a redraw.
        self._falls = np.zeros(len(predictions))
        self._squared_moves = 0.0

    def note(self, columns: np.ndarray, kept: Kept, predictions: np.ndarray) -> None:
        """Take in the (E, k) predictions of a unit's candidates."""
        moves = predictions - self._predictions[kept.rows]
        if self._slopes is not None:
            values = kept.values.numpy()
            moves -= (values - values[kept.is_observed][kept.rows]) @ self._slopes[columns]
        squared_moves = np.einsum("ek,ek->e", moves, moves)
        falls = -2 * np.einsum("ek,ek->e", moves, self._offsets[kept.rows]) - squared_moves
        self._falls += kept.sums(kept.weights * falls)
        self._squared_moves += kept.weights @ squared_moves

    def exceed(self, z: float, height: float) -> bool:
        """A row that falls straight towards the mean falls by at least its squared move: a height of 1."""
        standard_error = self._falls.std() * len(self._falls) ** 0.5
        return bool(self._falls.sum() > max(z * standard_error, height * self._squared_moves))


def _unexplained_share(targets: np.ndarray | None, predictions: np.ndarray) -> float:
    """The predictions' squared error over that of y's mean."""
    if targets is None or not (variance := targets.var(0).sum()):
        return np.inf
    return float(((targets - predictions) ** 2).mean(0).sum() / variance)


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
    """Whether a fitted estimator holds the table's column means, or the table itself."""
    n, p = values.shape
    means, spreads = values.mean(0), values.std(0)
    if not hasattr(predictor, "fit") or p < 2:
        return False
    # Columns that were centred beforehand have the same means in any table.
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
