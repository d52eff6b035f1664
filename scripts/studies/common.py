"""What the studies share: models, real tables, planted outcomes, the clock and Markdown."""

import argparse
import time

import numpy as np
import pandas as pd

import torchmetro as tm

FDR = 0.1
NOISE = "pure noise"


def discrete_chain(alpha, states=5, p=100):
    moves = (1 - alpha) ** abs(np.subtract.outer(range(states), range(states)))
    return tm.MarkovChain(np.full(states, 1 / states), [moves / moves.sum(1, keepdims=True)] * (p - 1))


def read_lct(options, variants="pruned"):
    """Haplotypes around the LCT gene. A quick study takes one corner of the table."""
    X = pd.read_csv(options.data / f"lct_{variants}.csv.gz")
    return X.iloc[::5, :40] if options.quick else X


def read_hiv(options):
    """Protease mutations, and the resistance to lopinavir."""
    table = pd.read_csv(options.data / "hiv_lopinavir.txt", sep=r"\s+")
    return table.drop(columns="Y"), table["Y"]


def thinned(X, limit):
    """From left to right, the varying columns that correlate below `limit` with all those kept."""
    X = X.loc[:, X.std() > 0]
    correlation, kept = abs(np.corrcoef(X.to_numpy(float).T)), []
    for j in range(X.shape[1]):
        if (correlation[j, kept] < limit).all():
            kept.append(j)
    return X.iloc[:, kept]


def often_positive(X, rows):
    return X.loc[:, (X > 0).sum() >= rows]


def usable_mutations(options):
    return thinned(often_positive(read_hiv(options)[0], 10), 0.9).iloc[:, : 40 if options.quick else None]


def standardised(values):
    return (values - values.mean(0)) / values.std(0)


def plant(X, signals, amplitude, run):
    """A linear outcome with random signs, and the columns behind it."""
    rng = np.random.default_rng(run)
    truth, y = rng.choice(X.shape[1], signals, replace=False), rng.standard_normal(len(X))
    for j in truth:
        y += rng.choice([-1, 1]) * amplitude / len(X) ** 0.5 * standardised(X.iloc[:, j].to_numpy(float))
    return y, truth


def discoveries(statistic, X, Xk, y, seed):
    """What `select` does once it has knockoffs. Calling it directly lets several outcomes share a draw."""
    W = statistic(X, Xk, y, seed=seed)
    return np.flatnonzero(tm.knockoff_threshold(W, FDR) <= W)


def score(selected, truth):
    """The power and the false discovery proportion."""
    hits = len(np.intersect1d(selected, truth))
    return hits / len(truth) if len(truth) else np.nan, (len(selected) - hits) / max(1, len(selected))


def timed(function, *arguments, **options):
    """The result, and its CPU seconds."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def run_count(text):
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a standard error needs at least 2 runs")
    return int(text)


def mean_and_error(values):
    if len(values) < 2 or np.isnan(values).any():
        return ""
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def largest_z(a, b):
    """The largest z-score of a difference in means, between two (statistics, draws) arrays."""
    return float((abs(a.mean(1) - b.mean(1)) / np.sqrt((a.var(1) + b.var(1)) / a.shape[1])).max())


def markdown(title, header, rows):
    """A table under a bold title. Floats get up to five digits, and NaN an empty cell."""

    def cell(value):
        return str(value) if not isinstance(value, float) else "" if np.isnan(value) else f"{value:.5g}"

    lines = [f"| {' | '.join(map(cell, row))} |" for row in (header, *rows)]
    return "\n".join([f"**{title}**\n", lines[0], "|---" * len(header) + "|", *lines[1:]])
