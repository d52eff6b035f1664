"""The search for the bends and products that the residuals call for.

Each *round* runs one chain briefly, fits its likely regressors by least squares in their most probable
versions, and looks at what they leave. Cheap scores shortlist features and pairs (`screening.py`), and every
shape of those is scored by the chi-square that it would add (`projection.py`).

Twice a log Bayes factor is about that chi-square, and the prior odds of one more regressor are about
(1 + included) / searched, both counted within its kind. So the chi-square that pays for its prior is

    cost = 2 log(1 + searched / (1 + included)),

where *searched* is the kind's population (`priors.py`) times the choices of versions: V for a bend, V^2 for
a product, and 1 for a product of two known features. A regressor's *gain* is its chi-square less its cost.

- The shapes tried for a bend are the square, tanh, and a kink or a step at each knot. Those for a product
  are in `products_of`. Only the best shape of a feature or pair is proposed in one round.
- It enters the dictionary if its gain exceeds `-_MARGIN`. A rival also takes the place of a likely regressor
  if it would gain `_MARGIN` more there.
- It stays for as long as each run of the chain includes it with a probability above `_LEAST_INCLUSION`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..outcome import Outcome
from .chains import PILOT_SWEEPS, Chains, Posterior, Progress
from .projection import LeastSquaresFit
from .regressors import Dictionary, Regressor, RegressorKind, bends_of, products_of
from .screening import BendAndProductScreen, Shortlist

MOST_ROUNDS = 8
_MOST_ADDED = 24  # bends in one round, and as many products
_BENDS_EACH = 8  # how many unlike bends the shapes of one feature amount to
# Added to the population of each nonlinear kind. Among a few columns, any regressor would look likely.
_EXTRA_POPULATION = 200
# In chi-square. A regressor may enter with a gain this far below 0, and replaces one that it beats by this.
_MARGIN = 2.0
_LEAST_INCLUSION = 0.02  # the probability that a bend or a product needs to stay


def add_nonlinear_regressors(
    dictionary: Dictionary,
    columns: np.ndarray,
    outcome: Outcome,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> np.ndarray:
    """Give the dictionary the bends and products that earn a place. Returns the (kinds,) populations.

    `columns` is the (d,) column of each feature. The search ends when a round proposes nothing, or when the
    chain has taken up none of the last proposals.
    """
    screen = BendAndProductScreen(dictionary, columns)
    chain = Chains(dictionary, outcome, 1, rng)
    populations = np.zeros(len(RegressorKind), int)
    populations[RegressorKind.LINEAR] = dictionary.d
    populations[RegressorKind.BEND] = _BENDS_EACH * screen.bendable.sum() + _EXTRA_POPULATION
    populations[RegressorKind.PRODUCT] = _pair_population(dictionary.d)
    populations[RegressorKind.PRODUCT_OF_KNOWN] = _pair_population(0)

    new: list[Regressor] = []
    for number in range(1, MOST_ROUNDS + 1):
        posterior = chain.run(PILOT_SWEEPS, populations, progress)
        stalled = bool(new) and posterior.inclusion[-len(new) :].max() < 0.5
        kept = posterior.inclusion[dictionary.d :] > _LEAST_INCLUSION
        new = []
        if number < MOST_ROUNDS and not stalled:
            # The pairs of known features have been searched once, even if some are later forgotten.
            known = _known_features(dictionary, posterior)
            populations[RegressorKind.PRODUCT_OF_KNOWN] = max(
                populations[RegressorKind.PRODUCT_OF_KNOWN], _pair_population(int(known.sum()))
            )
            new, replaced = _SearchRound(dictionary, columns, screen, posterior, populations).proposals()
            kept[replaced] = False
        if new or not kept.all():
            dictionary.revise(kept, new)
            chain.follow_revision(kept)
        if not new:
            break
    return populations


def _pair_population(features: int) -> int:
    return math.comb(features, 2) + _EXTRA_POPULATION


def _known_features(dictionary: Dictionary, posterior: Posterior) -> np.ndarray:
    """The (d,) mask of the features that are part of a likely regressor."""
    return np.isin(np.arange(dictionary.d), dictionary.feature_pairs[posterior.likely])


class _ScoredRegressor(NamedTuple):
    regressor: Regressor
    gain: float


class _SearchRound:
    """One look at what the likely regressors of a posterior leave unexplained."""

    def __init__(
        self,
        dictionary: Dictionary,
        columns: np.ndarray,
        screen: BendAndProductScreen,
        posterior: Posterior,
        populations: np.ndarray,
    ) -> None:
        self._dictionary = dictionary
        self._columns = columns
        self._screen = screen
        self._present = {regressor.shapes for regressor in dictionary.nonlinear}
        self._likely = np.flatnonzero(posterior.likely)
        self._known = _known_features(dictionary, posterior)
        unit_versions = posterior.versions.argmax(1)
        self._versions = unit_versions[dictionary.units]  # (d,) the most probable
        likely_vectors = dictionary.vectors[dictionary.vector_indices(unit_versions)[self._likely]]
        self._fit = LeastSquaresFit(likely_vectors, posterior.response)

        # Every choice of versions was searched too, except for known features, whose versions are settled.
        searched = populations.copy()
        searched[RegressorKind.BEND] *= dictionary.version_count
        searched[RegressorKind.PRODUCT] *= dictionary.version_count**2
        included = np.bincount(dictionary.kinds[self._likely], minlength=len(RegressorKind))
        self._costs = 2 * np.log1p(searched / (1 + included))
        self._known_bonus = 2 * math.log(
            populations[RegressorKind.PRODUCT] / populations[RegressorKind.PRODUCT_OF_KNOWN]
        )

    def proposals(self) -> tuple[list[Regressor], list[int]]:
        """The regressors to add, and the positions in `dictionary.nonlinear` of those that they replace."""
        additions = self._additions()
        replacements = self._replacements()
        distinct = dict.fromkeys([*additions, *replacements.values()])
        return list(distinct), list(replacements)

    def _additions(self) -> list[Regressor]:
        """The best shape of each shortlisted feature or pair, if it nearly pays its cost; bends first."""
        residuals = self._fit.residuals
        shortlist = self._screen.bends(residuals)
        shortlist |= self._screen.products(residuals, self._known, self._versions, self._known_bonus)
        # A pair that has a product may need one of a second shape.
        for j, k in self._dictionary.feature_pairs[self._likely].tolist():
            if j != k:
                shortlist[j, k] = self._versions[j], self._versions[k]

        gains = {}
        for pair, versions in shortlist.items():
            best = self._best_of({pair: versions})
            if best is not None and best.gain > -_MARGIN:
                gains[best.regressor] = best.gain
        ranked = sorted(gains, key=gains.__getitem__, reverse=True)
        bends = [regressor for regressor in ranked if regressor.kind == RegressorKind.BEND]
        products = [regressor for regressor in ranked if regressor.kind != RegressorKind.BEND]
        return bends[:_MOST_ADDED] + products[:_MOST_ADDED]

    def _replacements(self) -> dict[int, Regressor]:
        """For positions in `dictionary.nonlinear`, a rival that would gain clearly more in that place.

        A regressor that merely resembles the true one leaves too little in the residuals for `_additions`.
        """
        dictionary = self._dictionary
        is_nonlinear = self._likely >= dictionary.d
        if not is_nonlinear.any():
            return {}
        incumbents = self._likely[is_nonlinear]
        directions = self._fit.own_directions[is_nonlinear]
        shortlists = self._screen.rivals(
            dictionary.feature_pairs[incumbents], self._versions, self._fit.residuals_without(directions)
        )
        replacements = {}
        for incumbent, direction, shortlist in zip(incumbents, directions, shortlists, strict=True):
            own_gain = self._fit.own_chi_square(direction) - self._costs[dictionary.kinds[incumbent]]
            best = self._best_of(shortlist, dropped=direction)
            if best is not None and best.gain > own_gain + _MARGIN:
                replacements[int(incumbent) - dictionary.d] = best.regressor
        return replacements

    def _best_of(self, shortlist: Shortlist, dropped: np.ndarray | None = None) -> _ScoredRegressor | None:
        """Of the shapes that the dictionary lacks, the one that gains most. `dropped` is as in the fit."""
        trials, trial_values = [], []
        for (j, k), (version_j, version_k) in shortlist.items():
            values = [self._dictionary.feature_values(j, version_j)]
            if self._columns[j] == self._columns[k]:
                regressors = self._bends_of(j)
            else:
                regressors = self._products_of(j, k)
                values.append(self._dictionary.feature_values(k, version_k))
            for regressor in regressors:
                if regressor.shapes not in self._present:
                    trials.append(regressor)
                    trial_values.append(regressor.of(values))
        if not trials:
            return None
        costs = self._costs[[regressor.kind for regressor in trials]]
        gains = self._fit.chi_squares(np.array(trial_values), dropped) - costs
        return _ScoredRegressor(trials[gains.argmax()], float(gains.max()))

    def _bends_of(self, j: int) -> list[Regressor]:
        return bends_of(j, self._screen.knots[j]) if self._screen.bendable[j] else []

    def _products_of(self, j: int, k: int) -> list[Regressor]:
        both_known = self._known[j] and self._known[k]
        kind = RegressorKind.PRODUCT_OF_KNOWN if both_known else RegressorKind.PRODUCT
        return products_of(j, k, kind, self._screen.bendable)
