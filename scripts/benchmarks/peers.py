"""Against knockpy 1.3.5. Set-up is left out on both sides, except where a row says otherwise."""

import warnings

import networkx as nx
import numpy as np
import torch
from workloads import chain, once, sampling_seconds, seconds, shown, small_ising

import torchmetro as tm


def versus(theirs, ours):
    return f"{theirs / ours:.0f}x ({shown(ours)} against {shown(theirs)})"


def log_prob(x):
    """The t5 chain, as a user would write it."""
    innovations = torch.cat([x[:, :1], (x[:, 1:] - 0.6 * x[:, :-1]) / 0.8], 1)
    return -3 * (innovations.square() / 3).log1p().sum(-1)


def by_default(device, p, rows):
    """Each with its own defaults, from the model's description to the knockoffs."""
    from knockpy import metro

    X, covariance = chain(p).sample(rows, seed=0), chain(p).covariance().numpy()

    def plain():
        return tm.Metro(tm.LogDensity(log_prob, p=p), device=device).sample(X, seed=0)

    np.random.seed(0)
    knockoffs, theirs = once(
        lambda: metro.ARTKSampler(X=X.numpy(), Sigma=covariance, df_t=5).sample_knockoffs()
    )
    macs = f"; MAC {tm.mac(X, plain()):.3f} against {tm.mac(X.numpy(), knockoffs):.3f}"
    name = f"t5 chain, p {p}, n {rows:,}, a plain torch function"
    yield f"{name}, with set-up", versus(theirs, seconds(plain, device)) + macs
    sampler = tm.Metro(tm.LogDensity(log_prob, p=p), device=device)
    yield f"{name}, each further call", shown(sampling_seconds(sampler, X.to(device)))


def against_knockpy(device, p, rows):
    from knockpy import metro, smatrix

    model = chain(p)
    covariance = model.covariance().numpy()
    theirs = once(lambda: smatrix.compute_smatrix(covariance, method="sdp"))[1]
    yield f"SDP s-vector, p {p}", versus(theirs, seconds(lambda: tm.s_vector(covariance, "sdp")))

    s = 0.999 * tm.s_vector(covariance, "sdp")  # knockpy needs it clear of the boundary
    sampler = tm.Metro(model, tm.CovarianceGuided(s=s), device=device)
    X = model.sample(rows, seed=0)
    peer = metro.ARTKSampler(X=X.numpy(), Sigma=covariance, df_t=5, S=np.diag(s))
    measured = versus(once(peer.sample_knockoffs)[1], sampling_seconds(sampler, X.to(device)))
    yield f"t5 chain, p {p}, covariance-guided, n {rows:,}", measured

    model = small_ising()
    X, sampler = model.sample(rows, seed=0), tm.Metro(model, max_width=5, device=device)
    # knockpy's potential is -c |a - b|, which on -1 and +1 is the Ising one with coupling c.
    couplings = 0.3 * nx.to_numpy_array(model.graph)
    peer = metro.GibbsGridSampler(X.double().numpy(), couplings, model.covariance().numpy(), max_width=5)
    knockoffs, theirs = once(peer.sample_knockoffs)
    macs = f"; MAC {tm.mac(X, sampler.sample(X, seed=0)):.3f} against {tm.mac(X.numpy(), knockoffs):.3f}"
    measured = versus(theirs, sampling_seconds(sampler, X.to(device))) + macs
    yield f"Ising 10x10, width 5, n {len(X):,}", measured


def measure(device, quick):
    p, rows = (40, 100) if quick else (500, 1000)
    with warnings.catch_warnings(action="ignore"):
        yield from by_default(device, p, rows)
        yield from against_knockpy(device, p, rows)
