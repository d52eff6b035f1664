"""Run the six experiments of "Metropolized Knockoff Sampling", print their tables and draw their figures.

Each measurement is saved as it is made, so a second run only does what is missing.
Delete the results to start over.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from paper import chains, figures, grids, tables
from paper.study import Study

import torchmetro as tm

EXPERIMENTS = {
    "gaussian": partial(chains.continuous, family=tm.GaussianChain),
    "student": partial(chains.continuous, family=partial(tm.StudentTChain, df=5)),
    "asymmetric": partial(chains.continuous, family=tm.AsymmetricChain),
    "discrete": chains.discrete,
    "ising": grids.ising,
    "gibbs": grids.gibbs,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="small models and few settings, in seconds")
    parser.add_argument("--results", type=Path, default=Path("results"), help="where numbers are kept")
    parser.add_argument("--figures", type=Path, help="where figures go; by default beside the numbers")
    options = parser.parse_args(arguments)
    folder = options.results / ("paper-quick" if options.quick else "paper")
    pictures = options.figures or folder
    pictures.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        study = Study(folder / f"{name}.jsonl", options.quick)
        EXPERIMENTS[name](study)
        rows = tables.frame(name, study.records)
        for table in tables.summaries(name, rows):
            print(f"{name}\n{table.round(4).to_string(na_rep='')}\n", flush=True)
        for title, figure in figures.draw(name, rows).items():
            figure.savefig(pictures / f"paper-{title}.png")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
