"""The options that say how a table is read, and which of its rows and columns are used. `lgmm.fit` describes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lgmm_ppl.data.centers import parse_center_terms
from lgmm_ppl.data.formula.parser import Terms
from lgmm_ppl.data.marks import checked_marks
from lgmm_ppl.data.periods import checked_order
from lgmm_ppl.errors import InputError, check_choice


@dataclass(frozen=True)
class DataOptions:
    """Whatever can be checked without the table is checked when they are made."""

    center_terms: str | None = None
    cuts: Sequence[float] | None = None
    known_se: str | None = None
    period: str | None = None
    period_order: Any = None  # any labels, which become a tuple of text
    subset: str | None = None
    missing: Any = None  # the same
    totals: str = "drop"
    event: object = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        parse_center_terms(self.center_terms)
        check_choice("totals", self.totals, ("drop", "keep"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if not isinstance(self.known_se, str | None):
            kind = type(self.known_se).__name__
            raise InputError(f"known_se must be the name of a column or an expression, not {kind}.")
        if not isinstance(self.period, str | None):
            raise InputError(f"period must be the name of a column, not {type(self.period).__name__}.")
        stated_order = None if isinstance(self.period_order, tuple) and not self.period_order else self.period_order
        object.__setattr__(self, "period_order", checked_order(stated_order, self.period))
        object.__setattr__(self, "missing", checked_marks(self.missing))

    @property
    def parsed_center_terms(self) -> Terms | None:
        return parse_center_terms(self.center_terms)
