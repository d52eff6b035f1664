"""From a table and an outcome to discoveries: the filter, its result, and helpers for pipelines."""

from .conditional import conditional_test
from .conditional_result import ConditionalTests
from .dataset import KnockoffDataset
from .filter import knockoff_threshold
from .groups import correlation_groups
from .patch_groups import patches
from .pipeline import select
from .result import Selection

# KnockoffSelector is left to `.selector`, because it cannot be defined without importing scikit-learn.
__all__ = [
    "ConditionalTests",
    "KnockoffDataset",
    "Selection",
    "conditional_test",
    "correlation_groups",
    "knockoff_threshold",
    "patches",
    "select",
]
