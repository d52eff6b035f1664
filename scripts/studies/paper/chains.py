"""The four experiments on Markov chains."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torchmetro as tm

from ..common import discrete_chain
from .records import Case, Experiment, exact_bound

RHOS = ("0.6", "0.4", "0.8", "mixed")
STEPS = (1.5, 0.5, 1.0, 2.0, 3.0)  # in units of 1 / sqrt(diag(inverse covariance))
ALPHAS = (0.0, 0.3, 0.05, 0.1, 0.15, 0.2, 0.4, 0.5)
GAMMAS = (0.8, 0.3, 0.5, 0.6, 0.7, 0.9)


def chain_precision(rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal and the off-diagonal of the inverse covariance of any of the three continuous chains."""
    gain = 1 / (1 - rho**2)
    return np.r_[1, gain] + np.r_[rho**2 * gain, 0], -rho * gain


def gaussian_scip_mac(rho: np.ndarray) -> float:
    """SCIP redraws X[j] given all else, so its correlation is 1 less that conditional variance.

    The draw is one more noisy reading of X[j + 1], whose conditional precision it raises.
    """
    precision, coupling = chain_precision(rho)
    for j in range(len(rho)):
        precision[j + 1] += coupling[j] ** 2 / precision[j]
    return float(np.mean(1 - 1 / precision))


def continuous(experiment: Experiment, family: Callable[[np.ndarray], Any]) -> None:
    p = experiment.size(500, 8)
    for name in experiment.grid(RHOS, 1):
        rho = np.linspace(0.4, 0.9, p - 1) if name == "mixed" else np.full(p - 1, float(name))
        if name == "mixed":
            np.random.default_rng(0).shuffle(rho)
        model, unit = family(rho), chain_precision(rho)[0] ** -0.5
        case = Case(experiment, model, 250, rho=name)
        case.note("bound", partial(exact_bound, model))
        if family is tm.GaussianChain:
            case.note("SCIP", lambda rho=rho: {"mac": gaussian_scip_mac(rho)})
        # Cheap enough for the rows it takes to tell whether it reaches the bound.
        Case(experiment, model, experiment.size(4000, 500), rho=name).run(tm.CovarianceGuided())
        case.run(tm.Antithetic(0.6), strength=0.6)
        for m in experiment.grid((4, 1, 2, 8)) if name == RHOS[0] else (4,):
            for step in experiment.grid(STEPS):
                case.run(tm.MultipleTry(m, step * unit), m=m, step=step)


def discrete(experiment: Experiment) -> None:
    for states in (5, 10):
        for alpha in experiment.grid(ALPHAS):
            model = discrete_chain(alpha, states, experiment.size(500, 8))
            case = Case(experiment, model, 300, states=states, alpha=alpha)
            case.note("bound", partial(exact_bound, model))
            case.run(tm.SCIP())
            case.run(experiment.antithetic())
            for step in experiment.grid(range(1, states // 2 + 1 + (states == 5)), 1):
                # Further candidates would always lie outside the support.
                for m in experiment.grid(sorted({min(m, (states - 1) // step) for m in (1, 2, 4, 10)})[::-1]):
                    case.run(tm.MultipleTry(m, step), m=m, step=step, gamma=0.999)
            if states == 5 and alpha <= 0.15:
                for gamma in experiment.grid(GAMMAS, 1):
                    case.run(tm.MultipleTry(4, 1, gamma), m=4, step=1, gamma=gamma)
