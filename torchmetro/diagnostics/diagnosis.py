"""Whether knockoffs look valid, and how far they are from copies."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..data.columns import group_labels, group_numbers
from ..data.tables import read_table
from ..runtime.checks import fraction, whole_number
from ..runtime.devices import on_host
from ..runtime.noise import generator, resolve_seed
from ..selection.knockoffs import default_groups
from ..selection.plotting import HIGHLIGHT, PLAIN, new_axes, tick_labels
from ..statistics.versions import Versions, read_versions
from ..typing import GroupsLike, ListLike, TableLike
from .swaps import swap_tests

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_NEAR_COPY = 0.95
_MOST_LABELLED = 64


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis:
    """What `diagnose` found. Each array has one entry for each column.

    Attributes:
        columns: The labels of the columns.
        correlation: With the knockoff. Labels pool their indicators. A constant has 1 if copied, else 0.
        copy_rate: The share of rows in which the knockoff equals the original.
        z: The largest absolute z-score of a moment that involves the column.
        column_p_values: The p-value of that z-score, adjusted for all the moments tested.
        full_swap_p_value: For swapping all the columns.
        partial_swap_p_value: For swapping some of them.
        level: How often valid knockoffs may fail.

    Examples:
        >>> X = tm.GaussianChain([0.5, 0.5]).sample(200, seed=0)
        >>> copies = tm.diagnose(X, X, seed=0)  # valid, but useless
        >>> copies.passed, copies.copy_rate.tolist()
        (True, [1.0, 1.0, 1.0])
    """

    columns: tuple[Hashable, ...]
    correlation: np.ndarray
    copy_rate: np.ndarray
    z: np.ndarray
    column_p_values: np.ndarray
    full_swap_p_value: float
    partial_swap_p_value: float
    level: float

    @property
    def p_value(self) -> float:
        """For the hypothesis that the knockoffs are exchangeable with X: twice the lesser of the two."""
        return min(1.0, 2 * min(self.full_swap_p_value, self.partial_swap_p_value))

    @property
    def passed(self) -> bool:
        """Whether `p_value` is above `level`."""
        return self.p_value > self.level

    @property
    def suspects(self) -> list[Hashable]:
        """The columns in a moment that fails on its own, worst first."""
        order = np.argsort(-self.z, kind="stable")
        return [self.columns[j] for j in order if self.column_p_values[j] <= self.level]

    @property
    def remedy(self) -> str:
        """What the findings mean, and what to do about them."""
        if self.passed:
            advice = "No sign that the knockoffs are invalid; a test cannot prove that they are valid."
        else:
            advice = (
                "The knockoffs differ from X in distribution, so the model misses something."
                if 2 * self.full_swap_p_value <= self.level
                else "The knockoffs resemble X but pair up wrongly with it. Check that their rows "
                "are in the order of X, and that group knockoffs are diagnosed with their groups. If so, the "
                "model misses some dependence."
            )
            advice += (
                " The false discovery rate may exceed its target. Fit a richer model (a larger `max_width`, "
                "another `family`, the right column types), and measure the harm with planted_study."
            )
        if near := int((self.correlation > _NEAR_COPY).sum()):
            advice += (
                f" {near} column(s) correlate above {_NEAR_COPY} with their knockoff and are hard to select; "
                "unless they are constant or fixed, group them with the columns they nearly duplicate."
            )
        return advice

    def to_frame(self) -> pd.DataFrame:
        """One row for each column of X, in their order."""
        import pandas as pd

        fields = {"correlation": self.correlation, "copy_rate": self.copy_rate, "z": self.z}
        return pd.DataFrame({"column": list(self.columns), **fields, "p_value": self.column_p_values})

    def plot(self, axes: ListLike[Axes] | None = None) -> ListLike[Axes]:
        """Draw each column's closeness to its knockoff above its z-score. Needs the `plot` extra.

        Args:
            axes: The upper and the lower axes; by default those of a new figure.

        Returns:
            The two axes.
        """
        top, bottom = axes = new_axes(2) if axes is None else axes
        positions = np.arange(len(self.columns))
        top.plot(positions, self.correlation, "o", color="#0072b2", markersize=4, label="correlation")
        top.plot(positions, self.copy_rate, "x", color="black", markersize=4, label="copy rate")
        top.set(ylabel="closeness to the knockoff", ylim=(min(0, self.correlation.min()) - 0.05, 1.05))
        top.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))
        top.tick_params(labelbottom=False)
        failing = self.column_p_values <= self.level
        bottom.bar(positions, self.z, color=np.where(failing, HIGHLIGHT, PLAIN))
        bottom.set(xlabel="column", ylabel="largest |z| under a swap")
        bottom.set_title(self._verdict() + ("; suspects in orange" if failing.any() else ""), fontsize=10)
        top.sharex(bottom)
        bottom.set_xlim(-1, len(positions))
        if len(positions) <= _MOST_LABELLED:
            bottom.set_xticks(positions, tick_labels(self.columns), rotation=90, fontsize=7)
        return axes

    def __repr__(self) -> str:
        lines = [
            self._verdict(),
            f"Mean absolute correlation {np.abs(self.correlation).mean():.3f}, "
            f"mean copy rate {self.copy_rate.mean():.3f}, over {len(self.columns)} columns",
        ]
        if suspects := self.suspects:
            rest = f" and {len(suspects) - 5} more" if len(suspects) > 5 else ""
            lines.append(f"Suspect columns: {', '.join(map(str, suspects[:5]))}{rest}")
        return "\n".join([*lines, textwrap.fill(self.remedy, 110)])

    def _verdict(self) -> str:
        return (
            f"Swap test {'passed' if self.passed else 'failed'} at level {self.level:g}: "
            f"p = {self.p_value:.3g} (full swap {self.full_swap_p_value:.3g}, "
            f"partial swaps {self.partial_swap_p_value:.3g})"
        )


@on_host
def diagnose(
    X: TableLike,
    Xk: TableLike,
    *,
    groups: GroupsLike | None = None,
    level: float = 0.01,
    resamples: int = 999,
    max_rows: int = 10_000,
    seed: int | None = None,
) -> Diagnosis:
    """Test that Xk is exchangeable with X, and measure how close each column is to its knockoff.

    Numbers become pooled normal scores and their absolute values, and labels become indicators. A swap keeps
    `s = x + xk` and negates `g = x - xk`. So `g[j]` and `g[j] s[k]` are symmetric about zero (the full swap),
    and so is `g[j] g[k]` (partial swaps, which catch shuffled rows). Each test compares the largest z-score
    and the sum of their squares with those under random swaps. On a wide table a feature is paired only with
    those most correlated with it.

    Args:
        X: Independent rows of numbers or labels, of any shape.
        Xk: Their knockoffs, blank where X is.
        groups: For group knockoffs, `sampler.groups`. Without it they fail the partial swaps. In one-hot
            rows each position is a group by default.
        level: How often valid knockoffs may fail.
        resamples: Random swaps behind the p-value, which is never below `2 / (resamples + 1)`.
        max_rows: The test takes this many at random from a longer table. Correlations and copy rates use all.
        seed: Fixes the random swaps.

    Returns:
        The verdict, with figures for each column.

    Examples:
        >>> model = tm.GaussianChain([0.7] * 4)
        >>> X = model.sample(300, seed=0)
        >>> Xk = tm.Metro(model).sample(X, seed=1)
        >>> tm.diagnose(X, Xk, seed=0).passed, tm.diagnose(X, Xk.flip(0), seed=0).passed
        (True, False)
    """
    level, resamples = fraction("level", level), whole_number("resamples", resamples, 1)
    if 2 / (resamples + 1) > level:
        raise ValueError(
            f"{resamples} resamples can never fail at level {level}. Use {2 / level:.0f} or more."
        )
    max_rows, rng = whole_number("max_rows", max_rows, 2), generator(resolve_seed(seed), "diagnose")
    table = read_table(X, blanks=True)
    pairs = read_versions(table, [Xk])
    labels = group_labels(groups, table.names, table.row_shape) or default_groups(table, None)
    numbers = group_numbers(labels, len(table.names))
    rows = torch.randperm(pairs.values.shape[1], generator=rng)[:max_rows]
    full, partial = swap_tests(
        pairs.values[:, rows].cpu(), torch.tensor(pairs.columns), torch.tensor(numbers), resamples, rng
    )
    correlation, copy_rate = _closeness(pairs)
    return Diagnosis(
        columns=pairs.names,
        correlation=correlation,
        copy_rate=copy_rate,
        z=np.maximum(full.z, partial.z),
        column_p_values=np.minimum(1, 2 * np.minimum(full.column_p_values, partial.column_p_values)),
        full_swap_p_value=full.p_value,
        partial_swap_p_value=partial.p_value,
        level=level,
    )


def _closeness(pairs: Versions) -> tuple[np.ndarray, np.ndarray]:
    """Correlation and copy rate. A column of labels pools the moments of its indicators."""
    columns = pairs.columns

    def pooled(terms: torch.Tensor) -> np.ndarray:
        return np.bincount(columns, terms.mean(0, dtype=torch.float64).cpu().numpy())

    # A changed label changes two indicators.
    changed = pooled(pairs.values[0] != pairs.values[1]) / np.minimum(np.bincount(columns), 2)
    centred = pairs.values - pairs.values[:, :1]
    if pairs.blank is not None:
        changed /= np.maximum(pooled(~pairs.blank) / np.bincount(columns), 1e-300)
        centred.masked_fill_(pairs.blank, np.nan)
    original, knockoff = centred.sub_(centred.nanmean(1, keepdim=True)).nan_to_num_()
    spread = np.sqrt(pooled(original.square()) * pooled(knockoff.square()))
    correlation = np.divide(pooled(original * knockoff), spread, out=1.0 * (changed == 0), where=spread > 0)
    return correlation.clip(-1, 1), 1 - changed
