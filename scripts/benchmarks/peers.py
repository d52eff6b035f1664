"""Against knockpy 1.3.5. Set-up is left out on both sides."""

import warnings

import networkx as nx
import numpy as np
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


def measure(device, quick):
    p, sizes = (40, (100, 1000)) if quick else (500, (1000, 10_000))
    with warnings.catch_warnings(action="ignore"):
        yield from against_knockpy(device, p, sizes)
