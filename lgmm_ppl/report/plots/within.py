"""Plots of what lies within a centre: its periods, its units, and its rows' risks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.view import View
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.outcome import rate_text
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.results import Result, view_in, word_of
from lgmm_ppl.report.plots.style import BLACK, BLUE, GREY, ORANGE, literal
from lgmm_ppl.report.verdict.drift import overall_rates
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.screening.measures.risk_model import RiskModel

_EFFECT = "Effect, relative to typical"


def trajectory(result: Result, center: object, ax: Axes | None = None) -> Axes:
    """One centre's lasting level in each period, with its 95% interval, against the range of 95% of centres.

    Parameters
    ----------
    result : Analysis, Fit or Draws
        Made with ``period=``.
    center : label
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> spread = {"unit_sd": 0.1, "drift_sd": 0.1, "persistence": 0.9}
    >>> sim = lgmm.simulate("model0", centers=30, periods=4, sizes=50, parameters=spread)
    >>> ax = lgmm.plots.trajectory(lgmm.fit(sim.formula, sim.data, 1, period="period"), center=7)
    """
    view = view_in(result).plugin
    fitted = view.model
    coding = view.coding
    if coding.period is None:
        raise InputError("plots.trajectory needs a fit of several periods, made with period=.")
    if center not in view.centers.index:
        raise InputError(f"There is no centre {center!r}. The labels are {listing(view.centers.index)}.")

    # Time is 0 in the latest period, and negative before it.
    times = -np.array(coding.lags)
    time_of = dict(zip(coding.periods, times, strict=True))
    is_own = view.units.index.get_level_values(0) == center
    own = view.units[is_own]
    x = [time_of[period] for period in own.index.get_level_values(1)]

    ax = style.prepared(ax, coding.period, _EFFECT)
    lowest, highest = _population_band(view)
    ax.fill_between(times, lowest, highest, color=GREY, alpha=0.2, lw=0, label=f"95% of {word_of(result).many}")
    ax.axhline(0, color=BLACK, lw=0.8, ls="--")
    ax.fill_between(x, own["lower"], own["upper"], color=BLUE, alpha=0.3, lw=0)
    ax.plot(x, own["effect"], color=BLUE, marker=".", label=literal(f"{center}: lasting level (95% interval)", 60))
    if fitted.values.get("unit_sd", 0) > 0:
        lags = -np.array(x)
        typical = regressed(view.typical, fitted.values["persistence"] ** lags, fitted.origin)
        levels = view.centers.loc[center, "gamma"] + fitted.unit_levels[is_own] - typical
        ax.plot(x, levels, "x", color=BLACK, ms=4, label="estimated level, with the period's passing change")
    _label_periods(ax, view)
    return style.legend(ax)


def together(found: Findings, ax: Axes) -> Axes:
    """The crude rate of all the centres, by period."""
    coding = found.view.coding
    style.prepared(ax, str(coding.period), "Crude rate, or mean")
    ax.plot(-np.array(coding.lags), overall_rates(found), color=BLACK, marker=".")
    ax.yaxis.set_major_formatter(lambda value, _: rate_text(found.view, value))
    _label_periods(ax, found.view)
    return ax


def _label_periods(ax: Axes, view: View) -> None:
    """A few evenly spaced periods, counted back from the latest so that it has a label."""
    coding = view.coding
    latest = len(coding.lags) - 1
    steps_back = np.array(MaxNLocator(5, integer=True).tick_values(0, latest), int)
    steps_back = steps_back[(steps_back >= 0) & (steps_back <= latest)]
    labelled = latest - steps_back
    times = -np.array(coding.lags)
    ax.set_xticks(times[labelled], [literal(coding.periods[j], 12) for j in labelled], fontsize=9)


def _population_band(view: View) -> np.ndarray:
    """By period: the mixture's range, shrunk by the persistence and widened by the drift.

    At lag t, with persistence rho, and d the distance from the mixture's median to one end of its 95% range:

    variance_t = drift_sd^2 (1 + rho^2 + ... + rho^(2 (t - 1))) + var(the centre terms' part)
    end_t = -/+ sqrt((rho^t d)^2 + z^2 variance_t), where z = 1.96
    """
    fitted = view.model
    lags = np.array(fitted.coding.lags)
    cdf = fitted.masses.cumsum() - fitted.masses / 2
    lowest, median, highest = np.interp([TAILS[0], 0.5, TAILS[1]], cdf, fitted.nodes)
    distances = np.array([[median - lowest], [highest - median]])

    powers = fitted.values["persistence"] ** np.arange(lags.max() + 1)
    sums = np.cumsum(powers**2) - powers**2
    variances = fitted.values["drift_sd"] ** 2 * sums[lags] + fitted.center_terms_part.var()
    z = ndtri(TAILS[1])
    signs = np.array([[-1], [1]])
    return signs * np.sqrt((distances * powers[lags]) ** 2 + z**2 * variances)


def units_of(found: Findings, center: object, ax: Axes) -> Axes:
    """A centre's units, each placed at the centre's effect plus its own."""
    is_own = found.units.index.get_level_values(0) == center
    own = found.units[is_own].droplevel(0).sort_values("effect")
    effect, lower, upper = found.centers.loc[center, ["effect", "effect_lower", "effect_upper"]]
    word = unit_noun(found.view)
    few = len(own) <= style.MOST_TICKS
    xlabel = word.one.capitalize() if few else f"{word.many.capitalize()}, in rising order"
    style.prepared(ax, xlabel, _EFFECT)
    ax.axhline(0, color=BLACK, lw=0.8, ls="--")
    ax.axhspan(lower, upper, color=ORANGE, alpha=0.15, lw=0)
    ax.axhline(effect, color=ORANGE, label=f"the {word_of(found).one} (95% interval)")
    places = np.arange(len(own))
    ax.vlines(places, effect + own["lower"], effect + own["upper"], colors=GREY, lw=1)
    flags = own.assign(flagged=own["outlier_flagged"], is_higher=own["effect"] > 0, word=own["outlier_direction"])
    style.draw_centers(ax, places, effect + own["effect"], flags)
    names = [literal(name, 12) for name in own.index] if few else []
    ax.set_xticks(places[: len(names)], names, rotation=90, fontsize=8)
    return style.legend(ax, max(map(len, names), default=0))


def calibration(model: RiskModel, ax: Axes) -> Axes:
    """The share with the event against the predicted risk, in each tenth of risk."""
    table = model.calibration
    predicted = table["predicted"]
    # z sqrt(p (1 - p) / n), where z = 1.96
    errors = ndtri(TAILS[1]) * np.sqrt(predicted * (1 - predicted) / table["rows"])

    style.prepared(ax, "Mean predicted risk", "Share with the event")
    middle = predicted.mean()
    ax.axline((middle, middle), slope=1, color=GREY, ls="--", lw=1, label="perfect calibration")
    ax.errorbar(predicted, table["observed"], errors, fmt="o", color=BLUE, label="tenths of risk, \u00b1 chance")
    return style.legend(ax)
