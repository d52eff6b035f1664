"""The package's import, its installation outside the checkout, and pickles between processes."""

import os
import pickle
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hidden_models import MODELS, dense

import torchmetro as tm

ROOT = Path(__file__).parent.parent
HEAVY = ("cvxpy", "sklearn", "pandas", "matplotlib", "scipy", "networkx", "pyarrow", "captum")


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


def test_samplers_of_every_engine_pickle_to_another_process():
    rng = np.random.default_rng(0)
    skewed = np.exp(rng.normal(size=(60, 3)))
    models = [*MODELS.values(), tm.Gaussian(0, dense(5, 0)), tm.Ising.grid((2, 3), 0.3)]
    models += [tm.fit(skewed, family=family) for family in ("network", "copula")]
    jobs = [(tm.Metro(model), model.sample(20, seed=0)) for model in models]
    program = "import pickle, sys; jobs = pickle.load(sys.stdin.buffer); "
    program += "pickle.dump([sampler.sample(X, seed=1) for sampler, X in jobs], sys.stdout.buffer)"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests")))}
    answer = subprocess.check_output(
        [sys.executable, "-c", program], input=pickle.dumps(jobs), env=environment
    )
    for (sampler, X), knockoffs in zip(jobs, pickle.loads(answer), strict=True):
        assert sampler.sample(X, seed=1).equal(knockoffs) and not knockoffs.equal(X)


def test_the_version_is_the_project_files():
    assert tm.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
