"""The report's own logic. Short programs stand in for the tests and the benchmark."""

import runpy
import sys
from pathlib import Path

import pytest
import torch

SCRIPT = Path(__file__).parents[2] / "scripts" / "gpu_report.py"


@pytest.fixture
def script():
    return runpy.run_path(str(SCRIPT))


@pytest.mark.parametrize("status", [0, 3])
def test_the_report_has_both_outcomes_and_no_path_or_host(script, status, monkeypatch, capsys):
    monkeypatch.setattr("platform.node", lambda: "node7.example.org")
    tests = "import os; print('FAILED tests/a.py on', os.environ['TORCHMETRO_TEST_DEVICE'], os.getcwd())"
    script["TESTS"][:] = sys.executable, "-c", f"{tests}; exit({status})"
    benchmark = (
        "import sys; print('| 5 rows/s | a / b |', *sys.argv[1:], 'node7.example.org:80', sys.executable)"
    )
    script["BENCHMARK"][:] = sys.executable, "-c", benchmark
    assert script["main"](["--device", "cpu", "--quick"]) == bool(status)
    report = capsys.readouterr().out
    assert f"| torch | {torch.__version__} |" in report and "FAILED tests/a.py on cpu <path>\n" in report
    assert f"Device tests: {'FAILED with status 3' if status else 'passed'}" in report
    assert report.endswith("passed\n\n| 5 rows/s | a / b | --device cpu --quick <host>:80 <path>\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "No GPU was found.*--device cpu"), (["--device", "cuda:99"], "cannot be used")],
)
def test_without_a_gpu_it_says_so(script, arguments, message, monkeypatch):
    for backend in (torch.cuda, torch.xpu, torch.mps):
        monkeypatch.setattr(backend, "is_available", lambda: False)
    with pytest.raises(SystemExit, match=message):
        script["main"](arguments)
