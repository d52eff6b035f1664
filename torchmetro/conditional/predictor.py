"""Scoring candidates by a trained predictor.

Let f_k be the predictor's reading of a row with candidate k in place, and c the mean of these readings under
the candidates' weights. The score of candidate k is

    residual(y, c) . (f_k - c),

which is the fall in loss to first order about c. The plain loss would add a term in (f_k - c)^2. That has no
y in it, so it is noise under the right law of X, and a false discovery under one that is too vague. The
score above has a mean near zero if either the law or the predictor is right. Neither c nor the residual can
tell which candidate is the observed one, so the test is exact under the right law, whatever the predictor.

A predictor is seldom right, so its residual is recalibrated, and rid of what the other columns explain
(`adjustment.py`). A loss of the user's own has no known residual, and the score is then the plain loss.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.tables import Table
from ..runtime.noise import derive_seed
from ..sampler.conditional import UnitCandidates
from ..statistics.outcome import check_task, read_outcome
from ..typing import Task
from .adjustment import Adjustment
from .calling import Predictor
from .column_ridge import standard
from .contract import UnitTest
from .default_head import LabelOrderError, check_plain_output, default_head
from .features import TableFeatures
from .heads import Head, as_array, without_trend
from .own_loss import OwnLoss, is_log_loss_metric, main_output
from .seen_rows import SeenRows
from .tails import upper_tail
from .thinning import Kept, thinned

_ROWS_TO_REPEAT = 24
# In units of the last place: how far sums may round apart between batches. Half precision adds in float32.
_ROUNDINGS = 16
_HALF_ROUNDINGS = 2
# A predictor is random, or depends on its batch, if a repeat moves its readings by this share of their size.
_UNSTEADY = 1e-3
# The mean square of the units' misfits is 1 under the right law. No one unit may raise it by much.
_MISFIT = 1.8
_LARGEST_SQUARE = 16.0
_FALSE_ALARM = 1e-3


class PredictorScorer:
    """Scores each candidate by how well the predictor then does on its row.

    Making one checks the predictor and the loss, by a pass over the observed rows.

    Args:
        table: The complete rows that have an outcome, in the model's codes.
        y: Their outcomes, as the user gave them.
        budget: The bytes that a batch may take, with its activations.
    """

    candidate_count = 6

    def __init__(
        self, predictor: Any, loss: Any, table: Table, y: Any, task: Task | None, budget: int, seed: int
    ) -> None:
        task = check_task(task)
        if is_log_loss_metric(loss):
            loss, task = None, task or "classification"
        self._table = table
        self._seed = seed
        self._rows = np.arange(len(table.values))
        self._predictor = Predictor(predictor, table)
        self._misfits: list[float] = []
        self._loss_factor = 1.0  # of the user's loss to the head's
        # Which readings give the scores, and which go to `SeenRows`. A user's own loss says little about
        # seen rows, so it is followed by the default head's readings where there are any.
        self._scored = self._watched = slice(None)
        with self._predictor.evaluating(derive_seed(seed, "observed rows")):
            first = self._predictor.first_output(self._some_rows(3))
            self._epsilon = _epsilon(first, self._predictor.float_dtype)
            if loss is None:
                self._use_default_loss(first, y, task, budget)
            else:
                self._use_own_loss(loss, first, y, task, budget)
            observed = self._observed[:, self._scored]
            self._check_finite(observed, self._head.losses(observed, self._rows), self._rows, "")
            self._measure_rounding()
        self.task = self._head.task
        self.effect_meaning = f"the rise in {self._loss_name}"
        watched = self._observed[:, self._watched]
        self._seen = SeenRows(predictor, table, y, self._watching_head, watched, derive_seed(seed, "seen"))
        self._adjustment = None if isinstance(self._head, OwnLoss) else Adjustment(table)

    def search_outcome(self, features: TableFeatures, y: Any) -> None:
        """Look for signal in y that the predictor may have missed, so that the scores can be rid of it."""
        if self._adjustment is None or self.task is None:
            return
        try:
            outcome = read_outcome(y, self.task, "cpu")
        except (ValueError, TypeError):  # the head reads a y that our own fit cannot
            return
        self._adjustment.search_outcome(features, outcome)

    def test(self, columns: np.ndarray, candidates: UnitCandidates) -> UnitTest:
        seed = derive_seed(self._seed, "unit", *columns.tolist())
        kept = thinned(candidates, self.candidate_count, np.random.default_rng(seed))
        all_readings = self._readings(columns, kept, seed)
        readings = all_readings[:, self._scored]
        losses = self._head.losses(readings, kept.rows)
        where = f" with another value in {self._table.column(int(columns[0]))}"
        self._check_finite(readings, losses, kept.rows, where)
        self._seen.note(columns, kept, all_readings[:, self._watched])

        is_moved = self._moved_rows(kept, readings)
        if not is_moved.any():
            return UnitTest(1.0, 0.0, 0.0)
        changes = losses - losses[kept.is_observed][kept.rows]
        rises = self._loss_factor * kept.sums(kept.redraw_weights * changes) * is_moved
        scores = self._scores(columns, kept, readings) * is_moved[kept.rows]
        p_value = upper_tail(*kept.padded(scores))
        return UnitTest(p_value, float(rises.mean()), float(rises.std(ddof=1) / len(rises) ** 0.5))

    def describe(self) -> str:
        note = "" if self._is_steady else ", whose outputs vary between calls (is it in eval mode?)"
        return f"{self._loss_name} of the predictor {self._predictor.name}{note}"

    def doubts(self, tests: Sequence[UnitTest]) -> list[str]:
        from scipy.special import chdtrc

        if seen := self._seen.doubts(np.array([test.p_value for test in tests])):
            return seen  # such a predictor upsets the next check too
        if not self._misfits:
            return []
        squares = np.minimum(np.square(self._misfits), _LARGEST_SQUARE)
        if squares.mean() < _MISFIT or chdtrc(len(squares), squares.sum()) > _FALSE_ALARM:
            return []
        return [
            "The model of X fits these rows badly in the directions that the predictor uses, so p-values may "
            "be too small. Fit it to more rows or with a wider graph, or test correlated columns as `groups`."
        ]

    def _use_default_loss(self, first: Any, y: Any, task: Task | None, budget: int) -> None:
        check_plain_output(first)
        as_array(first, 3)  # refuses an output that has no axis of rows
        self._predictor.fit_batches(budget, _copied)
        outputs = self._predictor.readings(_copied, self._rows)
        if outputs.dtype.kind == "f":  # a logit of minus infinity is in order
            is_faulty = np.isnan(outputs) | np.isposinf(outputs)
            self._check_finite(np.where(is_faulty, np.nan, 0).reshape(len(outputs), -1), 0, self._rows, "")
        self._head: Head = default_head(self._predictor, outputs, y, task)
        self._watching_head = self._head
        self._read = self._head.read
        self._loss_name = self._head.name
        self._observed = self._head.read(outputs, self._rows)

    def _use_own_loss(self, loss: Any, first: Any, y: Any, task: Task | None, budget: int) -> None:
        """If the loss proves to be a multiple of the default one, the default's better scores serve it."""
        own = OwnLoss(loss, self._predictor, y, task, first, self._some_rows(3))
        self._predictor.readings(own.refuse_broadcasting, self._some_rows(2))
        self._predictor.fit_batches(budget, own.read)
        main = main_output(first)
        is_plain = isinstance(main, Tensor | np.ndarray) and main.shape[:1] == (3,)
        # The outputs of all rows are kept for the comparison, with a few copies in float64.
        is_plain = is_plain and 32 * len(self._rows) * math.prod(main.shape[1:]) <= max(budget, 2**24)
        batches: list[np.ndarray] = []

        def read_and_keep(output: Any, rows: np.ndarray) -> np.ndarray:
            # The copy comes first, since the loss may write into the output. A lone row comes twice.
            batches.append(_copied(main_output(output), rows)[: rows[-1] - rows[0] + 1])
            return own.read(output, rows)

        self._head = self._watching_head = own
        self._read = own.read
        self._loss_name = own.name
        self._observed = self._predictor.readings(read_and_keep if is_plain else own.read, self._rows)
        if not is_plain or not np.isfinite(self._observed).all():
            return
        try:
            outputs = np.concatenate(batches)
            default = default_head(self._predictor, outputs, y, task)
            readings = default.read(outputs, self._rows)
        except (ValueError, TypeError) as error:  # no default loss suits this output
            if isinstance(error, LabelOrderError) and own.is_torch_loss:  # which gets the sorted codes too
                raise
            return
        if not np.isfinite(readings).all():
            return

        def read_default(output: Any, rows: np.ndarray) -> np.ndarray:
            return default.read(main_output(output), rows)

        def read_both(output: Any, rows: np.ndarray) -> np.ndarray:
            by_default = read_default(output, rows)
            return np.c_[own.read(output, rows), by_default]

        self._watching_head = default
        factor = _common_factor(self._observed[:, 0], default.losses(readings, self._rows), self._epsilon)
        if factor:
            self._head = default
            self._read = read_default
            self._observed = readings
            self._loss_factor = factor
        else:
            self._read = read_both
            self._observed = np.c_[self._observed, readings]
            self._scored = slice(1)
            self._watched = slice(1, None)

    def _measure_rounding(self) -> None:
        """Evaluate a few rows again, in a batch of their own, to learn which differences mean nothing."""
        rows = self._rows[::-1][:_ROWS_TO_REPEAT].copy()
        observed = self._observed[:, self._scored]
        repeated = self._predictor.readings(self._read, rows)[:, self._scored]
        wobble = abs(repeated - observed[rows]).max()
        size = np.sqrt((observed**2).mean())
        roundings = _HALF_ROUNDINGS if self._epsilon > 1e-4 else _ROUNDINGS
        self._tolerance = roundings * self._epsilon * size
        self._is_steady = wobble <= max(_UNSTEADY * observed.std(0).max(), 4 * self._tolerance)
        if self._is_steady:
            self._tolerance = max(self._tolerance, 4 * wobble)

    def _readings(self, columns: np.ndarray, kept: Kept, seed: int) -> np.ndarray:
        """(E, k), for the kept candidates.

        An unsteady predictor evaluates the observed ones afresh. They then share their batches with the
        others, and chance treats them all alike.
        """
        readings = self._observed[kept.rows]
        is_new = ~kept.is_observed if self._is_steady else kept.weights < 1
        if is_new.any():
            with self._predictor.evaluating(seed):
                rows, values = kept.rows[is_new], kept.values[torch.from_numpy(is_new)]
                try:
                    readings[is_new] = self._predictor.readings(self._read, rows, columns, values)
                except (torch.OutOfMemoryError, MemoryError):
                    raise
                except Exception as error:
                    raise ValueError(self._failure(columns, values, error)) from error
        return readings

    def _failure(self, columns: np.ndarray, values: Tensor, error: Exception) -> str:
        """What to say if the predictor takes the observed rows, and fails on rows with these values."""
        observed = self._table.values[:, columns.tolist()]
        return (
            f"The predictor or its loss failed with other values in {self._table.column(int(columns[0]))}, "
            f"with {type(error).__name__}: {error}\nThe model of X gave values from {values.min():g} to "
            f"{values.max():g}, where X has {observed.min():g} to {observed.max():g}. If they are tokens or "
            'codes, pass sampler=fit(X, types="categorical"), which draws only values that occur. Otherwise '
            "make the predictor take any value, for instance by clamping."
        )

    def _scores(self, columns: np.ndarray, kept: Kept, readings: np.ndarray) -> np.ndarray:
        directions = self._head.directions(readings)
        centres = kept.sums(kept.weights[:, None] * directions)
        residuals = self._head.residuals(centres)
        deviations = directions - centres[kept.rows]
        if self._adjustment is not None:
            # Bends of the predictor's output stand for a signal that it has missed, so are adjusted too.
            bends = without_trend(abs(standard(centres)), centres)
            adjusted = self._adjustment.residuals(np.c_[residuals, bends], columns, kept, centres)
            residuals, bends = np.split(adjusted, 2, axis=1)
            self._misfits.append(_misfit(kept, bends, deviations))
        return (residuals[kept.rows] * deviations).sum(1)

    def _moved_rows(self, kept: Kept, readings: np.ndarray) -> np.ndarray:
        """(n,) whether a row's readings differ by more than rounding."""
        highest = np.maximum.reduceat(readings, kept.starts)
        lowest = np.minimum.reduceat(readings, kept.starts)
        return (highest - lowest).max(1) > self._tolerance

    def _check_finite(self, readings: np.ndarray, losses: Any, rows: np.ndarray, where: str) -> None:
        for row in rows[~(np.isfinite(readings).all(1) & np.isfinite(losses))][:1]:
            raise ValueError(
                f"The predictor's output or its loss is NaN or infinite in row {row}{where}. Make both "
                "finite for every value that the columns can take, for instance by clamping."
            )

    def _some_rows(self, count: int) -> np.ndarray:
        return np.arange(count) % len(self._rows)


def _misfit(kept: Kept, stand_ins: np.ndarray, deviations: np.ndarray) -> float:
    """The z-score of a test in which (n, k) functions of the predictor's output stand in for y's residuals.

    It has no y in it, so under the right law it is standard normal. A law that leaks the other columns into
    this unit, in a way that the adjustment does not undo, moves it as it moves the test itself.
    """
    scores = (stand_ins[kept.rows] * deviations).sum(1)
    variance = kept.weights @ scores**2
    return float(scores[kept.is_observed].sum() / variance**0.5) if variance > 0 else 0.0


def _copied(output: Any, rows: np.ndarray) -> np.ndarray:
    return as_array(output, len(rows)).copy()


def _epsilon(output: Any, module_dtype: torch.dtype | None) -> float:
    """The relative size of a rounding error. Unless it is seen to be otherwise, that of float32."""
    dtype = getattr(output, "dtype", None)
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        epsilon = torch.finfo(dtype).eps
    elif isinstance(dtype, np.dtype) and dtype.kind == "f":
        epsilon = float(np.finfo(dtype).eps)
    else:
        epsilon = torch.finfo(module_dtype or torch.float32).eps
    return max(epsilon, torch.finfo(module_dtype or torch.float64).eps, 1e-12)


def _common_factor(own: np.ndarray, default: np.ndarray, epsilon: float) -> float | None:
    """The positive number by which the default losses give the user's in every row, if there is one."""
    if len(np.unique(default)) < 10:  # unlike losses can agree on a few values
        return None
    factor = float(own @ default / (default @ default))
    tolerance = max(1e-4, 4 * epsilon) * (abs(own) + own.mean())
    return factor if factor > 0 and (abs(own - factor * default) <= tolerance).all() else None
