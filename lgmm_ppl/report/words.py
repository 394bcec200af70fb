"""Words and numbers for sentences."""

import functools
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.support.display import number

# A column's name is used only if it is one of these, since "provnum" or "g" would make nonsense of a sentence.
_NOUNS = (
    "academy agency airline area authority bank batch board borough branch campus city class classroom clinic "
    "clinician cluster cohort college commune community company consultant council country county court dentist "
    "department district doctor facility factory farm firm herd home hospice hospital household institution insurer "
    "judge lab laboratory municipality nation neighborhood neighbourhood nurse nursery office operator organisation "
    "organization patient pharmacy physician plan plant practice precinct prison procedure program programme provider "
    "province region registry school service site state station store study subject surgeon surgery teacher team town "
    "trial trust unit university village ward "
    "month period quarter week year "
)
_IDENTIFIER = r"[\W_]*(id|code|name|number|num|no|key|label)?[\W_\d]*"
_MOST_NAMED = 8


class Noun(NamedTuple):
    """A word for a centre or a unit, in the singular and the plural."""

    one: str
    many: str

    def counted(self, count: int) -> str:
        word = self.one if count == 1 else self.many
        return f"{count:,} {word}"


@functools.lru_cache(maxsize=64)  # it is asked several times for each card, and tries a hundred patterns
def noun_of(column: Hashable) -> Noun:
    """The user's own word for a centre: "hospital" from hospital, HospitalID or nhs_hospital_code."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column)).lower()  # camelCase is split into words
    for one in _NOUNS.split():
        many = _plural(one)
        if re.fullmatch(rf"(.*[\W_])?({one}|{many}){_IDENTIFIER}", name):
            return Noun(one, many)
    return Noun("centre", "centres")


def _plural(word: str) -> str:
    if word.endswith(("s", "ch")):
        return word + "es"
    return re.sub(r"(?<![aeiou])y$", "ie", word) + "s"


def article(word: str) -> str:
    """The word after "a" or "an". The nouns that begin with u, such as unit, take "a"."""
    return f"an {word}" if word[0] in "aeio" else f"a {word}"


def amount(value: float) -> str:
    """Three significant digits, and all the digits before the point."""
    if abs(value) >= 99.95 or float(value).is_integer():
        return f"{value:,.0f}"
    if abs(value) >= 1e-4:
        return f"{value:#.3g}"
    return np.format_float_positional(value, 3, fractional=False)  # "g" would give an exponent


def ratio(value: float) -> str:
    """Far from 1, a ratio's digits say only where an estimate stopped on its way to 0 or infinity."""
    if 0 < value < 0.001:
        return "<0.001"
    if value > 1000:
        return ">1,000"
    return amount(value)


def percent(rate: float) -> str:
    return f"{rate * 100:g}%"


def about(count: float) -> str:
    """An expected number of mistakes."""
    return "under 0.1" if count < 0.1 else f"about {count:.1f}"


def labels(centers: pd.Index) -> str:
    """Bare numbers or codes need their noun, as in "surgeon 5", or they read as counts."""
    texts = list(map(str, centers))
    listed = ", ".join(texts)
    if any(sum(map(str.isalpha, text)) > 2 for text in texts):
        return listed
    one, many = noun_of(centers.name)
    return f"{one if len(texts) == 1 else many} {listed}"


def label(center: object, kind: str) -> str:
    return labels(pd.Index([center], name=kind))


def capitalized(text: str) -> str:
    """Only the first letter changes."""
    return text[:1].upper() + text[1:]


def by_direction(directions: pd.Series) -> str:
    """How many are flagged each way, and the first few of them."""
    groups = directions[directions != ""].groupby(directions)
    parts = []
    for side, group in sorted(groups, key=_worse_first):
        first_few = labels(group.index[:_MOST_NAMED])
        more = f" and {len(group) - _MOST_NAMED:,} more" if len(group) > _MOST_NAMED else ""
        parts.append(f"{len(group):,} {side} ({first_few}{more})")
    return " and ".join(parts)


def _worse_first(pair: tuple[object, object]) -> bool:
    """A key that sorts pairs by their direction."""
    side, _ = pair
    return side != "worse"


def cell_text(value: object) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "\u2013"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)
