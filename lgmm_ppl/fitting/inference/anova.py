"""`anova`: likelihood ratio tests of nested fits."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.data.design import Rows
from lgmm_ppl.errors import InputError, listing, warn
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.support.public import public

_ROUNDING = 1e-6
_AT_BOUNDARY = 1e-3  # a smaller statistic shows only how far the search went towards an sd of 0
# The ends of each parameter's range. A fit that lacks the parameter is the special case at one of them.
_ENDS = {"unit_sd": (0,), "drift_sd": (0,), "persistence": (0, 1), "dispersion": (0,), "sd[1]": (0,)}


@public
def anova(smaller: Fit, larger: Fit, *more: Fit) -> pd.DataFrame:
    """Test each fit against the next larger one, by the ratio of their likelihoods.

    If the smaller fit holds an sd at 0, or lacks one that the larger has,
    the statistic's null is half one chi-square and half the next, and not a plain
    chi-square (Self and Liang, 1987). That gives a test of any variation between centres: fix "sd[1]" at 0.

    Parameters
    ----------
    smaller, larger, *more : Fit
        Of the same rows and number of components, each a special case of the next. Their order does not matter.

    Returns
    -------
    pandas.DataFrame
        By fit, numbered as they were given, with the smallest first: `n_parameters`, `loglik`, `aic`, and against the
        row above, the `statistic`, `df` and `p_value`.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> fits = [lgmm.fit(sim.formula, sim.data, 1, fixed=fixed) for fixed in ({"sd[1]": 0}, None)]
    >>> bool(lgmm.anova(*fits).loc[2, "p_value"] < 0.001)
    True
    """
    numbered = dict(enumerate((smaller, larger, *more), 1))
    views = {number: _checked_view(number, fit) for number, fit in numbered.items()}
    fits = dict(sorted(numbered.items(), key=lambda pair: pair[1].n_parameters))
    columns = {name: [getattr(fit, name) for fit in fits.values()] for name in ("n_parameters", "loglik", "aic")}
    table = pd.DataFrame(columns, pd.Index(fits, name="fit")).assign(statistic=np.nan, df=np.nan, p_value=np.nan)
    notes = []
    for i, j in itertools.pairwise(fits):
        pair = f"Fits {i} and {j}"
        df = fits[j].n_parameters - fits[i].n_parameters
        _check_nested(views[i], views[j], df, pair)
        ends = [name for name in _ENDS if _is_estimated(views[j], name) and _is_at_end(views[i], name)]
        statistic = 2 * (fits[j].loglik - fits[i].loglik)
        if len(ends) > 1:
            notes.append(
                f"{pair} differ in {listing(ends)}, all at an end of their range. The p-value is an upper bound."
            )
        if views[j].description["model"]:
            notes.append(
                f"{pair} have your own model. They were taken to be nested, with none of its own sites on a boundary."
            )
        if statistic < -0.01:
            notes.append(f"Fit {j} has a lower log-likelihood than fit {i}, which is a special case of it.")
        if statistic <= (_AT_BOUNDARY if ends else 0):
            statistic = 0.0
        table.loc[j, ["statistic", "df", "p_value"]] = statistic, df, _p_value(statistic, df, bool(ends))
    warn([*notes, *(f"Fit {number} did not converge." for number, fit in fits.items() if not fit.converged)])
    return table


def _p_value(statistic: float, df: int, is_on_boundary: bool) -> float:
    """P(chi2_df >= T), or on a boundary the mean of that and P(chi2_(df - 1) >= T), where chi2_0 is always 0."""
    tail = stats.chi2.sf(statistic, df)
    if not is_on_boundary:
        return tail
    with_one_fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else float(statistic == 0)
    return (tail + with_one_fewer) / 2


def _checked_view(number: int, fit: Fit) -> View:
    view = view_of(fit, takes_draws=False)
    if stated := dict(view.estimate.likelihood.spec.priors.stated):
        raise InputError(
            f"Fit {number} has a prior on {listing(stated)}, so its log-likelihood is not a maximum, and the ratio has "
            "no known null. Fit it without priors."
        )
    return view


def _check_nested(small: View, large: View, df: int, pair: str) -> None:
    _check_same_rows(small.design.rows, large.design.rows, pair)
    if small.components != large.components:
        raise InputError(
            f"{pair} have different numbers of components, for which the ratio is not chi-square. Use lgmm.order_test."
        )
    reason = _why_not_nested(small, large) if df else "they have as many parameters"
    if reason:
        raise InputError(f"{pair} are not nested: {reason}. Compare their AIC.")


def _check_same_rows(first: Rows, second: Rows, pair: str) -> None:
    if len(first.y) != len(second.y):
        raise InputError(
            f"{pair} are of different rows: {len(first.y):,} and {len(second.y):,}. If one dropped rows with missing "
            "values, remove those rows before fitting both."
        )
    for what, name in (("outcomes", "y"), ("trials", "trials"), ("centres", "center")):
        if not np.array_equal(getattr(first, name), getattr(second, name)):
            raise InputError(f"{pair} are of different rows, or rows in another order: their {what} differ.")


def _has_parameter(view: View, name: str) -> bool:
    return name in view.parameters.index or name == "sd[1]"


def _is_estimated(view: View, name: str) -> bool:
    return _has_parameter(view, name) and name not in _fixed(view)


def _is_at_end(view: View, name: str) -> bool:
    """By the model itself. An estimate that happens to lie there is no part of the null."""
    return not _has_parameter(view, name) or _fixed(view).get(name) in _ENDS[name]


def _fixed(view: View) -> dict[str, float]:
    return dict(view.estimate.settings.fixed)


def _why_not_nested(small: View, large: View) -> str | None:
    families = (small.description["family"], large.description["family"])
    is_same_family = families[0] == families[1] or set(families) == {"binomial", "bernoulli"}
    if not is_same_family and families != ("poisson", "negative_binomial"):
        return "their families differ"
    keys = ("link", "component_df", "known_se")
    if differing := [key for key in keys if small.description[key] != large.description[key]]:
        return f"they differ in {listing(differing)}"
    if not set(small.description["cuts"] or ()) <= set(large.description["cuts"] or ()):
        return "their cuts differ"
    if small.design.units is not None and not np.all(small.design.rows.unit == large.design.rows.unit):
        return "their units or periods differ"
    others = {name: value for name, value in _fixed(large).items() if name not in large.coding.names}
    if freed := [name for name, value in others.items() if _fixed(small).get(name) != value]:
        return f"only the larger holds {listing(freed)} at that value"
    small_columns, small_known = _predictor(small)
    basis, large_known = _predictor(large)
    wanted = np.column_stack([small_columns, small_known - large_known])
    residuals = wanted - basis @ np.linalg.lstsq(basis, wanted)[0]
    is_spanned = np.abs(residuals).max() <= _ROUNDING * (1 + np.abs(wanted).max())
    return None if is_spanned else "the larger cannot match the smaller's terms and offset"


def _predictor(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The columns whose coefficients are estimated, with the intercept; and the part of the predictor that is known."""
    rows = view.design.rows
    beta = np.array([_fixed(view).get(name, np.nan) for name in view.coding.names]) * view.scale.column_sds
    estimated = np.column_stack([np.ones(len(rows.y)), rows.X[:, np.isnan(beta)]])
    return estimated, rows.offset + rows.X @ np.nan_to_num(beta)
