"""The integral over gamma, refined until it meets the accuracy contract."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.curves import Curves, piece_nodes
from lgmm_ppl.likelihood.mixture import Mixture, MixtureDensity
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import Grid, normalized
from lgmm_ppl.support.limits import MAX_GRID_CELLS

# Each bounds an estimate that overstates the real error, for the whole log-likelihood and for one centre.
_TOTAL_ERROR, _CENTER_ERROR = 2e-5, 1e-6
_ROUGHNESS = 1e-3
_COVERED_SDS, _MARGIN_SDS = 5.5, 1.25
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
    center_logliks: np.ndarray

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
        return np.sqrt(np.einsum("ij,ij->i", self.masses, (self.grid.nodes - self.gamma[:, None]) ** 2))

    @functools.cached_property
    def missing_breaks(self) -> list[float]:
        """Piece ends that the curves still lack. None are left when the contract is met."""
        return [*_splits(self), *_extensions(self)]

    def moved(self, position: np.ndarray, refine_curves: bool = True, mixture: Mixture | None = None) -> "Integral":
        """The same density elsewhere. A new theta costs a pass over the rows."""
        curves, theta = self.curves, position[: self.parameterization.theta_size]
        if not np.array_equal(theta, curves.theta):
            curves = Curves(curves.likelihood, theta, tolerance_factor=curves.tolerance_factor).on(
                self._useful_breaks()
            )
        return integrate(curves, self.parameterization, self.hyper, position, self.grid, refine_curves, mixture)

    def covering(self, mixtures: Iterable[Mixture]) -> "Integral":
        """With curves wide enough for all these mixtures, so that each need not extend them for itself."""
        curves = _covering(self.curves, Mixture(*map(np.concatenate, zip(*mixtures, strict=True))))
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
        first, last = self.curves.piece_of(np.array([min(low, occupied[0]), max(high, occupied[-1])]))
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
    """`hint` is a grid that served nearby, and `mixture` the position's, if it is at hand.

    Without `refine_curves` the rows are not touched, and the value is tentative.
    """
    mixture = parameterization.mixture(position, hyper) if mixture is None else mixture
    if refine_curves:
        curves = _covering(curves, mixture)
    while True:
        known = (
            [] if hint is None else hint.breaks[(hint.breaks > curves.breaks[0]) & (hint.breaks < curves.breaks[-1])]
        )
        grid = Grid(np.union1d(curves.breaks, known)).resolving(mixture.means, mixture.sds)
        integral = _on_fine_enough_grid(curves, parameterization, hyper, position, grid, refine_curves)
        if not refine_curves or not integral.missing_breaks or len(curves.pieces) >= _MOST_PIECES:
            return integral
        curves = curves.on([*curves.breaks, *integral.missing_breaks])


def _covering(curves: Curves, mixture: Mixture) -> Curves:
    """The curves over a range that holds every component, with a margin wherever it had to grow."""
    (low, high), (wide_low, wide_high) = _span(mixture, _COVERED_SDS), _span(mixture, _COVERED_SDS + _MARGIN_SDS)
    if not curves.pieces:
        return curves.on([wide_low, wide_high])
    first, last = curves.breaks[[0, -1]]
    least = 0.25 * (last - first)  # a sliver would soon need another
    return curves.on(
        [
            *curves.breaks,
            min(wide_low, first - least) if low < first else first,
            max(wide_high, last + least) if high > last else last,
        ]
    )


def _on_fine_enough_grid(
    curves: Curves,
    parameterization: Parameterization,
    hyper: Hyperparameters,
    position: np.ndarray,
    grid: Grid,
    may_refine: bool,
) -> Integral:
    for _ in range(40):
        if len(grid.nodes) * curves.likelihood.n_centers > MAX_GRID_CELLS:
            raise InputError(
                f"Integrating {curves.likelihood.n_centers:,} centres needs more than {MAX_GRID_CELLS:,} grid cells: "
                "their effects are measured almost without error. Analyse the centres' own estimates instead."
            )
        density, interpolator = parameterization.evaluate(position, hyper, grid.nodes), curves.interpolator(grid.nodes)
        masses, logliks = normalized(curves.values @ interpolator + (density.log_density + grid.log_weights))
        integral = Integral(curves, parameterization, hyper, position, grid, interpolator, density, masses, logliks)
        roughness = grid.roughness(masses)
        if not (roughness > _ROUGHNESS).any() or (
            may_refine and _rests_on_bounds(integral) and len(curves.pieces) < _MOST_PIECES
        ):
            break
        grid = grid.halved(roughness > _ROUGHNESS)
    return integral


def _span(mixture: Mixture, sds: float) -> tuple[float, float]:
    return float((mixture.means - sds * mixture.sds).min()), float((mixture.means + sds * mixture.sds).max())


def _piece_errors(integral: Integral) -> np.ndarray:
    """Interpolation error times posterior mass: (centres, pieces)."""
    curves = integral.curves
    mass = np.add.reduceat(integral.masses, np.searchsorted(integral.grid.nodes, curves.breaks[:-1]), axis=1)
    return mass * np.column_stack([piece.error for piece in curves.pieces])


def _rests_on_bounds(integral: Integral) -> bool:
    """Whether the curves are still so poor that a finer grid would be wasted on them."""
    return max(piece.error.max() for piece in integral.curves.pieces) > 0.1 and _piece_errors(integral).max() > 0.1


def _splits(integral: Integral) -> list[float]:
    errors = _piece_errors(integral) / integral.curves.tolerance_factor
    excess = np.maximum(errors.sum(axis=0) / _TOTAL_ERROR, errors.max(axis=0) / _CENTER_ERROR)
    breaks = []
    for piece, times in zip(integral.curves.pieces, excess, strict=True):
        if times > 1:
            breaks += chebyshev.split(piece.low, piece.high, times)
    return breaks


def _extensions(integral: Integral) -> list[float]:
    """A further piece on each side where posterior mass may lie beyond the range."""
    curves, grid, (weights, means, sds) = integral.curves, integral.grid, integral.mixture
    middle = weights @ means
    spread = np.sqrt(weights @ (sds**2 + (means - middle) ** 2))
    growth = 0.6 if integral.parameterization.traced.structure.gaussian_components else 3.0
    breaks = []
    for end, outward in ((0, -1), (-1, 1)):
        edge, piece = curves.breaks[end], curves.pieces[end]
        distance = np.abs(edge - integral.gamma) + sds.min()
        # As if the tail fell like a power, which covers Student-t components and gamma's mean.
        beyond = (
            integral.masses[:, end]
            / np.exp(grid.log_weights[end])
            * distance
            * np.maximum(1, distance / spread)
            / 4
            / curves.tolerance_factor
        )
        # A curve that bends upwards as it leaves the range can hide a second mode behind a valley.
        nodes = piece_nodes(piece.low, piece.high)[::outward][-3:]
        rises = np.diff(piece.values[:, ::outward][:, -3:], axis=1) / np.abs(np.diff(nodes)) * abs(edge - middle)
        hides_mode = ((rises[:, 1] > 1) & (rises[:, 1] > rises[:, 0] * (1 + 1e-4))).any()
        if (beyond.max() > _CENTER_ERROR / 5 or beyond.sum() > _TOTAL_ERROR or hides_mode) and abs(
            edge - middle
        ) < 1e7 * spread:
            breaks.append(float(edge + outward * growth * max(abs(edge - middle), spread)))
    return breaks
