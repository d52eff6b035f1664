"""The whole library on scikit-learn's handwritten digits."""

import time
from argparse import Namespace
from typing import Any

import torch

from .. import diagnostics, fitting, gaussian, selection
from ..sampler import Metro
from .commands import own_device

_SIMULATED_ROWS = 600


def demo(arguments: Namespace) -> None:
    from sklearn.datasets import load_digits

    seed, device = arguments.seed, own_device(arguments.device)
    X, digit = load_digits(return_X_y=True, as_frame=True)
    X = X.astype("float32")
    print(f"Handwritten digits (UCI, through scikit-learn): {len(X):,} images of {X.shape[1]} pixels\n")

    start = time.perf_counter()
    model = fitting.fit(X)
    sampler = Metro(model, device=device, progress=False)
    print(f"{model.fit_report}\nFitted and planned in {time.perf_counter() - start:.1f} s\n", flush=True)

    start = time.perf_counter()
    knockoffs = sampler.sample(X, seed)
    rate = len(X) / (time.perf_counter() - start)
    print(f"Width            {sampler.width}")
    print(f"Rows per second  {rate:,.0f}")
    print(
        f"MAC              {gaussian.mac(X, knockoffs):.3f} (1 is a copy; lower tends to give more power)\n"
    )

    simulated = model.sample(_SIMULATED_ROWS, seed, dtype=torch.float32)
    exact = diagnostics.diagnose(simulated, sampler.sample(simulated, seed), seed=seed)
    real = diagnostics.diagnose(X, knockoffs, seed=seed)
    print(f"Swap check on rows simulated from the model, a test of the sampler: {_verdict(exact)}")
    print(f"Swap check on the real images, a test of the model's fit:           {_verdict(real)}")
    if not real.passed:
        print("The model misses some of the images' structure, so the FDR below is approximate.")

    print("\nWhich pixels tell the ten digits apart, given all the others?", flush=True)
    print(selection.select(X, digit, fdr=0.1, sampler=sampler, seed=seed))


def _verdict(diagnosis: Any) -> str:
    return f"{'passed' if diagnosis.passed else 'failed'} (p = {diagnosis.p_value:.3g})"
