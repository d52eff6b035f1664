"""Images and sequences give what their flattened rows give, in the shape and dtype that went in."""

from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import torch

import torchmetro as tm
from torchmetro.data.tables import read_table

SHAPE = (2, 3, 4)
MODEL = tm.MarkovChain([0.5, 0.5], [[[0.7, 0.3], [0.3, 0.7]]] * 23)
FLAT = MODEL.sample(200, seed=0)
X = FLAT.view(-1, *SHAPE)
Y = FLAT[:, :6].sum(1)
KNOCKOFFS = tm.Metro(MODEL).sample(FLAT, seed=1)
LABELS = np.arange(12).reshape(3, 4) // 2
STORED = Path(__file__).parents[1] / "models" / "stored"


def marginal(X, Xk, y):
    assert X.ndim == 2
    y = torch.as_tensor(y, dtype=X.dtype)
    return abs(y @ X) - abs(y @ Xk)


@pytest.fixture(scope="module")
def fitted():
    return tm.fit(X, max_width=1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.to(torch.uint8),
        lambda x: x.bool(),
        lambda x: x.half().contiguous(memory_format=torch.channels_last),
        lambda x: x.mT.contiguous().mT,
        lambda x: np.asfortranarray(x.numpy().astype(np.uint16)),
        lambda x: x.numpy().astype(object),
    ],
)
def test_knockoffs_keep_shape_and_dtype(convert):
    rows, sampler = convert(X), tm.Metro(MODEL)
    knockoffs = sampler.sample(rows, seed=1)
    assert (knockoffs.shape, knockoffs.dtype) == (rows.shape, rows.dtype)
    assert (knockoffs.reshape(200, -1) == sampler.sample(rows.reshape(200, -1), seed=1)).all()
    assert [copy.shape for copy in sampler.sample_copies(rows, 2, seed=1)] == [rows.shape] * 2
    assert sampler.sample_with_acceptance(rows, seed=1)[0].shape == rows.shape
    table = read_table(rows)
    for n in (0, 3):
        assert (table.restore(table.values[:n]) == rows[:n]).all()


def test_batches_and_blanks():
    sampler = tm.Metro(MODEL)
    assert torch.cat(list(tm.sample_batches(sampler, X.split(90), seed=1))).equal(KNOCKOFFS.view_as(X))
    with pytest.raises(TypeError, match="iterable of tables"):
        tm.sample_batches(sampler, X)
    blank = X.clone()
    blank[5, 1, 0, 2] = torch.nan
    assert sampler.sample(blank, seed=1, missing="hold").isnan().equal(blank.isnan())
    with pytest.raises(ValueError, match=r"row 5, column 14 \(X\[:, 1, 0, 2\]\)"):
        sampler.sample(blank)


def test_a_fitted_model_remembers_the_shape(fitted, tmp_path):
    fitted.save(tmp_path / "model.tm")
    expected = tm.fit(FLAT, max_width=1).log_prob(FLAT)
    for model in (fitted, tm.load(tmp_path / "model.tm")):
        assert model.sample(5, seed=0).shape == (5, *SHAPE)
        for rows in (X, FLAT, X[..., None], X.numpy()):
            assert model.log_prob(rows).equal(expected)
        assert model.log_prob(X[0]).shape == ()
        assert model.log_prob(X.view(2, 100, *SHAPE)).shape == (2, 100)
        assert tm.Metro(model).sample(FLAT, seed=0).shape == FLAT.shape
        for call in (model.log_prob, tm.Metro(model).sample):
            with pytest.raises(ValueError, match=r"\(3, 4, 2\) where \(2, 3, 4\).*permute"):
                call(X.permute(0, 2, 3, 1))
    assert MODEL.log_prob(X).equal(MODEL.log_prob(FLAT))


def test_a_single_channel_is_not_taken_for_an_axis_of_rows():
    model = tm.fit(FLAT[:, None], max_width=0)
    assert model.log_prob(FLAT[:, None]).shape == (200,)
    assert model.log_prob(FLAT[:1]).shape == (1,)
    laws = model.given(FLAT[:1].double())
    assert laws.log_density(np.array([0]), torch.zeros(3, 1, 1).double()).shape == (3, 1)


def test_a_stored_model_keeps_its_shape():
    model = tm.load(STORED / "ShapedRows.tm")
    assert model.sample(2, seed=0).shape == (2, 1, 2, 2)
    row = torch.tensor([[[0.0, 1.0], [1.0, 1.0]]])
    assert float(model.log_prob(row)) == pytest.approx(np.log(0.5 * 0.3 * 0.7 * 0.7))


def test_select_with_groups_and_fixed_in_the_shape_of_a_row():
    mask = LABELS == 5
    shaped = tm.select(X, Y, groups=LABELS, fixed=mask, statistic=marginal, fdr=0.5, seed=0)
    flat_labels, flat_mask = np.tile(LABELS.ravel(), 2), np.tile(mask.ravel(), 2)
    flat = tm.select(FLAT, Y, groups=flat_labels, fixed=flat_mask, statistic=marginal, fdr=0.5, seed=0)
    assert (shaped.groups, shaped.fixed, shaped.W.tolist()) == (flat.groups, flat.fixed, flat.W.tolist())
    assert (shaped.shape, flat.shape) == (SHAPE, (24,))
    assert shaped.knockoffs.equal(flat.knockoffs.view_as(X))
    assert tm.diagnose(X, shaped.knockoffs, groups=LABELS, seed=0).passed


def test_groups_spread_over_channels(fitted):
    assert tm.Metro(fitted, groups=[[0, 1, 2], [3, 4, 5]]).groups == tuple(np.arange(24) // 4)
    assert tm.Metro(fitted, fixed=[True, False, False, False]).fixed == tuple(range(0, 24, 4))
    assert tm.Metro(MODEL, groups=torch.arange(24).view(4, 6) // 2).groups == tuple(np.arange(24) // 2)
    for options, message in [
        ({"groups": LABELS.T}, r"shape \(4, 3\), but a row has shape \(2, 3, 4\)"),
        ({"fixed": 1 * (LABELS == 5)}, "boolean mask"),
    ]:
        with pytest.raises(ValueError, match=message):
            tm.Metro(fitted, **options)
    with pytest.raises(ValueError, match=r"Reshape it to \(1, 4\) or to \(4, 1\)"):
        tm.select(FLAT[:, :16].view(-1, 4, 4), Y, groups=[0, 0, 1, 1])


def test_lists_of_members_are_not_taken_for_labels():
    members = np.arange(24).reshape(12, 2).tolist()
    with pytest.raises(ValueError, match="columns of each group"):
        tm.Metro(MODEL, groups=members)
    with pytest.raises(ValueError, match="12 labels for 24 columns"):
        tm.select(FLAT, Y, groups=members)


def test_statistics_tell_copies_from_rows():
    statistic, shaped = tm.FunctionStatistic(marginal), KNOCKOFFS.view_as(X)
    expected = statistic(FLAT, KNOCKOFFS, Y, seed=0)
    for Xk in (shaped, [shaped], [KNOCKOFFS], list(shaped), shaped.tolist(), [shaped.tolist()]):
        assert np.array_equal(statistic(X, Xk, Y, seed=0), expected)
    with pytest.raises(ValueError, match="a list of them"):
        statistic(FLAT, torch.stack([KNOCKOFFS] * 2), Y)
    with pytest.raises(ValueError, match="permute"):
        statistic(X, shaped.mT, Y)


def test_a_foreign_sampler_sees_the_shape_and_may_drop_it():
    def sample(rows, seed):
        assert rows.shape == X.shape
        return KNOCKOFFS

    sampler = SimpleNamespace(sample=sample)
    assert tm.select(X, Y, sampler=sampler, statistic=marginal).knockoffs.equal(KNOCKOFFS.view_as(X))


def test_other_entry_points():
    assert tm.mac(X, KNOCKOFFS.view_as(X)) == tm.mac(FLAT, KNOCKOFFS)
    assert np.array_equal(tm.correlation_groups(X, 0.4), tm.correlation_groups(FLAT, 0.4))
    options = {"sampler": tm.Metro(MODEL), "statistic": marginal, "runs": 2, "signals": 12, "seed": 0}
    assert tm.planted_study(X, **options).to_frame().equals(tm.planted_study(FLAT, **options).to_frame())
    images = torch.utils.data.TensorDataset(X.to(torch.uint8), Y)
    for dtype in (None, torch.float64):
        x, xk, _ = tm.KnockoffDataset(images, sampler=tm.Metro(MODEL), seed=0, dtype=dtype)[3]
        assert (x.shape, x.dtype) == (xk.shape, xk.dtype) == (SHAPE, dtype or torch.uint8)
        assert (x == X[3]).all()


def test_mistaken_axes(fitted):
    with pytest.raises(ValueError, match=r"single row.*X\[0\]"):
        tm.fit(FLAT[None])
    with pytest.raises(ValueError, match=r"X.reshape\(-1, 24\)"):
        tm.Metro(MODEL).sample(FLAT[None])
    with pytest.raises(ValueError, match=r"X\[None\]"):
        tm.Metro(fitted).sample(X[0])


@pytest.mark.parametrize(
    ("shape", "size", "expected"),
    [
        (5, 2, [0, 0, 1, 1, 2]),
        ((3, 3), 2, [0, 0, 1, 0, 0, 1, 2, 2, 3]),
        (torch.Size([2, 1, 3]), 2, [0, 0, 1, 0, 0, 1]),
        ((2, 3), (2,), [0, 0, 1, 0, 0, 1]),
        ((3, 2), (2, 2), [0, 0, 0, 0, 1, 1]),
        ((2, 2), np.int64(5), [0, 0, 0, 0]),
    ],
)
def test_patches(shape, size, expected):
    assert tm.patches(shape, size).tolist() == expected


@pytest.mark.parametrize(
    ("shape", "size", "message"),
    [
        ((8, 8), 0, "size"),
        ((8, 8), 1.5, "size"),
        ((8, -1), 2, r"shape\[1\]"),
        ((), 2, "empty"),
        (8, (2, 2), "more axes"),
        (X.shape, 2, "counts the rows"),
        (X, 2, r"X.shape\[1:\]"),
    ],
)
def test_bad_patches(shape, size, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.patches(shape, size)


def test_a_grid_graph_may_join_constant_pixels():
    images = FLAT[:, :12].view(-1, 1, 3, 4).clone()
    images[:, 0, 0] = 0
    grid = nx.grid_2d_graph(3, 4)
    model = tm.fit(images, family="network", graph=grid)
    assert {(4, 5), (4, 8), (10, 11)} <= set(model.graph.edges)
    assert [model.graph.degree[j] for j in range(4)] == [0] * 4
    numbered = tm.fit(images.flatten(1), graph=nx.convert_node_labels_to_integers(grid))
    assert numbered.log_prob(images).equal(model.log_prob(images))
