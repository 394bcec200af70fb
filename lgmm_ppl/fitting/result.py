"""The result of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.design import Design
from lgmm_ppl.data.files.sources import Data, ReadingOptions
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting import storage
from lgmm_ppl.fitting.export import models
from lgmm_ppl.fitting.inference.names import is_of_mixture
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.tables import Results, path_table
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.families import Link
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.files import StrPath, write_atomically


@dataclass(frozen=True, eq=False, repr=False)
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

    _model: FittedModel
    _source: tuple[Design, Estimate, np.ndarray] | None  # None once saved. The last is the periods' lasting levels

    @property
    def components(self) -> int:
        return len(self.mixture)

    @property
    def formula(self) -> str:
        return self._model.coding.formula

    @property
    def event(self) -> str | None:
        """The value of a binary outcome or a status that is the event."""
        return self._model.coding.event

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
        return path_table(estimate_of(self), self._model.coding, self.covariance.index)

    @property
    def site_values(self) -> dict[str, np.ndarray]:
        """The estimate by site, on the model's scale, for NumPyro's `init_to_value` or `substitute`.

        It includes the predicted `gamma`, and the effects of any units or periods.
        """
        return models.site_values(estimate_of(self), self._model.unit_levels, _source_of(self)[2])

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

        Examples
        --------
        >>> from numpyro.infer.util import log_density
        >>> sim = lgmm.simulate("model1", centers=40)
        >>> fit = lgmm.fit(sim.formula, sim.data)
        >>> trace = log_density(fit.numpyro_model(marginal=True), (), {}, fit.site_values)[1]
        >>> bool(abs(trace["y"]["fn"].log_factor.sum() - fit.loglik) < 1e-3)
        True
        """
        return (models.marginal_model if marginal else models.joint_model)(estimate_of(self))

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
        rows = self._model.new_rows(self.centers.index, self.units.index, data, scale, time, reading)
        return self._model.predict(self.centers["gamma"].to_numpy(), rows)

    def save(self, path: StrPath) -> None:
        """Write the fit as versioned JSON, with no rows and no code. `lgmm.load` reads it, and has an example.

        Parameters
        ----------
        path : str or path
        """
        write_atomically({Path(path): storage.to_json(self, self._model)})

    def _sections(self) -> list[Section]:
        about, coding = self._model.description, self._model.coding
        model = about["model"] or f"{about['family']} ({about['link']})"
        lines = [
            (
                f"Latent mixture GLMM with {self.components} component{('s' if self.components > 1 else '')}, "
                "fit by penalized likelihood"
            ),
            f"{' Model' if about['model'] else 'Family':>7}: {model}",
            f"Formula: {self.formula}",
            *([f" Subset: {coding.subset}"] if coding.subset else []),
            *([f"  Event: {coding.event_name} = {self.event}"] if self.event else []),
            *([f" Errors: known, from {coding.known_se}"] if coding.known_se else []),
            *([f"   Cuts: {', '.join(f'{cut:g}' for cut in coding.cuts)}"] if coding.cuts else []),
            *(f"  Prior: {site} ~ {prior}" for site, prior in about["priors"].items()),
            *(f"  Fixed: {name} = {value:g}" for name, value in (about["fixed"] or {}).items()),
            f"Number of obs: {coding.rows_used:,}, centres: {self.centers.index.name}, {len(self.centers):,}",
            *([f"  Units: {coding.unit}, {len(self.units):,}"] if coding.unit else []),
            *([f"Periods: {coding.period}, from {coding.periods[0]} to {coding.periods[-1]}"] if coding.period else []),
            f"AIC {self.aic:.1f}   BIC {self.bic:.1f}   logLik {self.loglik:.3f}   parameters {self.n_parameters}",
        ]
        shape = "Gaussian" if about["component_df"] is None else f"Student-t, {about['component_df']:g} df"
        meaning = about["dispersion"] or ("log hazard after each cut, less the first interval's" if coding.cuts else "")
        if meaning and len(self.units):
            meaning = f"{'dispersion' if about['dispersion'] else 'baseline'}: {meaning}"
        return [
            Section("\n".join(lines)),
            Section(
                f"Centre effects ({'' if about['model'] else shape + '; '}the means hold the intercept):", self.mixture
            ),
            Section("Centre terms (part of gamma; the mixture is of what they leave):", self.center_coefficients),
            Section("Fixed effects:", self.coefficients),
            Section(
                f"Other parameters ({meaning}):" if meaning else "Other parameters:",
                self.parameters,
            ),
        ]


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
    return Fit(**vars(results), _model=fitted, _source=None)


# The rest of the library reads a fit's hidden parts through these, which keeps them out of the public interface.


def model_of(fit: Fit) -> FittedModel:
    return fit._model  # noqa: SLF001


def check_nothing_fixed(fit: Fit, work: str, mixture_only: bool = False) -> None:
    names = [name for name, _ in estimate_of(fit).settings.fixed if is_of_mixture(name) or not mixture_only]
    if names:
        raise InputError(f"{work} cannot hold {listing(names)} fixed. Fit again without that.")


def has_rows(fit: Fit) -> bool:
    return fit._source is not None  # noqa: SLF001


def design_of(fit: Fit) -> Design:
    return _source_of(fit)[0]


def estimate_of(fit: Fit) -> Estimate:
    return _source_of(fit)[1]


def _source_of(fit: Fit) -> tuple[Design, Estimate, np.ndarray]:
    if not isinstance(fit, Fit):
        advice = " Pass its fit, as in result.fit." * isinstance(getattr(fit, "fit", None), Fit)
        raise InputError(f"Expected the result of lgmm.fit, not {type(fit).__name__}.{advice}")
    if (source := fit._source) is None:  # noqa: SLF001
        raise InputError("This needs the rows, and a loaded fit has none. Fit the data again.")
    return source
