"""The mean absolute correlation of the self-tuned antithetic proposal, beside the paper's method."""

import argparse

from proposal_study import discrete_chain

import torchmetro as tm

CASES = {
    "t5 chain, rho 0.6, p 100": (tm.StudentTChain([0.6] * 99, 5), tm.MultipleTry(), 0.535),
    "asymmetric chain, rho 0.6, p 100": (tm.AsymmetricChain([0.6] * 99), tm.MultipleTry(), 0.53),
    "discrete chain, K 5, alpha 0.3, p 100": (discrete_chain(0.3), tm.MultipleTry(step=2), 0.12),
    "Ising 10x10, beta 0.2": (tm.Ising.grid((10, 10), 0.2), tm.SCIP(), 0.06),
    "Ising 10x10, beta 0.3": (tm.Ising.grid((10, 10), 0.3), tm.SCIP(), 0.27),
    "t5 chain, rho 0.95, p 100": (tm.StudentTChain([0.95] * 99, 5), tm.MultipleTry(), None),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=6000)
    rows = parser.parse_args().rows
    print("| model | the paper's method | `Antithetic()` | target |\n|---|---|---|---|")
    for name, (model, papers, target) in CASES.items():
        X = model.sample(rows, seed=0)
        macs = (
            tm.mac(X, tm.Metro(model, proposal).sample(X, seed=0)) for proposal in (papers, tm.Antithetic())
        )
        print(f"| {name} | {' | '.join(f'{mac:.3f}' for mac in macs)} | {target or ''} |", flush=True)


if __name__ == "__main__":
    main()
