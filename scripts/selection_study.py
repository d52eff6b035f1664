"""Measure the power and false discovery rate of selection, beside knockpy's default filter.

    python scripts/selection_study.py --data DIRECTORY [--sections lct hiv] [--quick]

DIRECTORY holds lct_pruned.csv.gz and hiv_lopinavir.txt. Each section prints a Markdown table, and rewrites
results/selection_<section>.md after every run. Outcomes depend on the run's number alone, so rows are paired.
"""

import argparse
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from tqdm import trange

import torchmetro as tm

FDR = 0.1
NOISE = "pure noise"
PEER = "knockpy default"


class Scores:
    """The false discovery proportion, power and CPU time of every run, by outcome and method."""

    def __init__(self, title):
        self.title, self.runs = title, defaultdict(list)

    def add(self, outcome, method, selected, truth, seconds):
        hits = len(np.intersect1d(selected, truth))
        power = hits / len(truth) if len(truth) else np.nan
        self.runs[outcome, method].append(((len(selected) - hits) / max(1, len(selected)), power, seconds))

    def __str__(self):
        lines = [
            f"**{self.title}**\n",
            "| outcome | method | runs | FDR | power | power above knockpy | CPU s a run |",
            "|---|---|---|---|---|---|---|",
        ]
        for (outcome, method), runs in self.runs.items():
            false, power, seconds = np.array(runs).T
            peer = self.runs.get((outcome, PEER)) if method != PEER else None
            gain = mean_and_error(power[: len(peer)] - np.array(peer)[:, 1]) if peer else ""
            cells = outcome, method, len(runs), mean_and_error(false), mean_and_error(power), gain
            lines.append(f"| {' | '.join(map(str, cells))} | {np.median(seconds):.2f} |")
        return "\n".join(lines)


def mean_and_error(values):
    if len(values) < 2 or np.isnan(values).any():
        return ""
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def discoveries(statistic, X, Xk, y, seed):
    """What `select` does once it has knockoffs. Calling it directly lets several outcomes share a draw."""
    W = statistic(X, Xk, y, seed=seed)
    return np.flatnonzero(tm.knockoff_threshold(W, FDR) <= W)


class Knockpy:
    """knockpy's default filter on standardised columns. It keeps its covariance and s-matrix."""

    def __init__(self, X):
        from knockpy import KnockoffFilter

        self.X, self.filter, self.covariance = standardised(X.to_numpy(float)), KnockoffFilter(), None

    def __call__(self, y, seed):
        np.random.seed(seed)
        with warnings.catch_warnings(action="ignore"):
            rejected = self.filter.forward(X=self.X, y=y, Sigma=self.covariance, fdr=FDR)
        self.covariance = self.filter.Sigma
        return np.flatnonzero(rejected)


def standardised(values):
    return (values - values.mean(0)) / values.std(0)


def plant(X, signs, signals, amplitude, run):
    """A linear outcome and the columns behind it. Labels get random effects."""
    rng = np.random.default_rng(run)
    truth = rng.choice(X.shape[1], 0 if signs == NOISE else signals, replace=False)
    y = rng.standard_normal(len(X))
    for j in truth:
        column = X.iloc[:, j]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = rng.standard_normal(len(column.cat.categories))[column.cat.codes]
        sign = 1 if signs == "positive signs" else rng.choice([-1, 1])
        y += sign * amplitude / len(X) ** 0.5 * standardised(np.asarray(column, dtype=float))
    return y, truth


def planted(
    options, title, X, signals, amplitude, *, outcomes=("random signs", NOISE), families=(None,), peer=True
):
    """Yield the table so far after each run. Each model is fitted once."""
    scores = Scores(f"{title}, {len(X):,} x {X.shape[1]}; {signals} signals of {amplitude} / sqrt(n)")
    samplers = {}
    for family in families:
        model = tm.fit(X, family=family)
        samplers[f"`fit(X, family={family!r})`" if family else "default"] = tm.Metro(model, progress=False)
        print(model.fit_report, flush=True)
    knockpy = Knockpy(X) if peer and options.peer_runs != 0 else None
    for run in trange(options.runs, desc=title, disable=None):
        if run % options.runs_per_draw == 0:
            draws = {method: timed(sampler.sample, X, seed=run) for method, sampler in samplers.items()}
        for outcome in outcomes:
            y, truth = plant(X, outcome, signals, amplitude, run)
            for method, (Xk, sampling) in draws.items():
                selected, seconds = timed(discoveries, tm.LassoStatistic(), X, Xk, y, run)
                scores.add(outcome, method, selected, truth, sampling + seconds)
            if knockpy and outcome != NOISE and run < (options.peer_runs or options.runs):
                selected, seconds = timed(knockpy, y, run)
                scores.add(outcome, PEER, selected, truth, seconds)
        yield scores


def nonlinear(options):
    n, p = 4000, 100
    model = tm.StudentTChain([0.6] * (p - 1), df=5)
    sampler = tm.Metro(model, progress=False)
    scores = Scores("t5 chain, rho 0.6, 4,000 x 100; ten terms abs(x) and five terms 2 tanh(x) tanh(x')")
    statistics = tm.NeuralStatistic(), tm.DeepPINK(), tm.LassoStatistic()
    for run in trange(options.network_runs, desc="nonlinear", disable=None):
        rng = np.random.default_rng(run)
        X = model.sample(n, seed=run).numpy()
        Xk, sampling = timed(sampler.sample, X, seed=run)
        truth, noise = rng.choice(p, 20, replace=False), rng.standard_normal(n)
        alone, first, second = np.split(X[:, truth], [10, 15], axis=1)
        signal = np.abs(alone).sum(1) + 2 * (np.tanh(first) * np.tanh(second)).sum(1)
        for outcome, y, causes in (("nonlinear", signal + noise, truth), (NOISE, noise, [])):
            for statistic in statistics:
                selected, seconds = timed(discoveries, statistic, X, Xk, y, run)
                scores.add(outcome, f"`{type(statistic).__name__}()`", selected, causes, sampling + seconds)
        yield scores


def read_lct(options):
    return pd.read_csv(options.data / "lct_pruned.csv.gz")


def read_hiv(options):
    table = pd.read_csv(options.data / "hiv_lopinavir.txt", sep=r"\s+")
    return table.drop(columns="Y"), table["Y"]


def usable_mutations(X):
    """The columns with ten or more ones, less any that correlates at 0.9 or more with one kept before it."""
    X = X.loc[:, X.sum() >= 10]
    correlation, kept = X.corr().abs().to_numpy(), []
    for j in range(X.shape[1]):
        if (correlation[j, kept] < 0.9).all():
            kept.append(j)
    return X.iloc[:, kept]


def mixed_table(n=2000, p=60):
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
    return planted(options, "LCT haplotypes", read_lct(options), 25, 8)


def families(options):
    kinds = {"families": ("network", "hmm", "mixture"), "outcomes": ("random signs",), "peer": False}
    return planted(options, "LCT haplotypes by model family", read_lct(options), 25, 8, **kinds)


def hiv(options):
    return planted(options, "HIV mutations", usable_mutations(read_hiv(options)[0]), 25, 4.5)


def cancer(options):
    X = load_breast_cancer(as_frame=True).data
    return planted(options, "Breast cancer", X, 15, 10, outcomes=("random signs", "positive signs", NOISE))


def mixed(options):
    outcomes = ("random signs", "positive signs", NOISE)
    return planted(options, "Simulated mixed types", mixed_table(), 20, 5, outcomes=outcomes, peer=False)


def timing(options):
    """Whole calls on the real outcome, model fitting included. The first round pays for imports."""
    X, y = read_hiv(options)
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
    lines = [f"**HIV mutations, {len(X):,} x {X.shape[1]}, real outcome; medians of {seed} calls**\n"]
    lines += ["| method | seconds | CPU seconds | selected |", "|---|---|---|---|"]
    for method, rounds in results.items():
        lines.append("| {} | {:.2f} | {:.2f} | {:.0f} |".format(method, *np.median(rounds[1:], 0)))
    yield "\n".join(lines)


SECTIONS = {section.__name__: section for section in (nonlinear, lct, families, hiv, cancer, mixed, timing)}
NEED_DATA = {"lct", "families", "hiv", "timing"}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="the directory of the LCT and HIV tables")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, help="default: all that have their data")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--runs-per-draw", type=int, default=1, help="runs that share a table's knockoffs")
    parser.add_argument("--network-runs", type=int, default=30)
    parser.add_argument("--peer-runs", type=int, help="run knockpy in only this many runs; 0 leaves it out")
    parser.add_argument("--quick", action="store_true", help="two runs of each")
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if options.quick:
        options.runs = options.network_runs = 2
    if min(options.runs, options.network_runs) < 2:
        parser.error("a standard error needs at least 2 runs")
    sections = options.sections or [name for name in SECTIONS if options.data or name not in NEED_DATA]
    if options.data is None and NEED_DATA.intersection(sections):
        parser.error(f"--data is needed for {', '.join(sorted(NEED_DATA.intersection(sections)))}")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in sections:
        start = time.process_time()
        for table in SECTIONS[name](options):
            (options.output / f"selection_{name}.md").write_text(f"{table}\n", encoding="utf-8")
        print(f"\n{table}\n\n({name}: {time.process_time() - start:.0f} CPU seconds)\n", flush=True)


if __name__ == "__main__":
    main()
