"""The script behind docs/paper.md: its formulas, its saved results, and a quick run of every experiment."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmetro as tm


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return import_module


def test_quick_mode_measures_and_draws_everything(load, tmp_path, monkeypatch, capsys):
    script, drawn = load("paper_experiments"), {}
    # Rendering costs more than the experiments do.
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda figure, path: drawn.update({path.name: figure})
    )
    script.main(["--quick", "--results", str(tmp_path)])

    published = Path(__file__).parents[1] / "docs" / "figures"
    assert set(drawn) == {path.name for path in published.glob("paper-*.png")}
    assert all(figure.axes[0].has_data() for figure in drawn.values())
    printed = capsys.readouterr().out
    for name in script.EXPERIMENTS:
        records = load("paper.study").read_records(tmp_path / "paper-quick" / f"{name}.jsonl")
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
    results = [load("paper.study").measure(a, a + b) for a, b in noise]
    ratio = np.std([one["mac"] for one in results]) / np.mean([one["se"] for one in results])
    assert ratio == pytest.approx(1, abs=0.2)  # its own error is 0.035; independent columns would give 3


def test_pooling_keeps_alternating_signs(load):
    assert load("paper.tables").pooled_mac([0.2, -0.1] * 250) == pytest.approx(0.15)


def test_an_interrupted_study_resumes(load, tmp_path):
    path, study = tmp_path / "one.jsonl", load("paper.study")
    path.write_text(json.dumps({"setting": {"m": 1}, "mac": 0.5}) + '\n{"setting": {"m": 2}, "ma')
    resumed = study.Study(path, quick=True)
    resumed.record({"m": 1}, lambda: pytest.fail("measured twice"))
    resumed.record({"m": 2}, lambda: {"mac": 0.25})
    assert [record["mac"] for record in study.read_records(path)] == [0.5, 0.25]
