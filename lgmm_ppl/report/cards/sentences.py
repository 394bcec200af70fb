"""The paragraphs at the head of a card: how the centre did, why it has its grade, and what could have been found."""

import numpy as np
import pandas as pd

from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.league import Record, in_a_sentence
from lgmm_ppl.report.outcome import is_adjusted, measure, rate_text
from lgmm_ppl.report.verdict.power import chances_for_its_size
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import amount, ratio
from lgmm_ppl.screening.measures.grades import UNCLEAR

# As a share of a 95% interval's width, the Monte Carlo error of one end from n effective draws is about
# sqrt(0.025 * 0.975 / n) / (3.92 * phi(1.96)). This is twice that, for n = 1,000.
_NEAR = 0.04


def paragraphs(found: Findings, row: Record) -> list[str]:
    texts = [_how_it_did(found, row), _why_its_grade(found, row)]
    position = found.centers.index.get_loc(row["label"])
    chances = chances_for_its_size(found, position)
    if row["grade"] and chances:
        texts.append(chances)
    return texts


def _how_it_did(found: Findings, row: Record) -> str:
    periods = found.view.coding.periods
    when = f"In {periods[-1]} this" if periods and not np.isnan(row["crude_rate"]) else "This"
    text = f"{when} {noun(found).one} had {in_a_sentence(found, row)}."
    if row.get("expected_earlier") and found.view.outcome_type != "amounts":
        text += (
            f" In earlier periods the total was {amount(row['observed_earlier'])}, where a typical {noun(found).one} "
            f"would have had {amount(row['expected_earlier'])}."
        )
    return text


def _why_its_grade(found: Findings, row: Record) -> str:
    if not row["grade"]:
        return "With no cases to compare, there is no grade, estimate or place."
    if row["effect_lower"] == row["effect_upper"]:
        sentences = [_no_variation(found)]
    else:
        sentences = [_deciding_figure(found, row)]
        if row.get("expected_earlier"):
            sentences.append("Earlier periods count towards that estimate too.")
        sentences += [_result_alone(found, row), _other_interval(found, row)]
    sentences += _close_calls(found, row)
    sentences.append(_apart_but_unclear(found, row))
    return " ".join(filter(None, sentences))


def _no_variation(found: Findings) -> str:
    """With an sd of 0 the effects have no intervals, so no figure decides."""
    many = noun(found).many
    return (
        f"The {many} vary no more than chance and the model's terms explain. So none can be shown to differ from "
        "typical, and every grade is unclear."
    )


def _deciding_figure(found: Findings, row: Record) -> str:
    """Each of these figures is one increasing function of the effect, so their intervals give the same grade."""
    one = noun(found).one
    what = measure(found.view)
    if pd.notna(row.get("smoothed_ratio")):
        value, lower, upper = map(_beside_one, _with_ends(row, "smoothed_ratio"))
        estimate = f"the {what} is estimated at {value} times a typical {one}'s"
        typical = 1
        if np.isclose(row["smoothed_ratio"] * found.view.typical_rate, row["direct_rate"], rtol=0.002):
            own, usual = (rate_text(found.view, rate) for rate in (row["direct_rate"], found.view.typical_rate))
            cases = f" for all the {noun(found).many}' cases together" if is_adjusted(found.view) else ""
            estimate = f"the {what}{cases} is estimated at {own}, which is {value} times a typical {one}'s {usual}"
    elif pd.notna(row.get("smoothed_difference")):
        value, lower, upper = map(_signed, _with_ends(row, "smoothed_difference"))
        estimate = f"the {what} is estimated to differ from a typical {one}'s by {value}"
        typical = 0
    else:
        value, lower, upper = map(_signed, _with_ends(row, "effect"))
        estimate = f"the effect is estimated to differ from a typical {one}'s by {value} on the model's scale"
        typical = 0
    compared = "multiple" if typical else "difference"
    verdict = "includes" if row["grade"] == UNCLEAR else "excludes"
    grade = "unclear" if row["grade"] == UNCLEAR else f"{row['grade']} than typical"
    return (
        f"After allowing for chance, {estimate}. The 95% interval for that {compared}, {lower} to {upper}, "
        f"decides the grade. It {verdict} {typical}, so the grade is {grade}."
    )


def _result_alone(found: Findings, row: Record) -> str:
    """Why the grade differs from what the centre's own result would suggest, if it does."""
    one, many = noun(found)
    if row["is_contradicted"]:
        basis = "earlier periods" if found.view.coding.period else "the model"
        return f"\u2020 The grade rests on {basis}: this result alone lies on the other side of typical."
    name, typical = ("observed_ratio", 1) if "observed_ratio" in row else ("observed_difference", 0)
    if row["grade"] != UNCLEAR or row["outlier_flagged"] or pd.isna(row.get(name)):
        return ""
    _, lower, upper = _with_ends(row, name)
    if lower <= typical <= upper:
        return ""
    doubts = [f"among many {many} a few get such a result by chance"]
    if found.draws:
        doubts.append(f"the typical {one}'s {measure(found.view)} is itself uncertain")
    if found.view.coding.period:
        doubts.append("one period's result can be a passing change")
    elif found.view.coding.unit:
        doubts.append(f"the result depends on which {unit_noun(found.view).many} are included")
    *first, last = doubts
    listed = f"{', '.join(first)}, and {last}" if first else last
    return f"Taken alone, this result would seem to differ from typical. But the estimate allows that {listed}."


def _close_calls(found: Findings, row: Record) -> list[str]:
    """The ends of an interval from draws have Monte Carlo error, so a grade can turn on the seed."""
    if not found.draws:
        return []
    grades = []
    if _ends_near(row, "effect", 0.0):
        grades.append("The grade")
    target = found.settings["target"]
    if target is not None and "direct_rate" in row and _ends_near(row, "direct_rate", target):
        grades.append("The grade against the target")
    return [
        f"{grade} is a close call, which could go the other way if the analysis had another seed." for grade in grades
    ]


def _ends_near(row: Record, name: str, value: float) -> bool:
    _, lower, upper = _with_ends(row, name)
    distance = min(abs(lower - value), abs(upper - value))
    return distance < _NEAR * (upper - lower)


def _apart_but_unclear(found: Findings, row: Record) -> str:
    if row["grade"] != UNCLEAR or not row["outlier_flagged"]:
        return ""
    one, many = noun(found)
    return (
        f"It stands apart all the same. The grade assumes that this is one of the usual {many}, and so pulls its "
        f"result towards typical. The test for standing apart finds that a usual {one} would hardly ever have such a "
        "result."
    )


def _other_interval(found: Findings, row: Record) -> str:
    """The estimated rate's interval is shown beside the typical rate, and can seem to give another grade."""
    if pd.isna(row.get("direct_rate")):
        return ""
    _, lower, upper = _with_ends(row, "direct_rate")
    if (lower <= found.view.typical_rate <= upper) == (row["grade"] == UNCLEAR):
        return ""
    what = measure(found.view)
    return (
        f"The interval of the estimated {what} below can suggest otherwise. It is about this {noun(found).one} alone, "
        f"and not about the difference from a typical {what} that is itself an estimate."
    )


def _with_ends(row: Record, name: str) -> tuple[float, float, float]:
    return row[name], row[f"{name}_lower"], row[f"{name}_upper"]


def _beside_one(value: float) -> str:
    """A ratio, with enough digits to show on which side of 1 it lies."""
    if ratio(value) != "1.00":
        return ratio(value)
    places = int(np.ceil(-np.log10(abs(value - 1))))
    return f"{value:.{places}f}"


def _signed(value: float) -> str:
    return f"+{amount(value)}" if value > 0 else amount(value)
