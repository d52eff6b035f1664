"""The compiled path. Compiling takes a minute on a cold cache, so the real compiler runs only on request."""

import os

import pytest
import torch
import torch._inductor

import torchmetro as tm

CASES = {
    "multiple-try": (tm.StudentTChain([0.6] * 9, 5), tm.MultipleTry(m=2), {}),
    "antithetic": (tm.AsymmetricChain([0.6, -0.3, 0.5] * 3), tm.Antithetic(0.5, points=5), {}),
    "guided": (tm.StudentTChain([0.6] * 9, 5), tm.CovarianceGuided(), {}),
    "ribbons": (tm.Ising.grid((14, 2), 0.3, 0.1), tm.Antithetic(0.5), {"max_width": 2, "fixed": [0]}),
}


def compare(name):
    """In float64 no decision is within rounding of going the other way, so both paths must agree."""
    model, proposal, options = CASES[name]
    X = model.sample(150, seed=0, dtype=torch.float64)
    compiled = tm.Metro(model, proposal, compile=True, **options)
    for rows in (X, X.flip(0)[:147]):
        assert torch.equal(
            compiled.sample(rows, seed=1), tm.Metro(model, proposal, **options).sample(rows, seed=1)
        )


@pytest.mark.filterwarnings("error:compile=True failed")
@pytest.mark.parametrize("name", CASES)
def test_traced_steps_match_eager_ones(name, monkeypatch):
    traced = []
    monkeypatch.setattr(torch._inductor, "compile", lambda graph, _: traced.append(graph) or graph)
    compare(name)
    assert traced


@pytest.mark.skipif(not os.environ.get("TORCHMETRO_TEST_COMPILER"), reason="set TORCHMETRO_TEST_COMPILER=1")
@pytest.mark.filterwarnings("error:compile=True failed")
@pytest.mark.parametrize("name", CASES)
def test_compiled_steps_match_eager_ones(name):
    compare(name)


def test_without_a_compiler_it_warns_once_and_goes_on(monkeypatch):
    def missing(*_):
        raise RuntimeError("no working C++ compiler")

    monkeypatch.setattr(torch._inductor, "compile", missing)
    with pytest.warns(UserWarning, match="no working C.. compiler") as caught:
        compare("multiple-try")
    assert len([warning for warning in caught if "compile=True" in str(warning.message)]) == 1
