"""The CPU seconds of whole default calls on real tables, beside knockpy's, and on a whole genome.

The outcomes are planted and linear, except for the mice's body mass index. Memory is a fresh process's peak,
and needs Linux.
"""

import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import torchmetro as tm

from . import tables
from .common import FDR, markdown, timed

PARTS = (*tables.PARTS, "genome")
NEED_DATA = (*tables.NEED_DATA, "genome")


def knockpy(Z, y, fstat):
    from knockpy import KnockoffFilter

    return KnockoffFilter(fstat=fstat).forward(Z, y, fdr=FDR)


def whole_calls(options, name):
    """The best of two turns, of which the first may pay for imports."""
    size, read = tables.PARTS[name]
    X = read(options)
    Z = tables.unit(X.to_numpy(float))
    y, _ = tables.linear(Z, size / len(Z) ** 0.5, np.random.default_rng(0))
    calls = [
        lambda: tm.Metro(tm.fit(X)).sample(X, seed=0),
        lambda: tm.select(X, y, fdr=FDR, seed=0),
        lambda: knockpy(Z, y, "mlr"),
        lambda: knockpy(Z, y, "lasso"),
    ]
    np.random.seed(0)
    with warnings.catch_warnings(action="ignore"):
        seconds = np.min([[timed(call)[1] for call in calls] for _ in range(2)], 0)
    return f"{name}, {len(X):,} x {X.shape[1]}", seconds


def on_mice(path, variants, task):
    X = pd.read_csv(path, usecols=range(variants + 1))
    y = X.pop("bmi")
    with warnings.catch_warnings(action="ignore"):
        if task == "select":
            result, seconds = timed(tm.select, X, y, fdr=FDR, seed=0)
            found = f"{len(result.selected)} selected"
        else:
            tm.fit(X.iloc[:300, :20])  # pays for imports
            model, seconds = timed(tm.fit, X)
            found = f"{model.fit_report.family}; sampling {timed(tm.Metro(model).sample, X, seed=0)[1]:.1f} s"
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    return [task, f"{variants:,}", f"{seconds:.1f}", f"{peak:.2f}", found]


def genome(options):
    path = options.data / "mice.csv.gz"
    p = 200 if options.quick else pd.read_csv(path, nrows=0).shape[1] - 1
    for variants, task in ((p // 10, "fit"), (p, "fit"), (p, "select")):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(on_mice, path, variants, task).result()


def run(options):
    if results := dict(whole_calls(options, name) for name in options.only if name != "genome"):
        results["sum"] = sum(results.values())
        header = ["table", "`fit` and `sample`", "`select`", "knockpy, MLR", "knockpy, lasso"]
        yield markdown("CPU seconds", header, [[name, *one.round(2)] for name, one in results.items()])
    if "genome" in options.only:
        yield markdown("The mice", ["call", "variants", "CPU seconds", "peak GiB", "result"], genome(options))
