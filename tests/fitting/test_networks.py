"""The compiled parts of a network's fit against plain references, and screening against the full search."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import torchmetro as tm
from torchmetro.families.fitter import FitProblem
from torchmetro.families.margins import FAR
from torchmetro.families.network import conditionals, fit, regression, screening, structure
from torchmetro.families.network.encoding import encode, summaries


def shuffled_chain(p, n=400):
    """Three-valued columns that depend on their neighbours in a hidden order, and their problem."""
    z = tm.GaussianChain([0.85] * (p - 1)).sample(n, seed=0).numpy()
    rows = np.digitize(z, [-0.5, 0.5])[:, np.random.default_rng(0).permutation(p)].astype(float)
    return FitProblem(("ordinal",) * p, (tm.Finite([0, 1, 2]),) * p, ((),) * p, None, 5_000, 0), rows


def edges(growth, threshold):
    return {frozenset((j, v)) for j, parents in enumerate(growth.pruned(threshold).parents) for v in parents}


@pytest.mark.parametrize("largest_matrix", [0, 2**25])
def test_screening_finds_the_parents_that_the_full_search_finds(largest_matrix, monkeypatch):
    columns = encode(*shuffled_chain(150))
    full = structure.Grower(columns, 5_000).grow(1)
    for name, value in {"_FEWEST": 8, "_MOST_PAIRS": 0, "_TILE": 37, "_MOST_ROWS": 300}.items():
        monkeypatch.setattr(screening, name, value)
    monkeypatch.setattr(structure, "_LARGEST_MATRIX", largest_matrix)
    grower = structure.Grower(columns, 5_000)
    assert len(grower.candidates.columns) <= 2 * 8 * 150
    assert edges(grower.grow(1), 3) == edges(full, 3) and len(edges(full, 3)) == 149


@pytest.mark.parametrize(("width", "max_cells"), [(3, 5_000), (6, 30)])
def test_growth_keeps_parents_within_one_small_bag(width, max_cells):
    growth = structure.Grower(encode(*shuffled_chain(30)), max_cells).grow(width, triangulate=False)
    bags = [set()]
    for j in growth.order:
        parents = set(growth.cliques[j].tolist()) - {-1}
        assert any(parents <= bag for bag in bags) and 3 ** (len(parents) + 1) <= max_cells
        bags.append(parents | {j})
    assert sorted(growth.order) == list(range(30)) and max(map(len, bags)) >= 3


def test_merits_are_those_of_backward_elimination_by_least_squares():
    rows = tm.GaussianChain([0.4] * 5).sample(300, seed=0).double().numpy()
    columns = encode(FitProblem(("continuous",) * 6, (tm.Real(),) * 6, ((),) * 6, None, 10**6, 0), rows)
    growth, functions = structure.Grower(columns, 10**6).grow(3, triangulate=False), summaries(columns)

    def nats(child, parents):
        design, target = functions[list(parents)].reshape(-1, 300).T, functions[child].T
        residuals = target - design @ np.linalg.lstsq(design, target, rcond=None)[0] if parents else target
        return -150 * np.log(np.square(residuals).sum(0)).sum() - 2 * len(parents)

    for child, (clique, merits) in enumerate(zip(growth.cliques.tolist(), growth.merits, strict=True)):
        left, level = set(clique) - {-1}, -np.inf
        while left:
            surplus, weakest = min(((nats(child, left) - nats(child, left - {v})) / 2, v) for v in left)
            level, left = max(level, surplus), left - {weakest}
            assert merits[clique.index(weakest)] == pytest.approx(level, abs=0.01)


@pytest.mark.parametrize("dependent", [60, 2])
def test_a_sample_of_columns_chooses_as_well_as_all_even_if_few_are_dependent(dependent, monkeypatch):
    problem, rows = shuffled_chain(60)
    if dependent == 2:
        rows = np.random.default_rng(0).permuted(rows, axis=0)
        rows[:, 17] = rows[:, 41]
    whole = fit.fit_network(problem, rows[:300], rows[300:])
    monkeypatch.setattr(fit, "_JUDGES", 8)
    sampled = fit.fit_network(problem, rows[:300], rows[300:])
    assert sampled.held_out.mean() > whole.held_out.mean() - 0.4


def log_likelihoods(law, outputs, response):
    if law == "softmax":
        logits = outputs if len(outputs) > 1 else np.vstack([0 * outputs, outputs])
        return np.take_along_axis(special.log_softmax(logits, 0), response.astype(int), 0)[0]
    scaled = (response - outputs[0]) / np.exp(outputs[1])
    if law == "logistic":
        return np.log(special.expit(scaled[1]) - special.expit(scaled[0]))
    skew, df = outputs[2, 0], regression.degrees_of_freedom(outputs[3, 0])
    density = stats.t.logpdf(scaled[0] * np.exp(-np.sign(scaled[0]) * skew), df)
    return density - outputs[1] - np.log(np.cosh(skew))


@pytest.mark.parametrize(
    ("law", "outputs"), [("softmax", 1), ("softmax", 3), ("logistic", 2), ("student", 4)]
)
def test_a_regression_reaches_the_optimum_of_its_objective(law, outputs):
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(700), rng.normal(size=(2, 700))]).astype(np.float32)
    score, weights = design[1] + np.exp(0.3 * design[2]) * rng.standard_t(5, 700), rng.uniform(0.5, 2, 700)
    cuts = np.array([-FAR, -0.5, 1, FAR])
    at = np.digitize(score, cuts[1:-1])
    response = {
        "softmax": np.minimum(at, outputs)[None].astype(float),
        "logistic": np.array([cuts[at], cuts[at + 1], np.diff(cuts)[at]]),
        "student": score[None],
    }[law]
    strength, free = np.full((outputs, 3), 0.7), np.ones((outputs, 3))
    if law != "softmax":
        strength[1], free[2:, 1:] = 2.8, 0
    strength[:, 0] = 0.3

    def loss(flat):
        theta = flat.reshape(outputs, 3) * free
        penalty = (strength * (np.hypot(theta, 0.3) - 0.3)).sum()
        return penalty - log_likelihoods(law, theta @ design, response) @ weights

    theta, objective = regression.solve(law, outputs, design, response, weights, 0.7, 12)
    assert objective == pytest.approx(-loss(theta.ravel()))
    assert -optimize.minimize(loss, theta.ravel()).fun < objective + 1


def test_moved_cuts_give_the_marginal_law():
    rng = np.random.default_rng(0)
    outputs, weights, below = rng.normal(0, 0.4, (2, 200)), rng.uniform(0, 1, 200), np.array([0.2, 0.5, 0.7])
    normal = np.r_[-FAR, special.ndtri(below)]
    cuts = normal.copy()
    assert conditionals._move_cuts(cuts, normal, outputs, weights) and cuts[0] == -FAR
    chances = special.expit((cuts[1:, None] - outputs[0]) / np.exp(outputs[1]))
    np.testing.assert_allclose(np.average(chances, 1, weights), below, atol=0.005)


def test_smoothed_counts_are_the_posterior_mean_under_the_likeliest_prior():
    rng = np.random.default_rng(0)
    predicted = rng.dirichlet([3, 3, 3], 30)
    counts = np.array([rng.multinomial(n, rng.dirichlet(8 * law)) for n, law in enumerate(predicted)])
    table, cells = predicted.copy(), np.flatnonzero(counts)
    conditionals._smooth_counts(table, cells, counts.ravel()[cells].astype(float))

    def evidence(rows):
        return stats.dirichlet_multinomial.logpmf(counts[1:], rows * predicted[1:], counts[1:].sum(1)).sum()

    mass = counts + max(conditionals._PRIOR_ROWS, key=evidence) * predicted
    np.testing.assert_allclose(table, mass / mass.sum(1, keepdims=True), atol=1e-4)
