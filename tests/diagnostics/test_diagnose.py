import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import binom

import torchmetro as tm

# The smallest p-value that the default resamples can give.
FLOOR = 0.002


def chain(rho, n=600, p=12):
    return tm.GaussianChain([rho] * (p - 1)).sample(n, seed=0)


def knockoffs(X, rho):
    return tm.Metro(tm.GaussianChain([rho] * (X.shape[1] - 1))).sample(X, seed=0)


def test_fires_on_shuffled_rows_by_partial_swaps():
    X = chain(0.6)
    found = tm.diagnose(X, knockoffs(X, 0.6).roll(1, 0), seed=0)
    assert not found.passed and found.partial_swap_p_value == pytest.approx(0.001)
    assert "failed" in str(found) and "planted_study" in found.remedy


def test_fires_on_a_wrong_model():
    X = chain(0.8)
    found = tm.diagnose(X, knockoffs(X, 0.2), seed=0)
    assert found.p_value == pytest.approx(FLOOR) and "model misses" in found.remedy


def exchangeable(rng, n=80):
    """Valid knockoffs with heavy tails, labels, ties and copies: columns are independent given a factor."""
    factor, kept = rng.standard_normal(n), rng.random(n) < 0.5
    shared = rng.poisson(2, n)
    return [
        pd.DataFrame(
            {
                "heavy": factor + rng.standard_cauchy(n),
                "label": np.array(list("abc"))[np.digitize(factor + rng.standard_normal(n), [-0.5, 0.5])],
                "rare": factor + rng.standard_normal(n) > 2,
                "count": np.where(kept, shared, rng.poisson(2, n)),
                "constant": 0.1,
            }
        )
        for _ in range(2)
    ]


def test_holds_its_level_without_being_timid():
    rng, runs = np.random.default_rng(0), 100
    found = [tm.diagnose(*exchangeable(rng), level=0.2, resamples=49, seed=run) for run in range(runs)]
    low, high = binom.interval(1 - 2e-5, runs, 0.2)
    assert low <= sum(one.full_swap_p_value <= 0.2 for one in found) <= high
    assert low <= sum(one.partial_swap_p_value <= 0.2 for one in found) <= high
    assert sum(not one.passed for one in found) <= high
    assert sum(bool(one.suspects) for one in found) <= high


@pytest.mark.parametrize("fault", ["semicontinuous", "labels", "shape"])
def test_names_the_column_at_fault(fault):
    rng = np.random.default_rng(0)
    X, Xk = (pd.DataFrame(rng.standard_normal((1500, 8))).add_prefix("x") for _ in range(2))
    if fault == "labels":  # the mean code is the same
        X["x3"], Xk["x3"] = rng.choice(list("abc"), 1500), rng.choice(list("abc"), 1500, p=[0.2, 0.6, 0.2])
    else:
        Xk["x3"] = 1.4 * Xk.x3 if fault == "semicontinuous" else rng.choice([-1.0, 1.0], 1500)
    found = tm.diagnose(X, Xk, seed=0)
    assert not found.passed and found.suspects[0] == "x3" and "x3" in str(found)


def test_group_knockoffs_need_their_groups():
    rng = np.random.default_rng(0)
    X, Xk = rng.standard_normal((2, 400, 4)).repeat(2, 2) + 0.3 * rng.standard_normal((2, 400, 8))
    assert tm.diagnose(X, Xk, groups=list("aabbccdd"), resamples=19999, level=1e-4, seed=0).passed
    assert tm.diagnose(X, Xk, groups=[0] * 8, seed=0).partial_swap_p_value == 1
    assert "groups" in tm.diagnose(X, Xk, seed=0).remedy


def test_correlation_copy_rate_frame_and_plot():
    X, Xk = exchangeable(np.random.default_rng(0), 300)
    found = tm.diagnose(X, Xk, max_rows=100, seed=0)
    assert np.allclose(found.copy_rate, (Xk == X).mean())
    numbers = ["heavy", "rare", "count"]
    frame = found.to_frame().set_index("column")
    assert np.allclose(frame.correlation[numbers], X[numbers].corrwith(Xk[numbers]))
    top, bottom = found.plot(Figure().subplots(2))
    assert np.array_equal(top.lines[0].get_ydata(), found.correlation)
    assert [bar.get_height() for bar in bottom.patches] == found.z.tolist()


@pytest.mark.parametrize("p", [1, 3])
def test_copies_are_valid_and_useless(p):
    X = chain(0.5)[:, :p]
    found = tm.diagnose(X, X)
    assert found.p_value == 1 and np.allclose(found.correlation, 1) and "hard to select" in found.remedy


def test_bad_input():
    X = chain(0.5, 20)
    for arguments, message in [
        ({"Xk": X[1:]}, "shape"),
        ({"Xk": X / 0}, "Xk has an infinite"),
        ({"X": X[:1], "Xk": X[:1]}, "At least 2"),
        ({"level": 0.001}, "2000 or more"),
        ({"groups": [0]}, "groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            tm.diagnose(**{"X": X, "Xk": X} | arguments)
