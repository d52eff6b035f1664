"""Random densities composed of the operations that tracing supports, with the graph that each must have.

Every entry carries its *terms*: the sets of variables of which it is a sum. Constants are generic, so nothing
cancels, and those sets follow from each operation's meaning alone.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import distributions

P = 10
UNARY = [torch.tanh, torch.sin, torch.atan, F.softplus, F.logsigmoid, lambda a: (1 + a * a).log()]
UNARY += [
    lambda a: torch.where(a > 0.1, a.cos(), 0.5 * a.sin()),
    lambda a: a.clamp(-0.7, 0.4).exp() + a.cos(),
]
BINARY = [torch.logaddexp, torch.hypot, lambda a, b: distributions.Cauchy(a, 1.5).log_prob(b)]
MOVES = [
    lambda a: a.flip(-1),
    lambda a: a.roll(3, 1),
    lambda a: torch.cat([a[:, 4:], a[:, :4]], 1),
    lambda a: torch.stack(a.unbind(1)[::-1], -1),
    lambda a: a.reshape(-1, 2, P // 2).transpose(1, 2).flatten(1),
    lambda a: F.pad(a[:, None, 2:], (0, 2), "reflect")[:, 0],
    lambda a: F.pad(a[:, None], (1, 0), "circular")[:, 0, :-1],
    lambda a: a[:, [3, 3, 0, 9, 8, 1, 2, 5, 5, 7]],
    lambda a: a.gather(1, torch.arange(P).mul(3).remainder(P).expand(len(a), P)),
    lambda a: a.unfold(1, 2, 2).repeat(1, 1, 2)[..., 1:3].reshape(-1, P),
]


class Expression(NamedTuple):
    function: object  # (rows, P) -> (rows, P)
    terms: list  # for each entry, a set of frozensets of variables


def merged(*entries):
    return {frozenset().union(*(term for entry in entries for term in entry))}


def expression(rng, depth):
    if not depth:
        return Expression(lambda x: x, [{frozenset([j])} for j in range(P)])
    f, terms = expression(rng, depth - 1)
    weights = torch.from_numpy(rng.uniform(0.3, 1, P) * rng.choice([-1, 1], P))
    kind = rng.choice(
        ["move", "move", "unary", "scale", "pad", "matrix", "conv", "loop", "add", "mul", "binary", "mask"]
    )
    if kind == "move":
        move = MOVES[rng.integers(len(MOVES))]
        return Expression(lambda x: move(f(x)), [terms[int(j)] for j in move(torch.arange(P * 1.0)[None])[0]])
    if kind == "unary":
        unary = UNARY[rng.integers(len(UNARY))]
        return Expression(lambda x: unary(f(x)), list(map(merged, terms)))
    if kind == "scale":
        return Expression(lambda x: 0.3 - f(x) * weights / 1.7, terms)
    if kind == "pad":
        return Expression(lambda x: F.pad(f(x), (2, -2), value=0.4), [set(), set(), *terms[:-2]])
    if kind == "loop":
        return Expression(
            lambda x: torch.stack([w * a for w, a in zip(weights.tolist(), f(x).unbind(1), strict=True)], 1),
            terms,
        )
    if kind == "conv":
        summed = [terms[j] | terms[j + 1] if j + 1 < P else terms[j] for j in range(P)]
        return Expression(
            lambda x: F.conv1d(f(x)[:, None], weights[None, None, :2], padding=1)[:, 0, 1:], summed
        )
    if kind == "matrix":
        matrix = torch.from_numpy(rng.normal(size=(P, P)) * (rng.random((P, P)) < 0.15))
        ways = [
            lambda a: a @ matrix.T,
            lambda a: F.linear(a, matrix, weights),
            lambda a: (matrix.to_sparse() @ a.T).T,
        ]
        ways += [lambda a: torch.einsum("ij,bj->bi", matrix, a), lambda a: (a[:, None] * matrix).sum(-1)]
        way = ways[rng.integers(len(ways))]
        return Expression(
            lambda x: way(f(x)), [set().union(*(terms[j] for j in np.flatnonzero(row))) for row in matrix]
        )
    g, others = expression(rng, rng.integers(depth))
    both = list(zip(terms, others, strict=True))
    if kind == "add":
        return Expression(lambda x: f(x) + weights * g(x), [a | b for a, b in both])
    if kind == "mask":
        chosen = [a if w > 0 else b for w, (a, b) in zip(weights, both, strict=True)]
        return Expression(lambda x: f(x).where(weights > 0, g(x)), chosen)
    if kind == "mul":
        products = [a | b | {s | t for s in a for t in b} for a, b in both]
        return Expression(lambda x: (f(x) + weights) * (g(x) - 0.2), products)
    binary = BINARY[rng.integers(len(BINARY))]
    return Expression(lambda x: binary(f(x) + 0.1, g(x) * weights), [merged(a, b) for a, b in both])


def random_density(seed):
    """A function, and its edges."""
    rng = np.random.default_rng(seed)
    f, terms = expression(rng, 2 + seed % 4)
    weights = torch.from_numpy(rng.uniform(0.5, 1, P))
    totals = [
        lambda a: a @ weights,
        lambda a: (a * weights).mean(-1),
        lambda a: (a * weights).view(-1, 2, 5).sum(2).sum(1),
    ]
    total = totals[rng.integers(len(totals))]
    edges = {pair for entry in terms for term in entry for pair in itertools.combinations(sorted(term), 2)}
    return lambda x: total(f(x).contiguous()), edges
