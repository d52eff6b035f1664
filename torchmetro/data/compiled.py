"""Numba functions that are kept on disk wherever there is somewhere to keep them."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered and fused, but infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For helpers of a `compiled` function in the same file, whose cache then covers them."""
    return numba.njit(inline="always", **_OPTIONS)(function)
