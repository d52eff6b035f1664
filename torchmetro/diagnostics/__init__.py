"""Checks that knockoffs, and the selections made with them, can be trusted."""

from .diagnosis import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
