"""The result of a fit."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.files.sources import Data, ReadingOptions
from lgmm_ppl.errors import check_seed, warn
from lgmm_ppl.fitting import export, storage
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.simulation import Simulated, Simulator
from lgmm_ppl.fitting.tables import Results, path_table, tables_in
from lgmm_ppl.fitting.view import Source, View
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.families import Link
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.files import StrPath, write_atomically
from lgmm_ppl.support.public import public

# From a view, other outcomes and a number of components to their fit. It is given by `fit.py`, which imports this file.
Refit = Callable[[View, np.ndarray, int], "Fit"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Results, Displayed):
    """A fitted model, as `lgmm.fit` and `lgmm.load` return it. Everything is on the scale of the user's columns.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        By term: `estimate`, `se`, `z`, `p_value`, and the 95% interval `lower` to `upper`.
    center_coefficients : pandas.DataFrame
        The same for the `center_terms`. It is empty without them.
    mixture : pandas.DataFrame
        By component, numbered from 1 by rising mean: `weight`, `mean`, `sd` and their standard errors. The means hold
        the intercept.
    parameters : pandas.DataFrame
        Any other site, such as the dispersion, a baseline hazard or `unit_sd`: `estimate` and `se`. An estimate at the
        end of its range has no `se`.
    centers : pandas.DataFrame
        By centre: its rows (`size`), its predicted effect `gamma` with `gamma_sd` and the 95% interval `lower` to
        `upper`, and its chances `p_1`, `p_2`, ... of belonging to each component. These take the estimates as known.
        With periods, `size` and `gamma` are those of the latest.
    units : pandas.DataFrame
        By centre and unit or period: its rows (`size`), and its `effect` with `effect_sd` and the 95% interval `lower`
        to `upper`. A unit's effect is relative to its own centre. A period's is the centre's lasting level in that
        period, relative to the typical centre. The table is empty without units or periods.
    covariance : pandas.DataFrame
        Of all the estimates.
    loglik : float
        The marginal log-likelihood with all its constants, and without the penalty and priors.
    n_parameters : int
    converged : bool
    history : tuple of float
        The penalized objective after each Newton step, or each EM step of the paper's method.
    notes : tuple of str
        The warnings that the fit raised.
    """

    _view: View
    _refit: Refit | None  # None once the fit has been saved

    @property
    def formula(self) -> str:
        return self._view.coding.formula

    @property
    def event(self) -> str | None:
        """The value of a binary outcome or a status that is the event."""
        return self._view.coding.event

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """With the number of centres as the sample size, as in the paper."""
        return -2 * self.loglik + math.log(len(self.centers)) * self.n_parameters

    @property
    def path(self) -> pd.DataFrame:
        """By step, from the start of the search that won: every parameter, and the `objective`.

        With several components the first steps are EM's, in which only the mixture moves. Newton's follow.
        """
        return path_table(self._view.estimate, self._view.scale, self.covariance.index)

    @property
    def site_values(self) -> dict[str, np.ndarray]:
        """The estimate by site, on the model's scale, for NumPyro's `init_to_value` or `substitute`.

        It includes the predicted `gamma`, and the effects of any units or periods. Those are shrunken, so data
        simulated from them vary too little between centres. Use `Fit.simulate` for that.
        """
        return export.site_values(self._view)

    def numpyro_model(self, marginal: bool = False) -> Callable[[], None]:
        """The model as a NumPyro function of no arguments, with its data and the priors of `lgmm.sample_posterior`.

        Its sites are on the scale of the standardized columns. `lgmm.from_numpyro` brings their draws back.

        Parameters
        ----------
        marginal : bool
            If true, gamma and the components' labels are integrated out, and the site "y" holds each centre's
            log-likelihood. Otherwise gamma is a site, and "y" is the observed outcome of each row.

        Returns
        -------
        function
            It can be pickled, and put under any of NumPyro's handlers.

        Examples
        --------
        >>> from numpyro.infer.util import log_density
        >>> sim = lgmm.simulate("model1", centers=40)
        >>> fit = lgmm.fit(sim.formula, sim.data)
        >>> trace = log_density(fit.numpyro_model(marginal=True), (), {}, fit.site_values)[1]
        >>> bool(abs(trace["y"]["fn"].log_factor.sum() - fit.loglik) < 1e-3)
        True
        """
        model = export.ExportedModel(self._view.estimate, marginal)
        warn(model.notes)
        return model

    @public
    def predict(
        self, data: Data, scale: str = "response", *, time: ArrayLike | None = None, **reading: Unpack[ReadingOptions]
    ) -> pd.Series:
        """Predict new rows.

        A known centre enters at its predicted gamma. For a new or absent centre the mean is averaged over the mixture.
        Units are treated in the same way. Rows with no period, or a later one, are predicted at the latest level.

        Parameters
        ----------
        data : data frame, dict of columns, or path
            The covariates, and the centre where it is known.
        scale : {"response", "link"}
            The mean outcome (for one trial, if binomial), or the linear predictor.
        time : float or array, optional
            For a survival fit, whose response is the chance of surviving beyond this time. One, or one for each row.
        **reading
            `decimal`, `encoding` and `sheet`, as in `lgmm.fit`.

        Returns
        -------
        pandas.Series
            One value for each row.

        Examples
        --------
        >>> sim = lgmm.simulate("model1", centers=40)
        >>> fit = lgmm.fit(sim.formula, sim.data)
        >>> bool(fit.predict(sim.data.head()).between(0, 1).all())
        True
        """
        request = self._view.model.request(self, data, scale, time, reading)
        predictions, notes = self._view.model.predict(self.centers["gamma"].to_numpy(), request)
        warn(notes)
        return predictions

    @public
    def simulate(
        self, seed: int = 0, *, mixture: pd.DataFrame | None = None, effects: Mapping[object, float] | None = None
    ) -> "Simulated[Fit]":
        """Draw new centres and outcomes from the fit, on its own rows.

        The rows keep their covariates, offsets, trials, units and periods. A censored row keeps its time of censoring,
        and a row with an event draws a later one from the others'.

        Parameters
        ----------
        seed : int
        mixture : pandas.DataFrame, optional
            To draw gamma from in place of the fit's: a table like `Fit.mixture`, with any number of components.
        effects : dict, optional
            From centres to their gammas less the typical one, such as ``{"Bristol": 0.7}``. The others are drawn.
            With periods, gamma is the level in the latest.

        Returns
        -------
        Simulated
            Its `outcome` by row; the true `centers`; and `refit`, which fits those outcomes with this fit's options.

        Examples
        --------
        >>> sim = lgmm.simulate("model0", centers=40)
        >>> new = lgmm.fit(sim.formula, sim.data, 1).simulate(effects={7: 5.0})
        >>> int(new.refit().centers["gamma"].idxmax())
        7
        """
        check_seed(seed)
        simulator = Simulator.of(self._view, mixture, effects)
        assert self._refit  # a fit that has its rows has this too
        return Simulated(simulator, simulator.draw(seed), self._refit)

    def save(self, path: StrPath) -> None:
        """Write the fit as versioned JSON, with no rows and no code. `lgmm.load` reads it, and has an example.

        Parameters
        ----------
        path : str or path
        """
        write_atomically({Path(path): storage.to_json(self, self._view.model)})

    def _sections(self) -> list[Section]:
        about = self._view.description
        shape = "Gaussian; " if about["component_df"] is None else f"Student-t, {about['component_df']:g} df; "
        if about["model"]:
            shape = ""
        return [
            Section("\n".join(self._heading())),
            Section(f"Centre effects ({shape}the means hold the intercept):", self.mixture),
            Section("Centre terms (part of gamma; the mixture is of what they leave):", self.center_coefficients),
            Section("Fixed effects:", self.coefficients),
            Section(f"Other parameters{self._meaning_of_others()}:", self.parameters),
        ]

    def _heading(self) -> Iterator[str]:
        about = self._view.description
        coding = self._view.coding
        plural = "s" if self.components > 1 else ""
        yield f"Latent mixture GLMM with {self.components} component{plural}, fit by penalized likelihood"
        yield f"  Model: {about['model']}" if about["model"] else f" Family: {about['family']} ({about['link']})"
        yield f"Formula: {self.formula}"
        if about["subset"]:
            yield f" Subset: {about['subset']}"
        if self.event:
            yield f"  Event: {coding.event_name} = {self.event}"
        if about["known_se"]:
            yield f" Errors: known, from {about['known_se']}"
        if about["cuts"]:
            yield f"   Cuts: {', '.join(f'{cut:g}' for cut in about['cuts'])}"
        for site, prior in about["priors"].items():
            yield f"  Prior: {site} ~ {prior}"
        for name, value in (about["fixed"] or {}).items():
            yield f"  Fixed: {name} = {value:g}"
        yield f"Number of obs: {coding.rows_used:,}, centres: {self.centers.index.name}, {len(self.centers):,}"
        if coding.unit:
            yield f"  Units: {coding.unit}, {len(self.units):,}"
        if coding.period:
            yield f"Periods: {coding.period}, from {coding.periods[0]} to {coding.periods[-1]}"
        yield f"AIC {self.aic:.1f}   BIC {self.bic:.1f}   logLik {self.loglik:.3f}   parameters {self.n_parameters}"

    def _meaning_of_others(self) -> str:
        """Of the family's own site, which is named if there are those of units or periods too."""
        about = self._view.description
        if about["dispersion"]:
            site, meaning = "dispersion", about["dispersion"]
        elif about["cuts"]:
            site, meaning = "baseline", "log hazard after each cut, less the first interval's"
        else:
            return ""
        return f" ({site}: {meaning})" if len(self.units) else f" ({meaning})"


@public
def load(path: StrPath, *, model: Model | None = None, link: Link | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote, in this or any earlier release. Nothing in the file is run.

    Parameters
    ----------
    path : str or path
    model, link : function, optional
        Your own function, if the fit had one. Only prediction needs it.

    Returns
    -------
    Fit
        It prints, predicts and can be screened. Whatever needs the rows, such as an order test, needs a new fit.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> lgmm.fit(sim.formula, sim.data).save("fit.json")
    >>> lgmm.load("fit.json").components
    2
    """
    results, fitted = storage.read(path, model, link)
    return fit_of(results, fitted, source=None, refit=None)


def fit_of(results: Results, model: FittedModel, source: Source | None, refit: Refit | None) -> Fit:
    return Fit(**vars(results), _view=View(**tables_in(results), model=model, source=source), _refit=refit)
