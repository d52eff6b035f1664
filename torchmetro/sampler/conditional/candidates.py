"""The candidates among which a conditional test ranks the observed value of a unit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.tables import Table
from ...models.base import Model
from ...models.support import Integers, states
from ...runtime.noise import Noise
from ..cross_fitted import CrossFitted
from ..metro import Metro

_MOST_STATES = 32


class UnitCandidates(NamedTuple):
    """K values of a unit's m columns in each of n rows, one of which is the observed one.

    Given a row's other columns and its candidates, the observed one is candidate k with probability
    `weights[k]`, independently of the other rows. So whatever is computed from `values` and `weights` alone
    counts as fixed in a test. All three are on the CPU.
    """

    values: Tensor  # (K, n, m) float64, in the model's codes
    weights: Tensor  # (K, n) float64, summing to 1 in each row; some may be 0
    observed: Tensor  # (n,) int64


def unit_candidates(
    source: Metro | Model, table: Table, units: Sequence[np.ndarray], count: int, seed: int
) -> Iterator[UnitCandidates]:
    """The candidates of each unit in turn, for all rows of a complete table in the model's codes.

    A unit with few states gets them all. Any other gets about `count`, spread evenly over its law.
    """
    x = table.values.cpu().double()
    n = len(x)
    parts = [(source if isinstance(source, Model) else source.model, torch.arange(n))]
    if isinstance(source, CrossFitted):
        folds = source._folds.of(x, torch.arange(n))
        parts = [(source._folds.models[f], (folds == f).nonzero()[:, 0]) for f in folds.unique().tolist()]
    with torch.no_grad():
        laws = [(model, rows, model.given(x[rows])) for model, rows in parts]
    for columns in units:
        noise = Noise.for_rows(seed, 0, n).child("candidates", *columns.tolist())
        supports = [parts[0][0].support[j] for j in columns]
        own = x[:, columns]
        log_weights = 0.0
        if np.prod([one.size for one in supports]) <= _MOST_STATES:
            grid = torch.cartesian_prod(*[torch.tensor(states(one), dtype=x.dtype) for one in supports])
            values = grid.reshape(-1, 1, len(columns)).expand(-1, n, -1)
            observed = (values - own).abs().sum(2).argmin(0)
        else:  # a first version, by importance sampling from the margins of a simulation
            pilot = parts[0][0].pilot()[:, columns]
            if any(isinstance(one, Integers) for one in supports) or len(columns) > 1:
                low, high = pilot.amin(0).minimum(own.amin(0)), pilot.amax(0).maximum(own.amax(0))
                uniform = noise.uniform((count - 1) * len(columns), x.dtype).view(count - 1, -1, n)
                whole = torch.tensor([one.size < np.inf or isinstance(one, Integers) for one in supports])
                others = low + uniform.transpose(1, 2) * (high - low + whole)
                values = torch.cat([own[None], torch.where(whole, others.floor(), others)])
            else:
                reference = torch.distributions.Cauchy(pilot.median(), pilot.std() / 2)
                values = reference.icdf((reference.cdf(own) + torch.arange(count)[:, None, None] / count) % 1)
                values[0] = own
                log_weights = -reference.log_prob(values)[..., 0]
            observed = torch.zeros(n, dtype=torch.int64)
        densities = torch.empty(len(values), n, dtype=x.dtype)
        with torch.no_grad():
            for _, rows, law in laws:
                densities[:, rows] = law.log_density(columns, values[:, rows])
        yield UnitCandidates(values, (densities + log_weights).softmax(0), observed)
