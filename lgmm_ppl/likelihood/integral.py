"""The integral over gamma, refined until it meets the accuracy contract."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.curves import Curves, Piece, piece_nodes
from lgmm_ppl.likelihood.mixture import Mixture, MixtureDensity
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import Grid, normalized
from lgmm_ppl.support.limits import MAX_GRID_CELLS

# Each of these three bounds an estimate that overstates the real error.
_TOTAL_ERROR = 2e-5  # of the whole log-likelihood
_CENTER_ERROR = 1e-6  # of one centre's
_ROUGHNESS = 1e-3  # of a cell of the grid

_COVERED_SDS = 5.5  # the curves reach at least so far on each side of every component
_MARGIN_SDS = 1.25  # and so much further where they have to grow
_MOST_PIECES = 120


@dataclass(frozen=True, eq=False)
class Integral:
    """The marginal likelihood at one position (section 3), with each centre's posterior for gamma.

    l_n = sum_i log integral f(Y_i | gamma; theta) g(gamma) d gamma
    """

    curves: Curves
    parameterization: Parameterization
    hyper: Hyperparameters
    position: np.ndarray
    grid: Grid
    interpolator: np.ndarray  # from the curves' nodes to the grid's
    density: MixtureDensity
    masses: np.ndarray  # (centres, nodes); each row sums to 1
    center_logliks: np.ndarray  # the terms of l_n

    @functools.cached_property
    def loglik(self) -> float:
        return float(self.center_logliks.sum())

    @property
    def value(self) -> float:
        """The penalized objective (section 3): l_pen = l_n + sum_c p_n(sigma_c^2), plus any log priors."""
        return self.loglik + self.density.prior

    @property
    def mixture(self) -> Mixture:
        return self.density.mixture

    @property
    def node_weights(self) -> np.ndarray:
        """The masses, moved to the curves' nodes: (centres, nodes). They average any smooth function of gamma."""
        return self.masses @ self.interpolator.T

    @functools.cached_property
    def responsibilities(self) -> np.ndarray:
        """P(component | gamma) at the nodes: (components, nodes)."""
        return np.exp(self.density.component_logs - self.density.log_density)

    @property
    def memberships(self) -> np.ndarray:
        """P(centre i is in component c | Y_i) = sum_m omega_icm: (centres, components)."""
        return np.minimum(self.masses @ self.responsibilities.T, 1)

    @functools.cached_property
    def gamma(self) -> np.ndarray:
        """The predicted effects (section 3.1): E(gamma_i | Y_i) = sum_cm omega_icm gamma_m."""
        return self.masses @ self.grid.nodes

    @property
    def gamma_sd(self) -> np.ndarray:
        deviations = self.grid.nodes - self.gamma[:, None]
        return np.sqrt(np.einsum("ij,ij->i", self.masses, deviations**2))

    @functools.cached_property
    def curve_hessians(self) -> np.ndarray:
        """The posterior mean of each curve's Hessian: (centres, theta, theta). It costs a pass over the rows."""
        return self.curves.hessian(self.node_weights, by_center=True)

    @functools.cached_property
    def missing_breaks(self) -> list[float]:
        """Piece ends that the curves still lack. None are left when the contract is met."""
        return [*_splits(self), *_extensions(self)]

    def moved(self, position: np.ndarray, refine_curves: bool = True, mixture: Mixture | None = None) -> "Integral":
        """The same density elsewhere. A new theta costs a pass over the rows."""
        curves = self.curves
        theta = position[: self.parameterization.theta_size]
        if not np.array_equal(theta, curves.theta):
            curves = Curves(curves.likelihood, theta, tolerance_factor=curves.tolerance_factor)
            curves = curves.on(self._useful_breaks())
        return integrate(curves, self.parameterization, self.hyper, position, self.grid, refine_curves, mixture)

    def covering(self, mixtures: Iterable[Mixture]) -> "Integral":
        """With curves wide enough for all these mixtures, so that each need not extend them for itself."""
        curves = _covering(self.curves, Mixture.concatenated(mixtures))
        if curves is self.curves:
            return self
        return integrate(curves, self.parameterization, self.hyper, self.position, self.grid)

    def rough(self, factor: float) -> "Integral":
        """The same, but whatever is derived from it may have `factor` times the contract's error."""
        return replace(self, curves=replace(self.curves, tolerance_factor=factor))

    def without_gradients(self) -> "Integral":
        """The same, but whatever is derived from it has no derivatives in theta, and so costs far less."""
        return replace(self, curves=self.curves.without_gradients())

    def rough_if_costly(self) -> "Integral":
        """For work that is not reported to the contract's digits, where that saves much."""
        return self.rough(self.curves.likelihood.costs.rough_factor or self.curves.tolerance_factor)

    def _useful_breaks(self) -> np.ndarray:
        """The curves' breaks, less outer pieces that a wider start left behind."""
        occupied = self.grid.nodes[self.masses.max(axis=0) > 1e-12]
        low, high = _span(self.mixture, _COVERED_SDS + _MARGIN_SDS / 2)
        ends = np.array([min(low, occupied[0]), max(high, occupied[-1])])
        first, last = self.curves.piece_of(ends)
        return self.curves.breaks[first : last + 2]


def integrate(
    curves: Curves,
    parameterization: Parameterization,
    hyper: Hyperparameters,
    position: np.ndarray,
    hint: Grid | None = None,
    refine_curves: bool = True,
    mixture: Mixture | None = None,
) -> Integral:
    """The integral at a position. Pieces are added to the curves until none is missing.

    `hint` is a grid that served nearby, and `mixture` the position's, if it is at hand. Without `refine_curves` the
    rows are not touched, and the value is tentative.
    """
    if mixture is None:
        mixture = parameterization.mixture(position, hyper)
    if refine_curves:
        curves = _covering(curves, mixture)
    while True:
        grid = _first_grid(curves, mixture, hint)
        integral = _on_fine_enough_grid(curves, parameterization, hyper, position, grid, refine_curves)
        may_grow = refine_curves and len(curves.pieces) < _MOST_PIECES
        if not (may_grow and integral.missing_breaks):
            return integral
        curves = curves.on([*curves.breaks, *integral.missing_breaks])


def _first_grid(curves: Curves, mixture: Mixture, hint: Grid | None) -> Grid:
    """The curves' pieces, cut where the hint is, and wherever a component needs it."""
    breaks = curves.breaks
    if hint is not None:
        is_inside = (hint.breaks > breaks[0]) & (hint.breaks < breaks[-1])
        breaks = np.union1d(breaks, hint.breaks[is_inside])
    return Grid(breaks).resolving(mixture.means, mixture.sds)


def _covering(curves: Curves, mixture: Mixture) -> Curves:
    """The curves over a range that holds every component, with a margin wherever it had to grow."""
    low, high = _span(mixture, _COVERED_SDS)
    wide_low, wide_high = _span(mixture, _COVERED_SDS + _MARGIN_SDS)
    if not curves.pieces:
        return curves.on([wide_low, wide_high])
    first, last = curves.breaks[[0, -1]]
    least = 0.25 * (last - first)  # a sliver would soon need another
    breaks = list(curves.breaks)
    if low < first:
        breaks.append(min(wide_low, first - least))
    if high > last:
        breaks.append(max(wide_high, last + least))
    return curves.on(breaks)


def _on_fine_enough_grid(
    curves: Curves,
    parameterization: Parameterization,
    hyper: Hyperparameters,
    position: np.ndarray,
    grid: Grid,
    may_refine: bool,
) -> Integral:
    """Cells are halved until every centre's integrand is resolved."""
    for _ in range(40):
        if len(grid.nodes) * curves.likelihood.n_centers > MAX_GRID_CELLS:
            raise InputError(
                f"Integrating {curves.likelihood.n_centers:,} centres needs more than {MAX_GRID_CELLS:,} grid cells: "
                "their effects are measured almost without error. Analyse the centres' own estimates instead."
            )
        density = parameterization.evaluate(position, hyper, grid.nodes)
        interpolator = curves.interpolator(grid.nodes)

        # log f(Y_i | gamma_m) + log g(gamma_m) + log w_m
        logs = curves.values @ interpolator + (density.log_density + grid.log_weights)
        masses, logliks = normalized(logs)
        integral = Integral(
            curves=curves,
            parameterization=parameterization,
            hyper=hyper,
            position=position,
            grid=grid,
            interpolator=interpolator,
            density=density,
            masses=masses,
            center_logliks=logliks,
        )
        is_rough = grid.roughness(masses) > _ROUGHNESS
        if not is_rough.any():
            break
        if may_refine and len(curves.pieces) < _MOST_PIECES and _rests_on_bounds(integral):
            break
        grid = grid.halved(is_rough)
    return integral


def _span(mixture: Mixture, sds: float) -> tuple[float, float]:
    """The range that holds so many sds on each side of every component."""
    reach = sds * mixture.sds
    return float((mixture.means - reach).min()), float((mixture.means + reach).max())


def _piece_errors(integral: Integral) -> np.ndarray:
    """Interpolation error times posterior mass: (centres, pieces)."""
    curves = integral.curves
    first_nodes = np.searchsorted(integral.grid.nodes, curves.breaks[:-1])
    mass = np.add.reduceat(integral.masses, first_nodes, axis=1)
    return mass * np.column_stack([piece.error for piece in curves.pieces])


def _rests_on_bounds(integral: Integral) -> bool:
    """Whether the curves are still so poor that a finer grid would be wasted on them."""
    worst = max(piece.error.max() for piece in integral.curves.pieces)
    return worst > 0.1 and _piece_errors(integral).max() > 0.1


def _splits(integral: Integral) -> list[float]:
    """Where to cut the pieces whose error is too large."""
    errors = _piece_errors(integral) / integral.curves.tolerance_factor
    excess = np.maximum(errors.sum(axis=0) / _TOTAL_ERROR, errors.max(axis=0) / _CENTER_ERROR)
    return chebyshev.splits(integral.curves.breaks, excess)


def _extensions(integral: Integral) -> list[float]:
    """A further piece on each side where posterior mass may lie beyond the range."""
    curves = integral.curves
    weights, means, sds = integral.mixture
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
    growth = 0.6 if integral.parameterization.traced.structure.gaussian_components else 3.0
    breaks = []
    for end, outward in ((0, -1), (-1, 1)):
        edge = curves.breaks[end]
        reach = abs(edge - mean)

        # Each centre's mass beyond the edge, as if its tail fell like a power. That covers Student-t components, and
        # the error in gamma's mean.
        height = integral.masses[:, end] / np.exp(integral.grid.log_weights[end])
        distance = np.abs(edge - integral.gamma) + sds.min()
        beyond = height * distance * np.maximum(1, distance / sd) / 4 / curves.tolerance_factor
        misses_mass = beyond.max() > _CENTER_ERROR / 5 or beyond.sum() > _TOTAL_ERROR

        may_hide_mode = _bends_upwards(curves.pieces[end], outward, reach)
        if (misses_mass or may_hide_mode) and reach < 1e7 * sd:
            breaks.append(float(edge + outward * growth * max(reach, sd)))
    return breaks


def _bends_upwards(piece: Piece, outward: int, reach: float) -> bool:
    """Whether a curve rises ever faster as it leaves the range. That can hide a second mode behind a valley."""
    last_nodes = piece_nodes(piece.low, piece.high)[::outward][-3:]
    last_values = piece.values[:, ::outward][:, -3:]
    slopes = np.diff(last_values, axis=1) / np.abs(np.diff(last_nodes))
    inner, outer = slopes.T * reach
    return bool(((outer > 1) & (outer > inner * (1 + 1e-4))).any())
