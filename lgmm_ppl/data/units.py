"""The layer within centres: surgeons, classes, or a centre's periods."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data.centers import lookalikes
from lgmm_ppl.data.formula.parser import Formula, quoted, regrouped, sample_call
from lgmm_ppl.data.periods import Periods, looks_like_periods
from lgmm_ppl.data.table import name_key
from lgmm_ppl.errors import InputError, NeedsSampling, listing

_LIKE_NOISE = "so variation between them cannot be told from variation between rows. unit_sd was left out."


class Layer(NamedTuple):
    """The units within the centres. With periods, a unit is one centre in one period. The defaults mean no units."""

    codes: np.ndarray | None = None  # each row's position in `labels`
    labels: pd.MultiIndex | None = None  # pairs of a centre and its unit or period
    lag: np.ndarray | None = None  # with periods, each row's steps before the latest
    has_effect: bool = False  # whether the model has unit_sd
    notes: tuple[str, ...] = ()


def check_period(formula: Formula, period: object) -> None:
    if period is None:
        return
    if not isinstance(period, str):
        raise InputError(f"period must be the name of a column, not {type(period).__name__}.")
    if formula.unit:
        center = formula.unit if name_key(period) == name_key(formula.center) else formula.center
        plain = regrouped(formula.text, formula.fixed.groups, f"(1 | {quoted(center)})")
        raise NeedsSampling(
            "Periods and units within centres cannot be fitted together. "
            f"{sample_call(formula.text, f', period={period!r}')} "
            f"Or use period={period!r} with {plain!r}, or leave out period."
        )
    if name_key(period) == name_key(formula.center):
        raise InputError(f"{period!r} cannot be both the centre and the period.")


def resolved(formula: Formula, labels: Mapping[str, pd.Series]) -> tuple[str, str | None]:
    """The centre's column and the unit's. With (1 | a) + (1 | b), the unit is the one that lies within the other."""
    if formula.unit is None or formula.states_nesting:
        return formula.center, formula.unit
    pairs = pd.DataFrame(labels).drop_duplicates()
    for center, unit in ((formula.center, formula.unit), (formula.unit, formula.center)):
        if pairs[unit].is_unique:
            return center, unit
    raise _crossed_error(formula, pairs)


def _crossed_error(formula: Formula, pairs: pd.DataFrame) -> InputError:
    def written(terms: str) -> str:
        return repr(regrouped(formula.text, formula.fixed.groups, terms))

    # A period is never the centre. Otherwise the inner column is the one that is nearer to being nested.
    is_period = {name: looks_like_periods(pairs[name].unique()) for name in pairs}
    outer, inner = sorted(pairs, key=lambda name: (is_period[name], pairs[name].nunique()))
    if not is_period[inner] and len(pairs) > 2 * pairs[inner].nunique():
        outer, inner = pairs  # far from nested, so take the order in which they were typed
    example = pairs[inner][pairs[inner].duplicated()].iloc[0]
    center = quoted(outer)
    unit = quoted(inner)
    if is_period[inner]:
        cure = f"For periods, use period={inner!r} with {written(f'(1 | {center})')}."
    else:
        cure = f"To take each {inner} as a different one in each {outer}, write {written(f'(1 | {center}/{unit})')}."
    as_fixed = written(f"factor({unit}) + (1 | {center})")
    return NeedsSampling(
        f"{outer!r} and {inner!r} are crossed, and only nested groupings can be integrated out: {inner} {example!r} "
        f"occurs with {outer} {listing(pairs[outer][pairs[inner] == example], 3)}. {sample_call(formula.text)} "
        f"{cure} To adjust for it as a fixed effect, write {as_fixed}."
    )


def layer(
    center: np.ndarray,
    centers: pd.Index,
    within: tuple[np.ndarray, pd.Index] | None,
    periods: Periods | None,
    rows_are_noisy: bool,
) -> Layer:
    """`within` holds the codes and labels of the units' column, if there is one."""
    if periods:
        return _of_periods(center, centers, periods, rows_are_noisy)
    if within:
        codes, labels = within
        return _nested(center, centers, codes, labels, rows_are_noisy)
    return Layer()


def _nested(center: np.ndarray, centers: pd.Index, within: np.ndarray, labels: pd.Index, rows_are_noisy: bool) -> Layer:
    codes, index = _combined(center, centers, within, labels)
    if len(index) == len(centers):
        note = (
            f"Each {centers.name} has one {labels.name}, so their effects cannot be told apart. unit_sd was left out."
        )
        return Layer(notes=(note,))
    if rows_are_noisy and len(index) == len(codes):
        return Layer(notes=(f"Each {labels.name} has one row, {_LIKE_NOISE}",))
    return Layer(codes=codes, labels=index, has_effect=True, notes=tuple(lookalikes(str(labels.name), labels)))


def _of_periods(center: np.ndarray, centers: pd.Index, periods: Periods, rows_are_noisy: bool) -> Layer:
    codes, index = _combined(center, centers, periods.codes, pd.Index(periods.labels, name=periods.name))
    if len(index) == len(centers):
        raise InputError(
            f"Each {centers.name} has rows in only one {periods.name}, so no change can be seen. Leave out period, and "
            f"add factor({quoted(periods.name)}) to the formula."
        )
    reasons = []  # for leaving out unit_sd
    if len(periods.labels) == 2:
        reasons = [
            "With two periods, a change that lasts only one period cannot be told from a lasting one. unit_sd was "
            "left out."
        ]
    elif rows_are_noisy and len(index) == len(codes):
        reasons = [f"Each centre has only one row per period, {_LIKE_NOISE}"]
    return Layer(
        codes=codes,
        labels=index,
        lag=np.array(periods.lags)[periods.codes],
        has_effect=not reasons,
        notes=(*periods.notes, *reasons),
    )


def _combined(
    center: np.ndarray, centers: pd.Index, within: np.ndarray, labels: pd.Index
) -> tuple[np.ndarray, pd.MultiIndex]:
    """The codes and labels of the pairs of a centre and a unit that occur."""
    pairs, codes = np.unique(center * len(labels) + within, return_inverse=True)
    index = pd.MultiIndex(
        levels=[centers, labels], codes=np.divmod(pairs, len(labels)), names=[centers.name, labels.name]
    )
    return codes, index
