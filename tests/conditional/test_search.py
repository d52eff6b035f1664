"""The fit of y finds lines, bends and products, and the fit without a unit never depends on that unit."""

import numpy as np
import pytest

import torchmetro as tm
from torchmetro.conditional.features import TableFeatures
from torchmetro.conditional.search import OutcomeSearch
from torchmetro.data.tables import read_table
from torchmetro.statistics.outcome import read_outcome

N, P = 400, 12
UNITS = np.array([0, 1, 2, 3, 4, 5, 6, 6, 7, 8, 9, 10])


def table(seed=0):
    return tm.GaussianChain([0.7] * (P - 1)).sample(N, seed=seed).double().numpy()


def search(X, y, task=None):
    return OutcomeSearch(TableFeatures(read_table(X), UNITS), read_outcome(y, task, "cpu"))


def mean_of(X):
    return X[:, 0] + 2 * abs(X[:, 3]) + X[:, 0] * X[:, 6] + X[:, 9] * X[:, 11]


def test_the_fit_finds_a_line_a_bend_and_products_with_and_without_main_effects():
    X = table()
    fit = search(X, mean_of(X) + 0.5 * np.random.default_rng(0).standard_normal(N)).full
    assert {(0,), (3,), (0, 6), (9, 11)} <= {tuple(regressor.features) for regressor in fit.regressors}
    assert np.corrcoef(fit.predictors[0], mean_of(X))[0, 1] > 0.99


@pytest.mark.parametrize("task", ["regression", "classification", "survival"])
def test_the_fit_without_a_unit_is_the_same_whatever_the_unit_holds(task):
    X, rng = table(), np.random.default_rng(1)
    y = mean_of(X) + rng.standard_normal(N)
    y = {"classification": y > 2, "survival": np.c_[np.exp(-y), rng.random(N) < 0.8]}.get(task, y)
    first = search(X, y, task)
    full_fits_differ = []
    for unit in range(UNITS.max() + 1):
        # The new values are noise for some units, and for the others give y away.
        other = X.copy()
        other[:, unit == UNITS] = rng.standard_normal((N, 1)) + unit % 2 * mean_of(X)[:, None]
        second = search(other, y, task)
        assert second.without(unit).regressors == first.without(unit).regressors
        np.testing.assert_allclose(second.without(unit).residuals, first.without(unit).residuals, atol=1e-4)
        assert unit not in UNITS[first.without(unit).known]
        full_fits_differ.append(second.full.regressors != first.full.regressors)
    assert sum(full_fits_differ) > 5


def test_a_long_table_is_searched_on_some_rows_and_fitted_on_all(monkeypatch):
    monkeypatch.setattr("torchmetro.conditional.search._MOST_ROWS", 250)
    X = table()
    y = mean_of(X) + 0.5 * np.random.default_rng(0).standard_normal(N)
    found = search(X, y)
    assert np.corrcoef(found.full.predictors[0], mean_of(X))[0, 1] > 0.98
    np.testing.assert_allclose(
        found.full.basis @ found.full.basis.T, np.eye(len(found.full.basis)), atol=1e-5
    )
    assert found.without(0).residuals.shape == (1, N) and 0 not in found.without(0).known


def test_a_unit_that_was_never_used_needs_no_search():
    X = table()
    found = search(X, 3 * X[:, 0] + np.random.default_rng(2).standard_normal(N))
    assert found.without(0) is not found.full
    assert sum(found.without(unit) is found.full for unit in range(1, 11)) >= 5
