"""Plots of what lies within a centre: its periods, its units, and its rows' risks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.fitting.result import Fit, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.plots import style
from lgmm_ppl.report.plots.results import Result, source_of, word_of
from lgmm_ppl.report.plots.style import BLACK, BLUE, GREY, ORANGE, literal
from lgmm_ppl.report.verdict.drift import overall_rates
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import rate_text
from lgmm_ppl.screening.measures.risk_model import RiskModel
from lgmm_ppl.screening.source import Source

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
    fit = source_of(result).own_fit("plots.trajectory")
    fitted, coding = model_of(fit), model_of(fit).coding
    if coding.period is None:
        raise InputError("plots.trajectory needs a fit of several periods, made with period=.")
    if center not in fit.centers.index:
        raise InputError(f"There is no centre {center!r}. The labels are {listing(fit.centers.index)}.")
    is_own = fit.units.index.get_level_values(0) == center
    own, places = fit.units[is_own], dict(zip(coding.periods, -np.array(coding.lags), strict=True))
    x, every = [places[period] for period in own.index.get_level_values(1)], -np.array(coding.lags)
    ax = style.prepared(ax, coding.period, _EFFECT)
    ax.fill_between(every, *_population_band(fit), color=GREY, alpha=0.2, lw=0, label=f"95% of {word_of(result).many}")
    ax.axhline(0, color=BLACK, lw=0.8, ls="--")
    ax.fill_between(x, own["lower"], own["upper"], color=BLUE, alpha=0.3, lw=0)
    ax.plot(x, own["effect"], color=BLUE, marker=".", label=literal(f"{center}: lasting level (95% interval)", 60))
    if fitted.values.get("unit_sd", 0) > 0:
        typical = regressed(Source(fit).typical, fitted.values["persistence"] ** -np.array(x), fitted.origin)
        levels = fit.centers.loc[center, "gamma"] + fitted.unit_levels[is_own] - typical
        ax.plot(x, levels, "x", color=BLACK, ms=4, label="estimated level, with the period's passing change")
    _label_periods(ax, fit)
    return style.legend(ax)


def together(found: Findings, ax: Axes) -> Axes:
    coding = model_of(found.fit).coding
    style.prepared(ax, str(coding.period), "Crude rate, or mean")
    ax.plot(-np.array(coding.lags), overall_rates(found), color=BLACK, marker=".")
    ax.yaxis.set_major_formatter(lambda value, _: rate_text(found.fit, value))
    _label_periods(ax, found.fit)
    return ax


def _label_periods(ax: Axes, fit: Fit) -> None:
    coding = model_of(fit).coding
    ticks = np.array(MaxNLocator(5, integer=True).tick_values(0, len(coding.lags) - 1), int)
    ticks = len(coding.lags) - 1 - ticks[(ticks >= 0) & (ticks < len(coding.lags))]
    ax.set_xticks(-np.array(coding.lags)[ticks], [literal(coding.periods[j], 12) for j in ticks], fontsize=9)


def _population_band(fit: Fit) -> np.ndarray:
    """By period: the mixture's range, shrunk by the persistence and widened by the drift."""
    fitted = model_of(fit)
    values, lags, masses = fitted.values, np.array(fitted.coding.lags), fitted.masses
    lowest, median, highest = np.interp([TAILS[0], 0.5, TAILS[1]], masses.cumsum() - masses / 2, fitted.nodes)
    kept = values["persistence"] ** np.arange(lags.max() + 1)
    drift = values["drift_sd"] ** 2 * (np.cumsum(kept**2) - kept**2)[lags] + fitted.center_terms_part.var()
    reaches = np.array([[median - lowest], [highest - median]]) * kept[lags]
    return np.array([[-1], [1]]) * np.sqrt(reaches**2 + ndtri(TAILS[1]) ** 2 * drift)


def units_of(found: Findings, center: object, ax: Axes) -> Axes:
    """A centre's units, each placed at the centre's effect plus its own."""
    own = found.units[found.units.index.get_level_values(0) == center].droplevel(0).sort_values("effect")
    effect, lower, upper = found.centers.loc[center, ["effect", "effect_lower", "effect_upper"]]
    word, few = unit_noun(found.fit), len(own) <= style.MOST_TICKS
    style.prepared(ax, word.one.capitalize() if few else f"{word.many.capitalize()}, in rising order", _EFFECT)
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
    table = model.calibration
    style.prepared(ax, "Mean predicted risk", "Share with the event")
    errors = ndtri(TAILS[1]) * np.sqrt(table["predicted"] * (1 - table["predicted"]) / table["rows"])
    ax.axline((table["predicted"].mean(),) * 2, slope=1, color=GREY, ls="--", lw=1, label="perfect calibration")
    ax.errorbar(
        table["predicted"], table["observed"], errors, fmt="o", color=BLUE, label="tenths of risk, \u00b1 chance"
    )
    return style.legend(ax)
