"""The verdict on the shape of the population. It speaks of groups only when they are distinct."""

from lgmm_ppl.fitting.result import estimate_of, model_of
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.order.selection import deciding_p_value
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.part import Part, error_rate
from lgmm_ppl.report.words import article, by_direction, outcome_words, percent
from lgmm_ppl.screening.lfdr import rival_reference
from lgmm_ppl.screening.shape import DISTINCT_SHARE
from lgmm_ppl.screening.totals import Totals

_NEARLY_ALL = 0.9  # of a component's members; a choice
_FORMS = {
    "few below": "a few {many} far {below} the rest",
    "few above": "a few {many} far {above} the rest",
    "peaks": "what may be more than one peak",
    "lower tail": "a long {lower} tail",
    "upper tail": "a long {upper} tail",
    "both tails": "heavy tails",
    "other": "one peak",
}


def what_shape(found: Findings) -> Part | None:
    fit, word, tests = found.fit, noun(found), found.selection.tests if found.selection else ()
    question, outcome = f"How are the {word.many} spread?", outcome_words(fit)
    curve = "heavy-tailed curve" if model_of(fit).description["component_df"] else "curve of your model's law"
    if estimate_of(fit).likelihood.traced.structure.gaussian_components:
        curve = "bell curve"
    if fit.components == 1:
        if fit.mixture["sd"].iloc[0] == 0:
            return Part("", question, f"There is no detectable variation between them in the {outcome}.")
        if not tests:
            return None
        answer = f"The data do not reject one {curve} ({_p_value(tests[0])}). That does not rule out another shape."
        return Part("", question, answer)
    start = (
        f"One {curve} is rejected ({_p_value(tests[0])})."
        if tests
        else f"You specified {fit.components} components, so their number was not tested."
    )
    if found.shape.distinct_groups:
        lead, shape = _groups(found)
        return Part(lead, question, f"{start} {shape} {_outside_the_reference(found)}")
    return Part("", question, f"{start} {_one_population(found)} {_in_a_tail(found)}".strip())


def _p_value(test: OrderTest) -> str:
    p_value = deciding_p_value(test)
    text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    return text + (", by bootstrap" if test.bootstrap_p_value is not None else "")


def _share(weight: float) -> str:
    return "under 1%" if weight < 0.01 else "over 99%" if weight > 0.99 else f"{weight:.0%}"


def _groups(found: Findings) -> tuple[str, str]:
    """For the headline, and for the answer."""
    fit, many = found.fit, noun(found).many
    shares = " and ".join(", ".join(map(_share, fit.mixture["weight"])).rsplit(", ", 1))
    where = f"in {_share(found.shape.peaked_share)} of the posterior draws" if found.draws else "at the estimates"
    count = f"{fit.components} " if found.shape.peaks == fit.components else ""
    first = "highest" if model_of(fit).mean_falls else "lowest"
    return f"The {many} fall into {count}distinct groups.", (
        f"There are distinct groups: the fitted density has more than one peak {where}. The model's {fit.components} "
        f"components, numbered from the {first} {outcome_words(fit)}, hold {shares} of {many}." + _all_or_nothing(found)
    )


def _all_or_nothing(found: Findings) -> str:
    """Such a component is a fact about the outcomes, whatever its mean and sd are said to be."""
    totals, text = Totals(found.fit, model_of(found.fit).values), ""
    for number in found.fit.mixture.index:
        chances = found.centers[f"p_{number}"]
        for has_events, words in ((False, "no events"), (True, "only events")):
            if chances[totals.is_at_bound & ((totals.observed > 0) == has_events)].sum() > _NEARLY_ALL * chances.sum():
                text += f" Component {number} is made of {noun(found).many} with {words}."
    return text


def _one_population(found: Findings) -> str:
    fit, step = found.fit, -1 if model_of(found.fit).mean_falls else 1
    (below, above), (lower, upper) = ("below", "above")[::step], ("lower", "upper")[::step]
    form = _FORMS[found.shape.form].format(many=noun(found).many, below=below, above=above, lower=lower, upper=upper)
    doubt = ""
    if found.shape.peaks > 1:
        doubt = (
            f" A second peak shows in {_share(found.shape.peaked_share)} of the posterior draws, and groups are "
            f"called distinct only if it shows in {DISTINCT_SHARE:.0%} or more."
        )
    return (
        f"The fitted distribution has {form}, which the model describes with {fit.components} components."
        f"{_all_or_nothing(found)}{doubt} These data cannot tell separate groups from one population of that shape."
    )


def _reference(found: Findings) -> str:
    null = found.settings["null"]
    chosen = null_components(found.fit, null)
    why = "the largest" if null is None else "as stated"
    return f"component{('s' if len(chosen) > 1 else '')} {' and '.join(map(str, chosen))} ({why})"


def _outside_the_reference(found: Findings) -> str:
    text = f"The reference is {_reference(found)}."
    if found.settings["null"] is None and (rival := rival_reference(found.fit)):
        text += f" Component {rival} is about as large, so it is not unusual to be outside the reference."
    flagged = found.centers[found.centers["flagged"]].sort_values("lfdr", kind="stable")
    if flagged.empty:
        return (
            f"{text} None is shown to be outside the reference at a false discovery rate of "
            f"{percent(found.settings['fdr'])}."
        )
    return f"{text} Outside the reference: {by_direction(flagged['direction'])}. {error_rate(found, flagged['lfdr'])}"


def _in_a_tail(found: Findings) -> str:
    if not (count := int(found.centers["flagged"].sum())):
        return ""
    word = noun(found)
    return (
        f"The local false discovery rate (lFDR) rule places {word.counted(count)} outside {_reference(found)}. Here "
        "that says only where "
        f"{article(word.one)} lies in the spread, and not that it is of another kind."
    )
