"""The Student-t candidate. EM fits a shrunk Gaussian to rows that are weighed by their hidden scales."""

from __future__ import annotations

import math

import numpy as np
import torch

from ...models.gaussian import Gaussian
from ...models.hidden import StudentT
from ..candidate import Problem, Trial
from ..gaussian import _suits
from .weighted import Fitter, log_likelihoods, normal_fitter

_DF_RANGE = (0.5, 1000.0)
_NEARLY_NORMAL = 100  # degrees of freedom
_SETTLED = 0.01  # root mean square change in the logarithms of the weights
_QUICK_STEPS, _STEPS = 3, 25


def student_t_candidate(
    problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float
) -> Trial | None:
    if not _suits(problem):
        return None
    quick = best > -math.inf
    p = sum(kind != "constant" for kind in problem.kinds)
    rough = _rough_distances(train, np.concatenate([train, held_out]))
    df, weights = _tails(rough, p)
    if quick and df > _NEARLY_NORMAL and _has_normal_margins(train):
        return None
    weights, held_out_weights = np.split(weights, [len(train)])
    fitter = normal_fitter(problem, train, weights, held_out, held_out_weights)
    steps = _QUICK_STEPS if quick else _STEPS
    model = _improve(fitter, train, weights, 1 if quick else steps)
    if model.df < _NEARLY_NORMAL or not quick:
        # The shrinkage was chosen under rough weights.
        weights, held_out_weights = (_weights(model, rows) for rows in (train, held_out))
        fitter = normal_fitter(problem, train, weights, held_out, held_out_weights)
        model = _improve(fitter, train, weights, steps)

    def refit(rows: np.ndarray) -> StudentT:
        return _improve(fitter, rows, _weights(model, rows), steps)

    return Trial(log_likelihoods(model, held_out), f"{model.df:.3g} degrees of freedom", refit)


def _improve(fitter: Fitter, rows: np.ndarray, weights: np.ndarray, steps: int) -> StudentT:
    """EM steps. Weights count relative to their mean, as the hidden scales average 1; that is also faster."""
    for _ in range(steps):
        normal, previous = fitter(rows, weights), weights
        assert isinstance(normal, Gaussian)
        df, weights = _tails(_distances(normal, rows), normal._dimension)
        if np.log(weights / previous).std() < _SETTLED:
            break
    return StudentT(normal.mean, normal.covariance(), df)


def _distances(normal: Gaussian, rows: np.ndarray) -> np.ndarray:
    return -2 * normal._log_prob(torch.tensor(rows)).numpy()


def _weights(model: StudentT, rows: np.ndarray) -> np.ndarray:
    return _tails(_distances(model._normal, rows), model._dimension)[1]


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
