"""Where columns lie in a row that has a shape. Columns number its entries with the last axis fastest."""

import math
from collections.abc import Sequence

import numpy as np


def coordinates(positions: Sequence[int], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The index into a row of each of these columns."""
    along_axes = np.unravel_index(np.asarray(positions, int), shape)
    return list(zip(*(along.tolist() for along in along_axes), strict=True))


def region(positions: np.ndarray, shape: tuple[int, ...]) -> str:
    """The least box that has these columns, as Python would index it: `[3, 5]`, or `[:, 0:4, 8:12]`.

    Columns that do not fill their box are counted too: `5 in [0:4, 8:12]`.
    """
    if not len(positions):
        return "fixed"
    spans = [range(along.min(), along.max() + 1) for along in np.unravel_index(positions, shape)]
    box = ", ".join(_as_index(span, size) for span, size in zip(spans, shape, strict=True))
    fills_box = len(positions) == math.prod(map(len, spans))
    return f"[{box}]" if fills_box else f"{len(positions)} in [{box}]"


def _as_index(span: range, size: int) -> str:
    if len(span) == 1:
        return str(span.start)
    return ":" if len(span) == size else f"{span.start}:{span.stop}"
