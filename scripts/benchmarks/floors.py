"""Time against the floor: `torch.log` of as many float32 cells as the tables hold, in blocks of 2^18."""

import torch
from workloads import WORKLOADS, once, sampling_seconds, seconds, shown

COLUMNS = ("workload", "rows", "set-up and first call", "later calls", "floor", "ratio")
BLOCK = 2**18


def seconds_per_cell(device):
    cells = torch.linspace(0.5, 2, BLOCK, device=device)
    return seconds(lambda: [cells.log() is None for _ in range(100)], device) / (100 * BLOCK)


def against_floor(workload, device, quick, **options):
    X = workload.table(device, workload.rows // 20 if quick else None)
    sampler, set_up = once(lambda: workload.sampler(device, **options), device)
    first = once(lambda: sampler.sample(X, seed=0), device)[1]
    before, duration = seconds_per_cell(device), sampling_seconds(sampler, X)
    floor = min(before, seconds_per_cell(device)) * len(X) * sampler._engine.total_cells
    times = map(shown, (set_up + first, duration, floor))
    return workload.name, f"{len(X):,}", *times, f"{duration / floor:.1f}x"


def measure(device, quick):
    # How cheap a logarithm is beside other passes differs among processors, and bounds the ratios.
    table, row = torch.ones(2, BLOCK // 2, device=device), torch.zeros(BLOCK // 2, device=device)
    addition, floor = (
        seconds(lambda: [table.add_(row) for _ in range(100)], device) / 100,
        seconds_per_cell(device) * BLOCK,
    )
    yield (
        "one in-place addition over 2^18 cells",
        "",
        "",
        shown(addition),
        shown(floor),
        f"{addition / floor:.1f}x",
    )
    for workload in WORKLOADS:
        yield against_floor(workload, device, quick)
