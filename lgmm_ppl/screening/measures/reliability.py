"""How much of the variation in a centre's own result is signal."""

import numpy as np

from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.fitting.cautions import all_or_nothing_components
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.likelihood.centers import information

_RUNAWAY = (
    2.0  # a mixture this many times as wide as the one-component fit has a component that is not placed; a choice
)


def reliability(fit: Fit) -> np.ndarray:
    """The variance of gamma between centres, over that plus the error variance of the centre's own estimate.

    A component of centres with no events or only events can lie anywhere. The one-component fit then serves.
    """
    fitted, estimate = model_of(fit), estimate_of(fit)
    variance, integral = float(np.cov(fitted.nodes, aweights=fitted.masses, ddof=0)), estimate.integral
    if all_or_nothing_components(estimate) or variance > (_RUNAWAY * estimate.gaussian.sd) ** 2:
        variance, integral = estimate.gaussian.sd**2, reference_integral(estimate.gaussian)
    signal = (variance + fitted.center_terms_part.var()) * information(integral)
    return signal / (1 + signal)
