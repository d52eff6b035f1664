"""A table, its outcome and its identifiers, to be written to files in many ways."""

import shlex

import numpy as np
import pandas as pd

from torchmetro.cli.arguments import build_parser
from torchmetro.cli.loading import load, open_data

N = 120
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 4)).round(3), columns=list("abcd")).assign(
    city=RNG.choice(["Bern", "Rome"], N)
)
Y = (X.a + X.b + RNG.normal(size=N) / 4).round(3).rename("y")
IDS = pd.Series([f"P{i:03}" for i in range(N)], name="patient")
ORDER = RNG.permutation(N)


def loaded(command):
    arguments = build_parser().parse_args(shlex.split(command))
    return load(open_data(arguments), arguments)
