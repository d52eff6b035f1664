"""Imports point down and make no circle, and no folder uses another's private names."""

import ast
import importlib.util
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

import torchmetro as tm

ROOT = Path(__file__).parent.parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in sorted((ROOT / "torchmetro").rglob("*.py"))
}
# A folder may import those on its own line and on later ones.
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "files"},
    {"selection", "diagnostics"},
    {"conditional"},
    {"statistics"},
    {"fitting"},
    {"families"},
    {"sampler"},
    {"proposals"},
    {"simulation"},
    {"models"},
    {"graph", "gaussian", "data"},
    {"runtime"},
    {"typing"},
]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
# Of named tuples, and of the parts of torch that tracing needs.
NOT_OURS = {
    "_replace",
    "_asdict",
    "_fields",
    "_make",
    "_C",
    "_schema",
    "_make_wrapper_subclass",
    "_values",
    "_indices",
    "_buffers",
    "_getframe",
}


def folder(module):
    return module.rpartition(".")[0]


def imports(sources):
    """(module, imported module, name) of each import within the package, lazy and typing ones included."""
    for module, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), folder(module))
                named = [(f"{base}.{alias.name}", base, alias.name) for alias in node.names]
            else:
                named = [(alias.name, "", "") for alias in node.names] if isinstance(node, ast.Import) else []
            for whole, base, name in named:
                options = (whole, f"{whole}.__init__", base, f"{base}.__init__")
                if name != "__version__" and (found := [one for one in options if one in sources]):
                    yield module, found[0], name


def upward_imports(sources):
    return [(a, b) for a, b, _ in imports(sources) if DEPTH[b.split(".")[1]] < DEPTH[a.split(".")[1]]]


def circles(sources):
    """Among modules, and among the top folders."""
    modules = nx.DiGraph((a, b) for a, b, _ in imports(sources))
    folders = nx.DiGraph((a.split(".")[1], b.split(".")[1]) for a, b in modules.edges)
    parts = (part for graph in (modules, folders) for part in nx.strongly_connected_components(graph))
    return [part for part in parts if len(part) > 1]


def private(name):
    return isinstance(name, str) and name[:1] == "_" and name[1:2].isalpha() and name not in NOT_OURS


def private_reaches(sources):
    """Private names that a module imports, or uses as attributes though its own folder defines none such."""
    defined, used = set(), set()
    for module, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.FunctionDef):
                defined.add((folder(module), node.name))
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add((folder(module), node.id))
            elif isinstance(node, ast.Attribute):
                used.add((module, node.attr))
                if isinstance(node.ctx, ast.Store) and getattr(node.value, "id", None) == "self":
                    defined.add((folder(module), node.attr))
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                "getattr",
                "hasattr",
                "setattr",
            ):
                used.add((module, getattr(node.args[1], "value", None)))
    found = {(module, name) for module, name in used if (folder(module), name) not in defined}
    found |= {(module, name) for module, _, name in imports(sources)}
    return sorted(pair for pair in found if private(pair[1]))


@pytest.mark.parametrize("faults", [upward_imports, circles, private_reaches])
def test_the_package_has_none(faults):
    assert faults(SOURCES) == []


@pytest.mark.parametrize(
    ("faults", "module", "code"),
    [
        (upward_imports, "sampler.metro", "def lazily():\n    from ..families.chains import GaussianChain"),
        (upward_imports, "data.tables", "import torchmetro.models"),
        (circles, "models.storage", "if TYPE_CHECKING:\n    from .base import Model"),
        (circles, "files.sources", "from . import text"),
        (circles, "selection.filter", "from ..diagnostics.swaps import SwapTest"),
        (private_reaches, "sampler.metro", "model._pilot_rows"),
        (private_reaches, "gaussian.correlations", "hasattr(X, '_pilot_rows')"),
        (private_reaches, "files.columns", "from ..sampler.validation import _brief"),
    ],
)
def test_each_fault_is_noticed(faults, module, code):
    module = f"torchmetro.{module}"
    assert faults({**SOURCES, module: f"{SOURCES[module]}\n{code}"})


def test_no_two_classes_share_a_name():
    nodes = (node for text in SOURCES.values() for node in ast.parse(text).body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_a_family_makes_its_own_engine():
    """Fresh noise is exact for independent normal columns. The sampler needs no word of the family."""

    class Fresh:
        width = cells = held_share = 0

        def draw(self, x, noise, held=None):
            return noise.normal(x.shape[1], x.dtype).T[None]

        def row_bytes(self, itemsize):
            return 100

        def describe(self):
            return "fresh noise"

    class Independent(tm.GaussianChain):
        def make_engine(self, request):
            return request.sweep(self) if request.fixed.any() else Fresh()

    model = Independent([0, 0])
    X, sampler = model.sample(2000, seed=0), tm.Metro(model)
    assert "fresh noise" in repr(sampler) and "fresh noise" not in repr(tm.Metro(model, fixed=[0]))
    assert tm.mac(X, sampler.sample(X, seed=0)) < 5 / 2000**0.5
