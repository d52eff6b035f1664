"""How far groups lower the mean absolute correlation on haplotypes with many duplicated columns.

Reads lct_common.csv.gz from --data. Models are fitted to all rows, and knockoffs drawn for every fifth.
"""

from functools import cache

import numpy as np

import torchmetro as tm

from .common import markdown, read_lct

# For each part: the width of the fitted network, and the proposal.
PARTS = NEED_DATA = {
    "default": (None, None),
    "width-3": (3, None),
    "width-1": (1, None),
    "width-1-guided": (1, tm.CovarianceGuided(s="maxent")),
}


def run(options):
    X = read_lct(options, "common")
    some, fitted = X[::5].astype("float32"), cache(lambda width: tm.fit(X, width))
    groupings = {
        "none": None,
        **{f"`correlation_groups(X, {r})`": tm.correlation_groups(X, r) for r in (0.9, 0.7, 0.5)},
        "windows of 100 columns": np.arange(X.shape[1]) // 100,
    }
    rows, samplers = [], [PARTS[name] for name in options.only]
    for name, groups in groupings.items():
        sizes = np.ones(X.shape[1], int) if groups is None else np.bincount(groups)
        macs = [
            tm.mac(some, tm.Metro(fitted(width), proposal, groups=groups).sample(some, seed=0))
            for width, proposal in samplers
        ]
        rows.append([name, len(sizes), sizes.max(), *(f"{mac:.2f}" for mac in macs)])
    fits = [f"{name} ({fitted(PARTS[name][0]).fit_report.family})" for name in options.only]
    yield markdown(f"MAC, {len(some):,} x {X.shape[1]}", ["groups", "number", "largest", *fits], rows)
