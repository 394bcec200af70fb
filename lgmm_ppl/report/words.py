"""Words and numbers for sentences."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data.formula.grammar import names_in
from lgmm_ppl.fitting.result import Fit, design_of, model_of
from lgmm_ppl.screening.totals import outcome_type
from lgmm_ppl.support.display import number

# A column's name is used only if it is one of these, since "provnum" or "g" would make nonsense of a sentence.
_NOUNS = (
    "academy agency airline area authority bank batch board borough branch campus city class classroom clinic "
    "clinician cluster cohort college commune community company consultant council country county court dentist "
    "department district doctor facility factory farm firm herd home hospice hospital household institution insurer "
    "judge lab laboratory municipality nation neighborhood neighbourhood nurse nursery office operator organisation "
    "organization patient pharmacy physician plan plant practice precinct prison program programme provider province "
    "region registry school service site state station store study subject surgeon surgery teacher team town trial "
    "trust unit university village ward "
    "month period quarter week year "
)
_IDENTIFIER = r"[\W_]*(id|code|name|number|num|no|key|label)?[\W_\d]*"
_MOST_NAMED, _MOST_IN_HEADLINE = 8, 3


class Noun(NamedTuple):
    one: str
    many: str

    def counted(self, count: int) -> str:
        return f"{count:,} {self.one if count == 1 else self.many}"


def noun_of(column: object) -> Noun:
    """The user's own word for a centre: "hospital" from hospital, HospitalID or nhs_hospital_code."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column)).lower()
    for one in _NOUNS.split():
        many = re.sub(r"(?<![aeiou])y$", "ie", one) + ("es" if one.endswith(("s", "ch")) else "s")
        if re.fullmatch(rf"(.*[\W_])?({one}|{many}){_IDENTIFIER}", name):
            return Noun(one, many)
    return Noun("centre", "centres")


def article(word: str) -> str:
    return f"{'an' if word[0] in 'aeio' else 'a'} {word}"


def amount(value: float) -> str:
    """Three significant digits, and all the digits before the point."""
    return f"{value:,.0f}" if abs(value) >= 99.95 or float(value).is_integer() else _small(value)


def _small(value: float) -> str:
    return f"{value:#.3g}" if abs(value) >= 1e-4 else np.format_float_positional(value, 3, fractional=False)


def ratio(value: float) -> str:
    """Far from 1, a ratio's digits say only where an estimate stopped on its way to 0 or infinity."""
    return "<0.001" if 0 < value < 0.001 else ">1,000" if value > 1000 else amount(value)


def percent(rate: float) -> str:
    return f"{rate * 100:g}%"


def about(count: float) -> str:
    """An expected number of mistakes."""
    return "under 0.1" if count < 0.1 else f"about {count:.1f}"


def labels(centers: pd.Index) -> str:
    """Bare numbers or codes need their column's name, or they read as counts."""
    texts = list(map(str, centers))
    are_names = any(sum(map(str.isalpha, text)) > 2 for text in texts)
    return ("" if are_names else f"{centers.name} ") + ", ".join(texts)


def label(center: object, kind: str) -> str:
    return labels(pd.Index([center], name=kind))


def by_direction(directions: pd.Series) -> str:
    """How many are flagged each way, and the first few of them."""
    parts = []
    for word, group in sorted(directions[directions != ""].groupby(directions), key=lambda pair: pair[0] != "worse"):
        more = f" and {len(group) - _MOST_NAMED:,} more" if len(group) > _MOST_NAMED else ""
        parts.append(f"{len(group):,} {word} ({labels(group.index[:_MOST_NAMED])}{more})")
    return " and ".join(parts)


def in_brief(directions: pd.Series) -> str:
    """For the headline: a few flagged centres by name, or else how many are flagged each way."""
    if len(directions) <= _MOST_IN_HEADLINE:
        return ", ".join(f"{labels(directions.index[[i]])} ({side})" for i, side in enumerate(directions))
    if directions.nunique() == 1:
        return f"all {directions.iloc[0]}"
    return " and ".join(
        f"{count:,} {side}"
        for side, count in sorted(directions.value_counts().items(), key=lambda pair: pair[0] != "worse")
    )


def outcome_words(fit: Fit) -> str:
    coding = model_of(fit).coding
    name, adjusted = coding.event_name, ("risk-adjusted " if len(fit.coefficients) > len(coding.periods[1:]) else "")
    if fit.event:
        rate = "hazard" if model_of(fit).tally.time_at_risk else "rate"
        return f"{adjusted}{rate} of {name} = {fit.event}"
    return f"{adjusted}{'level' if outcome_type(fit) == 'amounts' else 'rate'} of {name}"


def rate_text(fit: Fit, value: float) -> str:
    """A share of cases is a percentage."""
    if not np.isfinite(value):
        return cell_text(None)
    if outcome_type(fit) != "events":
        return amount(value)
    return f"{value:.1%}" if value >= 0.01 or value == 0 else f"{100 * value:.2g}%" if value >= 1e-5 else "<0.001%"


def result_text(fit: Fit, observed: float, cases: float, rate: float) -> str:
    """A result as it can be checked by hand."""
    design, shown = design_of(fit), rate_text(fit, rate)
    if outcome_type(fit) == "events":
        return f"{amount(observed)} of {amount(cases)} cases, {shown}"
    if outcome_type(fit) == "amounts":
        return f"a mean of {shown} in {amount(cases)} {'row' if cases == 1 else 'rows'}"
    if design.kind == "survival":
        return f"{amount(observed)} events in {amount(cases)} cases, {shown} per unit of time"
    offsets = design.formula.fixed.offsets
    exposure = " and ".join(names_in(*offsets)) if offsets else "rows"
    return f"{amount(observed)} against {amount(cases)} {exposure}, a ratio of {shown}"


def cell_text(value: object) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "\u2013"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)
