"""The check of each unit's law against the rows, and its correction. Neither looks at y.

Under the right law, the observed candidate of each row is a draw from the candidates' weights w. So nothing
that is computed from the candidates and the other columns can help to pick it out. The check tries all the
same, by a conditional logit:

    w'(k) is proportional to w(k) exp(sum_t theta_t trait_t(k)).

With c(k) the deviation of candidate k from the row's mean, these *traits* mend the usual faults:

    trait        mends a law that is
    log w(k)     too sure of itself, or too vague
    c(k)^2       too wide or too narrow
    c(k)         shifted
    c(k) m       too timid or too bold about its own mean m
    c(k) g       blind to some columns; g is a ridge prediction of the observed deviation from them

Each row's g comes from a fit without that row. Last, a share of each row's weight may be spread evenly, if
some rows hold values that the law all but rules out. The new weights replace the old ones if they raise the
log-likelihood clearly. A law that still fails a check after that is *misfitted*.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..gaussian.prediction import predict
from ..models.conditional_law import FEW_STATES
from ..sampler.conditional import UnitCandidates
from .features import Deviations, TableFeatures, deviations, softened
from .logit import fit_logit

_MOST_PREDICTORS = 48
# The units of a wide table go in batches, so that one pass over its features screens for them all.
_BATCH_ENTRIES, _MOST_BATCHED, _FEATURES_PER_BATCHED = 2**22, 32, 300
# The rise in log-likelihood that a correction needs. A fitted law is never quite right, so a slight rise is
# believed. A law that the user wrote down stays unless the rise is beyond chance for all its columns.
_LEAST_GAIN_IF_FITTED, _LEAST_GAIN_IF_GIVEN = 7.0, 12.0
_LEAST_LOG_WEIGHT = -30.0
_EVEN_SHARES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1)
_LEAST_VARIANCE = 1e-8  # of a deviation, where its feature has variance 1
# A corrected law is misfitted if its variance is too small by this factor and by this many standard errors,
# or if another column still predicts its deviations with this correlation and this z-score.
_VARIANCE_RATIO, _VARIANCE_Z = 1.5, 4.0
_LEFTOVER_CORRELATION, _LEFTOVER_Z = 0.2, 6.0
# So is one whose variance was too small by this factor before. It has no candidates where the rows are.
_HOPELESS_RATIO = 4.0
# A fitted tail may offer a value such as 1e80, which would round every other row away, or break a predictor.
_ABSURD = 10.0  # times the largest standardised value that n rows can hold


class LawReport(NamedTuple):
    """What the check found of a unit's law. The last two describe the corrected law."""

    is_corrected: bool
    is_misfitted: bool
    free_share: float  # of the variance of its least determined feature, that the other columns leave
    moving_rows: float  # in how many rows a redraw would change it, on average


def checked_units(
    features: TableFeatures,
    units: Sequence[np.ndarray],
    candidates: Iterable[UnitCandidates],
    *,
    is_fitted: bool,
) -> Iterator[tuple[UnitCandidates, LawReport]]:
    """Each unit's candidates, reweighted if need be. `is_fitted` says whether the model came from `fit`."""
    d, n = features.values.shape
    least_gain = _LEAST_GAIN_IF_FITTED if is_fitted else _LEAST_GAIN_IF_GIVEN + 2 * math.log(d)
    widest = max((len(features.of_columns(columns)) for columns in units), default=1)
    affordable = max(_BATCH_ENTRIES // (FEW_STATES * widest * n), 1)
    batch_size = min(affordable, 1 + d // _FEATURES_PER_BATCHED, _MOST_BATCHED)
    pending = zip(units, candidates, strict=True)
    while batch := [_LawCheck(features, *pair) for pair in islice(pending, batch_size)]:
        targets = [law.targets() for law in batch]
        overlaps = np.concatenate(targets) @ features.values.T
        ends = np.cumsum([len(one) for one in targets])
        for law, own_overlaps in zip(batch, np.split(overlaps, ends[:-1]), strict=True):
            yield law.checked(own_overlaps, least_gain)


class _LawCheck:
    """One unit's candidates, as features."""

    def __init__(self, features: TableFeatures, columns: np.ndarray, candidates: UnitCandidates) -> None:
        self._features = features
        self._own = features.of_columns(columns)
        self._values = features.of_candidates(columns, candidates)
        # No value of a standardised column reaches the root of n, so this rules out no observed one.
        is_absurd = ~(abs(self._values) <= _ABSURD * math.sqrt(self._values.shape[2])).all(0)
        if is_absurd.any():
            candidates = _without(candidates, torch.from_numpy(is_absurd))
            self._values = features.of_candidates(columns, candidates)
        self._candidates = candidates
        self._weights = candidates.weights.numpy()
        self._observed = candidates.observed.numpy()
        self._deviations = deviations(self._values, self._weights, self._observed)

    def targets(self) -> np.ndarray:
        """(2 features, n) unit vectors: the rows' means, and then their observed deviations."""
        vectors = np.concatenate([self._deviations.means, self._deviations.observed])
        vectors -= vectors.mean(1, keepdims=True)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30
        return vectors.astype(np.float32)

    def checked(self, overlaps: np.ndarray, least_gain: float) -> tuple[UnitCandidates, LawReport]:
        """`overlaps` holds the inner products of the `targets` with every feature."""
        varies = self._features.spreads[self._own] > 0
        if not varies.any():
            # The rows say nothing of a constant column, whatever else the law would allow.
            certain = torch.zeros_like(self._candidates.weights).scatter_(
                0, self._candidates.observed[None], 1
            )
            return self._candidates._replace(weights=certain), LawReport(False, False, 1.0, 0.0)

        predictors = self._predictors(overlaps)
        weights, gain = self._corrected_weights(predictors)
        is_corrected = gain > least_gain
        is_misfitted = False
        candidates, final = self._candidates, self._deviations
        if is_corrected:
            candidates = candidates._replace(weights=torch.from_numpy(weights))
            final = deviations(self._values, weights, self._observed)
            is_misfitted = (
                _is_too_narrow(self._deviations, _HOPELESS_RATIO)
                or _is_too_narrow(final, _VARIANCE_RATIO)
                or _is_predictable(final, self._features.values[predictors])
            )
        return candidates, LawReport(
            is_corrected=is_corrected,
            is_misfitted=is_misfitted,
            free_share=float(final.variances.mean(1)[varies].max()),
            moving_rows=float((1 - candidates.weights.square().sum(0)).sum()),
        )

    def _predictors(self, overlaps: np.ndarray) -> np.ndarray:
        """The features from which to predict the deviations, best first.

        They are those most like the law's mean, which does not depend on the unit's own values. One that is
        chosen for being like the deviations must be so beyond chance, or it would predict mere noise.
        """
        d, n = self._features.values.shape
        like_means, like_deviations = (abs(half).max(0) for half in np.split(overlaps, 2))
        chance = math.sqrt(2 * math.log(d * len(self._own))) + 0.3
        likeness = np.where(like_deviations > chance, like_deviations, like_means / math.sqrt(n))
        likeness[self._own] = 0
        best = np.argsort(-likeness, kind="stable")[:_MOST_PREDICTORS]
        return best[likeness[best] > 0]

    def _corrected_weights(self, predictors: np.ndarray) -> tuple[np.ndarray, float]:
        """The (K, n) weights of the conditional logit, and the rise in log-likelihood that they bring."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(self._weights)
        rows = np.arange(len(self._observed))
        # The observed candidate is possible, though its weight may have underflowed.
        log_weights[self._observed, rows] = np.maximum(log_weights[self._observed, rows], -700)
        possible = np.isfinite(log_weights)
        traits = self._traits(log_weights, predictors)
        weights, coefficients = fit_logit(log_weights, traits, self._observed)
        if coefficients[-1] < 0:
            # Leaving a row out turns its prediction against it, and that would give the observed value away.
            weights, _ = fit_logit(log_weights, traits[:-1], self._observed)

        even = possible / possible.sum(0)
        shares = np.array(_EVEN_SHARES)[:, None]
        chances = (1 - shares) * weights[self._observed, rows] + shares * even[self._observed, rows]
        log_likelihoods = np.log(np.maximum(chances, 1e-300)).sum(1)
        share = _EVEN_SHARES[log_likelihoods.argmax()]
        gain = log_likelihoods.max() - log_weights[self._observed, rows].sum()
        # The shift has a parameter for each feature, and gains about that much by chance.
        gain -= len(self._own) - 1
        return (1 - share) * weights + share * even, float(gain)

    def _traits(self, log_weights: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """(traits, K, n), the last with g. Several features are whitened, and their products summed."""
        means, centred, observed, _ = self._deviations
        n = len(self._observed)
        weighted = (centred * np.sqrt(self._weights)).reshape(len(centred), -1)
        variances, axes = np.linalg.eigh(weighted @ weighted.T / n)
        whitening = axes.T / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[:, None]
        deviation = softened(np.tensordot(whitening, centred, 1))

        def along(directions: np.ndarray) -> np.ndarray:
            """(K, n): each candidate's deviation along its row's one of the (features, n) directions."""
            return np.einsum("fkn,fn->kn", deviation, softened(directions))

        shift = whitening @ observed.mean(1, keepdims=True)
        traits = [np.maximum(log_weights, _LEAST_LOG_WEIGHT), along(shift.repeat(n, 1))]
        traits.append(along(axes.T @ means))
        if len(log_weights) > 2:  # two candidates have only one shape
            traits.append(np.square(deviation).sum(0))
        if len(centred) > 1:  # A predictor may respond to a group's sum alone, which is about its main axis.
            traits.append(np.square(deviation[-1]))

        given = np.concatenate([means, self._features.values[predictors]])
        predicted = whitening @ predict(observed, given, np.zeros(n, bool)) - shift
        return np.array([*traits, along(predicted)])


def _without(candidates: UnitCandidates, is_dropped: Tensor) -> UnitCandidates:
    """The law given that the (K, n) `is_dropped` are not picked. They take the values of the likeliest."""
    weights = candidates.weights.masked_fill(is_dropped, 0)
    likeliest = candidates.values[weights.argmax(0), torch.arange(weights.shape[1])]
    values = torch.where(is_dropped[..., None], likeliest, candidates.values)
    return UnitCandidates(values, weights / weights.sum(0), candidates.observed)


def _is_too_narrow(law: Deviations, ratio: float) -> bool:
    """Whether some feature's squared deviations clearly exceed its variance, and by this ratio."""
    squares = np.square(law.observed)
    expected = law.variances.sum(1)
    excess = squares.sum(1) - expected
    error = np.sqrt(np.square(squares - law.variances).sum(1))
    return bool(((excess > (ratio - 1) * expected) & (excess > _VARIANCE_Z * error)).any())


def _is_predictable(law: Deviations, predictors: np.ndarray) -> bool:
    """Whether some feature's deviations clearly follow one of the (k, n) standardised predictors."""
    squares = np.square(law.observed)
    sums = abs(law.observed @ predictors.T)
    errors = np.sqrt(np.maximum(squares, law.variances) @ np.square(predictors).T)
    largest_sums = np.sqrt(squares.sum(1, keepdims=True) * predictors.shape[1])
    return bool(((sums > _LEFTOVER_Z * errors) & (sums > _LEFTOVER_CORRELATION * largest_sums)).any())
