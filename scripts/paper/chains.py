"""The four experiments on Markov chains."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torchmetro as tm

from .study import Case, Study, exact_bound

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


def continuous(study: Study, family: Callable[[np.ndarray], Any]) -> None:
    p = study.size(500, 8)
    for name in study.grid(RHOS, 1):
        rho = np.linspace(0.4, 0.9, p - 1) if name == "mixed" else np.full(p - 1, float(name))
        if name == "mixed":
            np.random.default_rng(0).shuffle(rho)
        model, unit = family(rho), chain_precision(rho)[0] ** -0.5
        case = Case(study, model, 250, rho=name)
        case.note("bound", partial(exact_bound, model))
        if family is tm.GaussianChain:
            case.note("SCIP", lambda rho=rho: {"mac": gaussian_scip_mac(rho)})
        # Cheap enough for the rows it takes to tell whether it reaches the bound.
        Case(study, model, study.size(4000, 500), rho=name).run(tm.CovarianceGuided())
        case.run(tm.Antithetic(0.6), strength=0.6)
        for m in study.grid((4, 1, 2, 8)) if name == RHOS[0] else (4,):
            for step in study.grid(STEPS):
                case.run(tm.MultipleTry(m, step * unit), m=m, step=step)


def markov_chain(p: int, states: int, alpha: float) -> Any:
    weights = (1 - alpha) ** abs(np.subtract.outer(range(states), range(states)))
    transitions = weights / weights.sum(1, keepdims=True)
    return tm.MarkovChain(np.full(states, 1 / states), np.tile(transitions, (p - 1, 1, 1)))


def discrete(study: Study) -> None:
    for states in (5, 10):
        for alpha in study.grid(ALPHAS):
            model = markov_chain(study.size(500, 8), states, alpha)
            case = Case(study, model, 300, states=states, alpha=alpha)
            case.note("bound", partial(exact_bound, model))
            case.run(tm.SCIP())
            case.run(study.antithetic())
            for step in study.grid(range(1, states // 2 + 1 + (states == 5)), 1):
                # Further candidates would always lie outside the support.
                for m in study.grid(sorted({min(m, (states - 1) // step) for m in (1, 2, 4, 10)})[::-1]):
                    case.run(tm.MultipleTry(m, step), m=m, step=step, gamma=0.999)
            if states == 5 and alpha <= 0.15:
                for gamma in study.grid(GAMMAS, 1):
                    case.run(tm.MultipleTry(4, 1, gamma), m=4, step=1, gamma=gamma)
