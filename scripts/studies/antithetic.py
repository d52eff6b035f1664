"""The mean absolute correlation of the self-tuned antithetic proposal, beside the paper's method."""

import torchmetro as tm

from .common import discrete_chain, markdown

# For each part: the model on side * side columns, and the paper's method for it.
PARTS = {
    "t5-0.6": lambda side: (tm.StudentTChain([0.6] * (side**2 - 1), 5), tm.MultipleTry()),
    "t5-0.95": lambda side: (tm.StudentTChain([0.95] * (side**2 - 1), 5), tm.MultipleTry()),
    "asymmetric-0.6": lambda side: (tm.AsymmetricChain([0.6] * (side**2 - 1)), tm.MultipleTry()),
    "discrete-0.3": lambda side: (discrete_chain(0.3, p=side**2), tm.MultipleTry(step=2)),
    "ising-0.2": lambda side: (tm.Ising.grid((side, side), 0.2), tm.SCIP()),
    "ising-0.3": lambda side: (tm.Ising.grid((side, side), 0.3), tm.SCIP()),
}


def run(options):
    n, side = (500, 3) if options.quick else (6000, 10)
    rows = []
    for name in options.only:
        model, papers = PARTS[name](side)
        X = model.sample(n, seed=0)
        knockoffs = (tm.Metro(model, proposal).sample(X, seed=0) for proposal in (papers, tm.Antithetic()))
        rows.append([name, *(f"{tm.mac(X, Xk):.3f}" for Xk in knockoffs)])
    yield markdown(f"MAC, {n:,} x {side**2}", ["model", "the paper's method", "`Antithetic()`"], rows)
