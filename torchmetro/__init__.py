"""Exact model-X knockoffs by batched Metropolized sampling."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"
_LAYERS = ("models", "gaussian", "proposals", "sampler", "fitting", "selection", "diagnostics", "files")


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in (*_LAYERS, "graph", "cli"):
        for layer in _LAYERS:
            module = import_module(f"{__name__}.{layer}")
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(name)
