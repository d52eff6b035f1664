"""Small batches, whose cost is dispatch, and the operation counts that stand in for kernel launches."""

from torch.utils._python_dispatch import TorchDispatchMode
from workloads import WORKLOADS, sampling_seconds, shown

COLUMNS = (
    "workload",
    "1 row",
    "100 rows",
    "operations per step, 1 row",
    "at 1,000 rows",
    "cells per operation",
)


class Counter(TorchDispatchMode):
    """Counts the operations that would launch a kernel: not views, and not bare allocations."""

    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += not function.is_view and "empty" not in function.__name__
        return function(*args, **(kwargs or {}))


def operations(workload, rows):
    """Many rows are counted on the meta device, for which they are blocked as for a GPU."""
    device = "cpu" if rows == 1 else "meta"
    sampler, X = workload.sampler(device), workload.table(device, rows)
    with Counter() as counter:
        sampler.sample(X, seed=0)
    return counter.operations


def measure(device, quick):
    for workload in WORKLOADS[:1] if quick else WORKLOADS:
        sampler = workload.sampler(device)
        times = [shown(sampling_seconds(sampler, workload.table(device, rows))) for rows in (1, 100)]
        few, many = operations(workload, 1), operations(workload, 1000)
        per_step = (f"{count / sampler.model.p:.1f}" for count in (few, many))
        yield workload.name, *times, *per_step, f"{1000 * sampler._engine.total_cells / many:,.0f}"
