"""The default `select` on eight real tables with planted outcomes, beside the lasso, a test and knockpy.

Each table is fitted once. Outcomes depend on the table, the shape, --seed and the run alone, so methods are
paired. A signal's size is per standard deviation, over sqrt(n), and is set for a linear power near 0.7.
"""

import warnings
from functools import lru_cache

import numpy as np
import pandas as pd
from sklearn import datasets
from tqdm import tqdm

import torchmetro as tm

from . import common
from .common import FDR, markdown, often_positive, score, thinned, timed


def microbiome(options):
    counts = pd.read_csv(options.data / "microbiome.csv.gz").drop(columns="disease")
    return thinned(np.log1p(often_positive(counts, 124)), 0.9)


# The size of a signal, and the table.
PARTS = {
    "cancer": (20, lambda _: datasets.load_breast_cancer(as_frame=True).data),
    "digits": (5.5, lambda _: often_positive(datasets.load_digits(as_frame=True).data, 20)),
    "hiv": (3.5, common.usable_mutations),
    "lct": (8, common.read_lct),
    "stocks": (5, lambda options: pd.read_csv(options.data / "stocks.csv.gz")),
    "mice": (
        11,
        lambda options: thinned(pd.read_csv(options.data / "mice.csv.gz", usecols=range(1, 901)), 0.8),
    ),
    "survey": (4, lambda options: pd.read_csv(options.data / "as_saved" / "bfi.csv").dropna().astype(int)),
    "microbiome": (4.5, microbiome),
}
NEED_DATA = tuple(PARTS)[2:]


def unit(values):
    return (values - values.mean(0)) / np.maximum(values.std(0), 1e-12)


# A shape takes the standardised table, a signal's size and a generator, and returns y and its causes.


def summed(Z, size, rng, count=24):
    causes = rng.choice(Z.shape[1], min(count, Z.shape[1] // 2), replace=False)
    return size * Z[:, causes] @ rng.choice([-1, 1] if rng.random() < 0.5 else [1], len(causes)), causes


def linear(Z, size, rng, count=24):
    mean, causes = summed(Z, size, rng, count)
    return mean + rng.standard_normal(len(Z)), causes


def few(Z, size, rng):
    return linear(Z, 2 * size, rng, 4)


def lone(Z, size, rng):
    return linear(Z, 4 * size, rng, rng.integers(1, 4))


def bent(Z, causes, bends):
    return sum(
        unit(1.0 * bends[i % len(bends)](z)) if len(set(z)) > 2 else z for i, z in enumerate(Z.T[causes])
    )


def nonlinear(Z, size, rng):
    """Every other main effect is abs(x). Some causes are multiplied by another, or by a correlated column."""
    main = rng.choice(Z.shape[1], min(18, 3 * Z.shape[1] // 8), replace=False)
    mean, causes = bent(Z, main, (np.positive, np.abs)), set(main)
    for i, j in enumerate(main[: 4 * len(main) // 9]):
        near = np.argsort(-abs(Z.T @ Z[:, j]))[1:6]
        causes.add(k := rng.choice(main[main != j] if i % 2 else near))
        mean = mean + 2 * unit(Z[:, j] * Z[:, k])
    return 2.5 * size * mean + rng.standard_normal(len(Z)), list(causes)


def network(Z, size, rng):
    """A random perceptron, which no sum of bends and products equals."""
    causes = rng.choice(Z.shape[1], 14, replace=False)
    hidden = np.tanh(Z[:, causes] @ rng.normal(0, 0.5, (14, 4)) + rng.normal(size=4))
    mean = unit(hidden @ rng.normal(size=4) + hidden[:, 0] * hidden[:, 1])
    return 8 * size * mean + rng.standard_normal(len(Z)), causes


def binary(Z, size, rng):
    mean, causes = summed(Z, 3 * size, rng)
    return mean + rng.logistic(size=len(Z)) > 0.5, causes


def survival(Z, size, rng):
    """Proportional hazards. Six other columns drive the censoring."""
    mean, causes = summed(Z, 2 * size, rng)
    others = rng.choice(np.setdiff1d(range(Z.shape[1]), causes), 6, replace=False)
    death, exit = rng.exponential(size=(2, len(Z))) * np.exp([-mean, 2 * size * Z[:, others].sum(1)])
    return np.rec.fromarrays([np.minimum(death, exit), death < exit]), causes


SHAPES = {shape.__name__: shape for shape in (linear, nonlinear, few, network, binary, survival, lone)}


def default_sampler(X):
    """A test in which every column is fixed does nothing but fit X."""
    return tm.conditional_test(X, np.arange(len(X)) % 2, fixed=np.ones(X.shape[1], bool)).sampler


def tested(X):
    sampler = default_sampler(X)
    return lambda y, seed: tm.conditional_test(X, y, fdr=FDR, sampler=sampler, seed=seed).selected


def ours(X, statistic=None, copies=None):
    """Runs that share a seed share their knockoffs, which are drawn once."""
    sampler = default_sampler(X)
    draw = lru_cache(lambda copies, seed, fresh=sampler.sample_copies: fresh(X, copies, seed))
    sampler.sample = lambda _, seed: draw(1, seed)[0]
    sampler.sample_copies = lambda _, copies, seed: draw(copies, seed)
    return lambda y, seed: (
        tm.select(X, y, fdr=FDR, sampler=sampler, statistic=statistic, copies=copies, seed=seed).selected
    )


def knockpy(X):
    from knockpy import KnockoffFilter
    from knockpy.knockoffs import GaussianSampler

    Z = unit(X.to_numpy(float))
    sampler = GaussianSampler(Z, method="mvr")
    draw = lru_cache(lambda _: sampler.sample_knockoffs())

    def select(y, seed):
        np.random.seed(seed)
        chosen = KnockoffFilter(fstat="mlr").forward(Z, 1.0 * y, Xk=draw(seed), Sigma=sampler.Sigma, fdr=FDR)
        return np.flatnonzero(chosen)

    return select


METHODS = {
    "default": ours,
    "one-copy": lambda X: ours(X, copies=1),
    "five-copies": lambda X: ours(X, copies=5),
    "lasso": lambda X: ours(X, tm.LassoStatistic()),
    "test": tested,
    "knockpy": knockpy,
}


def add_arguments(parser):
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default"])
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES)[:-1])
    parser.add_argument("--runs", type=common.run_count, default=24)
    parser.add_argument("--runs-per-draw", type=int, default=6, help="runs that share a table's knockoffs")
    parser.add_argument("--seed", type=int, default=0)


def play(options, name, method):
    """(shapes, runs, 3): the power, the false discovery proportion and the CPU time."""
    size, read = PARTS[name]
    X, runs = read(options), 2 if options.quick else options.runs
    Z, select = unit(X.to_numpy(float)), METHODS[method](X)
    results = np.empty((len(options.shapes), runs, 3))
    for i, run in tqdm(list(np.ndindex(results.shape[:2])), desc=f"{name}, {method}", disable=None):
        rng = np.random.default_rng([options.seed, run, *options.shapes[i].encode()])
        y, causes = SHAPES[options.shapes[i]](Z, size / len(Z) ** 0.5, rng)
        selected, seconds = timed(select, y, 1000 * options.seed + run // options.runs_per_draw)
        results[i, run] = *score(selected, causes), seconds
    return results


def run(options):
    def cells(results):
        return [
            f"{power.mean():.2f}, {common.mean_and_error(false)}"
            for power, false, _ in results.swapaxes(1, 2)
        ]

    for method in options.methods:
        with warnings.catch_warnings(action="ignore"):
            results = {name: play(options, name, method) for name in options.only}
        results["mean"] = np.mean(list(results.values()), 0)
        rows = [[name, *cells(one), f"{np.median(one[..., 2]):.1f}"] for name, one in results.items()]
        yield markdown(f"{method}: power, FDR", ["table", *options.shapes, "CPU s a run"], rows)
