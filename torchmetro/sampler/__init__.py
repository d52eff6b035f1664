"""The plan, the sweep, and `Metro`."""

from .metro import Metro

__all__ = ["Metro"]
