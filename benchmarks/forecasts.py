"""Score any fit's forecasts of the latest period, by brute force on an even grid, so that lme4's are scored alike."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.view import view_of

_POINTS, _REACH = 2001, 6.0  # of the grid, and its half-width in the population's sds


class Parameters(NamedTuple):
    """Levels are measured from the population's mean."""

    fixed: np.ndarray  # (rows,): the linear predictor at that mean
    mixture: np.ndarray  # (components, 3): weight, mean and sd
    unit_sd: float = 0.0
    drift_sd: float = 0.0
    persistence: float = 1.0
    origin: float = 0.0


def parameters_of(fit: lgmm.Fit, rows: pd.DataFrame) -> Parameters:
    mean = fit.mixture["weight"] @ fit.mixture["mean"]
    fixed = fit.predict(rows.assign(center="a new one"), "link").to_numpy()
    mixture = fit.mixture[["weight", "mean", "sd"]].to_numpy() - [0, mean, 0]
    return Parameters(fixed, mixture, **fit.parameters["estimate"], origin=view_of(fit).model.origin - mean)


def scored(rows: pd.DataFrame, family: str, at: Parameters) -> pd.DataFrame:
    """For each centre with a latest row and one before it: the log score, and whether the mid-p value is over 0.05."""
    weights, means, sds = at.mixture.T
    levels = np.linspace(-1, 1, _POINTS) * _REACH * np.sqrt(weights @ (means**2 + sds**2) + at.unit_sd**2)

    def smoothed(logs: np.ndarray, middles: np.ndarray, sd: float) -> np.ndarray:
        """log E exp(logs(middle + error)), for each middle."""
        if sd == 0 and np.allclose(middles, levels):
            return logs
        kernel = special.softmax(stats.norm.logpdf(levels[:, None], middles, max(sd, np.diff(levels)[0])), axis=0)
        top = logs.max(axis=1, keepdims=True)
        return top + np.log(np.exp((logs - top).clip(-300)) @ np.where(kernel > 1e-100, kernel, 0))

    rows, periods = rows.assign(fixed=at.fixed).set_index("center"), np.unique(rows["unit"])
    past = pd.DataFrame(0.0, rows.index.unique(), levels)
    for period in periods:
        own = rows[rows["unit"] == period]
        y, n, eta = own[["y"]].to_numpy(), own[["n"]].to_numpy(), own[["fixed"]].to_numpy() + levels
        law = stats.poisson(np.exp(eta)) if family == "poisson" else stats.binom(n, special.expit(eta))
        curves = smoothed(law.logpmf(y), levels, at.unit_sd)
        if period != periods[-1]:
            past.loc[own.index] += curves
            past.loc[:] = smoothed(past.to_numpy(), at.origin + at.persistence * (levels - at.origin), at.drift_sd)
    population = special.logsumexp(stats.norm.logpdf(levels[:, None], means, sds), axis=1, b=weights)
    logs = special.log_softmax(past.loc[own.index].to_numpy() + population, axis=1)
    below = np.log((law.cdf(y) - law.pmf(y) / 2).clip(1e-300))
    tail = np.exp(logs + smoothed(below, levels, at.unit_sd)).sum(axis=1)
    table = pd.DataFrame(
        {"log_score": special.logsumexp(logs + curves, axis=1), "inside": abs(tail - 0.5) < 0.475}, own.index
    )
    return table[table.index.isin(rows.index[rows["unit"] == periods[-2]])]
