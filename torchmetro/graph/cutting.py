"""Separator patterns for divide and conquer."""

from __future__ import annotations

import numpy as np

from .components import components
from .elimination import Elimination, assemble
from .grids import ribbons
from .planning import eliminate


def cut(
    p: int,
    edges: np.ndarray,
    max_width: int,
    *,
    log_sizes: np.ndarray | None = None,
    held: np.ndarray | None = None,
) -> list[Elimination]:
    held = np.zeros(p, dtype=bool) if held is None else held
    c = components(p, edges, log_sizes, held)
    if len(c) == 1 and c[0].is_whole_grid and c[0].layout.shape[1] > max_width > 0:
        return [assemble(p, [(c[0].copies, r)]) for r in ribbons(c[0].layout, max_width)]
    whole = eliminate(p, edges, log_sizes=log_sizes, held=held, limit=max_width)
    if whole is not None:
        return [whole]
    rng = np.random.default_rng(0)
    patterns = []
    for _ in range(8):
        mask, found = held.copy(), None
        for nodes in np.array_split(rng.permutation(p), min(p, 20)):
            mask[nodes] = True
            found = eliminate(p, edges, log_sizes=log_sizes, held=mask, limit=max_width)
            if found is not None:
                patterns.append(found)
                break
    return patterns
