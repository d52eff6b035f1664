"""The multivariate Student-t law, as a normal law with a hidden scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._noise import Noise
from ..._tiles import tiled_product
from ..base import Model
from ..gaussian import Gaussian, read_moments
from ..parameters import number
from ..storage import register
from .base import Draw, HiddenModel
from .draws import GAMMA_UNIFORMS, log_gamma

# In standard deviations. Beyond this, float32 would lose digits when a rescaled row is added to the mean.
_FAR_FROM_ZERO = 16


@register
class StudentT(HiddenModel):
    """`mean + Z / sqrt(W)`, with Z normal of covariance `scale` and W chi-squared on `df` degrees over `df`.

    The covariance is `scale * df / (df - 2)` when `df > 2`.
    """

    def __init__(self, mean: Any, scale: Any, df: float) -> None:
        df = number("df", df)
        if df <= 0:
            raise ValueError(f"df must be positive, not {df}.")
        normal = Gaussian(*read_moments(mean, scale, "scale")[:2])
        super().__init__(normal.p, normal.support)
        self._normal, self._dimension, self.df = normal, normal._dimension, df
        self._needs_double = bool((normal.mean.abs() > _FAR_FROM_ZERO * normal._sd)[normal._sd > 0].any())

    @property
    def mean(self) -> Tensor:
        return self._normal.mean

    @property
    def scale(self) -> Tensor:
        return self._normal._matrix

    def covariance(self) -> Tensor:
        if self.df <= 2:
            raise ValueError(f"A StudentT with df = {self.df:g} has no covariance. Use its scale matrix.")
        return self.scale * (self.df / (self.df - 2))

    def extra_repr(self) -> str:
        return f"p={self.p}, df={self.df:.3g}"

    def _log_prob(self, x: Tensor) -> Tensor:
        return -(self.df + self._dimension) / 2 * torch.log1p(-2 * self._normal._log_prob(x) / self.df)

    def _log_normaliser(self) -> float:
        half_df, half_p = self.df / 2, self._dimension / 2
        mixing = math.lgamma(half_df) - math.lgamma(half_df + half_p) + half_p * math.log(half_df)
        return self._normal._log_normaliser() + mixing

    def _simulate(self, n: int, rng: torch.Generator) -> Tensor:
        uniforms = 1 - torch.rand(GAMMA_UNIFORMS, n, generator=rng, dtype=torch.float64)
        log_w = log_gamma(self.df / 2, uniforms) - math.log(self.df / 2)
        return self.mean.cpu() + self._normal._deviations(n, rng) * (-log_w / 2).exp()[:, None]

    def _arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "scale": self.scale, "df": self.df}

    def _inner_models(self) -> Sequence[Model]:
        return [self._normal]

    def _draw_hidden(self, x: Tensor, noise: Noise) -> Tensor:
        """W given the row, which is a gamma variable."""
        white = tiled_product(self._normal._standardise(x), self._normal._whitening.to(x)).double()
        squared_distance = white.square_().cumsum(1)[:, -1]  # unlike `sum`, rounds alike for every shape
        gamma = log_gamma((self.df + self._dimension) / 2, noise.uniform(GAMMA_UNIFORMS, torch.float64)).exp()
        return 2 * gamma / (self.df + squared_distance)

    def _knockoffs_given(
        self, hidden: Tensor, x: Tensor, noise: Noise, inner: Sequence[Draw], held: Tensor
    ) -> Tensor:
        rows = x.double() if self._needs_double else x
        mean, shrinkage = self.mean.to(rows), hidden.sqrt().to(rows)[:, None]
        normal = (rows - mean).mul_(shrinkage).add_(mean)
        move = inner[0](normal, noise) - normal
        return torch.where(move == 0, x, (rows + move / shrinkage).to(x.dtype))

    def _row_bytes(self) -> int:
        return 8 * (5 * self.p + 4 * GAMMA_UNIFORMS)
