"""The sign that the other columns foretell for a unit's slope, and the estimate of that slope."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ..statistics.outcome import Outcome
from .links import Link
from .search import OutcomeFit

_PRIOR_CHI_SQUARE = 4.0  # what a feature's coefficient is expected to add, in the ridge regression
_CONFIDENCE = 1.5  # how fast the share follows the z-score
_LEAST_SHARE = 0.03


def positive_shares(fit: OutcomeFit, means: np.ndarray) -> np.ndarray:
    """(functions, outputs): how much of a two-sided test's level to spend on a positive slope.

    If a unit has an effect, the columns that are correlated with it take some of that up when it is left out.
    So y follows the unit's (functions, n) conditional means, with the sign of the effect. The z-score of that
    is taken beside a ridge regression on the known features. It uses nothing of the unit's observed values,
    so any shares are valid, and good ones nearly halve the p-value.
    """
    n = means.shape[1]
    means = means - means.mean(1, keepdims=True)
    known = fit.known_values
    overlaps = (known @ means.T.astype(np.float32)).astype(np.float64)
    penalty = n / _PRIOR_CHI_SQUARE
    inverse = np.linalg.inv(fit.known_gram + penalty * np.eye(len(known)))
    coefficients = inverse @ (known @ fit.responses.T.astype(np.float32))  # (known, outputs)

    sums = means @ fit.responses.T - overlaps.T @ coefficients
    sizes = np.square(means).sum(1) - (overlaps * (inverse @ overlaps)).sum(0)
    # Coefficients that are larger than the prior expects are noise here too.
    spread_of_coefficients = penalty * np.square(coefficients).sum(0) / max(len(known), 1)
    noise = np.maximum(fit.residuals.var(1), spread_of_coefficients)
    z_scores = sums / np.sqrt(np.maximum(sizes, 1e-9 * n)[:, None] * noise + 1e-300)
    return 0.5 + (0.5 - _LEAST_SHARE) * np.tanh(_CONFIDENCE * z_scores)


def slope(
    link: Link, output: int, fit: OutcomeFit, means: np.ndarray, observed: np.ndarray
) -> tuple[float, float]:
    """The slope of an output on a feature, and its standard error, both in standardised units.

    It is the coefficient of the feature's `observed` deviations from its conditional `means`, beside those
    means and the fit without it.
    """
    n = len(observed)
    outside = fit.outside(np.array([means, observed]))
    vectors = np.array([np.ones(n), fit.predictors[output] - fit.predictors[output].mean(), *outside])
    spreads = np.sqrt(np.square(vectors).mean(1))
    usable = spreads > 1e-6
    freedom = n - len(fit.basis) - 2
    if not usable[-1] or freedom < 1:
        return np.nan, np.nan
    vectors = vectors[usable] / spreads[usable, None]
    coefficient, variance = link.last_coefficient(output, vectors)
    return coefficient / spreads[-1], np.sqrt(variance * n / freedom) / spreads[-1]


def slope_names(outcome: Outcome, y: Any) -> tuple[str, list[str]]:
    """What a slope is of, and the name of each output, which is empty if there is only one.

    `y` is the outcome as the user gave it.
    """
    if outcome.task == "survival":
        return "the log hazard", [""]
    if outcome.task == "regression":
        count = outcome.values.shape[1]
        names = getattr(y, "columns", [f"y[:, {output}]" for output in range(count)])
        return "y", [str(name) for name in names] if count > 1 else [""]
    _, first_rows = np.unique(outcome.values.numpy(), return_index=True)
    values = np.asarray(y.detach().cpu().tolist() if isinstance(y, Tensor) else y)
    labels = values.ravel()[first_rows].tolist()
    if outcome.classes == 2:
        return f"the log odds that y is {labels[1]}", [""]
    return "the log odds of a class against the rest", [f"class {label}" for label in labels]
