"""Models that become simple once a hidden variable H is known.

Draw H from its law given X, then a knockoff of X that is valid given H. The pair is exchangeable given H,
so it is exchangeable. A family says how H is drawn and what is left to do given H; the sampler supplies
knockoffs for the simpler models.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from ..._noise import Noise
from ..base import Model

Draw = Callable[[Tensor, Noise], Tensor]


class HiddenModel(Model):
    def __repr__(self) -> str:
        report = "" if self.fit_report is None else f"\n{self.fit_report}"
        return f"{type(self).__name__}({self.extra_repr()}){report}"

    def _inner_models(self) -> Sequence[Model]:
        """The simpler models, over the same p columns, whose knockoffs `_knockoffs_given` needs."""
        raise NotImplementedError

    def _draw_hidden(self, x: Tensor, noise: Noise) -> Tensor:
        """A draw of the hidden variable of each row of the (n, p) x, given that row."""
        raise NotImplementedError

    def _knockoffs_given(
        self, hidden: Tensor, x: Tensor, noise: Noise, inner: Sequence[Draw], held: Tensor
    ) -> Tensor:
        """Knockoffs of x given `hidden`. `inner` draws them for each inner model, keeping `held` columns."""
        raise NotImplementedError

    def _row_bytes(self) -> int:
        """The working memory for one row, beside that of the inner samplers."""
        raise NotImplementedError

    def _edges(self) -> np.ndarray:
        # Summing out a hidden variable ties every column to every other.
        return np.column_stack(np.triu_indices(self.p, 1)).astype(np.int64)
