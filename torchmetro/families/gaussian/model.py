"""The multivariate normal law with a dense covariance."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...gaussian.dense import inverse_factor, symmetrise_
from ...gaussian.matrices import standardise
from ...models.base import Model
from ...models.conditional_law import ConditionalLaws
from ...models.engine import Engine, EngineRequest
from ...models.factors import Factor
from ...models.storage import register
from ...models.support import Finite, Real, Support
from ...models.tuning import Scales
from ...proposals.covariance_guided import CovarianceGuided
from ...runtime.calls import is_in_call, lasting_tensors
from ...runtime.devices import Placements
from ...runtime.transfers import to_device
from ...typing import NumbersLike
from ..parameters import numbers
from .closed_form import ClosedForm, given_gap, solved_gap
from .conditional import EllipticalLaws
from .moves import DensePrecision, Precision
from .products import Padded, padded, panel_product

# Partial correlations below this are rounding error from inverting the covariance.
_NO_EDGE = 1e-10
# A column whose variance given the others is a smaller share of its own than this is a function of them.
_SINGULAR = 1e-13


@register
class Gaussian(Model):
    """The normal law, however dense its dependence.

    With no proposal `Metro` uses the closed form with the maximum-entropy s, and with `CovarianceGuided(s=s)`
    that s, solved given the fixed columns. `max_width` then has no effect and `width` is 0. Set-up takes
    O(p^3) time and O(p^2) memory outside `memory_budget`, and a row O(p^2) time. Any other proposal, or one
    with its own moments or `gamma < 1`, sweeps the graph of the inverse covariance.

    Args:
        mean: One number, or p.
        covariance: (p, p), positive definite, except that a column of variance 0 is a constant.

    Examples:
        >>> model = tm.Gaussian(0, [[1, 0.8], [0.8, 1]])
        >>> X = model.sample(5000, seed=0)
        >>> round(tm.mac(X, tm.Metro(model, tm.CovarianceGuided(s=[0.3, 0.3])).sample(X, seed=1)), 1)
        0.7
    """

    mean: Tensor
    _matrix: Tensor
    sd: Tensor
    _whitening: Tensor  # upper triangular: standardised rows times this are independent standard normal

    def __init__(self, mean: float | NumbersLike, covariance: NumbersLike) -> None:
        mean, covariance, root = read_moments(mean, covariance, "covariance")
        sd = covariance.diagonal().sqrt()
        super().__init__(len(mean), normal_supports(mean, sd))
        self.dimension = int(sd.count_nonzero())
        whitening = torch.from_numpy(inverse_factor(root.numpy()))
        self.register_buffer("mean", mean)
        self.register_buffer("_matrix", covariance)
        self.register_buffer("sd", sd, persistent=False)
        self.register_buffer("_whitening", whitening.T.contiguous(), persistent=False)

    @property
    def covariance_matrix(self) -> Tensor:
        """The model's own matrix, where `covariance()` gives a copy."""
        return self._matrix

    def make_engine(self, request: EngineRequest) -> Engine:
        proposal = CovarianceGuided(s="maxent") if request.proposal is None else request.proposal
        if not isinstance(proposal, CovarianceGuided) or proposal.gamma < 1:
            return request.sweep(self)
        if proposal.mean is not None or proposal.covariance is not None:
            return request.sweep(self)
        sd = self.sd.cpu()
        precision = self.inverse_correlation()
        free = ~request.fixed & (sd > 0).numpy()
        if isinstance(proposal.s, str):
            method = proposal.s
            gap = solved_gap(precision.dense, method, request.groups, free, request.copies)
        else:
            method = "the given"
            gap = given_gap(proposal.s, sd, free)
        return ClosedForm(sd, precision, self.standardise, gap, method, request.copies)

    def whiten(self, x: Tensor) -> Tensor:
        """(n, p) rows as independent standard normal numbers, whatever rows stand beside them."""
        return panel_product(self.standardise(x), self._padded("whitening", self._whitening, x))

    def given(self, x: Tensor) -> ConditionalLaws:
        return EllipticalLaws(x, self.support, self.mean, self)

    def times_precision(self, deviations: Tensor) -> Tensor:
        """Multiply by the inverse covariance, which counts as 0 for a constant column.

        Args:
            deviations: (k, p) float64 differences of rows.

        Returns:
            The (k, p) product.
        """
        inverse_sd = self._location()[2]
        white = panel_product(deviations * inverse_sd, self._padded("whitening", self._whitening, deviations))
        return panel_product(white, self._whitening.T).mul_(inverse_sd)

    def precision_block(self, columns: np.ndarray) -> np.ndarray:
        """Read a part of the inverse covariance, which counts as 0 for a constant column.

        Args:
            columns: m positions.

        Returns:
            The (m, m) entries among them.
        """
        sd = self.sd[columns.tolist()]
        rows = self._whitening[columns.tolist()] * sd.reciprocal().where(sd > 0, 0)[:, None]
        return (rows @ rows.T).cpu().numpy()

    def standardise(self, x: Tensor) -> Tensor:
        """Put rows on the correlation scale.

        Args:
            x: Rows, of shape (..., p).

        Returns:
            The rows less the mean, over the standard deviation. A constant column becomes 0.
        """
        return _standardised(x, *(to_device(part, x.device, x.dtype) for part in self._location()))

    def _location(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean as a part that float32 holds exactly and a remainder, and 1 / sd (0 for a constant)."""
        coarse = self.mean.float().to(self.mean.dtype)
        return coarse, self.mean - coarse, self.sd.reciprocal().where(self.sd > 0, 0)

    def inverse_correlation(self) -> Precision:
        """The inverse of the correlation matrix, on the CPU, in the form that the engines take."""
        whitening = self._whitening.cpu()
        return DensePrecision(whitening @ whitening.T)

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        return -0.5 * (self.standardise(x) @ self._cast("whitening", self._whitening, x)).square().sum(-1)

    def _padded(self, name: str, matrix: Tensor, like: Tensor) -> Padded:
        """One of the model's matrices, for rows like these. A copy for each block could exceed the budget."""
        if not is_in_call():
            return padded(matrix, like)
        key = name, like.device, like.dtype
        if key not in self._padded_matrices:
            with lasting_tensors():
                self._padded_matrices[key] = padded(matrix, like)
        return self._padded_matrices[key]

    def _cast(self, name: str, matrix: Tensor, like: Tensor) -> Tensor:
        """`matrix.to(like)`. While sampling, it shares any copy with `_padded`."""
        is_alike = (matrix.device, matrix.dtype) == (like.device, like.dtype)
        # A user's own call of `log_prob` may be traced, and so must leave nothing behind.
        if is_alike or not is_in_call():
            return matrix.to(like)
        return self._padded(name, matrix, like).matrix

    @cached_property
    def _padded_matrices(self) -> Placements:
        return Placements()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to` ends up here. No copy may stay behind on the old device."""
        self._padded_matrices.clear()
        return super()._apply(fn, recurse)

    def log_normaliser(self) -> float:
        log_volume = (self.sd / self._whitening.diagonal())[self.sd > 0].log().sum()
        return float(log_volume) + self.dimension * math.log(2 * math.pi) / 2

    def graph_edges(self) -> np.ndarray:
        return self._linked().triu(1).nonzero().numpy()

    def neighbours(self, cells: Tensor) -> Tensor:
        return cells | (cells.float() @ self._linked().float() > 0)

    def _linked(self) -> Tensor:
        """The (p, p) mask of the pairs with a partial correlation."""
        strengths = self.inverse_correlation().dense().abs()
        size = strengths.diagonal().sqrt()
        return strengths.div_(size).div_(size[:, None]) > _NO_EDGE

    def factorise(self) -> Sequence[Factor]:
        precision = self.inverse_correlation().dense()
        edges = torch.from_numpy(self.graph_edges())
        location = [part.cpu() for part in self._location()]
        factors = [Factor(torch.arange(self.p)[:, None], _square_term, precision.diagonal(), *location)]
        if len(edges):
            ends = [part[end] for end in edges.T for part in location]
            factors.append(Factor(edges, _cross_term, precision[edges[:, 0], edges[:, 1]], *ends))
        return [factor.to(self.device) for factor in factors]

    def deviations(self, n: int, rng: torch.Generator) -> Tensor:
        """Simulated rows less the mean."""
        white = torch.randn(n, self.p, generator=rng, dtype=torch.float64)
        standard = torch.linalg.solve_triangular(self._whitening.cpu(), white, upper=True, left=False)
        return (standard * self.sd.cpu()).contiguous()

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        return self.deviations(n, rng) + self.mean.cpu()

    def saved_arguments(self) -> dict[str, Any]:
        return {"mean": self.mean, "covariance": self._matrix}

    def tuning_scales(self) -> Scales:
        sd = self.sd.where(self.sd > 0, 1)
        return Scales(self.mean.cpu(), sd.cpu(), (sd / self._whitening.norm(dim=1)).cpu())

    def covariance_entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._matrix.cpu().numpy()[first, second]


def normal_supports(mean: Tensor, sd: Tensor) -> list[Support]:
    """The real line for each column, or its one value for a constant."""
    reals = Real()
    pairs = zip(mean.tolist(), sd.tolist(), strict=True)
    return [reals if spread else Finite([centre]) for centre, spread in pairs]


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
    symmetrise_(matrix)
    return torch.from_numpy(mean + np.zeros_like(sd)), torch.from_numpy(matrix), root


def _standardised(x: Tensor, coarse_mean: Tensor, fine_mean: Tensor, inverse_sd: Tensor) -> Tensor:
    return (x - coarse_mean).sub_(fine_mean).mul_(inverse_sd)


def _square_term(x: Tensor, precision: Tensor, *location: Tensor) -> Tensor:
    return -0.5 * precision * _standardised(x, *location).square()


def _cross_term(x: Tensor, y: Tensor, precision: Tensor, *locations: Tensor) -> Tensor:
    return -precision * _standardised(x, *locations[:3]) * _standardised(y, *locations[3:])
