"""From knockoffs to discoveries: statistics, the filter, and helpers for pipelines."""

from .adapters import EstimatorStatistic, FunctionStatistic
from .filter import knockoff_threshold
from .lasso import LassoStatistic
from .pipeline import select
from .result import Selection

__all__ = [
    "EstimatorStatistic",
    "FunctionStatistic",
    "LassoStatistic",
    "Selection",
    "knockoff_threshold",
    "select",
]
