"""A result drawn over the shape of a row: a colour for the evidence, and outlines round the discoveries.

A map shows two axes of a row, its *plane*. The other axes, such as channels, are *layers*: each point of the
plane shows the strongest of the columns that lie behind it.
"""

from __future__ import annotations

import math
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .plotting import PLAIN, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From no evidence, through the threshold, to the most. Black outlines show on all of them.
_COLOURS_FOR = ["#ffffff", "#fdeedc", "#f9b872", "#e8792b", "#c23b0a"]
_COLOURS_AGAINST = ["#1f6fb0", "#5a9fd0", "#a6cbe6", "#e3eff8"]
_UNTESTABLE_STYLE: dict[str, Any] = {"facecolor": "#e4e7ea", "edgecolor": PLAIN, "hatch": "////", "lw": 0}
_LONGEST_IMAGE = 4  # times its width; a longer plane is a sequence, whose cells need not be square
_NO_DISCOVERY = -1


class Pixels(NamedTuple):
    """What is known of each column, as arrays in the shape of a row."""

    units: np.ndarray  # the number of its unit
    selected: np.ndarray
    fixed: np.ndarray
    untestable: np.ndarray
    are_grouped: bool


class PlottedEvidence(NamedTuple):
    """The evidence that a plot shows."""

    values: np.ndarray  # for each unit; larger is stronger
    name: str
    threshold: float | None  # the least value of a discovery, if there is such a value
    is_signed: bool  # whether values can be negative


def draw_map(
    ax: Axes | None, pixels: Pixels, evidence: PlottedEvidence, plane: tuple[int, int] | None, title: str
) -> Axes:
    """Draw the evidence on a plane of the row, which is its vertical axis and then its horizontal one."""
    shape = pixels.units.shape
    plane = default_plane(pixels.units) if plane is None else _checked_plane(plane, shape)
    height, width = (shape[axis] for axis in plane)
    is_sequence = max(height, width) > _LONGEST_IMAGE * min(height, width)
    if ax is None:
        ax = new_axes(figsize=(9, 3.2) if is_sequence else (7.5, 6))

    units, selected, fixed, untestable = (
        _as_layers(array, plane) for array in (pixels.units, pixels.selected, pixels.fixed, pixels.untestable)
    )
    has_evidence = selected | ~(fixed | untestable)
    # A discovery outranks any other column behind the same point, even one with a larger negative value.
    strength = np.where(has_evidence, np.abs(evidence.values)[units], -1)
    strongest_layer = np.lexsort((strength, selected), axis=0)[-1:]
    shown_units = np.take_along_axis(units, strongest_layer, 0)[0]
    values = np.ma.masked_array(evidence.values[shown_units], ~has_evidence.any(0))

    aspect = "auto" if is_sequence else "equal"
    _draw_evidence(ax, values, evidence, aspect)
    all_fixed = np.asarray(fixed.all(0))
    keys = _draw_untested(ax, all_fixed, np.ma.getmaskarray(values) & ~all_fixed, aspect)
    # Each group gets its own outline. Single pixels share one, since a line round each would hide them.
    discoveries = np.where(selected.any(0), shown_units if pixels.are_grouped else 0, _NO_DISCOVERY)
    keys = [*_draw_outlines(ax, discoveries), *keys]
    _label(ax, shape, plane, title, keys)
    return ax


def default_plane(units: np.ndarray) -> tuple[int, int]:
    """The two neighbouring axes that look most like an image's height and width.

    Axes along which the unit changes are preferred, since nothing is lost by leaving out one that every
    group spans. Next comes the pair whose shorter side is longest, since channels are usually few, and then
    the squarest. A long sequence runs from left to right.
    """
    shape = units.shape
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(axes) < 2:
        horizontal = axes[0] if axes else len(shape) - 1
        return (horizontal - 1) % len(shape), horizontal

    def merit(pair: tuple[int, int]) -> tuple[int, ...]:
        axes_that_part_units = sum(bool(np.diff(units, axis=axis).any()) for axis in pair)
        shorter, longer = sorted(shape[axis] for axis in pair)
        return axes_that_part_units, shorter, -longer, pair[0]

    vertical, horizontal = max(pairwise(axes), key=merit)
    if shape[vertical] > _LONGEST_IMAGE * shape[horizontal]:
        return horizontal, vertical
    return vertical, horizontal


def _checked_plane(plane: Any, shape: tuple[int, ...]) -> tuple[int, int]:
    count = len(shape)
    is_pair = isinstance(plane, tuple | list) and len(plane) == 2
    if is_pair and all(isinstance(axis, Integral) and -count <= int(axis) < count for axis in plane):
        vertical, horizontal = (int(axis) % count for axis in plane)
        if vertical != horizontal:
            return vertical, horizontal
    raise ValueError(f"plane must be two different axes of a row, whose shape is {shape}, not {plane!r}.")


def _as_layers(array: np.ndarray, plane: tuple[int, int]) -> np.ndarray:
    """(layers, height, width)"""
    moved = np.moveaxis(array, plane, (-2, -1))
    return moved.reshape(-1, *moved.shape[-2:])


def _draw_evidence(ax: Any, values: np.ma.MaskedArray, evidence: PlottedEvidence, aspect: str) -> None:
    """The image and its colour bar.

    Half of the colours run linearly from 0 to the threshold, and half logarithmically from there to the
    largest value. So every discovery has a strong colour, however large another's evidence is.
    """
    from matplotlib.colors import FuncNorm, LinearSegmentedColormap

    sizes = np.abs(values.compressed())
    middle = evidence.threshold or _large_but_usual(sizes)
    top = max(sizes[np.isfinite(sizes)].max(initial=0), 2 * middle)
    log_range = math.log(top) - math.log(middle)

    def to_shade(value: np.ndarray) -> np.ndarray:
        size = np.abs(value)
        linear_part = np.minimum(size, middle) / middle
        logarithmic_part = (np.log(np.maximum(size, middle)) - math.log(middle)) / log_range
        return np.sign(value) * (linear_part + logarithmic_part)

    def from_shade(shade: np.ndarray) -> np.ndarray:
        size = np.abs(shade)
        return np.sign(shade) * middle * np.minimum(size, 1) * np.exp(log_range * np.maximum(size - 1, 0))

    colours = _COLOURS_FOR
    ticks = [0, middle / 2, middle, math.sqrt(middle) * math.sqrt(top), top]
    if evidence.is_signed:
        colours = [*_COLOURS_AGAINST, *colours]
        ticks = [-top, -middle, 0, middle, top]
    image = ax.imshow(
        values.clip(-top, top),
        cmap=LinearSegmentedColormap.from_list("evidence", colours),
        norm=FuncNorm((to_shade, from_shade), vmin=ticks[0], vmax=top),
        aspect=aspect,
        interpolation="nearest",
        origin="upper",
    )
    beside = ax.inset_axes((1.02, 0, 0.035, 1))  # an inset keeps the map's height, whatever its aspect
    bar = ax.figure.colorbar(image, cax=beside, ticks=ticks, format="%.3g", label=evidence.name)
    if evidence.threshold:
        bar.ax.axhline(evidence.threshold, color="black", linewidth=1.2)
        bar.set_label(f"{evidence.name} (line: threshold)")


def _large_but_usual(sizes: np.ndarray) -> float:
    """What stands in for a threshold: the ninth decile, which is never the largest of several values."""
    positive = sizes[(sizes > 0) & np.isfinite(sizes)]
    return float(np.quantile(positive, 0.9, method="lower")) if len(positive) else 1.0


def _draw_untested(ax: Any, fixed: np.ndarray, untestable: np.ndarray, aspect: str) -> list[Any]:
    """Fill the points that the image of the evidence leaves clear. Returns their keys for the legend."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch, Rectangle

    keys = []
    if fixed.any():
        only_fixed = np.ma.masked_array(np.ones(fixed.shape), ~fixed)
        grey = ListedColormap([PLAIN])
        ax.imshow(only_fixed, cmap=grey, aspect=aspect, interpolation="nearest", origin="upper")
        keys.append(Patch(facecolor=PLAIN, label="fixed"))
    if untestable.any():
        # One hatched sheet lies behind the images, and shows where both are clear.
        ax.add_artist(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=-1, **_UNTESTABLE_STYLE))
        keys.append(Patch(label="untestable", **_UNTESTABLE_STYLE))
    return keys


def _draw_outlines(ax: Any, discoveries: np.ndarray) -> list[Any]:
    """A line wherever neighbouring points belong to different discoveries. Returns the legend's key."""
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Patch

    if (discoveries == _NO_DISCOVERY).all():
        return []
    framed = np.pad(discoveries, 1, constant_values=_NO_DISCOVERY)
    # The point in row i and column j is centred on (x, y) = (j, i), so its top left corner is half less.
    left_edges = np.argwhere(framed[1:-1, 1:] != framed[1:-1, :-1]) - 0.5
    top_edges = np.argwhere(framed[1:, 1:-1] != framed[:-1, 1:-1]) - 0.5
    segments = [[(x, y), (x, y + 1)] for y, x in left_edges]
    segments += [[(x, y), (x + 1, y)] for y, x in top_edges]
    # Thin lines, where points are small, leave the colour of a lone discovery in sight.
    thickness = float(np.clip(80 / max(discoveries.shape), 0.8, 1.6))
    lines = LineCollection(segments, colors="black", linewidths=thickness, capstyle="projecting", zorder=3)
    lines.set_antialiased(False)  # or a dot shows wherever the soft edges of two segments overlap
    ax.add_collection(lines, autolim=False)
    return [Patch(facecolor="none", edgecolor="black", label="selected")]


def _label(ax: Any, shape: tuple[int, ...], plane: tuple[int, int], title: str, keys: list[Any]) -> None:
    from matplotlib.ticker import MaxNLocator

    vertical, horizontal = plane
    below = f"axis {horizontal}"
    if layers := [str(axis) for axis, size in enumerate(shape) if size > 1 and axis not in plane]:
        below += f" (each point shows its strongest column along axis {' and '.join(layers)})"
    ax.set(xlabel=below, ylabel=f"axis {vertical}")
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10]))
    # The legend goes between the title and the map, where it hides no point.
    ax.set_title(title, fontsize="medium", pad=24 if keys else None)
    if keys:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
        ax.legend(handles=keys, ncols=len(keys), frameon=False, fontsize="small", **place)
