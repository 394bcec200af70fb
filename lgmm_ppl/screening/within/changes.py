"""`changes`: each centre's latest result, against the forecast from its own past."""

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.errors import InputError, check_between, listing, warn
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.screening.directions import direction_words
from lgmm_ppl.screening.within.forecast import forecast_of
from lgmm_ppl.screening.within.gross import GrossSteps, estimated_without, gross_steps
from lgmm_ppl.support.public import public
from lgmm_ppl.support.threads import serial_blas

FEWEST_CENTERS = 4  # in the latest period. With fewer, a change would pass for that period's own effect. A choice


@public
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
    table, notes = changes_with_notes(view_of(fit, takes_draws=False), fdr, higher_is)
    warn(notes)
    return table


@serial_blas()
def changes_with_notes(
    view: View, fdr: float, higher_is: str | None, has_intervals: bool = True
) -> tuple[pd.DataFrame, list[str]]:
    """The forecasts' intervals take most of the time, and the flags do not need them."""
    check_between("fdr", fdr)
    lower_word, higher_word = direction_words(higher_is)
    if view.coding.period is None:
        raise InputError("changes needs a fit of several periods, as in lgmm.fit(formula, data, period='year').")
    latest = view.totals
    whole = view.totals_of("all")
    has_past = (whole.exposure > latest.exposure) & (whole.trials > latest.trials)
    has_enough_centers = latest.is_exposed.sum() >= FEWEST_CENTERS
    tested = latest.is_exposed & has_past & has_enough_centers

    estimate = view.estimate
    gross = gross_steps(estimate.integral, view.totals_of("units").is_exposed)
    if gross:
        # The other centres' narrow drift would hold a centre to its own gross past, so it keeps the fit's forecast.
        parts = [
            _compared(view, estimate.integral, tested & gross.has_earlier, has_intervals),
            _compared(view, estimated_without(estimate, gross.has_any), tested & ~gross.has_earlier, has_intervals),
        ]
        table = pd.concat(parts)
    else:
        table = _compared(view, estimate.integral, tested, has_intervals)

    below = table.pop("below").to_numpy()
    table["p_value"] = np.clip(2 * np.minimum(below, 1 - below), np.finfo(float).eps, 1)  # less is lost in rounding
    table["q_value"] = stats.false_discovery_control(table["p_value"])
    table["direction"] = np.where(below > 0.5, higher_word, lower_word)
    table = table.reindex(view.centers.index)
    direction = table.pop("direction")
    table["flagged"] = table["q_value"] <= fdr
    table["direction"] = direction.where(table["flagged"], "")

    notes = [_gross_note(view, gross)] if gross and tested.any() else []
    return table, notes


def _gross_note(view: View, gross: GrossSteps) -> str:
    labels = view.centers.index
    coding = view.coding
    before, after = (coding.periods[coding.lags.index(lag)] for lag in gross.largest_lags)
    return (
        f"These centres vary far more between periods than the rest: {listing(labels[gross.has_any])}. The other "
        "centres' forecasts were made without them, but the fit's own estimates include them. Check their figures. "
        f"The largest step is that of {listing([labels[gross.largest_center]])}, from {before} to {after}."
    )


def _compared(view: View, at: Integral, which: np.ndarray, has_intervals: bool) -> pd.DataFrame:
    """Some centres' latest totals and their forecasts. `below` is the forecast's chance of a lower total."""
    values, _ = at.parameterization.decode(at.position, at.hyper)
    totals = view.totals_of("latest", values=values, has_unit_effects=False)
    forecast = forecast_of(totals, at.without_gradients(), which)
    observed = totals.observed[which]
    interval = forecast.interval() if has_intervals else {}
    columns = {"observed": observed, "forecast": forecast.mean, **interval, "below": forecast.cdf(observed)}
    return pd.DataFrame(columns, view.centers.index[which])


def was_always_on_its_side(view: View) -> np.ndarray:
    """Whether each centre's own result was on the same side of the typical centre's in every period with cases."""
    likelihood = layers_of(view.estimate.likelihood)
    totals = view.totals_of("all", has_unit_effects=False)
    events = view.model.tally.events(totals.data.y)
    residuals = totals.weights * (events - totals.by_row(view.typical_level))
    sides = np.sign(np.bincount(likelihood.units.data.center, residuals))  # by centre and period
    net_side = np.bincount(likelihood.owner, sides)
    periods_with_side = np.bincount(likelihood.owner, sides != 0)
    return np.abs(net_side) == periods_with_side
