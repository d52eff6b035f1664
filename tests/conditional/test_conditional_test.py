"""`conditional_test` with no predictor: validity, effects, the correction of laws, and bad input."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchmetro as tm
from torchmetro.conditional import correction, regression
from torchmetro.conditional.search import OutcomeSearch
from torchmetro.sampler.conditional import UnitCandidates
from torchmetro.selection import conditional

pytestmark = pytest.mark.filterwarnings("ignore:The FDR may exceed")
STRICT = 1e-4  # an FDR at which a test of a few columns is all but sure to select no null


def rows(model, n, seed=0):
    return model.sample(n, seed=seed).double().numpy()


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def too_many_small(p_values):
    """Whether more lie below one of three levels than chance allows in 10,000 such checks."""
    counts = {level: int((p_values <= level).sum()) for level in (0.3, 0.1, 0.01)}
    return any(stats.binom.sf(count - 1, len(p_values), level) < 3e-5 for level, count in counts.items())


def null_p_values(model, runs=3):
    found = []
    for seed in range(runs):
        X = rows(model, 200, seed)
        y = X[:, 0] + abs(X[:, 1]) + np.random.default_rng(seed).standard_t(2, 200)
        found.append(tm.conditional_test(X, y, sampler=model, seed=seed).p_values[2:])
    return np.concatenate(found)


RARE = tm.MarkovChain([0.97, 0.03], [[[0.98, 0.02], [0.65, 0.35]]] * 59)


@pytest.mark.parametrize("model", [RARE, tm.StudentTChain([0.6] * 59, df=3)], ids=["rare", "heavy"])
def test_null_p_values_are_uniform_or_larger_and_not_much_larger(model):
    p_values = null_p_values(model)
    assert not too_many_small(p_values)
    assert stats.binom.cdf((p_values <= 0.3).sum(), len(p_values), 0.25) > 1e-4


def test_that_check_rejects_scores_that_know_the_observed_candidate(monkeypatch):
    monkeypatch.setattr(regression, "positive_shares", lambda fit, means: np.full((1, 1), 0.5))
    monkeypatch.setattr(regression, "_less_means", lambda fit, means: fit.residuals)
    honest = regression._best_probe

    def peeking(functions, residuals, positive, negative):
        return honest(
            functions, residuals + 0.2 * residuals.std() * functions.observed[:1], positive, negative
        )

    monkeypatch.setattr(regression, "_best_probe", peeking)
    assert too_many_small(null_p_values(tm.GaussianChain([0.6] * 59), runs=1))


def test_a_fit_that_has_used_the_column_would_find_nothing(monkeypatch):
    model = tm.GaussianChain([0.3] * 4)
    X = rows(model, 300)
    y = X[:, 2] + noise(300)
    assert tm.conditional_test(X, y, sampler=model, fdr=STRICT).names == [2]
    monkeypatch.setattr(OutcomeSearch, "without", lambda search, unit: search.full)
    assert tm.conditional_test(X, y, sampler=model, fdr=STRICT).names == []


def test_bends_and_pure_interactions_are_found():
    model = tm.GaussianChain([0.4] * 9)
    X = rows(model, 500)
    y = 2 * abs(X[:, 1]) + X[:, 4] * X[:, 8] + noise(500)
    assert tm.conditional_test(X, y, sampler=model, fdr=STRICT).names == [1, 4, 8]


@pytest.mark.parametrize("task", ["regression", "classification", "survival"])
def test_the_effect_is_the_slope_in_the_columns_own_units(task):
    n, rng = 1500, np.random.default_rng(3)
    scales = np.array([1, 100, 1, 0.01])
    model = tm.Gaussian(
        np.zeros(4), tm.GaussianChain([0.6] * 3).covariance().numpy() * np.outer(scales, scales)
    )
    X, slopes = rows(model, n), np.array([0.5, -0.6, 0, 0.4]) / scales
    death, exit = rng.exponential(size=(2, n)) * [np.exp(-X @ slopes), np.full(n, 2)]
    y = {
        "regression": X @ slopes + rng.standard_normal(n),
        "classification": X @ slopes + rng.logistic(size=n) > 0,
        "survival": np.c_[np.minimum(death, exit), death < exit],
    }[task]
    tests = tm.conditional_test(X, y, sampler=model, task=task, fdr=STRICT)
    errors = np.diff(tests.intervals)[:, 0] / (2 * 1.96)
    assert tests.task == task and tests.names == [0, 1, 3]
    assert (abs(tests.effects - slopes) < 4.5 * errors).all()
    # The information in a column is at most that of a linear regression with unit noise.
    assert (errors * scales > 0.8 / n**0.5).all() and (errors * scales < 5 / n**0.5).all()


def test_a_huge_effect_of_a_rare_column_is_not_taken_for_outliers():
    coins = tm.MarkovChain([0.98, 0.02], [[[0.98, 0.02], [0.98, 0.02]]])
    X = rows(coins, 1000)
    y = 100 * X[:, 0] + noise(1000)
    y[np.flatnonzero(X[:, 0] == 0)[0]] = -99999
    tests = tm.conditional_test(X, y, sampler=coins)
    assert abs(tests.effects[0] - 100) < 4.5 / X[:, 0].sum() ** 0.5


def test_the_interval_of_a_strong_hazard_ratio_is_as_wide_as_its_error():
    model, z_scores = tm.GaussianChain([0.3]), []
    for seed in range(40):
        X = rows(model, 200, seed)
        times = np.random.default_rng(seed).exponential(size=200) * np.exp(-3 * X[:, 0])
        tests = tm.conditional_test(X, (times, np.ones(200)), sampler=model, fixed=[1], task="survival")
        z_scores.append((tests.effects[0] - 3) / (np.ptp(tests.intervals[0]) / (2 * 1.96)))
    assert stats.chi2.sf(np.square(z_scores).sum(), 40) > 1e-4


def test_q_values_follow_the_procedure_and_leave_out_fixed_columns():
    model = tm.GaussianChain([0.3] * 7)
    X = rows(model, 200)
    y = 0.3 * X[:, :4].sum(1) + noise(200)
    for procedure in ("bh", "by"):
        tests = tm.conditional_test(X, y, sampler=tm.Metro(model, fixed=[0]), fixed=[1], procedure=procedure)
        assert tests.fixed == (0, 1) and (tests.p_values[:2] == 1).all() and np.isnan(tests.effects[:2]).all()
        expected = stats.false_discovery_control(tests.p_values[2:], method=procedure)
        np.testing.assert_allclose(tests.q_values[2:], expected)
        assert tests.selected.tolist() == np.flatnonzero(tests.q_values <= 0.1).tolist()


def test_a_frame_with_labels_gaps_and_groups():
    n, rng = 400, np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((n, 4)), columns=list("abcd"))
    X["area"] = rng.choice(["farm", "town", "village"], n)
    X["same"] = 1.0
    y = (2 * (X.area == "town") + X.a + rng.standard_normal(n)).rename("y")
    y[::10] = np.nan
    X.loc[::7, "d"] = np.nan
    before = X.copy()
    with pytest.raises(ValueError, match=r"row 0, column 'd'.*missing='drop'"):
        tm.conditional_test(X, y)
    tests = tm.conditional_test(X, y, groups={"ab": ["a", "b"]}, missing="drop", fdr=STRICT, seed=0)
    assert tests.discoveries == [[0, 1], [4]] and tests.p_values[-1] == 1
    assert tests.effect_subjects[0] == "a" and tests.effect_subjects[3] == "area=town"
    assert tests.missing.rows_dropped == 58 and tests.missing.rows_without_outcome == 40
    pd.testing.assert_frame_equal(X, before)


def test_several_classes_name_the_class_of_each_effect():
    model = tm.GaussianChain([0.3] * 4)
    X = rows(model, 500)
    utilities = 2 * np.c_[X[:, 0], X[:, 3], np.zeros(500)] + np.random.default_rng(0).gumbel(size=(500, 3))
    tests = tm.conditional_test(X, np.array(list("abc"))[utilities.argmax(1)], sampler=model, fdr=STRICT)
    assert tests.names == [0, 3] and (tests.effects[[0, 3]] > 0).all()
    assert [tests.effect_subjects[j] for j in (0, 3)] == ["class a", "class b"]


def test_images_are_tested_by_patch_and_a_seed_repeats_them():
    model = tm.Ising.grid((4, 6), 0.2)
    X = model.sample(400, seed=0).reshape(400, 1, 4, 6)
    y = X[:, 0, :2, 3:].sum((1, 2)) + torch.from_numpy(noise(400))
    options = {"sampler": model, "groups": tm.patches((1, 4, 6), (2, 3)), "fdr": STRICT, "seed": 1}
    first, second = (tm.conditional_test(X, y, **options) for _ in range(2))
    assert first.shape == (1, 4, 6) and first.discoveries == [[3, 4, 5, 9, 10, 11]]
    assert (first.p_values == second.p_values).all()


def test_the_scale_of_y_changes_only_the_effects():
    model = tm.GaussianChain([0.3] * 3)
    X = rows(model, 100)
    y = X[:, 0] + noise(100)
    plain = tm.conditional_test(X, y, sampler=model, seed=0)
    for scale in (1e200, 1e-200):
        scaled = tm.conditional_test(X, scale * y, sampler=model, seed=0)
        np.testing.assert_allclose(scaled.p_values, plain.p_values, rtol=1e-3)
        np.testing.assert_allclose(scaled.effects / scale, plain.effects, rtol=1e-3)


def test_a_law_that_is_far_too_narrow_or_blind_is_corrected(monkeypatch):
    """The model takes strongly dependent coins for independent ones, and the predictor leans on them all."""
    truth = tm.MarkovChain([0.5, 0.5], [[[0.9, 0.1], [0.1, 0.9]]] * 39)
    wrong = tm.MarkovChain([0.5, 0.5], [np.full((2, 2), 0.5)] * 39)
    X = rows(truth, 600)
    y = X[:, ::4].sum(1) + noise(600)
    options = {"predictor": lambda x: x.sum(1) / 4, "loss": lambda f, y: abs(f - y) ** 1.5, "seed": 0}
    is_null = np.arange(40) % 4 > 0

    tests = tm.conditional_test(X, y, sampler=wrong, **options)
    assert len(tests.corrected) == 40 and not too_many_small(tests.p_values[is_null])
    assert tm.conditional_test(X, y, sampler=truth, **options).corrected == ()
    monkeypatch.setattr(correction, "_LEAST_GAIN_IF_GIVEN", np.inf)
    assert too_many_small(tm.conditional_test(X, y, sampler=wrong, **options).p_values[is_null])


@pytest.mark.parametrize("p", [1, 2])
def test_a_true_law_of_very_few_columns_is_left_alone(p):
    """Leave-one-out predictions from so few columns all but spell out the row that was left out."""
    model = tm.Gaussian(np.zeros(p), np.eye(p))
    for seed in range(12):
        assert tm.conditional_test(rows(model, 100, seed), noise(100), sampler=model).corrected == ()


def test_a_law_beyond_repair_is_flagged():
    """The rows lie far outside the model, so that no candidate but the observed one is like them."""
    model = tm.GaussianChain([0.0] * 3)
    X = rows(model, 400) + np.array([8, 0, 0, 0])
    with pytest.warns(UserWarning, match=r"fits 1 column\(s\) badly"):
        tests = tm.conditional_test(X, X[:, 0] + noise(400), sampler=model, seed=0)
    assert tests.misfitted == (0,) and tests.untestable == ()


def test_duplicate_columns_are_untestable_and_warn_if_the_model_misses_them():
    X = (np.random.default_rng(0).random((300, 4)) < 0.5).astype(int).repeat([2, 1, 1, 1], 1)
    y = X[:, 0] + X[:, 3] + 0.5 * noise(300)
    tests = tm.conditional_test(X, y, fdr=STRICT, seed=0)
    assert tests.names == [3] and tests.untestable == (0, 1)
    coins = tm.MarkovChain([0.5, 0.5], [np.full((2, 2), 0.5)] * 4)
    with pytest.warns(UserWarning, match="determine 40% of the columns"):
        tests = tm.conditional_test(X, y, sampler=coins, fdr=STRICT, seed=0)
    assert tests.names == [3] and tests.untestable == (0, 1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"procedure": "holm"}, ValueError, "procedure must be"),
        ({"missing": "hold"}, ValueError, "`select` has other ways"),
        ({"loss": lambda output, y: output}, ValueError, "there is none"),
        ({"sampler": object()}, TypeError, "law of each column"),
        ({"sampler": torch.distributions.Normal(0.0, 1.0)}, TypeError, "from_distribution"),
        ({"sampler": tm.GaussianChain([0.1])}, ValueError, "3 columns where 2 are expected"),
        ({"fixed": ["age"]}, ValueError, "no such column"),
        ({"fdr": 10}, ValueError, "fdr must be"),
        ({"memory_budget": 0}, ValueError, "memory_budget must be"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        tm.conditional_test(noise(90).reshape(30, 3), noise(30), **options)


def test_progress_is_shown_on_request(capsys):
    model = tm.GaussianChain([0.3] * 2)
    tm.conditional_test(rows(model, 30), noise(30), sampler=model, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_signal_that_a_predictor_has_missed_does_not_hide_what_it_has_learnt(monkeypatch):
    model = tm.GaussianChain([0.3] * 7)
    X = rows(model, 400)
    y = 0.5 * X[:, 0] + 6 * (abs(X[:, 2]) + X[:, 3] * X[:, 5] + X[:, 6] * X[:, 7]) + noise(400)
    options = {"predictor": lambda x: 0.5 * x[:, 0], "sampler": model, "fdr": STRICT, "seed": 0}
    assert tm.conditional_test(X, y, **options).names == [0]
    monkeypatch.setattr("torchmetro.conditional.adjustment._FEWEST_NONLINEAR", np.inf)
    assert tm.conditional_test(X, y, **options).names == []


@pytest.mark.parametrize("predictor", [None, lambda x: x.astype(np.float32).sum(1)], ids=["fit", "predictor"])
def test_an_absurd_candidate_from_a_fitted_tail_is_ruled_out(monkeypatch, predictor):
    model = tm.GaussianChain([0.3] * 2)
    X = rows(model, 200)
    options = {"predictor": predictor, "sampler": model, "seed": 0}
    plain = tm.conditional_test(X, noise(200), **options)
    honest = conditional.unit_candidates

    def with_a_wild_tail(*arguments, **settings):
        for values, weights, observed in honest(*arguments, **settings):
            wild = values.clone()
            wild[(observed[0] + 1) % len(values), 0] = 1e85
            yield UnitCandidates(wild, weights, observed)

    monkeypatch.setattr(conditional, "unit_candidates", with_a_wild_tail)
    tests = tm.conditional_test(X, noise(200), **options)
    np.testing.assert_allclose(tests.p_values, plain.p_values, atol=0.1)
    assert np.isfinite(tests.effects).all()
