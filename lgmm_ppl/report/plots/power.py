"""The plot of power."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lgmm_ppl.errors import InputError
from lgmm_ppl.report import power as words
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.plots import style
from lgmm_ppl.screening.error_rates import THIRDS, ErrorRates

_LOOKS = (("o", style.ORANGE, 4.0), ("s", style.GREEN, 5.0), ("D", style.BLUE, 6.0))  # of the thirds
_GAP = 0.2  # between the thirds, in rows


def power(result: ErrorRates | Findings, ax: Axes | None = None) -> Axes:
    """Each rule's chance of finding a planted centre, by its size, beside its chance of a flag with nothing planted.

    Parameters
    ----------
    result : Power, or an Analysis with `power`
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        Each line is one Monte Carlo error either way.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> ax = lgmm.plots.power(lgmm.power(lgmm.fit(sim.formula, sim.data, 1), replicates=10))
    """
    rates = result.power if isinstance(result, Findings) else result
    if not isinstance(rates, ErrorRates):
        raise InputError("plots.power plots the result of lgmm.power, or of lgmm.analyze with power.")
    values = words.planted_values(rates)
    rows = [(value, rule) for rule in rates.study.rules for value in values]
    places = np.arange(len(rows))
    effect = words.effect_words(rates, values[0]) if len(values) == 1 else f"that {values.name}"
    ax = style.prepared(ax, f"Chance of finding {effect}", "")

    for step, third, (marker, color, size) in zip((-1, 0, 1), THIRDS, _LOOKS, strict=True):
        own = rates.by_size.xs(third, level="size").loc[rows]
        heights = places + step * _GAP
        label = f"{third} third"
        ax.errorbar(own["found"], heights, xerr=own["found_se"], fmt=marker, color=color, ms=size, lw=1, label=label)
    nothing = words.with_nothing_planted(rates)
    any_flag = [nothing.loc[rule, "any_flag"] for _, rule in rows]
    ax.plot(any_flag, places, "x", color=style.BLACK, label="any flag, none planted")

    ax.axvline(words.ENOUGH, color=style.GREY, ls=":", lw=1)
    for place in places[:-1]:
        ax.axhline(place + 0.5, color="#e5e5e5", lw=0.6)
    names = [words.RULE_NAMES[rule].removeprefix("the ") for _, rule in rows]
    if len(values) > 1:
        names = [f"{name}, {values.name} {value:g}" for name, (value, _) in zip(names, rows, strict=True)]
    ax.set_yticks(places, names, fontsize=9 if len(rows) < 14 else 7)
    ax.set(xlim=(-0.03, 1.03), ylim=(len(rows) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return style.legend(ax)
