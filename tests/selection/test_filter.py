import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmetro as tm
from torchmetro.selection.filter import derandomise

statistics = st.lists(st.sampled_from([-3, -1, 0, 1, 2, 2, 3, 4, 5, 5]), min_size=12, max_size=40)


@pytest.mark.parametrize(
    ("W", "count"),
    [(range(1, 10), 0), (range(1, 11), 10), ([*range(1, 31), 0, 0], 30), ([1] * 10 + [-1], 0), ([0] * 20, 0)],
)
def test_known_selections(W, count):
    W = np.array(W)
    assert np.sum(tm.knockoff_threshold(W, 0.1) <= W) == count


def test_the_plain_threshold_needs_no_minimum_count():
    assert tm.knockoff_threshold([3, 2, 0], 0.1, plus=False) == 2
    assert tm.knockoff_threshold([3, 2, 0], 0.1) == math.inf
    assert tm.knockoff_threshold([], 0.1) == math.inf


def test_a_tensor_is_compared_at_its_own_values():
    W = torch.linspace(0.1, 1, 10, requires_grad=True)
    assert (tm.knockoff_threshold(W, 0.1) <= W).all()


def slow_threshold(W, level, offset=1, early=False):
    for t in sorted({abs(w) for w in W} - {0}):
        above, below = sum(w >= t for w in W), sum(w <= -t for w in W)
        if Fraction(offset + below, max(1, above)) <= level or (early and above < 1 / level):
            return t
    return math.inf


@settings(deadline=None, max_examples=60)
@given(statistics, st.integers(1, 9), st.booleans(), st.integers(1, 5))
def test_threshold_matches_its_definition_under_ties(W, tenths, plus, copies):
    expected = slow_threshold(W, Fraction(tenths * copies, 10), plus)
    assert tm.knockoff_threshold(W, tenths / 10, plus=plus, copies=copies) == expected


@settings(deadline=None, max_examples=60)
@given(st.lists(statistics, min_size=2, max_size=4), st.integers(1, 9), st.integers(1, 3))
def test_derandomising_matches_exact_arithmetic(draws, tenths, copies):
    p, level = min(map(len, draws)), Fraction(tenths, 10)
    draws = [W[:p] for W in draws]
    e = [Fraction(0)] * p
    for W in draws:
        T = slow_threshold(W, copies * level / 2, early=True)
        for j in range(p):
            e[j] += Fraction(copies * p * (W[j] >= T), len(draws) * (1 + sum(w <= -T for w in W)))
    ranked = sorted(e, reverse=True)
    k = max((k for k in range(1, p + 1) if ranked[k - 1] >= p / (level * k)), default=0)
    e_values, chosen = derandomise(np.array(draws, dtype=float), tenths / 10, copies)
    assert e_values.tolist() == [float(value) for value in e]
    assert chosen.tolist() == [k > 0 and value >= ranked[k - 1] for value in e]


@pytest.mark.parametrize("draws", [3, 7, 10])
def test_e_values_on_the_boundary_are_selected(draws):
    # Ten wins stop early and have e = p = p / (0.1 * 10) exactly; nine fall short.
    for wins, expected in ((10, 10), (9, 0)):
        W = np.tile(np.r_[np.ones(wins), np.zeros(27)], (draws, 1))
        assert derandomise(W, 0.1)[1].sum() == expected


@pytest.mark.parametrize(
    ("W", "fdr", "message"),
    [([1, math.nan], 0.1, r"W\[1\]"), ([[1.0]], 0.1, "vector"), ([1], 10, "fdr"), ([1], 0, "fdr")],
)
def test_bad_input(W, fdr, message):
    with pytest.raises(ValueError, match=message):
        tm.knockoff_threshold(W, fdr)
