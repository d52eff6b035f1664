"""The six experiments of "Metropolized Knockoff Sampling", with their tables and pictures.

Each measurement is saved as it is made, so a second run only does what is missing. Delete the results to
start over.
"""

from functools import partial
from pathlib import Path

import torchmetro as tm

from . import chains, figures, grids, tables
from .records import Experiment

PARTS = {
    "gaussian": partial(chains.continuous, family=tm.GaussianChain),
    "student": partial(chains.continuous, family=partial(tm.StudentTChain, df=5)),
    "asymmetric": partial(chains.continuous, family=tm.AsymmetricChain),
    "discrete": chains.discrete,
    "ising": grids.ising,
    "gibbs": grids.gibbs,
}


def add_arguments(parser):
    parser.add_argument(
        "--figures", type=Path, metavar="DIR", help="for pictures (default: with the results)"
    )


def run(options):
    pictures = options.figures or options.results
    pictures.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        experiment = Experiment(options.results / f"{name}.jsonl", options.quick)
        PARTS[name](experiment)
        rows = tables.frame(name, experiment.records)
        for title, table in tables.summaries(name, rows).items():
            yield tables.as_markdown(f"{name}: {title}", table)
        if name in figures.PICTURES:
            figures.PICTURES[name](rows).savefig(pictures / f"paper-{name}.png")
