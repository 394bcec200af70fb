"""`standardized_ratios`: observed against expected outcomes, as provider profiling reports them."""

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.density.outcomes import row_moments
from lgmm_ppl.estimation.result import source_of
from lgmm_ppl.estimation.tables import TAILS
from lgmm_ppl.screening.source import Source, deviations, fit_of, typical_gamma


def standardized_ratios(source: Source) -> pd.DataFrame:
    """For each centre: observed, expected and predicted totals, two ratios, and the standardized rate, with intervals.

    Expected totals are those of the centre's own rows at a typical centre. With the identity link the ratios are
    replaced by differences of means. docs/method.md defines every column.
    """
    fit = fit_of(source)
    likelihood = source_of(fit)[1].likelihood
    data, typical = likelihood.data, typical_gamma(fit)[0] + fit._predictor.shift

    def totals(deviation: np.ndarray, moment: str = "mean") -> np.ndarray:
        by_row = row_moments(likelihood.traced, data, fit._predictor.values, typical + deviation, moment)
        return np.bincount(data.center, by_row)

    observed, size, zero = (
        np.bincount(data.center, data.y),
        np.bincount(data.center, data.trials),
        np.zeros(data.n_centers),
    )
    expected, variance, overall = totals(zero), totals(zero, "variance"), observed.sum() / size.sum()
    estimate, *ends = deviations(source)
    predicted, bounds = totals(estimate), np.sort([totals(end) for end in ends], axis=0)
    smoothed = np.array([predicted, *bounds])
    with np.errstate(divide="ignore", invalid="ignore"):  # a centre can have no trials
        if fit._description["link"] == "identity" or (data.y < 0).any():
            crude = observed + np.sqrt(variance) * np.append(0, stats.norm.ppf(TAILS))[:, None]
            name, crude, smoothed = "difference", (crude - expected) / size, (smoothed - expected) / size
            rate = overall + smoothed
        else:
            crude = np.array(
                [
                    observed,
                    *_observed_interval(observed, expected, variance, size, fit._description["family"], fit.event),
                ]
            )
            name, crude, smoothed = "ratio", crude / expected, smoothed / expected
            rate = overall * smoothed
    columns = {"observed": observed, "expected": expected, "expected_sd": np.sqrt(variance), "predicted": predicted}
    for measure, rows in ((f"observed_{name}", crude), (f"smoothed_{name}", smoothed), ("standardized_rate", rate)):
        columns |= dict(zip((measure, f"{measure}_lower", f"{measure}_upper"), rows, strict=True))
    return pd.DataFrame(columns, fit.centers.index)


def _observed_interval(
    observed: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray,
    size: np.ndarray,
    family: str | None,
    event: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """For the expectation of the observed total, from the centre's own outcomes alone."""
    if family == "binomial" or event is not None:  # Clopper and Pearson's
        lower, upper = (
            stats.beta.ppf(TAILS[0], observed, size - observed + 1),
            stats.beta.ppf(TAILS[1], observed + 1, size - observed),
        )
        return size * np.nan_to_num(lower), size * np.nan_to_num(upper, nan=1)
    if (observed % 1 == 0).all() and family != "gamma":  # Garwood's, widened by any overdispersion
        unit = variance / expected
        return unit * np.nan_to_num(stats.gamma.ppf(TAILS[0], observed / unit)), unit * stats.gamma.ppf(
            TAILS[1], observed / unit + 1
        )
    shape = expected**2 / variance  # a positive total, as a gamma variable of this shape
    return observed * shape / stats.gamma.ppf(TAILS[1], shape), observed * shape / stats.gamma.ppf(TAILS[0], shape)
