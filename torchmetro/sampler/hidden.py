"""Engines for the models that one sweep over a graph does not serve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._noise import Noise
from ..models.base import Model
from ..models.hidden.base import HiddenModel
from ..models.hidden.markov import HiddenPath
from ..proposals.base import Proposal
from .closed_form import closed_form_engine
from .hidden_path import PathEngine
from .terms import on_device

_GIVEN = " given the hidden variables"


class Engine(Protocol):
    """What `Metro` asks of whatever draws its knockoffs."""

    width: int
    cells: int  # of the largest table, per row
    held_share: float  # of the entries, held as separators

    def draw(self, x: Tensor, noise: Noise) -> Tensor: ...

    def row_bytes(self, itemsize: int) -> int: ...

    def describe(self) -> str: ...


def special_engine(
    model: Model,
    proposal: Proposal | None,
    groups: np.ndarray,
    held: np.ndarray,
    build: Callable[[Model, Proposal | None], Engine],
) -> Engine | None:
    """The engine for `model`, or None if it is the ordinary sweep. `build` gives that of another model."""
    if isinstance(model, HiddenModel):
        return HiddenEngine(model, [build(inner, proposal) for inner in model._inner_models()], held)
    if isinstance(model, HiddenPath) and proposal is None:
        return PathEngine(model, groups, held)
    return closed_form_engine(model, proposal, groups, held)


class HiddenEngine:
    """Draws the hidden variables given each row, then knockoffs given those."""

    def __init__(self, model: HiddenModel, inner: Sequence[Engine], held: np.ndarray) -> None:
        self._model, self._inner, self._held = model, inner, torch.tensor(held)
        self.width = max(engine.width for engine in inner)
        self.cells = max(engine.cells for engine in inner)
        self.held_share = max(engine.held_share for engine in inner)

    def draw(self, x: Tensor, noise: Noise) -> Tensor:
        self._model = on_device(self._model, x.device)
        hidden = self._model._draw_hidden(x, noise.child("hidden"))
        inner = [engine.draw for engine in self._inner]
        return self._model._knockoffs_given(hidden, x, noise.child("given"), inner, self._held.to(x.device))

    def row_bytes(self, itemsize: int) -> int:
        # A family may hand its inner engines float64 whatever it was given.
        return self._model._row_bytes() + max(engine.row_bytes(8) for engine in self._inner)

    def describe(self) -> str:
        inner = dict.fromkeys(engine.describe().removesuffix(_GIVEN) for engine in self._inner)
        return " or ".join(inner) + _GIVEN
