"""The wrapper that gives every statistic the sign-flip property."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.columns import group_labels, group_numbers
from ..data.noise import derive_seed, generator, resolve_seed, seeded_globals
from ..typing import GroupsLike, OutcomeLike, TableLike
from .outcome import Task, check_outcome, check_varies, read_outcome
from .pairs import read_pairs, standardise


@dataclass(frozen=True)
class Design:
    """All that a statistic sees. Which of features j and d + j is the original is hidden from it."""

    inputs: Tensor  # (n, 2d) float64, standardised
    y: Any  # as the user gave it
    seed: int
    feature_names: tuple[Hashable, ...]
    source: Any  # the user's X, for its kind, dtype and index only


class Statistic:
    """Turns importances into statistics W whose sign flips when a variable is swapped with its knockoff."""

    # Leaving inference mode also enables gradients, which a caller's no_grad would deny to training.
    @torch.inference_mode(False)
    def __call__(
        self,
        X: TableLike,
        Xk: TableLike,
        y: OutcomeLike,
        *,
        groups: GroupsLike | None = None,
        seed: int | None = None,
    ) -> np.ndarray:
        """Compare each column with its knockoff.

        Args:
            X: The table.
            Xk: Its knockoffs.
            y: One outcome for each row.
            groups: Groups to score whole.
            seed: Fixes the random swaps and any training.

        Returns:
            One W for each column, or for each group in order of first appearance. Large W is evidence.
        """
        seed = resolve_seed(seed)
        pairs = read_pairs(X, Xk)
        self.check(X, y)
        numbers = group_numbers(group_labels(groups, pairs.names), len(pairs.names))
        count = int(numbers.max()) + 1
        units = torch.tensor(numbers)[pairs.columns.cpu()]
        original, knockoff = pairs.values
        moved = (original != knockoff).any(0).cpu()
        if not moved.any():
            return np.zeros(count)

        # Ordering each pair by its values first makes the fit blind to any swap of the input, so that W
        # flips exactly. The coin then keeps a statistic's bias for one side unrelated to those values.
        coins = torch.rand(count, generator=generator(seed, "swaps")) < 0.5
        swapped = _descending(original, knockoff, units, count) ^ coins
        arranged = torch.where(swapped[units].to(original.device), pairs.values.flip(0), pairs.values)
        design = Design(torch.cat(tuple(standardise(arranged)), 1), y, seed, pairs.feature_names, X)
        with seeded_globals(derive_seed(seed, "statistic"), original.device):
            contrast = self.contrast(design).detach().cpu().double().where(moved, 0.0)
        if not contrast.isfinite().all():
            name = pairs.feature_names[int((~contrast.isfinite()).nonzero()[0])]
            raise ValueError(
                f"The statistic is not finite for feature {name!r}. Make it return finite values; if it "
                "trains a network, lower the learning rate."
            )
        W = np.bincount(units.numpy(), contrast.numpy(), count)
        return np.where(swapped.numpy(), -W, W) + 0.0  # adding zero turns -0.0 into 0.0

    def check(self, X: TableLike, y: OutcomeLike) -> None:
        """Refuse a y that this statistic cannot use. `select` asks before it samples."""
        check_outcome(y, X)
        check_varies(y)

    def contrast(self, design: Design) -> Tensor:
        """(d,) how much more feature j matters than feature d + j."""
        raise NotImplementedError

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(options).replace('_schedule=', '')})"


class TaskStatistic(Statistic):
    """A statistic that reads y as numbers or as classes."""

    task: Task | None

    def check(self, X: TableLike, y: OutcomeLike) -> None:
        super().check(X, y)
        read_outcome(y, self.task, "cpu")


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
