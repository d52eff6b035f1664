"""What the checks of the units' laws mean for a set of conditional tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..conditional.correction import LawReport

# A unit is untestable if the others leave less than this share of its variance, or a redraw changes fewer rows.
_LEAST_FREE_SHARE, _FEWEST_MOVING_ROWS = 1e-4, 2.0
# It is nearly determined if they leave less than this share, and what they leave lies in so few rows.
_SLIGHT_FREE_SHARE, _FEW_ROWS = 0.1, 50.0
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
