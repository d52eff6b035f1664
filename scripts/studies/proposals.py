"""The power of every proposal, and of knockpy's Metro, in paired runs.

Reads lct_pruned.csv.gz and hiv_lopinavir.txt from --data. Within a setting all methods see the same X and y,
and use the lasso. Each setting's runs are saved, and the tables cover all that --results holds.
"""

import warnings
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
import torch
from scipy.stats import spearmanr
from tqdm import tqdm

import torchmetro as tm

from . import common
from .common import discoveries, discrete_chain, markdown, mean_and_error, plant, score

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


def equicorrelated(rho, size=3, blocks=33):
    block = np.full((size, size), rho) + (1 - rho) * np.eye(size)
    return tm.Gaussian(np.zeros(size * blocks), np.kron(np.eye(blocks), block))


def real(table, amplitude, peer_runs):
    """A narrow model, because knockpy's Metro is too slow on a wider one."""
    table = table.astype(float)
    model = tm.fit(table, 2, family="network")
    return Setting(model, len(table), 25, amplitude, "default", table, 20, peer_runs)


PARTS = {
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
    "hiv": lambda options: real(common.usable_mutations(options), 4.5, 20),
    "lct": lambda options: real(common.read_lct(options), 8, 0),  # knockpy is too slow on it
}
NEED_DATA = ("hiv", "lct")


def knockpy_knockoffs(model, X):
    """knockpy's Metro with its own defaults, given the true model and its covariance."""
    from knockpy import metro

    covariance = np.asarray(model.covariance())
    if isinstance(model, tm.StudentTChain):
        return metro.ARTKSampler(X=X, Sigma=covariance, df_t=5).sample_knockoffs()

    def potential(factor, clique):
        params = [param[clique, None] for param in factor.params]
        return lambda values: factor.log_potential(*torch.from_numpy(values).double().T, *params).numpy()

    cliques = [(factor, i) for factor in model.factorise() for i in range(len(factor.variables))]
    graph = nx.empty_graph(model.p)
    graph.add_edges_from(model.graph_edges().tolist())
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


def measure(setting, runs, peer_runs):
    draws = runs if setting.table is None else REAL_DRAWS
    if setting.table is None:
        X = setting.model.sample(draws * setting.rows, seed=0).numpy()
    else:
        X = np.tile(setting.table.to_numpy(np.float32), (draws, 1))
    amplitude = setting.amplitude or 3.3 / np.mean(1 / np.linalg.inv(np.corrcoef(X.T)).diagonal()) ** 0.5
    tables = np.split(X, draws)
    outcomes = [
        plant(pd.DataFrame(tables[run % draws]), setting.signals, amplitude, run) for run in range(runs)
    ]
    results = {"paper": setting.paper}
    for method in [*PROPOSALS, PEER] if peer_runs else PROPOSALS:
        count = min(runs, peer_runs) if method == PEER else runs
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
            scores.append(score(found, truth))
        results[method] = np.array(scores)
        results[f"{method} quality"] = tm.mac(rows, Xk), unexplained(rows, Xk)
    return results


def by_setting(saved):
    rows, methods = [], (*PROPOSALS, PEER)
    for name, runs in saved.items():
        powers = [f"{runs[method][:, 0].mean():.2f}" if method in runs else "" for method in methods]
        rivals = (runs.get(method, np.empty((0, 2)))[:, 0] for method in (str(runs["paper"]), PEER))
        leads = (runs["default"][: len(rival), 0] - rival for rival in rivals)
        rows.append([name, *powers, *(mean_and_error(lead) if lead.any() else "" for lead in leads)])
    return markdown("Power", ["setting", *methods, "default less the paper's", "less knockpy"], rows)


def pooled(settings):
    rows, agreement = [], []
    for method in (*PROPOSALS, PEER):
        if all(method in runs for runs in settings):
            power, false = np.concatenate([runs[method] for runs in settings]).T
            paired = np.concatenate([runs["default"][: len(runs[method]), 0] for runs in settings])
            worst = max((runs[method][:, 1] for runs in settings), key=np.mean)
            rows.append([method, f"{power.mean():.3f}", *map(mean_and_error, (power - paired, false, worst))])
    yield markdown("All runs but lct", ["method", "power", "less the default's", "FDR", "highest FDR"], rows)

    for runs in settings:
        powers = [runs[method][:, 0].mean() for method in PROPOSALS]
        macs, left = np.array([runs[f"{method} quality"] for method in PROPOSALS]).T
        agreement.append([spearmanr(quality, powers).statistic for quality in (-macs, left)])
    by_mac, by_left = np.nanmean(agreement, 0)
    yield f"Mean rank correlation with power: low MAC {by_mac:.2f}, unexplained variance {by_left:.2f}."


def add_arguments(parser):
    parser.add_argument("--runs", type=common.run_count, help="instead of each setting's own number")
    parser.add_argument("--peer-runs", type=int, help="run knockpy in at most this many; 0 leaves it out")
    parser.add_argument("--report", action="store_true", help="only print the saved results")


def run(options):
    for name in tqdm([] if options.report else options.only, desc="settings", disable=None):
        setting = PARTS[name](options)
        runs = 2 if options.quick else options.runs or setting.runs
        peer_runs = min(setting.peer_runs, runs if options.peer_runs is None else options.peer_runs)
        np.savez(options.results / f"{name}.npz", **measure(setting, runs, peer_runs))
    saved = {
        name: dict(np.load(path)) for name in PARTS if (path := options.results / f"{name}.npz").exists()
    }
    yield by_setting(saved)
    # Without lct, every method is pooled over the same settings as knockpy.
    if settings := [runs for name, runs in saved.items() if name != "lct"]:
        yield from pooled(settings)
