"""A fit from a stated start, or with fixed values; and the path that a fit took."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from numpyro.distributions import constraints, transforms

from lgmm_ppl.data.design import Coding
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.estimation.estimate import (
    TOLERANCE,
    EmTrail,
    Estimate,
    em_leaders,
    em_problem,
    integral_at,
    reference_integral,
    search,
    with_solution,
)
from lgmm_ppl.estimation.held import Holds, held_maximum, link, linked_at, tight_precisions
from lgmm_ppl.estimation.newton import Step
from lgmm_ppl.estimation.paper import paper_estimate
from lgmm_ppl.estimation.profile import SearchSpace, ascend
from lgmm_ppl.estimation.search import SD_FLOOR
from lgmm_ppl.estimation.starts import paper_start
from lgmm_ppl.fitting.names import check_names, scale_of_estimate
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.scale import Entry

# These are choices.
# Stand for an sd of 0, as a share of the least detectable, and for a share of 0
_NEAR_ZERO = 1e-4
FARTHEST_LOGIT = 18.0


@dataclasses.dataclass(frozen=True, eq=False)
class Links:
    """Between the user's values and the scales on which parameters are held."""

    entries: dict[str, Entry]
    by_site: dict[str, transforms.Transform]
    lowest: dict[str, float]  # by name: where, on its link's scale, a parameter counts as at the lower end of its range
    free: Holds  # with nothing held

    @classmethod
    def of(
        cls, estimate: Estimate, coding: Coding, parameterization: Parameterization, hyper: Hyperparameters
    ) -> "Links":
        with jax.enable_x64(True):
            sites = tracing.parameter_sites(parameterization.trace(np.zeros(parameterization.layout.size), hyper))
        scale = scale_of_estimate(coding, estimate, parameterization.components)
        known = scale.names({name: np.shape(site["value"]) for name, site in sites.items()})
        traced = estimate.likelihood.traced
        gaussian = estimate.gaussian
        lowest = {name: float(np.log(_NEAR_ZERO * least)) for name, least in gaussian.least_within_sds.items()}
        lowest |= {"persistence": -FARTHEST_LOGIT} if traced.ranges.persistence is not None else {}
        lowest |= {"dispersion": -FARTHEST_LOGIT} if traced.spec.family == "negative_binomial" else {}
        if parameterization.components == 1 and link(sites["sds"]).codomain is constraints.positive:
            lowest["sd[1]"] = np.log(SD_FLOOR * gaussian.detectable_sd)
        free = Holds(targets=np.zeros(len(known)), precisions=np.zeros(len(known)), scale=scale.of_parameters_alone())
        return cls(known, {name: link(site) for name, site in sites.items()}, lowest, free)

    def linked(self, option: str, name: str, value: float, allows_ends: bool = True) -> float:
        if allows_ends and name in self.lowest and (value == 0 or (value == 1 and name == "persistence")):
            return FARTHEST_LOGIT if value else self.lowest[name]
        with jax.enable_x64(True):
            found = float(self.by_site[self.entries[name].site].inv(value))
            ends = self.unlinked(name, [-np.inf, np.inf])
        if not (np.isfinite(found) and ends.min() < value < ends.max()):
            raise InputError(
                f"{option}: {name!r} must lie between {ends.min():g} and {ends.max():g}, and not at {value:g}."
            )
        return found

    def unlinked(self, name: str, values: list[float] | np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.round(np.asarray(self.by_site[self.entries[name].site](np.asarray(values, float))), 14)

    def holds(self, targets: Mapping[str, float], precisions: np.ndarray) -> Holds:
        """`targets` are on the links' scales."""
        is_held = np.array([name in targets for name in self.entries])
        return self.free._replace(
            targets=np.array([targets.get(name, 0.0) for name in self.entries]), precisions=precisions * is_held
        )


def links_of(estimate: Estimate, coding: Coding) -> Links:
    return Links.of(estimate, coding, estimate.integral.parameterization, estimate.integral.hyper)


def check_holdable(option: str, names: Mapping[str, object], estimate: Estimate, links: Links, components: int) -> None:
    check_names(option, names, links.entries)
    if components == 1 and "weight[1]" in names:
        raise InputError(f"{option}: with one component, 'weight[1]' is always 1.")
    if estimate.likelihood.traced.structure.rescaled and (
        terms := [n for n in names if links.entries[n].site == "beta"]
    ):
        raise InputError(f"{option}: the model relinks beta, so {listing(terms)} is no site's value and cannot be set.")


def from_start(one: Estimate, components: int, coding: Coding) -> Estimate:
    """What the start leaves out comes from the one-component fit, and from the paper's start for the mixture."""
    reference = reference_integral(one.gaussian)
    start = dict(one.settings.start)
    problem = em_problem(reference, one, components)
    parameterization, hyper = (
        (problem.parameterization, problem.hyper) if components > 1 else (reference.parameterization, reference.hyper)
    )
    links = Links.of(one, coding, parameterization, hyper)
    check_holdable("start", start, one, links, components)
    mixture = (
        paper_start(problem, reference.gamma, one.gaussian.sd).select(0).by_mean()
        if components > 1
        else reference.mixture
    )
    values = {
        name: np.array(value)
        for name, value in reference.parameterization.decode(reference.position, reference.hyper)[0].items()
    }
    values |= {site: part.copy() for site, part in mixture._asdict().items()}
    for name, value in sorted(start.items(), key=lambda pair: links.entries[pair[0]].site != "beta"):
        links.linked("start", name, value, allows_ends=False)
        entry = links.entries[name]
        values[entry.site].flat[entry.place] = links.free.scale.to_model(entry, value, values)
    values["weights"] = _completed(values["weights"], [f"weight[{c + 1}]" in start for c in range(components)])
    others = {name: value for name, value in values.items() if name not in MIXTURE_SITES}
    reference = reference.moved(reference.parameterization.with_values(reference.position, reference.hyper, others))
    first = integral_at(reference, parameterization, hyper, Mixture(*(values[site] for site in MIXTURE_SITES)))
    if one.settings.method == "paper":
        return paper_estimate(one, components, first)
    if components > 1:
        found = search(reference, em_problem(reference, one, components), first.mixture.select(None), one.gaussian)
        return dataclasses.replace(one, solution=found)
    found = ascend(first, one.solution.point.space, one.gaussian.theta_scale, TOLERANCE)
    return Estimate(one.settings, with_solution(one.gaussian, found), found)


def _completed(weights: np.ndarray, is_stated: list[bool]) -> np.ndarray:
    """The weights that were not stated share what the others leave."""
    left = 1 - weights[is_stated].sum()
    if abs(left) > 1e-9 if all(is_stated) else left <= 0:
        raise InputError(f"start: the weights must sum to 1, but those given sum to {1 - left:g}.")
    return (
        weights
        if all(is_stated)
        else np.where(is_stated, weights, weights * left / weights[~np.array(is_stated)].sum())
    )


def with_fixed(free: Estimate, coding: Coding) -> Estimate:
    """The one-component fit, which the outlier test reads, holds whatever is not of the mixture."""
    fixed = dict(free.settings.fixed)
    gaussian = free.gaussian
    links = links_of(free, coding)
    check_holdable("fixed", fixed, free, links, free.components)
    targets = {name: links.linked("fixed", name, value) for name, value in fixed.items()}
    starts = [free.integral.position]
    if free.components > 1:
        if shared := tuple(pair for pair in fixed.items() if links.entries[pair[0]].site not in MIXTURE_SITES):
            settings = dataclasses.replace(free.settings, fixed=shared)
            gaussian = with_fixed(Estimate(settings, gaussian, gaussian.solution), coding).gaussian
        at = free.integral
        leaders = [] if free.settings.start else em_leaders(free, at, free.settings.starts)
        starts += [
            at.parameterization.encode(each, at.parameterization.layout.split(at.position), at.hyper)
            for each in leaders
        ]
    near = free.solution.point
    if free.components == 1:  # an ascent could not leave an sd of 0, and a fixed sd may lie below the floor
        near = dataclasses.replace(near, space=SearchSpace(near.space.scale) if "sd[1]" in fixed else near.space)
        starts = [inside(free, reference_integral(gaussian).position)]
    holds = links.holds(targets, tight_precisions(near, gaussian, links.free))
    best = max(
        (held_maximum(near, gaussian, holds, TOLERANCE, start) for start in starts), key=lambda each: each.point.value
    )
    gaps = np.abs(linked_at(best.point.integral, holds)[0] - holds.targets) * np.sqrt(holds.precisions)
    if missed := [name for name, gap in zip(links.entries, gaps, strict=True) if gap > 1]:
        raise InputError(
            f"fixed: the fit found no point at which {listing(missed)} has the value given. "
            "Means are numbered from the lowest, and weights sum to 1."
        )
    return Estimate(free.settings, with_solution(gaussian, best) if free.components == 1 else gaussian, best)


def inside(estimate: Estimate, position: np.ndarray) -> np.ndarray:
    """With the sds within centres and the persistence off the boundary, which an ascent could not leave."""
    ranges = estimate.likelihood.traced.ranges
    least = estimate.gaussian.least_within_sds
    theta = ranges.inside(position[: ranges.size], {site: sd / 3 for site, sd in least.items()})
    return np.concatenate([theta, position[ranges.size :]])


def path_of(estimate: Estimate) -> list[Step]:
    """EM ran on a coarse rule, so its steps are evaluated again here."""
    at = estimate.integral
    lead_in = estimate.solution.lead_in
    if not isinstance(lead_in, EmTrail):
        return [*(lead_in or ()), *estimate.solution.steps]
    trail = np.stack(lead_in.mixtures, axis=1)
    moves = trail[np.append(True, np.abs(np.diff(trail, axis=0)).max(axis=(1, 2)) > 1e-7)]
    integrals: list[Integral] = [
        integral_at(lead_in.reference, at.parameterization, at.hyper, Mixture(*each)) for each in moves
    ]
    return [*(Step(each.position, each.value) for each in integrals), *estimate.solution.steps[1:]]
