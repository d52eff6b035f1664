"""What `select` returns."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.columns import brief, group_numbers
from ..typing import AnyTable, SamplerLike, Task
from .filter import fewest_discoveries, tail_counts
from .missing import MissingReport
from .plotting import HIGHLIGHT, PLAIN, new_axes, tick_labels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_PRINTED, _MOST_LEADERS = 50, 5
_READINGS = {"regression": "numbers", "classification": "classes", "survival": "censored survival times"}
_MOST_LABELLED = 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection:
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
    def names(self) -> list[Hashable]:
        """The labels of the selected columns; their positions if X had none."""
        return [self.columns[j] for j in self.selected]

    @property
    def selected_groups(self) -> list[Hashable] | None:
        """The labels of the selected groups, or None without groups."""
        return None if self.groups is None else list(dict.fromkeys(self.groups[j] for j in self.selected))

    @property
    def explanation(self) -> str:
        """What the selection means or, if it is empty, why."""
        if not len(self.selected):
            return f"{self._why_empty()} An empty selection does not show that nothing matters."
        if not self.plus:
            return "Without knockoff+, only a modified false discovery rate is controlled."
        return (
            f"On average at most {100 * self.fdr:g}% of the {self._unit}s selected this way are false, "
            "if the rows are independent and the model of X is right."
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each column of X, in their order. A group's columns share its W, and are ranked."""
        import pandas as pd

        units = group_numbers(self.groups, len(self.columns))
        positions = np.arange(len(self.columns))
        fields = {
            "column": list(self.columns),
            "group": None if self.groups is None else list(self.groups),
            "W": self.W[units],
            "rank": self._ranks(units),
            "e_value": None if self.e_values is None else self.e_values[units],
            "selected": np.isin(positions, self.selected),
            "fixed": np.isin(positions, self.fixed) if self.fixed else None,
        }
        return pd.DataFrame({name: values for name, values in fields.items() if values is not None})

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw W by falling size with its threshold, or e-values with several draws. Needs the `plot` extra.

        Args:
            ax: Where to draw; by default a new figure.

        Returns:
            The axes.
        """
        ax = new_axes() if ax is None else ax
        units = group_numbers(self.groups, len(self.columns))
        chosen = np.isin(np.arange(len(self.W)), units[self.selected])
        values = self.W if self.e_values is None else self.e_values
        order = np.lexsort((-self.W, -np.abs(values)))
        # The small end of a wide table is noise, and would squeeze the discoveries out of sight.
        order = order[: max(_MOST_LABELLED, 2 * chosen.sum())]
        ax.bar(range(len(order)), values[order], color=np.where(chosen[order], HIGHLIGHT, PLAIN))
        ax.axhline(0, color="black", linewidth=0.6)
        line: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": "--"}
        if self.threshold is None:
            cutoff = len(values) / (self.fdr * max(chosen.sum(), (values > 0).sum() * (not chosen.any()), 1))
            ax.axhline(cutoff, label=f"e-BH threshold {cutoff:.3g}", **line)
            ax.legend(frameon=True)
        elif math.isfinite(self.threshold):
            ax.axhline(self.threshold, label=f"threshold ±{self.threshold:.3g}", **line)
            ax.axhline(-self.threshold, **line)
            ax.legend(frameon=False)
        if len(order) <= _MOST_LABELLED:
            ax.set_xticks(
                range(len(order)), tick_labels([self._labels[k] for k in order]), rotation=90, fontsize=7
            )
        shown = f"the {len(order)} largest of {len(values)} " if len(order) < len(values) else ""
        ax.set(title=self._headline(), xlabel=f"{shown}{self._unit}s, by falling size")
        ax.set_ylabel("W" if self.e_values is None else "mean e-value")
        ax.margins(x=0.01)
        return ax

    def __repr__(self) -> str:
        import textwrap

        lines, notes = [self._headline()], []
        if len(self.selected):
            frame = (
                self.to_frame().assign(unit=group_numbers(self.groups, len(self.columns))).iloc[self.selected]
            )
            keys = [key for key in ("e_value", "W", "unit", "rank") if key in frame]
            frame = frame.sort_values(keys, ascending=[key in ("unit", "rank") for key in keys])
            frame = frame.drop(columns=["selected", "fixed", "unit"], errors="ignore")
            lines.append(frame.head(_MOST_PRINTED).to_string(index=False, float_format="{:.3g}".format))
            if len(frame) > _MOST_PRINTED:
                lines.append(f"... and {len(frame) - _MOST_PRINTED} more; to_frame() has them all.")
            notes.append("W weighs the evidence; its sign is not the sign of the effect.")
            notes += ["Ranks within a group are outside the guarantee."] * ("rank" in frame)
        elif leaders := self._leaders():
            notes.append(f"Leading {self._unit}s, outside the guarantee: {leaders}.")
        method = [f"Statistic: {self.statistic}."] * bool(self.statistic)
        method += [f"y was read as {_READINGS[self.task]}."] if self.task else []
        method += [f"Adjusted for {len(self.fixed)} fixed column(s)."] * bool(self.fixed)
        paragraphs = [" ".join(notes), " ".join(method), self.explanation, self._name_untestable()]
        paragraphs.append(str(self.missing))
        paragraphs += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, *(textwrap.fill(text, 110) for text in paragraphs if text)])

    @property
    def _labels(self) -> tuple[Hashable, ...]:
        return self.columns if self.groups is None else tuple(dict.fromkeys(self.groups))

    def _leaders(self) -> str:
        order = np.argsort(-self.W, kind="stable")[: min(_MOST_LEADERS, (self.W > 0).sum())]
        return ", ".join(f"{self._labels[k]} (W {self.W[k]:.3g})" for k in order)

    def _name_untestable(self) -> str:
        if not self.untestable or self.constant_sum:
            return ""
        names = brief([self.columns[j] for j in self.untestable])
        groups = "groups" if self.groups is None else "larger groups"
        return (
            f"Untestable, since their knockoffs all but copy them: {names}. These columns may matter though "
            f"they were not selected. Put them in {groups} with the columns that determine them, or try "
            "another model."
        )

    def _ranks(self, units: np.ndarray) -> Any:
        import pandas as pd

        if self.groups is None or self.effects is None:
            return None
        return pd.Series(self.effects).groupby(units).rank(method="min", ascending=False).to_numpy(int)

    @property
    def _unit(self) -> str:
        return "column" if self.groups is None else "group"

    def _testable(self) -> int:
        units = group_numbers(self.groups, len(self.columns))
        left_out = [self.columns.index(name) for name in self.missing.columns_left_out]
        return len(set(np.delete(units, [*self.fixed, *left_out])))

    def _headline(self) -> str:
        count = len(self.selected_groups or self.selected)
        if self.threshold is None:
            rule = f"e-BH over {self.draws} draws"
        else:
            rule = "knockoff+" if self.plus else "knockoff"
            rule += f", threshold {self.threshold:.3g}" if count else ""
        rule += f", {self.copies} copies" if self.copies > 1 else ""
        return f"Selected {count} of {self._testable()} {self._unit}s at FDR {self.fdr:g} ({rule})"

    def _why_empty(self) -> str:
        needed = fewest_discoveries(self.fdr, self.copies) if self.plus else 1
        floor = f"Knockoff+ needs at least {needed} discoveries to make any"
        plan = "Settle in advance next time, since a second try on these data voids the guarantee:"
        # The leading W show how many discoveries these copies gave, but not how many other copies would.
        level = self.fdr / 2 if self.draws > 1 else self.fdr
        enough = f"`copies={fewest_discoveries(level, 1)}`, with which a single discovery is enough"
        if self.constant_sum:
            return "Some columns sum to a constant, so none of them can be tested. Drop a reference column."
        if self._testable() < needed:
            return f"{floor}, and there are only {self._testable()} {self._unit}s to test. Pass {enough}."
        choices = "more rows, a higher `fdr`, or groups for near-duplicate columns."
        advice = f"{plan} {choices}"
        if needed > 1:
            advice = f"{plan} if few signals are likely, {enough}; otherwise {choices}"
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
