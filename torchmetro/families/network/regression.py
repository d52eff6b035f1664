"""Many small penalised regressions at once, by Newton's method with step halving."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .node import LOG_SCALES

_CELLS = 2**18  # in one batch of designs
_CORNER = 0.3  # the penalty is quadratic below this size of coefficient and linear above it
_INTERCEPT_PENALTY = 0.3
_SPREAD_PENALTY = 4.0  # relative to that on locations: spreads are harder to learn
_TOLERANCE = 0.3  # nats
_Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # a batch's designs, responses and weights


class Regression(NamedTuple):
    """`response` is (1, rows) codes for softmax, (1, rows) scores for student, else cell ends and widths."""

    law: str
    outputs: int
    design: np.ndarray  # (features, rows); the first feature is 1
    response: np.ndarray
    weights: np.ndarray
    start: np.ndarray | None = None


class Solution(NamedTuple):
    coefficients: np.ndarray  # (outputs, features); for student, outputs 2 and 3 have intercepts only
    objective: float  # the penalised log-likelihood


def degrees_of_freedom(output: np.ndarray) -> np.ndarray:
    return 2 + 20 * np.exp(output.clip(-6, 3))


def solve(regressions: Sequence[Regression], penalty: float, steps: int) -> list[Solution]:
    def key(i: int) -> tuple[str, int, int, int]:
        one = regressions[i]
        return (
            one.law,
            one.outputs,
            (len(one.weights) // 128).bit_length(),
            (len(one.design) // 8).bit_length(),
        )

    alike: dict[tuple[str, int, int, int], list[int]] = {}
    for i in range(len(regressions)):
        alike.setdefault(key(i), []).append(i)
    solutions: dict[int, Solution] = {}
    for members in alike.values():
        members.sort(key=lambda i: regressions[i].design.shape)
        largest = regressions[members[-1]]
        size = max(1, _CELLS // (len(largest.weights) * max(len(largest.design), largest.outputs)))
        for first in range(0, len(members), size):
            batch = members[first : first + size]
            solutions.update(
                zip(batch, _solve_batch([regressions[i] for i in batch], penalty, steps), strict=True)
            )
    return [solutions[i] for i in range(len(regressions))]


def _padded(arrays: Sequence[np.ndarray], fill: float = 0.0) -> np.ndarray:
    result = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), fill)
    for target, array in zip(result, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return result


def _solve_batch(batch: Sequence[Regression], penalty: float, steps: int) -> list[Solution]:
    law = batch[0].law
    design, weights = _padded([one.design for one in batch]), _padded([one.weights for one in batch])
    response = _padded([one.response for one in batch], 1.0)
    theta = _start(law, batch[0].outputs, design, response, weights)
    for row, one in zip(theta, batch, strict=True):
        if one.start is not None:
            row[:, : len(one.design)] = one.start
    strength = np.full(theta.shape[1:], penalty)
    if law != "softmax":
        strength[1] *= _SPREAD_PENALTY
    strength[:, 0] = _INTERCEPT_PENALTY
    objective, direction = np.full(len(batch), -np.inf), np.zeros_like(theta)
    active = np.arange(len(batch))
    step = _softmax_step if law == "softmax" else partial(_latent_step, law)
    for _ in range(steps):
        trial = theta[active] + direction[active]
        size = np.sqrt(trial**2 + _CORNER**2)
        value, move, promise = step(trial, strength / size, (design, response, weights))
        value -= (strength * (size - _CORNER)).sum((1, 2))
        better = value >= objective[active]
        theta[active[better]], objective[active[better]] = trial[better], value[better]
        move /= np.maximum(abs(move).max((1, 2), keepdims=True) / 3, 1)
        direction[active] = np.where(better[:, None, None], move, direction[active] / 3)
        going = ~better | (promise > _TOLERANCE)
        if not going.any():
            break
        if not going.all():
            active, design, response, weights = active[going], design[going], response[going], weights[going]
    return [
        Solution(row[:, : len(one.design)], value)
        for row, one, value in zip(theta, batch, objective, strict=True)
    ]


def _start(
    law: str, outputs: int, design: np.ndarray, response: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    theta = np.zeros((len(design), outputs, design.shape[1]))
    if law == "softmax":
        classes = max(outputs, 2)
        counts = [
            np.bincount(y.astype(int), w, classes) for y, w in zip(response[:, 0], weights, strict=True)
        ]
        logs = np.log(np.array(counts) + 0.5)
        theta[..., 0] = np.diff(logs) if outputs == 1 else logs - np.median(logs, 1, keepdims=True)
        return theta
    target = response[:, 0]
    if law == "logistic":  # an end cell reaches to infinity, so stay near its finite end
        lower, upper = response[:, 0], response[:, 1]
        target = (np.where(lower < -99, upper - 1, lower) + np.where(upper > 99, lower + 1, upper)) / 2
        target = target.clip(-5, 5)
    weighted = design * weights[:, None]
    gram = weighted @ design.swapaxes(1, 2) + 0.1 * np.eye(design.shape[1])
    theta[:, 0] = np.linalg.solve(gram, weighted @ target[..., None])[..., 0]
    residual = abs(target - (theta[:, :1] @ design)[:, 0])
    spread = ((residual * weights).sum(1) + 1e-3) / (weights.sum(1) + 1e-3)
    theta[:, 1, 0] = np.log(1.2 * spread if law == "student" else 0.75 * spread + 0.05).clip(*LOG_SCALES)
    return theta


def _softmax_step(
    theta: np.ndarray, ridge: np.ndarray, rows: _Rows
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood, a step, and the gain that it promises. A lone output is a binary logit."""
    design, response, weights = rows
    logits, outputs = theta @ design, theta.shape[1]
    if outputs == 1:
        seen, log_total = response, np.maximum(logits, 0) + np.log1p(np.exp(-abs(logits)))
    else:
        seen, top = response == np.arange(outputs)[:, None], logits.max(1, keepdims=True)
        log_total = top + np.log(np.exp(logits - top).sum(1, keepdims=True))
    value = (((seen * logits).sum(1) - log_total[:, 0]) * weights).sum(1)
    chance, transposed = np.exp(logits - log_total), design.swapaxes(1, 2)
    gradient = ((seen - chance) * weights[:, None]) @ transposed - ridge * theta
    # Leaving out the Hessian's terms between classes overshoots, by up to twice.
    variance = chance * (1 - chance) * weights[:, None] * (1 if outputs == 1 else 1.4)
    hessian = np.stack([(design * variance[:, [k]]) @ transposed for k in range(outputs)], 1)
    move = np.linalg.solve(hessian + ridge[..., None] * np.eye(theta.shape[2]), gradient[..., None])[..., 0]
    return value, move, (move * gradient).sum((1, 2)) / 2


def _latent_step(
    law: str, theta: np.ndarray, ridge: np.ndarray, rows: _Rows
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_softmax_step`, with the outer product of the rows' gradients standing in for the Hessian."""
    design, response, weights = rows
    location, unclipped = (theta[:, :2] @ design).swapaxes(0, 1)
    log_scale = unclipped.clip(*LOG_SCALES)
    if law == "student":
        logs, *derivatives = _student(response[:, 0], location, log_scale, theta[:, 2, :1], theta[:, 3, :1])
    else:
        logs, *derivatives = _logistic(response, location, log_scale)
    derivatives[1] *= log_scale == unclipped
    free = np.ones(theta.shape[1:], bool)
    free[2:, 1:] = False
    root, features = np.sqrt(weights), design.shape[1]
    jacobian = np.empty((len(theta), free.sum(), design.shape[2]))
    for i, derivative in enumerate(derivatives):
        if i < 2:
            np.multiply(
                design, (derivative * root)[:, None], out=jacobian[:, i * features : (i + 1) * features]
            )
        else:
            np.multiply(derivative, root, out=jacobian[:, 2 * features + i - 2])
    gradient = (jacobian @ root[..., None])[..., 0] - (ridge * theta)[:, free]
    hessian = jacobian @ jacobian.swapaxes(1, 2) + ridge[:, free, None] * np.eye(free.sum())
    move = np.zeros_like(theta)
    move[:, free] = np.linalg.solve(hessian, gradient[..., None])[..., 0]
    return (logs * weights).sum(1), move, (move[:, free] * gradient).sum(1) / 2


def _student(
    score: np.ndarray, location: np.ndarray, log_scale: np.ndarray, skew: np.ndarray, tails: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each row's log-likelihood, and its derivative in each output."""
    from scipy.special import digamma, gammaln

    df, residual = degrees_of_freedom(tails), score - location
    side = np.sign(residual)
    rate = np.exp(-log_scale - side * skew)
    residual *= rate
    spread = 1 + residual**2 / df
    pull, log_spread = (df + 1) / df * residual / spread, np.log(spread)
    height = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2 - np.log(np.cosh(skew))
    rise, stretch = digamma((df + 1) / 2) - digamma(df / 2) - 1 / df, pull * residual
    logs = height - log_scale - (df + 1) / 2 * log_spread
    by_tails = (rise - log_spread + stretch / df) * ((df - 2) / 2 * (abs(tails + 1.5) < 4.5))
    return logs, pull * rate, stretch - 1, stretch * side - np.tanh(skew), by_tails


def _logistic(cells: np.ndarray, location: np.ndarray, log_scale: np.ndarray) -> tuple[np.ndarray, ...]:
    rate = np.exp(-log_scale)
    lower, upper = (((cells[:, end] - location) * rate).clip(-200, 200) for end in (0, 1))
    width = np.minimum(cells[:, 2] * rate, 200)
    above, below, inside = 1 / (1 + np.exp(lower)), 1 / (1 + np.exp(-upper)), -np.expm1(-width)
    by_scale = lower * (1 - above) - upper * (1 - below) - width * (1 - inside) / inside
    return np.log(above * below * inside), (below - above) * rate, by_scale
