"""The funnel plot."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.typing import LineStyleType

from lgmm_ppl.errors import InputError, check_between
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.results import Result, flags_of, view_in
from lgmm_ppl.report.plots.style import BLACK
from lgmm_ppl.screening.funnel.limits import Funnel, funnel_of
from lgmm_ppl.screening.measures.ratios import ratio_table

_OTHER_SIDE = "other side by its own test"


def funnel(
    result: Result, ax: Axes | None = None, *, overdispersed: bool = False, levels: Sequence[float] = (0.95, 0.998)
) -> Axes:
    """Observed against expected outcomes by precision, with the exact limits of chance for a typical centre.

    The limits are for the usual case mix. A square marks any centre whose own test, with its own case mix, puts it on
    the other side of a limit.

    Parameters
    ----------
    result : Analysis, Fit or Draws
    ax : matplotlib.axes.Axes, optional
    overdispersed : bool
        Also draw Spiegelhalter's limits, which allow for real variation between centres, at the highest level.
    levels : sequence of float
        The share of typical centres that each pair of limits holds.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> ax = lgmm.plots.funnel(lgmm.fit(sim.formula, sim.data), levels=[0.9, 0.99])
    """
    if np.ndim(levels) != 1 or not len(levels):
        raise InputError(f"levels must list one level or more, as in [0.95, 0.998], not {levels!r}.")
    for level in levels:
        check_between("Each of levels", level)
    view = view_in(result)
    flags = flags_of(result)
    table = _ratios(result)
    found = funnel_of(view, table)
    is_ratio = "observed_ratio" in table
    if is_ratio:
        ax = style.prepared(ax, "Expected total", "Observed / expected")
    else:
        xlabel = "Rows" if view.coding.options.known_se is None else "Precision (1 / variance)"
        ax = style.prepared(ax, xlabel, "Observed less expected mean")

    for level, dashes in zip(levels, itertools.cycle(style.DASHES[:2])):
        _draw_limits(ax, found.line_x, found.limits(level), f"{level * 100:g}% limits of chance", BLACK, dashes)
    if overdispersed:
        name = f"{max(levels) * 100:g}% overdispersed limits"
        _draw_limits(ax, found.line_x, found.overdispersed_limits(max(levels)), name, style.GREEN, "-.")
    ax.axhline(1.0 if is_ratio else 0.0, color=BLACK, lw=0.8)

    if flags is not None:
        flags = flags[found.shown]
    style.draw_centers(ax, found.x, found.y, flags)
    _mark_contradicted(ax, found, levels)
    _scale_axes(ax, found, is_ratio)
    if flags is not None:
        named = flags["flagged"].to_numpy()
        ax.autoscale_view(scaley=False)
        style.annotate(ax, found.x[named], found.y[named], list(flags.index[named]))
    return style.legend(ax)


def _ratios(result: Result) -> pd.DataFrame:
    """An analysis has the observed and expected totals already."""
    if isinstance(result, Findings) and "expected" in result.centers:
        return result.centers
    return ratio_table(view_in(result))[0]


def _draw_limits(ax: Axes, x: np.ndarray, limits: np.ndarray, name: str, color: str, dashes: LineStyleType) -> None:
    lower, upper = limits
    ax.plot(x, upper, color=color, ls=dashes, lw=1, label=name, zorder=4)
    ax.plot(x, lower, color=color, ls=dashes, lw=1, zorder=4)


def _mark_contradicted(ax: Axes, found: Funnel, levels: Sequence[float]) -> None:
    """A square around each centre whose own test puts it on the other side of a limit."""
    marked = np.any([found.contradicted(level) for level in levels], axis=0)
    if not marked.any():
        return
    x = found.x[marked]
    y = found.y[marked]
    size = 4 * style.point_size(len(found.x))
    ax.scatter(x, y, s=size, c="none", marker="s", edgecolors=BLACK, lw=0.7, label=_OTHER_SIDE, zorder=5)


def _scale_axes(ax: Axes, found: Funnel, is_ratio: bool) -> None:
    """Sizes are on a log scale. The height holds the points and the typical result, and may cut the limits off."""
    ax.set_xscale("log")
    ax.xaxis.set(major_formatter=FuncFormatter(lambda v, _: f"{v:,.10g}"), minor_formatter=NullFormatter())
    is_narrow = found.line_x[-1] < 100 * found.line_x[0]
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))

    typical = 1.0 if is_ratio else 0.0
    low = min(found.y.min(), typical)
    high = max(found.y.max(), typical)
    room = 0.12 * (high - low) or 0.1
    bottom = low - room
    if is_ratio:  # a ratio cannot be negative
        bottom = max(bottom, -room / 4)
    ax.set_ylim(bottom, high + room)
