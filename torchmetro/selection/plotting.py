"""What the plots of selections and diagnoses share."""

from typing import Any

HIGHLIGHT, PLAIN = "#d55e00", "#7a8794"


def new_axes(count: int = 1) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run: pip install 'torchmetro[plot]'") from None
    return pyplot.subplots(count, figsize=(9, 1.8 + 2.4 * count), layout="constrained")[1]


def plain_text(label: Any) -> str:
    """A short label that matplotlib will not read as a formula."""
    text = str(label)
    return (text if len(text) <= 24 else f"{text[:23]}…").replace("$", r"\$")
