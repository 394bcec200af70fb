"""Plots. Each takes a result and optional Matplotlib axes, and returns the axes."""

from lgmm_ppl.report.plots.alternatives import sensitivity_estimates, sensitivity_grid
from lgmm_ppl.report.plots.centers import caterpillar, ranks, survival
from lgmm_ppl.report.plots.chance import funnel
from lgmm_ppl.report.plots.population import lfdr, mixture, null_distribution, shrinkage
from lgmm_ppl.report.plots.power import power
from lgmm_ppl.report.plots.profiles import profile
from lgmm_ppl.report.plots.within import trajectory

__all__ = [
    "caterpillar",
    "funnel",
    "lfdr",
    "mixture",
    "null_distribution",
    "power",
    "profile",
    "ranks",
    "sensitivity_estimates",
    "sensitivity_grid",
    "shrinkage",
    "survival",
    "trajectory",
]
