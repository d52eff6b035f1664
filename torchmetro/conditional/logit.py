"""A conditional logit: which of its candidates each row holds, given their traits."""

from __future__ import annotations

import numpy as np

_MOST_ITERATIONS, _MOST_HALVINGS = 12, 20
_SETTLED = 0.025  # a rise in the log-likelihood that no longer matters


def fit_logit(offsets: np.ndarray, traits: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K, n) probabilities in proportion to exp(offsets + theta . traits), and the most probable theta.

    Each trait is scaled to variance 1 within rows, and its coefficient has a standard normal prior.

    Args:
        offsets: (K, n) log-probabilities, which may be -inf but not for the observed candidates.
        traits: (traits, K, n), which is overwritten.
        observed: (n,) the candidate that each row holds.
    """
    rows = np.arange(len(observed))
    weights = np.exp(offsets)
    traits -= np.einsum("tkn,kn->tn", traits, weights)[:, None]
    spreads = np.sqrt(np.einsum("tkn,tkn,kn->t", traits, traits, weights) / len(rows))
    traits /= np.where(spreads > 1e-12, spreads, np.inf)[:, None, None]
    observed_sums = traits[:, observed, rows].sum(1)

    def evaluate(theta: np.ndarray) -> tuple[np.ndarray, float]:
        logits = offsets + np.tensordot(theta, traits, 1)
        logits -= logits.max(0)
        odds = np.exp(logits)
        totals = odds.sum(0)
        log_likelihood = (logits[observed, rows] - np.log(totals)).sum()
        return odds / totals, log_likelihood - theta @ theta / 2

    theta = np.zeros(len(traits))
    weights, value = evaluate(theta)
    for _ in range(_MOST_ITERATIONS):
        means = np.einsum("tkn,kn->tn", traits, weights)
        weighted = (traits * np.sqrt(weights)).reshape(len(traits), -1)
        curvature = weighted @ weighted.T - means @ means.T + np.eye(len(traits))
        gradient = observed_sums - means.sum(1) - theta
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient / 2 < _SETTLED:
            break
        for _ in range(_MOST_HALVINGS):
            new_weights, new_value = evaluate(theta + step)
            if new_value > value:
                break
            step /= 2
        else:
            break
        theta += step
        weights, value = new_weights, new_value
    return weights, theta
