"""How time and memory grow. Memory is the rise in a fresh process's peak, less the output (Linux only)."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from workloads import DEFAULT, GUIDED, LARGE_GRID, MULTIPLE_TRY, chain, once, sampling_seconds, shown

import torchmetro as tm


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _peak_rise(work):
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's own peak
    before = _status("VmRSS")
    result, duration = once(work)
    return _status("VmHWM") - before - result.nbytes, duration


def _sampling_memory(workload, rows, device):
    X = workload.table(device, rows)
    rise, _ = _peak_rise(lambda: workload.sampler(device).sample(X, seed=0))
    return rise if device == "cpu" else torch.cuda.max_memory_allocated(device) - 2 * X.nbytes


def _sparse_solve(p, rho=0.6):
    diagonal = np.r_[1, np.full(p - 2, 1 + rho**2), 1]
    precision = scipy.sparse.diags([-rho, diagonal, -rho], [-1, 0, 1], (p, p), "csr") / (1 - rho**2)
    return _peak_rise(lambda: tm.s_vector(precision=precision))


def _afresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _gibibytes(count):
    return f"{max(count, 0) / 2**30:.2f} GiB"


def measure(device, quick):
    rows = 50 if quick else 1000
    for base in (DEFAULT, MULTIPLE_TRY, GUIDED):
        duration = sampling_seconds(base.sampler(device), base.table(device, rows))
        longer = base._replace(model=partial(chain, 5000))
        for change, workload, count in [("rows", base, 10 * rows), ("length", longer, rows)]:
            ratio = sampling_seconds(workload.sampler(device), workload.table(device, count)) / duration
            memory = _gibibytes(_afresh(_sampling_memory, workload, count, device))
            yield f"{base.name}: ten times the {change}", f"{ratio:.1f}x the time, {memory}"
    yield f"{LARGE_GRID.name}, n {rows:,}", _gibibytes(_afresh(_sampling_memory, LARGE_GRID, rows, device))
    memory, duration = _afresh(_sparse_solve, 10 * rows)
    yield f"SDP s-vector of a chain, p {10 * rows:,}", f"{shown(duration)}, {_gibibytes(memory)}"
