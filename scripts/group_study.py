"""How far groups lower the mean absolute correlation on haplotypes with many duplicated columns.

python scripts/group_study.py PATH/lct_common.csv.gz
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import torchmetro as tm


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("--every", type=int, default=2, help="sample knockoffs for every so many rows")
    options = parser.parse_args()
    X = pd.read_csv(options.table)
    rows = X[:: options.every].astype("float32")
    tree, markov = tm.fit(X, max_width=1), tm.fit(X, max_width=3)
    default = tm.fit(X)
    groupings = {
        "none": None,
        "`correlation_groups(X, 0.9)`": tm.correlation_groups(X, 0.9),
        "`correlation_groups(X, 0.7)`": tm.correlation_groups(X, 0.7),
        "`correlation_groups(X, 0.5)`": tm.correlation_groups(X, 0.5),
        "windows of 100 columns": np.arange(X.shape[1]) // 100,
    }
    samplers = {
        f"default fit ({type(default).__name__})": (default, None),
        "width 3": (markov, None),
        "width 1": (tree, None),
        "width 1, covariance-guided": (tree, tm.CovarianceGuided(s="maxent")),
    }
    print(f"| groups | number | largest | {' | '.join(samplers)} |\n{'|---' * (3 + len(samplers))}|")
    for name, groups in groupings.items():
        sizes = np.ones(X.shape[1], int) if groups is None else np.bincount(groups)
        macs = [
            tm.mac(rows, tm.Metro(model, proposal, groups=groups).sample(rows, seed=0))
            for model, proposal in samplers.values()
        ]
        print(
            f"| {name} | {len(sizes)} | {sizes.max()} | {' | '.join(f'{m:.2f}' for m in macs)} |", flush=True
        )


if __name__ == "__main__":
    main()
