"""What every model offers to users, and what it owes the sampler."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import whole_number
from .._noise import generator, resolve_seed
from .._tables import Schema, decode_columns, is_frame, read_table, working_dtype
from .network_report import FitReport
from .simulation.effort import roughly
from .support import (
    Finite,
    Real,
    Support,
    inside,
    per_variable,
    rounded_in_float32,
    some_value,
    with_exact_states,
)
from .tuning import Scales as Scales
from .tuning import estimate_scales, pair_covariances

if TYPE_CHECKING:
    import networkx as nx

    from .factors import Factor

_PILOT_CELLS = 2**20


class Model(nn.Module):
    """The law of a row. Parameters are float64 buffers, so `.to(device)` moves them."""

    _anchor: Tensor
    fit_report: FitReport | None = None  # set by `fit`

    def __init__(self, p: int, support: Support | Sequence[Support] | None = None) -> None:
        super().__init__()
        self.p = whole_number("p", p, 1)
        self.support = per_variable(support, self.p)
        self._schema = Schema(None, (None,) * self.p)
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        """The column names of the data frame that the model was fitted to, if any."""
        return self._schema.names

    @cached_property
    def graph(self) -> nx.Graph:
        """The graph over 0..p-1 on which the density factors."""
        import networkx as nx

        graph = nx.empty_graph(self.p)
        graph.add_edges_from(self._edges().tolist())
        return graph

    def log_prob(self, x: Any) -> Tensor:
        """The log-density, up to a constant, of each row of a (..., p) table; -inf outside the support."""
        if is_frame(x) or (not isinstance(x, Tensor) and np.asarray(x).dtype.kind not in "biuf"):
            x = read_table(x, self._schema).values
        x = x if isinstance(x, Tensor) else torch.tensor(np.ascontiguousarray(x))
        if x.ndim == 0 or x.shape[-1] != self.p:
            raise ValueError(f"x must have shape (..., {self.p}), not {tuple(x.shape)}.")
        x = self._as_floats(x.to(self.device))
        allowed = inside(x, self.support)
        # A potential is never trusted outside the support, so it is not even called there.
        safe = torch.where(allowed, x, x.new_tensor(self._any_values))
        return self._log_prob(safe).masked_fill(~allowed.all(-1), -math.inf)

    def sample(self, n: int, seed: int | None = None, *, dtype: torch.dtype | None = None) -> Any:
        """Simulate n independent rows: a tensor, or a data frame if the model was fitted to one."""
        rows = self._simulate(whole_number("n", n), generator(resolve_seed(seed), "simulate"))
        if self.names is None:
            return rows.to(self.device, dtype or torch.get_default_dtype())
        import pandas as pd

        columns = decode_columns(rows.to(dtype or torch.float64).numpy(), self._schema)
        return pd.DataFrame(dict(enumerate(columns))).set_axis(list(self.names), axis=1)

    def covariance(self) -> Tensor:
        """The (p, p) float64 covariance matrix: a closed form where one is known, else from simulation."""
        if type(self)._covariance is Model._covariance:
            return self._simulated_covariance.to(self.device, copy=True)
        return torch.as_tensor(self._covariance(*np.indices((self.p, self.p))), device=self.device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `torchmetro.load` reads."""
        from .storage import save

        save(self, path)

    def __repr__(self) -> str:
        if self.fit_report is None:
            return super().__repr__()
        return f"{type(self).__name__}({self.extra_repr()})\n{self.fit_report}"

    def extra_repr(self) -> str:
        return f"p={self.p}"

    # What a family implements.

    def _log_prob(self, x: Tensor) -> Tensor:
        """(..., p) -> (...), for float32 or float64 values inside the supports."""
        raise NotImplementedError

    def _edges(self) -> np.ndarray:
        """The graph's edges as an (E, 2) int64 array. Repeats are allowed, loops are not."""
        raise NotImplementedError

    def _factors(self) -> Sequence[Factor] | None:
        """The terms that sum to `_log_prob`, or None for a black box."""
        return None

    def _simulate(self, n: int, rng: torch.Generator) -> Tensor:
        """(n, p) float64 rows on the CPU."""
        raise NotImplementedError

    def _log_normaliser(self) -> float:
        """The logarithm of the total mass of `_log_prob`."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        """Keyword arguments that rebuild this model, for saving it."""
        raise NotImplementedError

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        return cls(**arguments)

    # Tuning. It comes from the model alone, never from the rows being sampled.

    def _pilot(self) -> Tensor:
        """Some thousand simulated rows (float64, CPU), the same every time. They need not mix perfectly."""
        return self._pilot_rows

    def _scales(self) -> Scales:
        return self._pilot_scales

    def _mean(self) -> Tensor:
        """(p,) float64 on the CPU."""
        return self._scales().mean

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of variable first[i] with second[i], for index arrays of one shape."""
        return pair_covariances(self._pilot(), first, second)

    # Caches are plain attributes, so they are copied and pickled with the model and stay on the CPU.

    @cached_property
    def _pilot_rows(self) -> Tensor:
        with roughly():
            return self._simulate(min(4096, max(64, _PILOT_CELLS // self.p)), generator(0, "pilot"))

    @cached_property
    def _pilot_scales(self) -> Scales:
        continuous = torch.tensor([isinstance(support, Real) for support in self.support])
        return estimate_scales(self._pilot(), self._edges(), continuous)

    @cached_property
    def _simulated_covariance(self) -> Tensor:
        # With fewer rows than a multiple of p, the smallest eigenvalues would come out far too small.
        n = max(10 * self.p, min(100_000, 8 * _PILOT_CELLS // self.p))
        return torch.cov(self._simulate(n, generator(0, "covariance")).T).reshape(self.p, self.p)

    def _as_floats(self, x: Tensor) -> Tensor:
        """A (..., p) table in the type to compute in: float32 only if that holds it and the supports."""
        return with_exact_states(x, self._rounded) if self._rounded else x.to(working_dtype(x))

    @cached_property
    def _rounded(self) -> dict[Finite, list[int]]:
        return rounded_in_float32(self.support)

    @cached_property
    def _any_values(self) -> list[float]:
        return [some_value(support) for support in self.support]
