"""A fit and a posterior, seen alike: a fit is a posterior with one draw."""

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.result import Fit
from lgmm_ppl.estimation.tables import TAILS
from lgmm_ppl.posterior.draws import Draws, pooled_draws

Source = Fit | Draws


def fit_of(source: Source) -> Fit:
    if not isinstance(source, Fit | Draws):
        raise InputError(f"Expected the result of lgmm.fit or lgmm.sample_posterior, not {type(source).__name__}.")
    return source.fit if isinstance(source, Draws) else source


def weights_and_means(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Each (draws, components)."""
    if isinstance(source, Draws):
        return pooled_draws(source.idata, "weights"), pooled_draws(source.idata, "means")
    return source.mixture["weight"].to_numpy()[None], source.mixture["mean"].to_numpy()[None]


def typical_gamma(source: Source) -> np.ndarray:
    """The mixture's mean: (draws,)."""
    weights, means = weights_and_means(source)
    return (weights * means).sum(axis=1)


def deviations(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each centre's gamma less the typical one: the estimate and the ends of its 95% interval."""
    typical = typical_gamma(source)[:, None]
    if isinstance(source, Draws):
        lower, upper = np.quantile(pooled_draws(source.idata, "gamma") - typical, TAILS, axis=0)
        return (pooled_draws(source.idata, "gamma_mean") - typical).mean(axis=0), lower, upper
    estimate, lower, upper = source.centers[["gamma", "lower", "upper"]].to_numpy().T - typical
    return estimate, lower, upper
