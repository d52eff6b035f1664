"""Models in files that hold numbers and JSON, and no code.

A file is in the safetensors format. Its metadata has three entries: `torchmetro`, the format version;
`model`, a JSON tree of constructor arguments that refers to the arrays by name; and `sha256`, of both.
"""

from __future__ import annotations

import errno
import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..data.schema import Schema
from ..runtime.atomic import whole_file
from .report import FitReport
from .support import Finite, Integers, Real


@runtime_checkable
class Storable(Protocol):
    """The part of a model that files see."""

    p: int
    schema: Schema
    fit_report: FitReport | None

    def saved_arguments(self) -> dict[str, Any]: ...

    @classmethod
    def from_saved(cls, **arguments: Any) -> Storable: ...


_VERSION = 1
_FAMILIES: dict[str, type[Storable]] = {}
_StorableType = TypeVar("_StorableType", bound=type[Storable])
Arrays = dict[str, np.ndarray]


def register(family: _StorableType) -> _StorableType:
    """Let files name this class. Its name and its `saved_arguments` become part of the format."""
    if _FAMILIES.setdefault(family.__name__, family) is not family:
        raise ValueError(f"Two model families are called {family.__name__}.")
    return family


def built_in_family(model: object) -> type[Storable] | None:
    """The registered class that the model has or derives from, if any."""
    return next((one for one in type(model).__mro__ if _FAMILIES.get(one.__name__) is one), None)


def save(model: Storable, path: str | os.PathLike[str]) -> None:
    """Write `model` under a temporary name and rename it, so that `path` is never half-written."""
    from safetensors.numpy import save as serialise

    text, arrays = describe(model)
    content = serialise(arrays, {"torchmetro": str(_VERSION), "model": text, "sha256": digest(text, arrays)})
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save the model to {path}, which is not a regular file. Give a file name.")
    try:
        with whole_file(target) as stream:
            stream.write(content)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        reason = f"the disk is full and the file needs {len(content):,} bytes" if full else error.strerror
        raise OSError(
            error.errno, f"Cannot save the model to {path}: {reason}. Nothing was changed."
        ) from None


def read_model(path: str | os.PathLike[str]) -> Storable:
    """What `save` wrote, if its family has been registered."""
    from safetensors import SafetensorError, safe_open

    with open(path, "rb") as raw:
        opening = raw.read(16)
    foreign = f"{path} is not a torchmetro model file. Pass a file written by model.save."
    damaged = f"{path} is truncated or corrupted. Copy it again, or save the model anew."
    try:
        with safe_open(os.fspath(path), "numpy") as file:
            metadata = file.metadata() or {}
            if "torchmetro" not in metadata:
                raise ValueError(damaged if {"model", "sha256"} <= set(metadata) else foreign)
            version = metadata["torchmetro"]
            if version.isdecimal() and int(version) > _VERSION:
                raise ValueError(
                    f"{path} is in format version {version}, newer than the version {_VERSION} that this "
                    "release reads. Upgrade torchmetro."
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, TypeError):
        # A file opens with the length of its header, as eight bytes, and then the header.
        ours = all(byte < 8 for byte in opening[3:8]) and b'{"__meta'.startswith(opening[8:])
        raise ValueError(damaged if ours else foreign) from None
    text = metadata.get("model", "")
    if version != str(_VERSION) or metadata.get("sha256") != digest(text, arrays):
        raise ValueError(damaged)
    try:
        model = _decode(json.loads(text), arrays)
    except (ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold a model that this release can build: {error}") from None
    if not isinstance(model, Storable):
        raise ValueError(foreign)
    return model


def describe(model: Storable) -> tuple[str, Arrays]:
    """The model as JSON and arrays. Raises TypeError if it cannot be stored."""
    arrays: Arrays = {}
    return json.dumps(_encode(model, arrays), separators=(",", ":"), allow_nan=False), arrays


def digest(text: str, arrays: Arrays) -> str:
    result = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        result.update(f"{name} {array.dtype} {array.shape}".encode())
        result.update(array.tobytes())
    return result.hexdigest()


def _encode(value: Any, arrays: Arrays) -> Any:
    """JSON's own values stand for themselves. Anything else becomes {kind: content}."""
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | torch.nn.ModuleList):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(item), arrays) for item in value.items()]}
    if isinstance(value, Tensor | np.ndarray):
        name, is_tensor = str(len(arrays)), isinstance(value, Tensor)
        arrays[name] = np.array(
            value.detach().cpu().numpy() if isinstance(value, Tensor) else value, order="C"
        )
        return {"tensor" if is_tensor else "array": name}
    if isinstance(value, Real | Integers):
        return {"real" if isinstance(value, Real) else "integers": _encode([value.low, value.high], arrays)}
    if isinstance(value, Finite):
        return {"finite": list(value.values)}
    if isinstance(value, Storable):
        return {"model": _encode_model(value, arrays)}
    raise TypeError(f"A {type(value).__name__} cannot be saved in a model file.")


def _encode_model(model: Storable, arrays: Arrays) -> dict[str, Any]:
    family = type(model).__name__
    if _FAMILIES.get(family) is not type(model):
        raise TypeError(
            f"A {family} cannot be saved: it is defined by your own code, and model files hold none. Only "
            "built-in and fitted models can be. Keep the code that builds it, or pickle it."
        )
    names, categories = model.schema.names, model.schema.categories
    _check_labels("The column name", names or ())
    for j, labels in enumerate(categories):
        if labels:
            _check_labels(f"In {model.schema.column(j)}, the category", labels)
    return {
        "family": family,
        "arguments": {name: _encode(value, arrays) for name, value in model.saved_arguments().items()},
        "names": _encode(names, arrays),
        "categories": _encode(categories if any(categories) else None, arrays),
        **({"shape": list(model.schema.shape)} if model.schema.shape else {}),
        **({"fit_report": _encode(model.fit_report.to_json(), arrays)} if model.fit_report else {}),
    }


def _check_labels(role: str, labels: tuple[Any, ...]) -> None:
    for label in labels:
        if isinstance(label, tuple):
            _check_labels(role, label)
        elif not (label is None or type(label) in (str, int, float, bool) or _is_numpy_plain(label)):
            raise TypeError(
                f"{role} {label!r} is a {type(label).__name__}, which cannot be saved. Convert it to a "
                "string, number, boolean or tuple of these, and fit again."
            )


def _is_numpy_plain(label: Any) -> bool:
    return isinstance(label, np.generic) and label.dtype.kind in "biufU"


def _decode(tree: Any, arrays: Arrays) -> Any:
    if isinstance(tree, list):
        return [_decode(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    [(kind, content)] = tree.items()
    if kind == "model":
        return _decode_model(content, arrays)
    readers: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "array": lambda name: arrays[name].copy(),
        "tensor": lambda name: torch.from_numpy(arrays[name].copy()),
        "real": lambda ends: Real(*ends),
        "integers": lambda ends: Integers(*ends),
        "finite": Finite,
    }
    return readers[kind](_decode(content, arrays))


def _decode_model(tree: dict[str, Any], arrays: Arrays) -> Storable:
    if tree["family"] not in _FAMILIES:
        raise ValueError(f"the family {tree['family']!r} is unknown. A newer torchmetro may have it.")
    arguments = {name: _decode(value, arrays) for name, value in tree["arguments"].items()}
    model = _FAMILIES[tree["family"]].from_saved(**arguments)
    names, categories = _decode(tree["names"], arrays), _decode(tree["categories"], arrays)
    shape = tuple(tree["shape"]) if "shape" in tree else None
    if shape is not None and math.prod(shape) != model.p:
        raise ValueError(f"rows of shape {shape} do not have {model.p} entries.")
    model.schema = Schema(names, categories or (None,) * model.p, shape)
    if "fit_report" in tree:
        model.fit_report = FitReport.from_json(_decode(tree["fit_report"], arrays))
    return model
