"""The default losses: squared error, log loss and Cox's loss.

A *head* turns a predictor's output for a row into a *reading*, a vector of k float64 numbers. It gives the
loss of a reading, and the row's *residual*: the direction in which a change of the reading lowers that loss.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..typing import Task

Scale = Literal["logits", "probabilities"]
# A forest gives some classes no chance at all. The log loss stops here, and so stays finite.
_LEAST_PROBABILITY = 1e-7
# A class is ruled out by a logit of minus infinity, or of -1e4 or -1e9, which would swamp all the others.
_MASKED = -5e3
# Added to a forest's probabilities in scores, where a step from no vote to one would outweigh all else.
_SMOOTHING = 0.02
_LARGEST_SLOPE = 4.0


class Head:
    """How to read one predictor's outputs against one y. `rows` are always positions in y."""

    name: str  # of the loss
    task: Task | None
    targets: np.ndarray | None = None  # (n, k): y as numbers, if the readings estimate it

    def read(self, output: Any, rows: np.ndarray) -> np.ndarray:
        """(len(rows), k) readings of the predictor's output for these rows."""
        raise NotImplementedError

    def losses(self, readings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The loss of each reading."""
        raise NotImplementedError

    def directions(self, readings: np.ndarray) -> np.ndarray:
        """The readings on the scale in which scores are linear."""
        return readings

    def residuals(self, centres: np.ndarray) -> np.ndarray:
        """(n, k) residuals of all rows at these directions, after recalibrating them to y."""
        raise NotImplementedError

    def predictions(self, readings: np.ndarray) -> np.ndarray:
        """The readings as estimates of `targets`."""
        return readings


class SquaredError(Head):
    """Squared error, summed over the columns of y."""

    name = "squared error"
    task: Task = "regression"
    targets: np.ndarray

    def __init__(self, targets: np.ndarray) -> None:
        self.targets = targets

    def read(self, output: Any, rows: np.ndarray) -> np.ndarray:
        return as_matrix(output, len(rows))

    def losses(self, readings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return ((readings - self.targets[rows]) ** 2).sum(1)

    def residuals(self, centres: np.ndarray) -> np.ndarray:
        return without_trend(self.targets, centres)


class ErrorRate(SquaredError):
    """The error rate of a predictor that names a class. A reading is that class's indicator."""

    name = "error rate"
    task = "classification"

    def __init__(self, labels: list[Any], codes: np.ndarray) -> None:
        super().__init__(np.eye(len(labels))[codes])
        self._labels = labels

    def read(self, output: Any, rows: np.ndarray) -> np.ndarray:
        named = as_array(output, len(rows)).reshape(len(rows))
        return np.stack([named == label for label in self._labels], 1).astype(np.float64)

    def losses(self, readings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return 1 - (readings * self.targets[rows]).sum(1)


class LogLoss(Head):
    """Log loss. A reading holds the log-probability of each class of each outcome.

    Args:
        indicators: (n, outcomes, classes), with a 1 for each row's class.
        scale: Of the outputs. Log-probabilities are logits too.
        has_zeros: Whether the predictor gives some class no chance, as trees do.
    """

    name = "log loss"
    task = "classification"
    targets: np.ndarray

    def __init__(self, indicators: np.ndarray, scale: Scale, has_zeros: bool) -> None:
        self.targets = indicators.reshape(len(indicators), -1)
        self._shape = (-1, *indicators.shape[1:])
        self._scale = scale
        self._has_zeros = has_zeros

    def read(self, output: Any, rows: np.ndarray) -> np.ndarray:
        numbers = as_matrix(output, len(rows)).reshape(len(rows), self._shape[1], -1)
        if numbers.shape[2] == 1:  # it speaks of the second of two classes
            first = np.zeros_like(numbers) if self._scale == "logits" else 1 - numbers
            numbers = np.concatenate([first, numbers], 2)
        if self._scale == "probabilities":
            numbers = np.log(numbers.clip(_LEAST_PROBABILITY, 1))
        log_probabilities = _log_softmax(numbers).reshape(len(rows), -1)
        return np.where(log_probabilities < _MASKED, np.log(_LEAST_PROBABILITY), log_probabilities)

    def losses(self, readings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return -(readings * self.targets[rows]).sum(1)

    def predictions(self, readings: np.ndarray) -> np.ndarray:
        return np.exp(readings)

    def directions(self, readings: np.ndarray) -> np.ndarray:
        smoothed = np.log(np.exp(readings) + _SMOOTHING) if self._has_zeros else readings
        logits = smoothed.reshape(self._shape)
        return (logits - logits.mean(2, keepdims=True)).reshape(readings.shape)

    def residuals(self, centres: np.ndarray) -> np.ndarray:
        def log_probabilities(slope: float) -> np.ndarray:
            return _log_softmax(slope * centres.reshape(self._shape)).reshape(centres.shape)

        slope = _best_slope(lambda slope: -np.vdot(self.targets, log_probabilities(slope)))
        return without_trend(self.targets - np.exp(log_probabilities(slope)), centres)


class CoxLoss(Head):
    """Cox's loss of a risk score f, which is higher for an earlier event: `H exp(b f) - event * b f`.

    H is Breslow's cumulative hazard at the row's time. Risk scores come in many units, so the slope b is
    fitted to the observed `risks`, as H is.
    """

    name = "Cox loss"
    task = "survival"

    def __init__(self, times: np.ndarray, events: np.ndarray, risks: np.ndarray) -> None:
        self._events = events
        self._ranks = np.unique(times, return_inverse=True)[1]
        self._origin = risks.mean()
        self._unit = risks.std() or 1.0
        standard = (risks - self._origin) / self._unit
        at_no_effect = events - self._cumulative_hazards(np.zeros_like(risks))
        # This is the log-rank statistic of the score.
        if at_no_effect @ standard < -4 * np.sqrt(events.sum()):
            raise ValueError(
                "The predictor's output is higher for later events, so it is no risk score. Negate it, or "
                "pass `loss`, a function of (output, y) that returns one value for each row."
            )
        self._slope = self._fitted_slope(standard)
        self._hazards = self._cumulative_hazards(self._slope * standard)
        self._largest = standard.max()

    def read(self, output: Any, rows: np.ndarray) -> np.ndarray:
        return as_matrix(output, len(rows))

    def losses(self, readings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # The slope is not to be trusted above the risks that it was fitted to.
        log_risks = self._slope * np.minimum(self.directions(readings)[:, 0], self._largest)
        return self._hazards[rows] * np.exp(log_risks) - self._events[rows] * log_risks

    def directions(self, readings: np.ndarray) -> np.ndarray:
        return (readings - self._origin) / self._unit

    def residuals(self, centres: np.ndarray) -> np.ndarray:
        standard = (centres[:, 0] - centres.mean()) / (centres.std() or 1.0)
        log_risks = self._fitted_slope(standard) * standard
        return (self._events - self._cumulative_hazards(log_risks) * np.exp(log_risks))[:, None]

    def _fitted_slope(self, standard: np.ndarray) -> float:
        def partial_loss(slope: float) -> float:
            at_risk = self._risk_sums(slope * standard)[self._ranks]
            return self._events @ (np.log(at_risk) - slope * standard)

        return _best_slope(partial_loss)

    def _risk_sums(self, log_risks: np.ndarray) -> np.ndarray:
        """For each distinct time, the summed risk of the rows that last at least so long."""
        return np.bincount(self._ranks, np.exp(log_risks.clip(-300, 300)))[::-1].cumsum()[::-1]

    def _cumulative_hazards(self, log_risks: np.ndarray) -> np.ndarray:
        jumps = np.bincount(self._ranks, self._events) / self._risk_sums(log_risks)
        return jumps.cumsum()[self._ranks]


def without_trend(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The residuals of each column of `values` from its line on the same column of `centres`."""
    values = values - values.mean(0)
    centres = centres - centres.mean(0)
    slopes = (values * centres).sum(0) / np.maximum((centres**2).sum(0), np.finfo(float).tiny)
    return values - slopes * centres


def as_array(output: Any, count: int) -> np.ndarray:
    """The output for `count` rows as an array, on the host."""
    if isinstance(output, Tensor):
        output = output.detach().cpu()
        output = (output.float() if output.dtype == torch.bfloat16 else output).numpy()
    array = np.asarray(output)
    if array.shape[:1] != (count,):
        raise ValueError(
            f"The predictor returned shape {array.shape} for {count} rows. It must return one output for "
            "each row, or else pass `loss`, a function of (output, y) that returns one value for each row."
        )
    return array


def as_matrix(output: Any, count: int) -> np.ndarray:
    """A float64 copy, since a predictor may reuse its output's memory."""
    return as_array(output, count).astype(np.float64).reshape(count, -1)


def _log_softmax(logits: np.ndarray) -> np.ndarray:
    return torch.from_numpy(logits).log_softmax(-1).numpy()


def _best_slope(loss: Callable[[float], float]) -> float:
    from scipy.optimize import minimize_scalar

    return minimize_scalar(loss, bounds=(0, _LARGEST_SLOPE), method="bounded", options={"xatol": 0.01}).x
