"""The worked examples on the contributing page run, and do what the page says."""

import re
from pathlib import Path
from unittest.mock import patch

from swaps import LIMIT, messages_dropped, swap_z

import torchmetro as tm
from torchmetro.families.registry import FITTERS
from torchmetro.models import storage

PAGE = (Path(__file__).parent.parent / "docs" / "contributing.md").read_text(encoding="utf-8")


def test_a_proposal_a_family_and_a_statistic_plug_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = {"__name__": "example"}
    with patch.dict(FITTERS), patch.dict(storage._FAMILIES):
        for code in re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE):
            exec(code, made)

    X, reflected = made["X"], made["reflected"]
    assert swap_z(X, reflected) < LIMIT and (reflected != X).double().mean() > 0.2
    with messages_dropped():
        assert swap_z(X, tm.Metro(made["chain"], made["Reflection"]()).sample(X, seed=1)) > LIMIT

    fitted, rows = made["fitted"], made["rows"]
    assert type(fitted) is made["Laplace"] and fitted.fit_report.family == "laplace"
    assert tm.mac(rows, tm.Metro(fitted).sample(rows, seed=0)) < 0.3

    assert made["result"].W[:5].min() > max(0, made["result"].W[7:].max())
