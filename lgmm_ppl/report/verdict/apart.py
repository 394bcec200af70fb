"""The verdict on who stands apart."""

import numpy as np

from lgmm_ppl.fitting.result import estimate_of, model_of
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.part import Part
from lgmm_ppl.report.words import amount, article, by_direction, in_brief, outcome_words, percent
from lgmm_ppl.screening.totals import outcome_type
from lgmm_ppl.screening.usual.law import tails_of_centers

_EXTREME_SHARE = 0.05  # `python -m inference.outliers` measures how many flags fall on centres less extreme than this


def who_stands_apart(found: Findings) -> Part:
    centers, word = found.centers.dropna(subset="outlier_p_value"), noun(found)
    question, rate = f"Does {article(word.one)} stand apart?", percent(found.settings["fdr"])
    if centers.empty:
        return Part(f"There are too few {word.many} to tell whether one stands apart.", question, "It was not tested.")
    directions = centers.sort_values("outlier_p_value", kind="stable")["outlier_direction"]
    flagged, everyone = directions[directions != ""], f"of the {word.counted(len(centers))}"
    if flagged.empty:
        answer = f"None is shown to stand apart, at a false discovery rate of {rate}. {_how_far(found)}"
        return Part(f"None {everyone} stands apart.", question, answer.strip())
    return Part(
        f"{len(flagged):,} {everyone} {'stands' if len(flagged) == 1 else 'stand'} apart: {in_brief(flagged)}.",
        question,
        f"Yes, in the {outcome_words(found.fit)}: {by_direction(flagged)}, at a false discovery rate of {rate}. "
        + _meaning(found, len(flagged) > max(1, _EXTREME_SHARE * len(centers))),
    )


def _meaning(found: Findings, are_many: bool) -> str:
    """A flag's two statements. Many flagged centres cannot all be among the most extreme few."""
    word, df = noun(found), model_of(found.fit).description["component_df"]
    if are_many:
        where = f"outside the range that holds {1 - _EXTREME_SHARE:.0%} of the other {word.many}"
    else:
        where = f"among the most extreme {_EXTREME_SHARE:.0%} of {word.many}"
    if tails_of_centers(estimate_of(found.fit).gaussian.integral)[0].is_gaussian:
        has_tail = found.shape.form in ("lower tail", "upper tail", "both tails")
        doubt = "as it seems to here" if has_tail else "which these data cannot rule out"
        unless = f"unless the distribution of {word.many} has heavy tails or a strong skew, {doubt}"
    elif df is None:
        unless = "even with the tails that your model gives their distribution"
    else:
        unless = f"even if their distribution has heavy tails (Student's t with {df:g} degrees of freedom)"
    return (
        f"A flag says two things. The {word.one} is truly {where}, and not there by chance. "
        f"And it is too far out to belong with the rest, {unless}."
    )


def _how_far(found: Findings) -> str:
    if (reach := found.detectable) is None:
        return ""
    ends, kind, coding = np.array([reach.highest, reach.lowest]), outcome_type(found.fit), model_of(found.fit).coding
    word = noun(found)
    if kind == "amounts":
        rows = f"{reach.trials:,.0f} rows, with " if reach.trials > 1 else ""
        what, ends = "a mean of about", ends / reach.trials
        usual = f"{rows}an expected mean of {amount(reach.usual / reach.trials)}"
    elif model_of(found.fit).tally.time_at_risk:  # more events would also shorten it, so no count can be given
        what, ends, usual = "a hazard ratio of about", ends / reach.usual, f"{amount(reach.usual)} events expected"
    else:
        what, ends = "about", np.array([np.ceil(reach.highest), np.floor(reach.lowest)])
        usual = f"{amount(reach.usual)} expected" + (f" among {reach.trials:,.0f} cases" if kind == "events" else "")
    usual += f" at {word.many} like it" if coding.center_recipe is not None else ""
    sides = [(end, side) for end, side in zip(ends, ("more", "less"), strict=True) if not np.isnan(end)]
    median = f"{article(word.one)} of median size ({usual})"
    if not sides:
        return f"No result would be enough to flag {median}."
    needed = ", or ".join(f"{amount(end)} or {side}" if end or kind == "amounts" else "none" for end, side in sides)
    what = "to have" if needed == "none" else what
    alone = (
        f" No result on the {'low' if np.isnan(ends[1]) else 'high'} side would be enough." if len(sides) == 1 else ""
    )
    return f"To be flagged, {median} would need {what} {needed}.{alone}"
