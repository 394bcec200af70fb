"""Words for the outcome: what was measured, a rate with its unit, and a result that can be checked by hand."""

import re

import numpy as np

from lgmm_ppl.data.formula.grammar import names_in, source
from lgmm_ppl.fitting.view import View
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.words import amount, capitalized, cell_text


def is_adjusted(view: View) -> bool:
    """Whether there is a covariate besides the periods."""
    return len(view.coding.recipe.names) > len(view.coding.periods[1:])


def outcome_words(found: Findings) -> str:
    """In words that follow "the"."""
    view = found.view
    adjusted = "risk-adjusted " if is_adjusted(view) else ""
    measure = "average" if view.outcome_type == "amounts" else "rate of"
    return f"{adjusted}{measure} {_outcome(found)}"


def _outcome(found: Findings) -> str:
    """Without the user's own words, they come from the formula."""
    coding = found.view.coding
    if found.settings["outcome"]:
        return found.settings["outcome"]
    return f"{coding.event_name} = {coding.event}" if coding.event else coding.event_name


def title(found: Findings) -> str:
    return found.settings["title"] or f"{capitalized(outcome_words(found))}, by {noun(found).one}"


def has_offset(view: View) -> bool:
    """Whether the outcome is a count that is set against an exposure."""
    return view.design.kind == "count" and bool(view.design.formula.fixed.offsets)


def is_survival(view: View) -> bool:
    return view.design.kind == "survival"


def measure(view: View) -> str:
    """What a centre's total is called, once it is divided by its size."""
    if view.outcome_type == "amounts":
        return "mean"
    return "ratio" if has_offset(view) else "rate"


def time_unit(view: View) -> str:
    """Of a survival outcome. It is known only if the time's column is named for it."""
    time = source(view.design.formula.outcome[0])
    named = re.fullmatch(r"(?:\w+_)?(hour|day|week|month|year)s?", time, re.IGNORECASE)
    return f"{named[1].lower()}s" if named else f"units of {time}"


def rate_factor(view: View) -> float:
    """By which a rate is multiplied when it is shown. Events in time get a power of 10 that leaves few zeros."""
    if view.outcome_type == "events":
        return 100.0
    if not is_survival(view) or not view.totals.observed.any():
        return 1.0
    time_for_one = view.totals.exposure.sum() / view.totals.observed.sum()
    return float(max(10 ** np.ceil(np.log10(time_for_one)), 100))


def rate_unit(view: View) -> str:
    """What follows a rate's number. Only a survival outcome needs any words."""
    return f" per {rate_factor(view):,.0f} {time_unit(view)}" if is_survival(view) else ""


def rate_text(view: View, value: float) -> str:
    """A share of cases is a percentage."""
    if not np.isfinite(value):
        return cell_text(None)
    if view.outcome_type != "events":
        return amount(value * rate_factor(view))
    if value >= 0.01 or value == 0:
        return f"{value:.1%}"
    if value >= 1e-5:
        return f"{100 * value:.2g}%"
    return "<0.001%"


def result_text(found: Findings, observed: float, cases: float, exposure: float) -> str:
    """In words that follow "It had"."""
    view = found.view
    rate = rate_text(view, observed / exposure)
    in_cases = f"{amount(cases)} {'case' if cases == 1 else 'cases'}"
    if view.outcome_type == "events":
        return f"{_outcome(found)} in {amount(observed)} of {in_cases} ({rate})"
    if view.outcome_type == "amounts":
        return f"a mean of {rate} in {amount(cases)} {'row' if cases == 1 else 'rows'}"
    if is_survival(view):
        events = "event" if observed == 1 else "events"
        at_risk = f"{amount(exposure)} {time_unit(view)} at risk"
        return f"{amount(observed)} {events} among {in_cases}, in {at_risk}, a rate of {rate}{rate_unit(view)}"
    total = f"a total of {amount(observed)} for {_outcome(found)}"
    if has_offset(view):
        against = " and ".join(names_in(*view.design.formula.fixed.offsets))
        return f"{total}, against {amount(cases)} for {against}, a ratio of {rate}"
    return f"{total} in {in_cases}, a rate of {rate}"
