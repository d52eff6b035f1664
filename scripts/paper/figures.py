"""The figures, drawn from saved measurements alone."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .grids import ISING_BETA
from .tables import best, small_ising, square

STYLES: dict[str, dict[str, Any]] = {
    "bound": {"label": "SDP bound", "color": "black", "linestyle": "--"},
    "SCIP": {"label": "SCIP", "color": "tab:red", "linestyle": "-."},
    "CovarianceGuided": {"label": "covariance-guided", "color": "tab:orange", "linestyle": (0, (1, 1))},
    "Antithetic": {"label": "antithetic", "color": "tab:green", "linestyle": ":"},
    "MultipleTry": {"label": "best multiple-try", "color": "tab:blue"},
}
BLUES = {1: "#9ecae1", 2: "#4fa3d1", 4: "#1461a8", 5: "#1461a8", 8: "#3f007d"}  # by m


def draw(name: str, rows: pd.DataFrame) -> dict[str, Figure]:
    if name == "discrete":
        return {name: discrete(rows), "discrete-tuning": discrete_tuning(rows)}
    if name == "ising":
        return {name: ising(rows), "ising-mixing": mixing(rows, "energy (agreeing edges x 2 beta)")}
    if name == "gibbs":
        return {name: gibbs(rows), "gibbs-mixing": mixing(rows, "sum of squared gaps")}
    return {name: continuous(rows)}


def panels(count: int, height: float = 3.4, width: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure((width * count, height), dpi=100, layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def curve(axis: Any, rows: pd.DataFrame, x: str, y: str = "mac", **style: Any) -> None:
    rows = rows.sort_values(x)
    axis.plot(rows[x], rows[y], marker="o", markersize=3, **style)


def best_curves(axis: Any, rows: pd.DataFrame, x: str) -> None:
    for method, style in STYLES.items():
        if (rows.method == method).any():
            curve(axis, best(rows[rows.method == method], [x]), x, **style)
    axis.set(xlabel=x, ylabel="MAC")
    axis.legend(fontsize=8)


def continuous(rows: pd.DataFrame) -> Figure:
    figure, axes = panels(rows.rho.nunique(), 3.7, 2.6)
    for axis, (rho, some) in zip(axes, rows.groupby("rho"), strict=True):
        for m, line in some.groupby("m"):
            curve(axis, line, "step", color=BLUES[m], label=f"multiple-try, m = {m:g}")
        for level in some[some.m.isna()].itertuples():
            axis.axhline(level.mac, **STYLES[level.method])
        axis.set(title=f"rho {rho}", xlabel="step")
    axes[0].set_ylabel("MAC")
    fullest = max(axes, key=lambda axis: len(axis.lines))
    figure.legend(*fullest.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9)
    return figure


def discrete(rows: pd.DataFrame) -> Figure:
    figure, (*axes, last) = panels(3)
    for axis, (states, some) in zip(axes, rows.groupby("states"), strict=True):
        best_curves(axis, some, "alpha")
        axis.set_title(f"K = {states}")
    for alpha, line in rows.query("states == 5 and m == 4 and step == 1 and alpha <= 0.15").groupby("alpha"):
        curve(last, line, "gamma", label=f"alpha {alpha:g}")
    last.set(title="K = 5, m = 4, step 1", xlabel="gamma", ylabel="MAC")
    last.legend(fontsize=8)
    return figure


def discrete_tuning(rows: pd.DataFrame) -> Figure:
    figure, axes = panels(2, 3.3, 4.5)
    for axis, (states, some) in zip(axes, rows.query("gamma == 0.999").groupby("states"), strict=True):
        table = some.pivot(index=["step", "m"], columns="alpha", values="mac")
        axis.imshow(table, cmap="Blues", vmin=0, vmax=1.4, aspect="auto")
        for (row, column), mac in np.ndenumerate(table):
            weight = "bold" if mac == table.iloc[:, column].min() else "normal"
            label = f"{mac:.2f}".removeprefix("0")
            axis.text(column, row, label, ha="center", va="center", fontsize=8, weight=weight)
        axis.set_xticks(range(table.shape[1]), [f"{alpha:g}" for alpha in table.columns])
        axis.set_yticks(range(len(table)), [f"{step:g}, {m:g}" for step, m in table.index])
        axis.set(title=f"MAC of multiple-try, K = {states}", xlabel="alpha", ylabel="step, m")
    return figure


def ising(rows: pd.DataFrame) -> Figure:
    figure, (left, middle, right) = panels(3)
    small, large = small_ising(rows), rows[rows.side == rows.side.max()]
    side, large_side = small.side.iloc[0], large.side.iloc[0]
    best_curves(left, small, "beta")
    left.set_title(f"{side} x {side}")

    uncut = small[(small.method == "SCIP") & (small.beta == ISING_BETA)].iloc[0]
    figure.colorbar(middle.imshow(square(uncut.correlations)), shrink=0.7)
    middle.set(title=f"correlation by site, beta {ISING_BETA}", xticks=[], yticks=[])

    curve(right, large[large.method == "SCIP"], "width", "interior", color="tab:red", label="SCIP on ribbons")
    right.axhline(uncut.interior, color="grey", label=f"SCIP, uncut {side} x {side}")
    right.axhline(
        large[large.method == "bound"].mac.item(), **STYLES["bound"] | {"label": "SDP bound of a window"}
    )
    right.set(title=f"{large_side} x {large_side}, beta {ISING_BETA}", xlabel="width", ylabel="interior MAC")
    right.legend(fontsize=8)
    return figure


def gibbs(rows: pd.DataFrame) -> Figure:
    figure, (left, right) = panels(2, 3.6, 4.6)
    curve(left, rows[rows.method == "bound"], "beta", **STYLES["bound"])
    for (width, m), some in rows.groupby(["width", "m"]):
        colour = BLUES[m] if width == 3 else "tab:purple"
        curve(left, best(some, ["beta"]), "beta", color=colour, label=f"width {width:g}, m = {m:g}")
    left.set(title="multiple-try, best step tried", xlabel="beta", ylabel="MAC", xscale="log")
    betas = sorted(rows.beta.unique())
    left.set_xticks(betas, [f"{beta:g}" for beta in betas])
    left.xaxis.set_minor_formatter(NullFormatter())
    left.legend(fontsize=8)
    for beta, line in rows.query("width == 3 and m == 1").groupby("beta"):
        curve(right, line, "step", label=f"beta {beta:g}")
    right.set(title="width 3, m = 1", xlabel="step", ylabel="MAC")
    right.legend(fontsize=8)
    return figure


def mixing(rows: pd.DataFrame, quantity: str) -> Figure:
    figure, (axis,) = panels(1, 2.8, 5)
    check = rows[rows.method == "mixing"].iloc[0]
    for start in ("ordered", "random"):
        axis.plot(np.arange(len(check[start])) + 1, check[start], label=f"{start} start")
    axis.set(title=f"beta {check.beta:g}, mean of {check.n:g} chains", xlabel="sweep", ylabel=quantity)
    axis.legend(fontsize=8)
    return figure
