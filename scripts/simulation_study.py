"""Check that the Markov chains behind `model.sample` mix, and time them.

Grids that are narrow enough are compared with exact draws. Wider ones are compared with chains run four times
as long. The figure is the largest z-score over the energy, the level, a long-range product and the spread.
"""

import argparse
import math
import time
from unittest import mock

import networkx as nx
import torch

import torchmetro as tm
from torchmetro._noise import generator
from torchmetro.models.simulation import burn_in
from torchmetro.models.simulation.junction import simulate_exactly

CRITICAL = math.asinh(1) / 2


def summaries(model, x):
    middle = (model.support[0].low + model.support[0].high) / 2
    return torch.stack([model.log_prob(x), (x.mean(1) - middle).abs(), x[:, 0] * x[:, -1], x.var(1)], 1)


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def compare(name, model, n):
    x, seconds = timed(lambda: model._run_chains(n, generator(0)))
    reference, kind = simulate_exactly(model, n, generator(1)), "exact draws"
    if reference is None:
        needed = burn_in._sweeps_needed
        with mock.patch.object(burn_in, "_sweeps_needed", lambda dynamics: 4 * needed(dynamics)):
            reference, kind = model._run_chains(n, generator(1)), "longer chains"
    a, b = summaries(model, x), summaries(model, reference)
    z = ((a.mean(0) - b.mean(0)).abs() / ((a.var(0) + b.var(0)) / n).sqrt()).max()
    print(f"{name}, {n} rows: {seconds:.1f} s, largest z {z:.1f} against {kind}", flush=True)


def student_chain(x):
    return -3 * torch.log1p(torch.cat([x[:, :1], (x[:, 1:] - 0.6 * x[:, :-1]) / 0.8], 1) ** 2 / 3).sum(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    n = 100 if parser.parse_args().quick else 1000
    torch.set_num_threads(1)
    compare("Ising 10x10, beta 0.5", tm.Ising.grid((10, 10), 0.5), 4 * n)
    compare("Ising 15x15, critical", tm.Ising.grid((15, 15), CRITICAL), 4 * n)
    compare("Ising 32x32, critical", tm.Ising.grid((32, 32), CRITICAL), n // 2)
    for beta in (0.003, 0.03, 0.3):
        compare(f"Gibbs 10x10, 20 states, beta {beta}", tm.GibbsGrid((10, 10), 20, beta), n)
    seconds = timed(lambda: tm.Ising.grid((100, 100), 0.3).sample(n, seed=0))[1]
    print(f"Ising 100x100, beta 0.3, {n} rows: {seconds:.1f} s")
    for p in (500, 5000):
        model, seconds = timed(lambda p=p: tm.LogDensity(student_chain, nx.path_graph(p)))
        print(
            f"LogDensity t chain, p {p}: check {seconds:.1f} s, pilot {timed(model._scales)[1]:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
