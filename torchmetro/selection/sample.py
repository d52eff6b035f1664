"""Which rows and columns a selection uses, when X or y has gaps."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..data.containers import take_rows
from ..data.standardising import standardised
from ..data.tables import Table, has_blanks, refuse_blanks
from ..fitting.imputation import nearly_blank
from ..models.base import Model
from ..sampler import Metro
from ..sampler.blanks import unmodelled
from ..statistics.outcome import read_outcome, settle_task
from ..typing import Missing, Task
from .absent_outcomes import absence_warnings
from .compositions import constant_sum_columns, constant_sum_warning
from .dependence import dependence_warnings
from .missing import Blanks, KnownOutcome, MissingReport, complete_rows
from .observed import observed_outcome


class Sample:
    """`table` has the `given` rows that are to be modelled. `y` belongs to those that have an outcome."""

    def __init__(self, table: Table, y: Any, missing: Missing, sampler: Any) -> None:
        n, self.given, self._cells = len(table.values), table, 0
        self._kept, self.left_out = np.arange(n), np.empty(0, int)
        self._observed = observed_outcome(y, table.source)
        if has_blanks(table.values):
            if missing == "refuse":
                refuse_blanks(table, "Leave `missing` out to accept blanks.")
            blank = table.values.isnan().cpu().numpy()
            self._cells, self.left_out = int(blank.sum()), np.flatnonzero(nearly_blank(blank))
            self._kept = complete_rows(table) if missing == "drop" else self._kept
        model = sampler.model if isinstance(sampler, Metro) else sampler
        if isinstance(model, Model) and model.p == table.values.shape[1]:
            self.left_out = np.union1d(self.left_out, np.flatnonzero(unmodelled(model)))
        self._known = np.flatnonzero(self._observed.known[self._kept])
        if len(self._known) < 2:
            raise ValueError(
                f"Only {len(self._known)} row(s) are complete and have an outcome. Leave `missing` out."
            )
        self.table = table if len(self._kept) == n else table.take(self._kept)
        self.checked_y = self._observed.filled
        self.y = self.checked_y if len(self._known) == n else self._observed.of(self._kept[self._known])

    @property
    def has_outcome(self) -> np.ndarray:
        """For each row of `table`."""
        return self._observed.known[self._kept]

    def with_outcome(self) -> Table:
        """The rows that `y` belongs to."""
        return self.table if len(self._known) == len(self._kept) else self.table.take(self._known)

    def doubts(
        self, outcome: KnownOutcome | None, units: np.ndarray, fixed: tuple[int, ...]
    ) -> tuple[list[str], tuple[int, ...]]:
        """Reasons to doubt the FDR that need no model of X, and any columns that sum to a constant."""
        doubts = [
            *dependence_warnings(self.values_with_outcome(), outcome and outcome.outcome),
            *absence_warnings(self.table, self.has_outcome, fixed),
        ]
        if constant_sum := constant_sum_columns(self.table, units, fixed, self.left_out):
            doubts.append(constant_sum_warning([self.table.names[j] for j in constant_sum]))
        return doubts, constant_sum

    def values_with_outcome(self) -> Tensor:
        rows = self._kept[self._known]
        return self.given.values if len(rows) == len(self.given.values) else self.given.values[rows]

    def outcome(self, task: Task | None) -> KnownOutcome | None:
        """None if y fits no task, which only a user's own statistic allows."""
        if task is None and self._cells:  # class codes must not be drawn for as if they were numbers
            task = settle_task(self.y, standardised(self.values_with_outcome().double())[None])
        with suppress(ValueError, TypeError):
            return KnownOutcome(read_outcome(self.y, task, "cpu"), self._known)
        return None

    def blanks(self, sampler: Any, missing: Missing, outcome: KnownOutcome | None) -> Blanks | None:
        if not self._cells or (missing == "drop" and not len(self.left_out)):
            return None
        if missing == "draw" and outcome is None:
            raise ValueError(
                "Blanks are drawn given numbers, classes or survival times, and y is none. Pass "
                "`missing='hold'`."
            )
        return Blanks(self.table, sampler, "hold" if missing == "drop" or outcome is None else missing)

    def for_statistic(self, knockoffs: list[Table]) -> list[Table]:
        """The table, then its knockoffs: on the rows with an outcome, and with 0 in the columns left out."""
        versions = [self.table, *knockoffs]
        if len(self._known) < len(self._kept):
            source = take_rows(self.table.source, self._known)
            versions = [replace(one, source=source, values=one.values[self._known]) for one in versions]
            versions = [one.without_unused_labels() for one in versions]
        if len(self.left_out):
            versions = [_zeroed(one, self.left_out) for one in versions]
        return versions

    def report(self, blanks: Blanks | None) -> MissingReport:
        dropped = len(self.given.values) - len(self._kept)
        return MissingReport(
            cells=self._cells,
            treatment="drop" if dropped else blanks.treatment if blanks else None,
            rows_dropped=dropped,
            rows_without_outcome=int((~self._observed.known).sum()),
            columns_left_out=tuple(self.given.names[j] for j in self.left_out),
        )


def _zeroed(table: Table, columns: np.ndarray) -> Table:
    values = table.values.clone()
    values[:, columns] = 0
    categories = list(table.schema.categories)
    for j in columns:
        categories[j] = None
    return replace(table, values=values, schema=replace(table.schema, categories=tuple(categories)))
