"""The result of sampling."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.files.sources import Data, ReadingOptions
from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.inference.names import centering
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.model.coefficients import seen
from lgmm_ppl.posterior import arviz_compat
from lgmm_ppl.posterior.arviz_compat import InferenceData
from lgmm_ppl.posterior.lfdr import Null, plugin_lfdr
from lgmm_ppl.posterior.predictive import predicted_means
from lgmm_ppl.support.display import Displayed, Section


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Displayed):
    """The posterior, as `lgmm.sample_posterior`, `lgmm.sample` and `lgmm.from_numpyro` return it.

    Attributes
    ----------
    fit : Fit
        From `lgmm.sample`, it is the simpler fit that gave the starts and default priors.
    idata
        ArviZ's own container. Its `posterior` holds the model's sites, `gamma`, `gamma_mean`, `alpha` for any centre
        terms, and with several components `membership` and `lfdr`.
        In `log_likelihood`, `y` is each centre's marginal log-likelihood, so
        `az.loo` leaves out centres. In `observed_data` and `posterior_predictive`, `y` is each centre's mean outcome.
        If gamma was sampled as a site, `log_likelihood` holds `y_by_row` instead, and `az.loo` leaves out rows.
    parameters : pandas.DataFrame
        Each parameter's MAP value, posterior mean, sd, 95% interval and diagnostics.
    null
        The null components behind `lfdr`, as they were given.
    divergences : int
    notes : tuple of str
    priors : dict
        By site, in words and numbers. They are on the scale of the standardized columns, except those by term.
    """

    fit: Fit
    idata: InferenceData
    parameters: pd.DataFrame
    null: Null
    divergences: int
    notes: tuple[str, ...]
    priors: dict[str, str]
    _sites: dict[str, np.ndarray] | None  # the parameters on the model's scale; None if the model is not the fit's

    def summary(self) -> pd.DataFrame:
        """Each centre's gamma and lFDR.

        Returns
        -------
        pandas.DataFrame
            By quantity and centre: the MAP value, posterior mean, sd, 95% interval and diagnostics.
        """
        plugin = {"gamma": self.fit.centers["gamma"]}
        if self.fit.components > 1:
            plugin["lfdr"] = plugin_lfdr(self.fit, self.null)
        index = pd.MultiIndex.from_product([list(plugin), self.fit.centers.index], names=["quantity", "center"])
        at_map = np.concatenate(list(plugin.values())) if self._sites else np.nan
        return describe(self.idata, list(plugin), pd.Series(at_map, index))

    def predict(
        self, data: Data, scale: str = "response", *, time: ArrayLike | None = None, **reading: Unpack[ReadingOptions]
    ) -> pd.DataFrame:
        """The mean outcome of new rows, with its uncertainty. A new centre's gamma is drawn from the mixture.

        Parameters
        ----------
        data, scale, time, **reading
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            By row: the posterior `mean`, and the 95% interval `lower` to `upper`. The interval is for the row's mean
            outcome, so it leaves out the chance variation of one outcome.

        Examples
        --------
        >>> sim = lgmm.simulate("model0", centers=40)
        >>> draws = lgmm.sample_posterior(lgmm.fit(sim.formula, sim.data, 1))
        >>> draws.predict(sim.data.head()).columns.tolist()
        ['mean', 'lower', 'upper']
        """
        sites, fit = _sites_of(self, "Prediction"), self.fit
        rows = model_of(fit).new_rows(fit.centers.index, fit.units.index, data, scale, time, reading)
        means = predicted_means(fit, sites, pooled_draws(self.idata, "gamma"), rows)
        lower, upper = np.quantile(means, TAILS, axis=0)
        return pd.DataFrame({"mean": means.mean(axis=0), "lower": lower, "upper": upper}, rows.labels)

    def predictive_check(self) -> pd.DataFrame:
        """Features of the centres' mean outcomes, observed and as replicated with new centre effects.

        Returns
        -------
        pandas.DataFrame
            By feature. `p_value` is the share of replicates at least as large; values near 0 or 1 show misfit.
        """
        if not hasattr(self.idata, "posterior_predictive"):
            raise InputError("These draws have no predictive replicates. Sample with predictive above 0.")
        replicated = np.asarray(self.idata.posterior_predictive["y"]).reshape(-1, len(self.fit.centers))
        outcomes = np.vstack([np.asarray(self.idata.observed_data["y"]), replicated])
        quantiles = np.quantile(outcomes, [0, 0.05, 0.5, 0.95, 1], axis=1)
        features = np.vstack([outcomes.std(axis=1), quantiles])
        lower, upper = np.quantile(features[:, 1:], TAILS, axis=1)
        p_value = ((features[:, 1:] > features[:, :1]) + 0.5 * (features[:, 1:] == features[:, :1])).mean(axis=1)
        index = pd.Index(["sd", "minimum", "5th percentile", "median", "95th percentile", "maximum"], name="feature")
        return pd.DataFrame({"observed": features[:, 0], "lower": lower, "upper": upper, "p_value": p_value}, index)

    def _sections(self) -> list[Section]:
        chains, draws = self.idata.posterior["gamma"].shape[:2]
        about = self.idata.posterior.attrs
        heading = f"Posterior: {chains} chains of {draws:,} draws"
        heading += f", one kept in {about['thinning']}" if about["thinning"] > 1 else ""
        heading += f", target_accept {about['target_accept']:g}" if about["route"] != "numpyro" else ""
        priors = "".join(f"\n  {site} ~ {prior}" for site, prior in self.priors.items())
        return [Section(f"{heading}, {self.divergences} divergent", self.parameters), Section(f"Priors:{priors}")]


def _sites_of(draws: Draws, work: str) -> dict[str, np.ndarray]:
    if (sites := draws._sites) is None:  # noqa: SLF001
        raise InputError(
            f"{work} is not available for draws from lgmm.sample: it would come from the simpler fit, and not from "
            "the model that was sampled. lgmm.screen, lgmm.ranks and lgmm.exceedance use the draws alone."
        )
    return {name: np.concatenate(values) for name, values in sites.items()}


def is_richer(draws: Draws) -> bool:
    """Whether the model that was sampled is not that of `draws.fit`."""
    return draws._sites is None  # noqa: SLF001


def fit_of(draws: Draws, work: str) -> Fit:
    """The fit, if its model is the one that was sampled."""
    _sites_of(draws, work)
    return draws.fit


def values_at_mean(draws: Draws) -> tuple[dict[str, np.ndarray], float]:
    """The parameters' posterior means on the model's scale, and the model's gamma less the user's."""
    sites, likelihood = _sites_of(draws, "A comparison with expected outcomes"), estimate_of(draws.fit).likelihood
    values = {name: x.mean(axis=0) for name, x in sites.items()}
    if likelihood.traced.structure.rescaled:  # the mean of tau * beta is not the product of their means
        at, slopes = seen(likelihood.traced, likelihood.data, {name: x[None] for name, x in values.items()})
        wanted = seen(likelihood.traced, likelihood.data, sites)[0].mean(axis=0)
        values["beta"] = values["beta"] + np.linalg.lstsq(slopes["beta"][0], wanted - at[0], rcond=None)[0]
    return values, float(values["beta"] @ centering(model_of(draws.fit).coding, likelihood.traced.structure.additive))


def pooled_draws(idata: InferenceData, name: str) -> np.ndarray:
    """A variable with its chains end to end: (draws, ...)."""
    values = np.asarray(idata.posterior[arviz_compat.stored_name(name)])
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def describe(idata: InferenceData, names: list[str], plugin: pd.Series) -> pd.DataFrame:
    """One row for each element of the variables, in the order of `plugin`, their values at the MAP."""
    pooled = [pooled_draws(idata, name) for name in names]
    values = np.hstack([part.reshape(len(part), -1) for part in pooled])
    lower, upper = np.quantile(values, TAILS, axis=0)
    table = pd.DataFrame(
        {
            "map": plugin.to_numpy(),
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0),
            "lower": lower,
            "upper": upper,
        }
    )
    return table.join(arviz_compat.diagnostics(idata, names)).set_axis(plugin.index)
