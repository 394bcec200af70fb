"""Plots of the population of centres: its fitted mixture, and what rests on it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter
from scipy import stats

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.fit import refit
from lgmm_ppl.fitting.result import estimate_of, model_of
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.results import Result, flags_of, source_of, word_of
from lgmm_ppl.report.plots.style import BLACK, BLUE, GREY, ORANGE
from lgmm_ppl.screening.lfdr import screen_with_notes
from lgmm_ppl.screening.measures.ratios import ratio_table
from lgmm_ppl.screening.source import Source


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
    source, fit = source_of(result), source_of(result).fit
    what = "Centre effect, less the centre terms' part" if len(fit.center_coefficients) else "Centre effect (gamma)"
    ax, gamma = style.prepared(ax, what, "Density"), (source if source.is_richer else Source(fit)).mean_residual
    ax.plot(
        gamma,
        np.full(len(gamma), 0.025),
        "|",
        color=BLACK,
        alpha=max(0.1, min(1, 80 / len(gamma))),
        ms=10,
        transform=ax.get_xaxis_transform(),
        rasterized=len(gamma) > 1000,
    )
    if fit.mixture["sd"].max() == 0 and not source.is_richer:
        ax.axvline(gamma[0], color=BLACK, label="no detectable variation")
        return style.legend(ax)
    integral, drawn = estimate_of(fit).integral, np.array((source if source.is_richer else Source(fit)).mixtures)
    weights, means, sds = drawn.mean(axis=1)
    low, high = min(gamma.min(), (means - 3 * sds).min()), max(gamma.max(), (means + 3 * sds).max())
    reach = np.ptp(gamma) / 2 + sds.min()  # a barely identified component would otherwise squeeze out the centres
    x = np.linspace(max(low, gamma.min() - reach), min(high, gamma.max() + reach), 600)
    x = np.sort(
        np.concatenate([x, np.clip(means[:, None] + sds[:, None] * np.linspace(-4, 4, 81), x[0], x[-1]).ravel()])
    )
    if source.is_richer:  # the posterior mean of the density
        shares, middles, spreads = drawn[:, :: max(1, drawn.shape[1] // 400), :, None]
        df = model_of(fit).description["component_df"] or np.inf
        densities = (shares * stats.t.pdf(x, df, middles, spreads)).mean(axis=0)
    else:
        at = integral.parameterization.evaluate(integral.position, integral.hyper, x + model_of(fit).shift)
        densities = np.exp(at.component_logs[np.argsort(integral.mixture.means)])
    ax.fill_between(x, densities.sum(axis=0), color=GREY, alpha=0.25, lw=0, label=f"all {word_of(result).many}")
    for c, (density, weight) in enumerate(zip(densities, weights, strict=True)):
        color = (BLUE, ORANGE, style.GREEN, BLACK)[c % 4]
        ax.plot(x, density, color=color, ls=style.DASHES[c % 4], label=f"component {c + 1} ({weight:.1%})")
    ax.set_ylim(-0.06 * densities.sum(axis=0).max())
    return style.legend(ax)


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
    fit = source_of(result).own_fit("plots.shrinkage")
    if fit.components == 1:
        return _raw_to_estimates(result, ax)
    gaussian = result.gaussian if isinstance(result, Findings) else refit(fit, 1)
    ax = style.prepared(ax, "Centre effect under one Gaussian", "Centre effect under the mixture")
    middle = gaussian.centers["gamma"].mean()
    ax.axline((middle, middle), slope=1, color=GREY, ls="--", lw=1, label="no change")
    style.draw_centers(ax, gaussian.centers["gamma"], fit.centers["gamma"], flags_of(result))
    return style.legend(ax)


def _raw_to_estimates(result: Result, ax: Axes | None) -> Axes:
    table = ratio_table(source_of(result))[0]
    name, label = (
        ("ratio", "Observed over expected") if "observed_ratio" in table else ("difference", "Observed less expected")
    )
    table = table.dropna(subset=f"observed_{name}")
    raw, smoothed = table[f"observed_{name}"], table[f"smoothed_{name}"]
    ax, size = (
        style.prepared(ax, label, ""),
        source_of(result).fit.centers["size"][table.index] if name != "ratio" else table["expected"],
    )
    lines = [[(before, 1), (after, 0)] for before, after in zip(raw, smoothed, strict=True)]
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.6, alpha=0.6, rasterized=len(raw) > 1000))
    areas = style.point_size(len(raw)) * np.sqrt(size / size.mean())
    ax.scatter(
        raw,
        np.ones(len(raw)),
        areas,
        ORANGE,
        marker="s",
        zorder=3,
        label=f"larger marks are larger {word_of(result).many}",
    )
    ax.scatter(smoothed, np.zeros(len(raw)), areas, BLUE, zorder=3)
    ax.axvline(float(name == "ratio"), color=BLACK, ls="--", lw=1, label="typical")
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
    if source_of(result).fit.components == 1:
        raise InputError("With one component there is no lFDR to plot.")
    stated, null = (result.settings["fdr"], result.settings["null"]) if isinstance(result, Findings) else (0.05, None)
    level = stated if fdr is None else fdr
    table = screen_with_notes(source_of(result), level, null, None)[0].sort_values("lfdr")
    rank, count = np.arange(1, len(table) + 1), int(table["flagged"].sum())
    ax = style.prepared(
        ax, f"{word_of(result).many.capitalize()}, by rising lFDR", "Chance of being in the reference (lFDR)"
    )
    style.draw_centers(ax, rank, table["lfdr"], table.assign(is_higher=table["direction"] == "higher"))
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
    ax = style.prepared(
        ax,
        f"Statistic for {count} against {count + 1} components",
        f"Density if there {'is one' if count == 1 else f'are {count}'}",
    )
    right = max(15.0, min(1.15 * test.statistic, 30), *test.bootstrap_statistics)
    if len(test.null_statistics):
        heights, edges = np.histogram(test.null_statistics, np.linspace(0, right, 50))
        ax.plot(
            (edges[1:] + edges[:-1]) / 2, heights / len(test.null_statistics) / edges[1], color=BLUE, label="asymptotic"
        )
    if len(test.bootstrap_statistics):
        ax.hist(
            test.bootstrap_statistics,
            np.linspace(0, right, 25).tolist(),
            density=True,
            color=GREY,
            alpha=0.45,
            label="bootstrap",
        )
    beyond = " (off the scale)" if test.statistic > right else ""
    ax.axvline(min(test.statistic, right), color=ORANGE, ls="--", lw=2, label=f"observed: {test.statistic:.1f}{beyond}")
    ax.set_ylim(0)
    return style.legend(ax)
