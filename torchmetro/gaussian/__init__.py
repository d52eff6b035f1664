"""s-vectors, correlations and sparse Gaussian algebra."""

from .correlations import mac, mac_lower_bound
from .s_vectors import s_vector

__all__ = ["mac", "mac_lower_bound", "s_vector"]
