"""The power and false discovery rate of selection, beside knockpy's default filter.

Reads lct_pruned.csv.gz and hiv_lopinavir.txt from --data. Outcomes depend on the run's number alone, so
methods are paired.
"""

import time
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from tqdm import trange

import torchmetro as tm

from . import common
from .common import FDR, NOISE, POSITIVE, RANDOM, discoveries, markdown, mean_and_error, plant, score, timed

PEER = "knockpy default"


def tabulate(title, scores):
    """`scores` holds each run's power, false discovery proportion and CPU time, by outcome and method."""
    rows = []
    for (outcome, method), runs in scores.items():
        power, false, seconds = np.array(runs).T
        peer = scores.get((outcome, PEER)) if method != PEER else None
        gain = power[: len(peer)] - np.array(peer)[:, 0] if peer else []
        figures = map(mean_and_error, (false, power, gain))
        rows.append([outcome, method, len(runs), *figures, f"{np.median(seconds):.2f}"])
    return markdown(
        title, ["outcome", "method", "runs", "FDR", "power", "above knockpy", "CPU s a run"], rows
    )


class Knockpy:
    """knockpy's default filter on standardised columns. It keeps its covariance and s-matrix."""

    def __init__(self, X):
        from knockpy import KnockoffFilter

        self.X, self.filter, self.covariance = common.standardised(X.to_numpy(float)), KnockoffFilter(), None

    def __call__(self, y, seed):
        np.random.seed(seed)
        with warnings.catch_warnings(action="ignore"):
            rejected = self.filter.forward(X=self.X, y=y, Sigma=self.covariance, fdr=FDR)
        self.covariance = self.filter.Sigma
        return np.flatnonzero(rejected)


def planted(options, title, X, signals, amplitude, outcomes=(RANDOM, NOISE), families=(None,), peer=True):
    """Each model is fitted once."""
    scores, samplers = defaultdict(list), {}
    for family in families:
        model = tm.fit(X, family=family)
        best = model.fit_report.scores[0]
        method = f"{'named' if family else 'default'} {best.family}, held-out {best.log_likelihood:.1f}"
        samplers[method] = tm.Metro(model, progress=False)
    knockpy = Knockpy(X) if peer and options.peer_runs != 0 else None
    for run in trange(2 if options.quick else options.runs or 100, desc=title, disable=None):
        if run % options.runs_per_draw == 0:
            draws = {method: timed(sampler.sample, X, seed=run) for method, sampler in samplers.items()}
        for outcome in outcomes:
            y, truth = plant(X, outcome, signals, amplitude, run)
            for method, (Xk, sampling) in draws.items():
                selected, seconds = timed(discoveries, tm.LassoStatistic(), X, Xk, y, run)
                scores[outcome, method].append((*score(selected, truth), sampling + seconds))
            if knockpy and outcome != NOISE and run < (options.peer_runs or np.inf):
                selected, seconds = timed(knockpy, y, run)
                scores[outcome, PEER].append((*score(selected, truth), seconds))
    return tabulate(f"{title}, {len(X):,} x {X.shape[1]}; {signals} signals of {amplitude} / sqrt(n)", scores)


def nonlinear(options):
    n, p, runs = (400, 25, 2) if options.quick else (4000, 100, options.runs or 30)
    model = tm.StudentTChain([0.6] * (p - 1), df=5)
    sampler = tm.Metro(model, progress=False)
    scores = defaultdict(list)
    statistics = tm.NeuralStatistic(), tm.DeepPINK(), tm.LassoStatistic()
    for run in trange(runs, desc="nonlinear", disable=None):
        rng = np.random.default_rng(run)
        X = model.sample(n, seed=run).numpy()
        Xk, sampling = timed(sampler.sample, X, seed=run)
        truth, noise = rng.choice(p, 20, replace=False), rng.standard_normal(n)
        alone, first, second = np.split(X[:, truth], [10, 15], axis=1)
        signal = np.abs(alone).sum(1) + 2 * (np.tanh(first) * np.tanh(second)).sum(1)
        for outcome, y, causes in (("nonlinear", signal + noise, truth), (NOISE, noise, [])):
            for statistic in statistics:
                selected, seconds = timed(discoveries, statistic, X, Xk, y, run)
                scores[outcome, type(statistic).__name__].append(
                    (*score(selected, causes), sampling + seconds)
                )
    return tabulate(f"t5 chain, rho 0.6, {n:,} x {p}; ten terms abs(x) and five 2 tanh(x) tanh(x')", scores)


def mixed_table(n, p):
    """A Gaussian chain seen as numbers, skewed numbers, counts, booleans and unordered labels in turn."""
    rng = np.random.default_rng(0)
    kinds = (
        lambda z: z,
        lambda z: np.exp(0.7 * z),
        lambda z: rng.poisson(np.exp(1 + 0.6 * z)),
        lambda z: z > 0.5,
        lambda z: pd.Categorical(np.array(list("cadb"))[np.digitize(z, [-0.8, 0, 0.8])]),
    )
    latent = tm.GaussianChain([0.6] * (p - 1)).sample(n, seed=0).double().numpy()
    return pd.DataFrame({f"x{j}": kinds[j % len(kinds)](latent[:, j]) for j in range(p)})


def lct(options):
    return planted(options, "LCT haplotypes", common.read_lct(options), 25, 8)


def families(options):
    X, names = common.read_lct(options), ("network", "hmm", "mixture")
    return planted(options, "LCT haplotypes by model family", X, 25, 8, [RANDOM], names, peer=False)


def hiv(options):
    return planted(options, "HIV mutations", common.usable_mutations(options), 25, 4.5)


def cancer(options):
    X = load_breast_cancer(as_frame=True).data
    return planted(options, "Breast cancer", X, 15, 10, (RANDOM, POSITIVE, NOISE))


def mixed(options):
    X = mixed_table(400, 25) if options.quick else mixed_table(2000, 60)
    return planted(options, "Simulated mixed types", X, 20, 5, (RANDOM, POSITIVE, NOISE), peer=False)


def timing(options):
    """Whole calls on the real outcome, model fitting included. The first round pays for imports."""
    X, y = common.read_hiv(options)
    calls = {
        "`select(X, y)`": lambda seed: tm.select(X, y, fdr=FDR, seed=seed).selected,
        PEER: lambda seed: Knockpy(X)(y.to_numpy(), seed),
    }
    results = defaultdict(list)
    for seed in range(2 if options.quick else 4):
        for method, call in calls.items():
            start = time.perf_counter()
            selected, cpu = timed(call, seed)
            results[method].append((time.perf_counter() - start, cpu, len(selected)))
    return markdown(
        f"HIV mutations, {len(X):,} x {X.shape[1]}, real outcome; medians of {seed} calls",
        ["method", "seconds", "CPU seconds", "selected"],
        [[method, *np.median(rounds[1:], 0).round(2)] for method, rounds in results.items()],
    )


PARTS = {part.__name__: part for part in (nonlinear, lct, families, hiv, cancer, mixed, timing)}
NEED_DATA = ("lct", "families", "hiv", "timing")


def add_arguments(parser):
    parser.add_argument("--runs", type=common.run_count, help="default: 100, or 30 for nonlinear")
    parser.add_argument("--runs-per-draw", type=int, default=1, help="runs that share a table's knockoffs")
    parser.add_argument("--peer-runs", type=int, help="run knockpy in only this many runs; 0 leaves it out")


def run(options):
    for name in options.only:
        yield PARTS[name](options)
