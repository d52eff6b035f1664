"""A user's own loss, in any of its usual forms, as one value for each row."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.containers import library, take_rows
from ..runtime.devices import has_float64, users_default
from ..statistics.outcome import as_numbers, is_pair, read_outcome, record_fields
from ..typing import Task
from .calling import Predictor
from .heads import Head, as_matrix

_ONE_FOR_EACH_ROW = "It must be a function of (output, y) that returns one value for each row."


class OwnLoss(Head):
    """A reading is the row's loss itself, so the score of a candidate is minus its loss.

    Args:
        output: The predictor's, for a few `rows`, on which the loss is tried.
    """

    def __init__(
        self, loss: Any, predictor: Predictor, y: Any, task: Task | None, output: Any, rows: np.ndarray
    ) -> None:
        self.name = _name(loss)
        self.task = task
        with suppress(ValueError, TypeError):
            self.task = read_outcome(y, task, "cpu").task
        self._loss = _unreduced(loss)
        self._device = output.device if isinstance(output, Tensor) else predictor.device
        self.is_torch_loss = library(loss) == "torch" or _module_name(loss).startswith("torch.")
        is_metric = _module_name(loss).startswith("sklearn.")
        self._wants_tensors = not is_metric and (
            predictor.is_module or self.is_torch_loss or isinstance(output, Tensor)
        )
        self._is_pair = is_pair(y) and len(y[0]) != 2

        errors = []
        for parts in self._forms_of_y(list(y) if self._is_pair else [y], output, predictor):
            self._parts = parts
            try:
                self.read(output, rows)
                return
            except Exception as error:
                errors.append(error)
        if isinstance(errors[0], _ShapeError):
            raise ValueError(str(errors[0]))
        raise ValueError(
            f"`loss` failed on the predictor's output, with {type(errors[0]).__name__}: {errors[0]}\n"
            f"{_ONE_FOR_EACH_ROW}"
        ) from errors[0]

    def read(self, output: Any, rows: np.ndarray) -> np.ndarray:
        parts = [take_rows(part, rows) for part in self._parts]
        # As for X, an index with repeats would make pandas join the rows and not pair them.
        parts = [part.reset_index(drop=True) if hasattr(part, "iloc") else part for part in parts]
        y = tuple(parts) if self._is_pair else parts[0]
        if self.is_torch_loss and isinstance(output, np.ndarray):
            output = torch.tensor(output)
        if self.is_torch_loss and isinstance(output, Tensor) and isinstance(y, Tensor):
            y = y.reshape(output.shape) if y.numel() == output.numel() else y
        with users_default(self._device if self._wants_tensors else None):
            losses = self._loss(output, y)

        count = len(rows)
        shape = tuple(losses.shape) if hasattr(losses, "shape") else np.shape(losses)
        if shape[:1] != (count,):
            raise _ShapeError(
                f"`loss` returned shape {shape} for {count} rows. {_ONE_FOR_EACH_ROW} Leave out its mean or "
                'sum, or use reduction="none".'
            )
        self.shape = shape
        return as_matrix(losses, count).sum(1, keepdims=True)

    def refuse_broadcasting(self, output: Any, rows: np.ndarray) -> np.ndarray:
        """`read` of another number of rows than at first. Later axes of the losses must not follow it."""
        before = self.shape
        losses = self.read(output, rows)
        if self.shape[1:] != before[1:]:
            raise ValueError(
                f"`loss` returned shape {self.shape} for {len(rows)} rows, so it sets each output against "
                "every row's y. Give the output and y one shape, with `output.squeeze(1)` or `y[:, None]`."
            )
        return losses

    def losses(self, readings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return readings[:, 0]

    def residuals(self, centres: np.ndarray) -> np.ndarray:
        return -np.ones_like(centres)

    def _forms_of_y(self, parts: list[Any], output: Any, predictor: Predictor) -> list[list[Any]]:
        """The forms to try in turn, since torch's losses are strict about dtypes."""
        parts = [np.asarray(part) if isinstance(part, list | tuple) else part for part in parts]
        if not self._wants_tensors or record_fields(parts[0]):
            return [parts]
        tensors = [part.detach() if isinstance(part, Tensor) else as_numbers(part)[0] for part in parts]
        floats = predictor.float_dtype or torch.get_default_dtype()
        if isinstance(output, np.ndarray) and output.dtype.kind == "f":
            output = torch.tensor(output)
        if isinstance(output, Tensor) and output.is_floating_point():
            floats = output.dtype

        def placed(dtype: torch.dtype | None) -> list[Tensor]:
            cast = [tensor if dtype is None else tensor.to(dtype) for tensor in tensors]
            narrow = not has_float64(self._device)
            cast = [one.float() if narrow and one.dtype == torch.float64 else one for one in cast]
            return [tensor.to(self._device) for tensor in cast]

        forms: list[list[Any]] = [placed(None), placed(floats)]
        if all(torch.equal(tensor.long().to(tensor.dtype), tensor) for tensor in tensors):
            forms.append(placed(torch.int64))
        return [*forms, parts]


class _ShapeError(ValueError):
    """The loss ran, but did not give a value for each row."""


def _unreduced(loss: Any) -> Callable[[Any, Any], Any]:
    """The loss as a function of (output, y), without the mean that torch and scikit-learn take."""
    if isinstance(loss, type):
        raise TypeError(f"loss is the class {loss.__name__}. Pass an instance, {loss.__name__}().")
    if not callable(loss):
        raise TypeError(f"loss cannot be {loss!r}. {_ONE_FOR_EACH_ROW}")
    if isinstance(loss, nn.Module) and hasattr(loss, "reduction"):
        unreduced: Any = copy.copy(loss)
        unreduced.reduction = "none"
        return unreduced
    if _module_name(loss).startswith("sklearn.metrics"):
        return _scikit_learn_loss(_name(loss))
    with suppress(ValueError, TypeError):  # a built-in function may have no signature
        if "reduction" in inspect.signature(loss).parameters:
            return partial(loss, reduction="none")
    return loss


def _scikit_learn_loss(name: str) -> Callable[[Any, Any], Any]:
    """The terms that one of scikit-learn's metrics averages. One call of it for each row would take hours."""

    def errors(output: Any, y: Any) -> np.ndarray:
        return as_matrix(output, len(y)) - as_matrix(y, len(y))

    if name == "mean_squared_error":
        return lambda output, y: (errors(output, y) ** 2).mean(1)
    if name == "mean_absolute_error":
        return lambda output, y: abs(errors(output, y)).mean(1)
    raise ValueError(
        f"scikit-learn's {name} gives one number for all rows. Leave `loss` out, or pass a function of "
        "(output, y) that returns one value for each row."
    )


def main_output(output: Any) -> Any:
    """A guess at the prediction within an output of several parts: its logits, or else its first part."""
    if isinstance(output, Mapping):
        return output.get("logits", next(iter(output.values()), None))
    if isinstance(output, tuple) and output:
        return getattr(output, "logits", output[0])
    return output


def is_log_loss_metric(loss: Any) -> bool:
    """Whether it is scikit-learn's name for our default loss of classes."""
    return _module_name(loss).startswith("sklearn.metrics") and _name(loss) == "log_loss"


def _module_name(loss: Any) -> str:
    return getattr(getattr(loss, "func", loss), "__module__", None) or ""


def _name(loss: Any) -> str:
    name = getattr(getattr(loss, "func", loss), "__name__", type(loss).__name__)
    return "your loss" if name == "<lambda>" else name
