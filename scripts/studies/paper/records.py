"""Measurements, each saved as it is made so that none is made twice."""

import json
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchmetro as tm

Record = dict[str, Any]


def read_records(path: Path) -> list[Record]:
    """A line without its newline was cut short by an interruption, and is left out."""
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


class Experiment:
    """One experiment's file of results: a line of JSON for each setting."""

    def __init__(self, path: Path, quick: bool) -> None:
        self.path, self.quick = path, quick
        self.records = read_records(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            with path.open("rb+") as file:
                file.truncate(file.read().rfind(b"\n") + 1)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def grid(self, values: Sequence, quick: int = 2) -> Sequence:
        return values[:quick] if self.quick else values

    def antithetic(self) -> Any:
        """Self-tuning, unless the pilot would take longer than the whole quick study."""
        return tm.Antithetic(0.6 if self.quick else None)

    def record(self, setting: Record, work: Callable[[], Record]) -> None:
        if any(record["setting"] == setting for record in self.records):
            return
        self.records.append({"setting": setting, **work()})
        with self.path.open("a") as file:
            file.write(json.dumps(self.records[-1]) + "\n")


class Case:
    """A model, and rows simulated from it that all its samplers share."""

    def __init__(self, experiment: Experiment, model: Any, n: int, **labels: Any) -> None:
        self.experiment, self.model, self.labels = experiment, model, labels
        self.rows = cache(lambda: model.sample(n, seed=0))

    def note(self, method: str, work: Callable[[], Record]) -> None:
        self.experiment.record({**self.labels, "method": method}, work)

    def run(self, proposal: Any, *, n: int | None = None, width: int | None = None, **tuning: Any) -> None:
        def work() -> Record:
            X = self.rows()[:n]
            sampler = tm.Metro(self.model, proposal, max_width=width, progress=False)
            return {**measure(X, sampler.sample(X, seed=1)), "held": sampler.held_share}

        setting = {**self.labels, "method": type(proposal).__name__, "width": width, **tuning}
        self.experiment.record(setting, work)


def measure(X: Tensor, Xk: Tensor) -> Record:
    """The MAC and each column's correlation.

    The standard error comes from each row's influence on the MAC, so it allows for dependent columns.
    """
    a, b = ((side - side.mean(0)) / side.std(0, correction=0) for side in (X.double(), Xk.double()))
    correlations = (a * b).mean(0)
    influence = ((a * b - correlations * (a**2 + b**2) / 2) * correlations.sign()).nanmean(1)
    return {
        "n": len(X),
        "mac": tm.mac(X, Xk),
        "se": float(influence.std()) / len(X) ** 0.5,
        "correlations": np.round(correlations.numpy(), 4).tolist(),
    }


def exact_bound(model: Any) -> Record:
    return {"mac": tm.mac_lower_bound(model.covariance())}


def square_bound(squares: Tensor) -> Record:
    """The SDP bound from (n, side, side) draws of a law that has the eight symmetries of a square.

    Noise in the covariance raises the bound roughly as 1 / n. Its rise on halving the rows estimates that.
    """

    def bound(some: Tensor) -> float:
        sites = torch.arange(some[0].numel()).reshape(some[0].shape)
        images = [side.rot90(turns).flatten() for side in (sites, sites.T) for turns in range(4)]
        covariance = torch.cov(some.flatten(1).double().T)
        return tm.mac_lower_bound(sum(covariance[image][:, image] for image in images) / 8)

    whole = bound(squares)
    return {"mac": whole, "n": len(squares), "bias": sum(map(bound, squares.chunk(2))) / 2 - whole}
