"""The regression of each kind of y on a few vectors: Huber's, the logistic one, or Cox's."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..data.standardising import rescaled, standardise_
from ..statistics.likelihoods import Cox, Likelihood, Logistic
from ..statistics.mlr.responses import clipping_bound, is_mostly_one_value, without_wild_values
from ..statistics.outcome import Outcome

_NO_ROWS = slice(0, 0)
_MOST_ITERATIONS, _MOST_HALVINGS = 25, 8
_HUBER_ITERATIONS = 4
_SETTLED = 0.05  # a fall in the negative log-likelihood that no longer matters
# The prior variance of a standardised vector's coefficient. It keeps a fit finite where classes separate.
_PRIOR_VARIANCE = 25.0


class OutputFit(NamedTuple):
    """The regression of one output."""

    coefficients: np.ndarray  # (k,)
    residuals: np.ndarray  # (n,) each row's derivative of the log-likelihood in its linear predictor
    curvatures: np.ndarray  # (n,) and how fast that falls


class Link:
    """A regression for each *output*: each column of numbers, each class against the rest, or the hazard."""

    outputs: int
    scales: np.ndarray  # (outputs,) the units of y in one unit of the linear predictor
    slope_of: str  # what the linear predictor stands for
    output_names: list[str]  # empty strings if there is only one

    def fit(self, output: int, vectors: np.ndarray) -> OutputFit:
        """Regress on (k, n) float64 vectors with mean squares near 1. The first is the constant 1."""
        raise NotImplementedError


class HuberLink(Link):
    """Least squares in which the pull of an outlying row is limited."""

    slope_of = "y"

    def __init__(self, outcome: Outcome, given: Any) -> None:
        y = without_wild_values(outcome.values).numpy()
        spreads, _ = standardise_(y).inverse()
        # Huge and tiny outcomes were divided by a power of two.
        divisors = outcome.values.abs().amax(0) / rescaled(outcome.values).abs().amax(0).clamp_min(1e-300)
        self.scales = spreads * divisors.numpy()
        self.outputs = y.shape[1]
        names = getattr(given, "columns", [f"y[:, {output}]" for output in range(self.outputs)])
        self.output_names = [str(name) for name in names] if self.outputs > 1 else [""]
        self._y = np.ascontiguousarray(y.T)
        self._unclipped = is_mostly_one_value(self._y)[:, 0]

    def fit(self, output: int, vectors: np.ndarray) -> OutputFit:
        y = self._y[output]
        inverse = np.linalg.inv(vectors @ vectors.T + 1e-9 * len(y) * np.eye(len(vectors)))
        coefficients, clipped = np.zeros(len(vectors)), y
        for _ in range(_HUBER_ITERATIONS):
            coefficients += inverse @ (vectors @ clipped)
            residuals = y - coefficients @ vectors
            bound = np.inf if self._unclipped[output] else clipping_bound(residuals)
            clipped = residuals.clip(-bound, bound)
        return OutputFit(coefficients, clipped, (clipped == residuals).astype(np.float64))


class LikelihoodLink(Link):
    """Newton's method, with a weak normal prior on the coefficients."""

    def __init__(self, outcome: Outcome, given: Any) -> None:
        self._likelihoods: list[Likelihood]
        self.output_names = [""]
        if outcome.task == "survival":
            self._likelihoods = [Cox(outcome.values.numpy(), _NO_ROWS)]
            self.slope_of = "the log hazard"
        else:
            self._likelihoods = [Logistic(one, _NO_ROWS) for one in outcome.indicators().numpy().T]
            labels = _class_labels(outcome, given)
            if outcome.classes == 2:
                self.slope_of = f"the log odds that y is {labels[1]}"
            else:
                self.slope_of = "the log odds of a class"
                self.output_names = [f"class {label}" for label in labels]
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
            hessian = (vectors * curvatures) @ vectors.T + np.eye(k) / _PRIOR_VARIANCE
            step = np.linalg.solve(hessian, gradient)
            if step @ gradient / 2 < _SETTLED:
                break
            for _ in range(_MOST_HALVINGS):
                if (reached := objective(coefficients + step)) < value:
                    break
                step /= 2
            coefficients += step
            value = reached
        return OutputFit(coefficients, residuals, curvatures)


def link_for(outcome: Outcome, given: Any) -> Link:
    """`given` is y as the user gave it, for the names of its classes or columns."""
    return HuberLink(outcome, given) if outcome.task == "regression" else LikelihoodLink(outcome, given)


def _class_labels(outcome: Outcome, given: Any) -> list[Any]:
    _, first_rows = np.unique(outcome.values.numpy(), return_index=True)
    values = np.asarray(given.detach().cpu().tolist() if isinstance(given, Tensor) else given)
    return values.ravel()[first_rows].tolist()
