"""The result of a fit."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from lgmm_ppl.data.design import Coding, Design
from lgmm_ppl.display import Displayed, Section
from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.estimation.predictor import Predictor
from lgmm_ppl.files import StrPath, write_atomically


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """A fitted model. Everything is on the scale of the user's columns."""

    coefficients: pd.DataFrame
    mixture: pd.DataFrame
    parameters: pd.DataFrame  # any other site, such as the dispersion
    centers: pd.DataFrame
    covariance: pd.DataFrame
    loglik: float
    n_parameters: int
    converged: bool
    history: tuple[float, ...]  # of the penalized objective
    notes: tuple[str, ...]
    _description: dict[str, Any]  # family, link, priors and options, as plain data
    _coding: Coding
    _predictor: Predictor
    _source: tuple[Design, Estimate] | None  # None once saved: it holds the rows

    @property
    def components(self) -> int:
        return len(self.mixture)

    @property
    def formula(self) -> str:
        return self._coding.formula.text

    @property
    def event(self) -> str | None:
        """The value of a binary outcome that was coded 1."""
        return self._coding.event

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """With the number of centres as the sample size, as in the paper."""
        return -2 * self.loglik + math.log(len(self.centers)) * self.n_parameters

    def predict(self, data: Any, scale: str = "response", **reading: Any) -> pd.Series:
        """The mean outcome of each row (for one trial, if binomial), or with scale="link" its linear predictor.

        A known centre enters at its predicted gamma. For a new or absent centre the mean is averaged over the mixture.
        """
        return self._predictor.predict(self._coding, self.centers["gamma"], data, scale, reading)

    def save(self, path: StrPath) -> None:
        """Write versioned JSON, with no rows and no code. `lgmm.load` reads it."""
        from lgmm_ppl.estimation.storage import to_json  # storage builds Fits, so it cannot be imported first

        write_atomically({Path(path): to_json(self)})

    def _sections(self) -> list[Section]:
        about, coding = self._description, self._coding
        model = about["model"] or f"{about['family']} ({about['link']})"
        lines = [
            (
                f"Latent mixture GLMM with {self.components} component{'s' * (self.components > 1)}, "
                "fit by penalized likelihood"
            ),
            f"{' Model' if about['model'] else 'Family':>7}: {model}",
            f"Formula: {self.formula}",
            *([f"  Event: {coding.formula.display(coding.formula.outcome[0])} = {self.event}"] if self.event else []),
            *(f"  Prior: {site} ~ {prior}" for site, prior in about["priors"].items()),
            f"Number of obs: {coding.rows_used:,}, centres: {self.centers.index.name}, {len(self.centers):,}",
            f"AIC {self.aic:.1f}   BIC {self.bic:.1f}   logLik {self.loglik:.3f}   parameters {self.n_parameters}",
        ]
        shape = "Gaussian" if about["component_df"] is None else f"Student-t, {about['component_df']:g} df"
        return [
            Section("\n".join(lines)),
            Section(
                f"Centre effects ({'' if about['model'] else shape + '; '}the means hold the intercept):", self.mixture
            ),
            Section("Fixed effects:", self.coefficients),
            Section(
                f"Other parameters{f' ({about_dispersion})' if (about_dispersion := about['dispersion']) else ''}:",
                self.parameters,
            ),
        ]


def source_of(fit: Fit) -> tuple[Design, Estimate]:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the result of lgmm.fit, not {type(fit).__name__}.")
    if fit._source is None:
        raise InputError("This needs the rows, and a loaded fit has none. Fit the data again.")
    return fit._source
