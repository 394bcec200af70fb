"""The verdict on what the analysis could have found."""

from collections.abc import Collection

import numpy as np

from lgmm_ppl.report import power as words
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.part import Part
from lgmm_ppl.report.words import article
from lgmm_ppl.screening.directions import directions
from lgmm_ppl.screening.error_rates import THIRDS, ErrorRates

_OUTCOMES = {"outlier": "stand apart", "grade": "get a clear grade", "margin": "be shown to be beyond the margin"}
_PLUG_IN = {"grade": "a clear grade", "margin": "a flag for the margin", "lfdr": "a flag for the group"}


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
    subject = _planted_center(found, rates)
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
    sentences += [_plug_in_caution(found, rules), _other_direction(found, rates)]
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
    text = (
        f"By size it is in {words.third_words(rates, third)}. There {_planted_center(found, rates)} would "
        f"{words.joined(clauses)}, judging by about {round(rates.replicates / 3)} simulated tables."
    )
    caution = _plug_in_caution(found, chances.keys() & _OUTCOMES.keys())
    return f"{text} {caution}".strip()


def _planted_side(found: Findings, rates: ErrorRates) -> str:
    """Such as "worse", or "higher" if the user has not said which way is better."""
    is_higher = np.array(rates.study.effects) > 0
    [side] = directions(found.view, np.ones(1, bool), is_higher, found.settings["higher_is"])
    return str(side)


def _planted_center(found: Findings, rates: ErrorRates) -> str:
    """As in "a worse hospital, with twice the typical odds,"."""
    [value] = words.planted_values(rates)
    one = noun(found).one
    effect = words.effect_words(rates, value)
    if found.settings["higher_is"] is None:
        return f"{article(one)} with {effect}"
    return f"a {_planted_side(found, rates)} {one}, with {effect},"


def _other_direction(found: Findings, rates: ErrorRates) -> str:
    """Most readers want to know whether a worse centre would be found, and the two chances can differ much."""
    if _planted_side(found, rates) != "better":
        return ""
    values = words.planted_values(rates)
    opposite = 1 / values[0] if values.name == "ratio" else -values[0]
    return f"For the chances of finding a worse {noun(found).one}, set power to {opposite:.3g}."


def _plug_in_caution(found: Findings, rules: Collection[str]) -> str:
    results = [result for rule, result in _PLUG_IN.items() if rule in rules]
    if not found.draws or not results:
        return ""
    return (
        f"The chance of {' or '.join(results)} may be too high, since the simulation takes its estimates as known and "
        "this report does not."
    )
