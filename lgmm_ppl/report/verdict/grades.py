"""The verdict on who differs from the typical centre: clearly, and by the user's margin."""

from collections.abc import Callable

import pandas as pd

from lgmm_ppl.report.findings import Findings, noun, sides
from lgmm_ppl.report.verdict.part import Part, error_rate
from lgmm_ppl.report.words import about, amount, article, by_direction, rate_text, ratio
from lgmm_ppl.screening.margin import ratio_measure
from lgmm_ppl.screening.measures.grades import UNCLEAR


def who_is_above_or_below(found: Findings) -> Part:
    centers, word = found.centers, noun(found)
    question = f"Is {article(word.one)} clearly above or below typical?"
    graded = {side: rows for side in sides(found) if len(rows := centers[centers["grade"] == side])}
    if not graded:
        answer = f"No. Every {word.one}'s 95% interval includes the typical {word.one}, so every grade is unclear."
        return Part(
            ("None is clearly above or below typical." if not centers["outlier_flagged"].any() else ""),
            question,
            answer,
        )
    sizes = " and ".join(f"{len(rows):,} {side} ({_size(rows)})" for side, rows in graded.items())
    flagged = ", counting any that are flagged" if centers["outlier_flagged"].any() else ""
    answer = (
        f"Yes, judging by their 95% intervals{flagged}: {sizes}. The grade is unclear for "
        f"{(centers['grade'] == UNCLEAR).sum():,}. "
        f"The expected number of grades that point the wrong way is {about(found.wrong_grades)}. A grade is not a "
        "flag: "
        f"{word.many} ordinarily differ, and a large one can get a clear grade for a very small difference."
    )
    others = {side: count for side, rows in graded.items() if (count := int((~rows["outlier_flagged"]).sum()))}
    return Part(_lead(others, _among(found)), question, answer)


def _among(found: Findings) -> str:
    """Whom the headline's grades count. A sentence on units or changes may have come since the centres' flags."""
    many = noun(found).many
    if found.centers["outlier_flagged"].any():
        return f"Of the {many} that do not stand apart, " if len(found.units) else "Of the rest, "
    return f"Of the {many}, " if "outlier_flagged" in found.units and found.units["outlier_flagged"].any() else ""


def _lead(counts: dict[str, int], start: str, against: str = "typical") -> str:
    if not counts:
        return ""
    (side, count), *others = counts.items()
    rest = "".join(f", and {number:,} clearly {other}" for other, number in others)
    return f"{start}{count:,} {'is' if count == 1 else 'are'} clearly {side} than {against}{rest}."


def _size(rows: pd.DataFrame) -> str:
    """The range of these centres' estimates, in the user's units where there are any."""
    if "smoothed_ratio" in rows and rows["smoothed_ratio"].notna().any():
        return f"estimated at {_range(rows['smoothed_ratio'], ratio)} times the expected"
    if "smoothed_difference" in rows:
        return f"by an estimated {_range(rows['smoothed_difference'].abs(), amount)} in the mean"
    return f"by an estimated {_range(rows['effect'].abs(), amount)} on the model's scale"


def _range(values: pd.Series, text: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys([text(values.min()), text(values.max())]))


def who_differs_by_the_margin(found: Findings) -> Part | None:
    if "margin_flagged" not in found.centers:
        return None
    word, factor, measure = noun(found), found.settings["margin_ratio"], ratio_measure(found.fit) or "exp(gamma)"
    margin = (
        f"a factor of {factor:g} in {measure}"
        if factor
        else f"{found.settings['margin_difference']:g} on the model's scale"
    )
    question = f"Does {article(word.one)} differ from typical by more than {margin}?"
    flagged = found.centers[found.centers["margin_flagged"]].sort_values("margin_error", kind="stable")
    if flagged.empty:
        return Part("None is shown to be beyond the margin.", question, "None is shown to differ by that much.")
    answer = f"Yes: {by_direction(flagged['margin_direction'])}. {error_rate(found, flagged['margin_error'])}"
    return Part(f"{len(flagged):,} {'is' if len(flagged) == 1 else 'are'} beyond the margin.", question, answer)


def who_meets_the_target(found: Findings) -> Part | None:
    if "target_grade" not in found.centers or found.settings["target"] is None:
        return None
    centers, (first, second) = found.centers, sides(found)
    counts, target = centers["target_grade"].value_counts(), rate_text(found.fit, found.settings["target"])
    clear = {side: count for side in (first, second) if (count := int(counts.get(side, 0)))}
    lead = _lead(clear, "", f"the target of {target}") or f"None is clearly to one side of the target of {target}."
    answer = f"{lead} It is unclear for {counts.get(UNCLEAR, 0):,}, judging by the 95% intervals of their rates."
    for own, other in ((second, first), (first, second)):
        graded = centers["grade"] == own
        if count := int((graded & (centers["target_grade"] == other)).sum()):
            verb = "is" if count == 1 else "are"
            answer += f" Of the {graded.sum():,} graded {own} than typical, {count:,} {verb} {other} than the target."
    return Part(lead, f"Does {article(noun(found).one)} meet the target?", answer)
