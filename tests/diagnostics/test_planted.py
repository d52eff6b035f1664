import numpy as np
import pandas as pd
import pytest

import torchmetro as tm

X = np.random.default_rng(0).standard_normal((300, 40))


class Fresh:
    """Exact knockoffs for independent standard normal columns."""

    def sample(self, X, seed=None):
        return np.random.default_rng(seed).standard_normal(X.shape)


def marginal(X, Xk, y):
    return np.abs(y @ X) - np.abs(y @ Xk)


@pytest.mark.parametrize("draws", [1, 3])
def test_valid_knockoffs_hold_the_fdr_with_power(draws):
    study = tm.planted_study(
        X,
        signals=12,
        amplitude=15,
        fdr=0.2,
        runs=60,
        sampler=Fresh(),
        statistic=marginal,
        draws=draws,
        seed=0,
    )
    assert study.fdr < 0.2 + 4 * study.fdr_se and study.power > 0.8
    assert study.to_frame().power.mean() == pytest.approx(study.power)


def test_the_lasso_holds_the_fdr_with_exact_knockoffs_of_a_chain():
    model = tm.GaussianChain([0.6] * 23)
    options = {"fdr": 0.2, "amplitude": 9, "sampler": tm.Metro(model), "statistic": tm.LassoStatistic()}
    study = tm.planted_study(model.sample(200, seed=0), seed=0, **options)
    assert study.fdr < 0.2 + 4 * study.fdr_se and study.power > 0.8


def test_nonlinear_outcomes_part_the_default_from_the_lasso():
    def study(statistic):
        return tm.planted_study(
            X, outcome="nonlinear", signals=12, fdr=0.2, runs=6, sampler=Fresh(), statistic=statistic, seed=0
        )

    default, lasso = study(None), study(tm.LassoStatistic())
    assert default.power - lasso.power > 4 * np.hypot(default.power_se, lasso.power_se)
    assert default.fdr < 0.2 + 4 * default.fdr_se


def test_copies_hold_the_fdr_of_few_signals_and_repeats_of_one_knockoff_do_not():
    model = tm.Gaussian(0, 0.8 ** abs(np.subtract.outer(range(30), range(30))))
    sampler, rows = tm.Metro(model), model.sample(200, seed=0).numpy()

    class Repeats:
        sample = sampler.sample

        def sample_copies(self, X, copies, seed):
            return [sampler.sample(X, seed)] * copies

    def excess(sampler):
        options = {"signals": 2, "amplitude": 15, "runs": 80, "copies": 9, "fdr": 0.2, "seed": 0}
        importance = tm.FunctionStatistic(lambda X, Xk, y: abs(y @ np.c_[X, Xk]))
        study = tm.planted_study(rows, sampler=sampler, statistic=importance, **options)
        return (study.fdr - 0.2) / study.fdr_se

    assert excess(sampler) < 4 < excess(Repeats())


def test_invalid_knockoffs_are_caught():
    shared = X + 2 * X[:, :1]
    study = tm.planted_study(shared, signals=5, signs="positive", sampler=Fresh(), statistic=marginal, seed=0)
    assert study.fdr > 0.1 + 4 * study.fdr_se and "exceeds" in str(study)


def test_pure_noise():
    study = tm.planted_study(X, signals=0, runs=100, sampler=Fresh(), statistic=marginal, seed=0)
    assert study.fdr < 0.1 + 4 * (0.1 * 0.9 / 100) ** 0.5
    assert np.isnan(study.power) and "power" not in str(study)


def test_own_outcome_labels_groups_and_fixed_columns():
    frame = (
        pd.DataFrame(X[:, :6]).add_prefix("x").assign(label=np.array(list("abc"))[np.arange(300) % 3], one=1)
    )

    def outcome(Z, rng):
        assert Z.shape == (300, 6) and np.allclose(Z.std(0), 1)
        return Z.sum(1) > 0

    options = {"groups": [0, 0, 1, 1, 2, 3, 4, 5], "fixed": "x5", "fdr": 0.3, "runs": 2, "seed": 0}
    study = tm.planted_study(frame, signals=6, outcome=outcome, **options)
    assert study.planted.tolist() == study.true_discoveries.tolist() == [4, 4]
    with pytest.raises(ValueError, match="only 6 columns"):
        tm.planted_study(frame, signals=7, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"runs": 1},
        {"signs": "negative"},
        {"amplitude": 0},
        {"signals": -1},
        {"outcome": "bent"},
        {"copies": 0},
    ],
)
def test_bad_input(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tm.planted_study(X, **options)
