"""Plots of each centre's estimate."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lgmm_ppl.data.formula.grammar import label
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.report.findings import Findings, places
from lgmm_ppl.report.named import named_centers
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.results import Result, flags_of, view_in, word_of
from lgmm_ppl.report.plots.style import BLACK, BLUE, ORANGE, literal
from lgmm_ppl.screening.measures.ranks import rank_table
from lgmm_ppl.screening.measures.ratios import adjusted_survival

_PALE = "#c4c4c4"
_DARK = "#555555"


def caterpillar(result: Result, ax: Axes | None = None) -> Axes:
    """Each centre's effect relative to the typical centre, with its 95% interval, in rising order.

    An interval that excludes 0 is darker.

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
    if isinstance(result, Findings):
        effect, lower, upper = result.centers.filter(regex="^effect").to_numpy().T
    else:
        effect, lower, upper = view_in(result).effects
    is_clear = (lower > 0) | (upper < 0)
    colors = np.where(is_clear, _DARK, _PALE)
    ax = _intervals(result, ax, effect, lower, upper, ylabel="Effect, relative to typical", colors=colors)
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
    if isinstance(result, Findings):
        table = places(result)
        first = "best" if result.settings["higher_is"] else "lowest"
    else:
        table = rank_table(view_in(result))
        first = "lowest"
    rank, lower, upper = table.to_numpy().T[:3]
    colors = np.full(len(rank), _PALE)
    return _intervals(result, ax, rank, lower, upper, ylabel=f"Possible places (1 is the {first})", colors=colors)


def _intervals(
    result: Result,
    ax: Axes | None,
    estimate: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    ylabel: str,
    colors: np.ndarray,
) -> Axes:
    """Each centre's estimate on its interval, in rising order. A few centres are named along the axis."""
    centers = view_in(result).centers
    shown = centers["size"].to_numpy() > 0  # with periods, a centre may have closed
    labels = centers.index[shown]
    flags = flags_of(result)
    if flags is not None:
        flags = flags[shown]
    order = np.argsort(estimate[shown], kind="stable")
    place = np.argsort(order) + 1

    few = len(order) <= style.MOST_TICKS
    noun = word_of(result)
    xlabel = noun.one.capitalize() if few else f"{noun.many.capitalize()}, in rising order"
    ax = style.prepared(ax, xlabel, ylabel)
    width = np.clip(200 / len(order), 0.3, 1.5)
    ax.vlines(place, lower[shown], upper[shown], colors=colors[shown], lw=width, rasterized=len(order) > 1000)
    style.draw_centers(ax, place, estimate[shown], flags)
    if not few:
        return style.legend(ax)
    names = [literal(name, 16) for name in labels[order]]
    ax.set_xticks(np.sort(place), names, rotation=90, fontsize=8)
    return style.legend(ax, max(map(len, names)))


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
    view = view_in(result)
    if not view.model.tally.time_at_risk:
        raise InputError("plots.survival needs a fit of Surv(time, status).")
    effects = pd.DataFrame(np.transpose(view.effects), view.centers.index, columns=["effect", "lower", "upper"])
    if centers is None:
        named = named_centers(result).index[:3].tolist() if isinstance(result, Findings) else []
        centers = named or [effects["effect"].idxmin(), effects["effect"].idxmax()]
    if unknown := [center for center in centers if center not in effects.index]:
        raise InputError(f"There is no centre {listing(unknown)}.")

    # The typical centre's curve comes first. Then each centre has three: its estimate and the ends of its interval.
    times, curves = adjusted_survival(view, np.append(0, effects.loc[list(centers)]))
    by_center = curves[1:].reshape(-1, 3, len(times))

    ax = style.prepared(ax, label(view.design.formula.outcome[0]), "Survival, for the same patients")
    ax.plot(times, curves[0], color=BLACK, label=f"typical {word_of(result).one}")
    for j, (center, (curve, *ends)) in enumerate(zip(centers, by_center, strict=True)):
        color = (ORANGE, BLUE, style.GREEN)[j % 3]
        ax.plot(times, curve, color=color, ls=style.DASHES[j % 4], label=literal(f"{center} (95% interval)", 40))
        ax.fill_between(times, *ends, color=color, alpha=0.15, lw=0)
    ax.set_ylim(0, 1.02)
    return style.legend(ax)
