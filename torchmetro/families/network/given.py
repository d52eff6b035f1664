"""A network's structure from a graph that the user gives."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.columns import find_columns
from ...data.tables import Table
from ...graph import eliminate
from ...models.support import Support
from .structure import Structure

_LARGEST_HESSIANS = 2**26  # entries, for one column's regression


def given_structure(
    table: Table, graph: Any, supports: Sequence[Support], max_width: int | None
) -> Structure:
    """Each column's parents are its neighbours before it, once the graph has been made chordal."""
    try:
        pairs = [(a, b) for a, b in (graph.edges() if hasattr(graph, "edges") else graph)]
    except (TypeError, ValueError):
        raise TypeError("graph must be a networkx graph or a list of pairs of columns.") from None
    # An image's pixels may go by their indices, as the nodes of networkx's grids do.
    axes = [length for length in table.row_shape if length > 1]
    names = list(np.ndindex(*axes)) if len(axes) > 1 else table.names
    find_columns(getattr(graph, "nodes", ()), names, "graph")
    ends = find_columns([end for pair in pairs for end in pair], names, "graph")
    edges = np.array(ends, np.int64).reshape(-1, 2)
    # A constant column depends on no other, and tells nothing of any.
    varies = np.array([support.size > 1 for support in supports])
    elimination = eliminate(len(supports), edges[(edges[:, 0] != edges[:, 1]) & varies[edges].all(1)])
    assert elimination is not None
    if max_width is not None and elimination.width > max_width:
        raise ValueError(
            f"graph has width {elimination.width}, above max_width={max_width}. "
            "Leave max_width out here and give it to Metro, which cuts the graph to fit."
        )
    parents = [tuple(later[later >= 0].tolist()) for later in elimination.later]
    terms = [support.size if support.size < math.inf else 3 for support in supports]
    for j, given in enumerate(parents):
        if terms[j] * sum(terms[v] for v in given) ** 2 > _LARGEST_HESSIANS:
            raise ValueError(
                f"graph joins {table.column(j)} to too many categories or columns to fit its law. "
                "Remove some of its edges, or merge rare categories."
            )
    return Structure(elimination.order[::-1].tolist(), parents)
