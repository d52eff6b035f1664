"""Conditional tests of trained predictors: power, false discoveries, warnings, and hidimstat's CFI.

Each predictor is trained on half of the rows and tested on the others, unless it is said to have seen them.
The comparison with CFI is left out if hidimstat is not installed.
"""

import warnings
from importlib.util import find_spec

import numpy as np
import torch
from scipy.stats import false_discovery_control
from sklearn import ensemble, linear_model, neighbors, neural_network, pipeline, preprocessing
from torch import nn

import torchmetro as tm

from .common import (
    FDR,
    markdown,
    mean_and_error,
    plant,
    run_count,
    score,
    standardised,
    timed,
)
from .conditional import real_tables
from .tables import PARTS as REAL_TABLES
from .tables import default_sampler

PARTS = ("motif", "tables", "seen")
LARGER = 1.5  # by which a signal is larger than in the study `tables`


def add_arguments(parser):
    parser.add_argument("--runs", type=run_count, default=12, help="for each row (default: 12)")
    parser.add_argument("--tables", nargs="+", choices=REAL_TABLES, help="for the part `tables`")


def run(options):
    options.runs = 2 if options.quick else options.runs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ours are counted, and the networks stop early on purpose
        for part in options.only:
            yield {"motif": motif, "tables": tables, "seen": seen}[part](options)


class MotifNetwork(nn.Module):
    def __init__(self, length):
        super().__init__()
        self.filters = nn.Conv1d(4, 8, 5)
        self.head = nn.Linear(8 * (length - 4), 1)

    def forward(self, x):
        one_hot = x if x.ndim == 3 else nn.functional.one_hot(x, 4)
        return self.head(self.filters(one_hot.float().transpose(1, 2)).relu().flatten(1))


def motif(options):
    """Three sites of a sequence raise the odds of y where they match a word in 3 of its 4 letters or more."""
    n, length = (1000, 20) if options.quick else (4000, 50)
    chain = tm.MarkovChain(np.full(4, 0.25), [np.full((4, 4), 0.2) + 0.2 * np.eye(4)] * (length - 1))
    sites = np.array([2, length // 2 - 2, length - 6])[:, None] + np.arange(4)
    results = {"tokens": [], "one-hot": []}
    for seed in range(options.runs):
        torch.manual_seed(seed)
        X = chain.sample(2 * n, seed=seed).long()
        matches = ((X[:, sites] == torch.tensor([0, 2, 1, 3])).sum(2) >= 3).sum(1)
        y = torch.bernoulli(torch.sigmoid(4.0 * matches - 2))
        network = MotifNetwork(length)
        optimiser = torch.optim.Adam(network.parameters(), 0.01, weight_decay=0.003)
        for rows in torch.randint(n, (400, 128)):
            optimiser.zero_grad()
            nn.functional.binary_cross_entropy_with_logits(network(X[rows])[:, 0], y[rows]).backward()
            optimiser.step()
        for form, rows in {"tokens": X[n:], "one-hot": nn.functional.one_hot(X[n:], 4)}.items():
            tests, seconds = timed(tm.conditional_test, rows, y[n:], predictor=network, seed=seed)
            positions = np.unique(tests.selected // rows[0, 0].numel())
            results[form].append([*score(positions, sites.ravel()), bool(tests.warnings), seconds])
    rows = [[form, *map(mean_and_error, np.array(found).T)] for form, found in results.items()]
    return markdown(f"A CNN on a motif, {n:,} x {length}", ["X", "power", "FDR", "warns", "CPU s"], rows)


def perceptron(seed, **options):
    options = {"alpha": 3.0, "max_iter": 40, "learning_rate_init": 0.01, **options}
    return neural_network.MLPRegressor(hidden_layer_sizes=(32,), random_state=seed, **options)


def by_cfi(predictor, X, y, half, seed):
    from hidimstat import CFI

    # Its default for few values is a cross-validated classifier of each column, which is far slower.
    cfi = CFI(predictor, feature_types="continuous", random_state=seed).fit(X[:half], y[:half])
    cfi.importance(X[half:], y[half:])
    return np.flatnonzero(false_discovery_control(np.nan_to_num(cfi.pvalues_, nan=1)) <= FDR)


def tables(options):
    """Odd runs add products of the signals to y. The one fit of X is timed apart from our tests."""
    rows = []
    for name, table, size in real_tables(options):
        amplitude = LARGER * size * len(table) ** 0.5
        frame = table.sample(frac=1, random_state=0)
        X, half = frame.to_numpy(), len(frame) // 2
        sampler, fit_seconds = timed(default_sampler, X[half:])
        ours, theirs = [], []
        for seed in range(options.runs):
            y, truth = plant(frame, min(24, X.shape[1] // 2), amplitude, seed)
            z = standardised(X[:, truth[:8]].astype(float))
            y += seed % 2 * amplitude / len(X) ** 0.5 * (z[:, :4] * z[:, 4:]).sum(1)
            network = pipeline.make_pipeline(preprocessing.StandardScaler(), perceptron(seed))
            network.fit(X[:half], y[:half])
            given = {"predictor": network, "sampler": sampler, "seed": seed}
            tests, seconds = timed(tm.conditional_test, X[half:], y[half:], **given)
            ours.append([*score(tests.selected, truth), bool(tests.warnings), seconds])
            if find_spec("hidimstat"):
                selected, seconds = timed(by_cfi, network, X.astype(float), y, half, seed)
                theirs.append([*score(selected, truth), seconds])
        cells = [*map(mean_and_error, np.array(ours).T), f"{fit_seconds:.1f}"]
        rows.append([name, *cells, *(map(mean_and_error, np.array(theirs).T) if theirs else [""] * 3)])
    header = ["table", "power", "FDR", "warns", "CPU s", "fit of X", "CFI power", "CFI FDR", "CFI CPU s"]
    return markdown("A perceptron on planted outcomes", header, rows)


def hidden(estimator):
    return lambda X: estimator.predict(X)


def seen(options):
    """Each estimator is wrapped in a function, so that only its behaviour can give it away."""
    n = 400
    estimators = {
        "least squares": lambda seed: linear_model.LinearRegression(),
        "perceptron": lambda seed: perceptron(seed, alpha=0.0, max_iter=150),
        "forest": lambda seed: ensemble.RandomForestRegressor(15, max_features=0.3, random_state=seed),
        "boosting": lambda seed: ensemble.GradientBoostingRegressor(max_features=0.3, random_state=seed),
        "neighbours": lambda seed: neighbors.KNeighborsRegressor(),
    }
    means = {
        "noise": lambda X: 0,
        "sparse": lambda X: X[:, 0] + X[:, 1] * X[:, 2],
        "dense": lambda X: X.sum(1),
    }
    rows = []
    for p in (6,) if options.quick else (6, 30):
        model = tm.GaussianChain([0.3] * (p - 1))
        for name, make in estimators.items():
            warned = np.zeros((len(means), 2))
            for seed, kind in np.ndindex(options.runs, len(means)):
                X = model.sample(2 * n, seed=seed).double().numpy()
                y = list(means.values())[kind](X) + np.random.default_rng(seed).standard_normal(2 * n)
                given = {"predictor": hidden(make(seed).fit(X[:n], y[:n])), "sampler": model, "seed": seed}
                for side, tested in enumerate([slice(n), slice(n, None)]):
                    warned[kind, side] += bool(tm.conditional_test(X[tested], y[tested], **given).warnings)
            rows.append([name, p, *(f"{hits:.0f}, {alarms:.0f}" for hits, alarms in warned)])
    title = f"Warnings in {options.runs} runs: on the training rows, then on fresh ones"
    return markdown(title, ["predictor", "columns", *means], rows)
