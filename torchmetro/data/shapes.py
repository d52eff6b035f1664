"""Rows with several axes, such as images and sequences. Their columns are their entries in C order."""

import math

import numpy as np
from torch import Tensor

Shape = tuple[int, ...]


def is_same_layout(first: Shape, second: Shape) -> bool:
    """Whether the shapes differ at most by axes of length 1, which change no entry's column."""
    return _long_axes(first) == _long_axes(second)


def check_layout(name: str, found: Shape, expected: Shape | None) -> None:
    """Refuse rows that have as many entries as expected, but in other places. Flat rows always pass."""
    if expected is None or len(found) == 1 or is_same_layout(found, expected):
        return
    if sorted(_long_axes(found)) == sorted(_long_axes(expected)):
        remedy = "Put its axes in that order, with `permute` or `transpose`; `reshape` would scramble them."
    else:
        remedy = "Give it that shape."
    raise ValueError(f"{name} has rows of shape {found} where {expected} is expected. {remedy}")


def flatten_rows(x: Tensor, p: int, row_shape: Shape | None) -> Tensor:
    """x as (..., p), from (..., *row_shape), from (..., p), or from (n, ...) with p entries in a row."""
    shape = tuple(x.shape)
    if shape[1:] == (p,):
        return x
    if row_shape is not None and shape[-len(row_shape) :] == row_shape:
        return x.flatten(-len(row_shape))
    if shape[-1:] == (p,):
        return x
    if len(shape) > 2 and math.prod(shape[1:]) == p:
        check_layout("x", shape[1:], row_shape)
        return x.flatten(1)
    expected = ", ".join(map(str, row_shape or (p,)))
    raise ValueError(f"x must have shape (..., {expected}), not {shape}.")


def spread_over_row(argument: str, values: np.ndarray, row_shape: Shape) -> np.ndarray:
    """One value for each column, from values in the shape of a row, or of a row without its channels.

    The axes that `values` lacks may be the first or the last of a row. An axis of length 1 is repeated too.
    """
    if is_same_layout(values.shape, row_shape):
        return values.ravel()
    lacking = (1,) * (len(row_shape) - values.ndim)
    readings = dict.fromkeys([lacking + values.shape, values.shape + lacking])
    fitting = [reading for reading in readings if _broadcasts(reading, row_shape)]
    if not fitting:
        raise ValueError(
            f"{argument} has shape {values.shape}, but a row has shape {row_shape}. Give it that shape, with "
            f"or without the channels, or one entry for each of the {math.prod(row_shape)} columns."
        )
    if len(fitting) > 1:
        raise ValueError(
            f"{argument} has shape {values.shape}, which fits both the first and the last axes of a row of "
            f"shape {row_shape}. Reshape it to {fitting[0]} or to {fitting[1]}."
        )
    return np.broadcast_to(values.reshape(fitting[0]), row_shape).ravel()


def _broadcasts(shape: Shape, target: Shape) -> bool:
    if len(shape) != len(target):
        return False
    return all(length in (1, wanted) for length, wanted in zip(shape, target, strict=True))


def _long_axes(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)
