"""What the EM fitters share: M-steps for weighted rows, and held-out scores."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch

from ...models.base import Model
from ..candidate import Problem
from ..gaussian import gaussian_candidate

# (rows, weights) -> the model of them, at a complexity that is already chosen
Fitter = Callable[[np.ndarray, np.ndarray], Model]


def row_blocks(rows: np.ndarray) -> tuple[torch.Tensor, ...]:
    return torch.tensor(rows).split(2**20 // rows.shape[1] + 1)


def log_likelihoods(model: Model, rows: np.ndarray) -> np.ndarray:
    return torch.cat([model.log_prob(block) for block in row_blocks(rows)]).numpy() - model._log_normaliser()


def clearly_above(scores: np.ndarray, others: np.ndarray) -> bool:
    """Whether the mean gain over the same held-out rows exceeds its standard error."""
    gain = scores - others
    return bool(gain.mean() > gain.std() / math.sqrt(len(gain)))


def normal_fitter(
    problem: Problem,
    train: np.ndarray,
    weights: np.ndarray,
    held_out: np.ndarray,
    held_out_weights: np.ndarray,
) -> Fitter:
    """Fits Gaussians with the shrinkage that predicts these weighted held-out rows best."""
    rows = others = _equivalent(train, weights)
    if held_out is not train:
        mean, stretch = rows.mean(0), np.sqrt(held_out_weights / held_out_weights.mean())
        others = mean + (held_out - mean) * stretch[:, None]
    trial = gaussian_candidate(problem, rows, others, -math.inf)
    assert trial is not None
    return lambda rows, weights: trial.refit(_equivalent(rows, weights))


def _equivalent(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows whose plain mean and covariance are the weighted ones of these. A constant stays exactly so."""
    shares = weights / weights.sum()
    mean = rows[0] + shares @ (rows - rows[0])
    deviations = (rows - mean) * np.sqrt(len(rows) * shares)[:, None]
    return mean + (deviations - deviations.mean(0))
