"""Forward selection of the lines, bends and products that explain y, with any one unit left out.

The regressors are those of the default knockoff statistic (`statistics/mlr/regressors.py`). One enters if the
chi-square that it adds exceeds its *cost*, which pays for having searched its kind:

    cost = 2 log(1 + searched / (1 + included)) + 1.

In each *round* some regressors enter, the best first, and are then fitted by the outcome's own link. Lines,
and the kink at each feature's mean, can always enter. After a round the residuals suggest *trials* for the
next: every bend of a *known* feature, which is one in the fit, and its product with its best partners. When
nothing more enters, all pairs of features are tried once, where that is affordable.

The search is deterministic, and its settings depend on the sizes of the table alone. It notes each unit that
enters or is chosen as a partner. Leaving out any other unit would change no step, so the full fit *is* the
fit without that unit. For a noted unit the search is taken up again from the round before its first use.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..data.standardising import standardise_
from ..statistics.mlr.regressors import KNOT_QUANTILES, Regressor, RegressorKind, Shape, bends_of, products_of
from ..statistics.outcome import Outcome
from .features import TableFeatures
from .links import Link, link_for
from .stepwise import RegressorVectors, Stepwise, basis_of

_MOST_ROUNDS = 16
_MOST_ROWS = 10_000  # that choose the regressors
_MOST_REGRESSORS, _ROWS_PER_REGRESSOR = 200, 5
_BENDS_EACH = 8  # how many unlike bends the shapes of one feature amount to
_EXTRA_POPULATION = 200  # of each nonlinear kind. Among a few columns, any regressor would look likely.
# A pair is tried if its score is this share of its cost. Its best shape may add more than the score says.
_PARTNER_SHARE_OF_COST = 0.6
_MOST_MULTIPLICATIONS = 1e9  # in one search of all pairs
_LEAST_RESIDUAL = 1e-4  # of y's; below it the rounding of float32 would pass for signal


class OutcomeFit:
    """The regression of y on some regressors.

    Attributes:
        basis: (1 + regressors, n) orthonormal: a constant, and then the span of the regressors.
        known: The features that are part of a regressor, ascending.
        predictors: (outputs, n) the linear predictors.
        residuals: (outputs, n), as the link defines them.
        responses: (outputs, n) centred: y on the scale of the residuals, as least squares would see it.
    """

    def __init__(
        self, features: TableFeatures, link: Link, regressors: list[Regressor], basis: np.ndarray
    ) -> None:
        self._features = features
        self.regressors = list(regressors)
        self.basis = basis
        self.known = np.unique([j for regressor in self.regressors for j in regressor.features]).astype(int)
        vectors = math.sqrt(self.basis.shape[1]) * self.basis.astype(np.float64)
        fits = [link.fit(output, vectors) for output in range(link.outputs)]
        self.predictors = np.array([fit.coefficients @ vectors for fit in fits])
        self.residuals = np.array([fit.residuals for fit in fits])
        curvatures = np.array([[fit.curvatures.mean()] for fit in fits])
        self.responses = curvatures * self.predictors + self.residuals
        self.responses -= self.responses.mean(1, keepdims=True)

    def outside(self, vectors: np.ndarray) -> np.ndarray:
        """The part of some (m, n) vectors that the regressors do not explain."""
        return vectors - (vectors.astype(np.float32) @ self.basis.T) @ self.basis

    @cached_property
    def known_values(self) -> np.ndarray:
        """(known, n) float32."""
        return self._features.values[self.known]

    @cached_property
    def known_gram(self) -> np.ndarray:
        """(known, known) the inner products of the known features."""
        return (self.known_values @ self.known_values.T).astype(np.float64)


@dataclass(frozen=True)
class _Round:
    """All that a round starts from."""

    number: int
    steps: Stepwise  # never advanced itself
    fit: OutcomeFit
    trials: list[Regressor]
    has_tried_all_pairs: bool


def can_try_all_pairs(features: TableFeatures, link: Link) -> bool:
    """Whether the table is small enough to try the product of every two features."""
    d, n = features.values.shape
    return d * d * n * link.outputs <= _MOST_MULTIPLICATIONS


class OutcomeSearch:
    """The fits of y. In a long table, evenly spaced rows choose the regressors, and all rows fit them.

    Attributes:
        full: The fit that may use every unit.
    """

    def __init__(self, features: TableFeatures, outcome: Outcome) -> None:
        self._features = features
        self._link = link_for(outcome)
        n = len(outcome.values)
        self._is_long = n > _MOST_ROWS
        if self._is_long:
            rows = np.arange(_MOST_ROWS) * n // _MOST_ROWS
            some_link = link_for(replace(outcome, values=outcome.values[rows]))
            self._selection = _ForwardSelection(features.of_rows(rows), some_link)
        else:
            self._selection = _ForwardSelection(features, self._link)
        self.full = self._on_all_rows(self._selection.full)

    def without(self, unit: int) -> OutcomeFit:
        """The fit that the search makes if it never sees this unit."""
        fit = self._selection.without(unit)
        return self.full if fit is self._selection.full else self._on_all_rows(fit)

    def _on_all_rows(self, fit: OutcomeFit) -> OutcomeFit:
        if not self._is_long:
            return fit
        basis = basis_of(self._features.values, fit.regressors)
        return OutcomeFit(self._features, self._link, fit.regressors, basis)


class _ForwardSelection:
    """Searches once in full, and again without a unit whenever that search has used it."""

    def __init__(self, features: TableFeatures, link: Link) -> None:
        self._features = features
        self._link = link
        d, n = features.values.shape
        self._can_try_all_pairs = can_try_all_pairs(features, link)
        self._bends: dict[int, list[Regressor]] = {}
        self._product_sizes: dict[int, np.ndarray] = {}

        standing = [Regressor(RegressorKind.LINEAR, (Shape(j),)) for j in range(d)]
        bendable = np.flatnonzero(features.bendable).tolist()
        standing += [Regressor(RegressorKind.BEND, (Shape(j, "kink"),)) for j in bendable]
        self._standing_units = features.units[[regressor.features[0] for regressor in standing]]
        most_regressors = min(_MOST_REGRESSORS, n // _ROWS_PER_REGRESSOR)
        steps = Stepwise(RegressorVectors(features.values, standing), most_regressors)
        empty_fit = OutcomeFit(features, link, [], steps.basis)
        self._least_spreads = _LEAST_RESIDUAL * empty_fit.residuals.std(1)

        self._first_uses: dict[int, _Round] = {}  # the round in which the full search first used each unit
        self.full = self._search(_Round(0, steps, empty_fit, [], False), None)

    def without(self, unit: int) -> OutcomeFit:
        return self._search(self._first_uses[unit], unit) if unit in self._first_uses else self.full

    def _search(self, start: _Round, left_out: int | None) -> OutcomeFit:
        allowed = self._features.units != left_out
        current = start
        while True:
            steps = current.steps.copy(allowed=self._standing_units != left_out)
            costs = partial(self._costs, steps, len(current.fit.known))
            has_grown = steps.advance(current.fit.residuals, self._least_spreads, current.trials, costs)
            fit = current.fit
            if has_grown:
                fit = OutcomeFit(self._features, self._link, steps.regressors, steps.basis)

            is_last = steps.is_full or current.number + 1 == _MOST_ROUNDS
            tries_all_pairs = not has_grown and self._can_try_all_pairs and not current.has_tried_all_pairs
            goes_on = (has_grown or tries_all_pairs) and not is_last
            pairs = []
            if goes_on:
                anchors = fit.known if has_grown else np.setdiff1d(np.flatnonzero(allowed), fit.known)
                pairs = self._best_partners(anchors, fit, allowed, self._costs(steps, len(fit.known)))
            if left_out is None:
                for j in [*fit.known, *(j for pair in pairs for j in pair)]:
                    self._first_uses.setdefault(int(self._features.units[j]), current)
            if not goes_on:
                return fit

            bends = [bend for j in fit.known.tolist() for bend in self._bends_of(j)] if has_grown else []
            current = replace(
                current,
                number=current.number + 1,
                steps=steps,
                fit=fit,
                trials=bends + self._products_of(pairs, fit),
                has_tried_all_pairs=current.has_tried_all_pairs or tries_all_pairs,
            )

    def _costs(self, steps: Stepwise, known_count: int) -> np.ndarray:
        """(kinds,) the chi-square that one more regressor of each kind must add."""
        d = len(self._features.values)
        searched = {
            RegressorKind.LINEAR: d,
            RegressorKind.BEND: _BENDS_EACH * d + _EXTRA_POPULATION,
            RegressorKind.PRODUCT: math.comb(d, 2) + _EXTRA_POPULATION,
            RegressorKind.PRODUCT_OF_KNOWN: math.comb(known_count, 2) + _EXTRA_POPULATION,
        }
        included = Counter(regressor.kind for regressor in steps.regressors)
        odds = [self._link.outputs * searched[kind] / (1 + included[kind]) for kind in RegressorKind]
        return 2 * np.log1p(odds) + 1

    def _bends_of(self, j: int) -> list[Regressor]:
        if j not in self._bends:
            knots = np.quantile(self._features.values[j], KNOT_QUANTILES, method="lower")
            self._bends[j] = bends_of(j, knots) if self._features.bendable[j] else []
        return self._bends[j]

    def _products_of(self, pairs: list[tuple[int, int]], fit: OutcomeFit) -> list[Regressor]:
        known = set(fit.known.tolist())
        products = []
        for j, k in pairs:
            kind = RegressorKind.PRODUCT_OF_KNOWN if {j, k} <= known else RegressorKind.PRODUCT
            products += products_of(j, k, kind, self._features.bendable)
        return products

    def _best_partners(
        self, anchors: np.ndarray, fit: OutcomeFit, allowed: np.ndarray, costs: np.ndarray
    ) -> list[tuple[int, int]]:
        """Each of the `anchors` with its best known partner, and with its best other one, if they promise."""
        if not len(anchors):
            return []
        columns = self._features.columns
        scores = self._product_scores(anchors, fit.residuals)
        scores[(columns[anchors, None] == columns) | ~allowed] = 0

        is_known = np.isin(np.arange(len(columns)), fit.known)
        both_known = is_known[anchors, None] & is_known
        pair_costs = np.where(both_known, costs[RegressorKind.PRODUCT_OF_KNOWN], costs[RegressorKind.PRODUCT])
        # Two unknown features are the best of very many pairs, so they get no benefit of the doubt.
        pair_costs[is_known[anchors]] *= _PARTNER_SHARE_OF_COST
        scores[scores < pair_costs] = 0

        pairs = set()
        for among in (is_known, ~is_known):
            own_scores = scores * among
            for i in np.flatnonzero(own_scores.any(1)):
                anchor, partner = int(anchors[i]), int(own_scores[i].argmax())
                pairs.add((min(anchor, partner), max(anchor, partner)))
        return sorted(pairs)

    def _product_scores(self, anchors: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """(anchors, d): about the chi-square of each product, in its best output.

        For features a and b, and residuals e of variance 1, that is

            (sum_i a_i b_i e_i)^2 / (sum_i a_i^2 b_i^2 + 1).
        """
        z, squares = self._features.values, self._features.squares
        if new := [j for j in anchors.tolist() if j not in self._product_sizes]:
            self._product_sizes.update(zip(new, squares[new] @ squares.T + 1, strict=True))
        residuals = residuals.astype(np.float32)
        standardise_(residuals.T)
        scores = np.max([np.square((z[anchors] * one) @ z.T) for one in residuals], 0)
        return scores / np.array([self._product_sizes[j] for j in anchors.tolist()])
