import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse.csgraph import connected_components

import torchmetro as tm


def pair(n=400, p=5):
    x, noise = np.random.default_rng(0).normal(size=(2, n, p))
    return x, x * np.linspace(-1, 2, p) + noise


def by_definition(x, xk):
    return np.mean([abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(x.T, xk.T, strict=True)])


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, pd.DataFrame])
def test_mac_follows_its_definition(kind):
    x, xk = pair()
    assert tm.mac(kind(x), kind(xk)) == pytest.approx(by_definition(x, xk), abs=1e-12)
    assert tm.mac(kind(x > 0), kind(xk > 0)) == pytest.approx(by_definition(x > 0, xk > 0), abs=1e-12)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-30)])
def test_mac_is_accurate_in_single_precision_and_across_blocks(shift, scale):
    x, xk = ((table * scale + shift).astype(np.float32) for table in pair(3000, 200))
    assert tm.mac(x, xk) == pytest.approx(by_definition(x.astype(float), xk.astype(float)), abs=1e-10)


def test_mac_leaves_out_constant_columns():
    x, xk = pair()
    x[:, 0] = xk[:, 0] = xk[:, 1] = 0.1
    assert tm.mac(x, xk) == pytest.approx(by_definition(x[:, 2:], xk[:, 2:]))


def test_mac_codes_labels_alike_in_both_tables():
    x, xk = pd.DataFrame({"a": list("xyzz")}), pd.DataFrame({"a": list("xzzz")})
    assert tm.mac(x, xk) == pytest.approx(np.corrcoef([0, 1, 2, 2], [0, 2, 2, 2])[0, 1])


def test_mac_refuses_bad_input():
    x, xk = pair()
    for tables, message in [
        ((x, xk[1:]), "399"),
        ((x, xk[:, 1:]), "4 columns"),
        ((x[:1], xk[:1]), "two or more"),
        ((x, xk + np.inf), "Xk has an infinite"),
        ((0 * x, xk), "constant"),
    ]:
        with pytest.raises(ValueError, match=message):
            tm.mac(*tables)


@pytest.mark.parametrize(("p", "bound"), [(50, 0.484), (100, 0.492), (500, 0.498)])
def test_lower_bound_of_a_chain(p, bound):
    sd = np.linspace(0.1, 10, p)
    covariance = 0.6 ** abs(np.subtract.outer(np.arange(p), np.arange(p))) * np.outer(sd, sd)
    assert tm.mac_lower_bound(covariance) == pytest.approx(bound, abs=6e-4)


def test_lower_bound_counts_duplicates_and_leaves_out_constants():
    covariance = np.diag([1.0, 1, 5, 0])
    covariance[0, 1] = covariance[1, 0] = 1
    assert tm.mac_lower_bound(covariance) == pytest.approx(2 / 3, abs=1e-4)


def test_groups_are_the_components_of_strong_correlations():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 25))[:, rng.integers(25, size=150)] * rng.choice([-1, 1], 150)
    x += rng.normal(size=x.shape) * rng.uniform(0, 1.2, 150)
    expected = connected_components(abs(np.corrcoef(x.T)) >= 0.7)[1]
    assert 25 < expected.max() < 100
    assert (tm.correlation_groups(x + 1e6) == expected).all()
    limited = tm.correlation_groups(x, max_size=3)
    assert (
        np.bincount(limited).max() == 3 and len(set(zip(limited, expected, strict=True))) == limited.max() + 1
    )


def test_groups_of_duplicates_constants_and_models():
    a, b = pair(p=1)
    frame = pd.DataFrame(np.hstack([a + 0.3 * b, a, 0 * a + 0.1, -3 * a, 0 * a + 0.1]))
    assert tm.correlation_groups(frame).tolist() == [0, 0, 1, 0, 2]
    assert tm.correlation_groups(frame, 1).tolist() == [0, 1, 2, 1, 3]
    assert tm.correlation_groups(frame, max_size=2).tolist() == [0, 1, 2, 1, 3]
    assert tm.correlation_groups(tm.GaussianChain([0.9, 0.2, -0.9, 0.9])).tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize(("rows", "options"), [(9, {"threshold": 0}), (9, {"max_size": 0}), (1, {})])
def test_groups_refuse_bad_input(rows, options):
    with pytest.raises(ValueError, match=next(iter(options), "two or more")):
        tm.correlation_groups(pair(rows)[0], **options)
