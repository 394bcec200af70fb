"""Which centres really differ from the rest? GLMMs whose centre effect is a Gaussian mixture.

Names load on first use, so importing the package starts neither JAX nor pandas.
"""

import importlib
import sys
import types
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lgmm_ppl.analysis import analyze
    from lgmm_ppl.data.files.sources import from_arrays
    from lgmm_ppl.errors import AnalysisWarning, InputError
    from lgmm_ppl.fitting.fit import fit
    from lgmm_ppl.fitting.inference.anova import anova
    from lgmm_ppl.fitting.inference.bootstrap import bootstrap
    from lgmm_ppl.fitting.inference.profile import profile
    from lgmm_ppl.fitting.result import Fit, load
    from lgmm_ppl.order.selection import select_order
    from lgmm_ppl.order.testing import order_test
    from lgmm_ppl.posterior.from_numpyro import from_numpyro
    from lgmm_ppl.posterior.sample import sample
    from lgmm_ppl.posterior.sampling import sample_posterior
    from lgmm_ppl.power import power
    from lgmm_ppl.report import plots
    from lgmm_ppl.screening.conventional import conventional_rules
    from lgmm_ppl.screening.margin import exceedance
    from lgmm_ppl.screening.measures.ranks import ranks
    from lgmm_ppl.screening.measures.ratios import standardized_ratios
    from lgmm_ppl.screening.outliers import outliers
    from lgmm_ppl.screening.screen import screen
    from lgmm_ppl.screening.within.changes import changes
    from lgmm_ppl.screening.within.trends import trends
    from lgmm_ppl.sensitivity import sensitivity
    from lgmm_ppl.simulate import simulate

__version__ = "0.5.0"

__all__ = [
    "AnalysisWarning",
    "Fit",
    "InputError",
    "analyze",
    "anova",
    "bootstrap",
    "changes",
    "conventional_rules",
    "exceedance",
    "fit",
    "from_arrays",
    "from_numpyro",
    "load",
    "order_test",
    "outliers",
    "plots",
    "power",
    "profile",
    "ranks",
    "sample",
    "sample_posterior",
    "screen",
    "select_order",
    "sensitivity",
    "simulate",
    "standardized_ratios",
    "trends",
]

_HOMES = {
    "AnalysisWarning": "errors",
    "Fit": "fitting.result",
    "InputError": "errors",
    "analyze": "analysis",
    "bootstrap": "fitting.inference.bootstrap",
    "power": "power",
    "changes": "screening.within.changes",
    "conventional_rules": "screening.conventional",
    "exceedance": "screening.margin",
    "fit": "fitting.fit",
    "from_arrays": "data.files.sources",
    "load": "fitting.result",
    "order_test": "order.testing",
    "outliers": "screening.outliers",
    "plots": "report.plots",
    "ranks": "screening.measures.ranks",
    "sample_posterior": "posterior.sampling",
    "screen": "screening.screen",
    "select_order": "order.selection",
    "sensitivity": "sensitivity",
    "simulate": "simulate",
    "trends": "screening.within.trends",
    "sample": "posterior.sample",
    "from_numpyro": "posterior.from_numpyro",
    "profile": "fitting.inference.profile",
    "anova": "fitting.inference.anova",
    "standardized_ratios": "screening.measures.ratios",
}


class _Package(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
        return home if name == "plots" else getattr(home, name)

    def __setattr__(self, name: str, value: object) -> None:
        # Importing the module `simulate` would otherwise put it in the place of the function `simulate`.
        if not (name in _HOMES and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
