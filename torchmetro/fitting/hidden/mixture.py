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
from .weighted import Fitter, clearly_above, log_likelihoods, normal_fitter

_COUNTS = (2, 3, 4, 6, 8, 12, 16)
_WIDTHS = (1, 2, 4, 8)
_FEWEST_ROWS = 5  # in a component
_NEGLIGIBLE = 0.01  # a row's share in a component
_SETTLED = 0.002  # the mean change in a row's shares


class _Fit(NamedTuple):
    model: Mixture
    fitters: Sequence[Fitter]
    held_out: np.ndarray
    kind: str


def mixture_candidate(problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float) -> Trial | None:
    dense, choosing = _suits(problem) and problem.max_width is None, best > -math.inf
    fit = (_of_gaussians if dense else _of_networks)(problem, train, held_out, best)
    if fit is None:
        return None

    def refit(rows: np.ndarray) -> Mixture:
        steps = 1 if choosing else 10 if dense else 2
        return _improve(fit.fitters, rows, _shares(fit.model, rows), steps)

    return Trial(fit.held_out, f"{len(fit.fitters)} x {fit.kind}", refit)


def _of_gaussians(problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float) -> _Fit | None:
    choosing = best > -math.inf
    stand_in = Ellipsoids(train, held_out, generator(problem.seed, "mixture"))
    found = list(_ever_better(stand_in, train is not held_out, choosing))
    chosen = None
    # The stand-in sees few directions, so the whole rows may support fewer components than it does.
    for clustering in found[choosing:]:
        fitters = []
        for shares, held_out_shares in zip(clustering.shares.T, clustering.held_out_shares.T, strict=True):
            rows, weights = _members(train, shares)
            others, other_weights = _members(held_out, held_out_shares)
            if train is held_out or held_out_shares.sum() < 2:
                others, other_weights = rows, weights
            fitters.append(
                normal_fitter(problem, rows, weights, others, other_weights / other_weights.mean())
            )
        model = _improve(fitters, train, clustering.shares, 2 if choosing else 15)
        fit = _Fit(model, fitters, log_likelihoods(model, held_out), "Gaussian")
        if chosen is None or clearly_above(fit.held_out, chosen.held_out):
            chosen = fit
        elif choosing:
            break
    return chosen


def _of_networks(problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float) -> _Fit | None:
    def fit_at(width: int, shares: np.ndarray, steps: int) -> _Fit:
        def fitter(rows: np.ndarray, weights: np.ndarray) -> Model:
            return fit_network(problem, rows, width=width, weights=weights)

        fitters = [fitter] * shares.shape[1]
        model = _improve(fitters, train, shares, steps)
        return _Fit(model, fitters, log_likelihoods(model, held_out), f"network of width up to {width}")

    choosing, searching = best > -math.inf, train is not held_out
    limit = math.inf if problem.max_width is None else problem.max_width
    widths = sorted({int(min(width, limit)) for width in _WIDTHS})
    unordered = [kind == "categorical" for kind in problem.kinds]
    stand_in = Trees(
        np.concatenate([train, held_out]), unordered, len(train), generator(problem.seed, "mixture")
    )
    found = _ever_better(stand_in, searching, choosing)
    single = clustering = next(found)
    exact = stand_in.lossless and all(support.size < math.inf for support in problem.supports)
    offset = 0.0 if exact else None  # from the stand-in's scores to the rows' own
    for clustering in found:
        if choosing:
            if offset is None:
                offset = fit_at(1, single.shares, 1).held_out.mean() - single.held_out.mean()
            gain, count = (clustering.held_out - single.held_out).mean(), clustering.shares.shape[1]
            # At best, each doubling of the components gains as much as those before it.
            if single.held_out.mean() + offset + gain * math.log(_COUNTS[-1], count) < best:
                return None
    if choosing and (clustering is single or clustering.held_out.mean() + (offset or 0) < best):
        return None
    chosen = fit_at(widths[0], clustering.shares, 1 if choosing else 3)
    shares = _shares(chosen.model, train)
    for width in widths[1:] if searching else ():
        if not clearly_above((wider := fit_at(width, shares, 1)).held_out, chosen.held_out):
            break
        chosen = wider
    return chosen


def _ever_better(stand_in: StandIn, searching: bool, choosing: bool) -> Iterator[Clustering]:
    """One component, then each larger number that clearly improves on the last."""
    yield (last := stand_in.cluster(1, 1))
    failures = 0
    for count in _COUNTS if searching else ():
        if failures == (2 if choosing else 3) or count * 2 * _FEWEST_ROWS > len(last.shares):
            break
        clustering = stand_in.cluster(count, stand_in.quick_starts if choosing else 5)
        failures += 1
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
    blocks = torch.tensor(rows).split(2**20 // model.p + 1)
    return torch.cat([model._log_joint(block).softmax(1) for block in blocks]).numpy()
