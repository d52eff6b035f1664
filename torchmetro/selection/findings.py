"""What the results of `select` and of `conditional_test` share: naming, printing and mapping discoveries."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.columns import brief, group_numbers
from ..typing import Task
from .coordinates import coordinates, region
from .maps import Pixels, PlottedEvidence, draw_map
from .missing import MissingReport
from .plotting import short_labels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_PRINTED = 50  # lines of a table
MOST_LEADERS = 5  # that an empty result names
NOT_A_PROOF = "An empty selection does not show that nothing matters."
NEXT_TIME = "Settle in advance next time, since a second try on these data voids the guarantee:"
MORE_POWER = "more rows, a higher `fdr`, or groups for near-duplicate columns."

_READINGS = {"regression": "numbers", "classification": "classes", "survival": "censored survival times"}
_LINE_WIDTH = 110
_LONGEST_NAME = 44
_MOST_MEMBERS = 3  # that a group's line names


class Findings:
    """The base of both results, which supply the attributes below as their fields.

    A *unit* is a column, or a group if there are groups. Units are numbered in order of first appearance.
    """

    selected: np.ndarray
    columns: tuple[Hashable, ...]
    groups: tuple[Hashable, ...] | None
    fixed: tuple[int, ...]
    shape: tuple[int, ...]
    fdr: float
    task: Task | None
    statistic: str
    warnings: tuple[str, ...]
    missing: MissingReport
    untestable: tuple[int, ...]

    @property
    def names(self) -> list[Hashable]:
        """The labels of the selected columns; their positions if X had none."""
        return [self.columns[j] for j in self.selected]

    @property
    def selected_groups(self) -> list[Hashable] | None:
        """The labels of the selected groups, or None without groups."""
        return None if self.groups is None else list(dict.fromkeys(self.groups[j] for j in self.selected))

    @property
    def _unit(self) -> str:
        return "column" if self.groups is None else "group"

    @property
    def _labels(self) -> tuple[Hashable, ...]:
        """The label of each unit."""
        return self.columns if self.groups is None else tuple(dict.fromkeys(self.groups))

    @property
    def _is_shaped(self) -> bool:
        """Whether a row is an image or the like, whose columns are known by their coordinates."""
        return len(self.shape) > 1

    def _units(self) -> np.ndarray:
        """The number of each column's unit."""
        return group_numbers(self.groups, len(self.columns))

    def _mask(self, positions: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(self.columns)), positions)

    def _left_out(self) -> list[int]:
        return [self.columns.index(name) for name in self.missing.columns_left_out]

    def _tested_units(self) -> np.ndarray:
        """The units that have a column which is neither fixed nor left out."""
        return np.unique(self._units()[~self._mask([*self.fixed, *self._left_out()])])

    def _chosen(self) -> np.ndarray:
        """For each unit, whether it was selected."""
        return np.isin(np.arange(len(self._labels)), self._units()[self.selected])

    def _members(self, units: Iterable[int]) -> list[np.ndarray]:
        """The positions of the columns of each of these units, less the fixed ones."""
        unit_of_column = np.where(self._mask(self.fixed), -1, self._units())
        return [np.flatnonzero(unit_of_column == unit) for unit in units]

    def _regions(self, units: Iterable[int]) -> list[str]:
        return [region(members, self.shape) for members in self._members(units)]

    def _unit_names(self, units: Sequence[int] | np.ndarray) -> list[str]:
        """What to call these units in prose or on an axis. In an image, a place says more than a number."""
        every_label = self._labels
        labels = [every_label[unit] for unit in units]
        if self._is_shaped and not any(isinstance(label, str) for label in labels):
            return self._regions(units)
        return [str(label) for label in labels]

    def _name_columns(self, positions: Sequence[int]) -> str:
        """The first few of these columns, for a sentence."""
        if self._is_shaped:
            indices: list[Any] = [list(index) for index in coordinates(positions, self.shape)]
            return brief(indices)
        return brief([self.columns[j] for j in positions])

    def _column_frame(self, evidence: dict[str, Any], flags: dict[str, tuple[int, ...]]) -> pd.DataFrame:
        """One row for each column. Evidence that is None, and flags that no column has, are left out."""
        import pandas as pd

        fields = {
            "column": list(self.columns),
            "coordinates": coordinates(range(len(self.columns)), self.shape) if self._is_shaped else None,
            "group": None if self.groups is None else list(self.groups),
            **evidence,
            "selected": self._mask(self.selected),
        }
        for name, positions in {"fixed": self.fixed, **flags}.items():
            fields[name] = self._mask(positions) if positions else None
        return pd.DataFrame({name: values for name, values in fields.items() if values is not None})

    def _unit_table(self, units: np.ndarray, evidence: dict[str, Any], total: int) -> str:
        """A line for each of these units, which are the first of `total`. `evidence` is in their order."""
        import pandas as pd

        labels = self._labels
        fields = {self._unit: short_labels([labels[unit] for unit in units], _LONGEST_NAME, among=labels)}
        if self._is_shaped:
            fields["coordinates"] = self._regions(units)
        elif self.groups is not None:
            fields["columns"] = [self._list_members(members) for members in self._members(units)]
        lines = printed_table(pd.DataFrame(fields | evidence), total).splitlines()
        return "\n".join(line.rstrip() for line in lines)

    def _list_members(self, members: np.ndarray) -> str:
        named = members[:_MOST_MEMBERS]
        longest = _LONGEST_NAME // len(named)
        text = ", ".join(short_labels([self.columns[j] for j in named], longest, among=self.columns))
        return text if len(named) == len(members) else f"{text} and {len(members) - len(named)} more"

    def _headline_for(self, rule: str) -> str:
        counts = f"{self._chosen().sum()} of {len(self._tested_units())}"
        return f"Selected {counts} {self._unit}s at FDR {self.fdr:g} ({rule})"

    def _promise(self) -> str:
        """The guarantee, as a clause that its conditions follow."""
        return f"On average at most {100 * self.fdr:g}% of the {self._unit}s selected this way are false"

    def _method(self) -> str:
        sentences = []
        if self.statistic:
            sentences.append(f"Statistic: {self.statistic}.")
        if self.task:
            sentences.append(f"y was read as {_READINGS[self.task]}.")
        if self.fixed:
            sentences.append(f"Adjusted for {len(self.fixed)} fixed column(s).")
        return " ".join(sentences)

    def _printed(self, lines: list[str], paragraphs: list[str]) -> str:
        """The lines as they are, then the paragraphs, what was missing and the warnings, all wrapped."""
        paragraphs = [*paragraphs, str(self.missing), *(f"Warning: {warning}" for warning in self.warnings)]
        return "\n".join([*lines, *(textwrap.fill(text, _LINE_WIDTH) for text in paragraphs if text)])

    def _plot_kind(self, kind: str | None, kinds: tuple[str, ...], plane: tuple[int, int] | None) -> str:
        """The kind of plot that was asked for, checked, or else the default."""
        if kind is None:
            kind = "map" if self._is_shaped or plane is not None else "bars"
        if kind not in kinds:
            raise ValueError(f"kind must be one of {kinds}, not {kind!r}.")
        if kind == "map" and not self._is_shaped:
            raise ValueError(
                "A map needs rows with two or more axes. Pass X in a shape such as (n, height, width), or "
                "plot with kind='bars'."
            )
        if kind != "map" and plane is not None:
            raise ValueError(f"plane is for maps, so it has no effect with kind={kind!r}. Leave one out.")
        return kind

    def _map(
        self, ax: Axes | None, evidence: PlottedEvidence, plane: tuple[int, int] | None, title: str
    ) -> Axes:
        pixels = Pixels(
            units=self._units().reshape(self.shape),
            selected=self._mask(self.selected).reshape(self.shape),
            fixed=self._mask(self.fixed).reshape(self.shape),
            untestable=self._mask([*self.untestable, *self._left_out()]).reshape(self.shape),
            are_grouped=self.groups is not None,
        )
        return draw_map(ax, pixels, evidence, plane, title)


def printed_table(frame: pd.DataFrame, total: int) -> str:
    """The first lines of a table of `total` discoveries, of which the frame has at least those."""
    text = frame.head(MOST_PRINTED).to_string(index=False, float_format="{:.3g}".format)
    if total > MOST_PRINTED:
        return f"{text}\n... and {total - MOST_PRINTED} more; to_frame() has them all."
    return text
