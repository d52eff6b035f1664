"""The default `select` with blank cells, on sparse, dense and genotype tables.

Every column is blanked completely at random, afresh for each fit, so causes have blanks beside correlated
nulls. In the pairs only the causes do. Outcomes are those of the `tables` study, paired across the settings.
The simulated tables use their true model, and the others a fitted one.
"""

import warnings

import numpy as np
import pandas as pd
from tqdm import tqdm

import torchmetro as tm

from . import common, tables
from .common import FDR, markdown, score

MODELS = {"pairs": tm.GaussianChain(([0.6, 0] * 15)[:-1]), "chain": tm.GaussianChain([0.6] * 99)}
PARTS = {
    "pairs": (70, lambda _: pd.DataFrame(MODELS["pairs"].sample(5000, seed=0).numpy())),
    "chain": (4.5, lambda _: pd.DataFrame(MODELS["chain"].sample(1000, seed=0).numpy())),
    **{name: tables.PARTS[name] for name in ("cancer", "survey", "stocks", "mice")},
}
NEED_DATA = ("survey", "stocks", "mice")
# For each setting: the share of blanks, and what is done to them before `select`.
SETTINGS = {
    "complete": (0, pd.DataFrame.copy),
    "5%": (0.05, pd.DataFrame.copy),
    "30%": (0.3, pd.DataFrame.copy),
    "30%-means": (0.3, lambda X: X.fillna(X.mean())),
}


def add_arguments(parser):
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS)[:3])
    parser.add_argument("--shape", choices=tables.SHAPES, default="linear")
    parser.add_argument("--runs", type=common.run_count, default=24)
    parser.add_argument("--runs-per-fit", type=int, default=12, help="runs that share blanks and a model")


def play(options, name, setting):
    """The power, the false discovery proportion and the treatment of each run."""
    (size, read), (share, prepare) = PARTS[name], SETTINGS[setting]
    X = read(options).astype(float)
    Z, size, results = tables.unit(X.to_numpy()), size / len(X) ** 0.5, []
    for run in tqdm(range(2 if options.quick else options.runs), desc=f"{name}, {setting}", disable=None):
        rng = np.random.default_rng([1, run])
        if name == "pairs":
            y, causes = size * Z[:, ::2].sum(1) + rng.standard_normal(len(Z)), range(0, Z.shape[1], 2)
        else:
            y, causes = tables.SHAPES[options.shape](Z, size, rng)
        if run % options.runs_per_fit == 0:
            blank = rng.random(X.shape) < share
            blank[:, 1::2] &= name != "pairs"
            table, sampler = prepare(X.mask(blank)), tm.Metro(MODELS[name]) if name in MODELS else None
        result = tm.select(table, y, fdr=FDR, sampler=sampler, copies=3, seed=run)
        sampler = result.sampler
        results.append((*score(result.selected, causes), result.missing.treatment))
    return zip(*results, strict=True)


def run(options):
    def cell(power, false, treatments):
        ways = " or ".join(filter(None, dict.fromkeys(treatments)))
        return f"{np.mean(power):.2f}, {common.mean_and_error(np.array(false))}{f' ({ways})' * bool(ways)}"

    for name in options.only:
        with warnings.catch_warnings(action="ignore"):
            row = [name, *(cell(*play(options, name, setting)) for setting in options.settings)]
        yield markdown(f"{options.shape} outcomes: power, FDR", ["table", *options.settings], [row])
