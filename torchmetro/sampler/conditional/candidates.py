"""The candidates among which a conditional test ranks the observed value of a unit.

A unit with few states gets them all. A group with more gets exchangeable draws, with equal weights. A
single column with more gets a cyclic lattice, which `lattice.py` explains.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.tables import Table
from ...models.base import Model
from ...models.conditional_law import (
    FEW_STATES,
    all_states,
    log_densities,
    ordered_sum,
    state_count,
    without_faults,
)
from ...models.support import Support, some_value, states
from ...runtime.budget import DEFAULT_BUDGET
from ...runtime.checks import whole_number
from ...runtime.devices import host_default
from ...runtime.noise import Noise, derive_seed
from ...runtime.transfers import to_device
from .draws import FOR_CANDIDATES, unit_draws
from .lattice import Weighed, among_draws, cyclic_lattice
from .rows import ConditionalRows, LawBlock, Sampler
from .tables import column_dtypes, rounded

# The observed value is possible, even if rounding has put it where the density is 0.
_LEAST_OBSERVED_WEIGHT = 1e-300
_BATCH_CELLS = 2**21  # candidates of single finite columns that are weighed at once
_SIDE_BY_SIDE_ROWS = 2**13  # of all the columns whose lattices are made at once. More would leave the cache.


class UnitCandidates(NamedTuple):
    """K values of a unit's m columns in each of n rows, one of which is the observed one.

    Given a row's other columns and its candidates, the observed one is candidate k with probability
    `weights[k]`, independently of the other rows. So whatever is computed from `values` and `weights` alone
    counts as fixed in a test. All three are on the CPU. Never write to them.
    """

    values: Tensor  # (K, n, m) float64, in the model's codes
    weights: Tensor  # (K, n) float64, summing to 1 in each row; some may be 0
    observed: Tensor  # (n,) int64


def unit_candidates(
    source: Sampler | Model,
    table: Table,
    units: Sequence[np.ndarray],
    count: int,
    seed: int,
    *,
    budget: int | None = None,
    positions: Tensor | np.ndarray | None = None,
) -> Iterator[UnitCandidates]:
    """The candidates of each unit in turn, for all rows of a complete table in the model's codes.

    A unit with few states gets them all. Any other gets about `count`, spread evenly over its law. The rows
    are checked at once, and the candidates are made as they are asked for.

    Args:
        source: A `Metro`, or a model.
        budget: Bytes of working memory; by default the sampler's.
        positions: Where the rows stand in the table that the sampler was fitted to. They settle each row's
            fold and its random numbers. By default they run from 0.
    """
    if not len(table.values):
        raise ValueError("X has no rows. Pass at least one.")
    count = whole_number("count", count, 2)
    with host_default():
        places = torch.arange(len(table.values))
        own_positions = places if positions is None else torch.as_tensor(positions).long().cpu()
        if own_positions.shape != places.shape:
            raise ValueError(f"positions must have one entry for each of the {len(places)} rows.")
        if isinstance(source, Model):
            rows = ConditionalRows(source, table, own_positions, None, budget or DEFAULT_BUDGET)
        else:
            rows = source._conditional_rows(table, own_positions, budget)
        rows.model.refresh()
        with rows.working():
            rows.check()
        units = [np.asarray(unit, np.int64) for unit in units]
        coding = rows.model.one_hot
        if coding is None:
            return _CandidateMaker(rows, count, seed).of_units(units)
        letter_units = [coding.whole_positions(unit) for unit in units]
        of_letters = _CandidateMaker(rows.in_letters(), count, seed).of_units(letter_units)
    return (
        made._replace(values=coding.unit_from_letters(unit, made.values))
        for unit, made in zip(units, of_letters, strict=True)
    )


class _CandidateMaker:
    """Makes the candidates of many units, a chunk of units at a time."""

    def __init__(self, rows: ConditionalRows, count: int, seed: int) -> None:
        self._rows = rows
        self._count = count
        self._seed = seed
        self._n = len(rows.positions)
        self._supports = rows.model.support
        self._dtypes = column_dtypes(rows.table)

    def of_units(self, units: list[np.ndarray]) -> Iterator[UnitCandidates]:
        if not units:
            return
        rows = self._rows
        with rows.working():
            # Single columns with one support need the same memory. A group's depends on its own graph too.
            kinds = {self._supports[unit[0]] if len(unit) == 1 else tuple(unit): unit for unit in units}
            work_bytes = max(
                FOR_CANDIDATES.row_bytes(rows, np.sort(unit), self._count) for unit in kinds.values()
            )
            # If the laws of all rows do not fit, they are made again for each chunk, so chunks are large.
            fits = rows.laws_fit()
            kept = list(rows.blocks(work_bytes)) if fits else None
        chunk_cells = min(_BATCH_CELLS, rows.budget // 128) if fits else rows.budget // 32
        most_rows = min(_SIDE_BY_SIDE_ROWS, rows.most_rows(work_bytes))
        for chunk in self._chunks(units, chunk_cells, fits):
            with rows.working():
                made = self._of_chunk(chunk, kept or rows.blocks(work_bytes), most_rows)
            yield from made

    def _chunks(
        self, units: list[np.ndarray], most_cells: int, are_laws_kept: bool
    ) -> Iterator[list[np.ndarray]]:
        """If the laws are kept, a group ends its chunk. It gains nothing from company, and may take long."""
        chunk: list[np.ndarray] = []
        cells = 0
        for unit in units:
            size = state_count([self._supports[j] for j in unit])
            own_cells = self._n * (int(size) + 1 if size <= FEW_STATES else self._count * (len(unit) + 1))
            if chunk and cells + own_cells > most_cells:
                yield chunk
                chunk, cells = [], 0
            chunk.append(unit)
            cells += own_cells
            if are_laws_kept and len(unit) > 1:
                yield chunk
                chunk, cells = [], 0
        if chunk:
            yield chunk

    def _of_chunk(
        self, units: list[np.ndarray], blocks: Iterable[LawBlock], most_rows: int
    ) -> list[UnitCandidates]:
        """Single columns are weighed together, since each alone is too little work for a call."""
        is_listed = [len(unit) == 1 and self._supports[unit[0]].size <= FEW_STATES for unit in units]
        listed = np.unique([unit[0] for unit, yes in zip(units, is_listed, strict=True) if yes])
        together = _FiniteColumns(listed, self._supports, self._n) if len(listed) else None
        pieces: dict[int, list[tuple[Tensor, Weighed]]] = {
            number: [] for number, yes in enumerate(is_listed) if not yes
        }
        on_lattices = sorted({int(units[number][0]) for number in pieces if len(units[number]) == 1})
        for block in blocks:
            if together is not None:
                together.weigh(block)
            lattices: dict[int, Weighed] = {}
            for columns in self._batches(on_lattices, block, most_rows):
                lattices.update(zip(columns, self._lattices(np.array(columns), block), strict=True))
            for number, own in pieces.items():
                unit = np.sort(units[number])
                weighed = lattices[unit[0]] if len(unit) == 1 else self._of_group(unit, block)
                own.append((block.places, weighed))

        made = []
        for number, unit in enumerate(units):
            if together is not None and is_listed[number]:
                values, weights, observed = together.of_column(unit[0])
                values = self._rounded(values, unit).expand(-1, self._n, -1)
                made.append(UnitCandidates(values, weights, observed))
            else:
                made.append(self._joined(unit, pieces.pop(number)))
        return made

    def _rounded(self, values: Tensor, unit: np.ndarray) -> Tensor:
        return rounded(values, [self._dtypes[j] for j in unit], [self._supports[j] for j in unit])

    def _batches(self, columns: list[int], block: LawBlock, most_rows: int) -> Iterator[list[int]]:
        """The ascending columns, in lists that can stand side by side in so many rows."""
        at_once = most_rows // len(block.places)
        alike: dict[Hashable, list[int]] = {}
        for j in columns:
            kind = block.laws.kind_of(j) if at_once > 1 else None
            if kind is None:
                yield [j]
            else:
                alike.setdefault((self._supports[j], kind), []).append(j)
        for own in alike.values():
            yield from (own[start : start + at_once] for start in range(0, len(own), at_once))

    def _lattices(self, columns: np.ndarray, block: LawBlock) -> Iterator[Weighed]:
        """The candidates of each column of one batch."""
        law = block.laws.unit(columns) if len(columns) == 1 else block.laws.side_by_side(columns)
        own = block.laws.observed(columns).T.flatten()
        # Each cell of the table has its own random numbers, whichever columns stand beside it.
        cells = self._rows.positions[block.places] * len(self._supports) + torch.from_numpy(columns)[:, None]
        noise = Noise(derive_seed(self._seed, "lattices"), cells.flatten(), self._rows.device)
        support = self._supports[columns[0]]
        values, log_weights, observed = cyclic_lattice(law, support, own, self._count, noise)
        n = len(block.places)
        return map(Weighed, values.split(n, 1), log_weights.split(n, 1), observed.split(n))

    def _of_group(self, unit: np.ndarray, block: LawBlock) -> Weighed:
        """The candidates of ascending columns."""
        supports = [self._supports[j] for j in unit]
        law = block.laws.unit(unit)
        own = block.laws.observed(unit)
        if state_count(supports) <= FEW_STATES:
            values = to_device(all_states(supports), own.device)[:, None].expand(-1, len(own), -1)
            observed = (values - own).abs().sum(2).argmin(0)
            return Weighed(values, log_densities(law, values), observed)
        noise = self._rows.noise(derive_seed(self._seed, "candidates", *unit.tolist()), block.places)
        drawn = unit_draws(law, supports, own, self._count - 1, noise, FOR_CANDIDATES)
        return among_draws(drawn, own, noise.child("place"))

    def _joined(self, unit: np.ndarray, pieces: list[tuple[Tensor, Weighed]]) -> UnitCandidates:
        """The candidates of all rows, in the unit's own order of columns."""
        own = self._rows.table.values[:, unit.tolist()].cpu().double()
        # The models of two folds may differ in their point masses. Spare candidates repeat the first.
        most = max(len(piece.values) for _, piece in pieces)
        values = torch.empty(most, self._n, len(unit), dtype=torch.float64)
        log_weights = torch.full((most, self._n), -torch.inf, dtype=torch.float64)
        observed = torch.empty(self._n, dtype=torch.int64)
        for places, piece in pieces:
            count = len(piece.values)
            values[:count, places] = piece.values.cpu()
            if count < most:
                values[count:, places] = piece.values[:1].cpu()
            log_weights[:count, places] = piece.log_weights.cpu()
            observed[places] = piece.observed.cpu()

        values = self._rounded(values[..., unit.argsort().argsort().tolist()], unit)
        is_faulty = ~values.isfinite().all(2)
        if is_faulty.any():
            values[is_faulty] = own.new_tensor([some_value(self._supports[j]) for j in unit])
            log_weights[is_faulty] = -torch.inf
        values[observed, torch.arange(self._n)] = own
        weights = _weights(log_weights, observed)
        if len(unit) == 1 and not weights.all():
            # An impossible value may be absurdly far out, and whoever scores it could overflow.
            likeliest = values.gather(0, weights.argmax(0)[None, :, None])
            values = values.where(weights[..., None] > 0, likeliest)
        return UnitCandidates(values, weights, observed)


class _FiniteColumns:
    """The states of c ascending finite columns, and their weights in all n rows, filled in block by block."""

    def __init__(self, columns: np.ndarray, supports: Sequence[Support], n: int) -> None:
        self._columns = columns
        self._sizes = [int(supports[j].size) for j in columns]
        most = max(self._sizes)
        # A column with fewer states than the most repeats its last.
        padded = [states(supports[j]) + states(supports[j])[-1:] * most for j in columns]
        self._states = torch.tensor([own[:most] for own in padded], dtype=torch.float64).T.contiguous()
        self._is_spare = torch.arange(most)[:, None] >= torch.tensor(self._sizes)
        self._weights = torch.empty(most, len(columns), n, dtype=torch.float64)
        self._observed = torch.empty(len(columns), n, dtype=torch.int64)

    def weigh(self, block: LawBlock) -> None:
        own = block.laws.observed(self._columns)
        midpoints = ((self._states[1:] + self._states[:-1]) / 2).T.contiguous()
        observed = torch.searchsorted(midpoints, own.T.contiguous().cpu())
        log_weights = block.laws.each_alone(self._columns, to_device(self._states, own.device))
        log_weights = log_weights.cpu().masked_fill_(self._is_spare[..., None], -torch.inf)
        self._weights.index_copy_(2, block.places, _weights(log_weights, observed))
        self._observed.index_copy_(1, block.places, observed)

    def of_column(self, column: int) -> tuple[Tensor, Tensor, Tensor]:
        """Its (K, 1, 1) states, (K, n) weights and (n,) observed positions."""
        i = int(self._columns.searchsorted(column))
        size = self._sizes[i]
        return self._states[:size, i, None, None], self._weights[:size, i].clone(), self._observed[i].clone()


def _weights(log_weights: Tensor, observed: Tensor) -> Tensor:
    """Probabilities along the first axis."""
    log_weights = without_faults(log_weights)
    weights = log_weights.sub_(log_weights.amax(0)).exp_().nan_to_num_(0.0)
    own = weights.gather(0, observed[None]).clamp_min_(_LEAST_OBSERVED_WEIGHT)
    weights.scatter_(0, observed[None], own)
    return weights.div_(ordered_sum(weights).clone())
