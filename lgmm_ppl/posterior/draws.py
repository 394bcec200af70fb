"""The result of sampling."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.files.sources import Data, ReadingOptions
from lgmm_ppl.data.new_rows import new_grouping_notes
from lgmm_ppl.errors import InputError, warn
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.view import Null
from lgmm_ppl.posterior import arviz_compat
from lgmm_ppl.posterior.arviz_compat import InferenceData, pooled_draws
from lgmm_ppl.posterior.lfdr import plugin_lfdr
from lgmm_ppl.posterior.view import PosteriorView
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.public import public


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Displayed):
    """The posterior, as `lgmm.sample_posterior`, `lgmm.sample` and `lgmm.from_numpyro` return it.

    Attributes
    ----------
    fit : Fit
        From `lgmm.sample`, it is the simpler fit that gave the starts. It is not of the model that was sampled.
    idata
        ArviZ's own container. Its `posterior` holds the model's sites, `gamma`, `gamma_mean`, `alpha` for any centre
        terms, and with several components `membership` and `lfdr`.
        In `log_likelihood`, `y` is each centre's marginal log-likelihood, so
        `az.loo` leaves out centres. In `observed_data` and `posterior_predictive`, `y` is each centre's mean outcome.
        If gamma was sampled as a site, all three hold `y_by_row`, so `az.loo` and `az.loo_pit` leave out rows. The
        centres' `y` is then a coordinate of the last two.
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
    _view: PosteriorView

    @public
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
        at_map = np.concatenate(list(plugin.values())) if self._view.has_estimate else np.nan
        return describe(self.idata, list(plugin), pd.Series(at_map, index))

    @public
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
        view = self._view
        request = view.model.request(view, data, scale, time, reading, view.further_columns)
        new = request.new
        if earlier := np.count_nonzero((new.lag > 0) & (new.center >= 0)):
            remedy = " Predict those rows with the fit's own predict." if view.has_estimate else ""
            raise InputError(
                f"{earlier:,} rows are from earlier periods, and the draws give a centre's level only in the latest."
                + remedy
            )
        means = view.predicted(request)
        warn([*new.notes, *new_grouping_notes(view.design, new.table)])
        known = np.count_nonzero(new.unit >= 0 if view.has_estimate else new.center >= 0)
        if view.coding.has_unit_effect and known:
            warn([f"The draws hold no units' own effects, so {known:,} rows were predicted as from new units."])
        lower, upper = np.quantile(means, TAILS, axis=0)
        return pd.DataFrame({"mean": means.mean(axis=0), "lower": lower, "upper": upper}, request.labels)

    def predictive_check(self) -> pd.DataFrame:
        """Features of the centres' mean outcomes, observed and as replicated with new centre effects.

        Counts that have an exposure are taken as rates.

        Returns
        -------
        pandas.DataFrame
            By feature. `p_value` is the share of replicates at least as large; values near 0 or 1 show misfit.
        """
        if not hasattr(self.idata, "posterior_predictive"):
            raise InputError(
                "These draws have no predictive replicates. "
                "For some, call lgmm.sample or lgmm.sample_posterior with predictive above 0."
            )
        replicated = np.asarray(self.idata.posterior_predictive["y"]).reshape(-1, len(self.fit.centers))
        outcomes = np.vstack([np.asarray(self.idata.observed_data["y"]), replicated])
        design = self._view.design
        if design.kind == "count":  # a mean count by row would show little but the rows' exposures
            outcomes = outcomes * design.rows.sizes / np.bincount(design.rows.center, design.cases)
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
