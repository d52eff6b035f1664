"""A density given as one function of the whole row."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...graph import edges_of
from ...models.base import Model
from ...models.support import Support, some_value
from ...simulation.general import run_chains
from .probe import probe
from .tabulation import tabulate


class LogDensity(Model):
    """Any density that is positive on the supports and factors over `graph`.

    Args:
        log_prob: maps (rows, p) values to (rows,) log-densities, up to a constant. It is called in float64,
            or in float32 if it fails in float64. Make it an `nn.Module` if it holds tensors of its own, so
            that they follow `.to(device)`.
        graph: a networkx graph on 0..p-1 that joins every two variables that interact.
        support: one for all variables, or a list of p. The default is the real line.
        check: whether to look for a missing edge, a NaN or a zero of the density.
    """

    def __init__(
        self,
        log_prob: Callable[[Tensor], Tensor],
        graph: Any,
        support: Support | Sequence[Support] | None = None,
        *,
        check: bool = True,
    ) -> None:
        if not callable(log_prob):
            raise TypeError(f"log_prob must be a function, not {type(log_prob).__name__}.")
        p, self._edge_array = edges_of(graph)
        super().__init__(p, support)
        self.function, self._dtype = log_prob, torch.float64
        self.device_anchor = self.device_anchor.to(
            [self.device_anchor, *self.buffers(), *self.parameters()][-1].device
        )
        epsilon = self._find_precision()
        if check and self.device.type != "meta":
            with torch.device("cpu"):
                probe(self, epsilon)

    def _find_precision(self) -> float:
        """Settle the dtype and device that the function accepts, and return its precision."""
        # No sum over the wrong axis of this many rows has the right shape.
        x = torch.tensor(list(map(some_value, self.support)), dtype=torch.float64, device="cpu").repeat(
            7 + (self.p == 7), 1
        )
        try:
            with _Coarsest(len(x)) as coarsest, torch.no_grad():
                self.unchecked_log_prob(x.to(self.device))
        except (RuntimeError, IndexError) as error:
            # A function that closes over tensors cannot be moved, so the model goes where they are.
            elsewhere = re.search(r"\b(meta|cuda:\d+)\b", str(error))
            if elsewhere and self.device.type == "cpu":
                self.device_anchor = self.device_anchor.to(elsewhere[0])
                return self._find_precision()
            raise ValueError(
                f"log_prob failed on a tensor of shape {tuple(x.shape)}, which has one column for each node "
                f"of the graph: {error}"
            ) from error
        return coarsest.epsilon

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, self.p)
        if not len(rows):
            return x.new_zeros(x.shape[:-1])
        try:
            result = self._call(rows, self._dtype)
        except RuntimeError as error:
            if not re.search("dtype|double|float", str(error), re.IGNORECASE):
                raise
            other = torch.float32 if self._dtype == torch.float64 else torch.float64
            result, self._dtype = self._call(rows, other), other
        return result.to(x.dtype).reshape(x.shape[:-1])

    def _call(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        # A copy, because the function may write to its argument.
        result = self.function(rows.to(dtype, copy=True, memory_format=torch.contiguous_format))
        if not isinstance(result, Tensor) or result.shape != rows.shape[:1]:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"log_prob returned {got} for values of shape {tuple(rows.shape)}. It must return a tensor "
                "with one number per row: sum over the last axis only."
            )
        return result

    def graph_edges(self) -> np.ndarray:
        return self._edge_array

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        tables = tabulate(self)
        return run_chains(self, n, rng) if tables is None else tables.simulate(n, rng)


class _Coarsest(TorchFunctionMode):
    """Watches a call for the least precise floats that have the rows' axis. The result may hide them."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.rows, self.epsilon = rows, torch.finfo(torch.float64).eps

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.is_floating_point() and self.rows in result.shape:
            self.epsilon = max(self.epsilon, torch.finfo(result.dtype).eps)
        return result
