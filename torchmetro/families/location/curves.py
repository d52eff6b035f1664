"""Features of the coarse columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..network.factors import Knots


class Curves(nn.Module):
    """Functions of one column each, linear between their knots and level beyond them."""

    sources: Tensor

    def __init__(self, sources: Any, knots: Sequence[np.ndarray], heights: Sequence[np.ndarray]) -> None:
        super().__init__()
        self.arguments: dict[str, Any] = {
            "sources": np.array(sources),
            "knots": [*knots],
            "heights": [*heights],
        }
        slopes = [np.append(np.diff(y) / np.diff(x), 0) for x, y in zip(knots, heights, strict=True)]
        self.pieces = Knots(knots, height=heights, slope=slopes)
        self.register_buffer("sources", torch.tensor(self.arguments["sources"]))

    def forward(self, x: Tensor, curve: Tensor) -> Tensor:
        at = self.pieces(x, curve)
        start, height, slope = (self.pieces.read(name, at, x) for name in ("knots", "height", "slope"))
        return height + slope * (x - start).clamp_min_(0)

    def of(self, rows: Tensor) -> Tensor:
        """(..., columns) -> (..., curves)."""
        return self(rows.index_select(-1, self.sources), torch.arange(len(self.sources), device=rows.device))
