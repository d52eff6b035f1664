"""Streaming from and to files, on one process or many."""

from .layout import TextFormat
from .streaming import sample_batches, sample_file

__all__ = ["TextFormat", "sample_batches", "sample_file"]
