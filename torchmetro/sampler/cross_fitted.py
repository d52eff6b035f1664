"""Knockoffs of each row from a model that was fitted without it.

A model that has memorised a row finds the row's own values far likelier than any others, and copies them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..models.base import Model
from ..models.engine import Engine, Rows, panel_bytes
from ..runtime.noise import Noise, generator
from ..runtime.readback import read_on_host
from ..runtime.transfers import to_device
from .blanks import held_around, unmodelled
from .conditional.rows import Served
from .metro import Metro

# How much of a table is hashed at a time.
_CPU_BLOCK_ROWS = 1024
_ACCELERATOR_BLOCK_ENTRIES = 2**24


class Folds:
    """The models of a cross-fit, and which of them serves each row. Derived samplers share it.

    Row i of the fitted table, at position i, is served by `models[numbers[i]]`, which never saw it. The last
    of the models was fitted to all rows, and serves any other row. Conditional draws use `of_moved`.
    """

    def __init__(self, whole: Model, refits: Sequence[Model], rows: Tensor, numbers: Tensor) -> None:
        self.models = [*refits, whole]
        self.count = len(refits)
        self.numbers = numbers
        # A row is known by its other cells, however its blanks are filled in.
        self._blank = rows.isnan().cpu() | unmodelled(whole)
        self._keys = _row_keys(rows, self._blank)

    def of(self, x: Tensor, positions: Tensor) -> Tensor:
        """For rows x at these positions, the number of the model that serves each."""
        places = positions.clamp_max(len(self._keys) - 1)
        same_values = self._keys[places] == _row_keys(x, self._blank[places])
        was_fitted = same_values & (places == positions)
        return torch.where(was_fitted, self.numbers[places], self.count)

    def of_moved(self, x: Tensor, positions: Tensor) -> Tensor:
        """As `of`, but a fitted row is also known away from its position, as in a subset of the table.

        Equal rows take the folds of their fitted twins in turn. The folds were dealt at random, so that is
        as good as knowing which twin is which.

        A new row must not pass for a fitted one, or the value under test would choose the model. So if the
        fitted table has twins, which shows that rows can be equal by chance, then rows are looked up only if
        every one of them is found.
        """
        folds = self.of(x, positions)
        is_placed = folds < self.count
        if is_placed.all():
            return folds
        is_free = torch.ones(len(self._keys), dtype=torch.bool)
        is_free[positions[is_placed]] = False
        twins: dict[int, list[int]] = {}  # the folds of the fitted rows that have each key, last first
        for key, fold in zip(
            self._keys[is_free].tolist()[::-1], self.numbers[is_free].tolist()[::-1], strict=True
        ):
            twins.setdefault(key, []).append(fold)

        keys = _row_keys(x, unmodelled(self.models[-1]).expand(x.shape))[~is_placed]
        found = [twins[key].pop() if twins.get(key) else self.count for key in keys.tolist()]
        has_twins = len(self._keys.unique()) < len(self._keys)
        if not has_twins or self.count not in found:
            folds[~is_placed] = folds.new_tensor(found)
        return folds


class CrossFitted(Metro):
    """A sampler whose `model` is the fit to all rows, and which gives each of those rows to its fold."""

    def __init__(self, folds: Folds, **options: Any) -> None:
        self._folds = folds
        super().__init__(folds.models[-1], **options)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, cross-fitted in {self._folds.count} folds)"

    def _with_options(self, options: dict[str, Any]) -> Metro:
        return CrossFitted(self._folds, **options)

    def _make_engine(self, model: Model, copies: int) -> tuple[Engine, str]:
        # Set-up is costly, so the first fold's engine speaks for all. The others wait until a row needs them.
        first, advice = self._engine_of(0, copies)
        return _ByFold(self, copies, first), advice

    def _engine_of(self, fold: int, copies: int) -> tuple[Engine, str]:
        return super()._make_engine(self._folds.models[fold], copies)

    def _served(self, x: Tensor, positions: Tensor) -> list[Served]:
        folds = self._folds.of_moved(x, positions)
        models = self._folds.models
        return [Served(models[fold], (folds == fold).nonzero()[:, 0]) for fold in folds.unique().tolist()]

    def _held_cells(self, x: Tensor, blank: Tensor, positions: Tensor) -> Tensor:
        folds = self._folds.of(x, positions)
        held = blank.clone()
        for fold in folds.unique().tolist():
            rows = folds == fold
            held[rows] = held_around(self._folds.models[fold], blank[rows], *self._units())
        return held


class _ByFold:
    """The engine that hands each row to the engine of its fold."""

    def __init__(self, sampler: CrossFitted, copies: int, first: Engine) -> None:
        self._sampler = sampler
        self._copies = copies
        self._engines = {0: first}
        self.width = first.width
        self.cells = first.cells
        self.held_share = first.held_share

    def draw(self, x: Tensor, noise: Noise, held: Tensor | None = None) -> Tensor:
        folds = self._sampler._folds.of(x, noise.positions)
        knockoffs = x.new_empty(self._copies, *x.shape)
        for fold in folds.unique().tolist():
            if fold not in self._engines:
                self._engines[fold], _ = self._sampler._engine_of(fold, self._copies)
            rows = (folds == fold).nonzero()[:, 0]
            own = Rows(x, noise, held).take(rows)
            knockoffs[:, to_device(rows, x.device)] = self._engines[fold].draw(*own)
        return knockoffs

    def row_bytes(self, itemsize: int) -> int:
        return self._engines[0].row_bytes(itemsize)

    def panel_bytes(self, device: torch.device, itemsize: int) -> int:
        return panel_bytes(self._engines[0], device, itemsize)

    def describe(self) -> str:
        return self._engines[0].describe()

    def backend_name(self, x: Tensor) -> str:
        return self._engines[0].backend_name(x)


def _row_keys(rows: Tensor, blank: Tensor) -> Tensor:
    """A hash of each row's values in single precision, on the CPU. Blank cells count as 0."""
    multipliers = torch.randint(2**62, rows.shape[1:], generator=generator(0, "row keys")) | 1
    multipliers = to_device(multipliers, rows.device)
    keys = []
    at_once = _CPU_BLOCK_ROWS if rows.is_cpu else max(1, _ACCELERATOR_BLOCK_ENTRIES // rows.shape[1])
    for block, ignored in zip(rows.split(at_once), blank.split(at_once), strict=True):
        bits = block.float().masked_fill(to_device(ignored, rows.device), 0).view(torch.int32)
        keys.append((bits * multipliers).sum(1))
    return read_on_host(torch.cat(keys))
