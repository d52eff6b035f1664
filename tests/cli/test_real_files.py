"""Files with blanks and odd columns: every problem is told at once, with the command that passes."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_table import IDS, ORDER, N, X, Y, loaded

import torchmetro as tm


def suggested(error):
    return error.partition("This would run: torchmetro ")[2]


def test_one_run_lists_every_problem_and_the_command_that_passes(run):
    odd = {
        "patient": IDS,
        "day": "2024-01-31",
        "my weight": ["NA", "Mixed/unknown", *range(N - 2)],
        "-ratio": [np.inf, *X.a[1:]],
        "row": range(N),
    }
    X.assign(y=Y, **odd).mask(np.eye(N, 11, dtype=bool) & (np.arange(11) < 5)).to_csv("data.csv", index=False)
    error = run("select data.csv --target y --copies 10 --seed 0", 1)
    assert (
        all(f"column {name!r}" in error for name in odd)
        and "'Mixed/unknown'" in error
        and "decimal" not in error
    )
    assert re.search(r"of 5 columns.* 5 cell\(s\) of X were missing", run(suggested(error)))

    error = run("sample data.csv -o out.csv --seed 0", 1)
    assert error.endswith("--missing hold") and "--keep" in suggested(error)
    run(suggested(error))
    before, after = pd.read_csv("data.csv"), pd.read_csv("out.csv").rename(columns={"'-ratio": "-ratio"})
    assert after.isna().equals(before.isna()) and after.patient.equals(before.patient)


@pytest.mark.parametrize("suffix", ["csv", "txt", "parquet", "npy"])
def test_held_blanks_stream_as_the_library_holds_them(run, suffix):
    holed = X[["a", "b"]].assign(k=pd.array(np.arange(N) % 3, "Int64"), flag=pd.array(X.c > 0, "boolean"))
    holed = holed.mask((np.arange(N) > 70)[:, None] & (np.random.default_rng(1).random(holed.shape) < 0.2))
    holed.to_csv("data.txt", index=False, sep=" ", na_rep="NA")
    run("fit data.txt -o model.tm --max-width 1")
    assert "--missing hold" in run(f"sample data.txt --model model.tm -o out.{suffix}", 1)
    run(f"sample data.txt --model model.tm -o out.{suffix} --missing hold --seed 0 --shard-rows 32")
    readers = {
        "npy": np.load,
        "parquet": pd.read_parquet,
        "csv": pd.read_csv,
        "txt": lambda path: pd.read_csv(path, sep=" "),
    }
    expected = tm.Metro(tm.load("model.tm")).sample(holed, 0, missing="hold")
    np.testing.assert_allclose(
        pd.DataFrame(readers[suffix](f"out.{suffix}")).astype(float), expected.astype(float)
    )


def test_na_is_missing_in_an_outcome_and_wherever_the_numbers_use_it(run):
    labels = np.where(np.arange(N) < 7, "NA", np.where(Y > 0, "ill", "well"))
    X.assign(y=labels, city=X.city.mask(X.index == 9, "NA")).to_csv("data.csv", index=False)
    assert re.search(
        r"read as classes.*7 row\(s\) had no outcome", run("select data.csv --target y -q --copies 5")
    )
    assert set(loaded("select data.csv --target y").X.city) == {"Bern", "Rome", "NA"}
    assert loaded("select data.csv --target y --missing auto").X.city.isna().sum() == 1
    X.mask(np.eye(N, 5, dtype=bool)).to_csv("r.csv", index=False, na_rep="NA")
    assert loaded("fit r.csv -o model.tm").X.isna().sum().tolist() == [1] * 5


def test_repeated_subjects_get_a_warning(run):
    X.assign(y=Y, subject_id=ORDER // 3).to_csv("data.csv", index=False)
    assert "40 identifiers in 120 rows" in run("select data.csv --target y --drop subject_id --copies 5 -q")


def test_select_may_fit_on_fewer_rows(run):
    X.assign(y=Y).to_csv("data.csv", index=False)
    assert "to 60 rows" in run("select data.csv --target y --max-rows 60 --copies 5")


def test_diagnose(run):
    X.mask(np.random.default_rng(1).random(X.shape) < 0.05).to_csv("data.csv", index=False)
    assert "Swap test passed" in run("diagnose data.csv --seed 0 -o columns.csv --plot check.png")
    assert pd.read_csv("columns.csv").column.tolist() == list(X) and Path("check.png").stat().st_size
    tm.GaussianChain([0.9] * 3).save("wrong.tm")
    printed = run("diagnose data.csv --model wrong.tm --drop city --missing drop --seed 0")
    assert "Swap test failed" in printed and "--max-width" in printed
