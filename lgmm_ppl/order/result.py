"""The results of one order test and of the sequence of them."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lgmm_ppl.display import Displayed, Section
from lgmm_ppl.estimation.result import Fit


@dataclass(frozen=True, eq=False, repr=False)
class OrderTest(Displayed):
    """C components against C + 1."""

    fit: Fit  # the null; refitted if the test found a higher maximum
    statistic: float
    p_value: float  # asymptotic; NaN where that null does not hold
    table: pd.DataFrame  # by (component, tau)
    penalty: float  # a_n
    converged: bool
    notes: tuple[str, ...]
    null_statistics: np.ndarray  # draws from the asymptotic null
    bootstrap_p_value: float | None = None
    bootstrap_se: float | None = None  # its Monte Carlo error
    bootstrap_failed: int = 0
    bootstrap_statistics: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def _sections(self) -> list[Section]:
        count = self.fit.components
        lines = [
            f"Restricted likelihood ratio test of {count} against {count + 1} components",
            f"Statistic: {self.statistic:.3f}   (a_n = {self.penalty:.3g})",
            f"Asymptotic p-value: {'not valid here' if math.isnan(self.p_value) else f'{self.p_value:.3g}'}",
        ]
        if self.bootstrap_p_value is not None:
            lines.append(
                f"Bootstrap p-value: {self.bootstrap_p_value:.3g} (Monte Carlo error {self.bootstrap_se:.2g}; "
                f"{len(self.bootstrap_statistics)} replicates, {self.bootstrap_failed} more failed)"
            )
        return [Section("\n".join(lines)), Section("Restricted fits:", self.table)]


@dataclass(frozen=True, eq=False, repr=False)
class OrderSelection(Displayed):
    fit: Fit  # of the chosen order
    table: pd.DataFrame  # by order
    tests: tuple[OrderTest, ...]
    fits: tuple[Fit, ...]  # of orders 1, 2, ...
    notes: tuple[str, ...]

    @property
    def components(self) -> int:
        return self.fit.components

    def _sections(self) -> list[Section]:
        return [
            Section(
                f"Chosen number of components: {self.components}. Each row tests its order against the next.",
                self.table,
            )
        ]
