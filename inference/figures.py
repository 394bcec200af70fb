"""The paper's figures, from simulated data and from the records of the size and power studies."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import lgmm_ppl as lgmm
from inference import power, size
from inference.runner import FOLDER, QUICK_CENTERS, Study


def _density(mixture: pd.DataFrame, x: np.ndarray) -> np.ndarray:
    return stats.norm.pdf(x[:, None], mixture["mean"], mixture["sd"]) @ mixture["weight"].to_numpy()


def _random_effects(axes: np.ndarray, centers: int | None) -> None:
    sim, x = lgmm.simulate("model1", centers=centers), np.linspace(-8, 5, 300)
    for ax, count in zip(axes, (1, 2), strict=False):
        fit = lgmm.fit(sim.formula, sim.data, count)
        ax.plot(x, _density(sim.mixture, x), "k", label="true")
        ax.plot(x, _density(fit.mixture, x), "--", label="fitted")
        ax.plot(x, stats.gaussian_kde(fit.centers["gamma"], 0.2)(x), "-.", label="of predictions")
        ax.set(title=f"Model 1 fitted with C = {count}", xlabel="gamma", ylabel="Density")
        ax.set_ylim(0, 1.3 * ax.get_ylim()[1])  # room for the legend
    for name, dashes in (("model3", "-"), ("model4", "--")):
        axes[2].plot(x, _density(lgmm.simulate(name, centers=2).mixture, x), dashes, label=f"Model {name[-1]}")
    axes[2].set(title="The power studies' mixtures", xlabel="gamma", ylabel="Density")


def _statistic(ax: Axes, study: Study, case: str, title: str, folder: Path, quick: bool) -> None:
    records = [record for record in study.records(folder, quick) if record["case"] == case and "error" not in record]
    ax.set(title=f"{title} ({len(records):,} replicates)", xlabel="Statistic", ylabel="Density")
    if records:
        statistics = [record["statistic"] for record in records]
        edges = np.linspace(0, max(15, *statistics), 31)
        ax.hist(statistics, edges.tolist(), density=True, color="0.75", label="simulated")
        heights = np.histogram(np.concatenate([record["null_draws"] for record in records]), edges, density=True)[0]
        ax.plot((edges[1:] + edges[:-1]) / 2, heights, "k", label="asymptotic null")


def _registry(axes: np.ndarray, centers: int | None) -> None:
    sim = lgmm.simulate("registry", centers=centers)
    fit = lgmm.fit(sim.formula, sim.data, 2)
    axes[0].hist(sim.centers["size"], 30, color="0.75")
    axes[0].set(title="Simulated registry: centre sizes", xlabel="Patients", ylabel="Centres")
    lgmm.plots.mixture(fit, axes[1]).set_title("Simulated registry: fitted mixture")
    lgmm.plots.shrinkage(fit, axes[2]).set_title("Simulated registry: shrinkage")


def draw(folder: Path = FOLDER, quick: bool = False) -> Figure:
    figure, centers = Figure((12, 12), layout="constrained"), QUICK_CENTERS if quick else None
    axes = figure.subplots(4, 3)
    _random_effects(axes[0], centers)
    for order, ax in enumerate(axes[1], 1):
        _statistic(ax, size.STUDY, f"T{order}-282", f"T{order} under Model {order - 1}", folder, quick)
    for order, ax in zip((1, 2), axes[2], strict=False):
        _statistic(ax, power.STUDY, f"model{order + 2}-stated", f"T{order} under Model {order + 2}", folder, quick)
    axes[2, 2].remove()
    _registry(axes[3], centers)
    for ax in figure.axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False, fontsize=9)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m inference.figures", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=FOLDER, help="folder of the records, and for figures.png (%(default)s)"
    )
    parser.add_argument("--quick", action="store_true", help="small data sets and the quick records")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    draw(options.out, options.quick).savefig(options.out / "figures.png", dpi=80)
