"""What `select` returns."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..typing import AnyTable, SamplerLike, Task
from .filter import fewest_discoveries, tail_counts
from .findings import MORE_POWER, MOST_LEADERS, MOST_PRINTED, NEXT_TIME, NOT_A_PROOF, Findings, printed_table
from .maps import PlottedEvidence
from .missing import MissingReport
from .plotting import THRESHOLD_STYLE, bars_to_show, draw_bars, new_axes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Findings):
    """What `select` discovered, and the evidence. `fdr`, `plus` and `draws` are as it was given them.

    Attributes:
        selected: The positions of the selected columns, ascending.
        W: The statistic of each column, or each group in order of first appearance; the mean over draws.
            Its sign says whether the original beat its knockoffs, and is not the sign of an effect.
        threshold: The least `W` selected. Infinite if none can be, and None with several draws.
        e_values: The mean e-values, shaped like `W`. None with one draw.
        columns: The labels of all the columns.
        groups: The group label of each column, or None.
        fixed: The positions of the fixed columns.
        seed: Repeats the run, even if you gave none.
        sampler: The sampler, to reuse.
        knockoffs: The first copy of its last draw, for `diagnose`; blank where X is, less dropped rows.
        copies: How many knockoffs each column competed with.
        task: How y was read; None if your own statistic got a y that fits no task.
        statistic: What W is, with any bends and interactions that it found in the last draw.
        effects: How much the statistic leaned on each column. It ranks a group's members, with no guarantee.
        warnings: Reasons to doubt that the FDR is controlled.
        missing: What was missing, and what was done about it.
        untestable: The positions of the columns whose knockoffs all but copy them, so that they could hardly
            have been selected.
        constant_sum: The positions of any columns that sum to a constant in every row.
        shape: The shape of one row of X.

    Examples:
        >>> X = tm.GaussianChain([0.3] * 5).sample(300, seed=0)
        >>> result = tm.select(X, X[:, 0] + X[:, 2], fdr=0.5, groups=list("aabbcc"), seed=0)
        >>> result.names, result.selected_groups
        ([0, 1, 2, 3], ['a', 'b'])
    """

    selected: np.ndarray
    W: np.ndarray
    threshold: float | None
    e_values: np.ndarray | None
    columns: tuple[Hashable, ...]
    groups: tuple[Hashable, ...] | None
    fixed: tuple[int, ...]
    fdr: float
    plus: bool
    draws: int
    seed: int
    sampler: SamplerLike
    knockoffs: AnyTable
    copies: int = 1
    task: Task | None = None
    statistic: str = ""
    effects: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    missing: MissingReport = field(default_factory=MissingReport)
    untestable: tuple[int, ...] = ()
    constant_sum: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()

    @property
    def explanation(self) -> str:
        """What the selection means or, if it is empty, why."""
        if not len(self.selected):
            return f"{self._why_empty()} {NOT_A_PROOF}"
        if not self.plus:
            return "Without knockoff+, only a modified false discovery rate is controlled."
        return f"{self._promise()}, if the rows are independent and the model of X is right."

    def to_frame(self) -> pd.DataFrame:
        """One row for each column of X, in their order. A group's columns share its W, and are ranked.

        If a row of X has two or more axes, `coordinates` gives each column's index into it.
        """
        units = self._units()
        evidence = {
            "W": self.W[units],
            "rank": self._ranks(units),
            "e_value": None if self.e_values is None else self.e_values[units],
        }
        return self._column_frame(evidence, flags={})

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Literal["bars", "map"] | None = None,
        plane: tuple[int, int] | None = None,
    ) -> Axes:
        """Draw W with its threshold, or e-values with several draws. Needs the `plot` extra.

        Args:
            ax: Where to draw; by default a new figure.
            kind: "bars" sorts by falling size. "map" colours the shape of a row, and outlines the
                discoveries; it is the default if a row has two or more axes.
            plane: The axes of a row that a map shows, vertical and then horizontal. By default those that
                look like height and width. Each point shows the strongest column along the other axes.

        Returns:
            The axes.
        """
        if self._plot_kind(kind, ("bars", "map"), plane) == "map":
            return self._map(ax, self._evidence(), plane, self._headline())
        return self._plot_bars(new_axes() if ax is None else ax)

    def __repr__(self) -> str:
        lines, notes = [self._headline()], []
        if len(self.selected):
            notes.append("W weighs the evidence; its sign is not the sign of the effect.")
            if self._is_shaped:
                lines.append(self._table_of_regions())
            else:
                lines.append(self._table_of_columns())
                if self._has_ranks:
                    notes.append("Ranks within a group are outside the guarantee.")
        elif leaders := self._leaders():
            notes.append(f"Leading {self._unit}s, outside the guarantee: {leaders}.")
        return self._printed(
            lines, [" ".join(notes), self._method(), self.explanation, self._name_untestable()]
        )

    def _table_of_columns(self) -> str:
        frame = self.to_frame().assign(unit=self._units()).iloc[self.selected]
        keys = [key for key in ("e_value", "W", "unit", "rank") if key in frame]
        frame = frame.sort_values(keys, ascending=[key in ("unit", "rank") for key in keys])
        frame = frame.drop(columns=["selected", "fixed", "unit"], errors="ignore")
        return printed_table(frame, len(frame))

    def _table_of_regions(self) -> str:
        """A patch gets one line, since a few patches' pixels would fill the table."""
        order = self._by_falling_size()
        discoveries = order[self._chosen()[order]]
        shown = discoveries[:MOST_PRINTED]
        evidence = {"W": self.W[shown]}
        if self.e_values is not None:
            evidence["e_value"] = self.e_values[shown]
        return self._unit_table(shown, evidence, len(discoveries))

    def _evidence(self) -> PlottedEvidence:
        """What the rule selects by."""
        if self.e_values is None:
            is_reached = self.threshold is not None and math.isfinite(self.threshold)
            return PlottedEvidence(self.W, "W", self.threshold if is_reached else None, is_signed=True)
        # With no discoveries, this is what the positive e-values would have had to reach together.
        count = self._chosen().sum() or (self.e_values > 0).sum() or 1
        cutoff = len(self.e_values) / (self.fdr * count)
        return PlottedEvidence(self.e_values, "mean e-value", cutoff, is_signed=False)

    def _by_falling_size(self) -> np.ndarray:
        return np.lexsort((-self.W, -np.abs(self._evidence().values)))

    def _plot_bars(self, ax: Axes) -> Axes:
        values, name, threshold, _ = self._evidence()
        chosen = self._chosen()
        order = bars_to_show(self._by_falling_size(), chosen)
        draw_bars(ax, values[order], chosen[order], lambda: self._unit_names(order))
        if threshold is not None and self.e_values is not None:
            ax.axhline(threshold, label=f"e-BH threshold {threshold:.3g}", **THRESHOLD_STYLE)
            ax.legend(frameon=True)
        elif threshold is not None:
            ax.axhline(threshold, label=f"threshold ±{threshold:.3g}", **THRESHOLD_STYLE)
            ax.axhline(-threshold, **THRESHOLD_STYLE)
            ax.legend(frameon=False)
        shown = f"the {len(order)} largest of {len(values)} " if len(order) < len(values) else ""
        ax.set(title=self._headline(), xlabel=f"{shown}{self._unit}s, by falling size", ylabel=name)
        return ax

    def _leaders(self) -> str:
        order = np.argsort(-self.W, kind="stable")[: min(MOST_LEADERS, (self.W > 0).sum())]
        named = zip(self._unit_names(order), self.W[order], strict=True)
        return ", ".join(f"{name} (W {W:.3g})" for name, W in named)

    def _name_untestable(self) -> str:
        if not self.untestable or self.constant_sum:
            return ""
        names = self._name_columns(self.untestable)
        groups = "groups" if self.groups is None else "larger groups"
        return (
            f"Untestable, since their knockoffs all but copy them: {names}. These columns may matter though "
            f"they were not selected. Put them in {groups} with the columns that determine them, or try "
            "another model."
        )

    @property
    def _has_ranks(self) -> bool:
        return self.groups is not None and self.effects is not None

    def _ranks(self, units: np.ndarray) -> Any:
        import pandas as pd

        if not self._has_ranks:
            return None
        return pd.Series(self.effects).groupby(units).rank(method="min", ascending=False).to_numpy(int)

    def _headline(self) -> str:
        if self.threshold is None:
            rule = f"e-BH over {self.draws} draws"
        else:
            rule = "knockoff+" if self.plus else "knockoff"
            rule += f", threshold {self.threshold:.3g}" if len(self.selected) else ""
        rule += f", {self.copies} copies" if self.copies > 1 else ""
        return self._headline_for(rule)

    def _why_empty(self) -> str:
        needed = fewest_discoveries(self.fdr, self.copies) if self.plus else 1
        floor = f"Knockoff+ needs at least {needed} discoveries to make any"
        # The leading W show how many discoveries these copies gave, but not how many other copies would.
        level = self.fdr / 2 if self.draws > 1 else self.fdr
        enough = f"`copies={fewest_discoveries(level, 1)}`, with which a single discovery is enough"
        if self.constant_sum:
            return "Some columns sum to a constant, so none of them can be tested. Drop a reference column."
        if (testable := len(self._tested_units())) < needed:
            return f"{floor}, and there are only {testable} {self._unit}s to test. Pass {enough}."
        advice = f"{NEXT_TIME} {MORE_POWER}"
        if needed > 1:
            advice = f"{NEXT_TIME} if few signals are likely, {enough}; otherwise {MORE_POWER}"
        if not self.W.any():
            return f"Every W is 0: nothing clearly predicts y, or the knockoffs copy X. {advice}"
        if self.draws > 1:
            return (
                f"Too few {self._unit}s stood out in all {self.draws} draws. Each is filtered at fdr/2, so "
                f"combining them usually needs {fewest_discoveries(self.fdr / 2, self.copies)} discoveries, "
                f"where one draw needs {needed}. {advice}"
            )
        _, above, below = tail_counts(self.W)
        lead = int(above[below == 0].max(initial=0))
        lowest = ((self.plus + below) / (self.copies * np.maximum(above, 1)))[above > 0].min(initial=1)
        best = f" The lowest estimated FDR at any threshold is {lowest:.2g}." if lowest < 1 else ""
        leaders = f"{lead} {self._unit}{' ranks' if lead == 1 else 's rank'} above every knockoff that won"
        opening = f"{floor}, and {'only ' if 0 < lead < needed else ''}" if self.plus else ""
        return f"{opening}{leaders}.{best} {advice}"
