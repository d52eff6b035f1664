"""Models that become simple once a hidden variable H is known.

Draw H from its law given X, then a knockoff of X that is valid given H. The pair is exchangeable given H,
so it is exchangeable. A family says how H is drawn and what is left to do given H; the sampler supplies
knockoffs for the simpler models.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..models.base import Model, placed_copy
from ..models.engine import Engine, EngineRequest, Rows, panel_bytes
from ..proposals import decisions
from ..runtime.devices import Placements
from ..runtime.noise import Noise
from ..runtime.transfers import to_device

Draw = Callable[[Tensor, Noise, Tensor | None], Tensor]
GIVEN = " given the hidden variables"


class FullyConnected(Model):
    """Every column is tied to every other, as it is once a hidden variable is summed out."""

    def graph_edges(self) -> np.ndarray:
        return np.column_stack(np.triu_indices(self.p, 1)).astype(np.int64)

    def neighbours(self, cells: Tensor) -> Tensor:
        return cells.any(1, keepdim=True).expand_as(cells)


class HiddenModel(FullyConnected):
    def __repr__(self) -> str:
        report = "" if self.fit_report is None else f"\n{self.fit_report}"
        return f"{type(self).__name__}({self.extra_repr()}){report}"

    def refresh(self) -> Hashable:
        return self.reloads, *(inner.refresh() for inner in self.inner_models())

    def make_engine(self, request: EngineRequest) -> Engine:
        return HiddenEngine(self, [inner.make_engine(request) for inner in self.inner_models()], request)

    def inner_models(self) -> Sequence[Model]:
        """The simpler models, over the same p columns, whose knockoffs `knockoffs_given` needs."""
        raise NotImplementedError

    def draw_hidden(self, x: Tensor, noise: Noise) -> Tensor:
        """A draw of the hidden variable of each row of the (n, p) x, given that row."""
        raise NotImplementedError

    def knockoffs_given(self, hidden: Tensor, rows: Rows, inner: Sequence[Draw], held: Tensor) -> Tensor:
        """(copies, n, p) knockoffs given `hidden`. `inner` draws each inner model's, keeping `held`."""
        raise NotImplementedError

    def row_bytes(self) -> int:
        """The working memory for one row and copy, beside that of the inner samplers."""
        raise NotImplementedError


class HiddenEngine:
    """Draws the hidden variables given each row, then knockoffs given those."""

    def __init__(self, model: HiddenModel, inner: Sequence[Engine], request: EngineRequest) -> None:
        self._model, self._inner, self._fixed = model, inner, torch.tensor(request.fixed)
        self._copies = request.copies
        self._placed = Placements()
        self.width = max(engine.width for engine in inner)
        self.cells = max(engine.cells for engine in inner)
        self.held_share = max(engine.held_share for engine in inner)

    def draw(self, x: Tensor, noise: Noise, held: Tensor | None = None) -> Tensor:
        model = placed_copy(self._model, x.device, self._placed)
        hidden = model.draw_hidden(x, noise.child("hidden"))
        inner = [engine.draw for engine in self._inner]
        rows = Rows(x, noise.child("given"), held)
        return model.knockoffs_given(hidden, rows, inner, to_device(self._fixed, x.device))

    def row_bytes(self, itemsize: int) -> int:
        # A family may hand its inner engines float64 whatever it was given.
        return self._copies * self._model.row_bytes() + max(engine.row_bytes(8) for engine in self._inner)

    def panel_bytes(self, device: torch.device, itemsize: int) -> int:
        # The hidden scale of a Student t takes panels too, as its inner closed form does, but before it.
        return max(panel_bytes(engine, device, 8) for engine in self._inner)

    def backend_name(self, x: Tensor) -> str:
        """Components may differ. The name is then that of the compiled code, since torch is always used."""
        names = [engine.backend_name(x) for engine in self._inner]
        return next((name for name in names if name != "torch"), "torch")

    def describe(self) -> str:
        inner = dict.fromkeys(engine.describe().removesuffix(GIVEN) for engine in self._inner)
        return " or ".join(inner) + GIVEN


def categorical(weights: Tensor, uniform: Tensor) -> Tensor:
    """For each uniform number, an index along the last axis of `weights`, drawn in proportion to them."""
    return decisions.pick(weights.expand(*uniform.shape, -1).movedim(-1, 0), uniform).long()
