"""The verdict on who stands apart."""

import numpy as np
import pandas as pd

from lgmm_ppl.likelihood.tails import tails_of_centers
from lgmm_ppl.report.findings import Findings, noun, sides
from lgmm_ppl.report.named import named_centers
from lgmm_ppl.report.outcome import outcome_words
from lgmm_ppl.report.verdict.part import Part, Row, named_by
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import amount, article, by_direction, labels, percent

_EXTREME_SHARE = 0.05  # `python -m inference.outliers` measures how many flags fall on centres less extreme than this


def who_stands_apart(found: Findings) -> Part:
    word = noun(found)
    heading = "Stand apart from the rest"
    question = f"Does {article(word.one)} stand apart?"
    rate = percent(found.settings["fdr"])
    if found.fit is None:
        answer = (
            "It was not tested. This model was sampled and has no point estimate, so the outlier test does not apply. "
            "Nor do the tests of the number of components, or those of units, changes and drifts."
        )
        return Part(Row(heading, otherwise="not tested, since this model could only be sampled"), question, answer)
    tested = found.centers["outlier_p_value"].count()
    if not tested:
        return Part(Row(heading, otherwise=f"not tested, with so few {word.many}"), question, "It was not tested.")
    flagged = _flagged(found)
    if flagged.empty:
        answer = f"None is shown to stand apart, at a false discovery rate of {rate}. {_what_would_be_flagged(found)}"
        return Part(Row(heading), question, answer.strip())

    who = f"Yes, in the {outcome_words(found)}: {by_direction(flagged)}, at a false discovery rate of {rate}."
    are_many = len(flagged) > max(1, _EXTREME_SHARE * tested)
    results = named_centers(found)["result"]
    named = [each._replace(detail=results[each.center]) for each in named_by(flagged)]
    return Part(Row(heading, named), question, f"{who} {_meaning(found, are_many)}")


def apart_headline(found: Findings) -> str:
    everyone = f"of the {noun(found).counted(found.centers['outlier_p_value'].count())}"
    flagged = _flagged(found)
    if flagged.empty:
        return f"None {everyone} stands apart."
    if len(flagged) == 1:
        return f"1 {everyone} stands apart: {labels(flagged.index)} ({flagged.iloc[0]})."
    counts = {side: int((flagged == side).sum()) for side in sides(found)}
    which = " and ".join(f"{count:,} {side}" for side, count in counts.items())
    if flagged.nunique() == 1:
        which = f"{'both' if len(flagged) == 2 else 'all'} {flagged.iloc[0]}"
    return f"{len(flagged):,} {everyone} stand apart, {which}."


def _flagged(found: Findings) -> pd.Series:
    """Their directions, the clearest first."""
    flagged = found.centers[found.centers["outlier_flagged"]]
    return flagged.sort_values("outlier_p_value", kind="stable")["outlier_direction"]


def _meaning(found: Findings, are_many: bool) -> str:
    """A flag's two statements. Many flagged centres cannot all be among the most extreme few."""
    word = noun(found)
    df = found.view.description["component_df"]
    if are_many:
        where = f"outside the range that holds {1 - _EXTREME_SHARE:.0%} of the other {word.many}"
    else:
        where = f"among the most extreme {_EXTREME_SHARE:.0%} of {word.many}"
    tails = tails_of_centers(found.view.estimate.gaussian.integral)[0]
    if tails.is_gaussian:
        has_tail = found.shape.form in ("lower tail", "upper tail", "both tails")
        doubt = "as it seems to here" if has_tail else "which these data cannot rule out"
        unless = f"unless the distribution of {word.many} has heavy tails or a strong skew, {doubt}"
    elif df is None:
        unless = "even with the tails that your model gives their distribution"
    else:
        unless = f"even if their distribution has heavy tails (Student's t with {df:g} degrees of freedom)"
    return (
        f"A flag is evidence of two things, and can be wrong. The {word.one} is likely to lie {where}, even after "
        f"allowing for chance. And it is too far out to belong with the rest, {unless}."
    )


def _what_would_be_flagged(found: Findings) -> str:
    """The result that a centre of median size would need, in the user's units."""
    if (detectable := found.detectable) is None:
        return ""
    kind = found.view.outcome_type
    word = noun(found)
    thresholds = np.array([detectable.highest, detectable.lowest])
    if kind == "amounts":
        measure = "a mean of about"
        thresholds = thresholds / detectable.trials
        usual = f"an expected mean of {amount(detectable.usual / detectable.trials)}"
        if detectable.trials > 1:
            usual = f"{detectable.trials:,.0f} rows, with {usual}"
    elif found.view.model.tally.time_at_risk:  # more events would also shorten it, so no count can be given
        measure = "a hazard ratio of about"
        thresholds = thresholds / detectable.usual
        usual = f"{amount(detectable.usual)} events expected"
    else:
        measure = "about"
        usual = f"{amount(detectable.usual)} expected"
        if kind == "events":
            usual += f" among {detectable.trials:,.0f} cases"
    if found.view.coding.center_recipe is not None:
        usual += f" at {word.many} like it"
    periods = found.view.coding.periods
    if periods:
        usual += f" in {periods[-1]}"
    median = f"{article(word.one)} of median size ({usual})"

    results = []
    for threshold, side in zip(thresholds, ("more", "less"), strict=True):
        if threshold == 0 and kind != "amounts":
            results.append("none")
        elif not np.isnan(threshold):
            results.append(f"{amount(threshold)} or {side}")
    if not results:
        return f"No result would be enough to flag {median}."

    needed = ", or ".join(results)
    if needed == "none":
        measure = "to have"
    if periods:
        needed += ", and to have been as far out in its earlier periods"
    elif found.view.coding.unit:
        needed += f", spread over all its {unit_noun(found.view).many}"
    text = f"To be flagged, {median} would need {measure} {needed}."
    if len(results) == 1:
        other_side = "low" if np.isnan(thresholds[1]) else "high"
        text += f" No result on the {other_side} side would be enough."
    return text
