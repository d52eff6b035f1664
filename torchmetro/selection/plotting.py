"""What the plots of selections and diagnoses share."""

from collections.abc import Sequence
from typing import Any

HIGHLIGHT, PLAIN = "#d55e00", "#7a8794"
_LONGEST = 24


def figure_options(panels: int) -> dict[str, Any]:
    return {"figsize": (9, 1.8 + 2.4 * panels), "layout": "constrained"}


def new_axes(count: int = 1) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run: pip install 'torchmetro[plot]'") from None
    return pyplot.subplots(count, **figure_options(count))[1]


def tick_labels(labels: Sequence[Any]) -> list[str]:
    """Short labels that differ from each other, and that matplotlib will not read as formulas."""
    texts = [str(label) for label in labels]
    short = [_shortened(text, texts) for text in texts]
    numbered = [f"{text} ({i + 1})" if short.count(text) > 1 else text for i, text in enumerate(short)]
    return [text.replace("$", r"\$") for text in numbered]


def _shortened(text: str, texts: list[str]) -> str:
    """The start of a long text, or else the part where it leaves the one that is most like it."""
    if len(text) <= _LONGEST:
        return text
    shared = max((_shared_start(text, other) for other in texts if other != text), default=0)
    start = 0 if shared < _LONGEST - 1 else min(shared - _LONGEST // 3, len(text) - _LONGEST + 1)
    part = "…" * bool(start) + text[start:]
    return part if len(part) <= _LONGEST else f"{part[: _LONGEST - 1]}…"


def _shared_start(first: str, second: str) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((i for i, (a, b) in pairs if a != b), min(len(first), len(second)))
