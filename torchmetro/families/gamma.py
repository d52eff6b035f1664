"""Gamma variables from uniform numbers, for the hidden scale of a Student t."""

import math

import torch
from torch import Tensor

# Each try of `log_gamma` fails less than one time in twenty, so all fail less than once in 1e20.
_TRIES = 16
GAMMA_UNIFORMS = 2 * _TRIES + 1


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
