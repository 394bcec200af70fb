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
from lgmm_ppl.data.values import are_plain_integers, as_labels, as_text, with_plain_spaces
from lgmm_ppl.errors import InputError, listing

# Word processors and spreadsheets swap these while one types. NFKC spells an acute accent as a space and U+0301.
_QUOTES = '["`\u02bc\u2018-\u201f\u2032]| \u0301'
_DASHES = "[\u2010-\u2015\u2212]"


def code_centers(labels: pd.Series, original: pd.Series, table: Table) -> tuple[np.ndarray, pd.Index]:
    """Codes in natural order. A text file's labels become integers only if all print exactly as typed."""
    codes, distinct = pd.factorize(labels)
    texts = list(distinct)
    typed_as_text = table.delimiter is None and isinstance(original[labels.index[0]], str)
    names: list[int] | list[str]
    if not typed_as_text and are_plain_integers(texts):
        names = [int(text) for text in texts]
        order = sorted(range(len(names)), key=names.__getitem__)
    else:
        names = texts
        order = sorted(range(len(texts)), key=lambda i: _natural_key(texts[i]))
    index = pd.Index([names[i] for i in order], name=original.name)
    return np.argsort(order)[codes], index


def _natural_key(text: str) -> list[tuple[int, str]]:
    """A longer run of digits sorts later, so that ward 2 comes before ward 10."""
    parts = re.split(r"(\d+)", text)
    return [(len(part) if part.isdigit() else 0, part) for part in parts]


def with_combinations(table: Table, names: Sequence[str]) -> Table:
    """With a column a:b, whose labels are those of a and b together."""
    if len(names) < 2:
        return table
    parts = pd.DataFrame({name: as_labels(table.column(name)).astype(object) for name in names})
    combined = parts.iloc[:, 0].str.cat(parts.iloc[:, 1:], sep=":")
    distinct = combined[parts.dropna().drop_duplicates().index]
    shared = distinct[distinct.duplicated()]
    if len(shared):
        raise InputError(
            f"Different values of {listing(names)} would share the label {listing(shared, 1)}, "
            "because some of them hold a colon. Replace the colons in those columns."
        )
    return table.with_column(":".join(names), combined)


def places_among(known: Iterable[object], labels: Iterable[object]) -> np.ndarray:
    """Each label's position among a fit's own, or -1. Labels are single values, or pairs for units."""

    def spellings(label: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
        parts = label if isinstance(label, tuple) else (label,)
        typed = tuple("" if pd.isna(part) else as_text(part) for part in parts)
        return typed, tuple(map(with_plain_spaces, typed))

    own = list(map(spellings, known))
    places = {plain: j for j, (_, plain) in enumerate(own)}
    places |= {typed: j for j, (typed, _) in enumerate(own)}  # an exact spelling wins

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
    shared_keys = keys[keys.duplicated(keep=False)].sort_values(kind="stable")
    twins = list(texts[shared_keys.index])
    if not twins:
        return []
    ways = "letter case, spaces, kind of quote or dash, invisible characters, Unicode form or a final . or .0"
    return [f"{name}: {listing(twins, 10)} differ only in {ways}, and were kept apart."]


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
        row, term = np.argwhere(varies)[0].tolist()
        raise InputError(
            f"The centre term {names[term]!r} varies within centre {listing([labels[center[row]]])}. A centre term has "
            "one value for each centre: correct the column, or take its mean, as in mean(x)."
        )
    return found
