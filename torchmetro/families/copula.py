"""A model seen through an increasing map of each column: copulas, and columns with point masses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.base import Model
from ..models.conditional_law import ConditionalLaws
from ..models.engine import Rows
from ..models.placed_supports import exact_states
from ..models.storage import register
from ..models.support import Rounded, Support
from ..runtime.noise import Noise
from .fitter import FitProblem, Trial, clearly_above
from .gaussian.fit import fit_gaussian, is_dense
from .hidden import Draw, HiddenModel
from .margins import scale_of
from .student_t import fit_student_t
from .warp import Warp
from .warped_law import WarpedLaws


@register
class Warped(HiddenModel):
    """The law of rows whose image under `Warp(columns, knots, images)` follows `inner`.

    The density of `inner` must be level along the interval of each point mass. Then the hidden place in that
    interval is uniform given the row, and a knockoff of the image maps back to an exact knockoff.
    """

    _low: Tensor
    _high: Tensor

    def __init__(
        self, inner: Model, support: Sequence[Support], columns: Any, knots: Any, images: Any
    ) -> None:
        super().__init__(inner.p, support)
        self.inner, self.warp = inner, Warp(columns, knots, images)
        ends = torch.tensor([(one.low, one.high) for one in self.support], dtype=torch.float64)
        self.register_buffer("_low", ends[:, 0], persistent=False)
        self.register_buffer("_high", ends[:, 1], persistent=False)

    @classmethod
    def of(cls, inner: Model, support: Sequence[Support], warp: Warp) -> Warped:
        return cls(inner, support, warp.columns, warp.knots, warp.images)

    def as_floats(self, x: Tensor) -> Tensor:
        floats = super().as_floats(x)
        if x.dtype == torch.float32 and floats.dtype == torch.float64:
            # The warp finds a rounded point mass only in rows that are still float32.
            return exact_states(floats, self._point_masses)
        return floats

    @cached_property
    def _point_masses(self) -> Rounded:
        """The point masses of each warped column that has any."""
        masses: Rounded = []
        for number, column in enumerate(self.warp.columns.tolist()):
            if own := self.warp.point_masses(number):
                masses.append((tuple(own), [column]))
        return masses

    def point_masses(self) -> Rounded:
        return self._point_masses

    def given(self, x: Tensor) -> ConditionalLaws:
        return WarpedLaws(x, self.support, self.inner, self.warp)

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        y, log_stretch = self.warp(x.reshape(-1, self.p))
        return (self.inner.unchecked_log_prob(y) + log_stretch).to(x.dtype).view(x.shape[:-1])

    def log_normaliser(self) -> float:
        return self.inner.log_normaliser()

    def graph_edges(self) -> np.ndarray:
        return self.inner.graph_edges()

    def neighbours(self, cells: Tensor) -> Tensor:
        return self.inner.neighbours(cells)

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        return self._restore(self.inner.simulate(n, rng).to(self.device)).cpu()

    def saved_arguments(self) -> dict[str, Any]:
        maps = {name: self.warp.get_buffer(name) for name in ("columns", "knots", "images")}
        return {"inner": self.inner, "support": list(self.support), **maps}

    def inner_models(self) -> Sequence[Model]:
        return [self.inner]

    def draw_hidden(self, x: Tensor, noise: Noise) -> Tensor:
        return self.warp(x, noise.uniform(len(self.warp.columns), torch.float64))[0]

    def knockoffs_given(self, hidden: Tensor, rows: Rows, inner: Sequence[Draw], held: Tensor) -> Tensor:
        x, moved = rows.x, inner[0](hidden, rows.noise, rows.held)
        return torch.where(moved == hidden, x, self._restore(moved.flatten(0, 1)).view_as(moved).to(x.dtype))

    def row_bytes(self) -> int:
        return 8 * (4 * self.p + 12 * len(self.warp.columns))

    def _restore(self, y: Tensor) -> Tensor:
        return self.warp.invert(y).clamp_(self._low, self._high)


def fit_copula(problem: FitProblem, train: np.ndarray, held_out: np.ndarray) -> Trial | None:
    if not is_dense(problem):
        return None
    warp = normal_scores(problem, train)
    scores = warp(torch.tensor(train))[0].numpy()
    held_out_scores, log_stretch = warp(torch.tensor(held_out))
    trial = fit_elliptical(problem, scores, scores if held_out is train else held_out_scores.numpy())

    def refit(rows: np.ndarray) -> Model:
        warp = normal_scores(problem, rows)
        return Warped.of(trial.refit(warp(torch.tensor(rows))[0].numpy()), problem.supports, warp)

    return Trial(trial.held_out + log_stretch.numpy(), trial.description, refit)


def fit_elliptical(problem: FitProblem, train: np.ndarray, held_out: np.ndarray) -> Trial:
    """A normal law or, if extreme values clearly come together, a Student t."""
    normal, heavy = fit_gaussian(problem, train, held_out), fit_student_t(problem, train, held_out)
    assert normal is not None
    return (
        heavy
        if heavy and held_out is not train and clearly_above(heavy.held_out, normal.held_out)
        else normal
    )


def normal_scores(problem: FitProblem, rows: np.ndarray) -> Warp:
    varying = [j for j, kind in enumerate(problem.kinds) if kind != "constant"]
    return Warp.of(
        {j: scale_of(rows[:, j], np.ones(len(rows)), problem.supports[j], ())[:2] for j in varying}
    )
