"""Time against the floor: `torch.log` of as many float32 cells as the tables hold, in blocks of 2^18."""

import torch
from workloads import WORKLOADS, once, sampling_seconds, seconds, shown

COLUMNS = ("workload", "rows", "time", "floor", "ratio", "with set-up", "target")
BLOCK = 2**18


def seconds_per_cell(device):
    cells = torch.linspace(0.5, 2, BLOCK, device=device)
    return seconds(lambda: [cells.log() is None for _ in range(100)], device) / (100 * BLOCK)


def measure(device, quick):
    for workload in WORKLOADS:
        X = workload.table(device, workload.rows // 20 if quick else None)
        sampler, set_up = once(lambda w=workload: w.sampler(device), device)
        first = once(lambda s=sampler, X=X: s.sample(X, seed=0), device)[1]
        before, duration = seconds_per_cell(device), sampling_seconds(sampler, X)
        floor = min(before, seconds_per_cell(device)) * len(X) * sampler._engine.total_cells
        ratios = f"{duration / floor:.1f}x", f"{(set_up + first) / floor:.1f}x"
        yield workload.name, f"{len(X):,}", shown(duration), shown(floor), *ratios, workload.target
