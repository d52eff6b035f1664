"""The p-values and the effects of conditional tests, drawn in order of p-value."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .plotting import HIGHLIGHT, PLAIN, THRESHOLD_STYLE, draw_bars, tick_labels

# If some -log10 p is far above the rule's line, the axis is linear only up to a limit, and then logarithmic.
_TALLEST_ON_LINEAR_AXIS = 20
_LINEAR_LIMIT = 10
_TICKS = (0, 2, 4, 6, 8, 10, 30, 100, 300)
_FEWEST_PLACES = 10  # on the axis, so that a lone bar does not fill the plot


def minus_log10(p_values: np.ndarray) -> np.ndarray:
    """Always finite: a p-value of 0 counts as the least normal float, and NaN as 1."""
    return np.abs(np.log10(np.clip(np.nan_to_num(p_values, nan=1.0), np.finfo(float).tiny, 1, dtype=float)))


def draw_p_values(
    ax: Any,
    p_values: np.ndarray,
    chosen: np.ndarray,
    names: Callable[[], Sequence[str]],
    cutoffs: np.ndarray,
    rule: str,
) -> None:
    """Bars for ascending p-values, and the line of the `rule`, which has a cutoff for each rank."""
    heights = minus_log10(p_values)
    draw_bars(ax, heights, chosen, names)
    ax.set_ylabel("-log10 p")
    if not len(heights):
        return
    edges = np.arange(len(heights) + 1) - 0.5
    line = minus_log10(cutoffs)
    ax.plot(edges, np.append(line, line[-1]), drawstyle="steps-post", label=rule, **THRESHOLD_STYLE)
    ax.legend(frameon=False, loc="upper right")
    if heights.max() > _TALLEST_ON_LINEAR_AXIS:
        ax.set_yscale("symlog", linthresh=_LINEAR_LIMIT, linscale=1.5)
        ax.set_yticks(_TICKS, map(str, _TICKS))
    ax.set_ylim(0, 1.15 * max(heights.max(), line.max()))
    if len(heights) < _FEWEST_PLACES:
        ax.set_xlim(-0.6, _FEWEST_PLACES - 0.4)


def draw_effects(
    ax: Any, effects: np.ndarray, intervals: np.ndarray, chosen: np.ndarray, names: Sequence[str]
) -> None:
    """A point and its interval on each line, from the top down. A line without an effect says so."""
    lines = np.arange(len(effects))
    for is_shown, colour, label in ((chosen, HIGHLIGHT, "selected"), (~chosen, PLAIN, "not selected")):
        if is_shown.any():
            low, high = intervals[is_shown].T
            ax.hlines(lines[is_shown], low, high, color=colour)
            ax.plot(effects[is_shown], lines[is_shown], "o", color=colour, markersize=4, label=label)
    for line in lines[~np.isfinite(effects)]:
        ax.text(0, line, " no estimate", color=HIGHLIGHT if chosen[line] else PLAIN, fontsize=7, va="center")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(lines, tick_labels(names), fontsize=8)
    if len(lines):
        ax.set_ylim(len(lines) - 0.4, -0.6)
        ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
