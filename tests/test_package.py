"""The package's layers, its import, and its installation outside the checkout."""

import ast
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A layer may import its own folder and those in later sets. Private modules at the top are below them all.
LAYERS = [
    {"cli"},
    {"files"},
    {"selection", "diagnostics"},
    {"fitting"},
    {"sampler"},
    {"proposals"},
    {"models"},
]
LAYERS += [{"graph", "gaussian"}]
HEAVY = ("cvxpy", "sklearn", "pandas", "matplotlib", "scipy", "networkx", "pyarrow", "captum")


def depth(folder):
    return next((number for number, layer in enumerate(LAYERS) if folder in layer), len(LAYERS))


def test_imports_point_down():
    upward = []
    for path in (ROOT / "torchmetro").rglob("*.py"):
        parts = path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level and not parts[1].startswith("__"):
                target = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(parts[:-1])
                )
                if depth(target.partition(".")[2].partition(".")[0]) < depth(parts[1]):
                    upward.append(f"{'/'.join(parts)} imports {target}")
    assert upward == []


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_wheel_built_from_a_git_url_works_elsewhere_and_imports_lightly(tmp_path):
    def run(*command, **environment):
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchmetro", source / "torchmetro", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = "git", "-C", str(source), "-c", "user.name=test", "-c", "user.email=test@example.com"
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Snapshot", "--no-gpg-sign"]):
        run(*git, *command)
    pip, offline = (sys.executable, "-m", "pip", "-q"), ("--no-deps", "--no-index", "--no-build-isolation")
    run(*pip, "wheel", *offline, f"git+{source.as_uri()}")
    run(*pip, "install", *offline, "--no-compile", "--target", "site", *map(str, tmp_path.glob("*.whl")))

    program = f"""
import sys, torchmetro as tm
tm.sample_file  # the last layer, and so all of them
print(tm.__file__, [name for name in {HEAVY} if name in sys.modules])
model = tm.GaussianChain([0.5] * 3)
print(tuple(tm.Metro(model).sample(model.sample(5)).shape))
"""
    installed = tmp_path / "site" / "torchmetro"
    output = run(sys.executable, "-c", program, PYTHONPATH=str(installed.parent))
    assert output.splitlines() == [f"{installed / '__init__.py'} []", "(5, 4)"]
    assert (installed / "py.typed").exists() and (tmp_path / "site" / "bin" / "torchmetro").exists()
