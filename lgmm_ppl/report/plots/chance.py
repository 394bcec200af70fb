"""The funnel plot."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from lgmm_ppl.errors import InputError, check_between
from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.results import Result, flags_of, source_of
from lgmm_ppl.report.plots.style import BLACK
from lgmm_ppl.screening.funnel.limits import funnel_of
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
    source, flags = source_of(result), flags_of(result)
    table = result.centers if isinstance(result, Findings) and "expected" in result.centers else ratio_table(source)[0]
    found, is_ratio = funnel_of(source, table), "observed_ratio" in table
    if is_ratio:
        ax = style.prepared(ax, "Expected total", "Observed / expected")
    else:
        is_known = model_of(source.fit).coding.known_se is not None
        ax = style.prepared(ax, "Precision (1 / variance)" if is_known else "Rows", "Observed less expected mean")

    for level, dashes in zip(levels, itertools.cycle(style.DASHES[:2])):
        _draw_limits(ax, found.line_x, found.limits(level), f"{level * 100:g}% limits of chance", BLACK, dashes)
    if overdispersed:
        name = f"{max(levels) * 100:g}% overdispersed limits"
        _draw_limits(ax, found.line_x, found.overdispersed_limits(max(levels)), name, style.GREEN, "-.")
    ax.axhline(float(is_ratio), color=BLACK, lw=0.8)
    style.draw_centers(ax, found.x, found.y, None if flags is None else flags[found.shown])
    if (marked := np.any([found.contradicted(level) for level in levels], axis=0)).any():
        size = 4 * style.point_size(len(found.x))
        ax.scatter(
            found.x[marked],
            found.y[marked],
            size,
            "none",
            marker="s",
            edgecolors=BLACK,
            lw=0.7,
            label=_OTHER_SIDE,
            zorder=5,
        )

    ax.set_xscale("log")
    ax.xaxis.set(major_formatter=FuncFormatter(lambda v, _: f"{v:,.10g}"), minor_formatter=NullFormatter())
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if found.line_x[-1] < 100 * found.line_x[0] else (1,)))
    low, high = min(found.y.min(), is_ratio), max(found.y.max(), is_ratio)
    room = 0.12 * (high - low) or 0.1
    ax.set_ylim(max(low - room, -room / 4) if is_ratio else low - room, high + room)
    if flags is not None:
        named = flags["flagged"].to_numpy()[found.shown]
        ax.autoscale_view(scaley=False)
        style.annotate(ax, found.x[named], found.y[named], list(flags.index[found.shown][named]))
    return style.legend(ax)


def _draw_limits(ax: Axes, x: np.ndarray, limits: np.ndarray, name: str, color: str, dashes: Any) -> None:
    ax.plot(x, limits[1], color=color, ls=dashes, lw=1, label=name, zorder=4)
    ax.plot(x, limits[0], color=color, ls=dashes, lw=1, zorder=4)
