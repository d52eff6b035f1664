"""The outcome y: checked against X, and read as numbers or classes."""

import sys
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..data.tables import is_frame

Task = Literal["regression", "classification"]

# Whole numbers count as classes when there are few of them and none is rare, as the tail of a count is.
_MOST_CLASSES = 20
_FEWEST_IN_CLASS = 5


@dataclass(frozen=True)
class Outcome:
    values: Tensor  # (n,) int64 class codes, or (n, k) float64 numbers
    classes: int  # 0 for numbers

    def standardised(self) -> Tensor:
        centred = self.values - self.values.mean(0)
        spread = centred.square().mean(0).sqrt()
        return centred / torch.where(spread > 0, spread, 1.0)


def check_task(task: Task | None) -> Task | None:
    if task not in (None, "regression", "classification"):
        raise ValueError(f"task must be 'regression', 'classification' or None, not {task!r}.")
    return task


def check_outcome(y: Any, X: Any) -> None:
    """Refuse a y that does not pair up with the rows of X, or has gaps."""
    import pandas as pd

    values = y if isinstance(y, Tensor) else np.asarray(y)
    if values.ndim == 0:
        raise ValueError(f"y must hold one outcome for each row of X, not {y!r}. Pass the column itself.")
    if len(values) != len(X):
        raise ValueError(
            f"y has {len(values)} entries but X has {len(X)} rows. Give one outcome for each row."
        )
    if is_frame(X) and _is_labelled(y) and not X.index.equals(y.index):
        raise ValueError(
            "y's index differs from X's, so their rows may not match. Pass y.loc[X.index] to align them, "
            "or y.to_numpy() to pair them by position."
        )
    if isinstance(values, Tensor):
        gaps = (~values.isfinite()).nonzero()[:, 0].tolist()
    elif values.dtype.names:  # records, such as survival times, are for the statistic to judge
        gaps = []
    else:
        gaps = np.nonzero(~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values))[0].tolist()
    if gaps:
        raise ValueError(f"y is missing or infinite in row {gaps[0]}. Drop such rows from both X and y.")


def check_varies(y: Any) -> None:
    values = y if isinstance(y, Tensor) else np.asarray(y)
    if (values == values[0]).all():
        raise ValueError("y is constant (one class), so there is nothing to explain. Check the outcome.")


def read_outcome(y: Any, task: Task | None, device: torch.device | str) -> Outcome:
    """`y` as numbers or classes. With no task, labels, two values or a few whole numbers are classes."""
    values, labelled = as_numbers(y)
    values = values.to(device, torch.float64).reshape(len(values), -1)
    if values.shape[1] > 1:
        if task == "classification" or labelled:
            raise ValueError("y has several columns. For classification pass one column of labels.")
        return Outcome(values, 0)
    distinct, codes, counts = values[:, 0].unique(return_inverse=True, return_counts=True)
    if task == "regression" and labelled and len(distinct) > 2:
        raise ValueError("y holds labels, so task cannot be 'regression'. Convert y to numbers.")
    few = len(distinct) <= _MOST_CLASSES and counts.min() >= _FEWEST_IN_CLASS and not distinct.frac().any()
    if task == "regression" or (task is None and not (labelled or few or len(distinct) == 2)):
        return Outcome(values, 0)
    if len(distinct) > max(_MOST_CLASSES, len(values) // 2):
        raise ValueError(
            f"y has {len(distinct)} classes in {len(values)} rows. If it is a measurement, convert it to "
            "numbers and leave task unset; otherwise merge classes."
        )
    return Outcome(codes, len(distinct))


def as_numbers(y: Any) -> tuple[Tensor, bool]:
    """`y` as a tensor, labels replaced by their positions in sorted order, and whether it held labels."""
    import pandas as pd

    if isinstance(y, Tensor):
        return y.detach(), False
    array = np.asarray(y)
    flat = pd.Series(array.ravel()).infer_objects()
    if flat.dtype.kind in "mMc":
        raise TypeError(f"y has type {flat.dtype}. Convert it to real numbers or labels.")
    labelled = flat.dtype.kind not in "biuf" or isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
    numbers = pd.factorize(flat, sort=True)[0] if labelled else flat.to_numpy()
    return torch.tensor(np.ascontiguousarray(numbers).reshape(array.shape)), labelled


def _is_labelled(y: Any) -> bool:
    return isinstance(y, (sys.modules["pandas"].Series, sys.modules["pandas"].DataFrame))
