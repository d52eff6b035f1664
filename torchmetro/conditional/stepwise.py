"""Least squares to which regressors are added one at a time, the best first."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..data.standardising import standardise_
from ..statistics.mlr.regressors import Regressor

_LEAST_NEW_SHARE = 1e-4  # of a vector's sum of squares; what is left of it below that is rounding
_LEAST_SPREAD = 1e-3  # a regressor that varies less, where its features vary by 1, is set to zero
import os
_LEAST_FALL_SHARE = float(os.environ.get("FS",.3))
_MOST_KEPT_ENTRIES = 2**25


class RegressorVectors:
    """The values of regressors, each with mean 0 and length 1 or else all zero. Searches share them.

    Attributes:
        standing: The regressors that are candidates at every step.
        standing_vectors: (standing, n) float32.
    """

    def __init__(self, features: np.ndarray, standing: Sequence[Regressor]) -> None:
        self._features = features
        self.standing = list(standing)
        self.standing_kinds = np.array([regressor.kind for regressor in standing])
        self.standing_vectors = self._computed(standing)
        self._kept: dict[tuple, np.ndarray] = {}
        self._overlaps: dict[tuple, np.ndarray] = {}

    def of(self, regressors: Sequence[Regressor]) -> np.ndarray:
        """(regressors, n) float32."""
        n = self._features.shape[1]
        if len(self._kept) * n > _MOST_KEPT_ENTRIES:
            self._kept.clear()
        new = [regressor for regressor in regressors if regressor.shapes not in self._kept]
        self._kept.update(zip((regressor.shapes for regressor in new), self._computed(new), strict=True))
        return np.array([self._kept[regressor.shapes] for regressor in regressors], np.float32).reshape(-1, n)

    def overlaps(self, regressor: Regressor, vector: np.ndarray) -> np.ndarray:
        """(standing,) the inner product of a regressor's vector with each standing one."""
        if regressor.shapes not in self._overlaps:
            self._overlaps[regressor.shapes] = self.standing_vectors @ vector
        return self._overlaps[regressor.shapes]

    def _computed(self, regressors: Sequence[Regressor]) -> np.ndarray:
        n = self._features.shape[1]
        vectors = np.empty((len(regressors), n), np.float32)
        for vector, regressor in zip(vectors, regressors, strict=True):
            vector[:] = regressor.of([self._features[j] for j in regressor.features])
        if len(vectors):
            standardise_(vectors.T, least_spread=_LEAST_SPREAD)
        vectors /= np.float32(n**0.5)
        return vectors


class Stepwise:
    """An orthonormal basis that grows by Gram-Schmidt.

    With residuals e of variance s^2, adding a vector x lowers the sum of squares by s^2 times

        chi-square = (x'e)^2 / (s^2 |the part of x outside the basis|^2).

    Both x'e and that part are updated as the basis grows, so a step never passes over the standing vectors,
    unless its regressor is new to `RegressorVectors`.

    Attributes:
        regressors: Those that have entered, in order.
    """

    def __init__(self, vectors: RegressorVectors, allowed: np.ndarray, most_regressors: int) -> None:
        """`allowed` is the mask of the standing regressors that may enter."""
        self._vectors = vectors
        standing_count, n = vectors.standing_vectors.shape
        self.regressors: list[Regressor] = []
        self._basis = np.empty((1 + most_regressors, n), np.float32)
        self._basis[0] = n**-0.5
        # The inner products of the basis with the standing vectors, and the squared part of each outside it.
        self._overlaps = np.zeros((1 + most_regressors, standing_count), np.float32)
        self._outside = allowed.astype(np.float64)

    @property
    def basis(self) -> np.ndarray:
        """(1 + regressors, n). Its first vector is constant."""
        return self._basis[: 1 + len(self.regressors)]

    def advance(
        self,
        residuals: np.ndarray,
        least_spreads: np.ndarray,
        trials: Sequence[Regressor],
        costs: Callable[[], np.ndarray],
    ) -> int:
        """Add standing regressors or `trials` for as long as one pays its cost. Returns how many entered.

        Args:
            residuals: (outputs, n). A regressor is judged by the output in which it adds most.
            least_spreads: (outputs,) residuals count as having at least this standard deviation.
            costs: Gives the present (kinds,) chi-squares that a regressor must add.
        """
        standing = self._vectors
        n = residuals.shape[1]
        residuals = residuals.astype(np.float32)
        residuals -= residuals @ self.basis.T @ self.basis
        squares = np.square(residuals).sum(1, dtype=np.float64)

        trial_vectors = standing.of(trials)
        candidates = [*standing.standing, *trials]
        kinds = np.r_[standing.standing_kinds, np.array([trial.kind for trial in trials], int)]
        products = np.r_[standing.standing_vectors @ residuals.T, trial_vectors @ residuals.T].astype(float)
        outside = np.r_[self._outside, 1 - np.square(trial_vectors @ self.basis.T).sum(1)]

        count_before = len(self.regressors)
        least_fall = 0.0
        while len(self.basis) < len(self._basis):
            variances = np.maximum(squares / (n - len(self.basis)), least_spreads**2 + 1e-30)
            chi_squares = (np.square(products) / variances).max(1) / np.maximum(outside, _LEAST_NEW_SHARE)
            gains = np.where(outside > _LEAST_NEW_SHARE, chi_squares - costs()[kinds], 0)
            best = int(gains.argmax())
            if gains[best] <= 0:
                break
            fall = chi_squares[best] * variances.mean()
            if fall < least_fall:
                break
            least_fall = max(least_fall, _LEAST_FALL_SHARE * fall)
            trial = best - len(standing.standing)
            vector = standing.standing_vectors[best] if trial < 0 else trial_vectors[trial]
            self._add(candidates[best], vector)

            direction = self.basis[-1]
            overlaps = np.r_[self._overlaps[len(self.regressors)], trial_vectors @ direction]
            loadings = residuals @ direction
            products -= np.outer(overlaps, loadings)
            squares -= np.square(loadings, dtype=np.float64)
            outside -= np.square(overlaps)
            outside[best] = 0
        self._outside = outside[: len(self._outside)]
        return len(self.regressors) - count_before

    def _add(self, regressor: Regressor, vector: np.ndarray) -> None:
        basis, place = self.basis, len(self.basis)
        along = basis @ vector
        direction = vector - along @ basis
        # One pass leaves float32 vectors that are not quite orthogonal, if most of the vector was taken off.
        remainder = basis @ direction
        direction -= remainder @ basis
        along += remainder
        length = np.linalg.norm(direction)
        self._basis[place] = direction / length
        overlaps = self._vectors.overlaps(regressor, vector)
        self._overlaps[place] = (overlaps - along @ self._overlaps[:place]) / length
        self.regressors.append(regressor)
