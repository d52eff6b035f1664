"""What the checks of the units' laws mean for a set of conditional tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..conditional.correction import LawReport

# Shares of a unit's variance that the other columns leave: next to none, and little.
_LEAST_FREE_SHARE, _SLIGHT_FREE_SHARE = 1e-4, 0.1
# Rows that a redraw changes. If little is left and it lies in few rows, no fit of a law can be trusted there.
_FEWEST_MOVING_ROWS, _FEW_ROWS = 2.0, 50.0
_MANY = 0.2  # of the units


def is_untestable(law: LawReport) -> bool:
    return law.free_share < _LEAST_FREE_SHARE or (
        law.free_share < _SLIGHT_FREE_SHARE and law.moving_rows < _FEWEST_MOVING_ROWS
    )


def law_warnings(laws: Sequence[LawReport], is_chosen: np.ndarray, grouped: bool) -> list[str]:
    """Reasons to doubt the FDR, from each tested unit's law and whether it was selected."""
    unit, groups = ("group", "larger groups") if grouped else ("column", "groups")
    doubts = []
    determined = np.mean(
        [
            law.is_corrected and law.free_share < _SLIGHT_FREE_SHARE and law.moving_rows < _FEW_ROWS
            for law in laws
        ]
    )
    if determined >= _MANY:
        doubts.append(
            f"The FDR may exceed its target, and power is low: the others determine {determined:.0%} of the "
            f"{unit}s in all but a few rows, which the model cannot get right. Test {groups}, such as "
            "`groups=correlation_groups(X)`."
        )
    is_misfitted = np.array([law.is_misfitted for law in laws])
    doubtful = int((is_misfitted & is_chosen).sum())
    if doubtful:
        doubts.append(
            f"The FDR may exceed its target: the model of X fits {doubtful} of the selected {unit}s badly, "
            f"even after correction. Distrust those, or try another model or {groups}."
        )
    return doubts
