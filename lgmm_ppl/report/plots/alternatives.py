"""The plots of a sensitivity study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from lgmm_ppl.errors import InputError
from lgmm_ppl.report.comparison import Comparison
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.style import BLACK, literal
from lgmm_ppl.screening.directions import direction_words

_MOST_TERMS = 8
_MOST_CENTERS = 10
_COLORS = (BLACK, style.BLUE, style.ORANGE, style.GREEN, "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^v<>"
_UP = "\u25b2"
_DOWN = "\u25bc"
_NO_LFDR = "\u00d7"


def sensitivity_estimates(study: Comparison, ax: Axes | None = None) -> Axes:
    """Average slopes and centres' direct rates under each alternative of `lgmm.sensitivity`, with 95% intervals.

    Both are on the outcome's scale, so links can be compared. It shows up to 8 terms and 10 centres: those that any
    alternative flags, or else the most extreme. The dashed line among the rates is the median centre's.

    Parameters
    ----------
    study : Sensitivity
    ax : matplotlib.axes.Axes, optional
        It is split in two: the terms on the left, and the centres on the right.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> study = lgmm.sensitivity(sim.formula, sim.data, {"logit": {}}, components=1, posterior=False, bootstrap=0)
    >>> ax = lgmm.plots.sensitivity_estimates(study)
    """
    if not isinstance(study, Comparison):
        raise InputError("sensitivity_estimates plots the result of lgmm.sensitivity.")
    names = study.centers.index.unique("alternative")
    mean_effects = study.centers["effect"].groupby("center", sort=False).mean().dropna()
    is_named = study.agreement.filter(like="flagged_by").sum(axis=1)[mean_effects.index] > 0
    candidates = mean_effects[is_named] if is_named.any() else mean_effects
    chosen = candidates.abs().nlargest(_MOST_CENTERS).index
    highest_first = mean_effects[chosen].sort_values().index[::-1]
    terms = study.coefficients.index.unique(1)[:_MOST_TERMS]

    ax = style.prepared(ax, "", "")
    center_ax = ax
    if len(terms):
        ax.set(xticks=[], yticks=[], frame_on=False, xlabel=" ")
        label, slopes = _slopes(study.coefficients)
        term_ax = style.prepared(ax.inset_axes((0, 0, 0.4, 1)), label, "")
        center_ax = ax.inset_axes((0.6, 0, 0.4, 1))
        _forest(term_ax, slopes, terms, names)
        term_ax.axvline(0, color=BLACK, ls="--", lw=0.8)
    has_rates = study.centers["direct_rate"].notna().any()
    measure, label = ("direct_rate", "Rate, with all the cases") if has_rates else ("effect", "Effect on gamma")
    style.prepared(center_ax, label, "")
    _forest(center_ax, study.centers[[measure, f"{measure}_lower", f"{measure}_upper"]], highest_first, names)
    center_ax.axvline(study.centers[measure].median(), color=BLACK, ls="--", lw=0.8)
    for j, name in enumerate(names):  # empty lines, for the legend
        marker, color = _look(j)
        ax.plot([], [], marker, color=color, ms=4, label=literal(name, 30))
    return style.legend(ax)


def _slopes(coefficients: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The average slopes with their intervals or, if no model has those, the coefficients. And which they are."""
    table = coefficients[["estimate", "lower", "upper"]]
    if coefficients["average_slope"].isna().all():
        return "Coefficient", table
    return "Average slope", table.mul(coefficients["average_slope"] / table["estimate"], axis=0)


def _look(alternative: int) -> tuple[str, str]:
    """Its marker and its colour."""
    return _MARKERS[alternative % len(_MARKERS)], _COLORS[alternative % len(_COLORS)]


def _forest(ax: Axes, table: pd.DataFrame, rows: pd.Index, names: pd.Index) -> None:
    """A forest plot, with an interval for each alternative in each row. `table` is by alternative and row."""
    for j, name in enumerate(names):
        own = table.reindex(pd.MultiIndex.from_product([[name], rows]))
        estimate, lower, upper = own.to_numpy(float).T
        places = np.arange(len(rows)) + 0.7 * ((j + 0.5) / len(names) - 0.5)
        marker, color = _look(j)
        ax.hlines(places, lower, upper, colors=color, lw=1)
        ax.plot(estimate, places, marker, color=color, ms=3)
    ax.set_yticks(range(len(rows)), [literal(row, 18) for row in rows], fontsize=8)
    ax.set_ylim(len(rows) - 0.5, -0.5)


def sensitivity_grid(study: Comparison, ax: Axes | None = None) -> Axes:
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
    if not isinstance(study, Comparison):
        raise InputError("sensitivity_grid plots the result of lgmm.sensitivity.")
    names = study.centers.index.unique("alternative")
    lfdr = study.centers["lfdr"].unstack("alternative")[names]
    directions = study.centers["direction"].unstack("alternative")[names]

    is_flagged = study.agreement["flagged_by"] > 0
    agreement = study.agreement.assign(lfdr=lfdr.mean(axis=1), disputed=is_flagged & ~study.agreement["robust"])
    count = min(30, max(10, is_flagged.sum()))
    chosen = agreement.sort_values(["disputed", "lfdr"], ascending=[False, True]).head(count)
    shown = chosen.sort_values("lfdr").index
    cells = lfdr.loc[shown].T.to_numpy(float)  # (alternatives, centres)

    lower, higher = direction_words(study.higher_is)
    marks = {higher: _UP, lower: _DOWN}
    key = f"{_UP} {_DOWN} flagged {higher}, {lower}; {_NO_LFDR} no lFDR"
    ax = style.prepared(ax, f"Centre ({len(shown)} of {len(lfdr):,}); {key}", "")
    colors = LinearSegmentedColormap.from_list("lfdr", ["#56B4E9", "#ffffff"]).with_extremes(bad="#dddddd")
    image = ax.imshow(cells, colors, vmin=0, vmax=1, aspect="auto")
    for (column, row), direction in np.ndenumerate(directions.loc[shown].to_numpy()):
        mark = _NO_LFDR if np.isnan(cells[row, column]) else marks.get(direction, "")
        ax.text(column, row, mark, ha="center", va="center", color=BLACK, fontsize=9)
    ax.set_xticks(range(len(shown)), [literal(name, 16) for name in shown], rotation=90, fontsize=8)
    ax.set_yticks(range(len(names)), [literal(name, 30) for name in names])
    ax.figure.colorbar(image, ax=ax, label="lFDR")
    return ax
