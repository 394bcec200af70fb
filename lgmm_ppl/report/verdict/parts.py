"""The verdict: its parts in order, and the sentences that go with any verdict."""

from collections.abc import Callable

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.apart import who_stands_apart
from lgmm_ppl.report.verdict.drift import who_has_drifted
from lgmm_ppl.report.verdict.grades import who_differs_by_the_margin, who_is_above_or_below, who_meets_the_target
from lgmm_ppl.report.verdict.part import Part
from lgmm_ppl.report.verdict.shape import what_shape
from lgmm_ppl.report.verdict.within import unit_noun, whether_it_fits, which_units_stand_apart, who_has_changed
from lgmm_ppl.report.words import Noun, article

# The headline, the terminal, the report and summary.json all follow this order. A question not asked gives None.
_PARTS: tuple[Callable[[Findings], Part | None], ...] = (
    whether_it_fits,
    who_stands_apart,
    which_units_stand_apart,
    who_has_changed,
    who_has_drifted,
    who_is_above_or_below,
    who_meets_the_target,
    who_differs_by_the_margin,
    what_shape,
)


def parts(found: Findings) -> list[Part]:
    return [part for ask in _PARTS if (part := ask(found))]


def headline(found: Findings) -> str:
    return " ".join(part.lead for part in parts(found) if part.lead)


def paragraphs(found: Findings) -> list[str]:
    """The headline first, and what a flag does not prove last."""
    asked = (f"{part.question} {part.answer}" for part in parts(found))
    return [headline(found), *asked, *filter(None, [center_terms_sentence(found)]), caveat(noun(found))]


def caveat(word: Noun) -> str:
    return (
        "A flag is a reason to look closer. It does not prove better or worse performance, and nor does a grade: risks "
        "that the model leaves out, differences in record-keeping, and chance can all produce one. The lack of a flag "
        f"does not prove {article(word.one)} typical, least of all a small one."
    )


def center_terms_sentence(found: Findings) -> str | None:
    if (terms := model_of(found.fit).description["center_terms"]) is None:
        return None
    word = noun(found)
    return (
        f"The outlier test and the fitted distribution compare {article(word.one)} with {word.many} that have similar "
        f"values of {terms}. Elsewhere "
        "these centre terms are not adjusted away: grades, effects, ranks and ratios include the differences that "
        "they explain."
    )


def ranks_sentence(found: Findings) -> str:
    centers = found.centers.dropna(subset="rank")
    rest = "chance" + (f" and its {unit_noun(found.fit).many}" if found.variation is not None else "")
    if model_of(found.fit).coding.period and model_of(found.fit).values.get("unit_sd", 0) > 0:
        rest += " and changes that last only one period"
    if found.misfit:
        rest += ". The model does not fit, so the true interval is wider and the true reliability is lower"
    reliability = centers["reliability"].median()
    signal = "over 99%" if reliability >= 0.995 else f"{reliability:.0%}"
    width = int((centers["rank_upper"] - centers["rank_lower"] + 1).median())
    return (
        f"A typical {noun(found).one} has a 95% interval for its rank that spans {width:,} of the {len(centers):,} "
        "places. "
        f"Of the variation in its own result, {signal} is signal (its reliability) and "
        f"the rest is {rest}."
    )
