"""Ordinary but awkward tables are fitted, and bad input gets an error that says what to do."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchmetro as tm

pytestmark = pytest.mark.filterwarnings("error")


def awkward(n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    return pd.DataFrame(
        {
            "z": z,
            "copy": z,
            "offset": 1e6 + 1e-6 * rng.normal(size=n),
            "constant": 0.1,
            "outlier": np.r_[1e9, rng.normal(size=n - 1)],
            "tiny": rng.gamma(0.05, size=n),
            "rare": np.arange(n) == 0,
            "flag": z > 0,
            "same flag": z > 0,
            "word": rng.choice(["x", "y", "z"], n),
            "level": pd.Categorical(rng.choice([3, 7], n), categories=[7, 5, 3]),
            "zeros": np.maximum(z + rng.normal(size=n), 0),
            "visits": rng.poisson(2, n),
            "pixel": (128 + 90 * z).clip(0, 255).astype(np.uint8),
            "debt": (5 * rng.normal(size=n)).astype(np.int32),
        }
    )


@pytest.mark.parametrize("n", [1, 2, 12, 200])
@pytest.mark.parametrize("columns", [slice(None), slice(6), slice(1), slice(3, 4), slice(6, 11)], ids=str)
def test_awkward_tables_get_knockoffs_of_their_own_kind(n, columns):
    X = awkward(n).iloc[:, columns]
    model = tm.fit(X, max_cells=200)
    Xk = tm.Metro(model).sample(X, seed=0)
    assert Xk.dtypes.equals(X.dtypes)
    for table in (X, Xk, model.sample(50, seed=0)):
        assert model.log_prob(table).isfinite().all()


@pytest.mark.parametrize("family", ["network", "gaussian", "copula"])
def test_units_do_not_matter(family):
    X = tm.GaussianChain([0.6] * 3).sample(300, seed=0, dtype=torch.float64)
    moved = X * 1e-6 + 1e6
    plain, scaled = (tm.fit(table, family=family).fit_report.scores[0].log_likelihood for table in (X, moved))
    assert scaled + 4 * math.log(1e-6) == pytest.approx(plain, abs=0.05)


def test_more_columns_than_rows():
    X = tm.GaussianChain([0.9] * 119).sample(40, seed=0) > 0
    model = tm.fit(X)
    assert model.log_prob(X).isfinite().all() and tm.Metro(model).sample(X, seed=0).dtype == torch.bool


def test_a_duplicate_stays_a_duplicate():
    X = awkward(400)[["z", "copy", "flag", "same flag", "word"]]
    Xk = tm.Metro(tm.fit(X, 1)).sample(X, seed=0)
    assert Xk["z"].corr(Xk["copy"]) > 0.999 and (Xk["flag"] == Xk["same flag"]).mean() > 0.98


def test_supports_follow_the_values():
    rng, n = np.random.default_rng(0), 600
    cases = {
        "signs": (rng.choice([-1.0, 1.0], n), tm.Finite([-1, 1])),
        "likert": (rng.integers(1, 6, n), tm.Finite(range(1, 6))),
        "codes": (rng.choice([1, 2, 99], n), tm.Finite([1, 2, 99])),
        "doses": (rng.choice([0.1, 0.5, 2.5], n), tm.Finite([0.1, 0.5, 2.5])),
        "count": (rng.poisson(3, n), tm.Integers(0)),
        "count as floats": (rng.poisson(30, n).astype(float), tm.Integers(0)),
        "signed": ((20 * rng.normal(size=n)).astype(int), tm.Integers()),
        "normal": (rng.normal(size=n), tm.Real()),
        "positive": (rng.lognormal(size=n), tm.Real(0)),
        "share": (rng.random(n), tm.Real(0, 1)),
        "capped": (rng.normal(size=n).clip(-1, 0.5), tm.Real(-1, 0.5)),
    }
    model = tm.fit(pd.DataFrame({name: values for name, (values, _) in cases.items()}), 0)
    assert dict(zip(cases, model.support, strict=True)) == {name: case[1] for name, case in cases.items()}


def test_new_rows_beyond_the_data_have_positive_density():
    X = awkward(200)[["z", "visits", "zeros", "rare", "word"]]
    model, new = (
        tm.fit(X, 2),
        X[:3].assign(z=[-1e6, 50, 0], visits=[0, 10**6, 40], zeros=[1e5, 0, 1e-9], rare=True),
    )
    assert model.log_prob(new).isfinite().all()
    assert model.log_prob(tm.Metro(model).sample(new, seed=0)).isfinite().all()


def test_columns_on_one_scale_share_its_top():
    rng = np.random.default_rng(0)
    genotypes = np.column_stack([rng.binomial(2, share, 200) for share in (0.5, 0.4, 0.3, 0.08)])
    assert set(tm.fit(genotypes, 0).support) == {tm.Finite([0, 1, 2])}


def test_types_overrule_the_values():
    X = pd.DataFrame(np.random.default_rng(0).poisson(3, (100, 3)).astype(float), columns=list("abc"))
    model = tm.fit(X, 0, types={"a": "categorical", 1: "continuous"})
    assert model.fit_report.types == ("categorical", "continuous", "count")
    assert isinstance(tm.fit(X, family="gaussian", types="continuous"), tm.Gaussian)
    assert tm.fit(X, 0, types=["ordinal", None, "count"]).fit_report.types == ("ordinal", "count", "count")


@pytest.mark.parametrize("drop_first", [False, True])
def test_one_hot_blocks_are_noticed(drop_first):
    X = pd.get_dummies(awkward(200)[["z", "word"]], drop_first=drop_first)
    with pytest.warns(UserWarning, match=r"one-hot.*'word_z'.*categorical column.*`groups`"):
        tm.fit(X, 0)
    if not drop_first:
        with pytest.warns(UserWarning, match="column 1 to column 3"):
            tm.fit(X.to_numpy(float), 0)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (pd.DataFrame({"a": [1, np.inf], "b": 0, "c": [-np.inf, 1]}), {}, "infinite.*'a'.*'c'"),
        (np.full((3, 2), np.nan), {}, "almost all blank"),
        (pd.DataFrame({"id": [f"r{i}" for i in range(30)]}), {}, "'id'.*identifier"),
        (pd.DataFrame({"zip": [f"z{i // 2}" for i in range(2_200)]}), {}, "'zip' has 1,100 categories"),
        (np.zeros((2, 50_001)), {}, "50,001 columns and the limit is 50,000"),
        (np.zeros((0, 3)), {}, "no rows"),
        (np.array([[1e200], [0]]), {}, "column 0.*rescale"),
        (np.zeros(5), {}, "shape"),
        (awkward(30), {"max_width": -1}, "max_width"),
        (awkward(30), {"family": "forest"}, "`family` must be one of"),
        (awkward(30), {"family": "gaussian"}, "needs continuous columns.*'rare' is categorical"),
        (awkward(30), {"family": "gaussian", "max_width": 2}, "takes no `max_width`"),
        (awkward(30), {"types": {"nope": "count"}}, "types names 'nope'"),
        (awkward(30), {"types": {"z": "number"}}, "'number' for column 'z'"),
        (awkward(30), {"types": {"z": "count"}}, "'z' a count.*fractions"),
        (awkward(30), {"types": {"word": "continuous"}}, "'word'.*labels"),
        (awkward(30), {"types": {"visits": "continuous"}}, "'visits'.*floats"),
        (awkward(30), {"graph": [("z", "nope")]}, "graph names 'nope'"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        tm.fit(X, **options)
