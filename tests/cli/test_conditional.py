"""`torchmetro test` gives what `conditional_test` gives, on the files and options of `select`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchmetro as tm
from torchmetro.cli import commands, main
from torchmetro.cli.reporting import with_flags

N = 200


@pytest.fixture(scope="module")
def study():
    """y depends strongly on a and d. The columns a and b correlate at 0.8."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 5)), columns=list("abcde"))
    frame["b"] = 0.8 * frame.a + 0.6 * frame.b
    return frame.assign(y=2 * frame.a - 2 * frame.d + rng.normal(size=N)).round(3)


@pytest.fixture(scope="module")
def model(study):
    return tm.fit(study.drop(columns="y"), family="gaussian")


@pytest.fixture(autouse=True)
def files(run, study, model):
    study.to_csv("study.csv", index=False)
    model.save("model.tm")


def test_the_command_equals_the_library(run, study, model):
    options = "--groups 0.7 --fixed e --fdr 0.05 --procedure by --task regression --seed 3"
    printed = run(f"test study.csv --target y --model model.tm {options} -o tests.parquet --plot tests.svg")
    X = study.drop(columns="y")
    expected = tm.conditional_test(
        X, study.y, sampler=model, groups=[0, 0, 1, 2, 3], fixed="e", fdr=0.05, procedure="by", seed=3
    )
    assert {"a", "b", "d"} <= set(expected.names)
    pd.testing.assert_frame_equal(pd.read_parquet("tests.parquet"), expected.to_frame(), check_dtype=False)
    assert "of 3 groups at FDR 0.05 (Benjamini-Yekutieli)" in printed and "a, b" in printed
    assert "<svg" in Path("tests.svg").read_text()


def test_it_fits_a_model_joins_an_outcome_file_and_speaks_of_flags(run, study):
    named = study.assign(id=[f"p{i}" for i in range(N)])
    named.drop(columns="y").to_csv("X.csv", index=False)
    named[["id", "y"]][::-1].to_csv("y.csv", index=False)
    printed = run("test X.csv --outcome y.csv --family gaussian -o tests.csv")
    assert "joined on 'id'" in printed and "The seed is" in printed
    assert "--procedure 'by'" in printed and "`" not in printed
    found = pd.read_csv("tests.csv", index_col="column")
    assert found.selected[["a", "d"]].all() and found.effect["a"] > 0 > found.effect["d"]


def test_columns_without_names_are_fixed_by_their_place_in_the_file(run, study):
    np.save("study.npy", study[["y", *"abcde"]].to_numpy())
    run("test study.npy --target 0 --fixed 2 --family gaussian --seed 0 -o tests.csv")
    found = pd.read_csv("tests.csv", index_col="column")
    assert found.index[found.fixed].tolist() == [2] and found.selected[[1, 4]].all()


def test_quiet_prints_only_the_result(run, capsys):
    assert main(["test", "study.csv", "--target", "y", "--model", "model.tm", "-q"]) == 0
    printed = capsys.readouterr()
    assert printed.err == "" and printed.out.startswith("Selected")


def test_blanks_are_refused_before_the_fit_with_a_command_that_runs(run, study, monkeypatch):
    study.assign(c=study.c.mask(study.index < 4)).to_csv("gaps.csv", index=False)
    with monkeypatch.context() as patch:
        patch.delattr(commands, "choose")
        error = run("test gaps.csv --target y --family gaussian", 1)
    assert "'c'" in error and "Pass --missing 'drop'" in error and "use 'torchmetro select'" in error
    assert "4 row(s) with a blank were dropped" in run(error.partition("This would run: torchmetro ")[2])

    odd = study.index % 2 == 1
    study.assign(c=study.c.mask(odd), e=study.e.mask(~odd)).to_csv("gaps.csv", index=False)
    error = run("test gaps.csv --target y --missing drop", 1)
    assert "Only 0 of" in error and "torchmetro select" in error and "Leave --missing out" not in error


def test_the_librarys_advice_is_spelt_for_the_shell():
    advice = "Pass `missing='drop'` to test on the complete rows, or use `select`, which can keep them all."
    spelt = with_flags(advice)
    assert spelt.startswith("Pass --missing 'drop' to test") and "use 'torchmetro select', which" in spelt


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("", 2, "test needs --target"),
        ("--target y --by-position", 2, "need --outcome"),
        ("--target y --missing hold", 2, "invalid choice"),
        ("--target y --procedure holm", 2, "invalid choice"),
        ("--target y --copies 2", 2, "unrecognized"),
        ("--target why", 1, "--target names 'why'"),
        ("--target y --task survival", 1, "Survival needs --event"),
        ("--target y --fixed y", 1, "cannot be kept, dropped or fixed"),
        ("--target y -o study.csv", 1, "also an input"),
        ("--target y -o tests.npy", 1, "Write .csv or .parquet"),
    ],
)
def test_errors_take_one_line_and_leave_no_file(run, options, status, message):
    assert message in run(f"test study.csv {options}", status)


def test_the_help_sends_owners_of_a_predictor_to_python(run):
    assert "conditional_test in Python" in run("test --help")
