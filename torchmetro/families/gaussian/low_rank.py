"""The normal law that `fit` gives a wide table. It is a `Gaussian` that keeps no (p, p) matrix."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models.base import Model
from ...models.storage import register
from ...models.tuning import Scales
from .model import Gaussian, normal_supports
from .moves import LowRankPrecision
from .products import panel_product


@register
class LowRankGaussian(Gaussian):
    """The law under which `(x - mean) / unit` has the covariance `I + V' diag(variances - 1) V`.

    Args:
        mean: (p,).
        unit: (p,) positive numbers, or 0 for a constant column.
        directions: V, (rank, p), with orthonormal rows that are 0 in the constant columns.
        variances: (rank,), the variance along each direction, at least 1.
    """

    unit: Tensor
    directions: Tensor
    variances: Tensor

    def __init__(self, mean: Any, unit: Any, directions: Any, variances: Any) -> None:
        mean, unit, directions, variances = map(torch.as_tensor, (mean, unit, directions, variances))
        sd = unit * (1 + (variances - 1) @ directions.square()).sqrt()
        # `Gaussian`'s own constructor would want the covariance matrix.
        Model.__init__(self, len(mean), normal_supports(mean, sd))
        self.dimension = int(sd.count_nonzero())
        self.register_buffer("mean", mean)
        self.register_buffer("unit", unit)
        self.register_buffer("directions", directions)
        self.register_buffer("variances", variances)
        self.register_buffer("sd", sd, persistent=False)

    @property
    def covariance_matrix(self) -> Tensor:
        """The (p, p) matrix, built anew."""
        loadings = (self.variances - 1).sqrt()[:, None] * self.directions * self.unit
        matrix = loadings.T @ loadings
        matrix.diagonal().add_(self.unit.square())
        return matrix

    def covariance(self) -> Tensor:
        return self.covariance_matrix

    def whiten(self, x: Tensor) -> Tensor:
        in_units = self._in_units(x)
        scores = panel_product(in_units, self._padded("transposed", self.directions.T, x))
        excess = scores * (1 - self.variances.rsqrt()).to(x)
        return in_units - panel_product(excess, self._padded("directions", self.directions, x))

    def times_precision(self, deviations: Tensor) -> Tensor:
        inverse_unit = self.unit.reciprocal().where(self.unit > 0, 0)
        in_units = deviations * inverse_unit
        scores = panel_product(in_units, self._padded("transposed", self.directions.T, deviations))
        excess = scores * (1 - 1 / self.variances)
        along = panel_product(excess, self._padded("directions", self.directions, deviations))
        return in_units.sub_(along).mul_(inverse_unit)

    def precision_block(self, columns: np.ndarray) -> np.ndarray:
        unit = self.unit[columns.tolist()]
        inverse_unit = unit.reciprocal().where(unit > 0, 0)
        loadings = self.directions[:, columns.tolist()] * inverse_unit
        block = inverse_unit.square().diag() - loadings.T @ ((1 - 1 / self.variances)[:, None] * loadings)
        return block.cpu().numpy()

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        in_units = self._in_units(x)
        directions = self._cast("directions", self.directions, x)
        excess = (in_units @ directions.T) * (1 - self.variances.rsqrt()).to(x)
        return -0.5 * (in_units - excess @ directions).square().sum(-1)

    def log_normaliser(self) -> float:
        log_volume = self.unit[self.unit > 0].log().sum() + self.variances.log().sum() / 2
        return float(log_volume) + self.dimension * math.log(2 * math.pi) / 2

    def inverse_correlation(self) -> LowRankPrecision:
        sd_in_units = self._sd_in_units().cpu()
        weights = (1 - 1 / self.variances.cpu()).sqrt()
        loadings = (weights[:, None] * self.directions.cpu()).mul_(sd_in_units)
        return LowRankPrecision(sd_in_units.square(), loadings)

    def deviations(self, n: int, rng: torch.Generator) -> Tensor:
        white = torch.randn(n, self.p, generator=rng, dtype=torch.float64)
        directions = self.directions.cpu()
        excess = (white @ directions.T) * (self.variances.cpu().sqrt() - 1)
        return white.addmm_(excess, directions).mul_(self.unit.cpu())

    def saved_arguments(self) -> dict[str, Any]:
        return {name: self.get_buffer(name) for name in ("mean", "unit", "directions", "variances")}

    def tuning_scales(self) -> Scales:
        precision = self.inverse_correlation()
        own_precision = precision.diagonal - precision.loadings.square().sum(0)
        sd = self.sd.where(self.sd > 0, 1).cpu()
        return Scales(self.mean.cpu(), sd, sd / own_precision.sqrt())

    def covariance_entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.covariance_matrix.cpu().numpy()[first, second]

    def _in_units(self, x: Tensor) -> Tensor:
        return self.standardise(x) * self._sd_in_units().to(x)

    def _sd_in_units(self) -> Tensor:
        """It is 1 for a constant, as is that column's entry in the correlation matrix."""
        return (self.sd / self.unit).where(self.unit > 0, 1)
