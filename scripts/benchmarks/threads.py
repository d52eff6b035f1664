"""Two threads against one, by the clock on the wall. Both cores must be idle.

The jobs last seconds, since some schedulers take that long to give a second thread a core of its own.
"""

import time

import torch
from workloads import DEFAULT, LARGE_GRID, SMALL_GRID, shown

COLUMNS = ("workload", "rows", "one thread", "two", "gain")


def wall_seconds(sampler, X, threads):
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    start = time.perf_counter()
    sampler.sample(X, seed=0)
    duration = time.perf_counter() - start
    torch.set_num_threads(before)
    return duration


def measure(device, quick):
    cases = [(SMALL_GRID, 100)] if quick else [(DEFAULT, 20_000), (SMALL_GRID, 200_000), (LARGE_GRID, 6000)]
    for workload, rows in cases if device == "cpu" else ():
        sampler, X = workload.sampler(device), workload.table(device, rows)
        # In turns, so that a slow spell of the machine falls on both.
        turns = [[wall_seconds(sampler, X, threads) for threads in (1, 2)] for _ in range(3)]
        one, two = map(min, zip(*turns, strict=True))
        yield workload.name, f"{rows:,}", shown(one), shown(two), f"{one / two:.2f}x"
