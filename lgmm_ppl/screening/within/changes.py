"""`changes`: each centre's latest result, against the forecast from its own past."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

from lgmm_ppl.errors import InputError, check_between
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.combining import Combination
from lgmm_ppl.likelihood.layers.likelihood import LayeredLikelihood
from lgmm_ppl.screening.funnel import laws
from lgmm_ppl.screening.source import point_estimate
from lgmm_ppl.screening.stepup import direction_words
from lgmm_ppl.screening.totals import Totals, outcome_type
from lgmm_ppl.screening.within.others import fine_grid, log_population, mean_and_sd
from lgmm_ppl.support.threads import serial_blas

FEWEST_CENTERS = 4  # in the latest period. With fewer, a change would pass for that period's own effect. A choice
# These choices set only the accuracy and the cost.
_REACH, _POINTS = 9.0, 601  # of each centre's own grid: in sds of its forecast, and in number
_LONGEST_STEP = 0.4  # between the levels that are kept, in sds of the forecast or of chance
_HALVINGS = 40
_TINY = 1e-100
_PLACES = np.linspace(-1, 1, _POINTS)


def changes(fit: Fit, fdr: float = 0.05, *, higher_is: str | None = None) -> pd.DataFrame:
    """Flag the centres whose latest result is not what their own past led one to expect.

    The forecast comes from the centre's earlier periods and the population, and is for its latest cases. It allows for
    chance, for the usual drift, and for regression to the mean.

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
    check_between("fdr", fdr)
    lower_word, higher_word = direction_words(higher_is)
    at = estimate_of(fit).integral
    if model_of(fit).coding.period is None:
        raise InputError("changes needs a fit of several periods, as in lgmm.fit(formula, data, period='year').")
    likelihood, totals = at.curves.likelihood.without_gradients(), Totals(fit, model_of(fit).values, UnitLaw())
    assert isinstance(likelihood, LayeredLikelihood)
    whole = Totals(fit, totals.values, every_period=True)
    has_past = (whole.exposure > totals.exposure) & (whole.trials > totals.trials)
    tested = totals.is_exposed & has_past & (totals.is_exposed.sum() >= FEWEST_CENTERS)
    with serial_blas():
        forecast = _forecast(totals, *_latest_levels(at, likelihood), tested)
    observed = totals.observed[tested]
    below = forecast.cdf(observed)
    p_values = np.clip(2 * np.minimum(below, 1 - below), np.finfo(float).eps, 1)  # smaller ones are lost in rounding
    columns = {"observed": observed, "forecast": forecast.mean, **forecast.interval(), "p_value": p_values}
    table = pd.DataFrame(columns | {"q_value": stats.false_discovery_control(p_values)}, fit.centers.index[tested])
    table["direction"] = np.where(below > 0.5, higher_word, lower_word)
    table = table.reindex(fit.centers.index)
    flagged = table["q_value"] <= fdr
    return table.drop(columns="direction").assign(flagged=flagged, direction=table["direction"].where(flagged, ""))


def was_always_on_its_side(fit: Fit) -> np.ndarray:
    """Whether each centre's own result was on the same side of the typical centre's in every period with cases."""
    (values, typical), likelihood = point_estimate(fit), estimate_of(fit).likelihood
    assert isinstance(likelihood, LayeredLikelihood)
    totals = Totals(fit, values, UnitLaw(), every_period=True)
    residuals = totals.weights * (model_of(fit).tally.events(totals.data.y) - totals.by_row(typical))
    sides = np.sign(np.bincount(likelihood.units.data.center, residuals))
    return np.abs(np.bincount(likelihood.owner, sides)) == np.bincount(likelihood.owner, sides != 0)


def _latest_levels(at: Integral, likelihood: LayeredLikelihood) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each centre's latest level, given all but its latest rows: masses at middles + reaches * `_PLACES`."""
    (curves, span), grid, prior = likelihood.unit_curves(at.curves.theta), fine_grid(at), log_population(at)
    noise = likelihood.laws(at.curves.theta)[0]

    def from_past(part: Combination, _: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        past = part.forward(skips_latest=True)[0]
        means, sds = mean_and_sd(prior(grid) + past.values @ chebyshev.interpolator(past.breaks, grid), grid).T
        reaches = _REACH * np.hypot(sds, noise.scale if noise else 0)
        gammas = means[:, None] + reaches[:, None] * _PLACES
        masses = softmax(prior(gammas) + chebyshev.at_own_points(past.breaks, past.values, gammas), axis=1)
        if noise:
            kernels = softmax(noise.logs(reaches[:, None] * _PLACES)[0], axis=1)
            masses = np.array([np.convolve(*pair, "same") for pair in zip(masses, kernels, strict=True)])
        return means, reaches, masses

    means, reaches, masses = map(np.concatenate, zip(*likelihood.by_blocks(curves, span, from_past), strict=True))
    return means, reaches, masses


@dataclass(frozen=True, eq=False)
class _Forecast:
    """The law of each centre's total: a mixture over its possible levels. The first four arrays are by such level."""

    center: np.ndarray
    masses: np.ndarray
    means: np.ndarray
    law: laws.Law
    is_count: bool
    bounds: np.ndarray  # (2, centres): totals that hold both ends of the interval

    @property
    def mean(self) -> np.ndarray:
        return np.bincount(self.center, self.masses * self.means)

    def cdf(self, totals: np.ndarray) -> np.ndarray:
        """For counts, with half the chance of the total itself."""
        return np.bincount(self.center, self.masses * self.law.cdf(totals[self.center]))

    def interval(self) -> dict[str, np.ndarray]:
        """The totals whose p-value would be 0.05 or more."""
        lower, upper = map(self._first_above, TAILS)
        return {"lower": lower, "upper": np.maximum(upper - self.is_count, lower)}

    def _first_above(self, level: float) -> np.ndarray:
        low, high = self.bounds
        for _ in range(_HALVINGS):
            if self.is_count and (high - low <= 1).all():
                break
            middle = np.ceil((low + high) / 2) if self.is_count else (low + high) / 2
            is_below = self.cdf(middle) < level
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.asarray(high + 0.0)


def _forecast(
    totals: Totals, middles: np.ndarray, reaches: np.ndarray, masses: np.ndarray, tested: np.ndarray
) -> _Forecast:
    fitted, kind = model_of(totals.fit), outcome_type(totals.fit)
    middles = middles + fitted.center_terms_part
    means, variances = (
        _on_own_grids(lambda place, of=of: totals.expected(middles + reaches * place, of)[tested])  # type: ignore[misc]
        for of in ("mean", "variance")
    )
    # Where chance is large beside the forecast's own spread, far fewer levels will do.
    steepest = (np.abs(np.gradient(means, axis=1)) / np.sqrt(variances) * (masses[tested] > 1e-9)).max(axis=1)
    strides = np.maximum(_LONGEST_STEP / np.maximum(steepest, 2 * _REACH / _POINTS), 1).astype(int)
    center, place = kept = np.nonzero((np.arange(_POINTS) - _POINTS // 2) % strides[:, None] == 0)
    weights, moments = masses[tested][center, place], (means[kept], variances[kept])

    likely, sds = masses[tested] > 1e-6, np.sqrt(variances)
    low, high = (
        side * np.where(likely, side * means + 6 * sds + (kind != "amounts") * 6, -np.inf).max(axis=1)
        for side in (-1, 1)
    )
    law: laws.Law
    if kind == "amounts":
        law, bounds = laws.amounts(*moments, fitted.description["family"] != "gaussian"), np.array([low, high])
    else:
        trials = totals.trials[tested]
        law = laws.Counts(*moments) if kind == "counts" else laws.Events(*moments, trials[center])
        bounds = np.array([np.floor(low).clip(-1), np.ceil(high).clip(None, trials + 1 if kind == "events" else None)])
    return _Forecast(center, weights / np.bincount(center, weights)[center], moments[0], law, kind != "amounts", bounds)


def _on_own_grids(at_place: Callable[[float], np.ndarray]) -> np.ndarray:
    """(centres, `_PLACES`), from a few passes over the rows: a total's moments are smooth in its level."""
    ends = np.array([-1.0, 1.0])
    values = np.transpose([at_place(place) for place in chebyshev.nodes_of(ends)])
    matrix = chebyshev.interpolator(ends, _PLACES)
    return values @ matrix if (values < 0).any() else np.exp(np.log(values + _TINY) @ matrix)
