"""What `compile=True` costs and gains."""

import time

from workloads import ANTITHETIC, MULTIPLE_TRY, SMALL_GRID, sampling_seconds, shown

COLUMNS = ("workload", "first call", "later calls", "gain")


def measure(device, quick):
    # On a CPU the option leaves the grid's redraws to the fused step.
    workloads = [MULTIPLE_TRY, ANTITHETIC] + [SMALL_GRID] * (device != "cpu")
    for workload in workloads[:1] if quick else workloads:
        X, sampler = workload.table(device, 50 if quick else None), workload.sampler(device, compile=True)
        start = time.perf_counter()  # the compiler works in other processes
        sampler.sample(X, seed=0).cpu()
        first, later = time.perf_counter() - start, sampling_seconds(sampler, X)
        gain = sampling_seconds(workload.sampler(device), X) / later
        yield workload.name, shown(first), shown(later), f"{gain:.1f}x"
