"""Noticing a function statistic that holds a model which was trained on the rows at hand.

Such a model knows each original column by its noise, so nearly every column beats its knockoff.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.tables import Table
from ..runtime.noise import generator
from ..typing import Task
from .adapters import TRAINED_ON_THESE_ROWS, FunctionStatistic
from .mlr import MLRStatistic
from .statistic import Design, Statistic

_LEAST_SHARE = 1 / 4  # of the units; a model that knows the rows selects more
_CONFIRMED_SHARE = 0.85


def frozen_network_warnings(
    statistic: Statistic,
    original: Table,
    knockoffs: Sequence[Table],
    y: Any,
    groups: Any,
    seed: int,
    task: Task | None,
    chosen: np.ndarray,
) -> list[str]:
    """A warning if a function selects many units by prior knowledge which the rows do not bear out.

    A function that learns from its arguments finds its units wherever they stand, and one that holds a
    trained model does not. That model may be honest. If so, its units also beat their knockoffs in a fit of
    our own.

    Args:
        chosen: Whether each unit was selected.
    """
    if not isinstance(statistic, FunctionStatistic) or chosen.mean() < _LEAST_SHARE or chosen.sum() < 5:
        return []

    def wins(other: Statistic) -> float:
        W = other.compare(original, knockoffs, y, groups, seed, task).W
        return float((W[chosen] > 0).mean())

    # A function may well fail on features out of their order, and then it does know their places.
    with suppress(Exception):
        if wins(_Reordered(statistic.function)) >= _CONFIRMED_SHARE:
            return []
    try:
        share = wins(MLRStatistic(nonlinear=True))
    except (ValueError, TypeError):  # y fits none of our tasks
        return []
    if share >= _CONFIRMED_SHARE:
        return []
    sign = f"it selects {chosen.sum()} of {len(chosen)}, and a fresh fit finds no sign of many of those"
    return [TRAINED_ON_THESE_ROWS.format(what="A model inside the statistic", sign=sign)]


class _Reordered(FunctionStatistic):
    """The function, shown the features in a random order."""

    def contrast(self, design: Design) -> Tensor:
        order = torch.randperm(design.versions.shape[2], generator=generator(design.seed, "reordered"))
        reordered = replace(design, versions=design.versions[..., order.to(design.versions.device)])
        return super().contrast(reordered).cpu()[order.argsort()]
