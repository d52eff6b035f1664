"""The test with no predictor: each candidate is scored against the residuals of y given the other columns.

This is the distilled test of Liu, Katsevich, Janson and Ramdas (arXiv:2006.03980). Let e be the residuals of
a fit of y that has not used the unit (`search.py`). A candidate's score in row i is

    f(candidate) h_i e_i,

where f is a function of the unit and h a function of the other columns. Each choice of f and h is a *probe*,
and looks for one kind of effect:

    kind of effect                    f                               h                      share of level
    a slope                           a feature                       1                      0.9
    a bend                            its absolute value, its tanh    1                      0.05
    a product with a known feature    a feature                       each one in the fit    0.035
    a product with any other          a feature                       each feature           0.015

Far values of f are drawn in, since a few wild candidates would drown the other rows.

A kind's share is divided evenly among its probes and the outputs of y, and then between the two signs. The
unit's p-value is the least ratio of a probe's tail probability to its share, which is Bonferroni's rule. Only
the most promising probe of each kind is worked out, and skipping the others can only raise the p-value.

The sum of a probe's scores is off centre only by the product of two errors: that of the unit's law, and that
of the fit of y. So the test is exact if the law is right, and stands a slightly wrong one if the fit is good.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.standardising import standardised
from ..sampler.conditional import UnitCandidates
from ..statistics.outcome import read_outcome, settle_task
from ..typing import Task
from .contract import UnitTest
from .features import Deviations, TableFeatures, deviations, has_three_values, softened
from .links import link_for
from .search import OutcomeFit, OutcomeSearch, can_try_all_pairs
from .slopes import positive_shares, slope, slope_names
from .tails import upper_tail

_SLOPES, _BENDS, _KNOWN_PRODUCTS, _OTHER_PRODUCTS = 0.9, 0.05, 0.035, 0.015
_LEAST_VARIANCE = 1e-12  # of a unit's features over its candidates; less is rounding


class _Probe(NamedTuple):
    """The most promising probe of one kind, with the sign that the rows favour."""

    function: int  # its place among the functions that were tried
    output: int
    centred: np.ndarray  # (K, n) f about its mean in each row
    multiplier: np.ndarray  # (n,) the sign times h e
    share: float  # of the level
    rough_p_value: float  # by a normal approximation, over the share


class RegressionScorer:
    """Tests units for slopes, bends and products. The effect is a slope."""

    candidate_count = 12

    def __init__(self, features: TableFeatures, y: Any, task: Task | None) -> None:
        # This one choice sees every column, but a null one sways it in under 1 case in 10,000.
        task = task or settle_task(y, torch.from_numpy(features.values.T)[None])
        outcome = read_outcome(y, task, "cpu")
        self.task: Task | None = outcome.task
        self._features = features
        self._link = link_for(outcome)
        self._search = OutcomeSearch(features, outcome)
        slope_of, self._output_names = slope_names(outcome, y)
        given = "the columns outside its group" if features.has_groups else "the others"
        self.effect_meaning = f"the slope of {slope_of} on the column, given {given}"

    def test(self, columns: np.ndarray, candidates: UnitCandidates) -> UnitTest:
        own = self._features.of_columns(columns)
        weights, observed = candidates.weights.numpy(), candidates.observed.numpy()
        values = self._features.of_candidates(columns, candidates)
        lines = deviations(values, weights, observed)
        if lines.variances.mean(1).max() < _LEAST_VARIANCE:
            return UnitTest(1.0, np.nan, np.nan)

        fit = self._search.without(int(self._features.units[own[0]]))
        residuals = _less_means(fit, lines.means)
        z = _standardised_by_law(values, lines)
        directions = _tamed(_with_main_axis(z, weights), weights, observed)
        positive = _SLOPES * positive_shares(fit, directions.means)
        slope_probe = _best_probe(directions, residuals, positive, _SLOPES - positive)
        probes = [slope_probe, *self._best_products(own, directions, fit, residuals)]
        if (bendable := z[has_three_values(z.reshape(len(z), -1))]).size:
            bends = _tamed(np.concatenate([abs(bendable), np.tanh(bendable)]), weights, observed)
            probes.append(_best_probe(bends, residuals, _BENDS / 2, _BENDS / 2))

        # A rough p-value is seldom too large, so it shows which probes cannot win.
        p_value = 1.0
        for probe in sorted(probes, key=lambda probe: probe.rough_p_value):
            if probe is slope_probe or probe.rough_p_value < p_value:
                tail = upper_tail(probe.centred * probe.multiplier, weights, observed)
                p_value = min(p_value, tail / probe.share)

        strongest = slope_probe if len(own) == 1 else _best_probe(lines, residuals, 0.5, 0.5)
        return UnitTest(p_value, *self._effect(own, lines, fit, strongest))

    def describe(self) -> str:
        return "the residuals of y on the other columns, tested for slopes, bends and interactions"

    def doubts(self, tests: Sequence[UnitTest]) -> list[str]:
        return []

    def _best_products(
        self, own: np.ndarray, directions: Deviations, fit: OutcomeFit, residuals: np.ndarray
    ) -> list[_Probe]:
        probes = []
        if len(fit.known):
            # Where y is a curve of one sum, each of its terms interacts with that sum.
            partners = np.r_[fit.known_values, standardised(fit.predictors.T).T.astype(np.float32)]
            probes.append(
                _best_product(directions, residuals, partners, np.square(partners), _KNOWN_PRODUCTS)
            )
        if can_try_all_pairs(self._features, self._link):
            partners, squares = self._features.values, self._features.squares
            probes.append(_best_product(directions, residuals, partners, squares, _OTHER_PRODUCTS, own))
        return probes

    def _effect(
        self, own: np.ndarray, lines: Deviations, fit: OutcomeFit, probe: _Probe
    ) -> tuple[float, float, str]:
        """The slope of the probe's output on its feature, its standard error, and the names of both."""
        feature = own[probe.function]
        means, observed = lines.means[probe.function], lines.observed[probe.function]
        estimate, error = slope(self._link, probe.output, fit, means, observed)
        spread = self._features.spreads[feature]
        scale = self._link.scales[probe.output] / spread if spread > 0 else np.nan
        feature_name = self._features.name(feature, always=len(own) > 1)
        subject = " on ".join(filter(None, [self._output_names[probe.output], feature_name]))
        return estimate * scale, error * scale, subject


def _less_means(fit: OutcomeFit, means: np.ndarray) -> np.ndarray:
    """The (outputs, n) residuals less their regression on a unit's (features, n) conditional means.

    Those are functions of the other columns. They carry the part of the unit's effect that a test cannot see,
    which would otherwise be noise.
    """
    outside = fit.outside(means)
    ridge = 1e-6 * means.shape[1] * np.eye(len(means))
    coefficients = np.linalg.solve(outside @ outside.T + ridge, outside @ fit.residuals.T)
    return fit.residuals - coefficients.T @ outside


def _standardised_by_law(values: np.ndarray, lines: Deviations) -> np.ndarray:
    """(features, K, n) values on a scale that the candidates set. No score may use the observed ones."""
    centres = lines.means.mean(1)
    spreads = np.sqrt(lines.means.var(1) + lines.variances.mean(1) + _LEAST_VARIANCE)
    return (values - centres[:, None, None]) / spreads[:, None, None]


def _with_main_axis(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A unit's features and, if it has several, their main axis, along which small effects add up."""
    if len(z) == 1:
        return z
    weighted = (z * np.sqrt(weights)).reshape(len(z), -1)
    _, axes = np.linalg.eigh(weighted @ weighted.T)
    return np.concatenate([np.tensordot(axes[:, -1], z, 1)[None], z])


def _tamed(functions: np.ndarray, weights: np.ndarray, observed: np.ndarray) -> Deviations:
    """The deviations of (functions, K, n) values, with the far ones drawn in. The means stay as they were."""
    plain = deviations(functions, weights, observed)
    spreads = np.sqrt(plain.variances.mean(1) + _LEAST_VARIANCE)
    tamed = softened(plain.centred / spreads[:, None, None])
    return deviations(tamed, weights, observed)._replace(means=plain.means)


def _best_probe(
    functions: Deviations, residuals: np.ndarray, positive: np.ndarray | float, negative: np.ndarray | float
) -> _Probe:
    """Of the probes with h = 1. The kind's shares for each sign are numbers, or (functions, outputs)."""
    from scipy.special import log_ndtr

    errors = np.sqrt(_variances(functions) @ np.square(residuals).T + 1e-300)
    z_scores = functions.observed @ residuals.T / errors
    # Each of these is (signs, functions, outputs).
    shares = np.array([np.broadcast_to(one, z_scores.shape) for one in (positive, negative)]) / z_scores.size
    log_p_values = log_ndtr([-z_scores, z_scores]) - np.log(shares)
    side, function, output = map(int, np.unravel_index(log_p_values.argmin(), shares.shape))
    sign = 1 if side == 0 else -1
    return _Probe(
        function=function,
        output=output,
        centred=functions.centred[function],
        multiplier=sign * residuals[output],
        share=shares[side, function, output],
        rough_p_value=np.exp(log_p_values.min()),
    )


def _best_product(
    functions: Deviations,
    residuals: np.ndarray,
    partners: np.ndarray,
    squares: np.ndarray,
    share: float,
    barred: np.ndarray | None = None,
) -> _Probe:
    """Of the probes whose h is one of the (partners, n) vectors, but not a `barred` one."""
    from scipy.special import ndtr

    # Each of these is (functions, outputs, partners).
    sums = (functions.observed[:, None] * residuals).astype(np.float32) @ partners.T
    variances = (_variances(functions)[:, None] * np.square(residuals)).astype(np.float32) @ squares.T
    z_scores = sums / np.sqrt(variances + 1e-30)
    if barred is not None:
        z_scores[..., barred] = 0
    best = np.unravel_index(abs(z_scores).argmax(), z_scores.shape)
    function, output, partner = map(int, best)
    own_share = share / (2 * z_scores.size)
    return _Probe(
        function=function,
        output=output,
        centred=functions.centred[function],
        multiplier=np.sign(z_scores[best]) * residuals[output] * partners[partner],
        share=own_share,
        rough_p_value=ndtr(-abs(float(z_scores[best]))) / own_share,
    )


def _variances(functions: Deviations) -> np.ndarray:
    """(functions, n), for ranking probes. The observed squares keep one rare value from looking decisive."""
    return (3 * functions.variances + np.square(functions.observed)) / 4
