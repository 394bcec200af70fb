"""A fit or its draws, seen alike: a fit is a posterior with one draw of the parameters."""

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.result import Fit, estimate_of, has_rows, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.posterior.draws import Draws, fit_of, is_richer, pooled_draws, values_at_mean
from lgmm_ppl.posterior.lfdr import Null
from lgmm_ppl.screening.usual.law import Tails, tails_of_centers
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.threads import lazy

# These are choices.
_CENTERS_AT_ONCE = 128
_HALVINGS = 50  # in the search for a mixture's median
_FEWEST_DRAWS, _MOST_DRAWS = 400, 4000  # of gamma from a fit
_MEMORY_SHARE = 1 / 8  # of the limit on draws that those may take


class Source:
    """Of a fit. Everything is on the user's scale unless noted."""

    null: Null = None  # as given to the draws
    is_richer = False  # the model that was sampled is not the fit's

    def __init__(self, fit: Fit) -> None:
        self.fit, self.fitted = fit, model_of(fit)

    def own_fit(self, work: str) -> Fit:
        """For work that reads the fit's estimates, and not only its labels."""
        return self.fit

    @property
    def mixtures(self) -> Mixture:
        """Each part is (draws, components)."""
        return Mixture(*self.fit.mixture[["weight", "mean", "sd"]].to_numpy().T[:, None])

    @property
    def alphas(self) -> np.ndarray:
        """The centre terms' coefficients: (draws or 1, centre terms)."""
        return self.fit.center_coefficients["estimate"].to_numpy(float)[None]

    @property
    def memberships(self) -> np.ndarray:
        """(draws, centres, components)"""
        return self.fit.centers.filter(regex=r"^p_\d+$").to_numpy()[None]

    @property
    def mean_gamma(self) -> np.ndarray:
        return self.fit.centers["gamma"].to_numpy()

    @property
    def gamma_draws(self) -> np.ndarray:
        """(draws, centres), up to a shift. Those of a fit are from each centre's posterior at the estimates."""
        estimate = estimate_of(self.fit)
        integral, rng = estimate.integral, np.random.default_rng(estimate.settings.seed)
        count = int(np.clip(MAX_DRAW_CELLS * _MEMORY_SHARE / len(integral.masses), _FEWEST_DRAWS, _MOST_DRAWS))
        edges = np.cumsum(np.append(0, np.exp(integral.grid.log_weights)))  # a node's weight is about its cell's width
        levels = (np.arange(count) + 0.5) / count
        draws = [rng.permutation(np.interp(levels, np.cumsum([0, *row]), edges)) for row in integral.masses]
        return np.transpose(draws) + self.fitted.center_terms_part

    @property
    def point_estimate(self) -> tuple[dict[str, np.ndarray], float]:
        """The parameters and the typical gamma on the model's scale: the MAP of a fit, the posterior means of draws."""
        return self.fitted.values, float(self.typical[0]) + self.fitted.shift

    def beyond(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The chances of lying more than the margin below the typical centre, and above it: (draws, centres)."""
        at, middle = estimate_of(self.fit).integral, self.typical[0] + self.fitted.shift - self.fitted.center_terms_part
        return at.grid.cdf(at.masses, middle - margin)[None], 1 - at.grid.cdf(at.masses, middle + margin)[None]

    def _intervals(self) -> np.ndarray:
        return self.fit.centers[["lower", "upper"]].to_numpy().T - self.typical

    @lazy
    def typical(self) -> np.ndarray:
        """The mixture's median, at the centre terms' average: (draws,).

        An outlying component would pull the mixture's mean away from every ordinary centre.
        """
        weights, means, sds = self.mixtures
        tails = tails_of_centers(estimate_of(self.fit).integral)[0] if has_rows(self.fit) else Tails()
        medians = means + sds * tails.median
        low, high = medians.min(axis=1), medians.max(axis=1)
        for _ in range(_HALVINGS if means.shape[1] > 1 else 0):
            middle = (low + high) / 2
            is_above = (weights * tails.cdf((middle[:, None] - means) / sds)).sum(axis=1) > 0.5
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return (low + high) / 2 + self.alphas @ self.fitted.coding.center_matrix.mean(axis=0)

    @lazy
    def deviations(self) -> np.ndarray:
        """Each centre's gamma less the typical one: the estimate and the ends of its 95% interval, (3, centres)."""
        return np.vstack([self.mean_gamma - self.typical.mean(), self._intervals()])

    @property
    def mean_residual(self) -> np.ndarray:
        """The part of gamma that the mixture describes: all of it, less any centre terms' part."""
        return self.mean_gamma - self.fitted.coding.center_matrix @ self.alphas.mean(axis=0)


class _Sampled(Source):
    def __init__(self, draws: Draws) -> None:
        super().__init__(draws.fit)
        self.draws, self.null, self.is_richer = draws, draws.null, is_richer(draws)

    def own_fit(self, work: str) -> Fit:
        return fit_of(self.draws, work)

    @property
    def mixtures(self) -> Mixture:
        return Mixture(*(pooled_draws(self.draws.idata, site) for site in Mixture._fields))

    @property
    def alphas(self) -> np.ndarray:
        return pooled_draws(self.draws.idata, "alpha") if len(self.fit.center_coefficients) else super().alphas

    @property
    def memberships(self) -> np.ndarray:
        return pooled_draws(self.draws.idata, "membership")

    @property
    def mean_gamma(self) -> np.ndarray:
        return pooled_draws(self.draws.idata, "gamma_mean").mean(axis=0, dtype=float)

    @property
    def gamma_draws(self) -> np.ndarray:
        return pooled_draws(self.draws.idata, "gamma")

    @property
    def point_estimate(self) -> tuple[dict[str, np.ndarray], float]:
        values, shift = values_at_mean(self.draws)
        return values, float(self.typical.mean()) + shift

    def beyond(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        return self.gamma_draws < self.typical[:, None] - margin, self.gamma_draws > self.typical[:, None] + margin

    def _intervals(self) -> np.ndarray:
        return tail_quantiles(self.gamma_draws, self.typical[:, None])


def source_of(result: Fit | Draws) -> Source:
    if not isinstance(result, Fit | Draws):
        raise InputError(f"Expected the result of lgmm.fit or lgmm.sample_posterior, not {type(result).__name__}.")
    return _Sampled(result) if isinstance(result, Draws) else Source(result)


def tail_quantiles(draws: np.ndarray, origin: np.ndarray | int = 0) -> np.ndarray:
    """Of draws (draws, centres) less an origin (draws, 1). A few centres at a time, to spare memory."""
    places = np.ceil(np.multiply(TAILS, len(draws))).astype(int) - 1
    parts = np.array_split(draws, -(-draws.shape[1] // _CENTERS_AT_ONCE), axis=1)
    return np.concatenate([np.sort(np.ascontiguousarray((part - origin).T))[:, places] for part in parts]).T
