"""The whole library on scikit-learn's handwritten digits, on one screen."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
import torch

from .. import diagnostics, selection
from ..selection.knockoffs import fitted_sampler
from .commands import own_device

_SIMULATED_ROWS, _RUNS = 600, 8


def demo(arguments: Namespace) -> None:
    from sklearn.datasets import load_digits

    seed, device = arguments.seed, own_device(arguments.device)
    X, digit = load_digits(return_X_y=True, as_frame=True)
    X = X.astype("float32")
    print(f"Handwritten digits (UCI, through scikit-learn): {len(X):,} images of {X.shape[1]} pixels.")
    print("Which pixels tell the digits apart, given all the others?\n", flush=True)

    start = time.perf_counter()
    sampler = fitted_sampler(X, device=device, progress=False)
    result = selection.select(X, digit, sampler=sampler, seed=seed, task="classification")
    for row in np.where(np.isin(np.arange(X.shape[1]), result.selected), "#", ".").reshape(8, 8):
        print("   ", *row)
    seconds = time.perf_counter() - start
    print(f"\nSelected {len(result.selected)} of {X.shape[1]} pixels (#) at FDR 0.1, in {seconds:.0f} s.\n")

    simulated = sampler.model.sample(_SIMULATED_ROWS, seed, dtype=torch.float32)
    exact = diagnostics.diagnose(simulated, sampler.sample(simulated, seed), seed=seed)
    real = diagnostics.diagnose(X, result.knockoffs, seed=seed)
    print(f"Swap test of the sampler, on rows from the fitted model: {_verdict(exact, 'failed')}")
    print(f"Swap test of that model, on the real images: {_verdict(real, 'misfit found')}")
    print(f"What misfit costs, with {_RUNS} outcomes of known cause planted in these images:", flush=True)
    for outcome in ("linear", "nonlinear"):
        study = diagnostics.planted_study(X, outcome=outcome, runs=_RUNS, sampler=sampler, seed=seed)
        figures = f"power {study.power:.2f} ± {study.power_se:.2f}, FDR {study.fdr:.2f} ± {study.fdr_se:.2f}"
        print(f"    {outcome:<10} {figures} (asked: 0.1)", flush=True)


def _verdict(diagnosis: Any, otherwise: str) -> str:
    return f"{'passed' if diagnosis.passed else otherwise} (p = {diagnosis.p_value:.2g})"
