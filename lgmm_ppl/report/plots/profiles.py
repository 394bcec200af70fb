"""The plot of profile likelihoods."""

from matplotlib.axes import Axes
from scipy import stats

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.inference.profile import Profiles
from lgmm_ppl.fitting.names import check_names
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.style import BLACK, BLUE, GREY


def profile(profiles: Profiles, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """One parameter's profile, as the signed root of the deviance. Wald's interval is right if the line is straight.

    Parameters
    ----------
    profiles : Profiles
        From `lgmm.profile`.
    ax : matplotlib.axes.Axes, optional
    name : str, optional
        The default is the first parameter that was profiled.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> ax = lgmm.plots.profile(lgmm.profile(lgmm.fit(sim.formula, sim.data, 1), ["sd[1]"]))
    """
    if not isinstance(profiles, Profiles):
        raise InputError("plots.profile plots the result of lgmm.profile.")
    if name is None:
        name = profiles.intervals.index[0]
    check_names("name", [name], profiles.intervals.index)
    curve = profiles.curves.loc[[name]].sort_values("value")
    ends = profiles.intervals.loc[name, ["lower", "upper"]]
    lower, upper = ends.clip(curve["value"].min(), curve["value"].max())  # an end may be infinite
    ax = style.prepared(ax, name, "Signed root of the deviance")
    ax.plot(curve["value"], curve["signed_root"], ".-", color=BLUE)
    ax.axvspan(lower, upper, color=GREY, alpha=0.2, lw=0, label="95% interval")
    for level in stats.norm.interval(0.95):
        ax.axhline(level, color=BLACK, ls="--", lw=0.8)
    return style.legend(ax)
