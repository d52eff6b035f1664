"""Checks that knockoffs, and the selections made with them, can be trusted."""

from .diagnosis import Diagnosis, diagnose
from .planted import PlantedStudy, planted_study

__all__ = ["Diagnosis", "PlantedStudy", "diagnose", "planted_study"]
