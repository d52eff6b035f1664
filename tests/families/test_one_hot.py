"""One-hot rows are fitted as letters, and whatever is drawn from them is one-hot too."""

import itertools
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from enumeration import EXACT, hidden_law, law_swap_error
from torch.nn.functional import one_hot

import torchmetro as tm
from torchmetro.data.one_hot import OneHotCoding, find_one_hot
from torchmetro.data.tables import read_table
from torchmetro.families.one_hot import OneHot
from torchmetro.sampler.conditional import unit_candidates
from torchmetro.selection.knockoffs import fitted_sampler

LENGTH = 8
STEP = 0.1 + 0.6 * np.eye(4)[[2, 0, 3, 1]]
LETTERS = tm.MarkovChain([0.25] * 4, [STEP] * (LENGTH - 1)).sample(300, seed=0).long()
LAST = one_hot(LETTERS).float()
FIRST = LAST.mT
MOVES = [[0.6, 0.3, 0.1], [0.2, 0.2, 0.6], [0.3, 0.4, 0.3]]
STORED = Path(__file__).parents[1] / "models" / "stored"


def small(axis=0):
    """Two channels at three positions, where letter 2 leaves both at 0."""
    return OneHot(tm.MarkovChain([0.5, 0.3, 0.2], [MOVES] * 2), [(2, 3), (3, 2)][axis], axis)


@pytest.fixture(scope="module")
def model():
    return tm.fit(FIRST, max_width=1)


@pytest.mark.parametrize(
    ("axis", "options", "copies"),
    [(0, {}, 1), (1, {"groups": [0, 0, 0, 0, 1, 1]}, 1), (0, {"fixed": [False, True, False]}, 2)],
)
def test_knockoffs_are_exact(axis, options, copies):
    sampler = tm.Metro(small(axis), **options)
    x, knockoffs, mass = hidden_law(sampler, copies)
    assert float(mass @ (x.repeat(1, copies) != knockoffs).any(1).double()) > 0.1
    assert law_swap_error(x, knockoffs, mass, sampler.groups) < EXACT
    assert law_swap_error(x, knockoffs, mass) > 1e-3  # a channel cannot be swapped by itself


@pytest.mark.parametrize("columns", [[1, 4], [5, 0, 2, 3], [1], [0, 3, 4]])
def test_conditional_laws_agree_with_the_density(columns):
    model = small()
    x = model.sample(20, seed=0, dtype=torch.float64).flatten(1)
    values = torch.tensor(list(itertools.product([0.0, 1.0], repeat=len(columns))), dtype=torch.float64)
    values = values[:, None].expand(-1, 20, -1)
    rows = x.repeat(len(values), 1, 1)
    rows[..., columns] = values
    found = model.given(x).log_density(np.array(columns), values)
    torch.testing.assert_close(found.softmax(0), model.log_prob(rows).softmax(0))


@pytest.mark.parametrize("axis", range(3))
def test_the_maps_agree(axis):
    letters = LETTERS[:, :6].view(-1, 2, 3)
    rows = one_hot(letters).movedim(-1, axis + 1).double()
    coding = find_one_hot(read_table(rows))
    assert coding == OneHotCoding(rows.shape[1:], axis)
    x, letters = rows.flatten(1), letters.flatten(1).double()
    assert coding.to_letters(x).equal(letters)
    assert coding.from_letters(letters).equal(x)
    columns = coding.columns[[4, 1]].ravel()
    assert coding.whole_positions(columns).tolist() == [1, 4]
    assert coding.unit_from_letters(columns, letters[:, coding.unit_positions(columns)]).equal(x[:, columns])


def test_other_binary_rows_are_not_taken_for_one_hot():
    rng = np.random.default_rng(0)
    for rows in (rng.random((300, 4, 8)) < 0.25, rng.random((20, 4, 8)) < 0.01, LAST.flatten(1), LAST / 2):
        assert find_one_hot(read_table(rows)) is None


@pytest.mark.parametrize(("rows", "axis"), [(FIRST.bool(), 1), (LAST.numpy().astype(np.uint8), 2)])
def test_every_draw_is_one_hot(rows, axis):
    model = tm.fit(rows, max_width=1)
    assert sorted(model.inner.graph.edges) == sorted(nx.path_graph(LENGTH).edges)
    assert (model.sample(50, seed=0).sum(axis) == 1).all()
    for knockoffs in tm.Metro(model).sample_copies(rows, 2, seed=0):
        assert (knockoffs.shape, knockoffs.dtype) == (rows.shape, rows.dtype)
        assert (knockoffs.sum(axis) == 1).all()
        assert tm.mac(rows, knockoffs) < 0.7
    assert tm.diagnose(rows, knockoffs, seed=0).passed


def test_padding_is_a_letter():
    padded = FIRST.clone()
    padded[:100, :, -2:] = 0
    knockoffs = tm.Metro(tm.fit(padded, max_width=1)).sample(padded, seed=0)
    assert (knockoffs[..., :-2].sum(1) == 1).all()
    assert set(knockoffs[..., -1].sum(1).tolist()) == {0, 1}


def test_saving(model, tmp_path):
    model.save(tmp_path / "model.tm")
    sampler = tm.Metro(model)
    for other in (tm.Metro(tm.load(tmp_path / "model.tm")), pickle.loads(pickle.dumps(sampler))):
        assert other.sample(FIRST, seed=0).equal(sampler.sample(FIRST, seed=0))
        assert repr(other.model) == repr(model)
    row = torch.tensor([[1.0, 0, 0], [0, 0, 1]])
    assert float(tm.load(STORED / "OneHot.tm").log_prob(row)) == pytest.approx(np.log(0.5 * 0.1 * 0.4))


def test_select_takes_positions_as_groups():
    y = (
        FIRST[:, 0, 1]
        + FIRST[:, 2, 3]
        - FIRST[:, 1, 5]
        + FIRST[:, 3, 6]
        + torch.linspace(0, 30, 300).sin() / 9
    )
    order = torch.randperm(300, generator=torch.Generator().manual_seed(0))
    result = tm.select(FIRST[order], y[order], seed=0)
    assert result.groups == tuple(range(LENGTH)) * 4
    assert {1, 3, 5, 6} <= set(result.selected_groups)
    assert (result.knockoffs.sum(1) == 1).all()
    assert tm.correlation_groups(FIRST, 0.9).tolist() == list(result.groups)


def test_cross_fitting(monkeypatch):
    monkeypatch.setattr("torchmetro.selection.knockoffs._MEMORY", -1)
    sampler = fitted_sampler(LAST[:, :3])
    assert "cross-fitted" in repr(sampler)
    assert (sampler.sample(LAST[:, :3], seed=0).sum(2) == 1).all()

    # Candidates that are made as letters have the weights that each row's own fold gives to their code.
    table, coding = read_table(LAST[:, :3]), sampler.model.one_hot
    columns = coding.columns[1:].ravel()
    [candidates] = unit_candidates(sampler, table, [columns], 16, 0)
    rows = table.values.double().repeat(len(candidates.values), 1, 1)
    rows[..., columns] = candidates.values
    assert rows[candidates.observed, range(300)].equal(table.values.double())
    for fold, refit in enumerate(sampler._folds.models[:-1]):
        own = sampler._folds.numbers == fold
        expected = refit.log_prob(rows[:, own]).softmax(0)
        torch.testing.assert_close(candidates.weights[:, own], expected, atol=1e-5, rtol=0)


def test_conditional_draws_of_a_window(model):
    sampler, columns = tm.Metro(model), model.one_hot.columns[2:7].ravel()
    drawn = sampler.sample_conditional(FIRST, columns, 3, seed=0).view(3, 300, 5, 4)
    assert (drawn.sum(3) == 1).all()
    letters = tm.Metro(model.inner).sample_conditional(LETTERS, range(2, 7), 3, seed=0)
    assert drawn.argmax(3).equal(letters)
    [candidates] = unit_candidates(sampler, read_table(FIRST), [columns], 8, 0)
    assert (candidates.values.view(8, 300, 5, 4).sum(3) == 1).all()
    assert (candidates.values[0] != candidates.values[1]).double().mean() > 0.2
    with pytest.raises(ValueError, match="all the channels"):
        sampler.sample_conditional(FIRST, 0, 3)


def test_blanks_are_held(model):
    rows = FIRST.clone()
    rows[0, :, 3] = rows[1, 2, 5] = rows[2, 0, 0] = torch.nan
    knockoffs = tm.Metro(tm.fit(rows, max_width=1)).sample(rows, seed=0, missing="hold")
    assert knockoffs.isnan().equal(rows.isnan())
    assert knockoffs[0, :, [2, 4]].equal(rows[0, :, [2, 4]])
    assert (knockoffs[3:].sum(1) == 1).all()
    with pytest.raises(ValueError, match="missing='hold'"):
        tm.select(rows, LETTERS[:, 0] == 0, fdr=0.5, sampler=tm.Metro(model), missing="draw")


def test_refusals(model):
    for options in ({"groups": tm.patches((4, LENGTH), 2)}, {"fixed": [0]}):
        with pytest.raises(ValueError, match=r"separates column 0 \(X\[:, 0, 0\]\).*one-hot along axis 1"):
            tm.Metro(model, **options)
        with pytest.raises(ValueError, match="separates"):
            tm.select(FIRST, LETTERS[:, 0], **options)
    for value, message in ((1, "at most one channel"), (0, "had that there")):
        rows = FIRST.clone()
        rows[7, :, 2] = value
        assert model.log_prob(rows)[7] == -np.inf
        with pytest.raises(ValueError, match=rf"row 7.*X\[:, 0, 2\].*{message}"):
            tm.Metro(model).sample(rows)
