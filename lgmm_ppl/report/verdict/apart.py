"""The verdict on who stands apart."""

import numpy as np

from lgmm_ppl.likelihood.tails import tails_of_centers
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.part import Part
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import amount, article, by_direction, in_brief, outcome_words, percent

_EXTREME_SHARE = 0.05  # `python -m inference.outliers` measures how many flags fall on centres less extreme than this


def who_stands_apart(found: Findings) -> Part:
    centers = found.centers.dropna(subset="outlier_p_value")
    word = noun(found)
    question = f"Does {article(word.one)} stand apart?"
    rate = percent(found.settings["fdr"])
    if found.fit is None:
        answer = (
            "It was not tested. This model was sampled and has no point estimate, so the outlier test does not apply. "
            "Nor do the tests of the number of components, or those of units, changes and drifts."
        )
        return Part("", question, answer)
    if centers.empty:
        return Part(f"There are too few {word.many} to tell whether one stands apart.", question, "It was not tested.")
    directions = centers.sort_values("outlier_p_value", kind="stable")["outlier_direction"]
    flagged = directions[directions != ""]
    everyone = f"of the {word.counted(len(centers))}"
    if flagged.empty:
        answer = f"None is shown to stand apart, at a false discovery rate of {rate}. {_what_would_be_flagged(found)}"
        return Part(f"None {everyone} stands apart.", question, answer.strip())

    verb = "stands" if len(flagged) == 1 else "stand"
    lead = f"{len(flagged):,} {everyone} {verb} apart: {in_brief(flagged)}."
    who = f"Yes, in the {outcome_words(found.view)}: {by_direction(flagged)}, at a false discovery rate of {rate}."
    are_many = len(flagged) > max(1, _EXTREME_SHARE * len(centers))
    return Part(lead, question, f"{who} {_meaning(found, are_many)}")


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
