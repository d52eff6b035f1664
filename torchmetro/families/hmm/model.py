"""Hidden Markov models, as used for genotypes (Sesia, Sabatti and Candès 2019)."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models.base import Model
from ...models.conditional_law import ConditionalLaws
from ...models.engine import Engine, EngineRequest, Rows, preferred_backend
from ...models.storage import register
from ...models.support import Finite
from ...runtime.noise import Noise
from ...typing import NumbersLike
from ..hidden import Draw, HiddenModel, categorical
from ..markov_chain import MarkovChain, checked_chain
from ..parameters import normalised_law, numbers
from .conditional import PathLaws
from .gpu.backend import DensityKernels
from .path import PathEngine, columns_of, draw_backward


@register
class HiddenMarkov(HiddenModel):
    """Each column is emitted by its own state of a hidden Markov chain (Sesia, Sabatti and Candès 2019).

    With no proposal `Metro` redraws the path in closed form, in O(p K^2) a row whatever the groups, and
    `max_width` has no effect; with one it sweeps the path as a `MarkovChain`. A group moves best if it has
    most of the columns between its ends. One that is thinly scattered moves in several separate parts.

    Args:
        initial: (K,), the law of the first state. Any probability may be 0.
        transitions: (p - 1, K, K), as in `MarkovChain`.
        emissions: (p, K, M); `emissions[j, a, m]` is the chance of value m at column j in state a.
        values: The M numbers that can be emitted, ascending; 0..M-1 by default.

    Examples:
        >>> stay, emit = [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2, 0.0], [0.0, 0.2, 0.8]]
        >>> model = tm.HiddenMarkov([0.5, 0.5], [stay], [emit] * 2)
        >>> print(model.log_prob([[0, 0], [0, 2]]).exp().numpy().round(3))
        [0.288 0.032]
    """

    initial: Tensor
    transitions: Tensor
    emissions: Tensor
    values: Tensor

    def __init__(
        self,
        initial: NumbersLike,
        transitions: NumbersLike,
        emissions: NumbersLike,
        *,
        values: NumbersLike | None = None,
    ) -> None:
        start, moves = checked_chain(initial, transitions)
        emissions = _checked_emissions(emissions, len(moves) + 1, len(start))
        values = _checked_values(values, emissions.shape[2])
        emitted = [tuple(values[possible].tolist()) for possible in emissions.sum(1) > 0]
        supports = {alphabet: Finite(alphabet) for alphabet in set(emitted)}
        super().__init__(len(emissions), [supports[alphabet] for alphabet in emitted])
        self.register_buffer("initial", torch.tensor(start))
        self.register_buffer("transitions", torch.tensor(moves))
        self.register_buffer("emissions", torch.tensor(emissions))
        self.register_buffer("values", torch.tensor(values))

    def extra_repr(self) -> str:
        return f"p={self.p}, states={len(self.initial)}"

    @cached_property
    def _path(self) -> MarkovChain:
        """Made only when needed, since it stores the transitions twice more."""
        return MarkovChain(self.initial.cpu(), self.transitions.cpu())

    @cached_property
    def _density_kernels(self) -> DensityKernels:
        return DensityKernels()

    def refresh(self) -> Hashable:
        return self.reloads  # without making the path to ask it

    def codes(self, x: Tensor) -> Tensor:
        """The position of each entry among `values`."""
        return torch.bucketize(x, self.values[:-1].to(x))

    def _filter(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The (n, K) belief and the (n, 1) mass at each column of the (n, p) x, as in `__init__.py`.

        They are in float64, for the sake of unlikely states.
        """
        prediction = self.initial
        for j, codes in enumerate(self.codes(x.T.contiguous())):
            belief = columns_of(self.emissions[j], codes).mul_(prediction)
            mass = belief.sum(1, keepdim=True)
            belief /= mass.clamp_min(torch.finfo(mass.dtype).tiny)
            yield belief, mass
            if j < self.p - 1:
                prediction = belief @ self.transitions[j]

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        return self._log_likelihoods(x.reshape(-1, self.p)).reshape(x.shape[:-1]).to(x.dtype)

    def _log_likelihoods(self, x: Tensor) -> Tensor:
        """The (n,) log-probabilities of the rows of the (n, p) x, by the preferred backend."""
        backend = preferred_backend(x)
        if backend == "numba" and len(x):
            from .fused import log_likelihoods

            return log_likelihoods(self, x.detach())
        if backend == "triton" and len(x):
            result = self._density_kernels.log_likelihoods(self, x.detach(), self._log_likelihoods_in_torch)
            if result is not None:
                return result
        return self._log_likelihoods_in_torch(x)

    def _log_likelihoods_in_torch(self, x: Tensor) -> Tensor:
        masses = torch.cat([mass for _, mass in self._filter(x)], 1)
        return masses.log_().sum(1)

    def log_normaliser(self) -> float:
        return 0.0

    def emit(self, path: Tensor, uniforms: Tensor, columns: Tensor | None = None) -> Tensor:
        """(n, k) states and (k, n) uniforms -> (n, k) values, of some columns or of all."""
        columns = torch.arange(self.p, device=path.device) if columns is None else columns
        laws = self.emissions.to(path.device)[columns[:, None], path.T.long()]
        return self.values.to(path.device)[categorical(laws, uniforms).T.contiguous()]

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        path = self._path.simulate(n, rng)
        return self.emit(path, torch.rand(n, self.p, generator=rng, dtype=torch.float64).T)

    def saved_arguments(self) -> dict[str, Any]:
        names = ("initial", "transitions", "emissions", "values")
        return {name: getattr(self, name) for name in names}

    def make_engine(self, request: EngineRequest) -> Engine:
        if request.proposal is None:
            return PathEngine(self, request, self._density_kernels)
        return super().make_engine(request)

    def given(self, x: Tensor) -> ConditionalLaws:
        return PathLaws(x, self.support, self.initial, self.transitions, self.emissions, self.values)

    def inner_models(self) -> Sequence[Model]:
        return [self._path]

    def draw_hidden(self, x: Tensor, noise: Noise) -> Tensor:
        """The path of states: filter forward, then draw backward."""
        beliefs = [belief for belief, _ in self._filter(x)]
        return torch.stack(draw_backward(beliefs, self.transitions, noise.uniform(self.p, torch.float64)), 1)

    def knockoffs_given(self, hidden: Tensor, rows: Rows, inner: Sequence[Draw], held: Tensor) -> Tensor:
        x, noise, _ = rows
        paths = inner[0](hidden.to(x.dtype), noise.child("path"), None)
        every_column = torch.arange(self.p, device=x.device)  # to pick out some would wait for the device
        return torch.where(held, x, self.emit_into(x.repeat(len(paths), 1, 1), paths, every_column, noise))

    def emit_into(self, tables: Tensor, paths: Tensor, columns: Tensor, noise: Noise) -> Tensor:
        """Overwrite some columns of the (copies, n, p) tables with fresh values along their paths."""
        if len(columns) == 0:
            return tables
        for copy, (table, path) in enumerate(zip(tables, paths, strict=True)):
            uniforms = noise.child("emissions", copy).uniform(self.p, torch.float64)[columns]
            table[:, columns] = self.emit(path[:, columns], uniforms, columns).to(table.dtype)
        return tables

    def row_bytes(self) -> int:
        _, states, letters = self.emissions.shape
        return 8 * self.p * (6 + max(states, 3 * letters))


def _checked_emissions(emissions: Any, p: int, states: int) -> np.ndarray:
    emissions = numbers("emissions", emissions)
    if emissions.ndim != 3 or emissions.shape[:2] != (p, states):
        raise ValueError(
            f"emissions must have shape ({p}, {states}, values) to match transitions, not {emissions.shape}. "
            f"For one matrix E throughout, write [E] * {p}."
        )
    return normalised_law("emissions", emissions)


def _checked_values(values: Any, count: int) -> np.ndarray:
    values = numbers("values", range(count) if values is None else values)
    if values.shape != (count,) or (np.diff(values) <= 0).any():
        raise ValueError(
            f"values must be {count} distinct numbers in ascending order, one for each entry along the last "
            f"axis of emissions, not {values.tolist()!r:.60}."
        )
    return values
