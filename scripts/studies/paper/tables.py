"""Saved measurements as data frames, and the summaries that are printed and drawn."""

import numpy as np
import pandas as pd

from ..common import markdown
from .records import Record

POOL = 50  # columns


def frame(name: str, records: list[Record]) -> pd.DataFrame:
    """One row per measurement, with `mac` as the experiment is scored."""
    rows = pd.DataFrame([{**record, **record["setting"]} for record in records]).drop(columns="setting")
    sampled = rows.dropna(subset="correlations")
    if name == "discrete":
        rows["plain"] = rows.mac
        rows["signed"] = sampled.correlations.map(np.mean)
        rows.loc[sampled.index, "mac"] = sampled.correlations.map(pooled_mac)
    if name == "ising":
        sites = sampled.correlations.map(lambda values: abs(square(values)))
        rows["interior"] = sites.map(lambda r: r[1:-1, 1:-1].mean())
        rows["edges"] = sites.map(lambda r: np.mean([r[[0, -1], 1:-1], r.T[[0, -1], 1:-1]]))
        rows["corners"] = sites.map(lambda r: r[[0, -1]][:, [0, -1]].mean())
    return rows


def pooled_mac(correlations: list[float]) -> float:
    """The MAC of a homogeneous chain, from mean correlations over stretches of it.

    Near zero, the plain MAC is mostly noise of size 0.8 / sqrt(n), which pooling shrinks fivefold.
    Odd and even columns are pooled apart, since a knockoff that moves far can leave the next one less room.
    """
    stretches = np.array_split(correlations, max(1, len(correlations) // POOL))
    return float(np.mean([abs(stretch[parity::2].mean()) for stretch in stretches for parity in (0, 1)]))


def square(values: list[float]) -> np.ndarray:
    return np.reshape(values, (round(len(values) ** 0.5), -1))


def best(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    return rows.loc[rows.groupby(by).mac.idxmin()]


def comparison(rows: pd.DataFrame, by: list[str], tuning: list[str]) -> pd.DataFrame:
    """Each method's lowest MAC for each model, and the multiple-try setting that gave it."""
    winners = best(rows.dropna(subset="mac"), [*by, "method"])
    table = winners.pivot(index=by, columns="method", values="mac")
    if tuning:
        table = table.join(winners[winners.method == "MultipleTry"].set_index(by)[tuning])
    return table.join(rows.groupby(by).se.max().rename("largest se"))


def summaries(name: str, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    tries, methods = rows[rows.method == "MultipleTry"], dict(list(rows.groupby("method")))
    if name == "discrete":
        sweep = tries.query("states == 5 and m == 4 and step == 1 and alpha <= 0.15")
        by_m = tries.query("gamma == 0.999").pivot(
            index=["states", "step", "m"], columns="alpha", values="mac"
        )
        return {
            "best MAC": comparison(rows, ["states", "alpha"], ["m", "step", "gamma", "plain"]),
            "multiple-try by alpha": by_m,
            "MAC by gamma": sweep.pivot(index="alpha", columns="gamma", values="mac"),
            "mean correlation by gamma": sweep.pivot(index="alpha", columns="gamma", values="signed"),
        }
    if name == "ising":
        sites = ["beta", "width", "mac", "interior", "edges", "corners", "se"]
        return {
            "MAC": comparison(small_ising(rows), ["beta"], []),
            "SCIP": methods["SCIP"].set_index("side")[sites],
            "bounds": methods["bound"].set_index("side")[["beta", "n", "mac", "bias"]],
            "mixing": methods["mixing"].set_index("beta")[["n", "sweeps", "z"]],
            "against Onsager": methods["Onsager"].set_index("beta")[["simulated", "se", "exact"]],
        }
    if name == "gibbs":
        winners = best(tries, ["beta", "width", "m"])
        return {
            "best MAC": comparison(rows, ["beta"], ["m", "step", "width"]),
            "multiple-try by beta": winners.pivot(index=["width", "m"], columns="beta", values="mac"),
            "bounds": methods["bound"].set_index("beta")[["n", "mac", "bias"]],
            "mixing": methods["mixing"].set_index("beta")[["n", "sweeps", "z"]],
        }
    return {
        "best MAC": comparison(rows, ["rho"], ["m", "step"]),
        "multiple-try by step": tries.pivot(index=["rho", "m"], columns="step", values="mac"),
    }


def as_markdown(title: str, table: pd.DataFrame) -> str:
    table = table.round(4).reset_index()
    return markdown(title, list(table), table.itertuples(index=False))


def small_ising(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows.side == rows.side.min()]
