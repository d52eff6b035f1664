"""What the checks of the units' laws mean for a set of conditional tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..conditional.correction import LawReport

# Shares of a unit's variance that the other columns leave: next to none, and little.
_LEAST_FREE_SHARE, _SLIGHT_FREE_SHARE = 1e-4, 0.1
# Rows that a redraw changes. If little is left and it lies in few rows, no fit of a law can be trusted there.
_FEWEST_MOVING_ROWS, _FEW_ROWS = 5.0, 50.0
_MANY = 0.2  # of the units


def is_untestable(law: LawReport) -> bool:
    """Whether the other columns all but determine the unit."""
    if law.is_misfitted:
        return False
    return law.free_share < _LEAST_FREE_SHARE or _is_free_in_few_rows(law, _FEWEST_MOVING_ROWS)


def law_warnings(laws: Sequence[LawReport], is_chosen: np.ndarray, grouped: bool) -> list[str]:
    """Reasons to doubt the FDR, from each tested unit's law and whether it was selected."""
    unit, groups = ("group", "larger groups") if grouped else ("column", "groups")
    is_corrected = np.array([law.is_corrected for law in laws])
    is_misfitted = np.array([law.is_misfitted for law in laws])
    is_determined = np.array([_is_free_in_few_rows(law, _FEW_ROWS) for law in laws])
    doubts = []
    determined_share = (is_determined & is_corrected & ~is_misfitted).mean()
    if determined_share >= _MANY:
        doubts.append(
            f"The FDR may exceed its target, and power is low: the others determine {determined_share:.0%} "
            f"of the {unit}s in all but a few rows, more closely than the model allows. Test {groups}, such "
            "as `groups=correlation_groups(X)`."
        )
    selected_count = (is_misfitted & is_chosen).sum()
    if selected_count or is_misfitted.mean() >= _MANY:
        doubts.append(
            f"The FDR may exceed its target: the model of X fits {is_misfitted.sum()} {unit}(s) badly, even "
            f"after correction, and {selected_count} of those were selected. Try another model, or {groups}."
        )
    return doubts


def _is_free_in_few_rows(law: LawReport, rows: float) -> bool:
    return law.free_share < _SLIGHT_FREE_SHARE and law.moving_rows < rows
