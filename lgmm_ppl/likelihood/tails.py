"""The shape of the usual centres' law, or the usual units', as the model declares it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

from lgmm_ppl.errors import listing
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.laws import Law
from lgmm_ppl.model.glmm import MIXTURE_SITES

# These are choices.
_STEPS = np.linspace(-20, 20, 8001)  # the law is tabulated at sinh of these, in its own scale
_MASS_ERROR = 1e-3
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Tails:
    """Of a law with its median at 0. Without tables it is the standard normal."""

    below: np.ndarray | None = None  # the log of the mass below each of sinh(`_STEPS`)
    above: np.ndarray | None = None
    median: float = 0.0  # of the law as it was declared

    @property
    def is_gaussian(self) -> bool:
        return self.below is None

    def beyond(self, z: np.ndarray) -> np.ndarray:
        """The mass above a positive z, and below a negative one."""
        if self.below is None or self.above is None:
            return ndtr(-np.abs(z))
        steps = np.arcsinh(z + self.median)
        return np.exp(np.where(z > 0, np.interp(steps, _STEPS, self.above), np.interp(steps, _STEPS, self.below)))

    def cdf(self, z: np.ndarray) -> np.ndarray:
        """Of the law as it was declared."""
        tail = self.beyond(z - self.median)
        return np.where(z > self.median, 1 - tail, tail)

    def stretch(self, sds: float) -> float:
        """How many times further out than a Gaussian it has the tail area of so many sds, on its longer side."""
        if self.below is None or self.above is None:
            return 1.0
        level = np.log(ndtr(-sds))
        points = np.sinh(_STEPS) - self.median
        return max(-np.interp(level, self.below, points), np.interp(-level, -self.above, points)) / sds


def component_logs(at: Integral, z: np.ndarray) -> np.ndarray:
    """A component's log density at z times its sd from its mean, traced from the model."""
    weight, mean, sd = at.mixture.select(heaviest := at.mixture.weights.argmax())
    logs = at.parameterization.evaluate(at.position, at.hyper, mean + sd * z).component_logs[heaviest]
    return logs + np.log(sd / weight)


def tails_of_centers(at: Integral) -> tuple[Tails, list[str]]:
    """With notes on whatever the outlier test cannot follow."""
    structure = at.parameterization.traced.structure
    if structure.gaussian_components:
        return Tails(), []
    shapes = [site for site in structure.mixture_sites if site not in MIXTURE_SITES]
    return tabulated(lambda z: component_logs(at, z), "gamma", shapes)


def tails_of_units(law: Law) -> tuple[Tails, list[str]]:
    if law.is_gaussian:
        return Tails(), []
    shapes = [site for site in dict(law.traced.structure.law_sites)[law.site] if site != "unit_sd"]
    return tabulated(lambda z: law.logs(law.scale * z)[0] + np.log(law.scale), law.site, shapes)


def tabulated(log_density: Callable[[np.ndarray], np.ndarray], site: str, shapes: list[str]) -> tuple[Tails, list[str]]:
    with np.errstate(all="ignore"):
        masses = np.nan_to_num(np.exp(log_density(np.sinh(_STEPS))) * np.cosh(_STEPS), posinf=1 / _TINY)
        below, above = (cumulative_trapezoid(part, _STEPS, initial=0) for part in (masses, masses[::-1]))
    if not abs(below[-1] - 1) < _MASS_ERROR:
        return Tails(), [
            f"The outlier test cannot follow the model's law of {site}, whose density does not integrate to 1 over "
            "the whole line. It took a bell curve in its place, so its flags say nothing about your law's tails."
        ]
    logs = [np.log(part / part[-1] + _TINY) for part in (below, above)]
    tails = Tails(logs[0], logs[1][::-1], float(np.interp(below[-1] / 2, below, np.sinh(_STEPS))))
    note = (
        f"The outlier test follows the model's law of {site}, but takes {listing(shapes)} as known, at its estimate. "
        "An outlier pulls that estimate towards itself, and the test does not allow for this. Also try fixed values."
    )
    return tails, [note] if shapes else []
