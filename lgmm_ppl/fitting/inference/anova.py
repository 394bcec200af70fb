"""`anova`: likelihood ratio tests of nested fits."""

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.errors import InputError, listing, warn
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of, model_of

_ROUNDING = 1e-6
# A fit that lacks one of these has it at that end of its range.
_ENDS = {"unit_sd": 0.0, "drift_sd": 0.0, "persistence": 1.0, "dispersion": 0.0}


def anova(smaller: Fit, larger: Fit, *more: Fit) -> pd.DataFrame:
    """Test each fit against the next larger one, by the ratio of their likelihoods.

    If the smaller fit has an sd at 0, the statistic's null is half one chi-square and half the next, and not a plain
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
    for number, fit in numbered.items():
        _check_alone(number, fit)
    fits = dict(sorted(numbered.items(), key=lambda pair: pair[1].n_parameters))
    tests, notes = [(np.nan, np.nan, np.nan)], []
    for (i, small), (j, large) in zip(fits.items(), list(fits.items())[1:], strict=False):
        ends, doubts = _boundary(small, large, f"Fits {i} and {j}")
        statistic, df = 2 * (large.loglik - small.loglik), large.n_parameters - small.n_parameters
        if statistic < -0.01:
            doubts.append(f"Fit {j} has a lower log-likelihood than fit {i}, which is a special case of it.")
        statistic = statistic if statistic > 1e-3 or (statistic > 0 and not ends) else 0.0
        tails = [stats.chi2.sf(statistic, k) if k else float(statistic == 0) for k in (df, df - bool(ends))]
        tests.append((statistic, df, np.mean(tails)))
        notes += doubts
    warn([*notes, *(f"Fit {number} did not converge." for number, fit in fits.items() if not fit.converged)])
    columns = {name: [getattr(fit, name) for fit in fits.values()] for name in ("n_parameters", "loglik", "aic")}
    table = pd.DataFrame(columns | dict(zip(("statistic", "df", "p_value"), np.transpose(tests), strict=True)))
    return table.set_axis(pd.Index(fits, name="fit"))


def _check_alone(number: int, fit: Fit) -> None:
    if stated := dict(estimate_of(fit).likelihood.spec.stated):
        raise InputError(
            f"Fit {number} has a prior on {listing(stated)}, so its log-likelihood is not a maximum, and the ratio has "
            "no known null. Fit it without priors."
        )


def _boundary(small: Fit, large: Fit, pair: str) -> tuple[list[str], list[str]]:
    """The parameters that the smaller fit has at an end of their range, and notes. Refuses fits that are not nested."""
    _check_same_rows(small, large, pair)
    if small.components != large.components:
        raise InputError(
            f"{pair} have different numbers of components, for which the ratio is not chi-square. Use lgmm.order_test."
        )
    if small.n_parameters == large.n_parameters or (reason := _why_not_nested(small, large)):
        reason = "they have as many parameters" if small.n_parameters == large.n_parameters else reason
        raise InputError(f"{pair} are not nested: {reason}. Compare their AIC.")
    about, held = model_of(large).description, _held(small)
    ends = [
        name
        for name in (*_ENDS, "sd[1]")
        if name in large.covariance.index and name not in _held(large)
        if (held.get(name) in (0, _ENDS.get(name)) if name in small.covariance.index else name in _ENDS)
    ]
    notes = []
    if len(ends) > 1:
        notes.append(f"{pair} differ in {listing(ends)}, all at an end of their range. The p-value is an upper bound.")
    if about["model"]:
        notes.append(
            f"{pair} have your own model. They were taken to be nested, with none of its own sites on a boundary."
        )
    return ends, notes


def _held(fit: Fit) -> dict[str, float]:
    return dict(estimate_of(fit).settings.fixed)


def _check_same_rows(small: Fit, large: Fit, pair: str) -> None:
    a, b = design_of(small).rows, design_of(large).rows
    if len(a.y) != len(b.y):
        raise InputError(
            f"{pair} are of different rows: {len(a.y):,} and {len(b.y):,}. If one dropped rows with missing values, "
            "remove those rows before fitting both."
        )
    for what, name in (("outcomes", "y"), ("trials", "trials"), ("centres", "center")):
        if not np.array_equal(getattr(a, name), getattr(b, name)):
            raise InputError(f"{pair} are of different rows, or rows in another order: their {what} differ.")


def _why_not_nested(small: Fit, large: Fit) -> str | None:
    a, b = model_of(small), model_of(large)
    families = tuple(
        {"binomial": "bernoulli"}.get(str(each.description["family"]), each.description["family"]) for each in (a, b)
    )
    if families[0] != families[1] and families != ("poisson", "negative_binomial"):
        return "their families differ"
    if differing := [
        key for key in ("link", "component_df", "known_se") if dict(a.description)[key] != dict(b.description)[key]
    ]:
        return f"they differ in {listing(differing)}"
    if not set(a.coding.cuts or ()) <= set(b.coding.cuts or ()):
        return "their cuts differ"
    if design_of(small).units is not None and not np.all(design_of(small).rows.unit == design_of(large).rows.unit):
        return "their units or periods differ"
    terms = set(b.coding.names)
    if freed := [name for name, value in _held(large).items() if name not in terms and _held(small).get(name) != value]:
        return f"only the larger holds {listing(freed)} at that value"
    (columns, known), (basis, other) = _predictor(small), _predictor(large)
    columns = np.column_stack([columns, known - other])
    residuals = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    is_spanned = np.abs(residuals).max() <= _ROUNDING * (1 + np.abs(columns).max())
    return None if is_spanned else "the larger cannot match the smaller's terms and offset"


def _predictor(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The columns whose coefficients are estimated, with the intercept; and the part of the predictor that is known."""
    rows, coding, held = design_of(fit).rows, model_of(fit).coding, _held(fit)
    beta = np.array([held.get(name, np.nan) for name in coding.names]) * coding.column_sds
    return np.column_stack([np.ones(len(rows.y)), rows.X[:, np.isnan(beta)]]), rows.offset + rows.X @ np.nan_to_num(
        beta
    )
