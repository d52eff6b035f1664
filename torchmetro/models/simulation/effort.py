"""How hard Markov chains try to mix, and what they say when they fail."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Not an argument, because it must reach the components of any model that is built from others.
ROUGH = ContextVar("rough", default=False)


@contextmanager
def roughly() -> Iterator[None]:
    """Within this, chains stop early and in silence: their rows only tune proposals."""
    token = ROUGH.set(True)
    try:
        yield
    finally:
        ROUGH.reset(token)


def warn_unmixed(sweeps: int) -> None:
    warnings.warn(
        f"The Markov chains that simulate this model had not mixed after {sweeps} sweeps, so the rows may "
        "not follow its law. Knockoffs of rows that do follow it remain exact.",
        RuntimeWarning,
        stacklevel=2,
    )
