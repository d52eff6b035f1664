"""The multivariate Student-t law, as a normal law with a hidden scale, and its fit by EM."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..models.base import Model
from ..models.conditional_law import ConditionalLaws
from ..models.engine import Rows
from ..models.storage import register
from ..proposals.decisions import total
from ..runtime.noise import Noise
from ..typing import NumbersLike
from .fitter import FitProblem, MStep, Trial, log_likelihoods
from .gamma import GAMMA_UNIFORMS, log_gamma
from .gaussian.conditional import EllipticalLaws, Tails
from .gaussian.fit import gaussian_m_step, is_dense
from .gaussian.low_rank import LowRankGaussian
from .gaussian.model import Gaussian, read_moments
from .hidden import Draw, HiddenModel
from .parameters import number

# In standard deviations. Beyond this, float32 would lose digits when a rescaled row is added to the mean.
_FAR_FROM_ZERO = 16
_DF_RANGE = (0.5, 1000.0)
_NEARLY_NORMAL = 100  # degrees of freedom
_SETTLED = 0.01  # root mean square change in the logarithms of the weights
_QUICK_STEPS, _STEPS = 3, 25


@register
class StudentT(HiddenModel):
    """The multivariate t: `mean + Z / sqrt(W)`, with Z normal and `df * W` chi-squared.

    The sampler's options act as on `Gaussian(mean, scale)`, so a vector s is on the scale of `scale`.

    Args:
        mean: One number, or p.
        scale: The (p, p) covariance of Z.
        df: The degrees of freedom, above 0. There is a covariance only above 2.

    Examples:
        >>> model = tm.StudentT(0, [[1, 0.5], [0.5, 1]], df=4)
        >>> model.covariance().tolist()
        [[2.0, 1.0], [1.0, 2.0]]
    """

    def __init__(self, mean: float | NumbersLike, scale: NumbersLike, df: float) -> None:
        df = number("df", df)
        if df <= 0:
            raise ValueError(f"df must be positive, not {df}.")
        self._set_up(Gaussian(*read_moments(mean, scale, "scale")[:2]), df)

    @classmethod
    def from_saved(cls, **arguments: Any) -> Self:
        return cls._around(**arguments) if "normal" in arguments else cls(**arguments)

    @classmethod
    def _around(cls, normal: Gaussian, df: float) -> Self:
        """The t whose Z follows `normal`, less its mean. That model is shared, and not factorised again."""
        model = cls.__new__(cls)
        model._set_up(normal, df)
        return model

    def _set_up(self, normal: Gaussian, df: float) -> None:
        super().__init__(normal.p, normal.support)
        self._normal = normal
        self.dimension = normal.dimension
        self.df = df
        self._needs_double = bool((normal.mean.abs() > _FAR_FROM_ZERO * normal.sd)[normal.sd > 0].any())

    @property
    def mean(self) -> Tensor:
        return self._normal.mean

    @property
    def scale(self) -> Tensor:
        return self._normal.covariance_matrix

    def covariance(self) -> Tensor:
        """`scale * df / (df - 2)`, which needs `df` above 2."""
        if self.df <= 2:
            raise ValueError(f"A StudentT with df = {self.df:g} has no covariance. Use its scale matrix.")
        return self.scale * (self.df / (self.df - 2))

    def extra_repr(self) -> str:
        return f"p={self.p}, df={self.df:.3g}"

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        return (
            -(self.df + self.dimension) / 2 * torch.log1p(-2 * self._normal.unchecked_log_prob(x) / self.df)
        )

    def log_normaliser(self) -> float:
        half_df, half_p = self.df / 2, self.dimension / 2
        mixing = math.lgamma(half_df) - math.lgamma(half_df + half_p) + half_p * math.log(half_df)
        return self._normal.log_normaliser() + mixing

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        uniforms = 1 - torch.rand(GAMMA_UNIFORMS, n, generator=rng, dtype=torch.float64)
        log_w = log_gamma(self.df / 2, uniforms) - math.log(self.df / 2)
        return self.mean.cpu() + self._normal.deviations(n, rng) * (-log_w / 2).exp()[:, None]

    def saved_arguments(self) -> dict[str, Any]:
        if isinstance(self._normal, LowRankGaussian):
            return {"normal": self._normal, "df": self.df}
        return {"mean": self.mean, "scale": self.scale, "df": self.df}

    def given(self, x: Tensor) -> ConditionalLaws:
        return EllipticalLaws(x, self.support, self.mean, self._normal, Tails(self.df, self.dimension))

    def inner_models(self) -> Sequence[Model]:
        return [self._normal]

    def draw_hidden(self, x: Tensor, noise: Noise) -> Tensor:
        """W given the row, which is a gamma variable."""
        white = self._normal.whiten(x).double()
        squared_distance = total(white.square_().T, overwrite=True)  # rounds alike for every shape
        gamma = log_gamma((self.df + self.dimension) / 2, noise.uniform(GAMMA_UNIFORMS, torch.float64)).exp()
        return 2 * gamma / (self.df + squared_distance)

    def knockoffs_given(self, hidden: Tensor, rows: Rows, inner: Sequence[Draw], held: Tensor) -> Tensor:
        x = rows.x.double() if self._needs_double else rows.x
        mean, shrinkage = self.mean.to(x), hidden.sqrt().to(x)[:, None]
        normal = (x - mean).mul_(shrinkage).add_(mean)
        move = inner[0](normal, rows.noise, rows.held) - normal
        return torch.where(move == 0, rows.x, (x + move / shrinkage).to(rows.x.dtype))

    def row_bytes(self) -> int:
        return 8 * (5 * self.p + 4 * GAMMA_UNIFORMS)


def fit_student_t(problem: FitProblem, train: np.ndarray, held_out: np.ndarray) -> Trial | None:
    if not is_dense(problem):
        return None
    quick = problem.quick
    p = sum(kind != "constant" for kind in problem.kinds)
    rough = _rough_distances(train, np.concatenate([train, held_out]))
    df, weights = _tails(rough, p)
    if quick and df > _NEARLY_NORMAL and _has_normal_margins(train):
        return None
    weights, held_out_weights = np.split(weights, [len(train)])
    m_step = gaussian_m_step(problem, train, weights, held_out, held_out_weights)
    steps = _QUICK_STEPS if quick else _STEPS
    model = _improve(m_step, train, weights, 1 if quick else steps)
    if model.df < _NEARLY_NORMAL or not quick:
        # The shrinkage was chosen under rough weights.
        weights, held_out_weights = (_weights(model, rows) for rows in (train, held_out))
        m_step = gaussian_m_step(problem, train, weights, held_out, held_out_weights)
        model = _improve(m_step, train, weights, steps)

    def refit(rows: np.ndarray) -> StudentT:
        return _improve(m_step, rows, _weights(model, rows), steps)

    return Trial(log_likelihoods(model, held_out), f"{model.df:.3g} degrees of freedom", refit)


def _improve(m_step: MStep, rows: np.ndarray, weights: np.ndarray, steps: int) -> StudentT:
    """EM steps. Weights count relative to their mean, as the hidden scales average 1; that is also faster."""
    for _ in range(steps):
        normal, previous = m_step(rows, weights), weights
        assert isinstance(normal, Gaussian)
        df, weights = _tails(_distances(normal, rows), normal.dimension)
        if np.log(weights / previous).std() < _SETTLED:
            break
    assert isinstance(normal, Gaussian)
    return StudentT._around(normal, df)


def _distances(normal: Gaussian, rows: np.ndarray) -> np.ndarray:
    return -2 * normal.unchecked_log_prob(torch.tensor(rows)).numpy()


def _weights(model: StudentT, rows: np.ndarray) -> np.ndarray:
    return _tails(_distances(model._normal, rows), model.dimension)[1]


def _rough_distances(train: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Squared distances that ignore dependence, by a centre and a spread that outliers cannot move."""
    centre = np.median(train, axis=0)
    spread = np.median(abs(train - centre), axis=0)
    return np.square((rows - centre) / np.where(spread > 0, spread, np.inf)).sum(1)


def _has_normal_margins(rows: np.ndarray) -> bool:
    """Whether the columns' mean kurtosis is below that of a nearly normal Student-t."""
    squares = np.square(rows - rows.mean(0))[:, np.ptp(rows, axis=0) > 0]
    return bool(np.square(squares / squares.mean(0)).sum() <= (3 + 6 / _NEARLY_NORMAL) * squares.size)


def _tails(distances: np.ndarray, p: int) -> tuple[float, np.ndarray]:
    """The likeliest df for these squared distances, and each row's expected hidden weight.

    The distances are taken as known up to a factor, since a fit flatters the rows that it was fitted to.
    """
    from scipy.optimize import minimize
    from scipy.special import betaln, digamma

    relative = p * distances / (np.median(distances) or distances.mean() or 1)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        df, ratio = math.exp(logs[0]), relative / math.exp(logs.sum())
        decay, pull = np.log1p(ratio).mean(), (df + p) / 2 * (ratio / (1 + ratio)).mean()
        value = betaln(df / 2, p / 2) + p / 2 * logs.sum() + (df + p) / 2 * decay
        by_df = df / 2 * (digamma(df / 2) - digamma((df + p) / 2) + decay)
        return value, np.array([by_df, 0]) + p / 2 - pull

    bounds = [tuple(np.log(_DF_RANGE)), (-5, 5)]
    df, factor = np.exp(minimize(loss, [2, 0], jac=True, bounds=bounds, method="L-BFGS-B").x)
    return float(df), (df + p) / (df + relative / factor)
