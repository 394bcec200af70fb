"""The centres: their labels, and the terms that describe them."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.data.formula.parser import Terms, parse_terms
from lgmm_ppl.data.formula.summaries import check_summaries
from lgmm_ppl.data.table import Table
from lgmm_ppl.data.values import as_text, with_plain_spaces
from lgmm_ppl.errors import InputError, listing

# Word processors and spreadsheets swap these while one types. NFKC spells an acute accent as a space and U+0301.
_QUOTES = '["`\u02bc\u2018-\u201f\u2032]| \u0301'
_DASHES = "[\u2010-\u2015\u2212]"


def code_centers(labels: pd.Series, original: pd.Series, table: Table) -> tuple[np.ndarray, pd.Index]:
    """Codes in natural order. A text file's labels become integers only if all print exactly as typed."""
    codes, distinct = pd.factorize(labels)
    texts = list(distinct)
    keys = [[(len(p), p) if p.isdigit() else (0, p) for p in re.split(r"(\d+)", text)] for text in texts]
    typed_as_text = table.delimiter is None and isinstance(original[labels.index[0]], str)
    integers = not typed_as_text and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts)
    order = sorted(range(len(texts)), key=lambda i: int(texts[i]) if integers else keys[i])
    index = pd.Index([int(texts[i]) if integers else texts[i] for i in order], name=original.name)
    return np.argsort(order)[codes], index


def places_among(known: Iterable[object], labels: Iterable[object]) -> np.ndarray:
    """Each label's position among a fit's own, or -1. Labels are single values, or pairs for units."""

    def spellings(label: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
        typed = tuple(
            "" if pd.isna(part) else as_text(part) for part in (label if isinstance(label, tuple) else [label])
        )
        return typed, tuple(map(with_plain_spaces, typed))

    own = list(map(spellings, known))
    places = {plain: j for j, (_, plain) in enumerate(own)} | {typed: j for j, (typed, _) in enumerate(own)}

    @functools.cache
    def place(label: object) -> int:
        typed, plain = spellings(label)
        return places.get(typed, places.get(plain, -1))

    return np.array(list(map(place, labels)), int)


def lookalikes(name: str, labels: Iterable[object]) -> list[str]:
    """A note on the labels or levels that a reader would take for the same."""

    def key(text: str) -> str:
        plain = unicodedata.normalize("NFKC", text).casefold()
        plain = re.sub(_QUOTES, "'", re.sub(_DASHES, "-", plain))
        visible = (c for c in plain if not c.isspace() and unicodedata.category(c) not in ("Cf", "Cc"))
        return re.sub(r"\.0*$|[\u034f\ufe00-\ufe0f]", "", "".join(visible))

    texts = pd.Series([label for label in labels if isinstance(label, str)], dtype=object)
    keys = texts.map(key)
    twins = list(texts[keys[keys.duplicated(keep=False)].sort_values(kind="stable").index])
    ways = "letter case, spaces, kind of quote or dash, invisible characters, Unicode form or a final . or .0"
    return [f"{name}: {listing(twins, 10)} differ only in {ways}, and were kept apart."] if twins else []


def parse_center_terms(text: str | None) -> Terms | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise InputError(f"center_terms must be text such as 'log(beds) + mean(age)', not {type(text).__name__}.")
    terms = parse_terms(text)
    if terms.groups or terms.offsets or not terms.terms:
        raise InputError("center_terms takes plain terms, such as 'log(beds) + mean(age)': no offset and no centre.")
    for term in terms.expressions:
        check_summaries(term)
    return terms


def by_center(matrix: np.ndarray, names: Sequence[str], center: np.ndarray, labels: Sequence[object]) -> np.ndarray:
    """From (rows, terms) to (centres, terms)."""
    found = np.zeros((len(labels), len(names)))
    found[center] = matrix
    varies = np.abs(matrix - found[center]) > 1e-10 * np.abs(matrix).max(axis=0)
    if varies.any():
        row, term = np.argwhere(varies)[0]
        raise InputError(
            f"The centre term {names[term]!r} varies within centre {listing([labels[center[row]]])}. A centre term has "
            "one value for each centre: correct the column, or take its mean, as in mean(x)."
        )
    return found
