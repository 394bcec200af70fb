"""Plots of the population of centres: its fitted mixture, and what rests on it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter
from scipy import stats

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.fit import refit
from lgmm_ppl.fitting.view import View
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.results import Result, flags_of, view_in, word_of
from lgmm_ppl.report.plots.style import BLACK, BLUE, GREY, ORANGE
from lgmm_ppl.screening.directions import direction_words
from lgmm_ppl.screening.measures.ratios import ratio_table
from lgmm_ppl.screening.screen import screen_with_notes


def mixture(result: Result, ax: Axes | None = None) -> Axes:
    """The fitted density of gamma, its components, and a rug of the centres.

    Parameters
    ----------
    result : Analysis, Fit or Draws
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> ax = lgmm.plots.mixture(lgmm.fit(sim.formula, sim.data))
    """
    view = view_in(result)
    what = "Centre effect, less the centre terms' part" if len(view.center_coefficients) else "Centre effect (gamma)"
    ax = style.prepared(ax, what, "Density")
    if view.has_estimate:
        view = view.plugin
    gamma = view.mean_residual
    _draw_rug(ax, gamma)
    if view.mixture["sd"].max() == 0:
        ax.axvline(gamma[0], color=BLACK, label="no detectable variation")
        return style.legend(ax)

    weights, means, sds = np.array(view.mixtures).mean(axis=1)
    x = _density_grid(gamma, means, sds)
    densities = _weighted_densities(view, x)
    total = densities.sum(axis=0)
    ax.fill_between(x, total, color=GREY, alpha=0.25, lw=0, label=f"all {word_of(result).many}")
    for c, (density, weight) in enumerate(zip(densities, weights, strict=True)):
        color = (BLUE, ORANGE, style.GREEN, BLACK)[c % 4]
        ax.plot(x, density, color=color, ls=style.DASHES[c % 4], label=f"component {c + 1} ({weight:.1%})")
    ax.set_ylim(-0.06 * total.max())  # room for the rug
    return style.legend(ax)


def _draw_rug(ax: Axes, gamma: np.ndarray) -> None:
    """A tick for each centre. The more there are, the fainter they are."""
    count = len(gamma)
    heights = np.full(count, 0.025)  # as a share of the axes
    alpha = max(0.1, min(1, 80 / count))
    along_the_foot = ax.get_xaxis_transform()
    ax.plot(gamma, heights, "|", color=BLACK, alpha=alpha, ms=10, transform=along_the_foot, rasterized=count > 1000)


def _density_grid(gamma: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Evenly spaced points, and more within each component, so that a narrow one keeps its peak."""
    low = min(gamma.min(), (means - 3 * sds).min())
    high = max(gamma.max(), (means + 3 * sds).max())
    reach = np.ptp(gamma) / 2 + sds.min()  # a barely identified component would otherwise squeeze out the centres
    even = np.linspace(max(low, gamma.min() - reach), min(high, gamma.max() + reach), 600)
    within_components = means[:, None] + sds[:, None] * np.linspace(-4, 4, 81)
    within_components = np.clip(within_components, even[0], even[-1])
    return np.sort(np.concatenate([even, within_components.ravel()]))


def _weighted_densities(view: View, x: np.ndarray) -> np.ndarray:
    """weight_c f_c(x), as (components, points). With draws it is the posterior mean."""
    if view.has_draws:
        drawn = np.array(view.mixtures)  # (3, draws, components)
        thinning = max(1, drawn.shape[1] // 400)
        weights, means, sds = drawn[:, ::thinning, :, None]
        df = view.description["component_df"] or np.inf  # Student's t with infinite df is the Gaussian
        return (weights * stats.t.pdf(x, df, means, sds)).mean(axis=0)
    integral = view.estimate.integral
    evaluated = integral.parameterization.evaluate(integral.position, integral.hyper, x + view.model.shift)
    order = np.argsort(integral.mixture.means)
    return np.exp(evaluated.component_logs[order])


def shrinkage(result: Result, ax: Axes | None = None) -> Axes:
    """The mixture's predictions against a single Gaussian's, which pulls outlying centres towards the middle.

    With one component, it shows each centre's raw result being shrunk to its estimate.

    Parameters
    ----------
    result : Analysis, Fit or Draws
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> ax = lgmm.plots.shrinkage(lgmm.fit(sim.formula, sim.data))
    """
    view = view_in(result)
    if view.components == 1:
        return _raw_to_estimates(result, ax)
    gaussian = getattr(result, "gaussian", None) or refit(view.plugin, 1)
    ax = style.prepared(ax, "Centre effect under one Gaussian", "Centre effect under the mixture")
    middle = gaussian.centers["gamma"].mean()
    ax.axline((middle, middle), slope=1, color=GREY, ls="--", lw=1, label="no change")
    style.draw_centers(ax, gaussian.centers["gamma"], view.centers["gamma"], flags_of(result))
    return style.legend(ax)


def _raw_to_estimates(result: Result, ax: Axes | None) -> Axes:
    """A line joins each centre's raw result, above, to its estimate, below."""
    view = view_in(result)
    table = ratio_table(view)[0]
    is_ratio = "observed_ratio" in table
    measure = "ratio" if is_ratio else "difference"
    table = table.dropna(subset=f"observed_{measure}")
    raw = table[f"observed_{measure}"]
    smoothed = table[f"smoothed_{measure}"]
    size = table["expected"] if is_ratio else view.centers["size"][table.index]

    xlabel = "Observed over expected" if is_ratio else "Observed less expected"
    ax = style.prepared(ax, xlabel, "")
    lines = [[(before, 1), (after, 0)] for before, after in zip(raw, smoothed, strict=True)]
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.6, alpha=0.6, rasterized=len(raw) > 1000))
    areas = style.point_size(len(raw)) * np.sqrt(size / size.mean())
    label = f"larger marks are larger {word_of(result).many}"
    ax.scatter(raw, np.ones(len(raw)), s=areas, c=ORANGE, marker="s", zorder=3, label=label)
    ax.scatter(smoothed, np.zeros(len(raw)), s=areas, c=BLUE, zorder=3)
    ax.axvline(1.0 if is_ratio else 0.0, color=BLACK, ls="--", lw=1, label="typical")
    ax.set_yticks([0, 1], ["Estimate", "Raw result"])
    return style.legend(ax)


def lfdr(result: Result, ax: Axes | None = None, fdr: float | None = None) -> Axes:
    """Sorted lFDR, its running mean, and the step-up rule's cut-off.

    Parameters
    ----------
    result : Analysis, Fit or Draws
    ax : matplotlib.axes.Axes, optional
    fdr : float, optional
        The default is the analysis's own, or 0.05.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> ax = lgmm.plots.lfdr(lgmm.fit(sim.formula, sim.data))
    """
    if view_in(result).components == 1:
        raise InputError("With one component there is no lFDR to plot.")
    level = 0.05
    null = None
    higher_is = None
    if isinstance(result, Findings):
        level = result.settings["fdr"]
        null = result.settings["null"]
        higher_is = result.settings["higher_is"]
    if fdr is not None:
        level = fdr
    table = screen_with_notes(view_in(result), level, null, higher_is)[0].sort_values("lfdr")
    rank = np.arange(1, len(table) + 1)
    count = int(table["flagged"].sum())

    xlabel = f"{word_of(result).many.capitalize()}, by rising lFDR"
    ax = style.prepared(ax, xlabel, "Chance of being in the reference (lFDR)")
    _, higher = direction_words(higher_is)
    flags = table.assign(is_higher=table["direction"] == higher, word=table["direction"])
    style.draw_centers(ax, rank, table["lfdr"], flags)
    ax.plot(rank, table["lfdr"].cumsum() / rank, color=BLACK, lw=1.2, label="running mean")
    ax.axhline(level, color=BLACK, ls="--", lw=1, label=f"{level * 100:g}% rate")
    ax.axvline(count + 0.5, color=BLACK, ls=":", lw=1, label=f"cut-off: {count:,} flagged")
    if len(table) > style.MOST_TICKS and count < len(table) / 10:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(FuncFormatter(lambda v, _: f"{v:,g}"))
    return style.legend(ax)


def null_distribution(test: OrderTest, ax: Axes | None = None) -> Axes:
    """The order test's statistic on its asymptotic and bootstrap null distributions.

    Parameters
    ----------
    test : OrderTest
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> test = lgmm.order_test(lgmm.fit(sim.formula, sim.data, 1))
    >>> ax = lgmm.plots.null_distribution(test)
    """
    if not isinstance(test, OrderTest):
        raise InputError("null_distribution plots one order test, such as result.selection.tests[0].")
    count = test.fit.components
    ylabel = "Density if there is one" if count == 1 else f"Density if there are {count}"
    ax = style.prepared(ax, f"Statistic for {count} against {count + 1} components", ylabel)
    right = max(15.0, min(1.15 * test.statistic, 30), *test.bootstrap_statistics)
    if len(test.null_statistics):
        counts, edges = np.histogram(test.null_statistics, np.linspace(0, right, 50))
        middles = (edges[1:] + edges[:-1]) / 2
        width = edges[1] - edges[0]
        density = counts / len(test.null_statistics) / width
        ax.plot(middles, density, color=BLUE, label="asymptotic")
    if len(test.bootstrap_statistics):
        bins = np.linspace(0, right, 25).tolist()
        ax.hist(test.bootstrap_statistics, bins, density=True, color=GREY, alpha=0.45, label="bootstrap")
    beyond = " (off the scale)" if test.statistic > right else ""
    ax.axvline(min(test.statistic, right), color=ORANGE, ls="--", lw=2, label=f"observed: {test.statistic:.1f}{beyond}")
    ax.set_ylim(0)
    return style.legend(ax)
