"""The verdict on what the analysis could have found."""

from lgmm_ppl.report import power as words
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.part import Part
from lgmm_ppl.report.words import article
from lgmm_ppl.screening.error_rates import THIRDS

_OUTCOMES = {"outlier": "stand apart", "grade": "get a clear grade", "margin": "be shown to be beyond the margin"}
_PLUG_IN = (
    "The chances of a grade, and of any flag for a margin or a group, may be too high, since the simulation takes its "
    "estimates as known and this report does not."
)


def what_could_be_found(found: Findings) -> Part | None:
    """By the rules that name centres in this report."""
    if (rates := found.power) is None:
        return None
    word = noun(found)
    [value] = words.planted_values(rates)
    chances = rates.rules["found"].xs(value)
    outcomes = dict(_OUTCOMES)
    if found.shape.distinct_groups:
        outcomes["lfdr"] = "be placed outside the reference group"
    rules = [rule for rule in outcomes if rule in chances]
    subject = f"{article(word.one)} with {words.effect_words(rates, value)}"
    clauses = [f"{outcomes[rule]} {words.chance(rates, chances[rule])} of the time" for rule in rules]
    sentences = [f"In {rates.replicates} tables simulated like this one, {subject} would {words.joined(clauses)}."]

    by_size = rates.by_size["found"].xs(value)
    for third in (THIRDS[0], THIRDS[-1]):
        own = by_size.xs(third, level="size")[rules]
        if own.notna().all():
            verb = "that chance is" if len(rules) == 1 else "those chances are"
            listed = words.joined([words.chance(rates, share, is_of_third=True) for share in own])
            sentences.append(f"In {words.third_words(rates, third)} {verb} {listed}.")
    if chances.get("outlier", 1) < words.ENOUGH:
        sentences.append(f"So {article(word.one)} can differ by that much and not stand apart.")
    sentences += [*words.over_time_sentences(rates, value), words.false_alarm_sentence(rates)]
    if found.draws:
        sentences.append(_PLUG_IN)
    return Part(None, "What could this analysis have found?", " ".join(filter(None, sentences)))


def chances_for_its_size(found: Findings, position: int) -> str | None:
    """For the card of the centre at this position."""
    if (rates := found.power) is None:
        return None
    third = rates.thirds.get(rates.study.simulator.view.centers.index[position])
    if third is None:
        return None
    [value] = words.planted_values(rates)
    own = rates.by_size["found"].xs((value, third), level=[0, "size"]).dropna()
    chances = {rule: words.chance(rates, share, is_of_third=True) for rule, share in own.items()}
    clauses = [f"{outcome} {chances[rule]} of the time" for rule, outcome in _OUTCOMES.items() if rule in chances]
    if not clauses:
        return None
    word = noun(found)
    text = (
        f"By size it is in {words.third_words(rates, third)}. There {article(word.one)} with "
        f"{words.effect_words(rates, value)} would {words.joined(clauses)}, judging by about "
        f"{round(rates.replicates / 3)} simulated tables."
    )
    return f"{text} {_PLUG_IN}" if found.draws else text
