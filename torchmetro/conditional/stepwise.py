"""Least squares to which regressors are added one at a time, the best first."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ..data.standardising import standardise_
from ..statistics.mlr.regressors import Regressor, Shape

_LEAST_NEW_SHARE = 1e-4  # of a vector's sum of squares; what is left of it below that is rounding
_LEAST_SPREAD = 1e-3  # a regressor that varies less, where its features vary by 1, is set to zero
# A round ends when no regressor adds this share of what its best did. Small ones would otherwise crowd in, in
# the place of a large product that the next round will suggest.
_LEAST_FALL_SHARE = 0.3
_MOST_KEPT_ENTRIES = 2**25


def regressor_vectors(features: np.ndarray, regressors: Sequence[Regressor]) -> np.ndarray:
    """(regressors, n) float32, from (d, n) features. Each has mean 0 and length 1, or else is all zero."""
    n = features.shape[1]
    vectors = np.empty((len(regressors), n), np.float32)
    for vector, regressor in zip(vectors, regressors, strict=True):
        vector[:] = regressor.of([features[j] for j in regressor.features])
    if len(vectors):
        standardise_(vectors.T, least_spread=_LEAST_SPREAD)
    vectors /= np.float32(n**0.5)
    return vectors


def basis_of(features: np.ndarray, regressors: Sequence[Regressor]) -> np.ndarray:
    """Orthonormal float32 vectors: a constant, and then the span of the regressors."""
    n = features.shape[1]
    vectors = regressor_vectors(features, regressors).astype(np.float64)
    sizes, axes = np.linalg.eigh(vectors @ vectors.T)
    kept = sizes > _LEAST_NEW_SHARE**2
    spanning = (axes[:, kept] / np.sqrt(sizes[kept])).T @ vectors
    return np.concatenate([np.full((1, n), n**-0.5), spanning], dtype=np.float32)


class RegressorVectors:
    """The vectors of regressors, kept so that searches can share them.

    Attributes:
        standing: The regressors that are candidates at every step.
        standing_vectors: (standing, n) float32.
    """

    def __init__(self, features: np.ndarray, standing: Sequence[Regressor]) -> None:
        self._features = features
        self.standing = list(standing)
        self.standing_kinds = np.array([regressor.kind for regressor in standing])
        self.standing_vectors = regressor_vectors(features, standing)
        self._kept: dict[tuple[Shape, ...], np.ndarray] = {}
        self._overlaps: dict[tuple[Shape, ...], np.ndarray] = {}

    def of(self, regressors: Sequence[Regressor]) -> np.ndarray:
        """(regressors, n) float32."""
        n = self._features.shape[1]
        if len(self._kept) * n > _MOST_KEPT_ENTRIES:
            self._kept.clear()
        new = [regressor for regressor in regressors if regressor.shapes not in self._kept]
        self._kept.update(
            zip([one.shapes for one in new], regressor_vectors(self._features, new), strict=True)
        )
        return np.array([self._kept[regressor.shapes] for regressor in regressors], np.float32).reshape(-1, n)

    def overlaps(self, regressor: Regressor, vector: np.ndarray) -> np.ndarray:
        """(standing,) the inner product of a regressor's vector with each standing one."""
        if regressor.shapes not in self._overlaps:
            self._overlaps[regressor.shapes] = self.standing_vectors @ vector
        return self._overlaps[regressor.shapes]


class Stepwise:
    """An orthonormal basis that grows by Gram-Schmidt.

    With residuals e of variance s^2, adding a vector x lowers the sum of squares by s^2 times

        chi-square = (x'e)^2 / (s^2 |the part of x outside the basis|^2).

    Both x'e and that part are updated as the basis grows, so a step never passes over the standing vectors,
    unless its regressor is new to `RegressorVectors`.

    Attributes:
        regressors: Those that have entered, in order.
        basis: (1 + regressors, n) float32. Its first vector is constant.
    """

    def __init__(self, vectors: RegressorVectors, most_regressors: int) -> None:
        self._vectors = vectors
        self._most_regressors = most_regressors
        standing_count, n = vectors.standing_vectors.shape
        self.regressors: list[Regressor] = []
        self.basis = np.full((1, n), n**-0.5, np.float32)
        # The inner products of the basis with the standing vectors, and the squared part of each outside it.
        self._overlaps = np.zeros((1, standing_count), np.float32)
        self._outside = np.ones(standing_count)

    @property
    def is_full(self) -> bool:
        return len(self.regressors) >= self._most_regressors

    def copy(self, allowed: np.ndarray) -> Stepwise:
        """One to advance in the place of this. Only the `allowed` standing regressors may enter it."""
        other = copy.copy(self)
        other.regressors = list(self.regressors)
        other._outside = np.where(allowed, self._outside, 0)
        return other

    def advance(
        self,
        residuals: np.ndarray,
        least_spreads: np.ndarray,
        trials: Sequence[Regressor],
        costs: Callable[[], np.ndarray],
    ) -> bool:
        """Add standing regressors or `trials` for as long as one pays its cost. Returns whether any did.

        Args:
            residuals: (outputs, n). A regressor is judged by the output in which it adds most.
            least_spreads: (outputs,) residuals count as having at least this standard deviation.
            costs: Gives the present (kinds,) chi-squares that a regressor must add.
        """
        vectors = self._vectors
        n = residuals.shape[1]
        residuals = residuals.astype(np.float32)
        residuals -= residuals @ self.basis.T @ self.basis
        squares = np.square(residuals).sum(1, dtype=np.float64)

        # The candidates are the standing regressors, and then the trials.
        trial_vectors = vectors.of(trials)
        kinds = np.r_[vectors.standing_kinds, np.array([trial.kind for trial in trials], int)]
        products = np.r_[vectors.standing_vectors @ residuals.T, trial_vectors @ residuals.T].astype(float)
        outside = np.r_[self._outside, 1 - np.square(trial_vectors @ self.basis.T).sum(1)]

        least_fall = 0.0
        count_before = len(self.regressors)
        while not self.is_full:
            variances = np.maximum(squares / (n - len(self.basis)), least_spreads**2 + 1e-30)
            chi_squares = (np.square(products) / variances).max(1) / np.maximum(outside, _LEAST_NEW_SHARE)
            falls = chi_squares * variances.mean()
            can_enter = (outside > _LEAST_NEW_SHARE) & (falls >= least_fall)
            gains = np.where(can_enter, chi_squares - costs()[kinds], 0)
            best = int(gains.argmax())
            if gains[best] <= 0:
                break
            least_fall = max(least_fall, _LEAST_FALL_SHARE * falls[best])
            if best < len(vectors.standing):
                self._add(vectors.standing[best], vectors.standing_vectors[best])
            else:
                trial = best - len(vectors.standing)
                self._add(trials[trial], trial_vectors[trial])

            direction = self.basis[-1]
            overlaps = np.concatenate([self._overlaps[-1], trial_vectors @ direction])
            loadings = residuals @ direction
            products -= np.outer(overlaps, loadings)
            squares -= np.square(loadings, dtype=np.float64)
            outside -= np.square(overlaps)
            outside[best] = 0
        self._outside = outside[: len(self._outside)]
        return len(self.regressors) > count_before

    def _add(self, regressor: Regressor, vector: np.ndarray) -> None:
        """The arrays are replaced and never written to, since copies share them."""
        along = self.basis @ vector
        direction = vector - along @ self.basis
        # One pass leaves float32 vectors that are not quite orthogonal, if most of the vector was taken off.
        remainder = self.basis @ direction
        direction -= remainder @ self.basis
        along += remainder
        length = np.linalg.norm(direction)
        overlaps = self._vectors.overlaps(regressor, vector) - along @ self._overlaps
        self.basis = np.concatenate([self.basis, direction[None] / length])
        self._overlaps = np.concatenate([self._overlaps, overlaps[None] / length])
        self.regressors.append(regressor)
