"""Checks that a table's rows are possible under a model, before any of them is swept.

A CPU *examines* the rows in small blocks, and stops at the first fault. An accelerator first screens them all
(`screening.py`), and the host reads the outcome once. Only the blocks with a suspect are then examined.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..data.tables import Table
from ..models.base import Model, placed_copy
from ..models.engine import Engine
from ..models.factors import Factor
from ..models.support import Finite, Real, Support, by_support, dtype_holds, inside
from ..runtime.blocks import even_blocks, in_blocks
from ..runtime.devices import Placements
from ..runtime.readback import read_together
from ..runtime.transfers import to_device
from .engine import SweepEngine
from .feed import RowFeed
from .screening import LARGEST_SINGLE, Screen, largest_terms

# A block that is examined has about this many entries, which stay in a CPU's cache.
_EXAMINED_ENTRIES = 2**19
_FEWEST_EXAMINED_ROWS = 64
# The working memory of a check, for each column and for each term of the largest factor.
_NUMBERS_PER_COLUMN = 8
_NUMBERS_PER_TERM = 32
_COARSE_SAMPLE_ROWS = 256


class RowCheck:
    """Refuses rows that the model cannot have made, and a trace that is wrong at them.

    Args:
        engine: None for conditional draws, which have none. The model's own density is then checked.
        placed: The sampler's cache of copies of the model.
        screens: Its cache of screens.
    """

    def __init__(
        self,
        table: Table,
        model: Model,
        engine: Engine | None,
        feed: RowFeed,
        placed: Placements,
        screens: Placements,
    ) -> None:
        self._table = table
        self._model = model
        self._engine = engine
        self._feed = feed
        self._placements = placed
        self._screens = screens
        self._alike = by_support(model.support)
        self._is_positive = isinstance(engine, SweepEngine) and bool(np.isfinite(engine.log_range))
        if engine is None and model.fit_report is not None:  # only a value that is far out can overflow
            self._is_positive = all(support.size < math.inf for support in self._alike)
        # A sweep sees only the factors, which may cost far less than the model's own function.
        has_factors = isinstance(engine, SweepEngine) and not engine.spec.black_box
        self._needs_term_sizes = has_factors and not self._is_positive

    def row_bytes(self) -> int:
        """The working memory for one row."""
        itemsize = self._feed.dtype.itemsize
        if self._engine is None:
            factors = [module for module in self._model.modules() if isinstance(module, Factor)]
            most_terms = max((len(factor.variables) for factor in factors), default=0)
            return itemsize * _NUMBERS_PER_TERM * max(self._model.p, most_terms)
        if not isinstance(self._engine, SweepEngine):
            return self._engine.row_bytes(itemsize)  # such an engine's draw outweighs its model's density
        most_terms = 0 if self._is_positive else self._engine.most_terms
        return itemsize * (_NUMBERS_PER_COLUMN * self._model.p + _NUMBERS_PER_TERM * most_terms)

    def run(self, most_rows: int, kept_bytes: int) -> Tensor:
        """Returns the places in the table of the rows whose terms are too large for single precision.

        Up to `kept_bytes` of rows from the host stay on the device, and need not be sent again to be drawn.
        """
        dtype = self._feed.dtype
        _check_dtypes(self._table, self._alike)
        values = self._table.values
        examined_rows = min(most_rows, max(_FEWEST_EXAMINED_ROWS, _EXAMINED_ENTRIES // self._model.p))
        none = torch.empty(0, dtype=torch.int64)
        if self._feed.device.type == "cpu":
            self._warn_of_coarse_columns(self._spaced_rows().cpu())
            sizes = torch.empty(len(values), dtype=dtype) if self._needs_term_sizes else None
            self._examine(slice(0, len(values)), examined_rows, sizes)
        else:
            findings = self._screen(most_rows, kept_bytes)
            if findings.is_meta:
                return none
            findings, spaced_rows = read_together([findings, self._spaced_rows()])
            self._warn_of_coarse_columns(spaced_rows)
            sizes = findings if self._needs_term_sizes else None
            is_suspect = findings if sizes is None else ~sizes.isfinite()
            if is_suspect.any():
                for block in even_blocks(len(values), examined_rows):
                    if is_suspect[block].any():
                        self._examine(block, examined_rows, sizes)

        self._model.check_trace(values, self._feed.positions, sizes)
        if sizes is None or dtype != torch.float32:
            return none
        return (sizes > LARGEST_SINGLE).nonzero()[:, 0]

    def _screen(self, most_rows: int, kept_bytes: int) -> Tensor:
        """For each row its `Screen.term_sizes` if those are needed, or else whether it is a suspect."""
        values = self._table.values
        dtype = self._feed.dtype if self._needs_term_sizes else torch.bool
        findings = values.new_empty(len(values), dtype=dtype)

        def screen_block(block: slice, x: Tensor) -> Tensor:
            # A screen may share the model's own factors, which move with it.
            key = x.device, x.dtype, self._model.device
            if key not in self._screens:
                factors = self._model.factorise() if self._needs_term_sizes else None
                self._screens[key] = Screen(self._model, factors, x)
            screen: Screen = self._screens[key]
            if self._needs_term_sizes:
                return screen.term_sizes(x)
            if self._is_positive:
                return screen.suspects(x, None)
            log_prob = self._placed().unchecked_log_prob
            # A sweep that has no terms to look at, or no engine to say what a row costs.
            is_black_box = isinstance(self._engine, SweepEngine | None)
            return screen.suspects(x, partial(screen.in_pieces, log_prob) if is_black_box else log_prob)

        self._feed.run(most_rows, screen_block, lambda block: findings[block], kept_bytes=kept_bytes)
        return findings

    def _placed(self) -> Model:
        return placed_copy(self._model, self._feed.device, self._placements)

    @cached_property
    def _factors(self) -> Sequence[Factor] | None:
        return self._placed().factorise() if self._needs_term_sizes else None

    def _examine(self, rows: slice, most_rows: int, sizes: Tensor | None) -> None:
        """Raise the error for the first fault among these rows. Write their largest terms into `sizes`."""

        def examine_part(part: slice, following: slice | None) -> None:
            block = slice(rows.start + part.start, rows.start + part.stop)
            x = self._model.as_floats(self._table.values[block].to(self._feed.device))
            self._refuse_outside_supports(x, block)
            if self._is_positive:
                return
            factors = self._factors
            found = self._placed().unchecked_log_prob(x) if factors is None else largest_terms(factors, x)
            for row in (~found.isfinite()).nonzero()[:1, 0].tolist():
                position = self._feed.positions_of(block)[row : row + 1]
                # The row is not to be blamed if it is the trace that is wrong.
                self._model.check_trace(x[row : row + 1], position)
                factors = self._placed().factorise() if self._engine is None else factors
                raise _impossible(x[row], float(found[row]), self._table, factors, int(position))
            if sizes is not None:
                sizes[block] = found

        in_blocks(rows.stop - rows.start, most_rows, examine_part)

    def _refuse_outside_supports(self, x: Tensor, block: slice) -> None:
        supports = self._model.support
        if set(self._alike) == {Real()} or bool((allowed := inside(x, supports)).all()):
            return
        row, j = (~allowed).nonzero()[0].tolist()
        remedy = "Correct the value or widen the support."
        if self._model.fit_report is not None:
            remedy = (
                "No row that the model was fitted to had that value. Correct it, or fit the model to these "
                "rows too, which is safe since the fit never sees y."
            )
        raise ValueError(
            f"X has {float(x[row, j]):.10g} in row {int(self._feed.positions_of(block)[row])}, "
            f"{self._table.column(j)}, outside the model's support there, {_brief(supports[j])}. {remedy}"
        )

    @cached_property
    def _continuous_columns(self) -> list[int]:
        """Those that the user has called continuous. `fit` has seen to that itself."""
        if self._model.fit_report is not None:
            return []
        return [j for support, columns in self._alike.items() if isinstance(support, Real) for j in columns]

    def _spaced_rows(self) -> Tensor:
        """The continuous columns of a few evenly spaced rows."""
        if not self._continuous_columns:
            return torch.empty(0, 0)
        values = self._table.values
        columns = to_device(torch.tensor(self._continuous_columns), values.device)
        return values[:: 1 + len(values) // _COARSE_SAMPLE_ROWS][:, columns]

    def _warn_of_coarse_columns(self, spaced_rows: Tensor) -> None:
        # The first row usually has no whole number, which spares the call all the rest.
        first_row = spaced_rows[:1].double()
        candidates = (first_row == first_row.round()).any(0).nonzero()[:, 0]
        if not len(candidates):
            return
        x = spaced_rows[:, candidates].double()
        levels = (x.sort(0).values.diff(dim=0) != 0).sum(0) + 1
        is_whole = (x == x.round()).all(0)
        coarse = candidates[is_whole & (levels > 1) & (levels <= len(x) // 10)].tolist()
        if coarse:
            column = self._table.column(self._continuous_columns[coarse[0]])
            others = f" (as do {len(coarse) - 1} other columns)" if len(coarse) > 1 else ""
            warnings.warn(
                f"X's {column} holds a few whole numbers{others}, but the model is continuous there, so a "
                "knockoff can be told from its original. Fit a model to X, or give a discrete support.",
                stacklevel=8 if self._engine is None else 7,
            )


def _impossible(
    x: Tensor, value: float, table: Table, factors: Sequence[Factor] | None, row: int
) -> ValueError:
    where = f"row {row}"
    for factor in factors or ():
        terms = factor.terms(x[None])[0]
        for clique in (~terms.isfinite()).nonzero()[:1, 0].tolist():
            value = float(terms[clique])
            where = f"row {row}, {' and '.join(map(table.column, factor.variables[clique].tolist()))}"
    if value == -math.inf:
        return ValueError(
            f"The model gives zero density to X at {where}. Correct or drop the row, or change the model."
        )
    return ValueError(
        f"The model's log-density is {value} at X's {where}. "
        "Make it a number or -inf throughout the supports."
    )


def _check_dtypes(table: Table, alike: dict[Support, list[int]]) -> None:
    """Knockoffs come back in each column's own dtype, which must hold every value that they may take."""
    dtypes = table.dtypes()
    bfloat = table.values.dtype == torch.bfloat16
    for support, columns in alike.items():
        for dtype, j in {dtypes[j]: j for j in reversed(columns)}.items():
            if not dtype_holds(dtype, support, bfloat):
                raise ValueError(
                    f"X's {table.column(j)} has dtype {'bfloat16' if bfloat else dtype}, which cannot "
                    f"hold every value of its support, {_brief(support)}. Convert it to float64."
                )


def _brief(support: Support) -> str:
    if isinstance(support, Finite) and len(support.values) > 8:
        return f"Finite({len(support.values)} values from {support.low:g} to {support.high:g})"
    return repr(support)
