"""Supports, factors and the model families."""

from .base import Model
from .factors import Factor, FactorGraph
from .support import Finite, Integers, Real

__all__ = ["Factor", "FactorGraph", "Finite", "Integers", "Model", "Real"]
