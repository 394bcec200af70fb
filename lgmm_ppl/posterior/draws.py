"""The result of sampling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.posterior import arviz_compat
from lgmm_ppl.posterior.arviz_compat import InferenceData
from lgmm_ppl.posterior.lfdr import Null, plugin_lfdr
from lgmm_ppl.support.display import Displayed, Section


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Displayed):
    """The posterior, as `lgmm.sample_posterior` returns it.

    Attributes
    ----------
    fit : Fit
    idata
        ArviZ's own container. Its `posterior` holds the model's sites, `gamma`, `gamma_mean`, `alpha` for any centre
        terms, and with several components `membership` and `lfdr`.
        In `log_likelihood`, `y` is each centre's marginal log-likelihood, so
        `az.loo` leaves out centres. In `observed_data` and `posterior_predictive`, `y` is each centre's mean outcome.
    parameters : pandas.DataFrame
        Each parameter's MAP value, posterior mean, sd, 95% interval and diagnostics.
    null
        The null components behind `lfdr`, as they were given.
    divergences : int
    notes : tuple of str
    """

    fit: Fit
    idata: InferenceData
    parameters: pd.DataFrame
    null: Null
    divergences: int
    notes: tuple[str, ...]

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
        return describe(self.idata, list(plugin), pd.Series(np.concatenate(list(plugin.values())), index))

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
        thinned = f", one kept in {about['thinning']}" * (about["thinning"] > 1)
        heading = f"Posterior: {chains} chains of {draws:,} draws{thinned}, target_accept {about['target_accept']:g}"
        return [Section(f"{heading}, {self.divergences} divergent", self.parameters)]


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
