"""`order_test`: C components against C + 1."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, Note, check_between, check_count, check_seed, warn, without
from lgmm_ppl.estimation.estimate import DEFAULT_STARTS, Estimate, with_components
from lgmm_ppl.fitting.fit import assemble, check_enough_centers
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.simulation import Simulator
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.order import nulls
from lgmm_ppl.order.bootstrap import null_statistic, run_bootstrap
from lgmm_ppl.order.restriction import Restricted, merge_mixture
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.order.statistic import Procedure, Statistic, compute_statistic
from lgmm_ppl.support import limits
from lgmm_ppl.support.executors import Executor, check_executor
from lgmm_ppl.support.public import public
from lgmm_ppl.support.threads import serial_blas

# Kinds of note
NEEDS_BOOTSTRAP = "needs bootstrap"
REFITTED = "refitted"
_CENTERS_PER_SCORE = 5  # with fewer, Appendix A's outer products are a poor estimate. A choice


@public
def order_test(
    fit: Fit,
    *,
    bootstrap: int = 0,
    alpha: float | None = 0.05,
    taus: Sequence[float] = Procedure.taus,
    starts: int = Procedure.starts,
    free_steps: int = Procedure.free_steps,
    penalty: float | None = None,
    pilots: Sequence[float] | None = None,
    intervals: Sequence[float] | None = None,
    executor: Executor | None = None,
    seed: int = 0,
) -> OrderTest:
    """Test the fit's C components against C + 1, with the paper's restricted likelihood ratio test.

    Parameters
    ----------
    fit : Fit
    bootstrap : int
        The most parametric bootstrap replicates to run.
    alpha : float or None
        The bootstrap stops once its p-value can no longer be this small. None runs every replicate.
    taus : sequence of float
        The shares in which a component is split.
    starts : int
        For each component and tau.
    free_steps : int
        EM steps taken with tau released.
    penalty : float, optional
        a_n. The default is Kasahara and Shimotsu's formula.
    pilots : sequence of float, optional
        The C pilot variances. The default is the fit's own.
    intervals : sequence of float, optional
        The C + 1 ends of the intervals D_c that hold the means.
    executor : optional
        A `concurrent.futures` executor or a Dask client, for the bootstrap.
    seed : int

    Returns
    -------
    OrderTest

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> test = lgmm.order_test(lgmm.fit(sim.formula, sim.data, components=1))
    >>> test.p_value < 0.05
    True
    """
    check_count("bootstrap", bootstrap, 0, limits.MAX_REPLICATES)
    check_executor(executor)
    if alpha is not None:
        check_between("alpha", alpha)
    procedure = _procedure(
        view_of(fit, takes_draws=False),
        taus=taus,
        starts=starts,
        free_steps=free_steps,
        penalty=penalty,
        pilots=pilots,
        intervals=intervals,
        seed=seed,
    )
    test = asymptotic_test(fit, procedure)
    if bootstrap:
        test = with_bootstrap(test, procedure, bootstrap, alpha, executor)
    warn(test.notes)
    return test


def _procedure(
    view: View,
    taus: Sequence[float],
    starts: int,
    free_steps: int,
    penalty: float | None,
    pilots: Sequence[float] | None,
    intervals: Sequence[float] | None,
    seed: int,
) -> Procedure:
    """The options of `order_test`, checked."""
    count = view.estimate.components
    check_count("starts", starts, 1, limits.MAX_STARTS)
    check_count("free_steps", free_steps, 0, 1000)
    check_seed(seed)
    if np.ndim(taus) != 1 or not 0 < len(taus) <= 50 or not all(0 < tau <= 0.5 for tau in taus):
        raise InputError(f"taus must be a list of 1 to 50 numbers above 0 and at most 0.5, not {taus!r}.")
    if penalty is not None:
        check_between("penalty", penalty, 0, np.inf)
    if pilots is not None and (np.shape(pilots) != (count,) or not min(pilots) > 0):
        raise InputError(f"pilots must be {count} positive variances, one for each component.")
    cuts = np.asarray(intervals, float)
    means = view.mixture["mean"].to_numpy()
    if intervals is not None and (cuts.shape != (count + 1,) or not ((cuts[:-1] < means) & (means < cuts[1:])).all()):
        raise InputError(f"intervals must be {count + 1} rising numbers with one fitted mean between each pair.")
    return Procedure(
        taus=tuple(dict.fromkeys(map(float, taus))),  # each once
        starts=int(starts),
        free_steps=int(free_steps),
        penalty=None if penalty is None else float(penalty),
        pilots=None if pilots is None else tuple(map(float, pilots)),
        cuts=None if intervals is None else tuple(cuts + view.shift),
        seed=int(seed),
    )


@serial_blas()
def asymptotic_test(fit: Fit, procedure: Procedure) -> OrderTest:
    view = view_of(fit)
    view.check_nothing_fixed("An order test")
    design = view.design
    null = view.estimate
    count = null.components
    notes: list[str] = []
    check_count("The number of components under test", count, 1, limits.MAX_COMPONENTS - 1)
    check_enough_centers(design.rows.n_centers, count + 1)
    null.likelihood.traced.shapes(count + 1)  # a model that cannot take one more component fails here
    if null.settings.method == "paper":  # plain EM stops short of the maximum, which would inflate the statistic
        settings = dataclasses.replace(null.settings, method="newton", starts=DEFAULT_STARTS)
        null = with_components(dataclasses.replace(null, settings=settings), count)
        fit = assemble(design, null)
    statistic = compute_statistic(null, procedure)
    if statistic.null is not null:
        fit = assemble(design, statistic.null)
        text = (
            f"The {count}-component fit was a local maximum. The test refitted it and found a higher one, so use the "
            "`fit` of the test's result."
        )
        notes.append(Note(text, REFITTED))
    if not statistic.converged:
        notes.append(
            f"A fit in the test of {count} against {count + 1} components did not converge; the statistic may be off."
        )
    if (reason := _why_not_asymptotic(statistic.null)) is not None:
        draws = np.zeros(0)
        p_value = math.nan
        text = f"The asymptotic p-value is not valid {reason}. Use the bootstrap: order_test(fit, bootstrap=199)."
        notes.append(Note(text, NEEDS_BOOTSTRAP))
    else:
        draws = nulls.null_draws(statistic.null.integral, procedure.seed)
        p_value = nulls.asymptotic_p_value(statistic.value, draws, count)
        if has_few_centers(statistic.null):
            text = (
                f"With so few centres, the asymptotic p-value for {count} components is only rough. If it is anywhere "
                "near the level, prefer the bootstrap."
            )
            notes.append(Note(text, NEEDS_BOOTSTRAP))
    return OrderTest(
        fit=fit,
        statistic=statistic.value,
        p_value=p_value,
        table=_table(statistic, view_of(fit).shift),
        penalty=statistic.strength,
        converged=statistic.converged,
        notes=tuple(notes),
        null_statistics=draws,
        _lead=statistic.best.released,
    )


@serial_blas()
def with_bootstrap(
    test: OrderTest, procedure: Procedure, most: int, alpha: float | None, executor: Executor | None, clear: int = 0
) -> OrderTest:
    statistic = functools.partial(null_statistic, Simulator.of(view_of(test.fit)), procedure)
    result = run_bootstrap(statistic, test.statistic, most, alpha, executor, clear)
    notes = without(test.notes, NEEDS_BOOTSTRAP)
    if result.failed:
        notes.append(
            f"{result.failed} of {result.failed + len(result.statistics)} bootstrap replicates could not be "
            "fitted and were left out."
        )
    return dataclasses.replace(
        test,
        notes=tuple(notes),
        bootstrap_p_value=result.p_value,
        bootstrap_se=result.se,
        bootstrap_failed=result.failed,
        bootstrap_statistics=result.statistics,
    )


def has_few_centers(null: Estimate) -> bool:
    return null.components > 1 and null.likelihood.n_centers < _CENTERS_PER_SCORE * nulls.score_count(null.integral)


def _why_not_asymptotic(null: Estimate) -> str | None:
    """Priors on the rows' parameters fade with n. Those on the mixture act on the weakly identified split itself."""
    integral = null.integral
    structure = null.likelihood.traced.structure
    if not structure.gaussian_components:
        return "for components that are not Gaussian"
    # In the full model, since one component has no weight for a prior to act on
    if Restricted.of(null.likelihood.traced, null.components + 1).has_mixture_prior(null.likelihood):
        return "with a prior on the weights, means or sds"
    if null.components > 1 and null.likelihood.n_centers <= nulls.score_count(integral):
        return "with so few centres for the number of parameters"
    return None


def _table(statistic: Statistic, shift: float) -> pd.DataFrame:
    rows = []
    for fit in statistic.fits:
        c = fit.split.component
        _, nu_mu, nu_sigma, (lambda_mu, lambda_sigma), _ = merge_mixture(fit.restricted, c)
        rows.append(
            {
                "component": c + 1,
                "tau": fit.split.tau,
                "statistic": max(0.0, 2 * (fit.loglik - statistic.null.loglik)),
                "loglik": fit.loglik,
                "nu_mu": nu_mu[c] - shift,
                "nu_sigma": nu_sigma[c],
                "lambda_mu": lambda_mu,
                "lambda_sigma": lambda_sigma,
                "converged": fit.converged,
            }
        )
    return pd.DataFrame(rows).set_index(["component", "tau"])
