"""The notebooks run in a real Jupyter kernel, and show what their text says."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"
# For each notebook: the number of pictures, and phrases in its output that its text relies on.
EXPECTED = {
    "first_knockoff.ipynb": (0, ["selected: [0, "]),
    "ising.ipynb": (2, ["spins that moved in some row: 100%"]),
    "neural_energy.ipynb": (1, ["a chain: True", "untrained passes: False", "all true columns found: True"]),
    "neural_importance.ipynb": (1, ["Selected 0 of 30", "[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, "]),
    "own_density_and_proposal.ipynb": (
        0,
        ["the edge (0, 7)", "Rescale passes: True", "Forgetful passes: False"],
    ),
    "real_table.ipynb": (2, ["Swap test failed", "of 64 pixels selected"]),
    "trained_network.ipynb": (2, ["of 16 groups", "digit selected: True", "noise left out: True"]),
}
# The start of a warning that a notebook's text explains.
EXPLAINED_WARNINGS = {"trained_network.ipynb": "Warning: The model of X fits these rows badly"}


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The name of a kernel that runs this interpreter, apart from the user's kernels and settings."""
    folder = tmp_path / "kernels" / "under-test"
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": command, "display_name": folder.name, "language": "python"}
    (folder / "kernel.json").write_text(json.dumps(spec))
    for name in ("JUPYTER_PATH", "JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return folder.name


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, kernel_name=kernel, timeout=300).execute(cwd=tmp_path)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    pictures, phrases = EXPECTED[path.name]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == pictures
    assert [phrase for phrase in phrases if phrase not in printed] == [], printed
    if path.name in EXPLAINED_WARNINGS:
        printed = printed.replace(EXPLAINED_WARNINGS[path.name], "")
    # tqdm warns in any kernel that lacks ipywidgets.
    assert set(re.findall(r"\w*Warning", printed)) <= {"TqdmWarning"}, printed
