"""scripts/study: its entry point, its formulas, its saved results, and quick runs."""

import json
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchmetro as tm


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return lambda name: import_module(f"studies.{name}")


def test_quick_mode_measures_and_draws_everything(load, tmp_path, monkeypatch, capsys):
    drawn = {}
    # Rendering costs more than the experiments do.
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda figure, path: drawn.update({path.name: figure})
    )
    load("__main__").main(["paper", "--quick", "--results", str(tmp_path)])

    published = Path(__file__).parents[1] / "docs" / "figures"
    assert set(drawn) == {path.name for path in published.glob("paper-*.png")}
    assert all(figure.axes[0].has_data() for figure in drawn.values())
    printed = capsys.readouterr().out
    for name in load("paper").PARTS:
        records = load("paper.records").read_records(tmp_path / "paper-quick" / f"{name}.jsonl")
        rows = load("paper.tables").frame(name, records)
        assert name in printed and {"bound", "MultipleTry" if name != "ising" else "SCIP"} <= set(rows.method)
        if name == "gaussian":
            guided = rows[rows.method == "CovarianceGuided"].iloc[0]
            assert abs(guided.mac - rows[rows.method == "bound"].mac.item()) < 5 * guided.se
        if name in ("ising", "gibbs"):
            assert rows.z.max() < 5
        if name == "ising":
            check = rows[rows.method == "Onsager"].iloc[0]
            assert check.exact == pytest.approx(0.35225, abs=1e-4)


def test_gaussian_scip_matches_dense_algebra(load):
    rho = np.array([0.6, -0.3, 0.9, 0.5])
    p, covariance = len(rho) + 1, tm.GaussianChain(rho).covariance().numpy()
    for j in range(p):
        precision = np.linalg.inv(covariance)
        weights = np.where(np.arange(len(precision)) == j, 0, -precision[j] / precision[j, j])
        cross = covariance @ weights
        covariance = np.block([[covariance, cross[:, None]], [cross, weights @ cross + 1 / precision[j, j]]])
    assert load("paper.chains").gaussian_scip_mac(rho) == pytest.approx(np.diag(covariance, p).mean())


def test_standard_error_allows_for_dependent_columns(load):
    noise = torch.randn(400, 2, 200, 1, generator=torch.Generator().manual_seed(0)).expand(-1, -1, -1, 9)
    results = [load("paper.records").measure(a, a + b) for a, b in noise]
    ratio = np.std([one["mac"] for one in results]) / np.mean([one["se"] for one in results])
    assert ratio == pytest.approx(1, abs=0.2)  # its own error is 0.035; independent columns would give 3


def test_pooling_keeps_alternating_signs(load):
    assert load("paper.tables").pooled_mac([0.2, -0.1] * 250) == pytest.approx(0.15)


def test_an_interrupted_study_resumes(load, tmp_path):
    path, records = tmp_path / "one.jsonl", load("paper.records")
    path.write_text(json.dumps({"setting": {"m": 1}, "mac": 0.5}) + '\n{"setting": {"m": 2}, "ma')
    resumed = records.Experiment(path, quick=True)
    resumed.record({"m": 1}, lambda: pytest.fail("measured twice"))
    resumed.record({"m": 2}, lambda: {"mac": 0.25})
    assert [record["mac"] for record in records.read_records(path)] == [0.5, 0.25]


def test_help_lists_every_study(load, capsys):
    with pytest.raises(SystemExit, match="0"):
        load("__main__").main(["--help"])
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line.strip()}
    assert listed >= {"selection", "proposals", "antithetic", "groups", "simulation", "paper"}


def test_the_published_commands_parse(load, tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "measurements.md").read_text(encoding="utf-8")
    commands = [command.split() for command in re.findall(r"scripts/study ([a-z][^`#\n]*)", page)]
    for command in commands:
        load("__main__").parse([str(tmp_path) if word == "DIRECTORY" else word for word in command])
    assert {command[0] for command in commands} == set(load("__main__").STUDIES)


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("groups", "--data is needed"),
        ("tables --only cancer hiv", "--data is needed"),
        ("proposals --data no-such-directory", "must be a directory"),
        ("selection --runs 1", "at least 2 runs"),
        ("paper --only hiv", "invalid choice"),
    ],
)
def test_bad_options_are_refused(load, capsys, command, complaint):
    with pytest.raises(SystemExit, match="2"):
        load("__main__").parse(command.split())
    assert complaint in capsys.readouterr().err


def test_real_tables_are_skipped_without_a_directory(load):
    assert load("__main__").parse(["tables"]).only == ["cancer", "digits"]


@pytest.mark.parametrize(
    ("command", "row"),
    [
        ("tables --only cancer", "| mean | "),
        ("missing --only cancer --settings 5%", "(draw) |"),
        ("proposals --only gaussian-weak --peer-runs 0", "| gaussian-weak | 0."),
        ("antithetic --only ising-0.2", "| ising-0.2 | 0."),
        ("conditional --only intervals", "| survival | 0."),
        ("simulation --only gibbs", "| longer chains |"),
        ("groups --only width-1 --data", "| none | 40 | 1 | 0."),
    ],
)
def test_a_quick_study_prints_and_saves_its_tables(load, tmp_path, capsys, command, row):
    arguments = command.split()
    if "--data" in arguments:
        haplotypes = load("common").discrete_chain(0.8, states=2, p=40).sample(500, seed=0)
        pd.DataFrame(haplotypes.int().numpy()).to_csv(tmp_path / "lct_common.csv.gz", index=False)
        arguments.append(str(tmp_path))
    load("__main__").main([*arguments, "--quick", "--results", str(tmp_path)])
    printed = capsys.readouterr().out
    assert row in printed
    assert printed == (tmp_path / f"{arguments[0]}-quick" / "tables.md").read_text(encoding="utf-8")
