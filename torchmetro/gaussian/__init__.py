"""s-vectors, correlations and sparse Gaussian algebra."""

from .correlations import correlation_groups, mac, mac_lower_bound
from .s_vectors import s_vector

__all__ = ["correlation_groups", "mac", "mac_lower_bound", "s_vector"]
