"""The results of one order test and of the sequence of them."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lgmm_ppl.estimation.estimate import Lead
from lgmm_ppl.fitting.fit import refit
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.support.display import Displayed, Section


@dataclass(frozen=True, eq=False, repr=False)
class OrderTest(Displayed):
    """C components against C + 1, as `lgmm.order_test` returns it.

    Attributes
    ----------
    fit : Fit
        The null. It is refitted if the test found a higher maximum.
    statistic, p_value : float
        The p-value is the asymptotic one, and NaN where that null does not hold.
    table : pandas.DataFrame
        The restricted fits, by component and tau.
    penalty : float
        a_n.
    converged : bool
    notes : tuple of str
    null_statistics, bootstrap_statistics : numpy.ndarray
        Draws from the asymptotic null, and the bootstrap's replicates.
    bootstrap_p_value, bootstrap_se : float or None
        The bootstrap's p-value and its Monte Carlo error.
    bootstrap_failed : int
        Replicates that could not be fitted and were left out.
    """

    fit: Fit
    statistic: float
    p_value: float
    table: pd.DataFrame
    penalty: float
    converged: bool
    notes: tuple[str, ...]
    null_statistics: np.ndarray
    bootstrap_p_value: float | None = None
    bootstrap_se: float | None = None
    bootstrap_failed: int = 0
    bootstrap_statistics: np.ndarray = field(default_factory=lambda: np.zeros(0))
    _lead: Lead | None = None  # the best split, from which to fit one more component

    def _sections(self) -> list[Section]:
        count = self.fit.components
        p_value = "not valid here" if math.isnan(self.p_value) else f"{self.p_value:.3g}"
        lines = [
            f"Restricted likelihood ratio test of {count} against {count + 1} components",
            f"Statistic: {self.statistic:.3f}   (a_n = {self.penalty:.3g})",
            f"Asymptotic p-value: {p_value}",
        ]
        if self.bootstrap_p_value is not None:
            lines.append(
                f"Bootstrap p-value: {self.bootstrap_p_value:.3g} (Monte Carlo error {self.bootstrap_se:.2g}; "
                f"{len(self.bootstrap_statistics)} replicates, {self.bootstrap_failed} more failed)"
            )
        return [Section("\n".join(lines)), Section("Restricted fits:", self.table)]


def next_fit(test: OrderTest) -> Fit:
    """With one component more than the null."""
    return refit(view_of(test.fit), test.fit.components + 1, test._lead)  # noqa: SLF001


@dataclass(frozen=True, eq=False, repr=False)
class OrderSelection(Displayed):
    """The sequence of tests, as `lgmm.select_order` returns it.

    Attributes
    ----------
    fit : Fit
        Of the chosen order, which is `components`.
    table : pandas.DataFrame
        By order: `loglik`, `aic`, `bic`, and its test against the next order.
    tests : tuple of OrderTest
    fits : tuple of Fit
        Of orders 1, 2, ...
    notes : tuple of str
    """

    fit: Fit
    table: pd.DataFrame
    tests: tuple[OrderTest, ...]
    fits: tuple[Fit, ...]
    notes: tuple[str, ...]

    @property
    def components(self) -> int:
        return self.fit.components

    def _sections(self) -> list[Section]:
        title = f"Chosen number of components: {self.components}. Each row tests its order against the next."
        return [Section(title, self.table)]
