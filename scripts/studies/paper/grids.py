"""The two experiments on grids, and the checks that their simulators mix."""

import math
from functools import partial
from typing import Any

import numpy as np

import torchmetro as tm
from torchmetro.families.gibbs_grid import _Heights
from torchmetro.families.parameters import grid_graph
from torchmetro.families.spins.swendsen_wang import _Clusters
from torchmetro.simulation.burn_in import Dynamics, sweeps_needed

from ..common import largest_z
from .records import Case, Experiment, Record, square_bound

ISING_BETA = 0.3  # of the per-site picture and the large grid
GIBBS_STATES = 20
# For each beta, the (m, step, width) tried beyond the sweep of steps at m = 1 and width 3. Their tables
# are far larger, so each has a step or two, scaled to the spread of a site given its neighbours.
GIBBS_SETTINGS = {
    0.003: ((1, 8, 5), (1, 10, 5), (2, 5, 3), (2, 7, 3), (5, 4, 3), (5, 6, 3)),
    0.3: ((1, 1, 5), (2, 1, 3)),
    0.01: ((1, 7, 5), (1, 10, 5), (2, 5, 3), (2, 7, 3), (5, 3, 3)),
    0.02: ((1, 5, 5), (2, 4, 3), (5, 3, 3)),
    0.05: ((1, 3, 5), (2, 3, 3), (5, 2, 3)),
    0.1: ((1, 2, 5), (2, 2, 3)),
}


def ising(experiment: Experiment) -> None:
    side = experiment.size(10, 4)
    for beta in experiment.grid((ISING_BETA, 0.1, 0.2, 0.4, 0.5)):
        model = tm.Ising.grid((side, side), beta)
        case = Case(experiment, model, experiment.size(60_000, 2000), side=side, beta=beta)
        case.note("bound", lambda case=case: square_bound(case.rows().reshape(-1, side, side)))
        case.run(tm.SCIP(), n=experiment.size(10_000 if beta == ISING_BETA else 4000, 500))
        case.run(experiment.antithetic(), n=experiment.size(4000, 500))
    large_ising(experiment)


def large_ising(experiment: Experiment) -> None:
    side, window = experiment.size(100, 12), experiment.size(14, 4)
    case = Case(experiment, tm.Ising.grid((side, side), ISING_BETA), 100, side=side, beta=ISING_BETA)

    def window_bound() -> Record:
        # Knockoffs of the grid are knockoffs of each window too, so a window's bound holds for them.
        interior = case.rows().reshape(-1, side, side)[:, 1:-1, 1:-1]
        return square_bound(interior.unfold(1, window, 4).unfold(2, window, 4).reshape(-1, window, window))

    case.note("bound", window_bound)
    for width in experiment.grid((2, 3, 5, 7, 10)):
        case.run(tm.SCIP(), width=width)
    edges = grid_graph((side, side)).edges
    # As a two-state Potts model, whose coupling is twice the Ising one.
    clusters = _Clusters(
        edges, np.full(len(edges), 2 * ISING_BETA), np.zeros((side**2, 2)), np.random.default_rng(0)
    )
    case.note("mixing", partial(two_starts, clusters, 50))
    case.note("Onsager", lambda: against_onsager(case.rows().reshape(-1, side, side), ISING_BETA))


def gibbs(experiment: Experiment) -> None:
    side, n = experiment.size(10, 4), experiment.size(600, 50)
    for beta in experiment.grid(list(GIBBS_SETTINGS)):
        case = Case(
            experiment, tm.GibbsGrid((side, side), GIBBS_STATES, beta), experiment.size(8000, 200), beta=beta
        )
        case.note("bound", lambda case=case: square_bound(case.rows().reshape(-1, side, side)))
        sweep = [(1, step, 3) for step in experiment.grid((1, 2, 3, 5, 7, 10))]
        for m, step, width in (*sweep, *experiment.grid(GIBBS_SETTINGS[beta], 1)):
            case.run(tm.MultipleTry(m, step), n=n, width=width, m=m, step=step)
        if beta == max(GIBBS_SETTINGS):
            heights = _Heights((side, side), GIBBS_STATES, beta, np.random.default_rng(0))
            case.note("mixing", partial(two_starts, heights, experiment.size(2000, 200)))


def two_starts(dynamics: Dynamics, chains: int) -> Record:
    """Chains from ordered and from random starts, run for as many sweeps as `model.sample` would."""
    sweeps, ends = sweeps_needed(dynamics), []
    for ordered in (True, False):
        x = dynamics.start(chains, ordered)
        for _ in range(sweeps):
            x = dynamics.sweep(x)
        level = x.mean(1)
        ends.append(np.stack([dynamics.summaries(x)[0], level, abs(level - x.mean()), x.var(1)]))
    return {"n": chains, "sweeps": sweeps, "z": largest_z(*ends)}


def against_onsager(squares: Any, beta: float) -> Record:
    """The mean product of neighbours far from the edges, beside its exact value on the infinite grid."""
    from scipy.special import ellipk

    margin = squares.shape[1] // 10
    middle = squares[:, margin:-margin, margin:-margin].double()
    products = sum((x[:, 1:] * x[:, :-1]).mean((1, 2)) for x in (middle, middle.mT)) / 2
    tanh = math.tanh(2 * beta)
    modulus = 2 * tanh / math.cosh(2 * beta)
    exact = (1 + 2 / math.pi * (2 * tanh**2 - 1) * ellipk(modulus**2)) / (2 * tanh)
    se = float(products.std()) / len(products) ** 0.5
    return {"simulated": float(products.mean()), "se": se, "exact": float(exact)}
