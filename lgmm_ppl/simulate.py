"""Simulated data with a known truth: the paper's scenarios, or any mixture under any model."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.centers import by_center
from lgmm_ppl.data.design import cut_columns
from lgmm_ppl.data.formula.columns import as_vectors, read_columns
from lgmm_ppl.data.formula.parser import parse_terms
from lgmm_ppl.data.formula.summaries import Centers
from lgmm_ppl.data.formula.terms import build_terms
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, check_choice, check_count, check_seed, listing
from lgmm_ppl.likelihood.mixture import Mixture, checked_mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model.checks.contract import requirements
from lgmm_ppl.model.data import Model, ModelData, with_layers
from lgmm_ppl.model.families import Link
from lgmm_ppl.model.outcomes import simulate_levels, simulate_outcomes
from lgmm_ppl.model.penalty import Penalty
from lgmm_ppl.model.spec import ModelOptions
from lgmm_ppl.model.traced import TracedModel, traced_model
from lgmm_ppl.scenarios import REGISTRY_COEFFICIENTS, SCENARIOS
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.limits import MAX_DESIGN_CELLS
from lgmm_ppl.support.public import public

_UNPENALIZED = Hyperparameters(Penalty(0.0, np.ones(1)))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Displayed):
    """A simulated data set, and the truth behind it."""

    data: pd.DataFrame
    formula: str  # that fits the data
    centers: pd.DataFrame  # the truth: size, gamma, component
    mixture: pd.DataFrame
    coefficients: pd.Series  # the true beta, by term
    units: pd.DataFrame | None = None  # the truth by centre and unit or period: its level, on gamma's scale

    notes = ()

    def _sections(self) -> list[Section]:
        heading = f"Simulated data: {len(self.data):,} rows in {len(self.centers):,} centres\nFormula: {self.formula}"
        return [Section(heading), Section("True mixture:", self.mixture)]


@public
def simulate(
    scenario: str = "model1",
    *,
    weights: Sequence[float] | None = None,
    means: Sequence[float] | None = None,
    sds: Sequence[float] | None = None,
    centers: int | None = None,
    sizes: str | int | Sequence[int] | None = None,
    units: int | Sequence[int] | None = None,
    periods: int | None = None,
    beta: Sequence[float] | None = None,
    family: str = "bernoulli",
    link: Link | None = None,
    model: Model | None = None,
    component_df: float | None = None,
    center_terms: Mapping[str, float] | None = None,
    cuts: Sequence[float] = (),
    known_se: str | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    columns: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw a data set with a known truth. Any argument overrides the scenario's.

    Parameters
    ----------
    scenario : str
        "model0" to "model4" are the paper's. In "rare" 2% of centres are far lower, and in "near" 10% a little higher.
        "registry" imitates the paper's registry, with its published estimates and assumed covariate distributions.
        Its `means` are those of its average patient, and not of one whose covariates are all 0.
    weights, means, sds : sequence of float, optional
        The mixture.
    centers : int, optional
    sizes : str, int or sequence of int, optional
        Rows a centre: "stated", Poisson(5) + Exponential(45) as in the paper; "large", Poisson(55) + Exponential(95)
        as in its authors' later scripts; "registry"; one number; or one for each centre.
    units : int or sequence of int, optional
        Units within each centre: one number, or one for each centre. `sizes` then counts the rows of each unit. Set
        ``parameters={"unit_sd": ...}``.
    periods : int, optional
        Periods, in the column "period". `sizes` then counts the rows of each. Set "unit_sd", "drift_sd" and
        "persistence" in `parameters`, and fit with ``period="period"``.
    beta : sequence of float, optional
        Coefficients of that many standard normal covariates.
    family, link, model, component_df, known_se
        As in `lgmm.fit`. Give the standard errors themselves in `columns`.
    center_terms : dict, optional
        From centre terms to their coefficients, such as ``{"log(n())": -0.3, "mean(x1)": 0.5}``.
    cuts : sequence of float
        For survival, where the baseline hazard changes, by ``parameters={"baseline": [...]}`` on the log scale.
    parameters : dict, optional
        Values of the model's other sites, such as ``{"dispersion": 2.0}``. A positive site defaults to 1.
    columns : dict, optional
        "trials", "offset", survival's "followup" (1), or columns that the model or the centre terms read. Each is a
        number or one value a row.
    seed : int

    Returns
    -------
    Simulation
        The `data` and their `formula`, and the true `centers`, `mixture` and `coefficients`. With units or
        periods, `units` has the true level of each.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=30, sizes=10, seed=1)
    >>> sim.formula, len(sim.data)
    ('y ~ x1 + x2 + (1 | center)', 300)
    """
    check_choice("scenario", scenario, SCENARIOS)
    check_seed(seed)
    preset = SCENARIOS[scenario]
    rng = np.random.default_rng(seed)
    mixture = checked_mixture(
        preset.weights if weights is None else weights,
        preset.means if means is None else means,
        preset.sds if sds is None else sds,
    )
    if sizes is None:
        sizes = preset.sizes
    center, within = _rows(sizes, centers, preset.centers, units, periods, rng)
    counts = np.bincount(center)
    n_rows = len(center)
    n_centers = len(counts)

    is_registry = scenario == "registry" and beta is None
    names, truth, X = _covariates(beta, is_registry, n_rows, rng)

    # The model, and the columns that it reads
    spec = ModelOptions(family, link, model, component_df=component_df).spec(has_known_errors=known_se is not None)
    needed: Sequence[str] = []
    if model is not None:
        _, needed = requirements(spec.bare_function(), len(truth), units is not None)
    elif known_se:
        needed = [known_se]
    given = {name: np.broadcast_to(np.asarray(value, float), n_rows) for name, value in (columns or {}).items()}
    if absent := [name for name in needed if name not in given]:
        raise InputError(f"The model reads the columns {listing(absent)}. Give their values with columns=.")
    if len(cuts) and (family != "survival" or not (np.diff(cuts, prepend=0) > 0).all()):
        raise InputError("cuts must be rising times above 0, and needs family='survival'.")
    if "trials" in given and spec.family == "bernoulli":
        spec = dataclasses.replace(spec, family="binomial")
    read = {"known_se" if known_se else name: given[name] for name in needed} | cut_columns(cuts, n_rows)
    if periods and model is not None:
        raise InputError("periods works with the built-in families, but not with model=.")

    # The rows, as the model takes them. The registry's means are those of its average patient.
    average = X.mean(axis=0) * is_registry
    trials = given.get("trials", np.ones(n_rows)).astype(int)
    offset = given.get("offset", np.zeros(n_rows))
    data = ModelData(
        X=X - average, y=np.ones(n_rows), center=center, offset=offset, trials=trials, columns=read, n_centers=n_centers
    )
    if within is not None:
        _, unit = np.unique(center * (within.max() + 1) + within, return_inverse=True)
        lag = periods - 1 - within if periods else None
        data = with_layers(data, unit, lag, float(mixture.weights @ mixture.means))
    traced = traced_model(spec, len(truth), tuple(data.columns))
    covariates = pd.DataFrame({**dict(zip(names, X.T, strict=True)), **given, "center": center + 1})
    values = {**_other_values(traced, parameters or {}), "beta": truth}

    # gamma_i = mu_c + sigma_c e_i + z_i' alpha, where c is the centre's component. The outcomes follow from it.
    component = rng.choice(len(mixture.means), n_centers, p=mixture.weights)
    for_gamma, for_outcome = rng.integers(2**32, size=2).tolist()
    standard = _standard_effects(traced, values, n_centers, for_gamma)
    gamma = mixture.means[component] + mixture.sds[component] * standard
    is_count = model is None and spec.builtin.kind == "count"
    cases = np.exp(data.offset) if is_count else trials
    gamma += _center_terms_part(center_terms or {}, covariates, Centers(center, cases))
    y = simulate_outcomes(traced, data, values, gamma, for_outcome)

    # The table and its formula
    outcome = "died" if is_registry else "y"
    response, outcomes = _response(outcome, y, given, is_survival=spec.family == "survival")
    frame = outcomes.join(covariates)
    terms = list(names)
    if "offset" in given:
        terms.append("offset(offset)")
    terms.append("(1 | center)" if units is None else "(1 | center/unit)")

    # The truth is reported for covariates of 0, as a fit reports it.
    shift = float(average @ truth)
    true_units = None
    if within is not None:
        layer = "period" if periods else "unit"
        frame[layer] = within + 1
        levels = simulate_levels(traced, data, values, gamma, for_outcome) - shift
        true_units = frame.assign(level=levels).groupby(["center", layer])[["level"]].first()
    labels = pd.RangeIndex(1, n_centers + 1, name="center")
    numbers = pd.RangeIndex(1, len(mixture.means) + 1, name="component")
    return Simulation(
        data=frame,
        formula=f"{response} ~ {' + '.join(terms)}",
        centers=pd.DataFrame({"size": counts, "gamma": gamma - shift, "component": component + 1}, labels),
        mixture=pd.DataFrame({"weight": mixture.weights, "mean": mixture.means - shift, "sd": mixture.sds}, numbers),
        coefficients=pd.Series(truth, pd.Index(names, name="term"), name="truth"),
        units=true_units,
    )


def _covariates(
    beta: Sequence[float] | None, is_registry: bool, rows: int, rng: np.random.Generator
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Their names, their true coefficients, and their values X."""
    if is_registry:
        truth = np.array(list(REGISTRY_COEFFICIENTS.values()), float)
        _check_cells(rows, len(truth))
        return list(REGISTRY_COEFFICIENTS), truth, _registry_covariates(rows, rng)
    truth = np.array((1.0, 1.0) if beta is None else beta, float)
    _check_cells(rows, len(truth))
    names = [f"x{j + 1}" for j in range(len(truth))]
    return names, truth, rng.standard_normal((rows, len(truth)))


def _response(name: str, y: np.ndarray, given: Mapping[str, np.ndarray], is_survival: bool) -> tuple[str, pd.DataFrame]:
    """The formula's left side, and the outcome's columns."""
    if is_survival:
        followup = given.get("followup", 1.0)
        columns = {"time": np.minimum(y, followup), "status": (y <= followup).astype(int)}
        return "Surv(time, status)", pd.DataFrame(columns)
    is_whole = (y % 1 == 0).all()
    outcomes = pd.DataFrame({name: y.astype(int) if is_whole else y})
    if "trials" in given:
        return f"cbind({name}, trials - {name})", outcomes
    return name, outcomes


def _center_terms_part(coefficients: Mapping[str, float], covariates: pd.DataFrame, centers: Centers) -> np.ndarray:
    """The centre terms' part of gamma, z' alpha."""
    center = centers.codes
    total = np.zeros(center[-1] + 1)
    rows = np.arange(len(center))
    for text, coefficient in coefficients.items():
        terms = parse_terms(text)
        columns = read_columns(Table(covariates), terms.expressions)
        matrix, _, recipe = build_terms(terms, as_vectors(columns, rows), rows, centers)
        if len(recipe.names) != 1:
            raise InputError(f"Each key of center_terms must make one column, and {text!r} makes {len(recipe.names)}.")
        total += coefficient * by_center(matrix, recipe.names, center, range(1, len(total) + 1))[:, 0]
    return total


def _rows(
    sizes: str | int | Sequence[int],
    centers: int | None,
    default_centers: int,
    units: int | Sequence[int] | None,
    periods: int | None,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's centre, and its unit or period within that, both counted from 0."""
    if units is not None and periods is not None:
        raise InputError("Give units or periods, and not both.")
    if periods is not None:
        check_count("periods", periods, 2, 240)
    centers = default_centers if centers is None else centers
    layers = periods or units
    if isinstance(layers, str) or (layers is not None and np.min(layers) < 1):
        raise InputError("units must be whole numbers, 1 or more.")
    if layers is None:
        counts = _sizes(sizes, centers, rng)
        _check_cells(counts.sum(), 1)
        return np.repeat(np.arange(len(counts)), counts), None

    units_by_center = _sizes(layers, centers, rng)
    n_units = int(units_by_center.sum())
    counts = _sizes(sizes, n_units, rng)
    _check_cells(counts.sum(), 1)
    if len(counts) != n_units:
        raise InputError(f"sizes must be one number, or one for each of the {n_units:,} units or periods.")
    owner = np.repeat(np.arange(len(units_by_center)), units_by_center)
    number_in_center = np.arange(n_units) - np.searchsorted(owner, owner)
    return np.repeat(owner, counts), np.repeat(number_in_center, counts)


def _check_cells(rows: int, terms: int) -> None:
    if rows * max(terms, 1) > MAX_DESIGN_CELLS:
        raise InputError(f"{rows:,} rows by {terms} terms is past the limit of {MAX_DESIGN_CELLS:,} cells.")


def _sizes(sizes: str | int | Sequence[int], centers: int, rng: np.random.Generator) -> np.ndarray:
    check_count("centers", centers, 1, 10_000_000)
    if not isinstance(sizes, str):
        counts = np.full(centers, sizes) if np.ndim(sizes) == 0 else np.asarray(sizes)
        if counts.dtype.kind not in "iu" or counts.ndim != 1 or (counts < 1).any():
            raise InputError("sizes must be whole numbers, 1 or more.")
        return counts
    check_choice("sizes", sizes, ("stated", "large", "registry"))
    if sizes == "registry":
        # Quantiles of a Weibull law with the paper's median (603), mean (910) and extremes (3 and 5,830)
        levels = (np.arange(centers) + 0.5) / centers
        quantiles = 3 + 885 * (-np.log1p(-levels)) ** (1 / 0.945)
        counts = np.minimum(quantiles, 5830).astype(int)
        counts[0] = 3
        return rng.permutation(counts)
    base, tail = (5, 45) if sizes == "stated" else (55, 95)
    drawn = rng.poisson(base, centers) + rng.exponential(tail, centers)
    return np.maximum(drawn.astype(int), 1)


def _registry_covariates(rows: int, rng: np.random.Generator) -> np.ndarray:
    """The paper names its covariates but not their distributions. These are plausible ones."""
    cold_time = np.round(rng.gamma(5, 4, rows), 1)
    age = np.round(np.clip(rng.normal(48, 13, rows), 18, 85))
    bmi = rng.choice(4, rows, p=[0.2, 0.25, 0.33, 0.22])
    era = rng.choice(5, rows, p=[0.1, 0.2, 0.23, 0.2, 0.27])
    return np.column_stack([cold_time, age, rng.random(rows) < 0.6, np.eye(4)[bmi, 1:], np.eye(5)[era, 1:]])


def _other_values(traced: TracedModel, parameters: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Every site at its default, or as `parameters` sets it."""
    parameterization = Parameterization.of(traced, 1)
    values = parameterization.decode(np.zeros(parameterization.layout.size), _UNPENALIZED)[0]
    if unknown := [name for name in parameters if name not in values or name in ("beta", *Mixture._fields)]:
        raise InputError(
            f"parameters cannot set {listing(unknown)}. It is for the model's sites other than beta and the mixture."
        )
    for name in {"unit_sd", "drift_sd", "persistence"} & set(parameters) & set(traced.structure.layer_sites):
        most = 1 if name == "persistence" else np.inf
        value = np.asarray(parameters[name], float)
        if not ((value >= 0) & (value <= most)).all():
            allowed = "from 0 to 1" if most == 1 else "0 or more"
            raise InputError(f"{name} must be {allowed}, not {parameters[name]!r}.")
    given = {name: np.broadcast_to(np.asarray(value, float), values[name].shape) for name, value in parameters.items()}
    return {**values, **given}


def _standard_effects(traced: TracedModel, values: Mapping[str, np.ndarray], count: int, seed: int) -> np.ndarray:
    """Draws from the model's own kind of component, at location 0 and scale 1."""
    parameterization = Parameterization.of(traced, 1)
    standard = {**values, **Mixture(np.ones(1), np.zeros(1), np.ones(1))._asdict()}
    gamma, _ = parameterization.draw_gamma(standard, _UNPENALIZED, count, seed)
    return gamma
