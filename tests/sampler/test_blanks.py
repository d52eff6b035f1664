"""Holding: blanks stay blank, and the knockoffs are exact although nobody sees what the blanks hide."""

import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from enumeration import EXACT, swap_error
from small_models import BINARY, MODELS, THREE, on_graph
from swaps import LIMIT, swap_z

import torchmetro as tm
from torchmetro.models.base import Model
from torchmetro.sampler.refilling import Refiller

CHAIN = on_graph(nx.path_graph(5), BINARY)


def hiding(sampler, columns):
    """It is shown blanks in these columns. Their true values then join the law, as y would reveal them."""
    sample = sampler.sample_copies

    def sample_copies(x, copies, seed):
        blank = torch.isin(torch.arange(x.shape[1]), torch.tensor(columns))
        tables = sample(x.masked_fill(blank, math.nan), copies, seed, missing="hold")
        assert all(table.isnan().equal(blank.expand_as(x)) for table in tables)
        return [torch.where(blank, x, table) for table in tables]

    sampler.sample_copies = sample_copies
    return sampler


CASES = {
    "end": (CHAIN, {}, [0], 1),
    "middle": (CHAIN, {}, [2], 1),
    "two blanks": (CHAIN, {}, [3, 4], 1),
    "copies": (CHAIN, {}, [1], 2),
    "cycle": (MODELS["cycle"](), {}, [0], 1),
    "triple cliques": (MODELS["triple cliques"](), {}, [0], 1),
    "hard zeros": (MODELS["hard zeros"](), {}, [1], 1),
    "black box": (MODELS["black box"](), {}, [3], 1),
    "groups": (CHAIN, {"groups": list("abbcc")}, [0], 1),
    "fixed": (CHAIN, {"groups": list("abbcd"), "fixed": [1]}, [0], 1),
    "cut": (on_graph(nx.cycle_graph(5), BINARY), {"max_width": 1}, [0], 1),
    "antithetic": (on_graph(nx.path_graph(4), THREE), {"proposal": tm.Antithetic(0.5)}, [3], 1),
    "multiple-try": (on_graph(nx.path_graph(3), THREE), {"proposal": tm.MultipleTry(1, step=1)}, [0], 1),
}


@pytest.mark.parametrize("name", CASES)
def test_enumerated_knockoffs_are_exchangeable_jointly_with_the_hidden_values(name):
    model, options, columns, copies = CASES[name]
    assert swap_error(hiding(tm.Metro(model, **options), columns), copies=copies) < EXACT


def test_enumeration_rejects_holding_the_blank_alone(monkeypatch):
    monkeypatch.setattr(Model, "neighbours", lambda _, cells: cells)
    assert swap_error(hiding(tm.Metro(CHAIN), [2])) > 1e-4


def scattered(X, share=0.1):
    return torch.rand(X.shape, generator=torch.Generator().manual_seed(0)) < share


T_CHAIN = tm.StudentTChain([0.8] * 7, df=8)
SAMPLERS = {
    "default": lambda: tm.Metro(T_CHAIN),
    "covariance-guided": lambda: tm.Metro(T_CHAIN, tm.CovarianceGuided()),
    "sparse Gaussian": lambda: tm.Metro(
        tm.Gaussian(50, tm.GaussianChain([0.8] * 7).covariance()), groups=list("aabcdeff")
    ),
    "Student t": lambda: tm.Metro(tm.StudentT(0, tm.GaussianChain([0.8] * 7).covariance(), 8)),
}


def swap_z_with_blanks(sampler):
    X = sampler.model.sample(20_000, seed=0)
    blank = scattered(X)
    Xk = sampler.sample(X.masked_fill(blank, math.nan), 1, missing="hold")
    assert Xk.isnan().equal(blank) and (Xk != X)[~blank].float().mean() > 0.25
    return swap_z(X.numpy(), torch.where(blank, X, Xk).numpy(), sampler.groups)


@pytest.mark.parametrize("name", SAMPLERS)
def test_swaps_of_continuous_columns(name, monkeypatch):
    sampler = SAMPLERS[name]()
    assert swap_z_with_blanks(sampler) < LIMIT
    monkeypatch.setattr(type(sampler.model), "neighbours", lambda _, cells: cells)
    assert swap_z_with_blanks(sampler) > LIMIT


def test_a_row_depends_on_its_own_blanks_alone():
    sampler = tm.Metro(tm.Ising.grid((4, 4), 0.3), max_width=2)
    X = sampler.model.sample(200, seed=0)
    holed = X.masked_fill(scattered(X, 0.05), math.nan)
    whole, complete = sampler.sample(holed, 1, missing="hold"), ~holed.isnan().any(1)
    assert whole[complete].equal(sampler.sample(X, 1)[complete])
    parts = tm.sample_batches(sampler, holed.split(37), 1, missing="hold")
    torch.testing.assert_close(torch.cat(list(parts)), whole, rtol=0, atol=0, equal_nan=True)


def test_a_blank_that_no_value_can_fill_is_named():
    rising = tm.Factor([[0, 1], [1, 2], [2, 3]], lambda a, b: torch.where(b > a, 0.0, -math.inf))
    sampler = tm.Metro(tm.FactorGraph(4, [rising], tm.Integers(0, 5)))
    assert sampler.sample([[0, math.nan, 2, 4]], 0, missing="hold")[0, 2] == 2
    with pytest.raises(ValueError, match="blank at row 1, column 1"):
        sampler.sample([[0, 1, 2, 3], [1, math.nan, 2, 3]], 0, missing="hold")


def test_every_type_of_column_keeps_its_blanks_and_its_dtype():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "float": rng.normal(size=200).astype("float32"),
            "zeros": rng.exponential(size=200) * (rng.random(200) < 0.5),
            "count": pd.array(rng.poisson(20, 200), "Int64"),
            "arrow": pd.array(rng.integers(3, size=200), "int8[pyarrow]"),
            "flag": pd.array(rng.random(200) < 0.5, "boolean"),
            "text": rng.choice(list("abc"), 200),
            "objects": pd.Series(rng.random(200) < 0.5, dtype=object),
            "category": pd.Categorical(rng.choice([10, 20, 30], 200)),
        }
    ).mask(rng.random((200, 8)) < 0.1)
    before, sampler = X.copy(), tm.Metro(tm.fit(X, max_width=1))
    Xk = sampler.sample(X, 0, missing="hold")
    assert X.equals(before) and Xk.isna().equals(X.isna()) and Xk.dtypes.equals(X.dtypes)
    assert not any(Xk[name].equals(X[name]) for name in X)
    with pytest.raises(ValueError, match=r"missing value in row \d+, column 'float', and others in.*'hold'"):
        sampler.sample(X, 0)


def test_a_dense_model_warns_that_it_copies_whole_rows():
    sampler = SAMPLERS["Student t"]()
    X = sampler.model.sample(100, seed=0)
    with pytest.warns(UserWarning, match="family='network'"):
        sampler.sample(X.masked_fill(scattered(X, 0.3), math.nan), 0, missing="hold")


@pytest.mark.parametrize(
    "model", [tm.GaussianChain([0.7, 0.7]), tm.Gaussian(0, tm.GaussianChain([0.7, 0.7]).covariance())]
)
def test_refilling_reaches_the_conditional_law(model):
    n, blank = 4000, torch.tensor([False, True, False])
    rows, refiller = torch.tensor([1.0, -3, 1]).repeat(n, 1), Refiller(tm.Metro(model), blank.repeat(n, 1))
    for step in range(12):
        rows = refiller.candidates(rows, 1, step)[1]
    mean, variance = 1.4 / 1.49, 0.51 / 1.49
    assert (rows[:, ~blank] == 1).all() and abs(rows[:, 1].mean() - mean) < 5 * (variance / n) ** 0.5
    assert abs(rows[:, 1].var() / variance - 1) < 5 * (2 / n) ** 0.5


def test_a_continuous_model_warns_of_binary_columns():
    X = np.random.default_rng(0).normal(size=(100, 3))
    X[:, 1] = X[:, 1] > 0
    with pytest.warns(UserWarning, match="column 1 holds a few whole numbers"):
        tm.Metro(tm.Gaussian(0, np.eye(3))).sample(X, 0)
