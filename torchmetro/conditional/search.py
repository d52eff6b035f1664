"""Forward selection of the lines, bends and products that explain y, with any one unit left out.

The regressors are those of the default knockoff statistic (`statistics/mlr/regressors.py`). One enters if the
chi-square that it adds exceeds its *cost*, which is what pays for having searched its kind:

    cost = 2 log(1 + searched / (1 + included)) + 1.

Each *round* lets regressors enter one by one, the best first, and then fits them by the outcome's own link.
Lines and the kink at each feature's mean can always enter. Before each later round the residuals suggest more:
every bend of a feature in the fit, and each such feature's product with its best partner. If none of those
enters, all pairs of features are tried, where that is affordable.

The search is deterministic, and its settings depend on the sizes of the table alone. It notes each unit that
entered or was chosen as a partner. Leaving out any other unit would change no step, so the full fit *is* the
fit without that unit, and only the noted ones need a search of their own.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..data.standardising import standardise_
from ..statistics.mlr.regressors import KNOT_QUANTILES, Regressor, RegressorKind, Shape, bends_of, products_of
from .features import TableFeatures
from .links import Link
from .stepwise import RegressorVectors, Stepwise

_MOST_ROUNDS = 16
_MOST_REGRESSORS, _ROWS_PER_REGRESSOR = 200, 5
_BENDS_EACH = 8  # how many unlike bends the shapes of one feature amount to
_EXTRA_POPULATION = 200  # of each nonlinear kind. Among a few columns, any regressor would look likely.
_LEAST_PARTNER_SCORE = 8.0
_MOST_MULTIPLICATIONS = 1e9  # in one search of all pairs
_LEAST_RESIDUAL = 1e-4  # of y's; below it the rounding of float32 would pass for signal


class OutcomeFit(NamedTuple):
    """A regression of y."""

    regressors: list[Regressor]
    basis: np.ndarray  # (1 + regressors, n) orthonormal: a constant, then the span of the regressors
    residuals: np.ndarray  # (outputs, n), as the link defines them
    predictors: np.ndarray  # (outputs, n) the linear predictors
    units_used: set[int]  # without any other unit, the search would have gone the same way

    @property
    def known(self) -> np.ndarray:
        """The features that are part of a regressor."""
        return np.unique([j for regressor in self.regressors for j in regressor.features]).astype(int)


class OutcomeSearch:
    """Fits y once in full, and again without a unit whenever that fit has used it."""

    def __init__(self, features: TableFeatures, link: Link) -> None:
        self._features = features
        self._link = link
        d, n = features.values.shape
        standing = [Regressor(RegressorKind.LINEAR, (Shape(j),)) for j in range(d)]
        bendable = np.flatnonzero(features.bendable).tolist()
        standing += [Regressor(RegressorKind.BEND, (Shape(j, "kink"),)) for j in bendable]
        self._vectors = RegressorVectors(features.values, standing)
        self._standing_units = features.units[[regressor.features[0] for regressor in standing]]
        self._most_regressors = min(_MOST_REGRESSORS, n // _ROWS_PER_REGRESSOR)
        self.can_try_all_pairs = d * d * n * link.outputs <= _MOST_MULTIPLICATIONS
        self._bends: dict[int, list[Regressor]] = {}
        self._product_sizes: dict[int, np.ndarray] = {}
        self.full = self._search(-1)

    def without(self, unit: int) -> OutcomeFit:
        """The fit that the search makes if it never sees this unit."""
        return self._search(unit) if unit in self.full.units_used else self.full

    def _search(self, left_out: int) -> OutcomeFit:
        units = self._features.units
        allowed = units != left_out
        steps = Stepwise(self._vectors, self._standing_units != left_out, self._most_regressors)
        fit = self._fit(steps, set())
        least_spreads = _LEAST_RESIDUAL * fit.residuals.std(1)
        trials: list[Regressor] = []
        all_pairs_tried = False
        for number in range(_MOST_ROUNDS):
            known = fit.known
            entered = steps.advance(fit.residuals, least_spreads, trials, lambda: self._costs(steps, known))  # noqa: B023
            if entered:
                fit = self._fit(steps, fit.units_used)
            if len(steps.regressors) == self._most_regressors:
                break
            if entered:
                anchors = fit.known
                trials = [bend for j in anchors.tolist() for bend in self._bends_of(j)]
            elif self.can_try_all_pairs and not all_pairs_tried:
                anchors, trials, all_pairs_tried = np.setdiff1d(np.flatnonzero(allowed), fit.known), [], True
            else:
                break
            pairs = self._best_partners(anchors, fit, allowed, steps)
            fit.units_used.update(units[[j for pair in pairs for j in pair]].tolist())
            known = set(fit.known.tolist())
            for j, k in pairs:
                kind = RegressorKind.PRODUCT_OF_KNOWN if {j, k} <= known else RegressorKind.PRODUCT
                trials += products_of(j, k, kind, self._features.bendable)
        return fit

    def _fit(self, steps: Stepwise, units_used: set[int]) -> OutcomeFit:
        vectors = math.sqrt(steps.basis.shape[1]) * steps.basis.astype(np.float64)
        fits = [self._link.fit(output, vectors) for output in range(self._link.outputs)]
        features = [j for regressor in steps.regressors for j in regressor.features]
        return OutcomeFit(
            regressors=list(steps.regressors),
            basis=steps.basis,
            residuals=np.array([fit.residuals for fit in fits]),
            predictors=np.array([fit.coefficients @ vectors for fit in fits]),
            units_used=units_used | set(self._features.units[features].tolist()),
        )

    def _costs(self, steps: Stepwise, known: np.ndarray) -> np.ndarray:
        """(kinds,) the chi-square that one more regressor of each kind must add."""
        d = len(self._features.values)
        searched = {
            RegressorKind.LINEAR: d,
            RegressorKind.BEND: _BENDS_EACH * d + _EXTRA_POPULATION,
            RegressorKind.PRODUCT: math.comb(d, 2) + _EXTRA_POPULATION,
            RegressorKind.PRODUCT_OF_KNOWN: math.comb(len(known), 2) + _EXTRA_POPULATION,
        }
        included = Counter(regressor.kind for regressor in steps.regressors)
        odds = [self._link.outputs * searched[kind] / (1 + included[kind]) for kind in RegressorKind]
        return 2 * np.log1p(odds) + 1

    def _bends_of(self, j: int) -> list[Regressor]:
        if j not in self._bends:
            knots = np.quantile(self._features.values[j], KNOT_QUANTILES, method="lower")
            self._bends[j] = bends_of(j, knots) if self._features.bendable[j] else []
        return self._bends[j]

    def _best_partners(
        self, anchors: np.ndarray, fit: OutcomeFit, allowed: np.ndarray, steps
    ) -> list[tuple[int, int]]:
        """For each anchor, the feature whose product with it scores highest, and the known one that does.

        With residuals e of variance 1, the score of features a and b is about their product's chi-square:

            (sum_i a_i b_i e_i)^2 / (sum_i a_i^2 b_i^2 + 1).
        """
        if not len(anchors):
            return []
        z, columns = self._features.values, self._features.columns
        if new := [j for j in anchors.tolist() if j not in self._product_sizes]:
            self._product_sizes.update(zip(new, np.square(z[new]) @ self._features.squares.T + 1, strict=True))
        residuals = fit.residuals.astype(np.float32)
        standardise_(residuals.T)
        scores = np.max([np.square((z[anchors] * one) @ z.T) for one in residuals], 0)
        scores /= np.array([self._product_sizes[j] for j in anchors.tolist()])
        scores[(columns[anchors, None] == columns) | ~allowed] = 0

        pairs = set()
        is_known = np.isin(np.arange(len(z)), fit.known)
        least = _LEAST_PARTNER_SCORE if is_known[anchors[0]] else 0.8 * self._costs(steps, fit.known)[2]
        for among in (is_known, ~is_known):
            partners = (scores * among).argmax(1)
            for i in np.flatnonzero((scores * among).max(1) > least * (1 if among is is_known or least > 8 else 1.5)):
                pairs.add(tuple(sorted((int(anchors[i]), int(partners[i])))))
        return sorted(pairs)
