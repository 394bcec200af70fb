"""`profile`: intervals from the likelihood itself, with every other parameter maximized."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from lgmm_ppl.errors import InputError, listing, warn
from lgmm_ppl.estimation.estimate import Estimate, reference_integral
from lgmm_ppl.estimation.held import held_maximum, linked_at, tight_precisions
from lgmm_ppl.estimation.profile import SearchSpace, absolute_inverse
from lgmm_ppl.fitting.inference.stated import FARTHEST_LOGIT, Links, check_holdable, inside, links_of
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.tables import TAILS, estimates_of
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.progress import with_progress
from lgmm_ppl.support.public import public

_Z = float(ndtri(TAILS[1]))
# These choices set only the accuracy and the cost. Steps are in the signed root of the deviance.
_STEP = 1.1
_ROOT_ERROR = 0.01
_TOLERANCE = 1e-5
_LONGEST_STEP = 1.5  # in a log or a logit
_MOST_STEPS = 16
_MOST_REFINEMENTS = 5
_HIGHER = 0.01  # in log-likelihood


@dataclass(frozen=True, eq=False, repr=False)
class Profiles(Displayed):
    """As `lgmm.profile` returns them.

    Attributes
    ----------
    intervals : pandas.DataFrame
        By name: the `estimate`, and the 95% interval `lower` to `upper`.
    curves : pandas.DataFrame
        By name, a row for each `value` tried: the `deviance`, which is twice the fall in the objective, and its
        `signed_root`.
    notes : tuple of str
    """

    intervals: pd.DataFrame
    curves: pd.DataFrame
    notes: tuple[str, ...]

    def _sections(self) -> list[Section]:
        return [Section("95% profile intervals:", self.intervals)]


@public
def profile(fit: Fit, names: Sequence[str] | None = None) -> Profiles:
    """Profile intervals, which follow the likelihood where Wald's intervals assume that it is a parabola.

    What is profiled is the fit's own objective, with any penalty and priors. Fixed parameters stay fixed.

    Parameters
    ----------
    fit : Fit
    names : list of str, optional
        Labels of `fit.covariance`, such as "age" or "sd[1]". The default is every parameter that was estimated.

    Returns
    -------
    Profiles
        If a profile stays flat to the end of the parameter's range, its interval ends there, and a warning says so.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> found = lgmm.profile(lgmm.fit(sim.formula, sim.data, 1), ["sd[1]"]).intervals
    >>> bool(found.eval("upper - estimate > estimate - lower").all())
    True
    """
    view = view_of(fit, takes_draws=False)
    estimate = view.estimate
    links = links_of(estimate, view.coding)
    fixed = dict(estimate.settings.fixed)
    if names is None:
        weights = [name for name, entry in links.entries.items() if entry.site == "weights"]
        known = [*fixed, *(weights if sum(name not in fixed for name in weights) < 2 else [])]
        names = [name for name in links.entries if name not in known]
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    check_holdable("profile", dict.fromkeys(names), estimate, links, fit.components)
    if not names or set(names) & set(fixed):
        raise InputError(
            f"profile needs estimated parameters, and not {listing(n for n in names if n in fixed) or 'none'}."
        )
    estimates = estimates_of(fit)
    rows = {}
    curves = {}
    notes = []
    for name in with_progress("Profiles", names):
        low, high = (_side(estimate, links, name, direction) for direction in (-1, 1))
        rows[name] = estimates[name], *links.unlinked(name, [low.end, high.end])
        points = np.vstack([low.points[:0:-1], high.points])
        roots = np.sign(points[:, 0] - high.points[0, 0]) * np.sqrt(points[:, 1].clip(0))
        curves[name] = pd.DataFrame(
            {"value": links.unlinked(name, points[:, 0]), "deviance": points[:, 1], "signed_root": roots}
        )
        notes += _notes(name, rows[name], low, high)
    warn(notes)
    intervals = pd.DataFrame(rows, ["estimate", "lower", "upper"]).T.rename_axis("name")
    return Profiles(intervals, pd.concat(curves, names=["name"]).droplevel(1), tuple(notes))


class _Side(NamedTuple):
    points: np.ndarray  # (points, 2), from the estimate outwards: the value on its link's scale, and the deviance
    end: float  # of the interval, on that scale
    converged: bool


def _side(estimate: Estimate, links: Links, name: str, direction: int) -> _Side:
    top = estimate.solution.point
    gaussian = estimate.gaussian
    place = list(links.entries).index(name)
    values, jacobian = linked_at(top.integral, links.free)
    along = absolute_inverse(top.quick_hessian) @ jacobian[place]
    error = np.sqrt(jacobian[place] @ along)
    targets = {other: links.linked("fixed", other, value) for other, value in estimate.settings.fixed}
    precisions = top.integral.hyper.constants.precisions if targets else 0
    precisions = np.where(precisions, precisions, tight_precisions(top, gaussian, links.free))
    near = replace(top, space=SearchSpace(top.space.scale)) if links.entries[name].site == "sds" else top
    is_bounded = np.isfinite(links.unlinked(name, [-np.inf, np.inf])).any()
    longest = _LONGEST_STEP if is_bounded else np.inf
    lowest = links.lowest.get(name, values[place] - FARTHEST_LOGIT if is_bounded else -np.inf)
    highest = FARTHEST_LOGIT if np.isfinite(links.unlinked(name, [np.inf])).all() else np.inf
    tried = [(float(values[place]), 0.0)]
    positions = {float(values[place]): top.whole}
    converged = True

    def root_at(value: float) -> float:
        """From the nearest maximum, moved along the line to the next nearest, or at first as the Hessian predicts."""
        nonlocal converged
        first, *others = sorted(positions, key=lambda known: abs(known - value))
        slope = (positions[others[0]] - positions[first]) / (others[0] - first) if others else along / error**2
        start = positions[first] + np.clip(slope * (value - first), -_large(estimate), _large(estimate))
        if estimate.is_pooled and name != "sd[1]" and "sd[1]" not in targets:  # an ascent could not leave an sd of 0
            sds = top.integral.parameterization.layout.slices["sds"]
            start[sds] = reference_integral(gaussian).position[sds]
        found = held_maximum(
            near, gaussian, links.holds(targets | {name: value}, precisions), _TOLERANCE, inside(estimate, start)
        )
        positions[value] = found.point.whole
        converged = converged and found.converged
        tried.append((value, 2 * (top.value - found.point.value)))
        return float(np.sqrt(max(tried[-1][1], 0)))

    value = tried[0][0]
    root = 0.0
    step = min(_STEP * error, longest) if error > 0 else longest
    for _ in range(_MOST_STEPS):
        if root > _Z or not np.isfinite(step) or (value <= lowest if direction < 0 else value >= highest):
            break
        value = max(value + direction * step, lowest)
        before = root
        root = root_at(value)
        step = min(step * _STEP / max(root - before, _STEP / 3), longest)
    end = direction * np.inf
    for _ in range(_MOST_REFINEMENTS if root > _Z else 0):
        end = _crossing(tried)
        if abs(root_at(end) - _Z) < _ROOT_ERROR:
            end = _crossing(tried)
            break
    return _Side(np.array(sorted(tried, key=lambda point: direction * point[0])), end, converged)


def _large(estimate: Estimate) -> np.ndarray:
    return np.concatenate([estimate.gaussian.theta_scale, estimate.solution.point.space.scale])


def _crossing(tried: list[tuple[float, float]]) -> float:
    """Where the signed root first reaches its limit, by interpolation among the points at which it was rising."""
    values, deviances = np.array(sorted(tried, key=lambda point: abs(point[0] - tried[0][0]))).T
    roots = np.sqrt(deviances.clip(0))
    is_rising = roots > np.maximum.accumulate(np.append(-1, roots[:-1]))
    return float(PchipInterpolator(roots[is_rising], values[is_rising])(_Z))


def _notes(name: str, interval: tuple[float, ...], low: _Side, high: _Side) -> list[str]:
    notes = [
        f"The profile of {name!r} stays flat to the {word} end of its range, so the data set no {word} limit, and "
        f"the interval ends at {end:g}."
        for word, side, end in (("lower", low, interval[1]), ("upper", high, interval[2]))
        if np.isinf(side.end)
    ]
    if min(low.points[:, 1].min(), high.points[:, 1].min()) < -2 * _HIGHER:
        notes.append(f"The profile of {name!r} found a higher maximum than the fit's. Fit again with more starts.")
    if not (low.converged and high.converged):
        notes.append(f"Some fits along the profile of {name!r} did not converge, so its interval may be too short.")
    return notes
