import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from torch.utils.data import DataLoader, TensorDataset

import torchmetro as tm
from torchmetro.selection.selector import KnockoffSelector

MODEL = tm.GaussianChain([0.4] * 15)


class Shuffled:
    """Takes any table, and spares the hundred model fits that check_estimator would otherwise cost."""

    def sample(self, X, seed=None):
        Xk = X.copy()
        Xk[:] = np.random.default_rng(seed).permutation(np.asarray(X))
        return Xk


def rows_in_order(loader):
    x, xk, y = (torch.cat(parts) for parts in zip(*loader, strict=True))
    return x[y.argsort()], xk[y.argsort()]


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_shuffling_and_persistent_workers_keep_rows_with_their_knockoffs():
    X = MODEL.sample(200, seed=0)
    dataset = tm.KnockoffDataset(X, torch.arange(200), sampler=tm.Metro(MODEL), seed=0)
    loader = DataLoader(dataset, 32, shuffle=True, num_workers=2, persistent_workers=True)
    seen = []
    for epoch in (0, 1, 0):
        dataset.set_epoch(epoch)
        x, xk = rows_in_order(loader)
        assert torch.equal(x, X)
        assert torch.equal(xk, rows_in_order(DataLoader(dataset, 200))[1])
        seen.append(xk)
    assert torch.equal(seen[0], seen[2]) and not torch.equal(seen[0], seen[1])
    assert tm.diagnose(X, seen[1], resamples=19999, level=1e-4, seed=0).passed


def test_a_dataset_can_be_wrapped_and_pickled():
    X, y = MODEL.sample(20, seed=0), torch.arange(20.0)
    sampler = tm.Metro(MODEL)
    direct = tm.KnockoffDataset(X, y, sampler=sampler, seed=0)
    wrapped = pickle.loads(pickle.dumps(tm.KnockoffDataset(TensorDataset(X, y), sampler=sampler, seed=0)))
    direct[3][0].zero_()
    assert len(wrapped) == 20 and all(map(torch.equal, direct[3], wrapped[3]))
    assert len(tm.KnockoffDataset(TensorDataset(X), sampler=sampler)[0]) == 2
    with pytest.raises(RuntimeError, match="original"):
        wrapped.set_epoch(1)
    with pytest.raises(ValueError, match="19 entries"):
        tm.KnockoffDataset(X, y[1:], sampler=sampler)


def test_labels_get_the_codes_of_the_model():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"colour": rng.choice(["a", "b", "c"], 120), "size": rng.standard_normal(120)})
    part = X[X.colour == "c"]
    labels = np.where(part["size"] > 0, "yes", "no")
    x, xk, y = next(iter(DataLoader(tm.KnockoffDataset(part, labels, sampler=tm.Metro(tm.fit(X))), 120)))
    assert x.dtype == xk.dtype == torch.float32 and y.dtype == torch.int64
    assert (x[:, 0] == 2).all() and set(xk[:, 0].tolist()) <= {0, 1, 2}
    assert y.tolist() == (labels == "yes").tolist()


@pytest.mark.filterwarnings("ignore:No features were selected", "ignore::sklearn.exceptions.SkipTestWarning")
def test_the_selector_passes_check_estimator():
    results = estimator_checks.check_estimator(KnockoffSelector(sampler=Shuffled(), statistic=Ridge()))
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.filterwarnings("ignore:No features were selected")
@pytest.mark.parametrize("check", ["check_fit2d_1sample", "check_fit2d_1feature", "check_fit_idempotent"])
def test_the_default_selector_passes_the_checks_that_reach_the_model(check):
    getattr(estimator_checks, check)("KnockoffSelector", KnockoffSelector())


def test_the_selector_works_in_a_pipeline():
    X = pd.DataFrame(MODEL.sample(400, seed=0).numpy(), columns=list("abcdefghijklmnop"))
    y = X.iloc[:, :7].sum(axis=1)
    selector = KnockoffSelector(
        fdr=0.2, sampler=tm.Metro(MODEL, fixed=[0]), statistic=Ridge(), random_state=0
    )
    pipeline = make_pipeline(selector, LinearRegression()).set_output(transform="pandas").fit(X, y)
    assert pipeline.score(X, y) > 0.999
    assert list(selector.get_feature_names_out()) == ["a", *selector.selection_.names]
