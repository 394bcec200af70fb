"""The data from which the page's script lays out a card when it is opened."""

import numpy as np
import pandas as pd

from lgmm_ppl.report.cards.figures import figures
from lgmm_ppl.report.cards.sentences import paragraphs
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.league import Record, headings
from lgmm_ppl.report.outcome import is_adjusted, measure, rate_factor, rate_text, rate_unit
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import amount, capitalized, cell_text, label, percent
from lgmm_ppl.screening.directions import directions
from lgmm_ppl.screening.funnel.limits import Funnel, funnel_of

_MOST_UNITS = 36  # on a card, so that it seldom needs a second printed page
_LEVELS = (0.95, 0.998)  # of the funnel's limits


def cards(found: Findings, rows: list[Record]) -> dict[str, object]:
    """What all the cards share, and then each centre's own, by its code."""
    view = found.view
    coding = view.coding
    funnel = None
    points: dict[object, dict[str, object]] = {}
    if "expected" in found.centers and (found.centers["expected_sd"] > 0).any():
        funnel, points = _funnel(found)
    units = _unit_rows(found) if "cases" in found.units else {}
    listed = figures(found)

    centers = {}
    for row in rows:
        center = row["label"]
        shown = label(center, noun(found).one)
        centers[row["code"]] = {
            "name": shown if shown == str(center) else capitalized(shown),
            "sentences": paragraphs(found, row),
            "values": [figure.value(row) for figure in listed],
            "point": None,
            **points.get(center, {}),
            **units.get(center, {}),
        }
    return {
        "figures": [(figure.name, figure.meaning) for figure in listed],
        "funnel": funnel,
        "periods": dict(zip(map(str, coding.periods), coding.lags, strict=True)),
        "rateAxis": capitalized(measure(view) + rate_unit(view)),
        "rateMark": "%" if view.outcome_type == "events" else "",
        "headings": _unit_headings(found),
        "unitsNote": _units_note(found),
        "centers": centers,
    }


def _funnel(found: Findings) -> tuple[dict[str, object], dict[object, dict[str, object]]]:
    """The funnel's limits and axes, which every card draws, and each centre's point in it."""
    funnel = funnel_of(found.view, found.centers)
    one, many = noun(found)
    is_ratio = "observed_ratio" in found.centers
    xlabel = f"Total expected of a typical {one}" if is_ratio else "Size"
    ylabel = "Observed / typical" if is_ratio else "Observed less typical mean"
    shared = {
        "x": _rounded(funnel.line_x),
        "limits": [_rounded(line) for level in _LEVELS for line in funnel.limits(level)],
        "level": int(is_ratio),
        "axes": [xlabel, ylabel],
        "caption": (
            f"The large mark is this {one}. Chance alone would keep 95% of typical {many} within the inner lines, "
            "and 99.8% within the outer. The lines do not decide the grade."
        ),
    }
    labels = found.centers.index[funnel.shown]
    points = _rounded(np.transpose([funnel.x, funnel.y]))
    own = [{"point": point, "doubt": doubt} for point, doubt in zip(points, _doubts(funnel), strict=True)]
    return shared, dict(zip(labels, own, strict=True))


def _doubts(funnel: Funnel) -> list[str]:
    """By centre: what to say if its own test puts it on the other side of a line."""
    doubts = [""] * len(funnel.x)
    for level in _LEVELS:
        is_outside = np.abs(funnel.own_cdf - 0.5) > level / 2
        for i in np.flatnonzero(funnel.contradicted(level)):
            doubts[i] += (
                f"{' and' * bool(doubts[i])} {'outside' if is_outside[i] else 'inside'} the {percent(level)} limits"
            )
    reason = (
        "The square means that the lines mislead here. They are for the usual case mix, and a test on its own cases"
    )
    return [doubt and f"{reason} puts it{doubt}." for doubt in doubts]


def _rounded(values: np.ndarray) -> list[object]:
    """An array as nested lists, to four digits, and with None where there is no number."""
    if np.ndim(values) > 1:
        return [_rounded(row) for row in values]
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]


def _unit_headings(found: Findings) -> list[str]:
    """The headings of a card's table of units or periods."""
    view = found.view
    of_centers = headings(found)
    total = "Total" if view.outcome_type == "amounts" else "Observed"
    figures = [of_centers["cases"], total, "Expected", of_centers["crude_rate"]]
    if view.coding.period:
        return [str(view.coding.period), *figures, "Smoothed"]
    return [unit_noun(view).one.capitalize(), *figures, f"Against its {noun(found).one}"]


def _units_note(found: Findings) -> str:
    """What that table's columns mean."""
    view = found.view
    one = noun(found).one
    note = f"Expected is what a typical {one} would have had with the same cases."
    if not view.coding.period:
        unit = unit_noun(view).one
        return (
            f"{note} The last column compares each {unit} with this {one} as a whole. A dash means that no "
            "difference is clear."
        )
    note += f" Smoothed is its lasting {measure(view)} in each period, after allowing for chance."
    if is_adjusted(view):
        note += f" That is for its own cases, so it can differ from the estimated {measure(view)} above."
    return note


def _unit_rows(found: Findings) -> dict[object, dict[str, object]]:
    """By centre: its table of units or periods and, for periods, the rates to draw."""
    view = found.view
    table = found.units
    text = table[["cases", "observed", "expected"]].map(amount)
    text["crude_rate"] = [rate_text(view, rate) for rate in table["crude_rate"]]
    rates = None
    if found.smoothed_rates is None:
        text["difference"] = _against_own_center(found)
        is_plain = text["difference"] == cell_text(None)
        priority = np.lexsort((-table["cases"], is_plain)).argsort()  # those that differ first, and then the largest
    else:
        smoothed = _smoothed_rates(found, found.smoothed_rates)
        text["smoothed"] = [rate_text(view, rate) for rate in smoothed]
        rates = rate_factor(view) * np.column_stack([table["crude_rate"], smoothed])
    labels = table.index.get_level_values(1).astype(str)
    lines = np.column_stack([labels, text.to_numpy(str)])

    by_center: dict[object, dict[str, object]] = {}
    for center, own in table.groupby(level=0).indices.items():
        if rates is None:
            shown = own[np.argsort(priority[own])][:_MOST_UNITS]
            drawn = {}
        else:
            shown = own[-_MOST_UNITS:]  # the latest
            drawn = {"rates": _rounded(rates[shown])}
        by_center[center] = {"rows": lines[shown].tolist(), "more": len(own) - len(shown), **drawn}
    return by_center


def _against_own_center(found: Findings) -> np.ndarray:
    """A unit's `grade` is against the typical centre, so most units of a poor centre only inherit it."""
    table = found.units
    is_higher = table["lower"].to_numpy() > 0
    is_clear = is_higher | (table["upper"].to_numpy() < 0)
    clear = directions(found.view, is_clear, is_higher, found.settings["higher_is"])
    apart = table["outlier_direction"] + ", stands apart"
    return np.select([table["outlier_flagged"], is_clear], [apart, clear], cell_text(None))


def _smoothed_rates(found: Findings, at_estimates: pd.Series) -> np.ndarray:
    """The latest is taken from the table of centres, which may rest on the posterior, so that a card has one figure."""
    rates = at_estimates.to_numpy(copy=True)
    if "predicted" not in found.centers:
        return rates
    totals = found.view.totals
    own = found.centers["predicted"] / np.where(totals.is_exposed, totals.exposure, np.nan)
    is_latest = at_estimates.index.get_level_values(1) == found.view.coding.periods[-1]
    rates[is_latest] = own[at_estimates.index.get_level_values(0)[is_latest]]
    return rates
