"""The multivariate normal law with a dense covariance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..gaussian.matrices import standardise
from .base import Model, Scales
from .factors import Factor
from .parameters import numbers
from .storage import register
from .support import Finite, Real

# Partial correlations below this are rounding error from inverting the covariance.
_NO_EDGE = 1e-10
# A column whose variance given the others is a smaller share of its own than this is a function of them.
_SINGULAR = 1e-13


@register
class Gaussian(Model):
    """The normal law with a (p,) mean and a positive definite (p, p) covariance.

    `Metro` samples its knockoffs in closed form, however dense the dependence. A column of variance 0 is a
    constant.
    """

    mean: Tensor
    _matrix: Tensor
    _sd: Tensor
    _whitening: Tensor  # upper triangular: standardised rows times this are independent standard normal

    def __init__(self, mean: Any, covariance: Any) -> None:
        mean, covariance, root = read_moments(mean, covariance, "covariance")
        sd, line = covariance.diagonal().sqrt(), Real()
        supports = [line if spread else Finite([centre]) for centre, spread in zip(mean, sd, strict=True)]
        super().__init__(len(mean), supports)
        self._dimension = int(sd.count_nonzero())
        whitening = torch.linalg.solve_triangular(root, torch.eye(self.p, dtype=sd.dtype), upper=False)
        self.register_buffer("mean", mean)
        self.register_buffer("_matrix", covariance)
        self.register_buffer("_sd", sd, persistent=False)
        self.register_buffer("_whitening", whitening.T.contiguous(), persistent=False)

    def _standardise(self, x: Tensor) -> Tensor:
        return _standardised(x, *(part.to(x) for part in self._location()))

    def _location(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean as a part that float32 holds exactly and a remainder, and 1 / sd (0 for a constant)."""
        coarse = self.mean.float().to(self.mean.dtype)
        return coarse, self.mean - coarse, self._sd.reciprocal().where(self._sd > 0, 0)

    def _precision(self) -> Tensor:
        """The inverse of the correlation matrix, on the CPU."""
        whitening = self._whitening.cpu()
        return whitening @ whitening.T

    def _log_prob(self, x: Tensor) -> Tensor:
        return -0.5 * (self._standardise(x) @ self._whitening.to(x)).square().sum(-1)

    def _log_normaliser(self) -> float:
        log_volume = (self._sd / self._whitening.diagonal())[self._sd > 0].log().sum()
        return float(log_volume) + self._dimension * math.log(2 * math.pi) / 2

    def _edges(self) -> np.ndarray:
        precision = self._precision()
        size = precision.diagonal().sqrt()
        return (precision.abs() > _NO_EDGE * size * size[:, None]).triu(1).nonzero().numpy()

    def _factors(self) -> Sequence[Factor]:
        precision, edges = self._precision(), torch.from_numpy(self._edges())
        location = [part.cpu() for part in self._location()]
        factors = [Factor(torch.arange(self.p)[:, None], _square_term, precision.diagonal(), *location)]
        if len(edges):
            ends = [part[end] for end in edges.T for part in location]
            factors.append(Factor(edges, _cross_term, precision[edges[:, 0], edges[:, 1]], *ends))
        return [factor.to(self.device) for factor in factors]

    def _deviations(self, n: int, rng: torch.Generator) -> Tensor:
        """Simulated rows less the mean."""
        white = torch.randn(n, self.p, generator=rng, dtype=torch.float64)
        standard = torch.linalg.solve_triangular(self._whitening.cpu(), white, upper=True, left=False)
        return (standard * self._sd.cpu()).contiguous()

    def _simulate(self, n: int, rng: torch.Generator) -> Tensor:
        return self._deviations(n, rng) + self.mean.cpu()

    def _arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "covariance": self._matrix}

    def _scales(self) -> Scales:
        sd = self._sd.where(self._sd > 0, 1)
        return Scales(self.mean.cpu(), sd.cpu(), (sd / self._whitening.norm(dim=1)).cpu())

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._matrix.cpu().numpy()[first, second]


def read_moments(mean: Any, matrix: Any, name: str) -> tuple[Tensor, Tensor, Tensor]:
    """Checked copies of a mean and a covariance, and the Cholesky factor of the correlation matrix."""
    mean, matrix = numbers("mean", mean), numbers(name, matrix)
    correlation, sd = standardise(matrix, name)
    if mean.shape not in ((), sd.shape):
        raise ValueError(
            f"mean has shape {mean.shape}, but {name} is for {len(sd)} variables. Give one mean, or one each."
        )
    root, failed = torch.linalg.cholesky_ex(torch.from_numpy(correlation))
    unexplained = root.diagonal().square()
    if failed or unexplained.min() < _SINGULAR:
        raise ValueError(
            f"{name} is indefinite or singular: column {int(failed - 1 if failed else unexplained.argmin())} "
            "has no variance left given the columns before it. Drop redundant columns, or shrink the matrix "
            "toward its diagonal."
        )
    return torch.from_numpy(mean + np.zeros_like(sd)), torch.from_numpy((matrix + matrix.T) / 2), root


def _standardised(x: Tensor, coarse_mean: Tensor, fine_mean: Tensor, inverse_sd: Tensor) -> Tensor:
    return (x - coarse_mean).sub_(fine_mean).mul_(inverse_sd)


def _square_term(x: Tensor, precision: Tensor, *location: Tensor) -> Tensor:
    return -0.5 * precision * _standardised(x, *location).square()


def _cross_term(x: Tensor, y: Tensor, precision: Tensor, *locations: Tensor) -> Tensor:
    return -precision * _standardised(x, *locations[:3]) * _standardised(y, *locations[3:])
