"""Fitting a location model: a network, a ridge regression on its columns, and a dense law for the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...models.base import Model
from ..copula import Warp, Warped, fit_elliptical, normal_scores
from ..fitter import FitProblem, Trial
from ..gaussian.fit import MAX_DENSE_COLUMNS
from ..gaussian.model import Gaussian
from ..network.encoding import encode
from ..network.fit import fit_network
from ..student_t import StudentT
from .curves import Curves
from .model import LocationModel

FEWEST_DENSE = 3
_MOST_FEATURES = 2_000
_RIDGES = (1e-4, 1e-2, 0.1, 1.0, 100.0)  # per row, on standardised features


class _Candidate(NamedTuple):
    trial: Trial
    ridge: float
    warped: bool


def suits_location(kinds: tuple[str, ...]) -> bool:
    dense = kinds.count("continuous")
    return FEWEST_DENSE <= dense <= MAX_DENSE_COLUMNS and dense + kinds.count("constant") < len(kinds)


def fit_location(problem: FitProblem, train: np.ndarray, held_out: np.ndarray) -> Trial | None:
    if not suits_location(problem.kinds):
        return None
    is_dense = np.array(problem.kinds) == "continuous"
    columns, others = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    coarse, dense = _part(problem, columns), _part(problem, others)

    def both(function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Of the training rows and of the held-out ones, which may be the same object."""
        return (first := function(train)), first if held_out is train else function(held_out)

    curves = _curves(coarse, train[:, columns])
    if len(curves.sources) > _MOST_FEATURES:
        return None
    network = fit_network(coarse, *both(lambda rows: rows[:, columns]))
    features = both(lambda rows: curves.of(torch.tensor(rows[:, columns])).numpy())

    candidates = []
    for warp in (None, normal_scores(dense, train[:, others])):
        values = both(lambda rows, warp=warp: _images(warp, rows[:, others]))  # type: ignore[misc]
        stretch = 0 if warp is None else warp(torch.tensor(held_out[:, others]))[1].numpy()
        ridge, effects = _best_ridge(features, values)
        residuals = [y - f @ effects for f, y in zip(features, values, strict=True)]
        trial = fit_elliptical(dense, residuals[0], residuals[held_out is not train])
        candidates.append(
            _Candidate(trial._replace(held_out=trial.held_out + stretch), ridge, warp is not None)
        )
    best = max(candidates, key=lambda candidate: candidate.trial.held_out.mean())

    def refit(rows: np.ndarray) -> Model:
        curves, warp = (
            _curves(coarse, rows[:, columns]),
            normal_scores(dense, rows[:, others]) if best.warped else None,
        )
        features, values = curves.of(torch.tensor(rows[:, columns])).numpy(), _images(warp, rows[:, others])
        effects = _regress(features, values, best.ridge)
        rest = best.trial.refit(values - features @ effects)
        assert isinstance(rest, Gaussian | StudentT)
        model = LocationModel(
            network.refit(rows[:, columns]), rest, columns, effects=effects, **curves.arguments
        )
        return model if warp is None else Warped(model, problem.supports, others, warp.knots, warp.images)

    kind = "normal scores" if best.warped else "dense columns"
    description = f"{len(others)} {kind} given {len(columns)} coarse, {best.trial.description}"
    return Trial(network.held_out + best.trial.held_out, description, refit)


def _part(problem: FitProblem, columns: np.ndarray) -> FitProblem:
    kinds, supports, flats = zip(
        *((problem.kinds[j], problem.supports[j], problem.flats[j]) for j in columns), strict=True
    )
    return replace(problem, kinds=kinds, supports=supports, flats=flats)


def _curves(problem: FitProblem, rows: np.ndarray) -> Curves:
    """The functions that a network's children may depend on. They are level along a point mass."""
    columns = [(j, column) for j, column in enumerate(encode(problem, rows)) if column.size > 1]
    return Curves(
        *zip(*((j, column.knots, heights) for j, column in columns for heights in column.basis), strict=True)
    )


def _images(warp: Warp | None, rows: np.ndarray) -> np.ndarray:
    return rows if warp is None else warp(torch.tensor(rows))[0].numpy()


def _regress(features: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """(features, columns) effects. The dense law's mean is the intercept."""
    centred = features - features.mean(0)
    gram = centred.T @ centred
    return np.linalg.solve(gram + np.diag(ridge * gram.diagonal() + 1), centred.T @ (values - values.mean(0)))


def _best_ridge(features: tuple[np.ndarray, ...], values: tuple[np.ndarray, ...]) -> tuple[float, np.ndarray]:
    def error(option: tuple[float, np.ndarray]) -> float:
        residuals = values[1] - values[0].mean(0) - (features[1] - features[0].mean(0)) @ option[1]
        return float(np.log(np.square(residuals).mean(0) + 1e-300).sum())

    return min(((ridge, _regress(features[0], values[0], ridge)) for ridge in _RIDGES), key=error)
