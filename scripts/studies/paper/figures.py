"""The pictures, drawn from saved measurements alone."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .grids import ISING_BETA
from .tables import best, small_ising, square

STYLES: dict[str, dict[str, Any]] = {
    "bound": {"label": "SDP bound", "color": "black", "linestyle": "--"},
    "SCIP": {"label": "SCIP", "color": "tab:red", "linestyle": "-."},
    "CovarianceGuided": {"label": "covariance-guided", "color": "tab:orange", "linestyle": (0, (1, 1))},
    "Antithetic": {"label": "antithetic", "color": "tab:green", "linestyle": ":"},
    "MultipleTry": {"label": "best multiple-try", "color": "tab:blue"},
}
BLUES = {1: "#9ecae1", 2: "#4fa3d1", 4: "#1461a8", 8: "#3f007d"}  # by m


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


PICTURES = {"gaussian": continuous, "discrete": discrete, "ising": ising}
