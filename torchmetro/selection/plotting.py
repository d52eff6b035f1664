"""What the plots of selections, tests and diagnoses share."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

HIGHLIGHT, PLAIN = "#d55e00", "#7a8794"
THRESHOLD_STYLE: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": "--"}
_LONGEST = 24
_MOST_LABELLED = 60
_MOST_BARS = 1000  # more would be thinner than a pixel, and take seconds to draw


def figure_options(panels: int) -> dict[str, Any]:
    return {"figsize": (9, 1.8 + 2.4 * panels), "layout": "constrained"}


def new_axes(count: int = 1, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run: pip install 'torchmetro[plot]'") from None
    return pyplot.subplots(count, **figure_options(count) | options)[1]


def bars_to_show(order: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The leading units. The small end of a wide table is noise, and would squeeze them out of sight."""
    return order[: max(_MOST_LABELLED, 2 * chosen.sum())]


def draw_bars(ax: Any, heights: np.ndarray, chosen: np.ndarray, names: Callable[[], Sequence[Any]]) -> None:
    """Bars at 0, 1 and so on, with the chosen ones highlighted. They get their `names()` if there is room."""
    places = range(len(heights))
    colours = np.where(chosen, HIGHLIGHT, PLAIN)
    if len(heights) <= _MOST_BARS:
        ax.bar(places, heights, color=colours)
    else:
        ax.vlines(places, 0, heights, colors=colours)
    ax.axhline(0, color="black", linewidth=0.6)
    if len(heights) <= _MOST_LABELLED:
        ax.set_xticks(places, tick_labels(names()), rotation=90, fontsize=7)
    ax.margins(x=0.01)


def tick_labels(labels: Sequence[Any]) -> list[str]:
    """Short labels that differ from each other, and that matplotlib will not read as formulas."""
    return [text.replace("$", r"\$") for text in short_labels(labels, _LONGEST)]


def short_labels(labels: Sequence[Any], longest: int, among: Sequence[Any] = ()) -> list[str]:
    """Labels on one line, cut to `longest` characters. Any that are then alike are numbered.

    A cut keeps the part that tells a label from the others, and from those that it stands `among`.
    """
    short = [str(label) for label in labels]
    if any(len(text) > longest for text in short):
        in_order = sorted({*short, *map(str, among)})
        short = [_shortened(text, in_order, longest) for text in short]
    short = [_printable(text) for text in short]
    return [f"{text} ({i + 1})" if short.count(text) > 1 else text for i, text in enumerate(short)]


def _printable(text: str) -> str:
    """The text with line breaks and other control characters spelt as escapes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _shortened(text: str, in_order: list[str], longest: int) -> str:
    """The start of a long text, or else the part where it leaves the one that is most like it."""
    if len(text) <= longest:
        return text
    # Of sorted texts, a neighbour shares the longest start.
    place = bisect_left(in_order, text)
    nearby = in_order[max(place - 1, 0) : place + 2]
    shared = max((_shared_start(text, other) for other in nearby if other != text), default=0)
    start = 0 if shared < longest - 1 else min(shared - longest // 3, len(text) - longest + 1)
    part = "…" * bool(start) + text[start:]
    return part if len(part) <= longest else f"{part[: longest - 1]}…"


def _shared_start(first: str, second: str) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((i for i, (a, b) in pairs if a != b), min(len(first), len(second)))
