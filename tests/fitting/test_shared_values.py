"""Pixels keep to their shared scale, and tokens are given no order."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import torchmetro as tm
from torchmetro.data.tables import read_table
from torchmetro.fitting.columns import read_columns

DIGITS = load_digits().data


def types_of(X):
    return read_columns(read_table(X), np.asarray(X, float), None)


@pytest.mark.parametrize("convert", [lambda x: x / 16, lambda x: ((x - 4.9) / 6.1).astype(np.float32)])
def test_rescaled_levels_are_read_like_whole_ones(convert):
    for whole, rescaled in zip(types_of(DIGITS), types_of(convert(DIGITS)), strict=True):
        assert rescaled.kind == whole.kind
        assert list(rescaled.support.values) == convert(np.array(whole.support.values)).tolist()


@pytest.mark.parametrize("unit", [1, 255])
def test_knockoffs_stay_below_a_shared_ceiling(unit):
    latent = tm.GaussianChain([0.8] * 7).sample(400, seed=0).numpy()
    # The first pixels are often white, and the last seldom or never are.
    grey = (200 * latent + np.linspace(150, -400, 8)).round().clip(0, 255) / unit
    model = tm.fit(grey, max_width=1)
    assert max(support.high for support in model.support) == 255 / unit
    assert tm.Metro(model).sample(grey, seed=0).max() == 255 / unit


def test_columns_scaled_one_by_one_share_no_ceiling():
    X = np.random.default_rng(0).normal(size=(100, 30))
    scaled = (X - X.min(0)) / np.ptp(X, axis=0)
    assert all(1 not in column.atoms for column in types_of(scaled))


def test_tokens_are_categories():
    rng = np.random.default_rng(0)
    chain = tm.MarkovChain(np.full(25, 0.04), [rng.dirichlet(np.full(25, 0.3), 25)] * 5)
    tokens = chain.sample(1000, seed=0).long()
    assert {(column.kind, column.support.size) for column in types_of(tokens)} == {("categorical", 25)}
    ratings = (3 * tm.GaussianChain([0.7] * 5).sample(1000, seed=0)).round().clamp(-6, 6) + 6
    for ordered in (ratings, DIGITS, DIGITS[:100]):
        assert all(column.kind != "categorical" for column in types_of(ordered) if column.support.size > 2)


def test_a_pixel_that_is_seldom_lit_is_usually_dark():
    """Its neighbour predicts it perfectly, which makes its fitted law very narrow."""
    for first, second in [((103, 145), (254, 109)), ((7, 11), (60, 200)), ((141, 223), (30, 90))]:
        X = torch.zeros(1300, 2, dtype=torch.uint8)
        X[:2] = torch.tensor([first, second]).T
        model = tm.fit(X, graph=[(0, 1)])
        assert float(model.log_prob(X[-1])) > -0.5


def test_a_measurement_beside_ratings_has_no_ceiling():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(1, 6, (500, 5)), rng.normal(size=(500, 8))])
    assert X.max() == 5
    assert {column.support for column in types_of(X)[5:]} == {tm.Real()}


@pytest.mark.parametrize(
    "frequencies",
    [np.ones(50), np.ones(1000), 1 / np.arange(1, 5001), np.r_[np.ones(20), 0.005, 0.005]],
    ids=["small", "large", "by rank", "rare at the end"],
)
def test_draws_stay_in_the_vocabulary(frequencies):
    tokens = np.random.default_rng(0).choice(len(frequencies), (500, 12), p=frequencies / frequencies.sum())
    model = tm.fit(tokens, max_width=0)
    assert all(support.low >= 0 and support.high < len(frequencies) for support in model.support)
    assert model.sample(2000, seed=0).max() < len(frequencies)


def test_counts_have_no_ceiling():
    rng = np.random.default_rng(0)
    shape = 1000, 8
    often_zero_together = rng.poisson(9, shape) * (rng.random((shape[0], 1)) < 0.6)
    for counts in (
        rng.poisson(3, shape),
        rng.poisson(50, shape),
        rng.geometric(0.05, shape),
        often_zero_together,
    ):
        assert {column.support for column in types_of(counts)} == {tm.Integers(0)}


def test_codons_are_categories():
    rng = np.random.default_rng(0)
    chain = tm.MarkovChain(np.full(64, 1 / 64), [rng.dirichlet(np.full(64, 0.1), 64)] * 5)
    assert {column.kind for column in types_of(chain.sample(1500, seed=0).long())} == {"categorical"}
