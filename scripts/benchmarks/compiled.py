"""The workloads whose steps are worth fusing, with `compile=True`."""

import floors
from workloads import WORKLOADS

COLUMNS = floors.COLUMNS


def measure(device, quick):
    for workload in WORKLOADS[:1] if quick else WORKLOADS:
        if workload.compiled:
            yield floors.against_floor(workload, device, quick, compile=True)
