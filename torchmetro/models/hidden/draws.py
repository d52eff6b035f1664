"""Draws made from a fixed number of uniforms, so that each depends on its own row's noise alone."""

from __future__ import annotations

import math

import torch
from torch import Tensor

# Each try of `log_gamma` fails less than one time in twenty, so all fail less than once in 1e20.
_TRIES = 16
GAMMA_UNIFORMS = 2 * _TRIES + 1


def categorical(weights: Tensor, uniform: Tensor) -> Tensor:
    """An index along the last axis, drawn in proportion to `weights`. A zero weight is never drawn."""
    cumulative = weights.cumsum(-1)
    level = (uniform * cumulative[..., -1]).contiguous()
    return torch.searchsorted(cumulative, level[..., None], right=True)[..., 0]


def columns_of(matrix: Tensor, which: Tensor) -> Tensor:
    """The chosen columns as rows. Copying whole rows is several times faster than a strided selection."""
    return matrix.T.contiguous().index_select(0, which)


def normalised_(weights: Tensor) -> Tensor:
    """Scale each row to sum to 1, in place. A row of zeros stays so."""
    return weights.div_(weights.sum(1, keepdim=True).clamp_min_(torch.finfo(weights.dtype).tiny))


def draw_backward(beliefs: list[Tensor], transitions: Tensor, uniforms: Tensor) -> list[Tensor]:
    """A chain's states, from the (n, K) weights of each given the evidence up to it, which are used up."""
    states: list[Tensor] = []
    for j in reversed(range(len(beliefs))):
        weights = beliefs.pop()
        if states:
            weights *= columns_of(transitions[j], states[-1])
        states.append(categorical(weights, uniforms[j]))
    return states[::-1]


def log_gamma(shape: float, uniforms: Tensor) -> Tensor:
    """Logarithms of n Gamma(shape, 1) draws, from (GAMMA_UNIFORMS, n) uniforms.

    Marsaglia and Tsang's (2000) rejection method draws Gamma(shape + 1), where it is always efficient, and a
    factor U^(1 / shape) brings that down.
    """
    centre = shape + 2 / 3
    normal = (2 * uniforms[:_TRIES] - 1).erfinv() * math.sqrt(2)
    root = (1 + normal / math.sqrt(9 * centre)).clamp_min(0)
    cube = root * root * root
    bound = normal * normal / 2 + centre * (1 - cube + cube.log())
    first_accepted = (uniforms[_TRIES:-1].log() < bound).to(torch.int8).argmax(0, keepdim=True)
    return (centre * cube.gather(0, first_accepted)[0]).log() + uniforms[-1].log() / shape
