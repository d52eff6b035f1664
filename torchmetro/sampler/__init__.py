"""The plan, the sweep, and `Metro`.

A *sweep* draws the knockoffs of some rows, one unit (a column or a group) at a time. `fused/__init__.py`
derives its step and works through an example. The modules, in the order in which they come into play:

    core.py             behind `Metro`'s methods: makes the engines, and runs each call
    layout.py           orders the units, and cuts the graph if it is too wide
    terms.py            the terms of the density
    schedule.py         the plan: the bag, the terms and the messages of each step
    spec.py             the plan, the kernels and the options, which is all that a backend is given
    engine.py           sweeps any number of rows, and sweeps again those that fail
    replicas.py         shares the rows out among the patterns of separators of a cut graph
    backends.py         the contract of a backend, and the choice of one
    lattice_stack.py    how every backend addresses the lattices
    torch_backend.py    the backend for every proposal and device: `program.py`, `sweep.py` and `step.py`
    fused/              a faster one, for sweeps in which every step is a redraw

`conditional/` draws a unit given the other columns, which needs none of these.
"""

from .metro import Metro

__all__ = ["Metro"]
