"""`upper_tail` against exact laws, and on degenerate input."""

import itertools
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from torchmetro.conditional.tails import LEAST_TAIL, upper_tail


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return import_module("studies.tails")


def counting(n, chance, ones):
    """The arguments for a binomial count."""
    scores = np.outer([0.0, 1.0], np.ones(n))
    weights = np.outer([1 - chance, chance], np.ones(n))
    return scores, weights, (np.arange(n) < ones).astype(int)


def random_problem(n, count=4):
    rng = np.random.default_rng(n)
    return rng.normal(size=(count, n)), rng.dirichlet(np.full(count, 5), n).T, rng.integers(count, size=n)


def test_the_size_is_held_where_simpler_formulas_fail(study):
    methods = study.METHODS.values()
    ratios = {
        name: np.array([study.size_ratios(name, seed, 300, methods) for seed in range(2)])
        for name in study.PARTS
    }
    ours, normal, bare_saddlepoint, _ = np.concatenate(list(ratios.values())).max((0, 2))
    assert ours < 1.1
    assert normal > 2 and bare_saddlepoint > 1.5
    for name in ("ordinary", "skewed-losses", "rare-column", "heavy-tails", "exploding-loss"):
        # A sum with few values keeps even the exact p-value below the level.
        assert ratios[name][:, 0].sum() > 0.95 * ratios[name][:, -1].sum(), name


@pytest.mark.parametrize("name", ["exploding-loss", "huge-and-unlikely"])
def test_many_small_rows_keep_their_far_tail_beside_a_dominant_one(study, name):
    assert study.problem(name, 13, 3000)[0].shape[1] > 1000
    assert study.size_ratios(name, 13, 3000, [study.our_tail]).max() < 1.1


@pytest.mark.parametrize(("name", "seed"), [("exploding-loss", 5056), ("nearly-two-valued", 5015)])
def test_the_lumps_of_a_short_sum_are_resolved(study, name, seed):
    # With the cells of a long sum, these two have 1.12 and 1.15 times the level.
    assert study.size_ratios(name, seed, 3000, [study.our_tail]).max() < 1.05


def test_every_outcome_of_a_small_problem_matches_enumeration():
    scores, weights, _ = random_problem(4, count=3)
    outcomes = np.array(list(itertools.product(range(3), repeat=4)))
    sums = scores[outcomes, range(4)].sum(1)
    chances = weights[outcomes, range(4)].prod(1)
    for observed, total in zip(outcomes, sums, strict=True):
        assert upper_tail(scores, weights, observed) == pytest.approx(chances[sums >= total].sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("n", "chance"), [(10, 0.5), (2000, 5e-5), (2000, 0.002), (2000, 0.3), (30_000, 1e-4)]
)
def test_ties_count_in_full(n, chance):
    for level in (0.7, 0.4, 0.05, 1e-3, 1e-9):
        ones = int(binom.isf(level, n, chance))
        exact = binom.sf(ones - 1, n, chance)
        # Half a span overstates a steep tail by sinh(t / 2) / (t / 2) at a tilt t: 1.11 at the steepest here.
        assert 0.98 < upper_tail(*counting(n, chance, ones)) / exact < 1.15


@pytest.mark.parametrize("first_chance", [1e-3, 0.04])
def test_many_unlikely_picks_add_up(first_chance):
    scores, weights, observed = counting(100_000, 5e-9, 1)
    weights[:, 0] = [1 - first_chance, first_chance]
    assert upper_tail(scores, weights, observed) == pytest.approx(1 - weights[0].prod(), rel=1e-3)


def test_ties_survive_rounding():
    scores, weights, observed = counting(40, 0.05, 6)
    offsets = np.random.default_rng(0).normal(size=40)
    assert upper_tail(0.1 * scores + offsets, weights, observed) == pytest.approx(binom.sf(5, 40, 0.05))


@pytest.mark.parametrize("name", ["ordinary", "rare-column", "heavy-tails", "exploding-loss"])
def test_the_tail_falls_as_the_sum_grows(study, name):
    scores, weights = study.problem(name, 0, 300)
    sums, tails = study.exact_tails(scores, weights)
    levels = [*np.linspace(0.99, 0.02, 20), *np.geomspace(0.015, 1e-12, 15)]
    totals = np.unique([sums[tails >= level][-1] for level in levels])
    assert (np.diff([study.our_tail(scores, weights, total) for total in totals]) < 0).all()


def test_strong_signals_are_ranked():
    for chance, ones in [(0.3, 900), (0.3, 1250), (1e-3, 50), (1e-3, 150)]:
        exact = binom.sf(ones - 1, 2000, chance)
        assert exact < 1e-40
        assert np.log(upper_tail(*counting(2000, chance, ones))) == pytest.approx(np.log(exact), rel=0.03)
    assert upper_tail(*counting(2000, 0.3, 2000)) == LEAST_TAIL


@pytest.mark.parametrize("n", [10, 60])
def test_the_greatest_and_least_sums(n):
    scores, weights, _ = random_problem(n)
    best = scores.argmax(0)
    assert upper_tail(scores, weights, best) / weights[best, range(n)].prod() == pytest.approx(1, rel=0.01)
    assert upper_tail(scores, weights, scores.argmin(0)) == 1


@pytest.mark.parametrize("weight", [0, 1e-300])
def test_an_observed_candidate_of_no_weight(weight):
    scores, weights, observed = random_problem(50)
    scores[0, 0], observed[0] = 1e6, 0
    weights[:, 0] = [weight, 0.5, 0.25, 0.25]
    assert 0 < upper_tail(scores, weights, observed) < 1e-290


@pytest.mark.parametrize("n", [12, 500])
@pytest.mark.parametrize("score", [1e6, 1e300, -1e300])
@pytest.mark.parametrize("weight", [0, 1e-30])
def test_a_huge_score_of_no_weight_changes_nothing(n, score, weight):
    scores, weights, observed = random_problem(n)
    observed[: 2 * int(n**0.5)] = scores.argmax(0)[: 2 * int(n**0.5)]
    padded = np.r_[np.full((1, n), score), scores], np.r_[np.full((1, n), weight), weights]
    assert upper_tail(*padded, observed + 1) == pytest.approx(upper_tail(scores, weights, observed), rel=0.03)


@pytest.mark.parametrize("n", [12, 500])
@pytest.mark.parametrize("unit", [1e-300, 1e-200, 1e200, 4e307])
def test_the_unit_of_the_scores_does_not_matter(n, unit):
    scores, weights, observed = random_problem(n)
    expected = upper_tail(scores, weights, observed)
    assert upper_tail(unit * scores, weights, observed) == pytest.approx(expected, rel=1e-3)


def test_wild_scores_and_weights_give_a_p_value():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        shape = (rng.choice([1, 2, 3, 8]), rng.choice([1, 2, 10, 70]))
        scores = rng.integers(-3, 4, shape) * 10 ** (rng.choice([0, 3, 30, 300]) * rng.uniform(-1, 1, shape))
        weights = 10 ** (-rng.choice([1, 10, 330]) * rng.random(shape)) * (rng.random(shape) < 0.8)
        weights[0] += 1
        observed = rng.integers(shape[0], size=shape[1]) * (rng.random(shape[1]) < rng.random())
        assert 0 < upper_tail(scores, weights / weights.sum(0), observed) <= 1, seed


def test_equal_scores_give_one():
    scores, weights, _ = random_problem(200)
    equal = np.tile(scores[0], (4, 1))
    rounded = equal + np.arange(4)[:, None] * abs(np.spacing(equal))
    for flat in (equal, rounded, 0 * equal):
        assert upper_tail(flat, weights, np.full(200, 3)) == 1


def test_only_the_sum_matters_and_the_arguments_are_kept():
    scores, weights, observed = map(np.asfortranarray, counting(100, 0.02, 5))
    for array in (scores, weights, observed):
        array.setflags(write=False)
    assert upper_tail(scores, weights, observed) == upper_tail(scores, weights, observed[::-1])
