"""Mean absolute correlations against an independent implementation's, and how often variables move."""

import numpy as np
import pytest
import torch

import torchmetro as tm

# The reference figures agree among implementations to 0.01. Sampling error here is about 0.003.
AGREEMENT = 0.01 + 4 * 0.003


def discrete_chain(states, alpha=0.3, p=100):
    moves = (1 - alpha) ** abs(np.subtract.outer(range(states), range(states)))
    return tm.MarkovChain(np.full(states, 1 / states), [moves / moves.sum(1, keepdims=True)] * (p - 1))


def mac(model, proposal, rows=1200, **options):
    X = model.sample(rows, seed=0)
    return tm.mac(X, tm.Metro(model, proposal, **options).sample(X, seed=0))


@pytest.mark.parametrize(
    ("model", "proposal", "options", "expected"),
    [
        (tm.GaussianChain([0.6] * 499), tm.MultipleTry(), {"rows": 250}, 0.550),
        (tm.StudentTChain([0.6] * 99, 5), tm.MultipleTry(), {}, 0.588),
        (tm.AsymmetricChain([0.6] * 499), tm.MultipleTry(), {"rows": 250}, 0.589),
        (discrete_chain(5), tm.SCIP(), {}, 0.278),
        (discrete_chain(5), tm.MultipleTry(step=2), {}, 0.141),
        (discrete_chain(10), tm.SCIP(), {}, 0.576),
        (discrete_chain(10), tm.MultipleTry(step=3), {}, 0.536),
        (tm.Ising.grid((5, 5), 0.25), tm.SCIP(), {"rows": 10_000}, 0.241),
        (tm.Ising.grid((10, 10), 0.2), tm.SCIP(), {}, 0.186),
        (tm.Ising.grid((10, 10), 0.3), tm.SCIP(), {}, 0.356),
        (tm.Ising.grid((10, 10), 0.3), tm.SCIP(), {"max_width": 5}, 0.460),
        (tm.Ising.grid((20, 20), 0.25), tm.SCIP(), {"max_width": 3, "rows": 400}, 0.452),
    ],
)
def test_reference_figures(model, proposal, options, expected):
    assert abs(mac(model, proposal, **options) - expected) < AGREEMENT


@pytest.mark.parametrize(
    ("model", "papers", "expected"),
    [
        (tm.StudentTChain([0.6] * 59, 5), tm.MultipleTry(), 0.533),
        (discrete_chain(5), tm.MultipleTry(step=2), 0.114),
    ],
)
def test_tuned_antithetic_beats_the_papers_method(model, papers, expected):
    X = model.sample(4000, seed=0)
    ours, theirs = (tm.Metro(model, proposal).sample(X, seed=0) for proposal in (tm.Antithetic(), papers))
    blocks = zip(X.chunk(4), ours.chunk(4), theirs.chunk(4), strict=True)
    gains = [tm.mac(x, b) - tm.mac(x, a) for x, a, b in blocks]
    # Each MAC of a block has a standard error of 0.003, so the mean of four differences has one of 0.002.
    assert np.mean(gains) > 4 * 0.002 and tm.mac(X, ours) < expected + AGREEMENT


def test_tuning_stops_short_of_negative_correlation():
    independent = tm.FactorGraph(10, [], tm.Integers(0, 4))
    # Pure noise gives 0.8 / sqrt(rows) = 0.023, and the pilot's adds a little.
    assert mac(independent, tm.Antithetic()) < 0.06 < 0.5 < mac(independent, tm.Antithetic(0.8))


def gamma_rows(shape):
    return torch.from_numpy(np.random.default_rng(0).gamma(shape, size=(4000, 2)))


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (tm.GaussianChain([0.95] * 9), None),
        (tm.StudentTChain([0.995] * 9, 5), None),
        (
            tm.FactorGraph(2, [tm.Factor([[0], [1]], lambda a: -0.7 * a.log() - a)], tm.Real(0)),
            gamma_rows(0.3),
        ),
        (
            tm.FactorGraph(2, [tm.Factor([[0], [1]], lambda a: -(1 + a * a).log())]),
            gamma_rows(1).log().tan() * 9,
        ),
    ],
    ids=["rho 0.95", "rho 0.995", "piled on a bound", "cauchy"],
)
def test_tiles_keep_moving(model, X):
    X = model.sample(4000, seed=0) if X is None else X
    assert tm.Metro(model, tm.Antithetic(0.5)).sample_with_acceptance(X, seed=0)[1].min() > 0.3


def test_groups_free_near_duplicates():
    model = tm.MarkovChain(
        [0.5, 0.5], [[[stay, 1 - stay], [1 - stay, stay]] for stay in ([0.995] * 7 + [0.6]) * 3][:-1]
    )
    assert mac(model, None) > 0.9 > 0.25 > mac(model, None, groups=np.arange(24) // 8)
