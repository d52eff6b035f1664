"""`Metro.sample_conditional` and `unit_candidates`: exchangeability, the right law, and their contracts."""

import math
from functools import cache
from unittest.mock import patch

import hidden_models
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import small_models
import torch
from devices.cases import FAMILIES
from scipy import stats
from swaps import LIMIT, swap_z

import torchmetro as tm
from torchmetro.data.tables import read_table
from torchmetro.runtime.noise import Noise
from torchmetro.sampler.conditional import chains, draws, unit_candidates
from torchmetro.sampler.conditional.reference import Reference
from torchmetro.sampler.cross_fitted import CrossFitted, Folds

KS_LIMIT = 2.5  # sqrt(n) times Kolmogorov's distance passes this with probability 1e-5


def zero_inflated():
    rows = np.exp(tm.GaussianChain([0.7] * 2).sample(300, seed=0).double().numpy())
    return tm.fit(np.where(rows < 0.7, 0, rows), family="network")


CONTINUOUS = {
    **{name: FAMILIES[name] for name in ("gaussian chain", "asymmetric chain", "copula", "location")},
    "student t": lambda: tm.StudentT(1, hidden_models.dense(3, 0), 0.7),
    "nested": lambda: hidden_models.MODELS["nested"],
    "point masses": lambda: hidden_models.MODELS["point masses"],
    "zero-inflated": zero_inflated,
}


@cache
def case(name):
    model = CONTINUOUS[name]()
    return tm.Metro(model), model.sample(1500, seed=0, dtype=torch.float64)


def z_of(X, unit, drawn):
    swapped = X.clone()
    swapped[:, unit] = drawn
    return swap_z(X, swapped, [-1 if j in unit else j for j in range(X.shape[1])])


def picked(candidates):
    """One candidate of each row, by its weight. It is exchangeable with the observed one."""
    chosen = torch.multinomial(candidates.weights.T, 1, generator=torch.Generator().manual_seed(0))[:, 0]
    return candidates.values[chosen, torch.arange(len(chosen))]


def candidates_of(source, X, unit, count=6, seed=0, **options):
    return next(unit_candidates(source, read_table(X), [np.array(unit)], count, seed, **options))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_draws_and_candidates_are_exchangeable_with_the_observed_values(name):
    sampler, X = case(name)
    for unit in [1], [X.shape[1] - 1, 0]:
        with patch.object(draws, "_FOR_FEW_DRAWS", draws._FOR_FEW_DRAWS._replace(sweeps=2)):
            drawn = sampler.sample_conditional(X, unit, 1, seed=1)[0]
        assert z_of(X, unit, drawn) < LIMIT
        assert (drawn != X[:, unit]).any(1).double().mean() > 0.4

    found = candidates_of(sampler, X, [1])
    assert found.values.isfinite().all()
    assert torch.equal(found.values[found.observed, torch.arange(len(X))], X[:, [1]])
    assert z_of(X, [1], picked(found)) < LIMIT
    # Each place is the observed one as often as its weights say.
    surprise = torch.nn.functional.one_hot(found.observed, len(found.weights)).T - found.weights
    assert (surprise.sum(1).abs() < 5 * (found.weights * (1 - found.weights)).sum(1).sqrt() + 1).all()


def test_the_swap_test_rejects_wrong_weights():
    sampler, _ = case("asymmetric chain")
    X = sampler.model.sample(4000, seed=0, dtype=torch.float64)
    whole = Reference.continuous_at

    def without_correction(self, ranks):
        values, correction = whole(self, ranks)
        return values, 0 * correction

    with patch.object(Reference, "continuous_at", without_correction):
        assert z_of(X, [1], sampler.sample_conditional(X, 1, 1, seed=1)[0]) > LIMIT
        assert z_of(X, [1], picked(candidates_of(sampler, X, [1]))) > LIMIT


def test_the_swap_test_rejects_a_group_that_ignores_its_reference_law():
    sampler, X = case("asymmetric chain")
    whole = Reference.at

    def tilted(self, ranks):
        values, correction = whole(self, ranks)
        return values, correction + 10 * ranks

    with patch.object(Reference, "at", tilted):
        assert z_of(X, [3, 0], picked(candidates_of(sampler, X, [3, 0], count=4))) > LIMIT


def test_one_sweep_is_exchangeable_only_if_the_hub_runs_backward():
    model = tm.Ising.grid((1, 3), 1.0)
    X = model.sample(20_000, seed=0, dtype=torch.float64)
    law = model.given(X).unit(np.arange(3))

    def z_after_one_sweep():
        noise = Noise.for_rows(0, 0, len(X))
        change = chains.group_draws(law, model.support, X, 1, noise, 1)[0]
        odd = X[:, 0] * change[:, 2] - change[:, 0] * X[:, 2]
        return float(odd.sum().abs() / odd.norm())

    assert z_after_one_sweep() < LIMIT
    with patch.object(chains, "reversed", iter, create=True):
        assert z_after_one_sweep() > LIMIT


def two_modes(x):
    return torch.logaddexp(-50 * (x + 3) ** 2, -50 * (x - 30) ** 2)


def two_modes_cdf(x):
    return (stats.norm(-3, 0.1).cdf(x) + stats.norm(30, 0.1).cdf(x)) / 2


# The log-density, its support, its distribution function, and a value in its tail.
SHAPES = {
    "narrow": (lambda x: -5e5 * (x - 1e6) ** 2, tm.Real(), stats.norm(1e6, 1e-3).cdf, 1e6 + 0.008),
    "heavy": (lambda x: -torch.log1p(1e4 * (x - 5) ** 2), tm.Real(), stats.cauchy(5, 0.01).cdf, 500.0),
    "skewed": (lambda x: -0.8 * x.log() - x, tm.Real(0), stats.gamma(0.2).cdf, 12.0),
    "bounded": (lambda x: 30 * (1 - x).log() - x.log() / 2, tm.Real(0, 1), stats.beta(0.5, 31).cdf, 0.6),
    "steep": (lambda x: -x - (40 - x).exp(), tm.Real(), stats.gumbel_r(40).cdf, 55.0),
    "two modes": (two_modes, tm.Real(), two_modes_cdf, 30.5),
    "window": (lambda x: ((x - 7.3).abs() < 0.005).log(), tm.Real(), stats.uniform(7.295, 0.01).cdf, 7.304),
    "count": (lambda x: x * math.log(3) - (x + 1).lgamma(), tm.Integers(0), stats.poisson(3).cdf, 20.0),
    "large count": (lambda x: x * math.log(0.999), tm.Integers(1), stats.geom(0.001).cdf, 20_000.0),
}


def distance(drawn, cdf):
    ordered = np.sort(np.ravel(drawn))
    return (
        abs(np.searchsorted(ordered, ordered, "right") / len(ordered) - cdf(ordered)).max()
        * len(ordered) ** 0.5
    )


def stand_alone(model):
    """A sampler that needs no pilot, since it moves no column."""
    return tm.Metro(model, fixed=list(range(model.p)))


@pytest.mark.parametrize("name", SHAPES)
def test_the_draws_of_one_row_follow_its_law(name):
    potential, support, cdf, value = SHAPES[name]
    model = tm.FactorGraph(1, [tm.Factor([[0]], potential)], support)
    with patch.object(model, "simulate", side_effect=AssertionError("a pilot was run")):
        drawn = stand_alone(model).sample_conditional([[value]], 0, 4000, seed=0)
        found = candidates_of(model, drawn[:500, 0], [0], count=8)
    assert distance(drawn, cdf) < KS_LIMIT

    ranks = torch.tensor(cdf(found.values[..., 0].numpy()))
    spread = (found.weights * (ranks - (found.weights * ranks).sum(0)) ** 2).sum(0).mean()
    assert spread > 0.75 * cdf(drawn).var()


def test_closed_forms_and_groups_of_a_traced_density_match_theory():
    covariance = 0.95 ** abs(np.subtract.outer(range(5), range(5)))
    precision = np.linalg.inv(covariance)
    row, unit, rest = np.array([1.0, 4, -3, 0, 2]), [1, 2, 3], [0, 4]
    mean = -np.linalg.solve(precision[np.ix_(unit, unit)], precision[np.ix_(unit, rest)] @ row[rest]).sum()
    sd = np.linalg.inv(precision[np.ix_(unit, unit)]).sum() ** 0.5
    squared_distance = row[rest] @ np.linalg.solve(covariance[np.ix_(rest, rest)], row[rest])
    traced = tm.LogDensity(lambda x: -((x @ torch.tensor(precision)) * x).sum(-1) / 2, p=5)
    for model, law in [
        (tm.Gaussian(0, covariance), stats.norm(mean, sd)),
        (tm.GaussianChain([0.95] * 4), stats.norm(mean, sd)),
        (traced, stats.norm(mean, sd)),
        (tm.StudentT(0, covariance, 3), stats.t(5, mean, sd * ((3 + squared_distance) / 5) ** 0.5)),
    ]:
        drawn = stand_alone(model).sample_conditional(row[None], unit, 2000, seed=0)
        assert distance(drawn.sum(2), law.cdf) < KS_LIMIT


def test_a_normal_column_gets_its_own_lattice_even_far_out():
    X = torch.tensor([[0.3], [-40.0], [40.0], [0.0]], dtype=torch.float64)
    found = candidates_of(tm.Gaussian(0, [[1]]), X, [0], count=4)
    assert found.values.isfinite().all() and (found.weights == 0.25).all()
    assert found.observed.tolist() == [2, 0, 3, 2]
    np.testing.assert_allclose(np.diff(stats.norm.cdf(found.values[..., 0]), axis=0), 0.25, atol=1e-12)


def test_a_point_mass_is_one_candidate_with_its_probability():
    model = tm.Mixture([tm.Gaussian(0.1, [[0]]), tm.Gaussian(2, [[1]])], [0.7, 0.3])
    X = model.sample(300, seed=0)
    found = candidates_of(model, X, [0], count=8)
    assert ((found.values == float(np.float32(0.1))).sum(0) == 1).all()
    assert torch.equal(found.values, found.values.float().double())
    assert abs(found.weights[0].mean() - 0.7) < 0.01


def test_a_wide_one_hot_block_moves():
    constraint = tm.Factor([list(range(20))], lambda *bits: (sum(bits) == 1).log())
    model = tm.FactorGraph(20, [constraint], tm.Integers(0, 1))
    X = torch.eye(20)[torch.zeros(40, dtype=torch.int64)]
    drawn = picked(candidates_of(model, X, range(20), count=3))
    assert (drawn.sum(1) == 1).all() and drawn[:, 0].mean() < 0.75


def test_swaps_keep_the_law_of_a_constrained_group():
    weights = torch.arange(1.0, 5).double()
    constraint = tm.Factor([[0, 1, 2, 3]], lambda *bits: (sum(bits) == 1).log())
    fields = tm.Factor([[0], [1], [2], [3]], torch.mul, weights.log())
    model = tm.FactorGraph(4, [constraint, fields], tm.Integers(0, 1))
    X = model.sample(5000, seed=0, dtype=torch.float64)
    law = model.given(X).unit(np.arange(4))
    drawn = chains.group_draws(law, model.support, X, 1, Noise.for_rows(0, 0, len(X)), 1)[0]
    assert z_of(X, [0, 1, 2, 3], drawn) < LIMIT and (drawn != X).any(1).double().mean() > 0.5


def test_a_flow_that_overflows_far_out_is_drawn_and_left_alone():
    scale = torch.nn.Linear(1, 1).requires_grad_(False)
    torch.nn.init.constant_(scale.weight, 1.0)

    def log_prob(x):
        second = torch.distributions.Normal(0, scale(x[:, :1]).exp()[:, 0]).log_prob(x[:, 1])
        return second - x[:, 0] ** 2 / 2

    model = tm.LogDensity(log_prob, nx.path_graph(2), trace=False, check=False)
    assert stand_alone(model).sample_conditional(torch.ones(3, 2), 0, 5, seed=0).std() > 0.1
    assert scale.weight.dtype == torch.float32 and scale.training


@pytest.mark.parametrize("name", ["asymmetric chain", "student t", "nested", "zero-inflated"])
def test_blocks_and_batches_change_nothing(name):
    sampler, X = case(name)
    X = X[:9]
    whole = sampler.sample_conditional(X, 1, 3, seed=5)
    assert torch.equal(sampler.sample_conditional(X[4:], 1, 3, seed=5, first_row=4), whole[:, 4:])
    small = stand_alone(sampler.model)
    small.memory_budget = 1
    assert torch.equal(small.sample_conditional(X[:3], 1, 3, seed=5), whole[:, :3])
    assert not torch.equal(sampler.sample_conditional(X, 1, 3, seed=6), whole)

    roomy = candidates_of(sampler, X, [1])
    tight = candidates_of(sampler, X[6:], [1], budget=1, positions=np.arange(6, 9))
    torch.testing.assert_close(tight.values, roomy.values[:, 6:], atol=1e-12, rtol=1e-12)
    torch.testing.assert_close(tight.weights, roomy.weights[:, 6:], atol=1e-12, rtol=0)


def test_each_row_is_served_by_its_fold():
    models = [tm.Gaussian(mean, [[1e-4]]) for mean in (10, 20, 30)]
    X = torch.tensor([[1.0], [2], [3]])
    sampler = CrossFitted(Folds(models[2], models[:2], X, torch.tensor([1, 0, 1])))
    assert sampler.sample_conditional(X, 0, 1, seed=0).round().ravel().tolist() == [20, 10, 20]
    assert sampler.sample_conditional(X + 0.5, 0, 1, seed=0).round().ravel().tolist() == [30, 30, 30]
    found = candidates_of(sampler, X[1:], [0], positions=[1, 2])
    assert found.values[3].round().ravel().tolist() == [10, 20]


def test_kinds_of_table_and_ways_to_name_columns():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"pet": rng.choice(["cat", "dog"], 80), "age": rng.normal(size=80), "one": 1})
    sampler = tm.Metro(tm.fit(frame, family="network"), groups=[0, 0, 1], fixed=["age"])
    drawn = sampler.sample_conditional(frame, ["one", "age", "pet"], 2, seed=0)
    assert drawn.shape == (2, 80, 3) and set(drawn[..., 2].ravel()) == {"cat", "dog"}
    assert (drawn[..., 0] == 1).all() and (drawn[..., 1] != frame["age"].to_numpy()).all()
    by_name = sampler.sample_conditional(frame, "age", 2, seed=0)
    assert by_name.dtype == float and (by_name == sampler.sample_conditional(frame, 1, 2, seed=0)).all()

    spins = tm.Metro(tm.Ising.grid((2, 2), 0.3))
    assert spins.sample_conditional(torch.ones(5, 4, dtype=torch.int8), [3], 2).dtype == torch.int8
    assert spins.sample_conditional(np.ones((0, 4), np.float32), np.array([3, 0]), 2).shape == (2, 0, 2)


def test_bad_input_is_refused_even_after_a_good_call():
    sampler = tm.Metro(small_models.no_two_adjacent(3))
    X = torch.zeros(2, 3)
    sampler.sample_conditional(X, 0, 1)
    for columns, count, message in [
        ([], 1, "empty"),
        ([0, 0], 1, "twice"),
        (7, 1, "no such"),
        (0, 0, "draws"),
    ]:
        with pytest.raises(ValueError, match=message):
            sampler.sample_conditional(X, columns, count)
    for value, message in [
        (1, "zero density to X at row 1, column 1"),
        (2, "support"),
        (math.nan, "Leave out"),
    ]:
        X[1, 1:] = value
        with pytest.raises(ValueError, match=message):
            sampler.sample_conditional(X, 0, 1)


def test_draws_follow_a_changed_model_and_changed_rows():
    pull = {"strength": 50.0}
    link = tm.Factor([[0, 1]], lambda a, b: pull["strength"] * a * b)
    sampler = tm.Metro(tm.FactorGraph(2, [link], tm.Finite([-1, 1])))
    X = torch.ones(3, 2, dtype=torch.float64)
    assert (sampler.sample_conditional(X, 0, 4) == 1).all()
    pull["strength"] = -50.0
    assert (sampler.sample_conditional(X, 0, 4) == -1).all()
    X[:, 1] = -1
    assert (sampler.sample_conditional(X, 0, 4) == 1).all()
