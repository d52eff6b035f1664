"""The warnings of a predictor that has seen the rows, and of a law that fits them badly."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import ensemble, linear_model, neighbors, neural_network, tree

import torchmetro as tm
from torchmetro.conditional.column_ridge import ColumnRidge, standard
from torchmetro.conditional.predictor import PredictorScorer
from torchmetro.data.tables import read_table
from torchmetro.sampler.conditional import UnitCandidates, unit_candidates

N, P = 300, 16
MODEL = tm.GaussianChain([0.3] * (P - 1))
X, FRESH = np.split(MODEL.sample(2 * N, seed=0).double().numpy(), 2)
NOISE, FRESH_NOISE = np.random.default_rng(0).standard_normal((2, N))
ESTIMATORS = {
    "least squares": linear_model.LinearRegression(),
    "perceptron": neural_network.MLPRegressor(solver="lbfgs", max_iter=60, random_state=0),
    "forest": ensemble.RandomForestRegressor(10, max_features=4, random_state=0),
    "boosting": ensemble.GradientBoostingRegressor(max_features=4, random_state=0),
    "tree": tree.DecisionTreeRegressor(random_state=0),
    "neighbours": neighbors.KNeighborsRegressor(3),
}


def doubts(function, *arguments, **options):
    """The result's warnings, each of which must have been issued too."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        result = function(*arguments, seed=0, **options)
    assert set(result.warnings) <= {str(one.message) for one in issued}
    return " ".join(result.warnings)


def fitted(name, X, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the perceptron stops early
        return ESTIMATORS[name].fit(X, y)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_only_seen_rows_warn(name):
    estimator = fitted(name, X, X[:, 0] + NOISE)
    given = {"predictor": lambda x: estimator.predict(x), "sampler": MODEL}
    assert "trained on these rows" in doubts(tm.conditional_test, X, X[:, 0] + NOISE, **given)
    assert not doubts(tm.conditional_test, FRESH, FRESH[:, 0] + FRESH_NOISE, **given)


@pytest.mark.parametrize("loss", [None, lambda output, y: abs(output - y)])
def test_a_network_that_fits_the_noise_beside_many_signals_warns(loss):
    slopes = np.arange(P) % 2
    network = neural_network.MLPRegressor(solver="lbfgs", max_iter=100, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it stops early
        network.fit(X, X @ slopes + NOISE)
    given = {"predictor": network, "sampler": MODEL, "loss": loss}
    assert "trained on these rows" in doubts(tm.conditional_test, X, X @ slopes + NOISE, **given)
    assert not doubts(tm.conditional_test, FRESH, FRESH @ slopes + FRESH_NOISE, **given)


def test_stored_rows_warn():
    predictor = fitted("neighbours", X, X.sum(1))
    assert "stored" in doubts(tm.conditional_test, X, X.sum(1), predictor=predictor, sampler=MODEL)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_perfect_predictor_of_all_columns_does_not_warn(noise):
    y = X.sum(1) + noise * NOISE
    assert not doubts(tm.conditional_test, X, y, predictor=lambda x: x.sum(1), sampler=MODEL)


def test_effects_spread_thinly_over_groups_are_no_sign_of_seen_rows():
    model = tm.GaussianChain([0.0] * 191)
    rows = model.sample(2000, seed=0).double().numpy()
    y = rows.sum(1) / 32 + np.random.default_rng(0).standard_normal(2000)
    assert not doubts(
        tm.conditional_test,
        rows,
        y,
        predictor=lambda x: {"sum": x.sum(1), "scale": np.full(len(x), 32.0)},
        loss=lambda output, y: (output["sum"] / output["scale"] - y) ** 2,
        sampler=model,
        groups=np.arange(192) // 32,
    )


def test_joint_p_values_are_uniform_under_noise():
    rng = np.random.default_rng(0)
    ridge = ColumnRidge(standard(np.c_[X, X[:, 0], np.ones(N)]), 5.0)
    block = np.array([0, 1, 2, P, P + 1])  # with a repeated column and a constant one
    p_values = [ridge.joint_p_values(np.eye(3)[rng.integers(3, size=N)], [block])[0] for _ in range(300)]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_a_law_that_leaks_a_curve_of_another_column_finds_nothing():
    """The coin is fair, but the law thinks that it follows the curve which drives y."""
    coin = np.random.default_rng(0).integers(2, size=N)
    curve = np.cos(3 * X[:, 0])
    table = read_table(np.c_[X[:, 0], coin])
    scorer = PredictorScorer(lambda x: 3 * x[:, 0] + x[:, 1], None, table, curve + NOISE / 2, None, 2**29, 0)
    heads = 0.5 - 0.3 * curve
    candidates = UnitCandidates(
        values=torch.tensor([0.0, 1.0])[:, None, None].expand(2, N, 1).double(),
        weights=torch.tensor(np.stack([1 - heads, heads])),
        observed=torch.tensor(coin),
    )
    assert scorer.test(np.array([1]), candidates).p_value > 1e-3


def test_a_law_that_leaks_what_the_adjustment_misses_warns():
    """The law takes columns for independent that all follow the size of the first."""
    rows = np.c_[X[:, 0], X[:, 1:] + abs(X[:, :1]) - 0.8]
    table = read_table(rows)
    slopes = np.r_[10.0, np.full(P - 1, 0.1)]
    scorer = PredictorScorer(lambda x: x @ slopes, None, table, rows @ slopes + 5 * NOISE, None, 2**29, 0)
    units = list(np.arange(P)[:, None])
    drawn = unit_candidates(tm.GaussianChain([0.0] * (P - 1)), table, units, 6, 0)
    (doubt,) = scorer.doubts([scorer.test(*pair) for pair in zip(units, drawn, strict=True)])
    assert "fits these rows badly" in doubt


def frozen(predict):
    """A statistic: how much better the model does with each feature's first version than its second."""

    def statistic(first, second, y):
        def loss(j, version):
            rows = (first + second) / 2
            rows[:, j] = version[:, j]
            return np.mean((predict(rows) - y) ** 2)

        return [loss(j, second) - loss(j, first) for j in range(first.shape[1])]

    return statistic


def test_a_frozen_network_in_a_statistic():
    given = {"sampler": tm.Metro(MODEL), "fdr": 0.2}
    memorised = frozen(fitted("perceptron", X, NOISE).predict)
    assert "trained on these rows" in doubts(tm.select, X, NOISE, statistic=memorised, **given)

    y = X.sum(1) + NOISE
    for honest in (frozen(lambda x: x.sum(1)), lambda a, b, y: abs(y @ a) - abs(y @ b)):
        result = tm.select(X, y, statistic=honest, seed=0, **given)
        assert len(result.selected) > P / 2 and not result.warnings
