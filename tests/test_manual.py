"""The README, the docs and the notebooks run as written, and cover every public name."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchmetro as tm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(path):
    if path.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)
    return [
        "".join(cell["source"])
        for cell in json.loads(path.read_text())["cells"]
        if cell["cell_type"] == "code"
    ]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "path",
    [path for path in (*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))) if examples(path)],
    ids=lambda p: p.name,
)
def test_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(path)):
        exec(compile(code, f"{path.name}, example {number}", "exec"), namespace)
    plt.close("all")
    assert namespace["tm"] is tm


def test_every_public_name_is_documented():
    manual = "\n".join(page.read_text() for page in PAGES)
    assert [name for name in tm.__all__ if not re.search(rf"(`|tm\.){name}\b", manual)] == []
    assert [name for name in tm.__all__ if not getattr(tm, name).__doc__] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
