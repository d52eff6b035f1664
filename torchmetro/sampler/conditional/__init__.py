"""Draws of a unit (a column or a group) given the other columns, which need no plan and no pilot.

Both `Metro.sample_conditional` and the conditional tests rest on one fact. Whatever is built from a row's
*other* columns counts as fixed. So any amount of searching and tuning is allowed, row by row, as long as it
never looks at the unit's observed values.

    rows.py        checks the rows, and hands each block to the model that serves it
    lines.py       puts the values of a column on the real line
    piecewise.py   a law on that line which is close to a given log-density, found by refining a grid
    reference.py   a column's *reference law*: that law, and any point masses
    marginal.py    a rougher law that is the same in all rows
    chains.py      exchangeable draws by Markov chains, where there are no independent ones
    joint_move.py  the move of a chain that takes several real columns at once
    draws.py       the choice among these, and `Metro.sample_conditional`
    tables.py      the columns that a user names, and draws in the form of the user's table
    lattice.py     candidates for a unit that has too many states to list
    candidates.py  the weighted candidates of a conditional test

The families' laws are in `models/conditional_law.py`.
"""

from .candidates import UnitCandidates, unit_candidates

__all__ = ["UnitCandidates", "unit_candidates"]
