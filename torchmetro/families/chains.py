"""Autoregressive chains of unit variance, with Gaussian, Student-t or asymmetric innovations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..models.conditional_law import ConditionalLaws
from ..models.factors import Factor
from ..models.storage import register
from ..models.tuning import Scales
from ..runtime.noise import numpy_generator
from ..runtime.transfers import to_device
from ..typing import NumbersLike
from .factor_graph import FactorGraph
from .gaussian.conditional import EllipticalLaws
from .parameters import first_entry, number, numbers

# Of the equal mixture of a half-normal and a negated exponential.
_MIXTURE_MEAN = (math.sqrt(2 / math.pi) - 1) / 2
_MIXTURE_SD = math.sqrt(1.5 - _MIXTURE_MEAN**2)
_HALF_JUMP = math.log(2 / math.pi) / 4  # half the step that its log-density takes at zero

# These run on the sweep's largest tables, so each overwrites its argument and makes few passes.


def _gaussian_(r: Tensor) -> Tensor:
    return r.square_().neg_()


def _student_(power: float, r: Tensor) -> Tensor:
    # log1p is five times slower, and only needed where a large power magnifies the rounding of 1 + r^2.
    logarithm = r.square_().log1p_() if power > 20 else r.square_().add_(1).log_()
    return logarithm.mul_(-power)


def _asymmetric_(r: Tensor) -> Tensor:
    # r - (max(r, 0) + 1)^2 / 2 is r below zero and -r^2 / 2 above, less one half.
    result = torch.add(r, r.detach().sign(), alpha=_HALF_JUMP)
    return result.sub_(r.clamp_(min=0).add_(1).square_(), alpha=0.5)


def _start(shape_: Callable[[Tensor], Tensor], shift: float, x: Tensor, gain: Tensor) -> Tensor:
    return shape_((x * gain).add_(shift))


def _link(
    shape_: Callable[[Tensor], Tensor], shift: float, a: Tensor, b: Tensor, slope: Tensor, gain: Tensor
) -> Tensor:
    predicted = a * slope
    return shape_(b * gain - (predicted.sub_(shift) if shift else predicted))


class _Chain(FactorGraph):
    """X[0] = Z[0] and X[j + 1] = rho[j] X[j] + sqrt(1 - rho[j]^2) Z[j + 1], for standardised Z.

    `shape_(shift + gain * z)` is the log-density of Z, up to a constant.
    """

    def __init__(
        self, rho: NumbersLike, shape_: Callable[[Tensor], Tensor], gain: float, shift: float = 0.0
    ) -> None:
        rho = numbers("rho", rho)
        if rho.ndim != 1:
            raise ValueError(
                f"rho must list the p - 1 correlations of neighbours, not have shape {rho.shape}. "
                "For one value throughout, write [0.6] * (p - 1)."
            )
        if (abs(rho) >= 1).any():
            raise ValueError(f"rho must lie inside (-1, 1), but {first_entry('rho', rho, abs(rho) >= 1)}.")
        spread = np.sqrt((1 - rho) * (1 + rho))
        pairs = np.arange(len(rho))[:, None] + [0, 1]
        first = Factor([[0]], partial(_start, shape_, shift), gain)
        links = Factor(pairs, partial(_link, shape_, shift), gain * rho / spread, gain / spread)
        super().__init__(len(rho) + 1, [first, links])
        self._rho, self._spread, self._gain = rho, np.r_[1.0, spread], gain

    def _innovations(self, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        raise NotImplementedError

    def _log_mass(self) -> float:
        """The logarithm of the integral of exp(shape_)."""
        raise NotImplementedError

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        x = self._innovations(numpy_generator(rng), (self.p, n))
        x *= self._spread[:, None]
        for j, rho in enumerate(self._rho):
            x[j + 1] += rho * x[j]
        return torch.from_numpy(x).T.contiguous()

    def log_normaliser(self) -> float:
        return self.p * self._log_mass() + float(np.log(self._spread / self._gain).sum())

    def saved_arguments(self) -> dict[str, Any]:
        return {"rho": self._rho}

    def loaded_arguments(self) -> dict[str, Any]:
        of_previous, of_own = cast(Factor, self.factors[1]).params
        return {**self.saved_arguments(), "rho": of_previous / of_own}

    def tuning_scales(self) -> Scales:
        precision = self._spread**-2 + np.r_[self._rho / self._spread[1:], 0.0] ** 2
        ones = torch.ones(self.p, dtype=torch.float64)
        return Scales(0 * ones, ones, torch.from_numpy(precision**-0.5))

    def covariance_entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        def between(terms: np.ndarray) -> np.ndarray:
            sums = np.r_[0, terms.cumsum()]
            return abs(sums[first] - sums[second])

        size = np.exp(-between(np.log(abs(self._rho) + (self._rho == 0))))
        return size * (between(self._rho == 0) == 0) * (1 - 2 * (between(self._rho < 0) % 2))


class _Tridiagonal:
    """The inverse covariance of a Gaussian chain."""

    def __init__(self, rho: np.ndarray, spread: np.ndarray) -> None:
        self._diagonal = spread**-2 + np.r_[rho / spread[1:], 0.0] ** 2
        self._beside = np.r_[-rho / spread[1:] ** 2, 0.0]  # between each column and the next

    def times_precision(self, deviations: Tensor) -> Tensor:
        beside = to_device(torch.from_numpy(self._beside[:-1]), deviations.device)
        product = deviations * to_device(torch.from_numpy(self._diagonal), deviations.device)
        product[:, :-1] += deviations[:, 1:] * beside
        product[:, 1:] += deviations[:, :-1] * beside
        return product

    def precision_block(self, columns: np.ndarray) -> np.ndarray:
        above = np.where(columns[:, None] + 1 == columns, self._beside[columns, None], 0)
        return np.diag(self._diagonal[columns]) + above + above.T


@register
class GaussianChain(_Chain):
    """`X[0] = Z[0]` and `X[j + 1] = rho[j] X[j] + sqrt(1 - rho[j]^2) Z[j + 1]`, for standard normal Z.

    Args:
        rho: The p - 1 correlations of neighbours.

    Examples:
        >>> model = tm.GaussianChain([0.5, 0.4])
        >>> print(model.covariance()[0].numpy().round(2))
        [1.  0.5 0.2]
    """

    def __init__(self, rho: NumbersLike) -> None:
        super().__init__(rho, _gaussian_, math.sqrt(0.5))

    def given(self, x: Tensor) -> ConditionalLaws:
        if not self._is_built_in():  # a user's subclass may have other factors
            return super().given(x)
        return EllipticalLaws(x, self.support, x.new_zeros(()), _Tridiagonal(self._rho, self._spread))

    def _innovations(self, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return rng.standard_normal(size)

    def _log_mass(self) -> float:
        return math.log(math.pi) / 2


@register
class StudentTChain(_Chain):
    """The recursion of `GaussianChain`, with Student-t innovations Z of variance 1.

    Args:
        rho: The p - 1 correlations of neighbours.
        df: The degrees of freedom, above 2.

    Examples:
        >>> X = tm.StudentTChain([0.5] * 9, df=3).sample(1000, seed=0)
        >>> bool(X.abs().max() > 8)  # in standard deviations
        True
    """

    def __init__(self, rho: NumbersLike, df: float) -> None:
        df = number("df", df)
        if df <= 2:
            raise ValueError(f"df must be above 2, for the variance to be finite, not {df:g}.")
        super().__init__(rho, partial(_student_, (df + 1) / 2), (df - 2) ** -0.5)
        self._df = df

    def _innovations(self, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return rng.standard_t(self._df, size) * math.sqrt(1 - 2 / self._df)

    def _log_mass(self) -> float:
        return math.log(math.pi) / 2 + math.lgamma(self._df / 2) - math.lgamma((self._df + 1) / 2)

    def saved_arguments(self) -> dict[str, Any]:
        return {"rho": self._rho, "df": self._df}


@register
class AsymmetricChain(_Chain):
    """The recursion of `GaussianChain`, with Z half-normal or negated exponential by a coin, standardised.

    Args:
        rho: The p - 1 correlations of neighbours.

    Examples:
        >>> X = tm.AsymmetricChain([0.5] * 9).sample(1000, seed=0)
        >>> bool(X.pow(3).mean() < -0.3)  # skewed to the left
        True
    """

    def __init__(self, rho: NumbersLike) -> None:
        super().__init__(rho, _asymmetric_, _MIXTURE_SD, _MIXTURE_MEAN)

    def _innovations(self, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        normal = rng.standard_normal(size)
        mixture = np.where(normal > 0, normal, -rng.standard_exponential(size))
        return (mixture - _MIXTURE_MEAN) / _MIXTURE_SD

    def _log_mass(self) -> float:
        return math.log(2) - 0.5 - _HALF_JUMP
