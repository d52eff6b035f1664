"""The wrapper that gives every statistic the sign-flip property."""

from __future__ import annotations

import random
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._noise import derive_seed, generator, resolve_seed
from .outcome import check_outcome, check_varies
from .pairs import number_groups, read_pairs, standardise


@dataclass(frozen=True)
class Problem:
    """All that a statistic sees. Which of features j and d + j is the original is hidden from it."""

    inputs: Tensor  # (n, 2d) float64, standardised
    y: Any  # as the user gave it
    seed: int
    feature_names: tuple[Hashable, ...]
    source: Any  # the user's X, for its kind, dtype and index only


class Statistic:
    """Turns importances into statistics W whose sign flips when a variable is swapped with its knockoff."""

    def __call__(self, X: Any, Xk: Any, y: Any, *, groups: Any = None, seed: int | None = None) -> np.ndarray:
        """One W for each column, or for each group in order of first appearance. Large W is evidence."""
        seed = resolve_seed(seed)
        pairs = read_pairs(X, Xk)
        check_outcome(y, X)
        check_varies(y)
        numbers, labels = number_groups(groups, len(pairs.names))
        units = torch.tensor(numbers)[pairs.columns.cpu()]
        original, knockoff = pairs.values
        moved = (original != knockoff).any(0).cpu()
        if not moved.any():
            return np.zeros(len(labels))

        # Ordering each pair by its values first makes the fit blind to any swap of the input, so that W
        # flips exactly. The coin then keeps a statistic's bias for one side unrelated to those values.
        coins = torch.rand(len(labels), generator=generator(seed, "swaps")) < 0.5
        swapped = _descending(original, knockoff, units, len(labels)) ^ coins
        arranged = torch.where(swapped[units].to(original.device), pairs.values.flip(0), pairs.values)
        problem = Problem(torch.cat(tuple(standardise(arranged)), 1), y, seed, pairs.feature_names, X)
        with _seeded(derive_seed(seed, "statistic"), original.device):
            contrast = self._contrast(problem).detach().cpu().double().where(moved, 0.0)
        if not contrast.isfinite().all():
            name = pairs.feature_names[int((~contrast.isfinite()).nonzero()[0])]
            raise ValueError(
                f"The statistic is not finite for feature {name!r}. Make it return finite values; if it "
                "trains a network, lower the learning rate."
            )
        W = np.bincount(units.numpy(), contrast.numpy(), len(labels))
        return np.where(swapped.numpy(), -W, W) + 0.0  # adding zero turns -0.0 into 0.0

    def _contrast(self, problem: Problem) -> Tensor:
        """(d,) how much more feature j matters than feature d + j."""
        raise NotImplementedError

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(options)})"


def difference(importance: Tensor) -> Tensor:
    """(2d,) importances as a (d,) contrast."""
    first, second = importance.chunk(2)
    return first - second


def _descending(original: Tensor, knockoff: Tensor, units: Tensor, count: int) -> Tensor:
    """For each unit, whether the original is the larger at the first entry where the two differ."""
    rows = (original != knockoff).to(torch.uint8).argmax(0, keepdim=True)
    signs = (original.gather(0, rows) - knockoff.gather(0, rows))[0].sign().cpu().numpy()
    differing = np.flatnonzero(signs)
    moved, first = np.unique(units.numpy()[differing], return_index=True)
    descending = np.zeros(count, dtype=bool)
    descending[moved] = signs[differing[first]] > 0
    return torch.from_numpy(descending)


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators that users' modules and estimators draw from, and put them back after."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerators = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(accelerators, device_type=device.type if accelerators else "cuda"):
        try:
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            for accelerator in accelerators:
                state = torch.Generator(accelerator).manual_seed(seed).get_state()
                getattr(torch, device.type).set_rng_state(state, accelerator)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
