"""Groups of neighbouring entries in an image or a sequence."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..runtime.checks import whole_number


def patches(shape: int | Sequence[int], size: int | Sequence[int]) -> np.ndarray:
    """Group labels for the squares of an image, or the windows of a sequence.

    Patches start at the first entry and do not overlap. Those at the far edges are smaller if `size` does
    not divide `shape`.

    Args:
        shape: That of one row, `X.shape[1:]`. A single number is the length of a sequence.
        size: A single number gives windows of a sequence `(length,)`, squares of an image `(height, width)`,
            or squares through all channels of `(channels, height, width)`. A tuple gives a patch's extent
            along the last axes, and the patch spans any axes before those. So `(5,)` makes windows of
            `(channels, length)`, and `(5, channels)` of `(length, channels)`.

    Returns:
        One integer label for each column of the flattened row, numbered from 0 in order of appearance.

    Examples:
        >>> tm.patches(7, 3).tolist()
        [0, 0, 0, 1, 1, 1, 2]
        >>> tm.patches((3, 4), 2).reshape(3, 4).tolist()
        [[0, 0, 1, 1], [0, 0, 1, 1], [2, 2, 3, 3]]
        >>> tm.patches((2, 4), (2,)).reshape(2, 4).tolist()
        [[0, 0, 1, 1], [0, 0, 1, 1]]
    """
    if getattr(shape, "ndim", 0) > 1:
        raise TypeError("shape is a table. Pass the shape of one of its rows, X.shape[1:].")
    lengths = _lengths("shape", shape)
    extents = _lengths("size", size)
    if not _is_sequence(size):
        if len(lengths) > 3:
            raise ValueError(
                f"shape is {lengths}, with more axes than an image has. Leave out the axis that counts the "
                "rows, or give size as a tuple, with an extent for each of the last axes."
            )
        extents *= min(len(lengths), 2)
    if len(extents) > len(lengths):
        raise ValueError(
            f"size is {extents}, with more axes than shape {lengths}. Give at most one extent for each axis."
        )
    spanned = lengths[: len(lengths) - len(extents)]

    # A patch's label is its own position, in C order, in the grid of patches.
    places = [np.arange(length) // extent for length, extent in zip(lengths, spanned + extents, strict=True)]
    grid = [int(along_axis[-1]) + 1 for along_axis in places]
    return np.ravel_multi_index(np.ix_(*places), grid).ravel().astype(np.int64)


def _lengths(argument: str, value: int | Sequence[int]) -> tuple[int, ...]:
    if not _is_sequence(value):
        return (whole_number(argument, value, 1),)
    assert isinstance(value, Iterable)
    lengths = tuple(whole_number(f"{argument}[{axis}]", length, 1) for axis, length in enumerate(value))
    if not lengths:
        raise ValueError(f"{argument} is empty. Give a whole number, or one for each axis.")
    return lengths


def _is_sequence(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
