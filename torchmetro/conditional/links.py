"""The regression of each kind of y on a few vectors: Huber's, the logistic one, or Cox's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..data.standardising import rescaled, standardise_
from ..statistics.likelihoods import Cox, Likelihood, Logistic
from ..statistics.mlr.responses import clipping_bound, is_mostly_one_value, without_wild_values
from ..statistics.outcome import Outcome

_NO_ROWS = slice(0, 0)
_MOST_ITERATIONS, _MOST_HALVINGS = 25, 8
_HUBER_ITERATIONS = 4
_SETTLED = 0.05  # a fall in the negative log-likelihood that no longer matters
_RIDGE = 1e-9  # per row; it keeps a regression on equal vectors solvable
# The prior variance of a standardised vector's coefficient. It keeps a fit finite where classes separate.
_PRIOR_VARIANCE = 25.0


class OutputFit(NamedTuple):
    """The regression of one output."""

    coefficients: np.ndarray  # (k,)
    residuals: np.ndarray  # (n,) each row's derivative of the log-likelihood in its linear predictor
    curvatures: np.ndarray  # (n,) and how fast that falls


class Link:
    """A regression for each *output*: each column of numbers, each class against the rest, or the hazard.

    Its methods take (k, n) float64 vectors with mean squares near 1, of which the first is the constant 1.
    """

    outputs: int
    scales: np.ndarray  # (outputs,) the units of y in one unit of the linear predictor

    def fit(self, output: int, vectors: np.ndarray) -> OutputFit:
        raise NotImplementedError

    def last_coefficient(self, output: int, vectors: np.ndarray) -> tuple[float, float]:
        """The estimate for the last vector, and its variance."""
        raise NotImplementedError


class HuberLink(Link):
    """Least squares in which the pull of an outlying row is limited."""

    def __init__(self, outcome: Outcome) -> None:
        y = rescaled(outcome.values)
        tame = without_wild_values(y).numpy()
        standardisation = standardise_(tame)
        self._tame = np.ascontiguousarray(tame.T)
        self._whole = standardisation.apply((y - y.median(0).values).numpy()).T
        self._is_unclipped = is_mostly_one_value(self._tame)[:, 0]
        self.outputs = len(self._tame)
        # A huge or tiny y was divided by a power of two.
        divisors = outcome.values.abs().amax(0) / y.abs().amax(0).clamp_min(1e-300)
        self.scales = standardisation.inverse()[0] * divisors.numpy()

    def fit(self, output: int, vectors: np.ndarray) -> OutputFit:
        y = self._tame[output]
        inverse = np.linalg.inv(_information(vectors, np.ones(len(y))))
        coefficients = np.zeros(len(vectors))
        clipped = y
        for _ in range(_HUBER_ITERATIONS):
            coefficients += inverse @ (vectors @ clipped)
            residuals = y - coefficients @ vectors
            clipped = self._clipped(output, residuals)
        return OutputFit(coefficients, clipped, (clipped == residuals).astype(np.float64))

    def last_coefficient(self, output: int, vectors: np.ndarray) -> tuple[float, float]:
        """A wild value may be a real effect, so the fit is finished on y as it is, by reweighting.

        The variance is the larger of the sandwich estimate, which allows for unequal noise, and the plain
        one, which is steadier where few rows count.
        """
        coefficients = self.fit(output, vectors).coefficients
        for _ in range(_MOST_ITERATIONS):
            residuals = self._whole[output] - coefficients @ vectors
            clipped = self._clipped(output, residuals)
            is_inside = clipped == residuals
            weights = np.divide(clipped, residuals, out=np.ones(len(clipped)), where=~is_inside)
            gradient = vectors @ clipped
            step = np.linalg.solve(_information(vectors, weights), gradient)
            coefficients += step
            if step @ gradient <= _SETTLED * np.square(clipped).mean():
                break
        inverse = np.linalg.inv(_information(vectors, is_inside))
        influences = inverse[-1] @ vectors  # the estimate's error is about their product with `clipped`
        sandwich = np.square(influences * clipped).sum()
        plain = inverse[-1, -1] * np.square(clipped).sum() / is_inside.sum()
        return coefficients[-1], max(sandwich, plain)

    def _clipped(self, output: int, residuals: np.ndarray) -> np.ndarray:
        bound = np.inf if self._is_unclipped[output] else clipping_bound(residuals)
        return residuals.clip(-bound, bound)


class LikelihoodLink(Link):
    """Newton's method, with a weak normal prior on the coefficients."""

    def __init__(self, outcome: Outcome) -> None:
        self._likelihoods: list[Likelihood]
        if outcome.task == "survival":
            self._likelihoods = [Cox(outcome.values.numpy(), _NO_ROWS)]
        else:
            # Two classes make one output. Some rows of a table may lack a class altogether.
            codes = [1] if outcome.classes == 2 else range(outcome.classes)
            indicators = [(outcome.values == code).to(torch.float64).numpy() for code in codes]
            self._likelihoods = [Logistic(one, _NO_ROWS) for one in indicators]
        self.outputs = len(self._likelihoods)
        self.scales = np.ones(self.outputs)

    def fit(self, output: int, vectors: np.ndarray) -> OutputFit:
        likelihood = self._likelihoods[output]
        k, n = vectors.shape

        def objective(coefficients: np.ndarray) -> float:
            penalty = coefficients @ coefficients / (2 * _PRIOR_VARIANCE)
            return n * likelihood.loss(coefficients @ vectors) + penalty

        coefficients = np.zeros(k)
        coefficients[0] = likelihood.start()[0]
        value = objective(coefficients)
        for _ in range(_MOST_ITERATIONS):
            residuals, curvatures = (n * one for one in likelihood.derivatives(coefficients @ vectors))
            gradient = vectors @ residuals - coefficients / _PRIOR_VARIANCE
            step = np.linalg.solve(self._precision(output, vectors, coefficients), gradient)
            if step @ gradient / 2 < _SETTLED:
                break
            for _ in range(_MOST_HALVINGS):
                if (reached := objective(coefficients + step)) < value:
                    break
                step /= 2
            coefficients += step
            value = reached
        return OutputFit(coefficients, residuals, curvatures)

    def last_coefficient(self, output: int, vectors: np.ndarray) -> tuple[float, float]:
        coefficients, residuals, _ = self.fit(output, vectors)
        covariance = np.linalg.inv(self._precision(output, vectors, coefficients))
        last_step = covariance[-1] @ (vectors @ residuals - coefficients / _PRIOR_VARIANCE)
        return coefficients[-1] + last_step, covariance[-1, -1]

    def _precision(self, output: int, vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        k, n = vectors.shape
        hessian = self._likelihoods[output].hessian(coefficients @ vectors, vectors)
        return n * hessian + np.eye(k) / _PRIOR_VARIANCE


def link_for(outcome: Outcome) -> Link:
    return HuberLink(outcome) if outcome.task == "regression" else LikelihoodLink(outcome)


def _information(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    k, n = vectors.shape
    return (vectors * weights) @ vectors.T + _RIDGE * n * np.eye(k)
