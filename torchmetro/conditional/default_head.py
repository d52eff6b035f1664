"""Telling from y and a predictor's outputs which default loss is meant."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..statistics.outcome import Outcome, as_numbers, read_outcome, record_fields
from ..typing import Task
from .calling import Predictor
from .heads import CoxLoss, ErrorRate, Head, LogLoss, Scale, SquaredError

_PASS_LOSS = "Pass `loss`, a function of (output, y) that returns one value for each row."
_ROUNDING = 0.01  # how far probabilities in half precision may stray


class LabelOrderError(ValueError):
    """The predictor numbers the classes otherwise than by sorting y's labels."""


def check_plain_output(output: Any) -> None:
    """Refuse an output that is not one array of numbers or labels."""
    is_list = isinstance(output, list) and not any(np.ndim(one) for one in output[:1])
    is_array = isinstance(output, Tensor) or hasattr(output, "__array__")
    if isinstance(output, Mapping) or not (is_array or is_list):
        raise TypeError(
            f"The predictor returned a {type(output).__name__}, for which there is no default loss. "
            f"{_PASS_LOSS}"
        )


def default_head(predictor: Predictor, outputs: np.ndarray, y: Any, task: Task | None) -> Head:
    """The head for a predictor with these outputs on all the observed rows."""
    shape = outputs.shape
    outputs = outputs.reshape(len(outputs), -1)
    width = outputs.shape[1]
    if task == "survival" or record_fields(y):
        return _survival(outputs, read_outcome(y, task, "cpu"))
    coded, is_labelled = as_numbers(y)
    numbers = coded.cpu().double().numpy()
    targets = numbers.reshape(len(numbers), -1)
    mismatch = ValueError(
        f"The predictor's output has shape {shape} and y has shape {numbers.shape}, which suit no default "
        f'loss. {_PASS_LOSS} If y holds times and events, pass task="survival".'
    )

    if task == "regression" and predictor.classes is not None:
        raise ValueError(f"task is 'regression', but {predictor.name} is a classifier. Leave task out.")
    is_regressor = predictor.is_regressor and task is None and not is_labelled
    if task == "regression" or is_regressor or targets.shape[1] > 1:
        if _squeezed(shape) != _squeezed(numbers.shape):
            raise mismatch
        if task == "regression" or is_regressor:
            return SquaredError(
                read_outcome(y, "regression", "cpu").values.numpy() if is_labelled else targets
            )
        return _several_columns(outputs, targets, task)

    values = (targets if isinstance(y, Tensor) else np.asarray(y)).reshape(-1)
    if predictor.classes is not None:
        return _classifier(predictor, outputs, values)
    distinct, codes = np.unique(targets[:, 0], return_inverse=True)
    names = values[np.unique(codes, return_index=True)[1]].tolist()
    if width > 1:
        are_positions = not is_labelled and np.isin(distinct, np.arange(width)).all()
        if not are_positions and len(distinct) != width:
            raise mismatch
        if are_positions:
            return _classes(outputs, np.eye(width)[targets[:, 0].astype(int)][:, None])
        return _sorted_classes(outputs, codes, names)

    means_classes = task == "classification" or is_labelled or len(distinct) == 2
    if outputs.dtype.kind not in "biuf" or (means_classes and set(outputs[:, 0].tolist()) <= set(names)):
        if not set(outputs[:, 0].tolist()) & set(names):
            raise ValueError(
                f"The predictor returned {outputs[0, 0]!r}, which is no label of y. {_PASS_LOSS}"
            )
        return ErrorRate(names, codes)
    if not means_classes:
        return SquaredError(targets)
    if len(distinct) != 2:
        raise mismatch
    if task is None and not is_labelled and _estimates_the_numbers(outputs, targets, distinct):
        return SquaredError(targets)
    return (
        _sorted_classes(outputs, codes, names)
        if is_labelled
        else _classes(outputs, np.eye(2)[codes][:, None])
    )


def _survival(outputs: np.ndarray, outcome: Outcome) -> Head:
    if outputs.shape[1] != 1:
        raise ValueError(
            f"For survival the default loss needs one risk score for each row, not {outputs.shape[1]} "
            f"outputs. {_PASS_LOSS}"
        )
    times, events = outcome.values.numpy().T
    return CoxLoss(times, events, outputs[:, 0].astype(np.float64))


def _several_columns(outputs: np.ndarray, targets: np.ndarray, task: Task | None) -> Head:
    """For as many outputs as y has columns: one-hot classes, several yes-or-no outcomes, or numbers."""
    if not np.isin(targets, (0, 1)).all():
        if task == "classification":
            raise ValueError(f"y has several columns that are not all zeros and ones. {_PASS_LOSS}")
        return SquaredError(targets)
    if task is None and _estimates_the_numbers(outputs, targets, np.array([0, 1])):
        return SquaredError(targets)
    if (targets.sum(1) == 1).all():
        return _classes(outputs, targets[:, None])
    return _classes(outputs, np.stack([1 - targets, targets], 2))


def _classifier(predictor: Predictor, outputs: np.ndarray, values: np.ndarray) -> Head:
    """For an estimator, whose outputs follow its `classes_`."""
    labels = np.asarray(predictor.classes).tolist()
    positions = {label: position for position, label in enumerate(labels)}
    codes = np.array([positions.get(value, -1) for value in values.tolist()])
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(
            f"y is {values.tolist()[row]!r} in row {row}, which is not among the predictor's classes "
            f"{labels[:8]}. Code y as it was in training, or leave out such rows."
        )
    if predictor.method == "predict":
        return ErrorRate(labels, codes)
    if outputs.shape[1] != len(labels) and (outputs.shape[1], len(labels)) != (1, 2):
        raise ValueError(
            f"The predictor gives {outputs.shape[1]} outputs for {len(labels)} classes. {_PASS_LOSS}"
        )
    scale: Scale = "probabilities" if predictor.method == "predict_proba" else "logits"
    return _classes(outputs, np.eye(len(labels))[codes][:, None], scale)


def _sorted_classes(outputs: np.ndarray, codes: np.ndarray, names: list[Any]) -> Head:
    """For labels whose order among the outputs is a guess. A wrong guess would hide every effect."""
    from scipy.optimize import linear_sum_assignment

    indicators = np.eye(len(names))[codes]
    head = _classes(outputs, indicators[:, None])
    rows = np.arange(len(codes))
    chances = head.predictions(head.read(outputs, rows))
    chances -= chances.mean(0)
    best_places = linear_sum_assignment(indicators.T @ chances, maximize=True)[1]
    gains = chances[rows, best_places[codes]] - chances[rows, codes]
    # The best of k! orders gains up to the root of 2 log k! standard errors by chance.
    beyond_chance = 4 + math.sqrt(2 * math.lgamma(len(names) + 1))
    if gains.sum() > beyond_chance * np.linalg.norm(gains):
        likely = [names[code] for code in best_places.argsort()]
        raise LabelOrderError(
            f"The labels of y were read in the order {names[:8]}, but the predictor's classes seem to be "
            f"{likely[:8]}. Pass y as the numbers 0, 1, ... that it was trained on."
        )
    return head


def _classes(outputs: np.ndarray, indicators: np.ndarray, scale: Scale | None = None) -> Head:
    scale = scale or ("probabilities" if _lie_in_unit_interval(outputs) else "logits")
    has_zeros = scale == "probabilities" and bool((outputs == 0).any())
    return LogLoss(indicators, scale, has_zeros)


def _lie_in_unit_interval(outputs: np.ndarray) -> bool:
    return bool(outputs.min() >= 0 and outputs.max() <= 1 + _ROUNDING)


def _estimates_the_numbers(outputs: np.ndarray, targets: np.ndarray, two_values: np.ndarray) -> bool:
    """Whether outputs for a y of two values come from a regression, since as logits they fit it worse."""
    if _lie_in_unit_interval(outputs):
        return False
    low, high = two_values
    as_logits = low + (high - low) * torch.tensor(outputs.astype(np.float64)).sigmoid().numpy()
    return bool(((outputs - targets) ** 2).sum() < ((as_logits - targets) ** 2).sum())


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
