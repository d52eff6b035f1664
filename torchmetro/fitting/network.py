"""The bounded-width candidate: a directed network grown on a k-tree."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from ..models.network import Network
from ..models.network_factors import network_factors
from ..models.network_node import Node
from .candidate import Problem, Trial
from .conditionals import fit_conditionals
from .encoding import Column, encode
from .structure import Grower, Structure

_WIDTHS = (1, 2, 4, 8, 16)
# Penalties and thresholds to move through from the usual ones.
_STRONGER, _WEAKER = ((1.5, 4.0), (4.0, 8.0)), ((0.15, 1.0),)


class _Settings(NamedTuple):
    width: int
    penalty: float = 0.5  # on the size of each coefficient
    threshold: float = 2.0  # nats that a parent must earn


def fit_network(
    problem: Problem,
    rows: np.ndarray,
    *,
    width: int,
    weights: np.ndarray | None = None,
    like: Network | None = None,
) -> Network:
    """A network of at most this width for weighted rows, or one with the parents of `like`."""
    columns, settings = encode(problem, rows, weights), _Settings(width)
    if like is not None:
        structure = Structure(like._order.tolist(), [node.parents for node in like._nodes])
    else:
        structure = Grower(columns, problem.max_cells).grow(width, settings.threshold)
    return _network(columns, structure, settings.penalty)


def _network(columns: list[Column], structure: Structure, penalty: float) -> Network:
    nodes = fit_conditionals(columns, structure.parents, penalty)
    return Network.of(nodes, structure.order, [column.support for column in columns])


def network_candidate(
    problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float, given: Structure | None = None
) -> Trial:
    """Widen while the held-out rows clearly gain, then tune how strongly the conditionals are shrunk."""
    columns = encode(problem, train)
    grower = Grower(columns, problem.max_cells)

    @cache
    def structure(width: int, threshold: float) -> Structure:
        return given or grower.grow(width, threshold)

    @cache
    def score(parents: tuple[tuple[int, ...], ...], penalty: float) -> np.ndarray:
        nodes = fit_conditionals(columns, parents, penalty)
        return _log_likelihoods(problem, nodes, held_out)

    def scores(settings: _Settings) -> np.ndarray:
        return score(tuple(structure(settings.width, settings.threshold).parents), settings.penalty)

    chosen = _Settings(0)
    searching = held_out is not train
    for width in [] if given or not searching else _widths(problem, columns):
        gain = scores(_Settings(width)) - scores(chosen)
        if gain.mean() > gain.std() / math.sqrt(len(gain)):
            chosen = _Settings(width)
        elif width > 1:
            break
    for direction in (_STRONGER, _WEAKER) if searching and (given or chosen.width) else ():
        start = chosen
        for penalty, threshold in direction:
            other = _Settings(chosen.width, penalty, threshold)
            if scores(other).mean() <= scores(chosen).mean():
                break
            chosen = other
        if chosen != start:
            break

    def refit(rows: np.ndarray) -> Network:
        everything = encode(problem, rows)
        grown = given or Grower(everything, problem.max_cells).grow(chosen.width, chosen.threshold)
        return _network(everything, grown, chosen.penalty)

    shape = "the given graph" if given else f"width up to {chosen.width}"
    return Trial(scores(chosen), f"{shape}, penalty {chosen.penalty:g}", refit)


def _widths(problem: Problem, columns: list[Column]) -> list[int]:
    sizes = sorted(column.size for column in columns if column.size > 1)
    widest = int((np.log(sizes).cumsum() <= math.log(problem.max_cells) + 1e-9).sum()) - 1
    widest = widest if problem.max_width is None else min(widest, problem.max_width)
    return sorted({min(width, widest) for width in _WIDTHS}) if widest > 0 else []


def _log_likelihoods(problem: Problem, nodes: list[Node], rows: np.ndarray) -> np.ndarray:
    factors, blocks = network_factors(nodes, problem.supports), torch.tensor(rows).split(2**18 // len(nodes) + 1)
    return np.concatenate([sum(factor._terms(x).sum(1).numpy() for factor in factors) for x in blocks])
