"""Conditional laws of normal and Student-t rows, in closed form.

Both densities depend on a row through its squared distance `(x - mean)' P (x - mean)`, for a precision matrix
P. Call `P (x - mean)` the row's *pull*. As a function of the values v of a unit U, the squared distance is

    rest + (v - centre)' P_UU (v - centre),    centre = x_U - inverse(P_UU) pull_U,

where neither `rest` nor `centre` depends on x_U. So a normal unit is normal about that centre. A unit of m
columns of a Student t, with df degrees of freedom and d columns in all, is a Student t with `df + d - m`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...models.conditional_law import ColumnKind, FamilyLaws, Quantiles, UnitLaw, ordered_sum
from ...models.support import Support
from ...runtime.noise import Noise
from ...runtime.transfers import to_device
from ..gamma import GAMMA_UNIFORMS, log_gamma

_LANDMARKS = (-5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0)  # in standard deviations


class Quadratic(Protocol):
    """A precision matrix P, in the columns' own units. A constant column has zeros in it."""

    def times_precision(self, deviations: Tensor) -> Tensor:
        """(k, p) float64 rows times P."""

    def precision_block(self, columns: np.ndarray) -> np.ndarray:
        """The (m, m) entries of P among these columns."""


class Tails(NamedTuple):
    """Those of a Student t."""

    df: float
    dimension: int  # the columns that are not constant

    def log_density(self, squared_distance: Tensor) -> Tensor:
        return -(self.df + self.dimension) / 2 * torch.log1p(squared_distance / self.df)


class EllipticalLaws(FamilyLaws):
    """The laws of the rows x, which are normal unless they have `tails`.

    Attributes:
        pull: (n, p).
        squared_distance: (n,).
    """

    def __init__(
        self,
        x: Tensor,
        supports: Sequence[Support],
        mean: Tensor,
        form: Quadratic,
        tails: Tails | None = None,
    ) -> None:
        super().__init__(x, supports)
        self.form = form
        self.tails = tails
        deviations = x - mean
        self.pull = form.times_precision(deviations)
        self.squared_distance = ordered_sum(deviations.mul_(self.pull), 1).clone()

    def unit(self, columns: np.ndarray) -> EllipticalLaw:
        block = self.form.precision_block(columns)
        pull = self.pull[:, columns.tolist()]
        return EllipticalLaw(self.observed(columns), pull, self.squared_distance, block, self.tails)

    def kind_of(self, column: int) -> ColumnKind:
        return ColumnKind()

    def side_by_side(self, columns: np.ndarray) -> UnitLaw:
        return self.columns_at(columns, self.observed(columns))

    def columns_at(self, columns: np.ndarray, observed: Tensor) -> UnitLaw:
        """`side_by_side`, with each law shifted so that the rows' own values stand at these (n, c) ones."""
        diagonal = self.form.precision_block(columns).diagonal().copy()
        precision = to_device(torch.from_numpy(diagonal), observed.device)
        pull = self.pull[:, columns.tolist()]
        centre = observed - pull / precision
        variance = precision.reciprocal().expand_as(centre)
        df = math.inf
        if self.tails is not None:
            df = self.tails.df + self.tails.dimension - 1
            rest = (self.squared_distance[:, None] - pull.square() / precision).clamp_min(0)
            variance = variance * (self.tails.df + rest) / df
        return _OfQuantiles(_NormalScores(centre.T.flatten(), variance.sqrt().T.flatten(), df))

    def row_bytes(self) -> int:
        return 4 * super().row_bytes()


class _OfQuantiles(UnitLaw):
    """A column's law as its quantiles alone, which are all that its candidates need."""

    def __init__(self, quantiles: Quantiles) -> None:
        self._quantiles = quantiles

    def quantiles(self) -> Quantiles:
        return self._quantiles


class EllipticalLaw(UnitLaw):
    """The law of a unit, from its (n, m) observed values and pull, and the (m, m) `block` of P.

    Its log-density is that of the whole row, with no constant dropped.
    """

    def __init__(
        self, observed: Tensor, pull: Tensor, squared_distance: Tensor, block: np.ndarray, tails: Tails | None
    ) -> None:
        is_constant = block.diagonal() == 0
        root = np.linalg.cholesky(block + np.diag(is_constant))  # root root' = P_UU
        inverse_root = np.linalg.inv(root) * ~is_constant
        self._root = to_device(torch.from_numpy(root), observed.device)
        self._inverse_root = to_device(torch.from_numpy(inverse_root), observed.device)
        self._free = int((~is_constant).sum())
        self._log_volume = -float(np.log(root.diagonal()).sum())
        self._tails = tails

        white = times_matrix(pull, self._inverse_root.T)
        self._centre = observed - times_matrix(white, self._inverse_root)
        self._rest = (squared_distance - ordered_sum(white.square(), -1)).clamp_min(0)

    @cached_property
    def _df(self) -> float:
        """The degrees of freedom of the unit."""
        return math.inf if self._tails is None else self._tails.df + self._tails.dimension - self._free

    @cached_property
    def _spread(self) -> Tensor:
        """(n,): how much wider than under P alone each row's law is. A Student t's grows with the rest."""
        if self._tails is None:
            return torch.ones_like(self._rest)
        return ((self._tails.df + self._rest) / self._df).sqrt()

    def _of_distance(self, squared_distance: Tensor) -> Tensor:
        return -squared_distance / 2 if self._tails is None else self._tails.log_density(squared_distance)

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        white = times_matrix(values - self._centre, self._root)
        return self._of_distance(self._rest + ordered_sum(white.square_(), -1))

    def log_mass(self) -> Tensor:
        half_free = self._free / 2
        if self._tails is None:
            standard_mass = half_free * math.log(2 * math.pi)
        else:
            gammas = math.lgamma(self._df / 2) - math.lgamma(self._df / 2 + half_free)
            standard_mass = gammas + half_free * math.log(math.pi * self._df)
        log_volume = self._log_volume + self._free * self._spread.log()
        return self._of_distance(self._rest) + log_volume + standard_mass

    def draw(self, count: int, noise: Noise) -> Tensor:
        n, m = self._centre.shape
        white = noise.child("normal").normal(count * m, torch.float64).view(count, m, n).transpose(1, 2)
        deviations = times_matrix(white, self._inverse_root)
        if self._tails is not None:
            uniforms = noise.child("scale").uniform(count * GAMMA_UNIFORMS, torch.float64)
            by_draw = uniforms.view(count, GAMMA_UNIFORMS, n).transpose(0, 1)
            log_precision = log_gamma(self._df / 2, by_draw) - math.log(self._df / 2)
            deviations = deviations * (self._spread * (-log_precision / 2).exp())[..., None]
        return self._centre + deviations

    def _scale(self, member: int) -> Tensor:
        return self._spread * self._inverse_root[:, member].norm()

    def quantiles(self) -> Quantiles | None:
        if self._centre.shape[1] > 1 or not self._free:
            return None
        return _NormalScores(self._centre[:, 0], self._scale(0), self._df)

    def landmarks(self, member: int) -> Tensor:
        steps = to_device(torch.tensor(_LANDMARKS, dtype=torch.float64), self._centre.device)
        return self._centre[:, member] + steps[:, None] * self._scale(member)


class _NormalScores:
    """The distribution function of a normal column, or nearly that of a Student-t one.

    The t's own is slow to invert, and torch lacks it. But with `L = log(1 + t^2 / df)`, the score
    `z = sign(t) sqrt(c L)` is very nearly normal for `c = df - 1/2` (Wallace 1959). If it is taken as
    normal, the true density of t over the one so implied is `exp((c - df + 1) L / 2) |z / t|`, up to a
    constant. That weight makes up for the difference exactly.
    """

    def __init__(self, centre: Tensor, scale: Tensor, df: float) -> None:
        self._centre = centre
        self._scale = scale
        self._df = df
        self._c = max(df - 0.5, df / 2)

    def rank(self, values: Tensor) -> Tensor:
        scores = (values - self._centre) / self._scale
        if self._df < math.inf:
            scores = scores.sign() * (self._c * torch.log1p(scores.square() / self._df)).sqrt()
        return torch.erfc(scores * -math.sqrt(0.5)) / 2

    def at(self, ranks: Tensor) -> tuple[Tensor, Tensor]:
        scores = (2 * ranks - 1).erfinv_().mul_(math.sqrt(2))
        if self._df == math.inf:
            return self._centre + self._scale * scores, torch.zeros_like(scores)
        logarithm = (scores.square() / self._c).clamp_(1e-300, 600)
        ratio = (self._df / self._c * logarithm.expm1() / logarithm).sqrt_()  # t / z
        log_weights = (self._c - self._df + 1) / 2 * logarithm - ratio.log()
        return self._centre + self._scale * scores * ratio, log_weights


def times_matrix(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix` for a small matrix, rounded alike whatever rows stand beside each other."""
    product = rows[..., :1] * matrix[0]
    for i in range(1, len(matrix)):
        product += rows[..., i : i + 1] * matrix[i]
    return product
