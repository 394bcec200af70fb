"""The options of `lgmm.fit`, which describes them. Each is declared in the record of the step that reads it."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from lgmm_ppl.data.options import DataOptions
from lgmm_ppl.errors import InputError, check_between, check_choice, check_count, check_seed, listing
from lgmm_ppl.estimation.estimate import DEFAULT_STARTS, Settings
from lgmm_ppl.model.spec import ModelOptions
from lgmm_ppl.support.limits import MAX_STARTS

Option: TypeAlias = Any  # the value of an option, as the user gave it
_RECORDS = (DataOptions, ModelOptions, Settings)
OPTION_NAMES = tuple(field.name for record in _RECORDS for field in dataclasses.fields(record))


@dataclass(frozen=True)
class Options:
    """Every entry point makes these first, so whatever can be checked without the table is checked before any work."""

    data: DataOptions
    model: ModelOptions
    search: Settings

    @classmethod
    def of(cls, **stated: Option) -> "Options":
        if unknown := [name for name in stated if name not in OPTION_NAMES]:
            raise InputError(
                f"There is no option {listing(unknown)}. Those of the fit are {listing(OPTION_NAMES, 30)}."
            )

        def stated_for(record: type) -> dict[str, Option]:
            return {field.name: stated[field.name] for field in dataclasses.fields(record) if field.name in stated}

        return cls(
            data=DataOptions(**stated_for(DataOptions)),
            model=ModelOptions(**stated_for(ModelOptions)),
            search=_checked_settings(**stated_for(Settings)),
        )


def _checked_settings(
    starts: int | None = None,
    seed: int = 0,
    penalty: float | None = None,
    pilot: float | None = None,
    method: str = "newton",
    se: str = "observed",
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Settings:
    check_choice("method", method, ("newton", "paper"))
    check_choice("se", se, ("observed", "scores"))
    check_seed(seed)
    if start and starts not in (None, 1):
        raise InputError("start gives the one start of the search, so leave out starts.")
    if fixed and method == "paper":
        raise InputError("method='paper' is the paper's own algorithm, which cannot hold a parameter fixed.")
    if starts is None:
        starts = 1 if method == "paper" else DEFAULT_STARTS
    check_count("starts", starts, 1, MAX_STARTS)
    if penalty is not None and penalty != 0:
        check_between("penalty", penalty, 0, np.inf)
    if pilot is not None:
        check_between("pilot", pilot, 0, np.inf)
    return Settings(
        starts=int(starts),
        seed=int(seed),
        penalty=None if penalty is None else float(penalty),
        pilot=None if pilot is None else float(pilot),
        method=method,
        se=se,
        start=_checked_values("start", start),
        fixed=_checked_values("fixed", fixed),
    )


def _checked_values(option: str, values: Mapping[str, float] | None) -> tuple[tuple[str, float], ...]:
    if values is None:
        return ()
    if not isinstance(values, Mapping):
        raise InputError(f"{option} must map parameters' names to numbers, as in {{'sd[1]': 0.3}}.")
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{option}: the value of {name!r} must be a finite number, not {value!r}.")
    return tuple((name, float(value)) for name, value in values.items())
