"""Working through rows in blocks: one after another, or side by side on threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_WORTH_A_THREAD = 2**20  # table cells: a few times what starting one costs


def even_blocks(count: int, most: int, unit: int = 1) -> list[slice]:
    """The fewest blocks of at most `most` rows, of nearly one size. They start at multiples of `unit`."""
    units = -(-count // unit)
    blocks = -(-units // max(1, most // unit))
    return [
        slice(units * i // blocks * unit, min(count, units * (i + 1) // blocks * unit)) for i in range(blocks)
    ]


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


def share_out(work: Callable[[int, int], None], count: int, cells: float) -> None:
    """Call `work(start, stop)` on parts of `range(count)`, on as many threads as torch may use.

    It must release the GIL. The threads are plain ones, since Numba's own mix badly with OpenMP and forks.
    """
    threads = max(1, min(torch.get_num_threads(), int(cells // _WORTH_A_THREAD)))
    own, *others = even_blocks(count, -(-count // threads))
    with ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(work, part.start, part.stop) for part in others]
        work(own.start, own.stop)
        for future in running:
            future.result()
