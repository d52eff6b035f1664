"""The examples in the README and the manual run, and print what the pages show.

A page's Python blocks run in order, in one namespace and an empty folder. What a block prints must be in a
`text` block right after it. Shell blocks that hold only `torchmetro` commands run in the same folder.
"""

import math
import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchmetro as tm

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
# The contributing page changes global registries, so it has a test of its own.
PAGES = [README, *(page for page in sorted(ROOT.glob("docs/*.md")) if page.name != "contributing.md")]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def read(path):
    return path.read_text(encoding="utf-8")


def examples(page):
    """The language, code and shown output of each block that can run."""
    return [
        (language, code, shown)
        for language, code, shown in BLOCK.findall(read(page))
        if language == "python" or all(line.startswith("torchmetro ") for line in code.splitlines())
    ]


def agree(printed, shown):
    """Equal but for white space, and for decimals that differ by one in the last digit shown."""
    ours, theirs = (DECIMAL.split(" ".join(text.split())) for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(
        math.isclose(float(a), float(b), abs_tol=1.5 * 10 ** -len(b.partition(".")[2]))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def run_commands(code, monkeypatch):
    for line in code.splitlines():
        monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("torchmetro", run_name="__main__")
        assert not stop.value.code, line


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    namespace = {"__name__": "example"}
    for number, (language, code, shown) in enumerate(examples(page), 1):
        where = f"{page.name}, example {number}"
        if language == "python":
            exec(compile(code, where, "exec"), namespace)
        else:
            run_commands(code, monkeypatch)
        printed = capsys.readouterr().out
        if language == "python" or shown:
            assert agree(printed, shown), f"{where} printed:\n{printed}\nbut the page shows:\n{shown}"
    plt.close("all")


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("MAC 0.52 of 40\n", True),
        ("MAC  0.53\nof 40", True),
        ("MAC 0.54 of 40", False),
        ("MAC -0.52 of 40", False),
        ("MAC 0.52 of 41", False),
        ("MAC nan of 40", False),
        ("", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, expected):
    assert agree(printed, "MAC 0.52 of 40") is expected


def test_the_first_example_shows_its_output():
    language, _, shown = examples(README)[0]
    assert language == "python" and shown


def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^::: torchmetro\.(\w+)$", read(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert sorted(name for name in listed if name != "typing") == sorted(tm.__all__)
    assert [name for name in tm.__all__ if not getattr(tm, name).__doc__] == []


@pytest.mark.parametrize("path", [README, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda p: p.name)
def test_links_outside_the_site_lead_somewhere(path):
    """MkDocs checks the links of the pages under docs/."""
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", read(path))
    assert [target for target in targets if not (path.parent / target).exists()] == []


def test_the_citation_names_this_version():
    version = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["version"]
    assert f"\nversion: {version}\n" in read(ROOT / "CITATION.cff")
