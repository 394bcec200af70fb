"""A fit and a posterior, seen alike: a fit is a posterior with one draw."""

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.fitting.cautions import all_or_nothing_components
from lgmm_ppl.fitting.result import Fit, estimate_of, has_rows, model_of
from lgmm_ppl.fitting.tables import TAILS, centering
from lgmm_ppl.likelihood.centers import information
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.model.coefficients import SEEN, seen
from lgmm_ppl.posterior.draws import Draws, pooled_draws
from lgmm_ppl.screening.usual.law import Tails, tails_of_centers
from lgmm_ppl.support.limits import MAX_DRAW_CELLS

Source = Fit | Draws
# These are choices.
_CENTERS_AT_ONCE = 128
_HALVINGS = 50  # in the search for a mixture's median
_FEWEST_DRAWS, _MOST_DRAWS = 400, 4000  # of gamma from a fit
# A mixture this many times as wide as the one-component fit owes its sd to centres with no events or only events,
# whose component the data do not place. Reliability then comes from the one-component fit.
_RUNAWAY = 2.0
_MEMORY_SHARE = 1 / 8  # of the limit on draws that those may take


def fit_of(source: Source) -> Fit:
    if not isinstance(source, Fit | Draws):
        raise InputError(f"Expected the result of lgmm.fit or lgmm.sample_posterior, not {type(source).__name__}.")
    return source.fit if isinstance(source, Draws) else source


def mixtures(source: Source) -> Mixture:
    """Each part is (draws, components)."""
    if isinstance(source, Draws):
        return Mixture(*(pooled_draws(source.idata, site) for site in Mixture._fields))
    return Mixture(*source.mixture[["weight", "mean", "sd"]].to_numpy().T[:, None])


def typical_gamma(source: Source) -> np.ndarray:
    """The mixture's median, at the centre terms' average: (draws,).

    An outlying component would pull the mixture's mean away from every ordinary centre.
    """
    (weights, means, sds), tails = (
        mixtures(source),
        tails_of_centers(estimate_of(fit_of(source)).integral)[0] if has_rows(fit_of(source)) else Tails(),
    )
    medians = means + sds * tails.median
    low, high = medians.min(axis=1), medians.max(axis=1)
    for _ in range(_HALVINGS * (means.shape[1] > 1)):
        middle = (low + high) / 2
        is_above = (weights * tails.cdf((middle[:, None] - means) / sds)).sum(axis=1) > 0.5
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return (low + high) / 2 + alphas(source) @ model_of(fit_of(source)).coding.center_matrix.mean(axis=0)


def alphas(source: Source) -> np.ndarray:
    """The centre terms' coefficients: (draws or 1, centre terms)."""
    estimates = fit_of(source).center_coefficients["estimate"].to_numpy(float)
    return pooled_draws(source.idata, "alpha") if isinstance(source, Draws) and len(estimates) else estimates[None]


def mean_residual(source: Source) -> np.ndarray:
    """The part of gamma that the mixture describes: all of it, less any centre terms' part."""
    return mean_gamma(source) - model_of(fit_of(source)).coding.center_matrix @ alphas(source).mean(axis=0)


def point_estimate(source: Source) -> tuple[dict[str, np.ndarray], float]:
    """The parameters and the typical gamma on the model's scale: the MAP of a fit, the posterior means of draws."""
    fit, typical = fit_of(source), float(typical_gamma(source).mean())
    if not isinstance(source, Draws):
        return model_of(fit).values, typical + model_of(fit).shift
    values = {
        name: pooled_draws(source.idata, name).mean(axis=0) if name != "beta" and value.size else value
        for name, value in model_of(fit).values.items()
        if name != SEEN
    }
    beta = pooled_draws(source.idata, "beta").mean(axis=0) if len(fit.coefficients) else np.zeros(0)
    values["beta"] = np.append(beta, alphas(source).mean(axis=0)) * model_of(fit).coding.column_sds
    if (likelihood := estimate_of(fit).likelihood).traced.structure.rescaled:  # the site that gives those coefficients
        [found], by_site = seen(likelihood.traced, likelihood.data, {name: v[None] for name, v in values.items()})
        values["beta"] = values["beta"] + np.linalg.lstsq(by_site["beta"][0], values["beta"] - found)[0]
    column_centers = centering(model_of(fit).coding, estimate_of(fit).likelihood.traced.structure.additive)
    return values, typical + float(column_centers @ values["beta"])


def deviations(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each centre's gamma less the typical one: the estimate and the ends of its 95% interval."""
    fit_of(source)
    typical = typical_gamma(source)[:, None]
    if isinstance(source, Draws):
        lower, upper = tail_quantiles(pooled_draws(source.idata, "gamma"), typical)
    else:
        lower, upper = source.centers[["lower", "upper"]].to_numpy().T - typical
    return mean_gamma(source) - typical.mean(), lower, upper


def mean_gamma(source: Source) -> np.ndarray:
    if isinstance(source, Draws):
        return pooled_draws(source.idata, "gamma_mean").mean(axis=0, dtype=float)
    return source.centers["gamma"].to_numpy()


def tail_quantiles(draws: np.ndarray, origin: np.ndarray | int = 0) -> np.ndarray:
    """Of draws (draws, centres) less an origin (draws, 1). A few centres at a time, to spare memory."""
    places = np.ceil(np.multiply(TAILS, len(draws))).astype(int) - 1
    parts = np.array_split(draws, -(-draws.shape[1] // _CENTERS_AT_ONCE), axis=1)
    return np.concatenate([np.sort(np.ascontiguousarray((part - origin).T))[:, places] for part in parts]).T


def gamma_draws(source: Source) -> np.ndarray:
    """(draws, centres), up to a shift. Those of a fit are from each centre's posterior at the estimates."""
    if isinstance(source, Draws):
        return pooled_draws(source.idata, "gamma")
    estimate = estimate_of(source)
    integral, rng = estimate.integral, np.random.default_rng(estimate.settings.seed)
    count = int(np.clip(MAX_DRAW_CELLS * _MEMORY_SHARE / len(integral.masses), _FEWEST_DRAWS, _MOST_DRAWS))
    edges = np.cumsum(np.append(0, np.exp(integral.grid.log_weights)))  # a node's weight is about its cell's width
    levels = (np.arange(count) + 0.5) / count
    draws = [rng.permutation(np.interp(levels, np.cumsum([0, *row]), edges)) for row in integral.masses]
    return np.transpose(draws) + model_of(source).center_terms_part


def reliability(fit: Fit) -> np.ndarray:
    """The variance of gamma between centres, over that plus the error variance of the centre's own estimate."""
    fitted = model_of(fit)
    variance, integral = float(np.cov(fitted.nodes, aweights=fitted.masses, ddof=0)), estimate_of(fit).integral
    if all_or_nothing_components(estimate_of(fit)) or variance > (_RUNAWAY * estimate_of(fit).gaussian.sd) ** 2:
        variance, integral = estimate_of(fit).gaussian.sd ** 2, reference_integral(estimate_of(fit).gaussian)
    signal = (variance + fitted.center_terms_part.var()) * information(integral)
    return signal / (1 + signal)
