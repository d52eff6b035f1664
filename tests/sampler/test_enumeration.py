"""The joint law that the engine really produces is exchangeable, to rounding."""

import networkx as nx
import pytest
import torch
from enumeration import EXACT, joint_law, law_swap_error, swap_error
from small_models import BINARY, MODELS, THREE, black_box, no_two_adjacent, on_graph
from swaps import messages_dropped

import torchmetro as tm
from torchmetro.proposals import decisions


class MostlyUp(tm.MetropolisHastings):
    """One up with probability 0.7, else one down, whatever the support."""

    def propose(self, x, uniform):
        return x + 2 * decisions.flip(torch.full_like(x.T, 0.7), uniform.T).T - 1

    def log_density(self, new, old):
        return torch.where(new > old, old * 0 + 0.7, old * 0 + 0.3).log()


class ClaimsSymmetry(MostlyUp):
    log_density = tm.MetropolisHastings.log_density


PROPOSALS = {
    "scip": tm.SCIP,
    "multiple-try": lambda: tm.MultipleTry(m=1, step=1),
    "multiple-try, m 2, gamma 1": lambda: tm.MultipleTry(m=2, step=1, gamma=1),
    "antithetic": lambda: tm.Antithetic(0.7),
    "antithetic, short tiles": lambda: tm.Antithetic(1, points=2),
    "random walk": lambda: tm.RandomWalk(scale=1, gamma=0.9),
}


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("model", MODELS)
def test_every_proposal_on_every_graph(model, proposal):
    assert swap_error(tm.Metro(MODELS[model](), PROPOSALS[proposal]())) < EXACT


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_dropped_messages_are_caught(proposal):
    sampler = tm.Metro(MODELS["chain"](), PROPOSALS[proposal]())
    with messages_dropped():
        assert swap_error(sampler) > 1e-5


@pytest.mark.parametrize(
    "proposal", [tm.MultipleTry(m=1, step=2), tm.MultipleTry(m=2, step=[1, 3]), tm.RandomWalk(2)]
)
def test_longer_steps(proposal):
    assert swap_error(tm.Metro(on_graph(nx.path_graph(2), tm.Integers(0, 10)), proposal)) < EXACT


def test_own_proposal_is_exact_only_with_its_own_density():
    model = MODELS["chain"]()
    assert swap_error(tm.Metro(model, MostlyUp(gamma=0.8))) < EXACT
    assert swap_error(tm.Metro(model, MostlyUp(), groups=[0, 1, 1, 2])) < EXACT
    assert swap_error(tm.Metro(model, ClaimsSymmetry())) > 1e-5


@pytest.mark.parametrize(
    ("graph", "width", "proposal"),
    [(nx.complete_graph(3), 1, proposal) for proposal in PROPOSALS]
    + [(nx.cycle_graph(4), 1, "scip"), (nx.complete_graph(4), 2, "scip"), (nx.path_graph(3), 0, "scip")],
)
def test_separators(graph, width, proposal):
    sampler = tm.Metro(on_graph(graph, BINARY), PROPOSALS[proposal](), max_width=width)
    x, knockoffs, mass = joint_law(sampler)
    assert sampler.width <= width
    assert law_swap_error(x, knockoffs, mass) < EXACT
    assert (mass @ (x != knockoffs).double() > 0.01).all()


def test_ribbons():
    assert swap_error(tm.Metro(tm.Ising.grid((3, 3), 0.4, 0.2), tm.SCIP(), max_width=2)) < EXACT


def test_separators_of_a_black_box():
    assert swap_error(tm.Metro(black_box(on_graph(nx.complete_graph(4), BINARY)), max_width=1)) < EXACT


@pytest.mark.parametrize("points", [3, 4])
def test_antithetic_tiles(points):
    model = on_graph(nx.path_graph(2), [tm.Integers(-3, 12), tm.Finite([0.1, 0.2, 0.5, 0.7, 1.5, 1.6, 3])])
    assert swap_error(tm.Metro(model, tm.Antithetic(0.8, points=points))) < EXACT


def test_tuned_strengths():
    assert swap_error(tm.Metro(MODELS["mixed supports"](), tm.Antithetic())) < EXACT


@pytest.mark.parametrize("points", [2, 3])
@pytest.mark.parametrize(
    "model", [on_graph(nx.cycle_graph(4), [THREE, BINARY, BINARY, BINARY]), no_two_adjacent(4)]
)
def test_block_proposal(model, points):
    sampler = tm.Metro(model, tm.BlockProposal(points), groups=[0, 0, 1, 0])
    assert swap_error(sampler) < EXACT
    with messages_dropped():
        assert swap_error(sampler) > 1e-5


@pytest.mark.parametrize("proposal", ["scip", "multiple-try", "random walk"])
@pytest.mark.parametrize(
    "options",
    [
        {"groups": ["b", "a", "b", (1, 2)]},
        {"groups": [0, 0, 0, 1], "fixed": [1]},
        {"groups": [0, 1, 2, 2], "max_width": 1},
        {"fixed": [2]},
    ],
    ids=str,
)
def test_groups_and_fixed_columns(options, proposal):
    model = on_graph(nx.cycle_graph(4), BINARY)
    x, knockoffs, mass = joint_law(sampler := tm.Metro(model, PROPOSALS[proposal](), **options))
    assert law_swap_error(x, knockoffs, mass, sampler.groups) < EXACT
    assert (x == knockoffs).all(0).nonzero()[:, 0].tolist() == options.get("fixed", [])


@pytest.mark.parametrize("model", [no_two_adjacent(5), black_box(on_graph(nx.cycle_graph(5), BINARY))])
def test_group_swaps_hold_where_single_swaps_do_not(model):
    law = joint_law(tm.Metro(model, tm.SCIP(), groups=[0, 0, 1, 2, 2]))
    assert law_swap_error(*law, [0, 0, 1, 2, 2]) < EXACT
    assert law_swap_error(*law) > 1e-4
