"""`help()` explains every public name, its examples run, and its annotations mean something."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import torchmetro as tm
from torchmetro.models.report import FitReport, Score

PUBLIC = {name: getattr(tm, name) for name in tm.__all__}
DOCUMENTED = {**PUBLIC, "FitReport": FitReport, "Score": Score}
# Methods that the layers call on each other. Contributors meet them, and users do not.
HOOKS = """
    flat_log_prob given exact_values point_masses loaded_arguments follow_loaded_state
    as_floats assign bind check contrast covariance_entries deviations draw_hidden evaluate extra_repr
    factorise from_json from_saved graph_edges inner_models knockoffs_given lattice_size log_normaliser
    make_engine pilot row_bytes run_chains saved_arguments simulate terms to_json tuning_scales
    unchecked_log_prob whiten refresh forget_simulations codes compare emit emit_into scores neighbours
"""


def methods(cls):
    """Those that users call, inherited ones included."""
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        ours = (getattr(member, "__module__", None) or "").startswith("torchmetro")
        if ours and name not in HOOKS.split() and (name == "__call__" or not name.startswith("_")):
            yield member


CLASSES = {name: value for name, value in DOCUMENTED.items() if isinstance(value, type)}
METHODS = {method.__qualname__: method for cls in CLASSES.values() for method in methods(cls)}
CALLABLES = {**DOCUMENTED, **METHODS}


def parameters(value):
    return [name for name in inspect.signature(value).parameters if name != "self"]


def entries(value, section):
    """The names that a section of the docstring describes."""
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(value), re.MULTILINE)
    return re.findall(r"^    \*{0,2}(\w+)(?: \(.*?\))?: ", body[1], re.MULTILINE) if body else []


def unexplained(value, names):
    """The names with neither an entry nor a mention in the prose. Examples do not count."""
    prose = re.split(r"^\w+:$", inspect.getdoc(value), flags=re.MULTILINE)[0]
    known = {*entries(value, "Args"), *entries(value, "Attributes"), *re.findall(r"`(\w+)`", prose)}
    return [name for name in names if name not in known]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_shows_its_output(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, _, text = inspect.cleandoc(PUBLIC[name].__doc__).partition("\nExamples:\n")
    test = doctest.DocTestParser().get_doctest(text, {"tm": tm}, name, None, 0)
    assert any(example.want for example in test.examples)
    report = []
    assert not doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", CALLABLES)
def test_parameters_and_results_are_documented(name):
    value = CALLABLES[name]
    assert value.__doc__
    assert unexplained(value, parameters(value)) == []
    assert set(entries(value, "Args")) <= set(parameters(value))
    if name in PUBLIC and name not in CLASSES:
        assert re.search(r"^(Returns|Yields):$", inspect.getdoc(value), re.MULTILINE)
    elif name in METHODS and parameters(value) and value.__annotations__["return"] not in (None, "None"):
        assert re.search(r"\b[Rr]eturns?\b", value.__doc__)


@pytest.mark.parametrize("cls", [tm.Selection, tm.Diagnosis, tm.PlantedStudy, tm.TextFormat, FitReport])
def test_result_fields_and_properties_are_documented(cls):
    fields = [field.name for field in dataclasses.fields(cls)]
    assert set() < set(entries(cls, "Attributes")) <= set(fields)
    assert unexplained(cls, fields) == []
    properties = inspect.getmembers(cls, lambda member: isinstance(member, property))
    assert [name for name, member in properties if not name.startswith("_") and not member.__doc__] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_annotations_resolve_and_none_is_a_bare_any(name):
    value = CALLABLES[name]
    signature = inspect.signature(value)
    written = [signature.return_annotation, *(one.annotation for one in signature.parameters.values())]
    assert [hint for hint in written if hint in (typing.Any, "Any", "Any | None")] == []
    if not name.endswith((".plot", ".to_frame")):  # these name types of libraries that are imported late
        typing.get_type_hints(value.__init__ if name in CLASSES else value)


PROGRAM = """
from typing import assert_type

import networkx as nx
import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import Ridge

import torchmetro as tm
from torchmetro.typing import TableLike


class Frame:  # pandas and networkx have no stubs here, so their own types would pass anywhere
    def __array__(self, dtype: object = None) -> np.ndarray: return np.eye(2)
    def __len__(self) -> int: return 2


def any_table(X: TableLike) -> float:
    return tm.mac(X, tm.Metro(tm.fit(X)).sample(X))


tensor, array, rows = torch.eye(2), np.eye(2), [[1.0, "a"], [2.0, "b"]]
model = tm.fit(pd.DataFrame(), types={"a": "count"}, graph=[("a", "b")])
sampler = tm.Metro(model, tm.MultipleTry(step=[1, 2]), groups={"a": 0, "b": 0}, fixed="a")
assert_type(sampler.sample(tensor), torch.Tensor)
assert_type(sampler.sample(Frame(), seed=0), Frame)
assert_type(sampler.sample(rows), np.ndarray)
same: np.ndarray = sampler.sample(array)
tm.select(tensor, tensor[0], sampler=sampler, statistic=tm.LassoStatistic(), groups=array[0])
tm.select(rows, ["yes", "no"], statistic=Ridge(), fixed=[0]).plot().set_title("W")
tm.select(Frame(), pd.Series(), statistic=lambda X, Xk, y: y @ (X - Xk))
tm.Ising(nx.path_graph(2), {(0, 1): 0.5}, field=[0, 1]).log_prob([1, -1])
tm.Potts.grid((2, 2), 3, 0.5, array)
tm.MarkovChain(tensor[0], [[[1, 0], [0.5, 0.5]], array])
tm.Factor([[0, 1]], lambda a, b, weight: a * b * weight, 0.5)
tm.sample_file(sampler, "in.csv", "out.csv", keep=["id"])

tm.fit(3)  # refused
tm.fit([1.0, 2.0])  # refused
tm.select("data.csv", array)  # refused
tm.select(array, "outcome")  # refused
tm.select(array, array, statistic="lasso")  # refused
tm.select(array, array, sampler=array)  # refused
tm.Metro(model, groups="auto")  # refused
tm.GaussianChain(0.5)  # refused
tm.Ising([(0, 1)], 0.5)  # refused
sampler.sample("data.csv")  # refused
sampler.sample(array).iloc  # refused
"""


def test_mypy_accepts_good_calls_and_refuses_bad_ones(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    output = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    refused = {int(line) for line in re.findall(r"program\.py:(\d+): error", output.stdout)}
    expected = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# refused")}
    assert refused == expected, output.stdout + output.stderr
