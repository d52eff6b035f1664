"""Draws of a unit given the other columns."""

from .candidates import UnitCandidates, unit_candidates

__all__ = ["UnitCandidates", "unit_candidates"]
