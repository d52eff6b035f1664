"""A plain torch function against the same model as factors, what tracing costs, and automatic cuts."""

import tracemalloc
import warnings
from functools import partial

import networkx as nx
import numpy as np
import torch
import torch.nn.functional as F
from torch import distributions, nn
from workloads import chain, once, sampling_seconds, shown

import torchmetro as tm

SPINS = tm.Finite([-1, 1])


def innovation(z):
    return -3 * torch.log(1 + z * z / 3)


def link(previous, current):
    return innovation((current - 0.6 * previous) / 0.8)


def coupled(a, b, weight):
    return weight * a * b


def student_chain(p):
    def slices(x):
        return innovation(x[:, 0]) + link(x[:, :-1], x[:, 1:]).sum(-1)

    def with_distributions(x):
        unit = 0.6**0.5
        first = distributions.StudentT(5, 0, unit).log_prob(x[:, 0])
        return first + distributions.StudentT(5, 0.6 * x[:, :-1], 0.8 * unit).log_prob(x[:, 1:]).sum(-1)

    def loop(x):
        return innovation(x[:, 0]) + sum(link(x[:, j], x[:, j + 1]) for j in range(p - 1))

    factors = [tm.Factor([[0]], innovation), tm.Factor([[j, j + 1] for j in range(p - 1)], link)]
    return tm.FactorGraph(p, factors), {
        "slices": slices,
        "`torch.distributions`": with_distributions,
        "a loop": loop,
    }


def discrete_chain(p):
    table = torch.randn(5, 5, generator=torch.Generator().manual_seed(0))

    def lookup(a, b):
        return table[a.long(), b.long()]

    def categorical(x):
        return distributions.Categorical(logits=table[x[:, :-1].long()]).log_prob(x[:, 1:]).sum(-1)

    table = table.log_softmax(1)
    model = tm.FactorGraph(p, [tm.Factor([[j, j + 1] for j in range(p - 1)], lookup)], tm.Integers(0, 4))
    return model, {"a table": lambda x: lookup(x[:, :-1], x[:, 1:]).sum(-1), "`Categorical`": categorical}


def neural_chain(p):
    class Energy(nn.Sequential):
        def forward(self, a, b):
            return super().forward(torch.stack(torch.broadcast_tensors(a, b), -1))[..., 0] - b * b

    torch.manual_seed(0)
    energy = Energy(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
    layers = nn.Sequential(*energy)

    def windows(x):
        return layers(x.unfold(1, 2, 1)).sum((1, 2)) - (x * x).sum(-1)

    factors = [tm.Factor([[0]], lambda a: -a * a), tm.Factor([[j, j + 1] for j in range(p - 1)], energy)]
    return tm.FactorGraph(p, factors), {"a network on windows": windows}


def tree(p):
    edges = list(nx.bfs_edges(nx.random_labeled_tree(p, seed=0), 0))
    parents, children = torch.tensor(edges).T

    def edge_list(x):
        return innovation(x[:, 0]) + link(x[:, parents], x[:, children]).sum(-1)

    def loop(x):
        total = innovation(x[:, 0])
        for parent, child in edges:
            total = total + link(x[:, parent], x[:, child])
        return total

    model = tm.FactorGraph(p, [tm.Factor([[0]], innovation), tm.Factor(edges, link)])
    return model, {"an edge list": edge_list, "a loop": loop}


def grid(height, width):
    cross = torch.tensor([[[[0, 1, 0], [1, 0, 1], [0, 1, 0.0]]]])

    def slices(x):
        g = x.view(-1, height, width)
        return 0.3 * ((g[:, 1:] * g[:, :-1]).sum((1, 2)) + (g[..., 1:] * g[..., :-1]).sum((1, 2)))

    def convolution(x):
        g = x.view(-1, 1, height, width)
        return 0.15 * (g * F.conv2d(g, cross, padding=1)).sum((1, 2, 3))

    edges = list(tm.Ising.grid((height, width), 0.3).graph.edges)
    model = tm.FactorGraph(height * width, [tm.Factor(edges, coupled, 0.3)], SPINS)
    return model, {"slices": slices, "`conv2d`": convolution}


def ising_matrix(p):
    """Each spin is coupled to two of the six before it."""
    rng = torch.Generator().manual_seed(0)
    edges = [(j - 1 - int(lag), j) for j in range(6, p) for lag in torch.randperm(6, generator=rng)[:2]]
    weights = 0.3 * torch.randn(len(edges), generator=rng)
    J = torch.zeros(p, p).index_put((*torch.tensor(edges).T,), weights / 2)
    J = J + J.T
    sparse, listed = J.to_sparse(), list(zip(edges, weights.tolist(), strict=True))
    return tm.FactorGraph(p, [tm.Factor(edges, coupled, weights)], SPINS), {
        "`x @ J`": lambda x: ((x @ J) * x).sum(-1),
        "sparse storage": lambda x: (torch.sparse.mm(sparse, x.T).T * x).sum(-1),
        "a loop": lambda x: sum(weight * x[:, i] * x[:, j] for (i, j), weight in listed),
    }


def traced(function, like):
    model = tm.LogDensity(function, p=like.p, support=like.support)
    assert model.traced, model
    return model


def rows_of(model, rows, device):
    """Beyond a hundred they repeat, which costs the sampler the same."""
    real = isinstance(model.support[0], tm.Real)
    return (chain(model.p) if real else model).sample(100, seed=0).repeat(rows // 100, 1).to(device)


def against_factors(device, p, rows):
    for name, (model, functions) in {
        f"t5 chain, p {p}": student_chain(p),
        f"5-state chain, p {p}": discrete_chain(p),
        f"neural chain, p {p // 5}": neural_chain(p // 5),
        f"t5 tree, p {p}": tree(p),
        "Ising 10x10": grid(10, 10),
        f"Ising {p // 4}x4": grid(p // 4, 4),
        f"sparse Ising, p {p}": ising_matrix(p),
    }.items():
        X = rows_of(model, rows, device)
        written = tm.Metro(model, device=device)
        for how, function in functions.items():
            # In turns, so that a slow spell of the machine falls on both.
            samplers = written, tm.Metro(traced(function, model), device=device)
            times = [[once(partial(one.sample, X, 0), device)[1] for one in samplers] for _ in range(6)]
            theirs, ours = np.min(times, 0)
            yield f"{name}, by {how}, over its factors", f"{ours / theirs:.2f}x ({shown(ours)})"

    model, functions = student_chain(p)
    X = rows_of(model, rows, device)
    written, built_in = (sampling_seconds(tm.Metro(one, device=device), X) for one in (model, chain(p)))
    yield (
        f"t5 chain, p {p}, as factors, over the built-in one",
        f"{written / built_in:.2f}x ({shown(written)})",
    )
    hidden = tm.LogDensity(lambda x: functions["slices"](torch.from_numpy(x.numpy())), model.graph)
    X, proposal = rows_of(model, 100, "cpu")[:10], tm.MultipleTry(step=1.0)
    slow, fast = (sampling_seconds(tm.Metro(one, proposal), X) for one in (hidden, model))
    yield f"t5 chain, p {p}, not traced, multiple-try, 10 rows", f"{slow / fast:.0f}x ({shown(slow)})"


def tracing(device, p, rows):
    for name, (model, functions), how in [
        (f"t5 chain, p {p:,}", student_chain(p), "slices"),
        (f"t5 tree, {p // 10:,} edges", tree(p // 10 + 1), "a loop"),
        (f"sparse Ising, {p // 10:,} edges", ising_matrix(p // 20 + 6), "a loop"),
    ]:
        found, duration = once(partial(traced, functions[how], model))
        sampler, X = tm.Metro(found, device=device), rows_of(model, rows, device)
        sampling = once(partial(sampler.sample, X, 0), device)[1]
        yield (
            f"tracing the {name}, by {how}",
            f"{shown(duration)}, {duration / sampling:.2g} of {rows:,} rows",
        )

    peaks = []
    for size in (p, 10 * p):
        model, functions = student_chain(size)
        tracemalloc.start()  # it sees NumPy's arrays, which hold the trace
        traced(functions["slices"], model)
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    yield f"the trace's memory at p {p:,}, and at ten times that", "{:.0f} MiB, {:.0f} MiB".format(*peaks)


def cuts(device, side, rows):
    pairs = torch.combinations(torch.arange(side))
    wells = tm.Factor(torch.arange(side)[:, None], lambda a: -(a**4))
    dense = tm.FactorGraph(side, [wells, tm.Factor(pairs, coupled, 0.02)])
    for name, model in (
        (f"Ising {side}x{side}", tm.Ising.grid((side, side), 0.2)),
        (f"{side} real variables, all joined", dense),
    ):
        X = rows_of(model, rows, device)
        with warnings.catch_warnings(action="ignore"):
            default, narrow = (tm.Metro(model, max_width=width, device=device) for width in (None, 8))
        ours, theirs = sampling_seconds(default, X), sampling_seconds(narrow, X)
        cut = f"width {default.width}, {default.held_share:.0%} held"
        yield f"{name}, default cut over `max_width=8`", f"{ours / theirs:.1f}x ({shown(ours)}; {cut})"


def measure(device, quick):
    p, rows = (40, 100) if quick else (500, 1000)
    yield from against_factors(device, p, rows)
    yield from tracing(device, 20 * p, 10 * rows)
    yield from cuts(device, 30, rows)
