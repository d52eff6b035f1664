"""`conditional_test`: its null p-values and intervals, hidimstat's dCRT, two seeds, and how its time grows.

`scripts/study tables --methods test` has its power and FDR on real tables.
"""

import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from scipy.stats import false_discovery_control
from torch import nn

import torchmetro as tm

from . import tables
from .common import FDR, markdown, mean_and_error, run_count, score, timed

PARTS = ("null", "intervals", "dcrt", "seeds", "growth")
LEVELS = (0.1, 0.01, 0.001)


def add_arguments(parser):
    parser.add_argument("--runs", type=run_count, help="for each row (default: 100 for `null`, or else 8)")
    parser.add_argument("--tables", nargs="+", choices=tables.PARTS, help="for `dcrt` and `seeds`")


def run(options):
    parts = {"null": null, "intervals": intervals, "dcrt": dcrt, "seeds": seeds, "growth": growth}
    with warnings.catch_warnings(action="ignore"):
        for part in options.only:
            yield parts[part](options)


def runs_of(options, default):
    return 2 if options.quick else options.runs or default


def real_tables(options):
    """The name, the table and the size of a signal."""
    available = tables.PARTS if options.data else ["cancer", "digits"]
    for name in options.tables or list(available)[: 1 if options.quick else None]:
        size, read = tables.PARTS[name]
        X = read(options)
        yield name, X, size / len(X) ** 0.5


def rare_chain(p):
    """Binary columns that are 1 in 2% of the rows, and often together."""
    return tm.MarkovChain([0.98, 0.02], [[[0.99, 0.01], [0.49, 0.51]]] * (p - 1))


def null(options):
    """The first four columns matter. The predictor also leans on all the others, which are null."""
    n, p = 300, 20 if options.quick else 104
    models = {"2% ones": rare_chain(p), "t3 chain": tm.StudentTChain([0.6] * (p - 1), df=3)}
    outcomes = {
        "t2 noise": lambda mean, rng: mean + rng.standard_t(2, n),
        "rare class": lambda mean, rng: mean + rng.logistic(size=n) > 3,
        "predictor": lambda mean, rng: mean + rng.standard_t(2, n),
    }
    rows = []
    for model_name, model in models.items():
        for outcome_name, outcome in outcomes.items():
            shares = []
            for seed in range(runs_of(options, 100)):
                rng = np.random.default_rng([seed, *outcome_name.encode()])
                X = model.sample(n, seed=int(rng.integers(2**31))).double().numpy()
                y = outcome(X[:, 0] + abs(X[:, 1]) + X[:, 2] * X[:, 3], rng)
                predictor = (lambda rows: rows.sum(1)) if outcome_name == "predictor" else None
                tests = tm.conditional_test(X, y, predictor=predictor, sampler=model, seed=seed)
                shares.append([(tests.p_values[4:] <= level).mean() / level for level in LEVELS])
            rows.append([model_name, outcome_name, *map(mean_and_error, np.array(shares).T)])
    title = f"The share of {len(shares) * (p - 4):,} null p-values below each level, over that level"
    return markdown(title, ["X", "y", *LEVELS], rows)


def intervals(options):
    """Ten of twenty columns have a slope of 0.3."""
    n, model = 600, tm.GaussianChain([0.6] * 19)
    slopes = np.tile([0.3, 0.0], 10)

    def survival(mean, rng):
        death, exit = rng.exponential(size=(2, n)) * [np.exp(-mean), np.full(n, 2)]
        return np.rec.fromarrays([np.minimum(death, exit), death < exit])

    outcomes = {
        "numbers": lambda mean, rng: mean + rng.standard_normal(n),
        "classes": lambda mean, rng: mean + rng.logistic(size=n) > 0,
        "survival": survival,
    }
    rows = []
    for name, outcome in outcomes.items():
        found = []
        for seed in range(runs_of(options, 100)):
            X = model.sample(n, seed=seed).double().numpy()
            y = outcome(X @ slopes, np.random.default_rng(seed))
            tests = tm.conditional_test(X, y, sampler=model, seed=seed)
            covers = (tests.intervals[:, 0] <= slopes) & (slopes <= tests.intervals[:, 1])
            found.append([tests.effects[::2].mean(), covers[::2].mean(), covers[1::2].mean()])
        rows.append([name, *map(mean_and_error, np.array(found).T)])
    return markdown("95% intervals", ["y", "mean estimate of 0.3", "cover 0.3", "cover 0"], rows)


def by_dcrt(X, y, seed, percent):
    from hidimstat import D0CRT
    from sklearn.linear_model import LassoCV

    test = D0CRT(
        estimator=LassoCV(alphas=10, random_state=seed), screening_threshold=percent, random_state=seed
    )
    test.fit_importance(X, y)
    return np.flatnonzero(false_discovery_control(np.nan_to_num(test.pvalues_, nan=1)) <= FDR)


def dcrt(options):
    """The one fit of X is timed apart. By default the dCRT tests only a tenth of the columns."""
    rows = []
    for name, X, size in real_tables(options):
        Z = tables.unit(X.to_numpy(float))
        sampler, fit_seconds = timed(tables.default_sampler, X)

        def ours(y, seed, X=X, sampler=sampler):
            return tm.conditional_test(X, y, fdr=FDR, sampler=sampler, seed=seed).selected

        methods = {f"ours, after a fit of {fit_seconds:.1f} s": ours}
        if find_spec("hidimstat"):
            methods["dCRT"] = partial(by_dcrt, Z, percent=10)
            methods["dCRT of all columns"] = partial(by_dcrt, Z, percent=100)
        for method_name, method in methods.items():
            cells = []
            for shape in ("linear", "nonlinear"):
                found = []
                for seed in range(runs_of(options, 8)):
                    y, causes = tables.SHAPES[shape](Z, size, np.random.default_rng([seed, *shape.encode()]))
                    selected, seconds = timed(method, y, seed)
                    found.append([*score(selected, causes), seconds])
                cells += map(mean_and_error, np.array(found).T)
            rows.append([name, method_name, *cells])
    header = ["table", "method", "linear: power", "FDR", "CPU s", "nonlinear: power", "FDR", "CPU s"]
    return markdown("With no predictor", header, rows)


def seeds(options):
    """The Jaccard distance: the share of the columns in either selection that are not in both."""
    rows = []
    for name, X, size in real_tables(options):
        Z = tables.unit(X.to_numpy(float))
        sampler = tables.default_sampler(X)
        distances = []
        for run_number in range(runs_of(options, 8)):
            y, _ = tables.linear(Z, size, np.random.default_rng(run_number))
            distances.append([])
            for method in (tm.conditional_test, tm.select):
                first, second = (set(method(X, y, sampler=sampler, seed=seed).selected) for seed in (0, 1))
                distances[-1].append(len(first ^ second) / max(len(first | second), 1))
        rows.append([name, *map(mean_and_error, np.array(distances).T)])
    return markdown(
        "The share of two seeds' discoveries that only one makes", ["table", "test", "select"], rows
    )


class Flow(nn.Module):
    """Four affine coupling layers with random weights, in which every column depends on every other."""

    def __init__(self, p):
        super().__init__()
        torch.manual_seed(0)
        layers = (nn.Sequential(nn.Linear(p // 2, 64), nn.Tanh(), nn.Linear(64, p)) for _ in range(4))
        self.layers = nn.ModuleList(layers).requires_grad_(False)
        self.p = p
        self.rows_evaluated = 0

    def forward(self, x):
        """The log-density."""
        self.rows_evaluated += len(x)
        first, second = x.float().chunk(2, -1)
        log_jacobian = 0
        for layer in self.layers:
            shift, log_scale = layer(first).chunk(2, -1)
            first, second = (second - shift) * torch.exp(-log_scale), first
            log_jacobian = log_jacobian - log_scale.sum(-1)
        return log_jacobian - (first.square() + second.square()).sum(-1) / 2

    def draw(self, n):
        first, second = torch.randn(2, n, self.p // 2)
        for layer in reversed(self.layers):
            shift, log_scale = layer(second).chunk(2, -1)
            first, second = second, first * torch.exp(log_scale) + shift
        return torch.cat([first, second], 1)


def growth(options):
    """Five columns matter. The times leave out making the model."""
    n = 50 if options.quick else 500
    cases = [
        ("flow", n, 50),
        ("flow", 10 * n, 50),
        ("chain", 2 * n, 50),
        ("chain", 20 * n, 50),
        ("chain", 2 * n, 500),
    ]
    rows = []
    for kind, n, p in [("chain", 100, 10), *cases]:  # The first is there to load the compiled loops.
        flow = Flow(p)
        model = tm.LogDensity(flow, p=p) if kind == "flow" else tm.GaussianChain([0.5] * (p - 1))
        X = flow.draw(n) if kind == "flow" else model.sample(n, seed=0)
        y = X[:, :5].sum(1) + torch.randn(n)
        flow.rows_evaluated = 0
        tests, seconds = timed(tm.conditional_test, X, y, sampler=model, seed=0)
        evaluations = f"{flow.rows_evaluated / (n * p):.0f}" if kind == "flow" else ""
        rows.append([kind, n, p, f"{seconds:.1f}", evaluations, *score(tests.selected, range(5))])
    header = ["model", "rows", "columns", "CPU s", "evaluations a cell", "power", "false share"]
    return markdown("Growth", header, rows[1:])
