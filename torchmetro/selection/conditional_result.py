"""What `conditional_test` returns."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..models.base import Model
from ..sampler import Metro
from ..typing import Multiplicity, Task
from .conditional_plots import draw_effects, draw_p_values, minus_log10
from .findings import MORE_POWER, MOST_LEADERS, MOST_PRINTED, NEXT_TIME, NOT_A_PROOF, Findings
from .maps import PlottedEvidence
from .missing import MissingReport
from .plotting import bars_to_show, new_axes, short_labels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_RULES = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}
_LEAST_PRINTED = 1e-300  # a p-value below this may have underflowed
_FEWEST_EFFECTS, _MOST_EFFECTS = 10, 40  # in a plot
_LONGEST_LEADER = 40
_LABEL_WIDTH = 80
_UNSEEN_ROWS = (
    "The predictor must not have seen these rows, in training or in tuning. On rows that it has seen, "
    "columns that do not matter look needed."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalTests(Findings):
    """What `conditional_test` discovered, and the evidence. `fdr` and `procedure` are as it was given them.

    Attributes:
        selected: The positions of the selected columns, ascending.
        p_values: Of each column, or each group in order of first appearance. It is 1 for a fixed column.
        q_values: The least `fdr` at which each would be selected.
        effects: The size of each one's effect, as `effect_meaning` says. It is NaN for a fixed column.
        intervals: A 95% interval for each effect, as a row of two numbers. It is not adjusted for selection.
        effect_meaning: What an effect is: a rise in loss, or a slope.
        effect_subjects: For each slope that could be of several members, labels or classes, the one that it
            is of: that with the strongest evidence. Other entries are empty.
        columns: The labels of all the columns.
        groups: The group label of each column, or None.
        fixed: The positions of the fixed columns.
        shape: The shape of one row of X.
        seed: Repeats the run, even if you gave none.
        sampler: The sampler or model, to reuse.
        has_predictor: Whether a predictor of yours was tested.
        task: How y was read; None if your own loss got a y that fits no task.
        statistic: How the candidates were scored.
        warnings: Reasons to doubt that the FDR is controlled.
        missing: What was missing, and what was done about it.
        corrected: The positions of the columns whose law fitted the rows badly, and was corrected.
        misfitted: The positions of those whose law still fits badly, so that their p-values may be wrong.
        untestable: The positions of the columns that the others all but determine, so that they could hardly
            have been selected.

    Examples:
        >>> model = tm.GaussianChain([0.3] * 5)
        >>> X = model.sample(300, seed=0)
        >>> noise = tm.GaussianChain([0.0]).sample(300, seed=1)[:, 0]
        >>> y = X[:, 0] + X[:, 4] + noise
        >>> tests = tm.conditional_test(X, y, sampler=model, groups=list("aabbcc"), fdr=0.001, seed=0)
        >>> tests.selected_groups, tests.discoveries
        (['a', 'c'], [[0, 1], [4, 5]])
    """

    selected: np.ndarray
    p_values: np.ndarray
    q_values: np.ndarray
    effects: np.ndarray
    intervals: np.ndarray
    effect_meaning: str
    columns: tuple[Hashable, ...]
    groups: tuple[Hashable, ...] | None
    fixed: tuple[int, ...]
    shape: tuple[int, ...]
    fdr: float
    procedure: Multiplicity
    seed: int
    sampler: Metro | Model
    effect_subjects: tuple[str, ...] = ()
    has_predictor: bool = False
    task: Task | None = None
    statistic: str = ""
    warnings: tuple[str, ...] = ()
    missing: MissingReport = field(default_factory=MissingReport)
    corrected: tuple[int, ...] = ()
    misfitted: tuple[int, ...] = ()
    untestable: tuple[int, ...] = ()

    @property
    def discoveries(self) -> list[list[int]]:
        """For each selected column or group, the positions of its columns. Fixed ones are left out."""
        units = self._units()
        found: dict[int, list[int]] = {}
        for j in self.selected.tolist():
            found.setdefault(units[j], []).append(j)
        return list(found.values())

    @property
    def explanation(self) -> str:
        """What the selection means and assumes and, if it is empty, why."""
        return " ".join(self._explanations())

    def to_frame(self) -> pd.DataFrame:
        """One row for each column of X, in their order. A group's columns share its test, unless fixed.

        `effect_low` and `effect_high` are the ends of the interval, and `effect_of` has any
        `effect_subjects`. `fixed`, `corrected`, `misfitted` and `untestable` appear if they are true of any
        column. If a row of X has two or more axes, `coordinates` gives each column's index into it.
        """
        units = self._units()
        is_fixed = self._mask(self.fixed)
        low, high = self.intervals.T
        evidence = {
            "p_value": np.where(is_fixed, 1.0, self.p_values[units]),
            "q_value": np.where(is_fixed, 1.0, self.q_values[units]),
            "effect": np.where(is_fixed, np.nan, self.effects[units]),
            "effect_low": np.where(is_fixed, np.nan, low[units]),
            "effect_high": np.where(is_fixed, np.nan, high[units]),
            "effect_of": [self.effect_subjects[unit] for unit in units]
            if any(self.effect_subjects)
            else None,
        }
        return self._column_frame(evidence, self._flags())

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Literal["bars", "effects", "map"] | None = None,
        plane: tuple[int, int] | None = None,
    ) -> Axes:
        """Draw the p-values, or the effects. Needs the `plot` extra.

        Args:
            ax: Where to draw; by default a new figure.
            kind: "bars" sorts the p-values, against the line that they must pass. "effects" shows the effects
                and intervals of the leading tests. "map" colours the shape of a row by the p-values, and
                outlines the discoveries. The default is "map" if a row has two or more axes, or else "bars".
            plane: The axes of a row that a map shows, vertical and then horizontal. By default those that
                look like height and width. Each point shows the strongest column along the other axes.

        Returns:
            The axes.
        """
        wanted = self._plot_kind(kind, ("bars", "effects", "map"), plane)
        if wanted == "map":
            threshold = float(minus_log10(self._cutoffs(max(self._chosen().sum(), 1))[-1]))
            evidence = PlottedEvidence(minus_log10(self.p_values), "-log10 p", threshold, is_signed=False)
            return self._map(ax, evidence, plane, self._headline())
        return self._plot_effects(ax) if wanted == "effects" else self._plot_bars(ax)

    def __repr__(self) -> str:
        lines = [self._headline()]
        if len(self.selected):
            lines.append(self._table())
            note = f"An effect is {self.effect_meaning}. Its interval is not adjusted for selection."
        else:
            note = self._name_leaders()
        return self._printed(lines, [note, self._method(), *self._explanations(), *self._name_flagged()])

    def _headline(self) -> str:
        return self._headline_for(_RULES[self.procedure])

    def _ranking(self) -> np.ndarray:
        """The tested units by rising p-value. Ties, as when p-values underflow, go to the larger effect."""
        units = self._tested_units()
        return units[np.lexsort((-np.abs(self.effects[units]), self.p_values[units]))]

    def _cutoffs(self, count: int) -> np.ndarray:
        """The rule's line at ranks 1 to `count`. It selects up to the last p-value that is within it."""
        tests = max(len(self._tested_units()), 1)
        cutoffs = self.fdr * np.arange(1, count + 1) / tests
        if self.procedure == "by":
            cutoffs /= (1 / np.arange(1, tests + 1)).sum()
        return cutoffs

    def _flags(self) -> dict[str, tuple[int, ...]]:
        return {"corrected": self.corrected, "misfitted": self.misfitted, "untestable": self.untestable}

    def _table(self) -> str:
        ranking = self._ranking()
        discoveries = ranking[self._chosen()[ranking]]
        shown = discoveries[:MOST_PRINTED]
        evidence = {
            "p_value": [_probability(value) for value in self.p_values[shown]],
            "q_value": [_probability(value) for value in self.q_values[shown]],
            "effect": ["-" if np.isnan(effect) else f"{effect:.3g}" for effect in self.effects[shown]],
            "95% interval": [_interval(low, high) for low, high in self.intervals[shown]],
        }
        if any(self.effect_subjects):
            subjects = [self.effect_subjects[unit] for unit in shown]
            evidence["effect of"] = [short_labels([text], _LONGEST_LEADER)[0] for text in subjects]
        notes = [self._note(members) for members in self._members(shown)]
        if any(notes):
            evidence["note"] = notes
        return self._unit_table(shown, evidence, len(discoveries))

    def _note(self, members: np.ndarray) -> str:
        """The worst that is known of the laws of these columns."""
        if np.isin(members, self.misfitted).any():
            return "misfitted"
        return "corrected" if np.isin(members, self.corrected).any() else ""

    def _name_leaders(self) -> str:
        leaders = [unit for unit in self._ranking()[:MOST_LEADERS] if self.p_values[unit] < 1]
        if not leaders:
            return ""
        names = short_labels(self._unit_names(leaders), _LONGEST_LEADER, among=self._labels)
        named = zip(names, self.p_values[leaders], strict=True)
        listed = ", ".join(f"{name} (p {_probability(p_value)})" for name, p_value in named)
        return f"Leading {self._unit}s, outside the guarantee: {listed}."

    def _explanations(self) -> list[str]:
        paragraphs = [] if len(self.selected) else [f"{self._why_empty()} {NOT_A_PROOF}"]
        guarantee = f"{self._promise()}, if the rows are independent and the model of X is right."
        if self.procedure == "bh":
            guarantee += (
                " Benjamini-Hochberg also assumes that the p-values are independent or positively dependent; "
                "`procedure='by'` allows them any dependence, and selects fewer."
            )
        paragraphs.append(guarantee)
        if self.has_predictor:
            paragraphs.append(_UNSEEN_ROWS)
        return paragraphs

    def _why_empty(self) -> str:
        ranking = self._ranking()
        if not len(ranking):
            return "Every column is fixed or left out, so nothing was tested."
        best = ranking[0]
        if self.p_values[best] < 1:
            least = _apart_from(self.q_values[best], self.fdr)
            reason = f"The least q-value is {least}, and a discovery needs {self.fdr:g} or less."
        else:
            reason = "Every p-value is 1: nothing helps to predict y, or the columns determine each other."
        if self.has_predictor:
            reason += " The tests can find only what the predictor has learnt to use."
        return f"{reason} {NEXT_TIME} {MORE_POWER}"

    def _name_flagged(self) -> list[str]:
        paragraphs = []
        if self.corrected:
            names = self._name_columns(self.corrected)
            paragraphs.append(f"Corrected, since the model of X fitted them badly: {names}.")
        if self.misfitted:
            names = self._name_columns(self.misfitted)
            paragraphs.append(f"Misfitted by the model of X, so that their p-values may be wrong: {names}.")
        if self.untestable:
            names = self._name_columns(self.untestable)
            groups = "groups" if self.groups is None else "larger groups"
            paragraphs.append(
                f"Untestable, since the other columns all but determine them: {names}. They may matter "
                f"though they were not selected. Put them in {groups} with the columns that determine them."
            )
        return paragraphs

    def _plot_bars(self, ax: Axes | None) -> Axes:
        ax = new_axes() if ax is None else ax
        ranking = self._ranking()
        chosen = self._chosen()
        shown = bars_to_show(ranking, chosen)
        draw_p_values(
            ax,
            self.p_values[shown],
            chosen[shown],
            lambda: self._unit_names(shown),
            self._cutoffs(len(shown)),
            _RULES[self.procedure],
        )
        ax.set(title=self._headline(), xlabel=self._axis_label(len(shown), len(ranking)))
        return ax

    def _plot_effects(self, ax: Axes | None) -> Axes:
        ranking = self._ranking()
        chosen = self._chosen()
        shown = ranking[: np.clip(2 * chosen.sum(), _FEWEST_EFFECTS, _MOST_EFFECTS)]
        if ax is None:
            ax = new_axes(figsize=(8, max(3, 1.4 + 0.18 * len(shown))))
        draw_effects(ax, self.effects[shown], self.intervals[shown], chosen[shown], self._unit_names(shown))
        meaning = self.effect_meaning.replace("$", r"\$")
        ax.set_xlabel(textwrap.fill(f"{meaning}, with a 95% interval", _LABEL_WIDTH))
        ax.set(title=self._headline(), ylabel=self._axis_label(len(shown), len(ranking)))
        return ax

    def _axis_label(self, shown: int, tested: int) -> str:
        part = f"first {shown} of {tested} " if shown < tested else ""
        return f"{part}{self._unit}s, by p-value"


def _probability(value: float) -> str:
    return f"<{_LEAST_PRINTED:g}" if value < _LEAST_PRINTED else f"{value:.2g}"


def _interval(low: float, high: float) -> str:
    return "-" if np.isnan(low) or np.isnan(high) else f"{low:.3g} to {high:.3g}"


def _apart_from(value: float, limit: float) -> str:
    """A value above the limit, with enough digits that rounding does not bring it down to the limit."""
    roundings = (f"{value:.{digits}g}" for digits in range(2, 17))
    return next((text for text in roundings if float(text) > limit), f"{value:g}")
