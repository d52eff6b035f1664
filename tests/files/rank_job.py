"""What each of the two ranks in test_ranks.py runs: several jobs, to start Python only once."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

import torchmetro as tm

folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])


class Faulty(tm.Metro):
    """Calls `fault` when rank 1 reaches its second shard, once the first is on disk."""

    def __init__(self, output, fault=None, rho=0.6):
        super().__init__(tm.GaussianChain([rho] * 4), tm.RandomWalk(1.0))
        self.output, self.fault, self.starts = output, fault, []

    def sample(self, X, seed=None, *, first_row=None):
        if first_row is not None:
            if self.fault and rank == 1 and self.starts:
                while not (folder / f"{self.output}.partial" / "00000001.done").exists():
                    time.sleep(0.01)
                self.fault()
            self.starts.append(first_row)
        return super().sample(X, seed, first_row=first_row or 0)


def job(output, source=folder / "X.npy", seed=7, timeout=60, report=None, **options):
    sampler = Faulty(output, **options)
    try:
        tm.sample_file(sampler, source, folder / output, seed, shard_rows=50, timeout=timeout)
        outcome = sampler.starts
    except Exception as error:
        outcome = str(error)
    (folder / f"{report or output}.{rank}.json").write_text(json.dumps(outcome))


def refuse():
    raise ValueError("a bad row")


def freeze():
    while not (folder / "frozen.npy.0.json").exists():
        time.sleep(0.05)


def note_writers(event, arguments):
    if event == "open" and str(arguments[0]).endswith("assembled"):
        (folder / f"writer.{rank}").touch()


sys.addaudithook(note_writers)
job("plain.npy")
job("text.csv", folder / "X.csv")
job("columns.parquet", folder / "X.parquet")
job("iterable.npy", np.array_split(np.load(folder / "X.npy"), 7))
job("unseeded.npy", seed=None)
job("mismatched.npy", rho=0.5 + rank / 10)
job("failed.npy", fault=refuse, report="failure")
job("failed.npy")
job("frozen.npy", fault=freeze, timeout=3)
job("killed.npy", fault=lambda: os.kill(os.getpid(), signal.SIGKILL))
