"""`changes`: each centre's latest result, against the forecast from its own past."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.errors import InputError, check_between, listing, warn
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.screening.source import Source
from lgmm_ppl.screening.stepup import direction_words
from lgmm_ppl.screening.totals import Totals
from lgmm_ppl.screening.within.forecast import forecast_of
from lgmm_ppl.screening.within.gross import estimated_without, gross_steps
from lgmm_ppl.support.threads import serial_blas

FEWEST_CENTERS = 4  # in the latest period. With fewer, a change would pass for that period's own effect. A choice


def changes(fit: Fit, fdr: float = 0.05, *, higher_is: str | None = None) -> pd.DataFrame:
    """Flag the centres whose latest result is not what their own past led one to expect.

    The forecast comes from the centre's earlier periods and the population, and is for its latest cases. It allows for
    chance, for the usual drift, and for regression to the mean. If a few centres vary so much that they alone would
    widen every forecast, the usual drift is estimated without them, and a warning names them.

    Parameters
    ----------
    fit : Fit
        Made with ``period=``.
    fdr : float
        The false discovery rate.
    higher_is : {"better", "worse"}, optional
        What a higher outcome means, to have those words in place of "higher" and "lower".

    Returns
    -------
    pandas.DataFrame
        By centre: the latest period's total, `observed`; its `forecast`, with the 95% interval `lower` to `upper`; the
        two-sided `p_value`; `q_value`; `flagged`; and a flag's `direction`. The numbers are missing for a centre that
        has no cases in the latest period, or none before it, and for all if that period has fewer than 4 centres.

    Examples
    --------
    >>> spread = {"unit_sd": 0.1, "drift_sd": 0.1, "persistence": 0.9}
    >>> sim = lgmm.simulate("model0", centers=30, periods=4, sizes=50, parameters=spread)
    >>> sim.data.loc[(sim.data["center"] == 7) & (sim.data["period"] == 4), "y"] = 1
    >>> fit = lgmm.fit(sim.formula, sim.data, 1, period="period")
    >>> lgmm.changes(fit).query("flagged").index.tolist()
    [7]
    """
    table, notes = changes_with_notes(fit, fdr, higher_is)
    warn(notes)
    return table


@serial_blas()
def changes_with_notes(fit: Fit, fdr: float, higher_is: str | None) -> tuple[pd.DataFrame, list[str]]:
    check_between("fdr", fdr)
    lower_word, higher_word = direction_words(higher_is)
    estimate = estimate_of(fit)
    if model_of(fit).coding.period is None:
        raise InputError("changes needs a fit of several periods, as in lgmm.fit(formula, data, period='year').")
    totals, whole = (Totals(fit, model_of(fit).values, every_period=every) for every in (False, True))
    has_past = (whole.exposure > totals.exposure) & (whole.trials > totals.trials)
    tested = totals.is_exposed & has_past & (totals.is_exposed.sum() >= FEWEST_CENTERS)
    is_gross, was_gross = gross_steps(estimate.integral, dataclasses.replace(whole, of_units=True).is_exposed)
    # The other centres' narrow drift would hold a centre to its own gross past, so it keeps the fit's forecast.
    keeps = was_gross if is_gross.any() else tested
    parts = [_compared(fit, estimate.integral, tested & keeps)]
    if is_gross.any():
        parts.append(_compared(fit, estimated_without(estimate, is_gross), tested & ~keeps))
    table = pd.concat(parts)
    below = table.pop("below").to_numpy()
    table["p_value"] = np.clip(2 * np.minimum(below, 1 - below), np.finfo(float).eps, 1)  # less is lost in rounding
    table["q_value"] = stats.false_discovery_control(table["p_value"])
    table["direction"] = np.where(below > 0.5, higher_word, lower_word)
    table = table.reindex(fit.centers.index)
    flagged = table["q_value"] <= fdr
    table = table.drop(columns="direction").assign(flagged=flagged, direction=table["direction"].where(flagged, ""))
    note = (
        f"These centres vary far more between periods than the rest: {listing(fit.centers.index[is_gross])}. The "
        "other centres' forecasts were made without them, but the fit's own estimates include them. Check "
        "their figures."
    )
    return table, [note] if is_gross.any() and tested.any() else []


def _compared(fit: Fit, at: Integral, which: np.ndarray) -> pd.DataFrame:
    totals = Totals(fit, at.parameterization.decode(at.position, at.hyper)[0], UnitLaw())
    forecast, observed = forecast_of(totals, at.without_gradients(), which), totals.observed[which]
    columns = {"observed": observed, "forecast": forecast.mean, **forecast.interval(), "below": forecast.cdf(observed)}
    return pd.DataFrame(columns, fit.centers.index[which])


def was_always_on_its_side(fit: Fit) -> np.ndarray:
    """Whether each centre's own result was on the same side of the typical centre's in every period with cases."""
    (values, typical), likelihood = Source(fit).point_estimate, layers_of(estimate_of(fit).likelihood)
    totals = Totals(fit, values, UnitLaw(), every_period=True)
    residuals = totals.weights * (model_of(fit).tally.events(totals.data.y) - totals.by_row(typical))
    sides = np.sign(np.bincount(likelihood.units.data.center, residuals))
    return np.abs(np.bincount(likelihood.owner, sides)) == np.bincount(likelihood.owner, sides != 0)
