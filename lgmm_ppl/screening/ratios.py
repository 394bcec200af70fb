"""`standardized_ratios`: observed against expected outcomes, as provider profiling reports them."""

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.fitting.result import estimate_of, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.screening.source import Source, deviations, fit_of, point_estimate


def standardized_ratios(source: Source) -> pd.DataFrame:
    """Observed against expected outcomes, as provider profiling reports them.

    Parameters
    ----------
    source : Fit or Draws

    Returns
    -------
    pandas.DataFrame
        By centre: the totals `observed`, `expected` (for its own rows at a typical centre), `expected_sd` and
        `predicted`; and `observed_ratio`, `smoothed_ratio` and `standardized_rate`, each with `_lower` and `_upper`.
        With the identity link, differences of means replace the ratios. docs/method.md defines every column.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> fit = lgmm.fit(sim.formula, sim.data)
    >>> table = lgmm.standardized_ratios(fit)
    >>> bool(table["observed"].sum() == sim.data["y"].sum())
    True
    """
    fit = fit_of(source)
    likelihood = estimate_of(fit).likelihood
    data, (values, typical) = likelihood.data, point_estimate(source)

    def totals(deviation: np.ndarray, moment: str = "mean") -> np.ndarray:
        by_row = row_moments(likelihood.traced, data, values, typical + deviation, moment)
        return np.bincount(data.center, by_row)

    observed, size = np.bincount(data.center, data.y), np.bincount(data.center, data.trials)
    expected, variance = (totals(np.zeros(data.n_centers), moment) for moment in ("mean", "variance"))
    estimate, *ends = deviations(source)
    predicted = totals(estimate)
    smoothed = np.array([predicted, *np.sort([totals(end) for end in ends], axis=0)])
    link, is_binary = (
        model_of(fit).description["link"],
        fit.event is not None or len(model_of(fit).coding.formula.outcome) == 2,
    )
    overall = observed.sum() / (np.exp(data.offset).sum() if link == "log" else size.sum())
    with np.errstate(divide="ignore", invalid="ignore"):  # a centre can have no trials
        if link == "identity" or (data.y < 0).any():
            crude = observed + np.sqrt(variance) * np.append(0, stats.norm.ppf(TAILS))[:, None]
            name, crude, smoothed = "difference", (crude - expected) / size, (smoothed - expected) / size
            rate = overall + smoothed
        else:
            interval = _event_interval(observed, size) if is_binary else _total_interval(observed, expected, variance)
            name, crude, smoothed = "ratio", np.array([observed, *interval]) / expected, smoothed / expected
            rate = np.minimum(overall * smoothed, 1 if is_binary else np.inf)
    columns = {"observed": observed, "expected": expected, "expected_sd": np.sqrt(variance), "predicted": predicted}
    for measure, rows in ((f"observed_{name}", crude), (f"smoothed_{name}", smoothed), ("standardized_rate", rate)):
        columns |= dict(zip((measure, f"{measure}_lower", f"{measure}_upper"), rows, strict=True))
    return pd.DataFrame(columns, fit.centers.index)


def _event_interval(events: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's, for the mean number of events."""
    lower = stats.beta.ppf(TAILS[0], events, trials - events + 1)
    upper = stats.beta.ppf(TAILS[1], events + 1, trials - events)
    return trials * np.nan_to_num(lower), trials * np.nan_to_num(upper, nan=1)


def _total_interval(total: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the mean of a total of counts or of positive values."""
    if (total % 1 == 0).all():  # Garwood's, widened by any overdispersion
        unit = variance / expected
        lower, upper = stats.gamma.ppf(TAILS[0], total / unit), stats.gamma.ppf(TAILS[1], total / unit + 1)
        return unit * np.nan_to_num(lower), unit * upper
    shape = expected**2 / variance  # as if the total were a gamma variable
    return total * shape / stats.gamma.ppf(TAILS[1], shape), total * shape / stats.gamma.ppf(TAILS[0], shape)
