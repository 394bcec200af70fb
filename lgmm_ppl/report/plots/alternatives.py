"""The plots of a sensitivity study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from lgmm_ppl.errors import InputError
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.style import BLACK, literal

_MOST_TERMS, _MOST_CENTERS = 8, 10
_COLORS = (BLACK, style.BLUE, style.ORANGE, style.GREEN, "#CC79A7", "#E69F00", "#56B4E9")


def sensitivity_estimates(study: Any, ax: Axes | None = None) -> Axes:
    """Coefficients and centres' effects under each alternative of `lgmm.sensitivity`, with 95% intervals.

    The centres are those that any alternative flags, or else the most extreme. It shows up to 8 terms and 10 centres.

    Parameters
    ----------
    study : Sensitivity
    ax : matplotlib.axes.Axes, optional
        It is split in two: the coefficients on the left, and the centres on the right.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> study = lgmm.sensitivity(sim.formula, sim.data, {"logit": {}}, components=1, posterior=False, bootstrap=0)
    >>> ax = lgmm.plots.sensitivity_estimates(study)
    """
    if not hasattr(study, "agreement"):
        raise InputError("sensitivity_estimates plots the result of lgmm.sensitivity.")
    names, effects = (
        study.centers.index.unique("alternative"),
        study.centers[["effect", "effect_lower", "effect_upper"]],
    )
    sizes = effects["effect"].groupby("center", sort=False).mean()
    is_named = study.agreement["flagged_by"] + study.agreement["outlier_flagged_by"] > 0
    chosen = sizes[is_named if is_named.any() else slice(None)].abs().nlargest(_MOST_CENTERS).index
    terms = study.coefficients.index.unique(1)[:_MOST_TERMS]
    ax = centers = style.prepared(ax, "", "")
    if len(terms):
        ax.set(xticks=[], yticks=[], frame_on=False, xlabel=" ")
        left = style.prepared(ax.inset_axes((0, 0, 0.4, 1)), "Coefficient", "")
        centers = ax.inset_axes((0.6, 0, 0.4, 1))
        _forest(left, study.coefficients[["estimate", "lower", "upper"]], terms, names)
    _forest(
        style.prepared(centers, "Effect, relative to typical", ""),
        effects,
        sizes[chosen].sort_values().index[::-1],
        names,
    )
    for j, name in enumerate(names):
        ax.plot([], [], "osD^v<>"[j % 7], color=_COLORS[j % 7], ms=4, label=literal(name, 30))
    return style.legend(ax)


def _forest(ax: Axes, table: pd.DataFrame, rows: pd.Index, names: pd.Index) -> None:
    for j, name in enumerate(names):
        estimate, lower, upper = table.reindex(pd.MultiIndex.from_product([[name], rows])).to_numpy(float).T
        places = np.arange(len(rows)) + 0.7 * ((j + 0.5) / len(names) - 0.5)
        ax.hlines(places, lower, upper, colors=_COLORS[j % 7], lw=1)
        ax.plot(estimate, places, "osD^v<>"[j % 7], color=_COLORS[j % 7], ms=3)
    ax.axvline(0, color=BLACK, ls="--", lw=0.8)
    ax.set_yticks(range(len(rows)), [literal(row, 18) for row in rows], fontsize=8)
    ax.set_ylim(len(rows) - 0.5, -0.5)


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
