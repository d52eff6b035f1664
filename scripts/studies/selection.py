"""The power and false discovery rate of each statistic on a nonlinear outcome.

Outcomes depend on the run alone, so methods are paired.
"""

from collections import defaultdict

import numpy as np
from tqdm import trange

import torchmetro as tm

from . import common
from .common import NOISE, discoveries, markdown, mean_and_error, score, timed


def tabulate(title, scores):
    """`scores` holds each run's power, false discovery proportion and CPU time, by outcome and method."""
    rows = []
    for (outcome, method), runs in scores.items():
        power, false, seconds = np.array(runs).T
        rows.append(
            [outcome, method, len(runs), *map(mean_and_error, (false, power)), f"{np.median(seconds):.2f}"]
        )
    return markdown(title, ["outcome", "method", "runs", "FDR", "power", "CPU s a run"], rows)


def nonlinear(options):
    n, p, runs = (400, 25, 2) if options.quick else (4000, 100, options.runs or 30)
    model = tm.StudentTChain([0.6] * (p - 1), df=5)
    sampler = tm.Metro(model, progress=False)
    scores = defaultdict(list)
    statistics = tm.MLRStatistic(nonlinear=True), tm.NeuralStatistic(), tm.DeepPINK(), tm.LassoStatistic()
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


PARTS = {"nonlinear": nonlinear}


def add_arguments(parser):
    parser.add_argument("--runs", type=common.run_count, help="default: 30")


def run(options):
    for name in options.only:
        yield PARTS[name](options)
