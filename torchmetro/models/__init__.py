"""The contract that every model keeps, and its parts: supports, factors, tuning and storage."""

from .base import Model
from .factors import Factor
from .support import Finite, Integers, Real

__all__ = ["Factor", "Finite", "Integers", "Model", "Real"]
