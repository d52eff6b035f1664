"""Learning a model from a table."""

from .choice import fit

__all__ = ["fit"]
