"""Against knockpy 1.3.5, and user-written models against a built-in one. Set-up is left out on both sides."""

import warnings

import networkx as nx
import numpy as np
import torch
from workloads import chain, once, sampling_seconds, seconds, shown, small_ising

import torchmetro as tm


def versus(theirs, ours):
    return f"{theirs / ours:.0f}x ({shown(ours)} against {shown(theirs)})"


def against_knockpy(device, p, sizes):
    from knockpy import metro, smatrix

    model = chain(p)
    covariance = model.covariance().numpy()
    theirs = once(lambda: smatrix.compute_smatrix(covariance, method="sdp"))[1]
    yield f"SDP s-vector, p {p}", versus(theirs, seconds(lambda: tm.s_vector(covariance, "sdp")))

    s = 0.999 * tm.s_vector(covariance, "sdp")  # knockpy needs it clear of the boundary
    sampler = tm.Metro(model, tm.CovarianceGuided(s=s), device=device)
    for rows in sizes:
        X = model.sample(rows, seed=0)
        peer = metro.ARTKSampler(X=X.numpy(), Sigma=covariance, df_t=5, S=np.diag(s))
        measured = versus(once(peer.sample_knockoffs)[1], sampling_seconds(sampler, X.to(device)))
        yield f"t5 chain, p {p}, covariance-guided, n {rows:,}", measured

    model = small_ising()
    X, sampler = model.sample(sizes[0], seed=0), tm.Metro(model, tm.SCIP(), max_width=5, device=device)
    # knockpy's potential is -c |a - b|, which on -1 and +1 is the Ising one with coupling c.
    couplings = 0.3 * nx.to_numpy_array(model.graph)
    peer = metro.GibbsGridSampler(X.double().numpy(), couplings, model.covariance().numpy(), max_width=5)
    knockoffs, theirs = once(peer.sample_knockoffs)
    macs = f"; MAC {tm.mac(X, sampler.sample(X, seed=0)):.3f} against {tm.mac(X.numpy(), knockoffs):.3f}"
    measured = versus(theirs, sampling_seconds(sampler, X.to(device))) + macs
    yield f"Ising 10x10, width 5, n {len(X):,}", measured


def user_written(device, p, rows):
    """The t5 chain as its textbook formula, with no thought for speed."""

    def innovation(z):
        return -3 * torch.log(1 + z * z / 3)

    def link(previous, current):
        return innovation((current - 0.6 * previous) / 0.8)

    def log_prob(x):
        return innovation(x[..., 0]) + link(x[..., :-1], x[..., 1:]).sum(-1)

    pairs = [[j, j + 1] for j in range(p - 1)]
    factors = tm.FactorGraph(p, [tm.Factor([[0]], innovation), tm.Factor(pairs, link)])
    black_box = tm.LogDensity(log_prob, nx.path_graph(p))
    covariance = chain(p).covariance()
    tries, guided = tm.MultipleTry(step=1.0), tm.CovarianceGuided(torch.zeros(p), covariance)
    for model, proposal, count in [
        (factors, tries, rows),
        (factors, guided, rows),
        (black_box, tries, rows // 100),
        (black_box, guided, rows),
    ]:
        X = chain(p).sample(count, seed=0).to(device)
        ours, built_in = (
            sampling_seconds(tm.Metro(m, proposal, device=device), X) for m in (model, chain(p))
        )
        name = f"{type(model).__name__} over the built-in chain, {type(proposal).__name__}, n {count:,}"
        yield name, f"{ours / built_in:.2f}x the time ({shown(ours)})"


def measure(device, quick):
    p, sizes = (40, (100, 1000)) if quick else (500, (1000, 10_000))
    with warnings.catch_warnings(action="ignore"):
        yield from against_knockpy(device, p, sizes)
    yield from user_written(device, p, sizes[0])
