"""Compare the power of every proposal, and of knockpy's Metro, in paired runs.

    python scripts/proposal_study.py [--data DIRECTORY] [--settings t5-study ising-weak] [--quick]

Within a setting all methods see the same X and y, and use the same lasso statistic. Each setting's runs are
saved to results/proposals_<setting>.npz, and `--report` prints the tables from those files.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import torch
from scipy.stats import spearmanr
from selection_study import discoveries, mean_and_error, plant, read_hiv, read_lct, usable_mutations

import torchmetro as tm

RESULTS = Path("results")
PEER = "knockpy"
PROPOSALS = {
    "default": lambda: None,
    "strength 0.3": lambda: tm.Antithetic(0.3),
    "Antithetic()": tm.Antithetic,
    "multiple-try": tm.MultipleTry,
    "guided, SDP": tm.CovarianceGuided,
    "guided, maxent": lambda: tm.CovarianceGuided(s="maxent"),
    "random walk": tm.RandomWalk,
}
# A real table's rows are the same in every run, so its runs share this many draws of knockoffs.
REAL_DRAWS = 2


@dataclass
class Setting:
    model: tm.Model
    rows: int = 300
    signals: int = 25
    amplitude: float | None = None  # times 1 / sqrt(rows); by default one that gives middling power
    paper: str = "multiple-try"  # the method that the paper uses for this family
    table: pd.DataFrame | None = None
    runs: int = 100
    peer_runs: int = 20  # knockpy is too slow for them all


def discrete_chain(alpha, states=5, p=100):
    moves = (1 - alpha) ** abs(np.subtract.outer(range(states), range(states)))
    return tm.MarkovChain(np.full(states, 1 / states), [moves / moves.sum(1, keepdims=True)] * (p - 1))


def equicorrelated(rho, size=3, blocks=33):
    block = np.full((size, size), rho) + (1 - rho) * np.eye(size)
    return tm.Gaussian(np.zeros(size * blocks), np.kron(np.eye(blocks), block))


def real(table, amplitude):
    """A narrow model, because knockpy's Metro is too slow on a wider one."""
    table = table.astype(float)
    return Setting(tm.fit(table, 2, family="network"), len(table), 25, amplitude, "default", table, 20)


SETTINGS = {
    "t5-study": lambda _: Setting(tm.StudentTChain([0.6] * 199, 5), 600, 40, 4.5, peer_runs=100),
    "gaussian-weak": lambda _: Setting(tm.GaussianChain([0.3] * 99), paper="guided, SDP"),
    "gaussian-strong": lambda _: Setting(tm.GaussianChain([0.8] * 99), paper="guided, SDP"),
    "t5-weak": lambda _: Setting(tm.StudentTChain([0.3] * 99, 5)),
    "t5-strong": lambda _: Setting(tm.StudentTChain([0.8] * 99, 5)),
    "asymmetric-weak": lambda _: Setting(tm.AsymmetricChain([0.3] * 99)),
    "asymmetric-strong": lambda _: Setting(tm.AsymmetricChain([0.8] * 99)),
    "discrete-weak": lambda _: Setting(discrete_chain(0.2)),
    "discrete-strong": lambda _: Setting(discrete_chain(0.5)),
    "ising-weak": lambda _: Setting(tm.Ising.grid((25, 4), 0.2), paper="default"),
    "ising-strong": lambda _: Setting(tm.Ising.grid((25, 4), 0.4), paper="default"),
    "gibbs-weak": lambda _: Setting(tm.GibbsGrid((50, 2), 10, 0.01)),
    "gibbs-strong": lambda _: Setting(tm.GibbsGrid((50, 2), 10, 0.1)),
    "equicorrelated": lambda _: Setting(equicorrelated(0.7), paper="guided, SDP"),
    "hiv": lambda options: real(usable_mutations(read_hiv(options)[0]), 4.5),
    "lct": lambda options: real(read_lct(options), 8),
}


def knockpy_knockoffs(model, X):
    """knockpy's Metro with its own defaults, given the true model and its covariance."""
    from knockpy import metro

    covariance = np.asarray(model.covariance())
    if isinstance(model, tm.StudentTChain):
        return metro.ARTKSampler(X=X, Sigma=covariance, df_t=5).sample_knockoffs()

    def potential(factor, clique):
        params = [param[clique, None] for param in factor.params]
        return lambda values: factor.log_potential(*torch.from_numpy(values).double().T, *params).numpy()

    cliques = [(factor, i) for factor in model._factors() for i in range(len(factor.variables))]
    graph = nx.empty_graph(model.p)
    graph.add_edges_from(model._edges().tolist())
    precision = sparse_precision(covariance, graph)
    return metro.MetropolizedKnockoffSampler(
        lf=None,
        X=X,
        Sigma=np.linalg.inv(precision),
        undir_graph=graph,
        cliques=[factor.variables[i].tolist() for factor, i in cliques],
        log_potentials=[potential(factor, i) for factor, i in cliques],
        buckets=None if isinstance(model.support[0], tm.Real) else np.unique(X),
    ).sample_knockoffs()


def sparse_precision(covariance, graph):
    """The inverse covariance with zeros off the graph, as knockpy requires, kept positive definite."""
    precision = np.linalg.inv(covariance)
    diagonal = np.diag(precision.diagonal())
    links = precision * nx.to_numpy_array(graph)
    lowest = np.linalg.eigvalsh(links / np.sqrt(np.outer(diagonal.diagonal(), diagonal.diagonal())))[0]
    return diagonal + links * min(1, -0.99 / lowest)


def unexplained(X, Xk):
    """The mean share of a column's variance left after regressing it on the rest of X and Xk."""
    correlation = np.corrcoef(np.hstack([X, Xk]).T) + 1e-9 * np.eye(2 * X.shape[1])
    return (1 / np.linalg.inv(correlation).diagonal()).mean()


def study(setting, runs, methods):
    draws = runs if setting.table is None else REAL_DRAWS
    if setting.table is None:
        X = setting.model.sample(draws * setting.rows, seed=0).numpy()
    else:
        X = np.tile(setting.table.to_numpy(np.float32), (draws, 1))
    amplitude = setting.amplitude or 3.3 / np.mean(1 / np.linalg.inv(np.corrcoef(X.T)).diagonal()) ** 0.5
    tables = np.split(X, draws)
    outcomes = [
        plant(pd.DataFrame(tables[run % draws]), "random signs", setting.signals, amplitude, run)
        for run in range(runs)
    ]
    results = {"paper": setting.paper}
    for method in methods:
        count = min(runs, setting.peer_runs) if method == PEER else runs
        rows = X[: min(count, draws) * setting.rows]
        if method == PEER:
            np.random.seed(0)
            with warnings.catch_warnings(action="ignore"):
                Xk = knockpy_knockoffs(setting.model, rows.astype(float)).astype(np.float32)
        else:
            Xk = tm.Metro(setting.model, PROPOSALS[method]()).sample(X, seed=1)
        scores, knockoffs = [], np.split(Xk, min(count, draws))
        for run, (y, truth) in enumerate(outcomes[:count]):
            found = discoveries(tm.LassoStatistic(), tables[run % draws], knockoffs[run % draws], y, run)
            hits = np.isin(found, truth).sum()
            scores.append((hits / len(truth), (len(found) - hits) / max(1, len(found))))
        results[method] = np.array(scores)
        results[f"{method} quality"] = tm.mac(rows, Xk), unexplained(rows, Xk)
        print(
            f"  {method}: power {mean_and_error(results[method][:, 0])} [{time.process_time():.0f} s]",
            flush=True,
        )
    return results


def report():
    files = {name: RESULTS / f"proposals_{name}.npz" for name in SETTINGS}
    saved = {name: np.load(path) for name, path in files.items() if path.exists()}
    methods = [method for method in (*PROPOSALS, PEER) if all(method in runs for runs in saved.values())]
    print(f"| setting | {' | '.join(methods)} | default less the paper's |\n{'|---' * (len(methods) + 2)}|")
    for name, runs in saved.items():
        powers = " | ".join(f"{runs[method][:, 0].mean():.2f}" for method in methods)
        lead = (runs["default"] - runs[str(runs["paper"])])[:, 0]
        print(f"| {name} | {powers} | {mean_and_error(lead) if lead.any() else 'the same method'} |")

    pooled = {method: np.concatenate([runs[method] for runs in saved.values()]) for method in methods}
    print(
        "\n| all runs | power | less the default's | FDR | highest FDR in a setting |\n|---|---|---|---|---|"
    )
    for method, scores in pooled.items():
        paired = np.concatenate([runs["default"][: len(runs[method])] for runs in saved.values()])
        lead = mean_and_error((scores - paired)[:, 0]) if method != "default" else ""
        worst = mean_and_error(max((runs[method][:, 1] for runs in saved.values()), key=np.mean))
        print(f"| {method} | {scores[:, 0].mean():.3f} | {lead} | {mean_and_error(scores[:, 1])} | {worst} |")

    agreement = []
    for runs in saved.values():
        powers = [runs[method][:, 0].mean() for method in PROPOSALS]
        macs, left = np.array([runs[f"{method} quality"] for method in PROPOSALS]).T
        agreement.append([spearmanr(score, powers).statistic for score in (-macs, left)])
    by_mac, by_left = np.nanmean(agreement, 0)
    print(f"\nMean rank correlation with power: low MAC {by_mac:.2f}, unexplained variance {by_left:.2f}.")
    if "t5-study" in saved and PEER in methods:
        lead = (saved["t5-study"]["default"] - saved["t5-study"][PEER])[:, 0]
        print(f"In t5-study the default leads knockpy by {mean_and_error(lead)}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, help="the directory of the real tables, which are skipped without it"
    )
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--runs", type=int, help="instead of each setting's own number")
    parser.add_argument("--no-knockpy", action="store_true")
    parser.add_argument("--quick", action="store_true", help="five runs a setting")
    parser.add_argument("--report", action="store_true", help="only print the saved results")
    options = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    for name in [] if options.report else options.settings:
        if options.data or name not in ("hiv", "lct"):
            print(name, flush=True)
            methods = [*PROPOSALS, *([] if options.no_knockpy else [PEER])]
            setting = SETTINGS[name](options)
            results = study(setting, 5 if options.quick else options.runs or setting.runs, methods)
            np.savez(RESULTS / f"proposals_{name}.npz", **results)
    report()


if __name__ == "__main__":
    main()
