"""Working through rows in blocks that fit a device's memory."""

from collections.abc import Callable

import torch

from .engine import even_blocks


def in_blocks(count: int, most: int, work: Callable[[slice], object]) -> None:
    """Call `work` on blocks of at most `most` rows, in order. Out of memory, go on with half as many."""
    pending = even_blocks(count, most)[::-1]
    while pending:
        block = pending.pop()
        try:
            work(block)
        except torch.OutOfMemoryError:
            if block.stop - block.start == 1:
                raise
            rest = even_blocks(count - block.start, (block.stop - block.start + 1) // 2)
            pending = [slice(block.start + b.start, block.start + b.stop) for b in reversed(rest)]
