"""The general location model (Olkin and Tate 1961): coarse columns shift the mean of the dense ones."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models.base import Model
from ...models.conditional_law import ConditionalLaws
from ...models.engine import Engine, EngineRequest
from ...models.storage import register
from ..gaussian.model import Gaussian
from ..hidden import FullyConnected
from ..student_t import StudentT
from .conditional import LocationLaws
from .curves import Curves
from .engine import LocationEngine


@register
class LocationModel(FullyConnected):
    """The `columns` follow the network `coarse`. The others, less `features @ effects`, follow `dense`.

    Feature f is a function of coarse column `sources[f]` that takes `knots[f]` to `heights[f]`, is linear
    between them and level beyond.
    """

    columns: Tensor
    others: Tensor
    effects: Tensor

    def __init__(
        self,
        coarse: Model,
        dense: Gaussian | StudentT,
        columns: Any,
        sources: Any,
        knots: Sequence[np.ndarray],
        heights: Sequence[np.ndarray],
        effects: Any,
    ) -> None:
        others = np.setdiff1d(np.arange(coarse.p + dense.p), columns)
        supports = [*coarse.support, *dense.support]
        super().__init__(len(supports), [supports[i] for i in np.argsort(np.r_[columns, others])])
        self.coarse, self.dense, self.features = coarse, dense, Curves(sources, knots, heights)
        for name, values in (("columns", columns), ("others", others), ("effects", effects)):
            self.register_buffer(name, torch.tensor(np.asarray(values)))

    def extra_repr(self) -> str:
        return f"p={self.p}, coarse={self.coarse.p}, dense={type(self.dense).__name__}"

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        coarse = x.index_select(-1, self.columns)
        # The features are cast, since the effects may be far larger than a block.
        shifts = self.features.of(coarse).to(self.effects.dtype) @ self.effects
        residuals = x.index_select(-1, self.others) - shifts.to(x.dtype)
        return self.coarse.unchecked_log_prob(coarse) + self.dense.unchecked_log_prob(residuals)

    def log_normaliser(self) -> float:
        return self.coarse.log_normaliser() + self.dense.log_normaliser()

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        rows, coarse = torch.empty(n, self.p, dtype=torch.float64), self.coarse.simulate(n, rng)
        shifts = self.features.of(coarse.to(self.device)) @ self.effects
        rows[:, self.columns.cpu()], rows[:, self.others.cpu()] = (
            coarse,
            self.dense.simulate(n, rng) + shifts.cpu(),
        )
        return rows

    def refresh(self) -> Hashable:
        return self.reloads, self.coarse.refresh(), self.dense.refresh()

    def make_engine(self, request: EngineRequest) -> Engine:
        return LocationEngine(self, request)

    def given(self, x: Tensor) -> ConditionalLaws:
        return LocationLaws(
            x, self.support, self.coarse, self.dense, self.columns, self.features, self.effects
        )

    def saved_arguments(self) -> dict[str, Any]:
        arrays = {name: self.get_buffer(name).cpu().numpy() for name in ("columns", "effects")}
        return {"coarse": self.coarse, "dense": self.dense, **arrays, **self.features.arguments}
