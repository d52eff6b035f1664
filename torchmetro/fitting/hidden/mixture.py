"""The mixture candidate: of shrunk Gaussians for a continuous table, and of networks for any other."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..._noise import generator
from ...models.base import Model
from ...models.hidden import Mixture
from ..candidate import Problem, Trial
from ..gaussian import _suits
from ..network import fit_network
from .clusters import Clustering, Ellipsoids, StandIn
from .trees import Trees
from .weighted import Fitter, clearly_above, log_likelihoods, normal_fitter, row_blocks

_QUICK_COUNTS, _COUNTS = (2, 3, 5, 8), (2, 3, 4, 5, 6, 8, 12, 16)
_WIDTHS = (1, 2, 4, 8)
_QUICK_NETWORKS = 12  # fitted in all, over the widths tried
_FEWEST_ROWS = 5  # in a component
_NEGLIGIBLE = 0.01  # a row's share in a component
_SETTLED = 0.002  # the mean change in a row's shares


class _Fit(NamedTuple):
    model: Mixture
    fitters: Sequence[Fitter]
    held_out: np.ndarray
    kind: str


def mixture_candidate(problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float) -> Trial | None:
    """With a `best` score to beat it works quickly, and returns None as soon as a stand-in shows no hope."""
    dense, quick = _suits(problem) and problem.max_width is None, best > -math.inf
    fit = (
        _of_gaussians(problem, train, held_out, quick)
        if dense
        else _of_networks(problem, train, held_out, best)
    )
    if fit is None:
        return None

    def refit(rows: np.ndarray) -> Mixture:
        return _improve(fit.fitters, rows, _shares(fit.model, rows), 1 if quick else 10 if dense else 2)

    count = len(fit.fitters)
    return Trial(fit.held_out, f"{count} component{'s' * (count > 1)}, {fit.kind}", refit)


def _of_gaussians(problem: Problem, train: np.ndarray, held_out: np.ndarray, quick: bool) -> _Fit | None:
    def fitter(shares: np.ndarray, held_out_shares: np.ndarray) -> Fitter:
        members = _members(train, shares)
        few = train is held_out or held_out_shares.sum() < 2
        return normal_fitter(problem, *members, *(members if few else _members(held_out, held_out_shares)))

    found = list(_ever_better(Ellipsoids(train, held_out, generator(problem.seed, "mixture"), quick)))
    chosen = None
    # The stand-in sees few directions, so whole rows may support fewer components than it does.
    for clustering in found[1:] if quick else found:
        fitters = list(map(fitter, clustering.shares.T, clustering.held_out_shares.T))
        model = _improve(fitters, train, clustering.shares, 2 if quick else 15)
        fit = _Fit(model, fitters, log_likelihoods(model, held_out), "Gaussian")
        if chosen is None or clearly_above(fit.held_out, chosen.held_out):
            chosen = fit
        elif quick:
            break
    return chosen


def _of_networks(problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float) -> _Fit | None:
    def fit_at(width: int, shares: np.ndarray, steps: int) -> _Fit:
        def fitter(rows: np.ndarray, weights: np.ndarray) -> Model:
            return fit_network(problem, rows, width=width, weights=weights)

        fitters = [fitter] * shares.shape[1]
        model = _improve(fitters, train, shares, steps)
        return _Fit(model, fitters, log_likelihoods(model, held_out), f"width up to {width}")

    quick = best > -math.inf
    stand_in = Trees(problem, train, held_out, generator(problem.seed, "mixture"), quick)
    found = _ever_better(stand_in)
    single = clustering = next(found)
    baseline = (
        single.held_out.mean() if stand_in.lossless else None
    )  # one tree's score on the rows themselves
    shortfall = math.inf if quick else -math.inf
    for clustering in found:
        if quick:
            baseline = fit_at(1, single.shares, 1).held_out.mean() if baseline is None else baseline
            gain, count = (clustering.held_out - single.held_out).mean(), clustering.shares.shape[1]
            shortfall = best - baseline - gain
            # Each doubling of the components gains less than those before it.
            if stand_in.costly and shortfall > 0.8 * gain * (math.log(_QUICK_COUNTS[-1], count) - 1):
                break
    if shortfall > 0:
        return None

    limit = _WIDTHS[-1] if problem.max_width is None else problem.max_width
    first, *wider = sorted({min(width, limit) for width in _WIDTHS})
    chosen = fit_at(first, clustering.shares, 1 if quick else 3)
    shares = _shares(chosen.model, train)
    for tried, width in enumerate(wider, 2):
        if train is held_out or (quick and tried * shares.shape[1] > _QUICK_NETWORKS):
            break
        if not clearly_above((fit := fit_at(width, shares, 1)).held_out, chosen.held_out):
            break
        chosen = fit
    return chosen


def _ever_better(stand_in: StandIn) -> Iterator[Clustering]:
    """One component, then each larger number that clearly improves on the last."""
    yield (last := stand_in.cluster(1))
    failures = 0
    for count in _QUICK_COUNTS if stand_in.quick else _COUNTS:
        if failures == (2 if stand_in.quick else 3) or 2 * _FEWEST_ROWS * count > len(last.shares):
            break
        clustering, failures = stand_in.cluster(count), failures + 1
        if clustering.shares.sum(0).min() >= _FEWEST_ROWS and clearly_above(
            clustering.held_out, last.held_out
        ):
            last, failures = clustering, 0
            yield last


def _improve(fitters: Sequence[Fitter], rows: np.ndarray, shares: np.ndarray, steps: int) -> Mixture:
    """EM steps from each row's `shares` in the components."""
    for remaining in reversed(range(steps)):
        components = [fitter(*_members(rows, own)) for fitter, own in zip(fitters, shares.T, strict=True)]
        sizes = shares.sum(0) + 0.5
        model = Mixture(components, sizes / sizes.sum())
        if remaining:
            shares, previous = _shares(model, rows), shares
            if abs(shares - previous).sum(1).mean() < _SETTLED:
                break
    return model


def _members(rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that count toward a component, a few at least, and their weights."""
    kept = shares >= min(_NEGLIGIBLE, np.sort(shares)[-_FEWEST_ROWS:][0])
    return rows[kept], np.maximum(shares[kept], _NEGLIGIBLE)


def _shares(model: Mixture, rows: np.ndarray) -> np.ndarray:
    return torch.cat([model._log_joint(block).softmax(1) for block in row_blocks(rows)]).numpy()
