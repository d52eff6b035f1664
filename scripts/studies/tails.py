"""The true size of the p-values of conditional tests, on random sums whose law is known exactly.

Scores are integers, so that convolution gives the law. A real score is rounded to a fine grid first.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr

from torchmetro.conditional.tails import upper_tail

from .common import markdown, timed

LEVELS = (0.5, 0.25, 0.1, 0.05, 0.01, 1e-3, 1e-5, 1e-8)


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def binary(chances, effects):
    """A 0/1 column times a residual."""
    return np.outer([0, 1], effects), np.stack([1 - chances, chances])


def rare_chances(rng, n):
    shares = rng.exponential(size=n)
    return np.minimum(log_uniform(rng, 0.1, 10) * shares / shares.sum(), 0.5)


def equal_weights(scores):
    return scores, np.full(scores.shape, 1 / len(scores))


def ordinary(rng, n):
    return equal_weights(12 * rng.normal(size=(rng.integers(3, 13), n + 200)) * rng.normal(size=n + 200))


def skewed_losses(rng, n):
    return equal_weights(10 * (rng.normal(size=n + 200) + 0.5 * rng.normal(size=(6, n + 200))) ** 2)


def zero_one_losses(rng, n):
    return equal_weights(1.0 * (rng.random((rng.integers(2, 9), n)) < log_uniform(rng, 0.01, 0.5)))


def rare_column(rng, n):
    return binary(rare_chances(rng, n), 200 * rng.standard_t(rng.choice([3, 30]), n))


def rare_two_valued(rng, n):
    values = [(1, -1), (3, -1), (7, -3), (83, -17)][rng.integers(4)]
    return binary(rare_chances(rng, n), rng.choice(values, n))


def nearly_two_valued(rng, n):
    chances = rare_chances(rng, n) if rng.random() < 0.6 else np.full(n, rng.uniform(0.02, 0.5))
    return binary(chances, rng.choice([-100, 100], n) + log_uniform(rng, 0.2, 20) * rng.normal(size=n))


def heavy_tails(rng, n):
    degrees = rng.choice([1, 2, 3])
    scores = rng.standard_t(degrees, n) * rng.standard_t(4, (rng.integers(2, 9), n))
    return equal_weights(scores * min(30, 1e5 / abs(scores).sum(1).max()))


def exploding_loss(rng, n):
    scores = 8 * rng.exponential(size=(4, n))
    scores[0, : rng.integers(1, 4)] = rng.choice([-1, 1]) * log_uniform(rng, 200, 3e4)
    return equal_weights(scores)


def nearly_determined(rng, n):
    weights = np.full((3, n), log_uniform(rng, 1e-12, 1e-3))
    weights[0] = 1
    informative = rng.integers(1, 25)
    weights[:, :informative] = rng.dirichlet(np.ones(3), min(informative, n)).T
    return 100 * rng.normal(size=(3, n)), weights / weights.sum(0)


def huge_and_unlikely(rng, n):
    scores, weights = equal_weights(10 * rng.normal(size=(4, n)))
    rows = rng.integers(1, 11)
    scores[0, :rows] = rng.choice([-1, 1, 1], rows) * log_uniform(rng, 100, 1e4)
    weights[0, :rows] = log_uniform(rng, 1e-14, 1e-3) * rng.integers(0, 4, rows)
    return scores, weights / weights.sum(0)


def few_rows(rng, n):
    shape = (rng.choice([2, 2, 3, 8, 32]), rng.integers(10, 40))
    return equal_weights(300 * rng.normal(size=shape))


PARTS = {
    kind.__name__.replace("_", "-"): kind
    for kind in (
        *(ordinary, skewed_losses, zero_one_losses, rare_column, rare_two_valued, nearly_two_valued),
        *(heavy_tails, exploding_loss, nearly_determined, huge_and_unlikely, few_rows),
    )
}


def problem(name, seed, most_rows):
    """(K, n) integer scores and their weights."""
    rng = np.random.default_rng(seed)
    scores, weights = PARTS[name](rng, int(log_uniform(rng, 10, most_rows)))
    return np.rint(scores), weights


def exact_tails(scores, weights):
    """The sums that can occur, in rising order, and the tail at each. Ends under 1e-30 are dropped."""
    law, least = np.ones(1), 0
    for i in np.argsort(np.ptp(scores, axis=0)):
        shifts = (scores[:, i] - scores[:, i].min()).astype(int)
        longer = np.zeros(len(law) + shifts.max())
        for shift, weight in zip(shifts, weights[:, i], strict=True):
            longer[shift : shift + len(law)] += weight * law
        kept = longer > 1e-30
        first, end = kept.argmax(), len(kept) - kept[::-1].argmax()
        law = longer[first:end]
        least += scores[:, i].min() + first
    possible = np.flatnonzero(law)
    return least + possible, np.cumsum(law[::-1])[::-1][possible]


def our_tail(scores, weights, total):
    """`upper_tail` at any sum. One more row, whose observed candidate has no weight, makes up that sum."""
    modes = weights.argmax(0)
    extra_scores, extra_weights = np.zeros((2, len(scores)))
    extra_scores[1] = total - np.take_along_axis(scores, modes[None], 0).sum()
    extra_weights[0] = 1
    return upper_tail(np.c_[scores, extra_scores], np.c_[weights, extra_weights], np.r_[modes, 1])


def normal_tail(scores, weights, total):
    means = (weights * scores).sum(0)
    variance = (weights * (scores - means) ** 2).sum()
    return ndtr((means.sum() - total) / np.sqrt(variance)) if variance else 1.0


def bare_saddlepoint(scores, weights, total):
    """Barndorff-Nielsen's formula, and the normal tail near the mean. At the greatest sum it is exact."""
    if (near_mean := normal_tail(scores, weights, total)) > 0.4:
        return near_mean
    tops = np.where(weights > 0, scores, -np.inf).max(0)
    gaps, shortfall = np.minimum(scores - tops, 0), total - tops.sum()
    if shortfall >= 0:
        return (weights * (gaps == 0)).sum(0).prod()

    def tilted(tilt):
        masses = weights * np.exp(tilt * gaps)
        return masses / masses.sum(0)

    tilt = np.exp(brentq(lambda log: (tilted(np.exp(log)) * gaps).sum() - shortfall, -30, 5, xtol=1e-6))
    law = tilted(tilt)
    r = np.sqrt(2 * (tilt * shortfall - logsumexp(tilt * gaps, b=weights, axis=0).sum()))
    u = tilt * np.sqrt((law * (gaps - (law * gaps).sum(0)) ** 2).sum())
    return ndtr(-r - np.log(u / r) / r)


METHODS = {"`upper_tail`": our_tail, "normal": normal_tail, "bare saddlepoint": bare_saddlepoint}


def true_size(method, scores, weights, sums, tails, level):
    """P(p <= level), by a search outwards from the sum at which the exact p-value reaches the level."""

    def rejects(index):
        return index >= len(sums) or (index >= 0 and method(scores, weights, sums[index]) <= level)

    high = int((tails > level).sum())
    low, step = high - 1, 1
    while not rejects(high):
        low, high = high, high + step
        step *= 4
    while rejects(low):
        low, high = low - step, low
        step *= 4
    tails = np.append(tails, 0.0)
    while high - low > 1:
        if tails[max(low, 0)] < 1.002 * tails[min(high, len(sums))]:
            break
        middle = (low + high) // 2
        low, high = (low, middle) if rejects(middle) else (middle, high)
    return tails[min(high, len(sums))]


def size_ratios(name, seed, most_rows, methods):
    """(methods + 1, levels) true sizes over the level. The last row is that of the exact p-value."""
    scores, weights = problem(name, seed, most_rows)
    sums, tails = exact_tails(scores, weights)
    sizes = [[true_size(method, scores, weights, sums, tails, a) for a in LEVELS] for method in methods]
    exact = [tails[tails <= level].max(initial=0) for level in LEVELS]
    return np.array([*sizes, exact]) / LEVELS


def milliseconds(name, seed, most_rows):
    """The time for one null p-value."""
    scores, weights = problem(name, seed, most_rows)
    draws = np.random.default_rng([seed, 1]).random(scores.shape[1])
    observed = (weights.cumsum(0)[:-1] < draws).sum(0)
    return 1000 * timed(upper_tail, scores, weights, observed)[1]


def add_arguments(parser):
    parser.add_argument("--problems", type=int, default=40, help="of each kind (default: 40)")
    parser.add_argument("--first-problem", type=int, default=0, help="its seed (default: 0)")


def run(options):
    count, most_rows = (1, 30) if options.quick else (options.problems, 3000)
    seeds = range(options.first_problem, options.first_problem + count)
    rows = []
    for name in options.only:
        ratios = np.array([size_ratios(name, seed, most_rows, METHODS.values()) for seed in seeds])
        time = np.mean([milliseconds(name, seed, most_rows) for seed in seeds])
        for index, method in enumerate([*METHODS, "exact"]):
            cells = [f"{level.max():.3g} / {np.median(level):.2f}" for level in ratios[:, index].T]
            rows.append([name, method, *cells, f"{time:.2f}" if index == 0 else ""])
    header = ["sum", "p-value", *(f"{level:g}" for level in LEVELS), "ms"]
    yield markdown(f"True size over the level: the worst / the median of {count} problems", header, rows)
