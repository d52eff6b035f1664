"""Self-tuning Markov chains for any model.

A search finds the mass. Trial chains then tune the moves, and run until they have stopped drifting and
have forgotten an earlier state. Each row is a chain with the tuning frozen, which starts from a trial chain
and runs for three times as long as that took to forget.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .effort import ROUGH, warn_unmixed
from .moves import Moves
from .search import Place, first_guess, locate, surroundings
from .target import FORBIDDEN, Target

if TYPE_CHECKING:
    from ..base import Model

_BLOCK_CELLS = 2**16
_ROUGH_WORK = 7_000_000  # for each of the three stages, in the units of `Target.work`
_FEWEST_SWEEPS = 40  # time for some chain to stumble on another mode
_MOST_SWEEPS = 1500
_LONGEST_MEMORY = 250


@torch.no_grad()
def run_chains(model: Model, n: int, rng: torch.Generator) -> Tensor:
    """(n, p) float64 rows on the CPU."""
    if n == 0:
        return torch.empty(0, model.p, dtype=torch.float64)
    target, rough = Target(model), ROUGH.get()
    chains = 128 if not rough else min(128, max(16, 2**14 // model.p))
    u, width = _start(target, chains, rng, rough)
    moves = Moves(target, u, width, 24 if rough else 64, rng)
    u, memory = _warm_up(moves, _make_feasible(moves, u), rough)
    if rough:
        states, stop = [u], target.work + _ROUGH_WORK
        while len(states) * chains < n and target.work < stop:
            states.append(moves.sweep(states[-1]))
        pooled = torch.cat(states, 1)
        return target.coordinates.values(pooled[:, torch.arange(n) % pooled.shape[1]])[0].T.contiguous()
    rows = []
    for ancestors in (torch.arange(n) % chains).split(max(16, _BLOCK_CELLS // model.p)):
        block = u[:, ancestors]
        for _ in range(3 * memory):
            block = moves.sweep(block)
        rows.append(target.coordinates.values(block)[0].T)
    return torch.cat(rows).contiguous()


def _start(target: Target, chains: int, rng: torch.Generator, rough: bool) -> tuple[Tensor, Tensor]:
    """Chains shared between the ends of two searches, which shows when there is more than one mode."""
    # The search forgives exceptions, so a potential of the wrong shape must show itself first.
    target.log_prob(target.coordinates.values(first_guess(target, 1))[0].repeat(1, 3))
    places: list[Place] = []
    for sign in (1, -1):
        places.append(
            locate(target, first_guess(target, sign), target.work + _ROUGH_WORK if rough else math.inf)
        )
        _check_numbers(target, surroundings(target, places[-1], 16, rng))
        if rough and target.log_density(places[0].centre) > FORBIDDEN:
            break
    centres = torch.cat([place.centre for place in places], 1)
    heights = target.log_density(centres)
    worthy = centres[:, heights >= heights.max() - 10 - 4 * target.p]
    u, width = worthy[:, torch.arange(chains) % worthy.shape[1]], places[heights.argmax()].width
    if rough:  # a long row gets too few sweeps to spread out from one point
        scattered = u + width * target.coordinates.real * torch.randn(u.shape, generator=rng)
        u = torch.where(target.log_density(scattered) > heights.max() - 20 * target.p, scattered, u)
    return u, width


def _check_numbers(target: Target, u: Tensor) -> None:
    x = target.coordinates.values(u)[0]
    log_prob = target.log_prob(x)
    bad = (~(log_prob < math.inf)).nonzero()
    if len(bad):
        row = x[:, bad[0, 0]]
        culprit, values = "log_prob", row
        for factor in target.factors or ():
            cliques = factor.variables[~(factor._terms(row.to(target.model.device)) < math.inf)].tolist()
            if cliques:
                culprit, values = f"The log_potential on variables {cliques[0]}", row[cliques[0]]
        raise ValueError(
            f"{culprit} returned {float(log_prob[bad[0, 0]])} at {show_values(values)}. "
            "It must return a number or -inf everywhere in the supports; "
            "narrow them with support= if it cannot."
        )


def show_values(values: Tensor) -> str:
    return f"[{', '.join(f'{value:.8g}' for value in values[:8].tolist())}{', ...' * (len(values) > 8)}]"


def _make_feasible(moves: Moves, u: Tensor) -> Tensor:
    """Wander toward fewer broken constraints until a chain breaks none, and let all continue from there."""
    for _ in range(_MOST_SWEEPS):
        feasible = u[:, moves.target.log_density(u) > FORBIDDEN]
        if feasible.shape[1]:
            return feasible[:, torch.arange(u.shape[1]) % feasible.shape[1]]
        u = moves.sweep(u)
        moves.pool = u
    raise ValueError(
        "No row of positive density was found, so the model cannot be simulated or tuned on. Check that its "
        "constraints can all be met, and state bounds on single variables with support=."
    )


def _warm_up(moves: Moves, u: Tensor, rough: bool) -> tuple[Tensor, int]:
    """The settled trial chains, and how many sweeps they take to forget their state."""
    target, chains = moves.target, u.shape[1]
    stop = target.work + _ROUGH_WORK if rough else math.inf
    sweeps = 0
    settled: list[int] = []
    while sweeps < _MOST_SWEEPS:
        frame = u.median(1, keepdim=True).values, moves.spread.maximum(~target.coordinates.real)
        before = _summaries(target, u, *frame)
        forgotten = torch.zeros(len(before), dtype=torch.bool)
        # Early rounds are short, because correlation with a state that is still drifting means nothing.
        for span in range(1, min(_LONGEST_MEMORY, 8 + sweeps) + 1):
            u = moves.sweep(u)
            moves.adapt(u)
            if target.work > stop:
                return u, span
            after = _summaries(target, u, *frame)
            forgotten |= ~(_correlations(before, after) > 0.2)
            if span >= 4 and forgotten.all():
                break
        sweeps += span
        error = ((before.var(1) + after.var(1)) / chains).sqrt()
        drift = (after.mean(1) - before.mean(1)).abs() > (
            1 + math.sqrt(2 * math.log(len(error)))
        ) * error + 1e-9
        settled = [*settled, span] if forgotten.all() and not drift.any() else []
        if settled and (rough or (len(settled) > 1 and sweeps >= _FEWEST_SWEEPS)):
            return u, max(settled[-2:])
    if not rough:
        warn_unmixed(sweeps)
    return u, _LONGEST_MEMORY // 3


def _summaries(target: Target, u: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """Each variable and its distance from the centre, with tails squashed; their mean; the log-density."""
    z = (u - centre) / spread
    z /= 1 + z.abs() / 4
    return torch.cat([z, z.abs(), z.mean(0, keepdim=True), target.log_density(u)[None]])


def _correlations(a: Tensor, b: Tensor) -> Tensor:
    a, b = a - a[:, :1], b - b[:, :1]  # so that a constant is exactly zero, and its correlation NaN
    a, b = a - a.mean(1, keepdim=True), b - b.mean(1, keepdim=True)
    return (a * b).sum(1) / (a.norm(dim=1) * b.norm(dim=1))
