"""Candidates of large groups, the memory set aside for them, and the models that serve moved rows."""

from functools import cache
from unittest.mock import patch

import hidden_models
import numpy as np
import pytest
import torch
from swaps import LIMIT, swap_z

import torchmetro as tm
from torchmetro.data.tables import read_table
from torchmetro.models.conditional_law import log_densities
from torchmetro.sampler.conditional import candidates, draws, unit_candidates
from torchmetro.sampler.conditional.marginal import MarginalRanks
from torchmetro.sampler.conditional.rows import ConditionalRows
from torchmetro.sampler.cross_fitted import CrossFitted, Folds


@cache
def grey(seed=0):
    """A network of pixels that have point masses at 0 and 1."""
    rows = tm.GaussianChain([0.7 - 0.5 * seed] * 3).sample(400, seed=seed).double().numpy()
    return tm.fit((rows / 2 + 0.3).clip(0, 1), family="network")


def spins():
    return tm.Mixture([tm.Ising.grid((4, 4), coupling) for coupling in (0.3, -0.2)], [0.5, 0.5])


MODELS = {
    "grey": grey,
    "mixture of grey": lambda: tm.Mixture([grey(0), grey(1)], [0.5, 0.5]),
    "spins": spins,
    **{name: lambda name=name: hidden_models.MODELS[name] for name in ("nested", "point masses")},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_walker_agrees_with_the_whole_density_after_every_move(name):
    model = MODELS[name]()
    X = model.sample(20, seed=0, dtype=torch.float64)
    m = min(3, model.p)
    law = model.given(X).unit(np.arange(m))
    state = X[:, :m].repeat(2, 1, 1)
    walker = law.walker(state)
    for step, member in enumerate([0, m - 1, m - 1, 1, 0]):
        others = model.sample(80, seed=step + 1, dtype=torch.float64)[:, member].view(2, 2, 20)
        values = torch.cat([state[None, ..., member], others])
        trials = state.repeat(3, 1, 1, 1)
        trials[..., member] = values
        expected = log_densities(law, trials.flatten(0, 1)).view(values.shape)
        torch.testing.assert_close(walker.along(member, values).softmax(0), expected.softmax(0))
        state[..., member] = values[1].where(expected[1].isfinite(), values[0])
        walker.put(member, state[..., member])
        assert torch.equal(walker.state, state)


def test_candidates_of_pixels_with_point_masses_are_exchangeable_and_move():
    X = grey().sample(4000, seed=1, dtype=torch.float64)

    def swapped():
        found = next(unit_candidates(grey(), read_table(X), [np.arange(3)], 2, 0))
        return torch.cat([found.values[1 - found.observed, torch.arange(len(X))], X[:, 3:]], 1)

    drawn = swapped()
    assert swap_z(X, drawn, [-1, -1, -1, 3]) < LIMIT
    assert np.corrcoef(X[:, 0], drawn[:, 0])[0, 1] < 0.4

    whole = MarginalRanks.at
    with patch.object(MarginalRanks, "at", lambda self, ranks: (whole(self, ranks)[0], 0 * ranks)):
        assert swap_z(X, swapped(), [-1, -1, -1, 3]) > LIMIT


@pytest.mark.parametrize("support", [tm.Real(0, 1), tm.Real(0), tm.Real()])
def test_marginal_ranks_invert_and_give_their_own_density(support):
    law = MarginalRanks(support, [0.0, 0.5], torch.tensor([0, 0.1, 0.3, 0.5, 0.9], dtype=torch.float64))
    ranks = torch.linspace(0.003, 0.963, 97, dtype=torch.float64)[None]
    values, correction = law.at(ranks)
    is_mass = (values == 0) | (values == 0.5)
    torch.testing.assert_close(law.rank(values, ranks * 6 % 1), ranks)
    torch.testing.assert_close(correction[is_mass].exp(), torch.full_like(ranks, 6)[is_mass])
    slope = (law.at(ranks + 1e-7)[0] - law.at(ranks - 1e-7)[0]) / 2e-7
    torch.testing.assert_close(slope[~is_mass], correction[~is_mass].exp(), rtol=1e-4, atol=1e-8)


def test_a_narrow_group_reserves_only_its_own_bag_tables():
    model = tm.Ising.grid((1, 20), 0.3)
    rows = ConditionalRows(model, read_table(model.sample(5, seed=0)), torch.arange(5), None, 2**29)
    assert rows.elimination_cells(np.arange(16)) == 15 * 4 + 2
    assert draws.FOR_CANDIDATES.row_bytes(rows, np.arange(16), 6) < 2**17


def test_a_group_is_handed_over_before_the_next_is_made():
    X = spins().sample(5, seed=0)
    with patch.object(candidates, "unit_draws", wraps=draws.unit_draws) as made:
        next(unit_candidates(spins(), read_table(X), [np.arange(8), np.arange(8, 16)], 4, 0))
    assert made.call_count == 1


def served_by(fitted, folds, rows):
    """For each row the number of its model, of which 2 is the fit to all rows."""
    models = [tm.Gaussian(mean, [[1e-4]]) for mean in range(3)]
    sampler = CrossFitted(Folds(models[2], models[:2], torch.tensor(fitted)[:, None], torch.tensor(folds)))
    return sampler.sample_conditional(torch.tensor(rows)[:, None], 0, 1, seed=0).round().ravel().tolist()


def test_a_moved_row_is_served_by_its_fold():
    assert served_by([1.0, 2, 3], [1, 0, 1], [3.0, 7, 2]) == [1, 2, 0]


def test_twins_take_their_folds_in_turn_unless_some_rows_are_new():
    fitted, folds = [5.0, 6, 7, 1, 1], [0, 0, 0, 1, 0]
    assert served_by(fitted, folds, [1.0, 1, 6]) == [1, 0, 0]
    assert served_by(fitted, folds, [1.0, 6, 9]) == [2, 0, 2]
    assert served_by(fitted, folds, [1.0, 1, 1]) == [2, 2, 2]


def test_a_value_that_the_fit_never_saw_is_told_the_remedy():
    X = np.column_stack([np.arange(60) % 2, np.zeros(60)])
    sampler = tm.Metro(tm.fit(X, family="network"))
    X[3, 1] = 1
    with pytest.raises(ValueError, match=r"row 3.*fit the model to these rows too"):
        sampler.sample_conditional(X, 0, 1)
