"""The wrapper that gives every statistic the sign-flip property, for one knockoff or several."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..data.columns import group_labels, group_numbers
from ..data.one_hot import find_one_hot
from ..data.shapes import is_same_layout
from ..data.standardising import standardise_
from ..data.tables import read_table
from ..runtime.devices import on_host
from ..runtime.noise import derive_seed, generator, resolve_seed, seeded_globals
from ..typing import GroupsLike, OutcomeLike, TableLike, Task
from .outcome import Outcome, check_outcome, read_outcome, settle_task
from .versions import predict_blanks_, read_versions, reorder_, shuffle


@dataclass(frozen=True)
class Design:
    """All that a statistic sees. Which version of a feature is the original is hidden from it."""

    versions: Tensor  # (versions, n, d) float64, standardised
    columns: np.ndarray  # (d,) the column that each feature comes from
    units: np.ndarray  # (d,) and its group, or the same without groups
    y: Any  # as the user gave it
    task: Task | None  # None if y fits no task, which only a user's own statistic allows
    seed: int
    feature_names: tuple[Hashable, ...]
    source: Any  # the user's X, for its kind, dtype and index only
    blank_share: float  # of all entries, which hold one prediction in every version

    @cached_property
    def inputs(self) -> Tensor:
        """(n, versions * d): the versions side by side."""
        return torch.cat(tuple(self.versions), 1)

    def outcome(self, device: torch.device | str = "cpu") -> Outcome:
        return read_outcome(self.y, self.task, device)


class Scores(NamedTuple):
    values: np.ndarray  # (versions, units); a unit's highest wins, by its margin over the next
    method: str  # what the result says of the statistic
    effects: np.ndarray  # (d,) how much y leans on each feature, in whichever version


class Evidence(NamedTuple):
    W: np.ndarray
    task: Task | None
    method: str
    effects: np.ndarray  # (p,)


class Statistic:
    """Turns importances into statistics W whose sign flips when a variable is swapped with its knockoff."""

    @on_host
    def __call__(
        self,
        X: TableLike,
        Xk: TableLike | Sequence[TableLike],
        y: OutcomeLike,
        *,
        groups: GroupsLike | None = None,
        seed: int | None = None,
    ) -> np.ndarray:
        """Compare each column with its knockoff.

        Args:
            X: The table. If its rows have several axes, a statistic sees them flattened.
            Xk: Its knockoffs: one table, or the list that `sample_copies` returns. Blanks must be those of X.
            y: One outcome for each row.
            groups: Groups to score whole. In one-hot rows each position is a group by default.
            seed: Fixes the random swaps and any training.

        Returns:
            One W for each column, or for each group in order of first appearance. Large W is evidence. With
            several copies it is the margin of the best version, and negative unless that is the original.
        """
        table = read_table(X, blanks=True)
        copies = cast(Sequence[Any], Xk) if _is_list_of_tables(Xk, table.row_shape) else [Xk]
        if groups is None and (one_hot := find_one_hot(table)) is not None:
            groups = one_hot.positions
        task = self.check(table.source, y, None)
        return self.compare(table, copies, y, groups, resolve_seed(seed), task).W

    # Leaving inference mode also enables gradients, which a caller's no_grad would deny to training.
    @torch.inference_mode(False)
    def compare(
        self, X: Any, copies: Sequence[Any], y: Any, groups: Any, seed: int, task: Task | None
    ) -> Evidence:
        """W, and how it came about. `task` is what `check` returned."""
        table = read_table(X, blanks=True)
        versions = read_versions(table, copies)
        values, p = versions.values, len(versions.names)
        units = group_numbers(group_labels(groups, versions.names, table.row_shape), p)[versions.columns]
        order, tied = shuffle(values, units, generator(seed, "swaps"))
        reorder_(values, order[:, units])
        if versions.blank is not None:
            predict_blanks_(values, versions.blank, versions.columns)
        standardise_(values, origin=values[0, 0])
        task = task or settle_task(y, values)
        if tied.all():
            return Evidence(np.zeros(order.shape[1]), task, type(self).__name__, np.zeros(p))

        blank_share = 0.0 if versions.blank is None else float(versions.blank.float().mean())
        design = Design(
            values, versions.columns, units, y, task, seed, versions.feature_names, table.source, blank_share
        )
        with seeded_globals(derive_seed(seed, "statistic"), values.device):
            scores = self.scores(design)
        if (faulty := ~np.isfinite(scores.values).all(0) & ~tied.all(0)).any():
            name = versions.feature_names[faulty[units].argmax()]
            raise ValueError(
                f"The statistic is not finite for feature {name!r}. Make it return finite values; if it "
                "trains a network, lower the learning rate."
            )
        finite = np.nan_to_num(scores.values)
        winners = finite.argmax(0), np.arange(order.shape[1])
        second, best = np.sort(finite, 0)[-2:]
        margins = np.where(tied[winners], 0, best - second)
        effects = np.bincount(versions.columns, scores.effects**2) ** 0.5
        # Adding zero turns -0.0 into 0.0.
        return Evidence(np.where(order[winners] == 0, margins, -margins) + 0.0, task, scores.method, effects)

    def check(self, X: TableLike, y: OutcomeLike, task: Task | None) -> Task | None:
        """Refuse a y that this statistic cannot use, and return the task if it is given or implied.

        `select` asks before it samples.
        """
        check_outcome(y, X, task)
        return task

    def scores(self, design: Design) -> Scores:
        """How much each version of each unit matters; by default, from one `contrast` of them in pairs."""
        count, _, d = design.versions.shape
        contrast = self.contrast(_paired(design)).detach().cpu().double().numpy()
        sums = np.array([np.bincount(design.units, pair) for pair in contrast.reshape(-1, d)])
        effects = abs(contrast).reshape(-1, d).max(0)
        return Scores(np.r_[sums.clip(0), (-sums).clip(0)][:count], type(self).__name__, effects)

    def contrast(self, design: Design) -> Tensor:
        """(d,) how much more each feature's first version matters than its second. It is shown only two."""
        raise NotImplementedError

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(options).replace('_schedule=', '')})"


class TaskStatistic(Statistic):
    """A statistic that reads y as numbers, classes or survival times."""

    task: Task | None

    def check(self, X: TableLike, y: OutcomeLike, task: Task | None) -> Task | None:
        if task and self.task and task != self.task:
            raise ValueError(f"task is {task!r}, but the statistic's own is {self.task!r}. Leave one out.")
        task = super().check(X, y, task or self.task)
        read_outcome(y, task, "cpu", warn=True)
        return task


def difference(importance: Tensor) -> Tensor:
    """(2d,) importances as a (d,) contrast."""
    first, second = importance.chunk(2)
    return first - second


def _is_list_of_tables(Xk: Any, row_shape: tuple[int, ...]) -> bool:
    """Whether it is several copies, and not the rows of one."""
    if not isinstance(Xk, list | tuple) or not len(Xk):
        return False
    first = Xk[0]
    if isinstance(first, Mapping):
        return True
    shape = _leading_shape(first)
    # No table of two rows or more has the shape of its own row.
    return len(shape) >= 2 and not is_same_layout(shape, row_shape)


def _leading_shape(values: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists to judge by their first entries."""
    if isinstance(values, list | tuple):
        return (len(values), *_leading_shape(values[0])) if values else (0,)
    return tuple(getattr(values, "shape", ()))


def _paired(design: Design) -> Design:
    """Any number of versions as two wide ones. An odd one out is set against rows in a random order."""
    versions = design.versions
    if len(versions) == 2:
        return design
    if len(versions) % 2:
        rows = torch.randperm(versions.shape[1], generator=generator(design.seed, "filler"))
        versions = torch.cat([versions, versions[:1, rows.to(versions.device)]])
    pairs = len(versions) // 2
    return replace(
        design,
        versions=versions.unflatten(0, (2, pairs)).transpose(1, 2).flatten(2),
        columns=np.tile(design.columns, pairs),
        units=np.tile(design.units, pairs),
        feature_names=tuple(
            f"{name}#{k}" if k else name for k in range(pairs) for name in design.feature_names
        ),
    )
