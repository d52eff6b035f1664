"""Programs written against a release keep working. Never regenerate a file in `released/`: add one."""

import json
from pathlib import Path

import interface
import numpy as np
import pytest

import torchmetro as tm

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def call_still_works(old, new):
    """Old parameters keep their place, name and default, and new ones are optional."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now or default not in (None, now[name][2]):
            return False
        if kind in POSITIONAL and (now[name][0] != place or now[name][1] not in (kind, POSITIONAL[1])):
            return False
    known = {name for name, _, _ in old}
    return all(name in known or default is not None or "VAR" in kind for name, kind, default in new)


def flag_still_works(old, new):
    same = (old["nargs"], old["default"]) == (new["nargs"], new["default"])
    choices = new["choices"] is None or (old["choices"] and set(old["choices"]) <= set(new["choices"]))
    return bool(same and choices and new["required"] <= old["required"])


def breaks(released, current):
    found = [key for key in released if key not in current]
    for key, new in current.items():
        old = released.get(key)
        if isinstance(new, dict):
            command = key.rpartition(" ")[0]
            added_and_required = new["required"] and f"{command} --help" in released
            found += [key] * (added_and_required if old is None else not flag_still_works(old, new))
        elif key in released:
            found += [key] * (old != new if None in (old, new) else not call_still_works(old, new))
    return found


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_parameter_and_flag_is_kept(path):
    released = json.loads(path.read_text())
    # Left out, the flag means the library's default statistic, which is free to improve.
    released["torchmetro select --statistic"]["default"] = "None"
    assert breaks(released, {**interface.names(), **interface.flags()}) == []


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("fit", lambda old: old[::-1]),
        ("select", lambda old: old[:-1]),
        ("select", lambda old: [*old, ["new", "KEYWORD_ONLY", None]]),
        ("Metro.sample", lambda old: [*old[:-1], ["first_row", "KEYWORD_ONLY", "1"]]),
        ("Selection.names", lambda old: []),
        ("torchmetro select --statistic", lambda old: {**old, "choices": ["lasso"]}),
        ("torchmetro sample --seed", lambda old: {**old, "required": True}),
    ],
)
def test_a_break_is_noticed(key, change):
    released = json.loads(RELEASES[0].read_text())
    assert breaks(released, {**released, key: change(released[key])}) == [key]
    assert breaks(released, {name: entry for name, entry in released.items() if name != key}) == [key]


def test_released_attributes_of_instances_are_kept():
    chain = tm.GaussianChain([0.5])
    fitted = tm.fit(np.random.default_rng(0).normal(size=(30, 2)), family="gaussian")
    kept = [
        (tm.Metro(chain), "model proposal groups fixed max_width device memory_budget progress compile"),
        (chain, "p support factors"),
        (chain.factors[0], "variables log_potential params"),
        (tm.StudentT(0, np.eye(2), 3), "mean scale df"),
        (tm.Mixture([chain], [1]), "components weights log_normalisers"),
        (fitted.fit_report, "family scores types rows held_out"),
        (fitted.fit_report.scores[0], "family description log_likelihood standard_error"),
        (tm.MultipleTry(), "m step gamma"),
        (tm.Antithetic(), "strength points"),
        (tm.CovarianceGuided(), "mean covariance s gamma"),
        (tm.PairingLayer(2), "p weight"),
    ]
    assert [name for value, names in kept for name in names.split() if not hasattr(value, name)] == []
