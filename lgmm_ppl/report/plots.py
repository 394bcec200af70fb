"""Plots. Each takes a result and optional Matplotlib axes, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import stats

from lgmm_ppl.data.formula.grammar import label
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.fitting.fit import refit
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of, model_of
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.report import style
from lgmm_ppl.report.findings import Findings, any_flag
from lgmm_ppl.report.named import named_centers
from lgmm_ppl.report.style import BLACK, BLUE, GREY, ORANGE, literal
from lgmm_ppl.screening.conventional import between_variance
from lgmm_ppl.screening.lfdr import screen_with_notes
from lgmm_ppl.screening.ranks import ranks as rank_table
from lgmm_ppl.screening.ratios import adjusted_survival, standardized_ratios
from lgmm_ppl.screening.source import Source, deviations, fit_of
from lgmm_ppl.screening.stepup import direction_words

__all__ = [
    "caterpillar",
    "funnel",
    "lfdr",
    "mixture",
    "null_distribution",
    "ranks",
    "sensitivity_grid",
    "shrinkage",
    "survival",
]

Result = Findings | Source
_MOST_TICKS = 40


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
    fit = _fit(result)
    what = "Centre effect, less the centre terms' part" if len(fit.center_coefficients) else "Centre effect (gamma)"
    ax, gamma = style.prepared(ax, what, "Density"), fit.centers["gamma"] - model_of(fit).center_terms_part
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
    if fit.mixture["sd"].max() == 0:
        ax.axvline(gamma.iloc[0], color=BLACK, label="no detectable variation")
        return style.legend(ax)
    integral, (_, means, sds) = estimate_of(fit).integral, fit.mixture[["weight", "mean", "sd"]].to_numpy().T
    low, high = min(gamma.min(), (means - 3 * sds).min()), max(gamma.max(), (means + 3 * sds).max())
    reach = np.ptp(gamma) / 2 + sds.min()  # a barely identified component would otherwise squeeze out the centres
    x = np.linspace(max(low, gamma.min() - reach), min(high, gamma.max() + reach), 600)
    x = np.sort(
        np.concatenate([x, np.clip(means[:, None] + sds[:, None] * np.linspace(-4, 4, 81), x[0], x[-1]).ravel()])
    )
    logs = integral.parameterization.evaluate(integral.position, integral.hyper, x + model_of(fit).shift).component_logs
    densities = np.exp(logs[np.argsort(integral.mixture.means)])
    ax.fill_between(x, densities.sum(axis=0), color=GREY, alpha=0.25, lw=0, label="all centres")
    for c, (density, weight) in enumerate(zip(densities, fit.mixture["weight"], strict=True)):
        color = (BLUE, ORANGE, style.GREEN, BLACK)[c % 4]
        ax.plot(x, density, color=color, ls=style.DASHES[c % 4], label=f"group {c + 1} ({weight:.1%})")
    ax.set_ylim(-0.06 * densities.sum(axis=0).max())
    return style.legend(ax)


def shrinkage(result: Result, ax: Axes | None = None) -> Axes:
    """The mixture's predictions against a single Gaussian's, which pulls outlying centres towards the middle.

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
    fit = _fit(result)
    gaussian = result.gaussian if isinstance(result, Findings) else refit(fit, 1)
    ax = style.prepared(ax, "Centre effect under one Gaussian", "Centre effect under the mixture")
    middle = gaussian.centers["gamma"].mean()
    ax.axline((middle, middle), slope=1, color=GREY, ls="--", lw=1, label="no change")
    style.draw_centers(ax, gaussian.centers["gamma"], fit.centers["gamma"], _flags(result), annotate=False)
    return style.legend(ax)


def caterpillar(result: Result, ax: Axes | None = None) -> Axes:
    """Each centre's effect relative to the typical centre, with its 95% interval, in rising order.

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
    >>> ax = lgmm.plots.caterpillar(lgmm.fit(sim.formula, sim.data))
    """
    effect, lower, upper = (
        result.centers.filter(regex="^effect").to_numpy().T if isinstance(result, Findings) else deviations(result)
    )
    ax = _intervals(result, ax, effect, lower, upper, "Effect, relative to typical")
    ax.axhline(0, color=BLACK, lw=0.8, ls="--")
    return ax


def ranks(result: Result, ax: Axes | None = None) -> Axes:
    """Each centre's place in the league table, with the 95% interval of places that it could hold.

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
    >>> ax = lgmm.plots.ranks(lgmm.fit(sim.formula, sim.data))
    """
    table = result.centers.filter(regex="^rank") if isinstance(result, Findings) else rank_table(result)
    rank, lower, upper = table.to_numpy().T[:3]
    return _intervals(result, ax, rank, lower, upper, "Possible places (1 is the lowest)")


def _intervals(
    result: Result, ax: Axes | None, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, ylabel: str
) -> Axes:
    order, labels = np.argsort(estimate, kind="stable"), _fit(result).centers.index
    place, few, width = np.argsort(order) + 1, len(order) <= _MOST_TICKS, np.clip(200 / len(order), 0.3, 1.5)
    ax = style.prepared(ax, "Centre" if few else "Centres, in rising order", ylabel)
    ax.vlines(place, lower, upper, color="#b5b5b5", lw=width, rasterized=len(order) > 1000)
    style.draw_centers(ax, place, estimate, _flags(result), annotate=False)
    if few:
        ax.set_xticks(np.sort(place), [literal(name, 16) for name in labels[order]], rotation=90, fontsize=8)
    return style.legend(ax, "upper left")


def funnel(result: Result, ax: Axes | None = None, *, overdispersed: bool = False) -> Axes:
    """Observed against expected outcomes by precision, with the limits of chance for a typical centre.

    Parameters
    ----------
    result : Analysis, Fit or Draws
    ax : matplotlib.axes.Axes, optional
    overdispersed : bool
        Also draw Spiegelhalter's limits, which allow for real variation between centres.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> ax = lgmm.plots.funnel(lgmm.fit(sim.formula, sim.data))
    """
    table = (
        result.centers
        if isinstance(result, Findings) and "expected" in result.centers
        else standardized_ratios(_source(result))
    )
    is_ratio, size = "observed_ratio" in table, _fit(result).centers["size"]
    x, unit = (table["expected"], table["expected"]) if is_ratio else (size, size)
    is_known = not is_ratio and model_of(_fit(result)).coding.known_se is not None
    x = (size / table["expected_sd"]) ** 2 if is_known else x
    ax = style.prepared(
        ax,
        "Expected total" if is_ratio else "Precision (1 / variance)" if is_known else "Rows",
        "Observed / expected" if is_ratio else "Observed less expected mean",
    )
    y = table["observed_ratio" if is_ratio else "observed_difference"]
    # A centre's variance depends on its case mix, so the limits use the average variance for a unit of x.
    grid = np.geomspace(x[x > 0].min() * 0.9, x.max() * 1.1, 200)
    variance = 1 if is_known else (table["expected_sd"] ** 2).sum() / unit.sum()
    for level, dashes in ((0.95, "--"), (0.998, ":")):
        half = stats.norm.ppf((1 + level) / 2) * np.sqrt(variance / grid)
        ax.plot(grid, is_ratio + half, color=BLACK, ls=dashes, lw=1, label=f"{level * 100:g}% limits of chance")
        ax.plot(grid, is_ratio - half, color=BLACK, ls=dashes, lw=1)
    if overdispersed:
        between = between_variance((y - is_ratio).to_numpy(), ((table["expected_sd"] / unit) ** 2).to_numpy())
        half = stats.norm.ppf(0.999) * np.sqrt(variance / grid + between)
        ax.plot(grid, is_ratio + half, color=style.GREEN, ls="-.", lw=1, label="99.8% overdispersed limits")
        ax.plot(grid, is_ratio - half, color=style.GREEN, ls="-.", lw=1)
    ax.axhline(float(is_ratio), color=BLACK, lw=0.8)
    style.draw_centers(ax, x, y, _flags(result))
    ax.set_xscale("log")
    ax.xaxis.set(major_formatter=FuncFormatter(lambda v, _: f"{v:,g}"), minor_formatter=NullFormatter())
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if grid[-1] < 300 * grid[0] else (1,)))
    room = 0.12 * (y.max() - y.min()) or 0.1
    ax.set_ylim(y.min() - room, y.max() + 2 * room)
    return style.legend(ax)


def survival(result: Result, ax: Axes | None = None, *, centers: Sequence[object] | None = None) -> Axes:
    """The survival that all the data's patients would have at a few centres, and at the typical one.

    Parameters
    ----------
    result : Analysis, Fit or Draws
        Of a survival outcome.
    ax : matplotlib.axes.Axes, optional
    centers : list of labels, optional
        The default is an analysis's three most extreme named centres, or else the lowest and the highest.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40, family="survival")
    >>> ax = lgmm.plots.survival(lgmm.fit(sim.formula, sim.data, 1), centers=[1, 2])
    """
    source, fit = _source(result), _fit(result)
    if not model_of(fit).tally.time_at_risk:
        raise InputError("plots.survival needs a fit of Surv(time, status).")
    effects = pd.DataFrame(np.transpose(deviations(source)), fit.centers.index)
    if centers is None:
        named = named_centers(result).index[:3].tolist() if isinstance(result, Findings) else []
        centers = named or [effects[0].idxmin(), effects[0].idxmax()]
    if unknown := [center for center in centers if center not in effects.index]:
        raise InputError(f"There is no centre {listing(unknown)}.")
    times, curves = adjusted_survival(source, np.append(0, effects.loc[list(centers)]))
    ax = style.prepared(ax, label(design_of(fit).formula.outcome[0]), "Survival, for the same patients")
    ax.plot(times, curves[0], color=BLACK, label="typical centre")
    for j, (center, (curve, *ends)) in enumerate(zip(centers, curves[1:].reshape(-1, 3, len(times)), strict=True)):
        color = (ORANGE, BLUE, style.GREEN)[j % 3]
        ax.plot(times, curve, color=color, ls=style.DASHES[j % 4], label=literal(f"{center} (95% interval)", 40))
        ax.fill_between(times, *ends, color=color, alpha=0.15, lw=0)
    ax.set_ylim(0, 1.02)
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
    if _fit(result).components == 1:
        raise InputError("With one component there is no lFDR to plot.")
    stated, null = (result.settings["fdr"], result.settings["null"]) if isinstance(result, Findings) else (0.05, None)
    level = stated if fdr is None else fdr
    table = screen_with_notes(_source(result), level, null, None)[0].sort_values("lfdr")
    rank, count = np.arange(1, len(table) + 1), int(table["flagged"].sum())
    ax = style.prepared(ax, "Centres, by rising lFDR", "Chance that a flag is false (lFDR)")
    style.draw_centers(ax, rank, table["lfdr"], table.assign(is_higher=table["direction"] == "higher"), annotate=False)
    ax.plot(rank, table["lfdr"].cumsum() / rank, color=BLACK, lw=1.2, label="running mean")
    ax.axhline(level, color=BLACK, ls="--", lw=1, label=f"{level * 100:g}% rate")
    ax.axvline(count + 0.5, color=BLACK, ls=":", lw=1, label=f"cut-off: {count:,} flagged")
    if len(table) > _MOST_TICKS and count < len(table) / 10:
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
        f"Statistic for {count} against {count + 1} groups",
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


def sensitivity_grid(study: Any, ax: Axes | None = None) -> Axes:
    """lFDR under each alternative of `lgmm.sensitivity`, for up to 30 centres: first those whose flags are disputed.

    Parameters
    ----------
    study : Sensitivity
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> study = lgmm.sensitivity(sim.formula, sim.data, {"logit": {}}, posterior=False, bootstrap=0)
    >>> ax = lgmm.plots.sensitivity_grid(study)
    """
    if not hasattr(study, "agreement"):
        raise InputError("sensitivity_grid plots the result of lgmm.sensitivity.")
    values, words = (
        study.centers[name].unstack("alternative")[study.centers.index.unique("alternative")]
        for name in ("lfdr", "direction")
    )
    agreement = study.agreement.assign(
        lfdr=values.mean(axis=1), disputed=lambda t: (t["flagged_by"] > 0) & ~t["robust"]
    )
    chosen = agreement.sort_values(["disputed", "lfdr"], ascending=[False, True]).head(
        min(30, max(10, (agreement["flagged_by"] > 0).sum()))
    )
    shown = chosen.sort_values("lfdr").index
    ax = style.prepared(
        ax, f"Centre ({len(shown)} of {len(values):,}); \u25b2 \u25bc flagged higher, lower; \u00d7 no lFDR", ""
    )
    colors = LinearSegmentedColormap.from_list("lfdr", ["#56B4E9", "#ffffff"]).with_extremes(bad="#dddddd")
    image = ax.imshow(values.loc[shown].T.to_numpy(float), colors, vmin=0, vmax=1, aspect="auto")
    for (column, row), word in np.ndenumerate(words.loc[shown].to_numpy()):
        mark = (
            "\u00d7"
            if np.isnan(values.loc[shown].iat[column, row])
            else {"higher": "\u25b2", "lower": "\u25bc"}.get(word, "")
        )
        ax.text(column, row, mark, ha="center", va="center", color=BLACK, fontsize=9)
    ax.set_xticks(range(len(shown)), [literal(name, 16) for name in shown], rotation=90, fontsize=8)
    ax.set_yticks(range(values.shape[1]), [literal(name, 30) for name in values])
    ax.figure.colorbar(image, ax=ax, label="lFDR")
    return ax


def _source(result: Result) -> Source:
    return (result.draws or result.fit) if isinstance(result, Findings) else result


def _fit(result: Result) -> Fit:
    return fit_of(_source(result))


def _flags(result: Result) -> pd.DataFrame | None:
    """An analysis's flags by any rule. A bare fit or posterior has none."""
    if not isinstance(result, Findings):
        return None
    words = result.centers.filter(like="direction") == direction_words(result.settings["higher_is"])[1]
    return pd.DataFrame({"flagged": any_flag(result.centers), "is_higher": words.any(axis=1)})
