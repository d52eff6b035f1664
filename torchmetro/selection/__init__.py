"""From knockoffs to discoveries: statistics, the filter, and helpers for pipelines."""

from .adapters import EstimatorStatistic, FunctionStatistic
from .dataset import KnockoffDataset
from .deeppink import DeepPINK, PairingLayer
from .filter import knockoff_threshold
from .groups import correlation_groups
from .lasso import LassoStatistic
from .mlr import MLRStatistic
from .neural import NeuralStatistic
from .pipeline import select
from .result import Selection

# KnockoffSelector is left to `.selector`, because it cannot be defined without importing scikit-learn.
__all__ = [
    "DeepPINK",
    "EstimatorStatistic",
    "FunctionStatistic",
    "KnockoffDataset",
    "LassoStatistic",
    "MLRStatistic",
    "NeuralStatistic",
    "PairingLayer",
    "Selection",
    "correlation_groups",
    "knockoff_threshold",
    "select",
]
