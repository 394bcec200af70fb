"""The verdict on the shape of the population. It speaks of groups only when they are distinct."""

import pandas as pd

from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.order.selection import deciding_p_value
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.outcome import outcome_words
from lgmm_ppl.report.verdict.part import Part, Row, error_rate, named_by
from lgmm_ppl.report.words import article, by_direction, percent
from lgmm_ppl.screening.screen import rival_reference
from lgmm_ppl.screening.shape import DISTINCT_SHARE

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
    view = found.view
    word = noun(found)
    tests = found.selection.tests if found.selection else ()
    question = f"How are the {word.many} spread?"
    outcome = outcome_words(found)
    curve = _component_curve(found)
    if view.components == 1:
        if view.mixture["sd"].iloc[0] == 0:
            return Part(None, question, f"There is no detectable variation between them in the {outcome}.")
        if not tests:
            return None
        answer = f"The data do not reject one {curve} ({_p_value(tests[0])}). That does not rule out another shape."
        return Part(None, question, answer)
    if tests:
        start = f"One {curve} is rejected ({_p_value(tests[0])})."
    elif found.settings["components"] is None:
        start = f"The model has {view.components} components, as tests chose for it without its further effects."
    else:
        start = f"You specified {view.components} components, so their number was not tested."
    if found.shape.distinct_groups:
        return Part(_groups_row(found), question, f"{start} {_groups(found)} {_outside_the_reference(found)}")
    return Part(None, question, f"{start} {_one_population(found)} {_in_a_tail(found)}".strip())


def _component_curve(found: Findings) -> str:
    """What the verdict calls one component."""
    view = found.view
    if view.has_estimate and view.estimate.likelihood.traced.structure.gaussian_components:
        return "bell curve"
    if view.description["component_df"]:
        return "heavy-tailed curve"
    return "curve of your model's law"


def _p_value(test: OrderTest) -> str:
    p_value = deciding_p_value(test)
    text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if test.bootstrap_p_value is not None:
        text += ", by bootstrap"
    return text


def _share(weight: float) -> str:
    if weight < 0.01:
        return "under 1%"
    if weight > 0.99:
        return "over 99%"
    return f"{weight:.0%}"


def _groups_row(found: Findings) -> Row:
    count = f"{found.view.components} " if found.shape.peaks == found.view.components else ""
    which = "largest" if found.settings["null"] is None else "reference"
    heading = f"Outside the {which} of {count}distinct groups"
    return Row(heading, named_by(_by_lfdr(found)["direction"]))


def _by_lfdr(found: Findings) -> pd.DataFrame:
    """The centres that it flags, the clearest first."""
    return found.centers[found.centers["flagged"]].sort_values("lfdr", kind="stable")


def _groups(found: Findings) -> str:
    view = found.view
    many = noun(found).many
    *earlier, last = map(_share, view.mixture["weight"])
    shares = f"{', '.join(earlier)} and {last}"
    where = f"in {_share(found.shape.peaked_share)} of the posterior draws" if found.draws else "at the estimates"
    first = "highest" if view.model.mean_falls else "lowest"
    answer = (
        f"There are distinct groups: the fitted density has more than one peak {where}. The model's {view.components} "
        f"components, numbered from the {first} {outcome_words(found)}, hold {shares} of {many}."
    )
    return answer + _all_or_nothing(found)


def _all_or_nothing(found: Findings) -> str:
    """Such a component is a fact about the outcomes, whatever its mean and sd are said to be."""
    totals = found.view.totals
    text = ""
    for number in found.view.mixture.index:
        memberships = found.centers[f"p_{number}"]
        for has_events, words in ((False, "no events"), (True, "only events")):
            is_such = totals.is_at_bound & ((totals.observed > 0) == has_events)
            if memberships[is_such].sum() > _NEARLY_ALL * memberships.sum():
                text += f" Component {number} is made of {noun(found).many} with {words}."
    return text


def _one_population(found: Findings) -> str:
    view = found.view
    if view.model.mean_falls:  # a high gamma is then a low outcome
        directions = {"below": "above", "above": "below", "lower": "upper", "upper": "lower"}
    else:
        directions = {"below": "below", "above": "above", "lower": "lower", "upper": "upper"}
    form = _FORMS[found.shape.form].format(many=noun(found).many, **directions)
    doubt = ""
    if found.shape.peaks > 1:
        doubt = (
            f" A second peak shows in {_share(found.shape.peaked_share)} of the posterior draws, and groups are "
            f"called distinct only if it shows in {DISTINCT_SHARE:.0%} or more."
        )
    return (
        f"The fitted distribution has {form}, which the model describes with {view.components} components."
        f"{_all_or_nothing(found)}{doubt} These data cannot tell separate groups from one population of that shape."
    )


def _reference(found: Findings) -> str:
    null = found.settings["null"]
    chosen = null_components(found.view, null)
    why = "the largest" if null is None else "as stated"
    components = "components" if len(chosen) > 1 else "component"
    numbers = " and ".join(map(str, chosen))
    return f"{components} {numbers} ({why})"


def _outside_the_reference(found: Findings) -> str:
    text = f"The reference is {_reference(found)}."
    if found.settings["null"] is None and (rival := rival_reference(found.view)):
        text += f" Component {rival} is about as large, so it is not unusual to be outside the reference."
    flagged = _by_lfdr(found)
    if flagged.empty:
        rate = percent(found.settings["fdr"])
        return f"{text} None is shown to be outside the reference at a false discovery rate of {rate}."
    return f"{text} Outside the reference: {by_direction(flagged['direction'])}. {error_rate(found, flagged['lfdr'])}"


def _in_a_tail(found: Findings) -> str:
    if not (count := int(found.centers["flagged"].sum())):
        return ""
    word = noun(found)
    return (
        f"The local false discovery rate (lFDR) rule places {word.counted(count)} outside {_reference(found)}. Here "
        f"that says only where {article(word.one)} lies in the spread, and not that it is of another kind."
    )
