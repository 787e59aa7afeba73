"""The default fit beside CatBoost, XGBoost and EBM on the public tables, for the manual.

It needs --data, with peers.txt. It prints the table of docs/benchmarks.md, and draws its pictures.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.harness import ROOT, options
from bench.problems.public_tables import tables_in
from bench.quality.unseen_rows import measure

PICTURES = ROOT / "docs" / "pictures"
PEERS = {"catboost": ("CatBoost", "o"), "xgboost": ("XGBoost", "s"), "ebm": ("EBM", "^")}
KINDS = {
    "regression": "Regression",
    "binary": "Two classes",
    "multiclass": "More classes",
    "counts": "Counts",
}
SHOWN_RATIOS = (0.6, 1.4)  # any beyond them is drawn at the edge


def loss_ratios(results: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Divide our loss by each peer's, by table."""
    peers = pd.read_csv(folder / "peers.txt").pivot_table("loss", "set", "model")
    return peers.reindex(results.index)[list(PEERS)].rdiv(results.loss, axis=0)


def describe(ratios: pd.Series) -> str:
    """Give the cells of a row: wins, the median, its range without any one table, and the worst."""
    medians = [ratios.drop(name).median() for name in ratios.index]
    return (
        f"{np.sum(ratios < 1)} of {len(ratios)} | {ratios.median():.3f} | "
        f"{min(medians):.3f} to {max(medians):.3f} | {ratios.max():.2f}, {ratios.idxmax()}"
    )


def print_tables(results: pd.DataFrame, ratios: pd.DataFrame) -> None:
    print("| target | peer | we win | median | without any one table | worst |")
    for kind, title in KINDS.items():
        for peer, (name, _) in PEERS.items():
            if len(known := ratios[peer][results.kind == kind].dropna()):
                print(f"| {title} | {name} | {describe(known)} |")
    times = (results.seconds / results.peer_seconds).dropna()
    print(f"| Fit time | CatBoost | {describe(times)} |")


def draw_losses(results: pd.DataFrame, ratios: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    is_regression = results.kind == "regression"
    panels = {"Regression: RMSE": is_regression, "Classes and counts: deviance": ~is_regression}
    for ax, (title, rows) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        shown = ratios[rows].dropna(how="all")
        shown = shown.loc[shown.max(axis=1).sort_values(ascending=False).index]
        for number, (peer, (name, marker)) in enumerate(PEERS.items()):
            clipped = shown[peer].clip(*SHOWN_RATIOS)
            ax.plot(clipped, shown.index, marker, color=f"C{number}", alpha=0.8, label=name)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(title=title, xlabel="our loss over the peer's; left of 1 we win")
        ax.set_xlim(SHOWN_RATIOS[0] - 0.02, SHOWN_RATIOS[1] + 0.02)
        _tidy(ax)
    ax.legend(loc="upper right")
    return figure


def draw_times(results: pd.DataFrame) -> Figure:
    timed = results.dropna(subset="peer_seconds").sort_values("peer_seconds", ascending=False)
    figure = Figure(figsize=(6, 5.5), layout="constrained")
    ax = figure.subplots()
    ax.plot(timed.peer_seconds, timed.index, "o", color="C0", label="CatBoost")
    ax.plot(timed.seconds, timed.index, "D", color="C3", label="anova-gpu")
    ax.set(title="Time to fit a regression", xlabel="CPU seconds on one thread", xscale="log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(loc="upper right")
    _tidy(ax)
    return figure


def _tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#eeeeee")
    ax.tick_params(axis="y", labelsize=8)
    ax.margins(y=0.02)


if __name__ == "__main__":
    arguments = options(__doc__, needs_data=True)
    if arguments.data is None:
        raise SystemExit("give --data, the folder of the tables")
    tables = tables_in(arguments.data)
    jobs = (delayed(measure)(table, ["times"], arguments.device) for table in tables)
    results = pd.DataFrame(Parallel(n_jobs=-1, batch_size=1)(jobs)).set_index("set")
    ratios = loss_ratios(results, arguments.data)
    print(results.join(ratios).to_string(float_format="{:.5g}".format))
    print_tables(results, ratios)
    draw_losses(results, ratios).savefig(PICTURES / "peers-loss.png", dpi=100)
    draw_times(results).savefig(PICTURES / "peers-time.png", dpi=100)
