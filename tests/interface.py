"""The public interface as plain data. Run it under a release to record that release's: see `released/`."""

import argparse
import dataclasses
import inspect
import json

import torchmetro as tm
from torchmetro.cli.arguments import build_parser


def parameters(function):
    """[name, kind, default] for each parameter. A default is its repr, or None if there is none."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """What the class and its bases in torchmetro offer: a method's parameters, or None for an attribute."""
    found = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for base in (base for base in cls.__mro__ if base.__module__.startswith("torchmetro")):
        for name in (*vars(base), *vars(base).get("__annotations__", ())):
            if not name.startswith("_") or name in ("__call__", "__len__", "__getitem__"):
                member = getattr(cls, name, None)
                found[name] = (
                    parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
                )
    return found


def names():
    found = {}
    for name in tm.__all__:
        value = getattr(tm, name)
        found[name] = parameters(value)
        if isinstance(value, type):
            found |= {f"{name}.{member}": entry for member, entry in members(value).items()}
    return found


def flags(parser=None):
    parser, found = parser or build_parser(), {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                found |= flags(command)
            continue
        for flag in action.option_strings or [action.dest]:
            settings = {"nargs": action.nargs, "required": action.required, "choices": action.choices}
            found[f"{parser.prog} {flag}"] = {**settings, "default": repr(action.default)}
    return found


if __name__ == "__main__":
    entries = {**names(), **flags()}
    print(
        "{",
        ",\n".join(f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in sorted(entries)),
        "}",
        sep="\n",
    )
