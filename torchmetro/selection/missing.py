"""What a selection does about blank cells: hold them with their neighbours, or draw them given y."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ..data.columns import brief
from ..data.tables import Table, read_table
from ..fitting.imputation import impute, nearly_blank, usual_share
from ..runtime.noise import derive_seed
from ..runtime.progress import progress_bar
from ..sampler import Metro
from ..sampler.blanks import unmodelled, with_stand_ins
from ..sampler.refilling import Refiller, draw_codes, held_cells
from ..statistics.mlr.filling import OutcomeModel
from ..statistics.outcome import Outcome
from ..statistics.versions import encode_versions
from ..typing import Missing
from .knockoffs import draw_copies

# Holding is exact, so it is the default while it copies at most these shares of all cells, and of any column.
_HELD_IN_ALL, _HELD_IN_ONE = 0.12, 0.5
_CANDIDATES, _FEWEST_ROUNDS, _MOST_ROUNDS = 3, 3, 12
_TREATMENTS = {
    "hold": "They were held with their neighbours, which is exact if they are missing completely at random.",
    "draw": "They were drawn given y and the rest of their row, so the guarantee also assumes that they are "
    "missing at random, and that the statistic's regression of y is about right.",
}


@dataclass(frozen=True, kw_only=True)
class MissingReport:
    """What a selection did about missing values. Printing it says what the guarantee then assumes.

    Attributes:
        cells: How many cells of X were blank.
        treatment: "hold", "draw" or "drop"; None if no cell needed one.
        rows_dropped: For having a blank.
        rows_without_outcome: They served the model of X, but not the statistic.
        columns_left_out: For being almost all blank, here or where the model was fitted. They are neither
            selected nor adjusted for.
    """

    cells: int = 0
    treatment: str | None = None
    rows_dropped: int = 0
    rows_without_outcome: int = 0
    columns_left_out: tuple[Hashable, ...] = ()

    def __str__(self) -> str:
        parts = [f"{self.cells:,} cell(s) of X were missing."] * bool(self.cells)
        if self.columns_left_out:
            parts.append(f"Left out for being almost all blank: {brief(self.columns_left_out)}.")
        if self.treatment == "drop":
            parts.append(
                f"The {self.rows_dropped:,} row(s) with a blank were dropped, which assumes that cells are "
                "missing completely at random."
            )
        elif self.treatment:
            parts.append(_TREATMENTS[self.treatment])
        if self.rows_without_outcome:
            parts.append(
                f"{self.rows_without_outcome:,} row(s) had no outcome, and were left out of the statistic, "
                "which assumes that no null column helps to decide which rows these are."
            )
        return " ".join(parts)


class KnownOutcome(NamedTuple):
    outcome: Outcome
    rows: np.ndarray  # of X, that it belongs to


def check_missing(missing: Missing | None) -> Missing:
    if missing is not None and missing not in get_args(Missing):
        raise ValueError(f"missing must be one of {get_args(Missing)}, not {missing!r}.")
    return missing or "auto"


def complete_rows(table: Table) -> np.ndarray:
    """The positions of the rows with no blank, outside the columns that are almost all blank."""
    blank = table.values.isnan().cpu().numpy()
    rows = np.flatnonzero(~blank[:, ~nearly_blank(blank)].any(1))
    if len(rows) < 2:
        raise ValueError(
            f"Only {len(rows)} of X's {len(blank):,} rows are complete, too few to drop the others. "
            "Leave `missing` out."
        )
    return rows


class Blanks:
    """The blank cells of a table under a sampler, and the way to treat them, which never looks at a value."""

    def __init__(self, X: Any, sampler: Any, missing: str) -> None:
        if not isinstance(sampler, Metro):
            raise TypeError(
                f"X has missing values, and {type(sampler).__name__} has no model to treat them by. Use a "
                "Metro sampler, or pass `missing='drop'`."
            )
        self._sampler = sampler
        self._given = read_table(X, blanks=True)
        self._table = read_table(self._given, sampler.model.schema, blanks=True)  # in the model's codes
        self._ignored = unmodelled(sampler.model)
        self._cells = self._table.values.isnan().cpu() & ~self._ignored
        self.treatment = None if not self._cells.any() else missing
        if self.treatment and sampler.model.one_hot is not None:
            # Blanks are drawn cell by cell, which would mix the channels of different letters.
            if missing == "draw":
                raise ValueError("Blanks in one-hot rows cannot be drawn. Pass `missing='hold'` or 'drop'.")
            self.treatment = "hold"
        if self.treatment == "auto":
            moving = ~np.isin(np.arange(sampler.model.p), sampler.fixed) & ~self._ignored.numpy()
            copied = (held_cells(sampler, self._cells) & ~self._cells)[:, moving].double().mean(0)
            dear = copied.mean() > _HELD_IN_ALL or (copied > _HELD_IN_ONE).any()
            self.treatment = "draw" if dear else "hold"

    def knockoffs(self, copies: int, seed: int, known: KnownOutcome | None = None) -> list[Table]:
        """Knockoffs that are blank where X is."""
        sampler, table = self._sampler, self._table
        if self.treatment != "draw":
            return draw_copies(sampler, self._given, copies, seed, hold=True)
        filled = self._drawn(known, derive_seed(seed, "blanks"))
        # The drawn values then go again, so that errors of the outcome model cannot confirm themselves.
        kept = (self._cells | self._ignored).to(filled.device)
        moved = draw_codes(sampler, replace(table, values=filled), copies, seed)
        return [self._given.with_values(torch.where(kept, table.values, one), table.schema) for one in moved]

    def _drawn(self, known: KnownOutcome | None, seed: int) -> Tensor:
        """The table's values, with its blanks drawn by a Markov chain that starts from regressions on X."""
        table, refiller, blank = self._table, Refiller(self._sampler, self._cells), self._cells.numpy()
        unseen = (self._ignored | self._cells.all(0)).to(table.values.device)
        start = replace(table, values=with_stand_ins(self._sampler.model, table.values, unseen))
        values = refiller.possible(
            replace(table, values=torch.from_numpy(impute(start, seed)).to(table.values))
        )
        rng, regression = np.random.default_rng(seed), None
        # The more is blank, the more slowly the cells and the regression settle each other.
        rounds = min(_FEWEST_ROUNDS + round(25 * usual_share(blank)), _MOST_ROUNDS)
        with progress_bar(rounds, "blank cells", "round") as bar:
            for number in range(rounds):
                versions = values.repeat(1 + _CANDIDATES, 1, 1)
                versions[:, refiller.rows] = refiller.candidates(
                    values, _CANDIDATES, derive_seed(seed, number)
                )
                choices = rng.integers(1, len(versions), size=blank.shape)
                if known is not None:
                    features = encode_versions(
                        versions[:, known.rows].cpu().double(), [table.schema] * len(versions)
                    )
                    regression = regression or OutcomeModel(known.outcome, features, blank[known.rows], rng)
                    choices[known.rows] = regression.choose(features, search=number in (0, rounds // 2))
                values = versions.gather(0, torch.from_numpy(choices).to(values.device)[None])[0]
                bar.update()
        return values
