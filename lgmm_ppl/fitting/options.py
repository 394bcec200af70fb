"""The options of `fit`, for the functions that pass them on."""

from collections.abc import Mapping, Sequence

import numpy as np

from lgmm_ppl.data.files.sources import ReadingOptions
from lgmm_ppl.errors import InputError, check_between, check_choice, check_count, check_seed, listing
from lgmm_ppl.estimation.estimate import DEFAULT_STARTS, Settings
from lgmm_ppl.fitting.inference.names import checked_values
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.families import Link
from lgmm_ppl.model.priors import Prior
from lgmm_ppl.support.limits import MAX_STARTS


class FitOptions(ReadingOptions, total=False):
    """The keyword arguments of `lgmm.fit`, which describes them."""

    family: str
    link: Link | None
    model: Model | None
    priors: Mapping[str, Prior] | None
    component_df: float | None
    center_terms: str | None
    cuts: Sequence[float] | None
    known_se: str | None
    period: str | None
    period_order: Sequence[object] | None
    subset: str | None
    missing: Sequence[str] | None
    fixed: Mapping[str, float] | None
    start: Mapping[str, float] | None
    penalty: float | None
    pilot: float | None
    starts: int | None
    method: str
    se: str
    event: object
    seed: int


def check_option_names(options: Mapping[str, object]) -> None:
    known = FitOptions.__annotations__
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"There is no option {listing(unknown)}. Those of the fit are {listing(known, 30)}.")


def checked_settings(
    starts: int | None,
    seed: int,
    penalty: float | None,
    pilot: float | None,
    method: str,
    se: str,
    start: Mapping[str, float] | None,
    fixed: Mapping[str, float] | None,
) -> Settings:
    check_choice("method", method, ("newton", "paper"))
    check_choice("se", se, ("observed", "scores"))
    check_seed(seed)
    if start and starts not in (None, 1):
        raise InputError("start gives the one start of the search, so leave out starts.")
    if fixed and method == "paper":
        raise InputError("method='paper' is the paper's own algorithm, which cannot hold a parameter fixed.")
    starts = {"newton": DEFAULT_STARTS, "paper": 1}[method] if starts is None else starts
    check_count("starts", starts, 1, MAX_STARTS)
    if penalty is not None and penalty != 0:
        check_between("penalty", penalty, 0, np.inf)
    if pilot is not None:
        check_between("pilot", pilot, 0, np.inf)
    penalty, pilot = (None if value is None else float(value) for value in (penalty, pilot))
    return Settings(
        int(starts),
        int(seed),
        penalty,
        pilot,
        method,
        se,
        checked_values("start", start),
        checked_values("fixed", fixed),
    )
