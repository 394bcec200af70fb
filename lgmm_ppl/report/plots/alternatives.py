"""The plot of a sensitivity study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from lgmm_ppl.errors import InputError
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.style import BLACK, literal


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
