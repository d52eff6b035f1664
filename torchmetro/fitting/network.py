"""The bounded-width candidate: a directed network grown on a k-tree."""

from __future__ import annotations

import math
from collections.abc import Callable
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

# Penalties and thresholds to move through from the usual ones.
_STRONGER = ((1.2, 2.5), (2.0, 6.0), (4.0, 12.0))


class _Settings(NamedTuple):
    width: int
    penalty: float = 0.7  # on the size of each coefficient
    threshold: float = 0.5  # nats that a parent must earn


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
        structure = Grower(columns, problem.max_cells).grow(width).pruned(settings.threshold)
    return _network(columns, structure, settings.penalty)


def _network(columns: list[Column], structure: Structure, penalty: float) -> Network:
    nodes = fit_conditionals(columns, structure.parents, penalty)
    return Network.of(nodes, structure.order, [column.support for column in columns])


def network_candidate(
    problem: Problem, train: np.ndarray, held_out: np.ndarray, best: float, given: Structure | None = None
) -> Trial:
    """Widen while the held-out rows clearly gain, then tune how strongly the conditionals are shrunk."""
    columns = encode(problem, train)
    grow = cache(Grower(columns, problem.max_cells).grow)

    @cache
    def score(parents: tuple[tuple[int, ...], ...], penalty: float) -> np.ndarray:
        return _log_likelihoods(problem, fit_conditionals(columns, parents, penalty), held_out)

    def scores(settings: _Settings) -> np.ndarray:
        structure = given or grow(settings.width).pruned(settings.threshold)
        return score(tuple(structure.parents), settings.penalty)

    chosen = _Settings(0)
    if held_out is not train:
        if given is None:
            chosen = _Settings(_choose_width(lambda width: scores(_Settings(width)), _widest(problem, columns)))
        for stronger in _STRONGER if given is not None or chosen.width else ():
            other = _Settings(chosen.width, *stronger)
            if scores(other).mean() <= scores(chosen).mean():
                break
            chosen = other

    def refit(rows: np.ndarray) -> Network:
        everything = encode(problem, rows)
        grown = given or Grower(everything, problem.max_cells).grow(chosen.width).pruned(chosen.threshold)
        return _network(everything, grown, chosen.penalty)

    shape = "the given graph" if given else f"width up to {chosen.width}"
    return Trial(scores(chosen), f"{shape}, penalty {chosen.penalty:g}", refit)


def _widest(problem: Problem, columns: list[Column]) -> int:
    sizes = sorted(column.size for column in columns if column.size > 1)
    widest = int((np.log(sizes).cumsum() <= math.log(problem.max_cells) + 1e-9).sum()) - 1
    return max(0, widest if problem.max_width is None else min(widest, problem.max_width))


def _choose_width(scores: Callable[[int], np.ndarray], widest: int) -> int:
    """Climb in long strides, then look into the gaps beside the best. Width must gain a standard error."""

    def gains(wide: int, narrow: int) -> bool:
        gain = scores(wide) - scores(narrow)
        return bool(gain.mean() > gain.std() / math.sqrt(len(gain)))

    below = width = 0
    for above in sorted({min(stride, widest) for stride in (1, 4, widest)} - {0}):
        if gains(above, width):
            below, width = width, above
        elif above > 1:  # a tree can miss what two parents show
            if (between := (width + above) // 2) > width and gains(between, width):
                return between
            break
    between = (below + width) // 2
    return between if below < between and width <= 4 and not gains(width, between) else width


def _log_likelihoods(problem: Problem, nodes: list[Node], rows: np.ndarray) -> np.ndarray:
    factors, blocks = network_factors(nodes, problem.supports), torch.tensor(rows).split(2**18 // len(nodes) + 1)
    return np.concatenate([sum(factor._terms(x).sum(1).numpy() for factor in factors) for x in blocks])
