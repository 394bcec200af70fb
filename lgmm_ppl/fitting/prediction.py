"""Predictions for new rows, from what a saved fit holds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.design import Coding
from lgmm_ppl.data.files.sources import READING, Data, ReadingOptions, read_table
from lgmm_ppl.data.new_rows import code_new_rows, new_units
from lgmm_ppl.errors import InputError, check_choice, listing, warn
from lgmm_ppl.fitting.description import Description
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.model.coefficients import SEEN
from lgmm_ppl.model.data import ModelData, model_data, with_layers
from lgmm_ppl.model.families import FAMILIES, Tally
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import traced_model
from lgmm_ppl.model.tracing import Sites

_PIECES = 12


class NewRows(NamedTuple):
    data: ModelData  # each row as a centre of its own
    center: np.ndarray  # its place among the fit's, or -1
    unit: np.ndarray
    labels: pd.Index
    scale: str  # "link", "response" or "survival"


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What is known of a fit besides its tables, and enough to predict from. It holds no rows."""

    description: Description
    coding: Coding
    spec: ModelSpec | None  # None if the fit was loaded without the user's function
    values: dict[str, np.ndarray]  # by site, on the model's scale
    shift: float  # the model's gamma less the user's
    nodes: np.ndarray  # with `masses`, a quadrature rule for the fitted mixture
    masses: np.ndarray
    mean_falls: bool  # as gamma rises
    unit_levels: np.ndarray  # (units,): each one's predicted level less its centre's gamma
    unit_law: UnitLaw
    origin: float  # on the user's scale: the level towards which earlier periods regress

    @property
    def tally(self) -> Tally:
        family = self.description["family"]
        return FAMILIES[family].tally if family else Tally()

    @property
    def center_terms_part(self) -> np.ndarray:
        """The centre terms' part of each centre's gamma, z' alpha. It is 0 without them."""
        return self.coding.center_matrix @ self.coding.alpha(self.values["beta"])

    def new_rows(
        self,
        centers: pd.Index,
        units: pd.Index,
        data: Data,
        scale: str,
        time: ArrayLike | None,
        reading: ReadingOptions,
    ) -> NewRows:
        coding = self.coding
        check_choice("scale", scale, ("response", "link"))
        for option in reading:
            check_choice("An option of predict besides scale and time", option, READING)
        if (time is not None) != (bool(self.tally.time_at_risk) and scale == "response"):
            raise InputError("time is needed for the chance of survival, as in predict(data, time=12), and only then.")
        wanted = [*coding.recipe.types, *(coding.center_recipe.types if coding.center_recipe else ()), coding.center]
        wanted += coding.center.split(":") if ":" in coding.center else []
        table = read_table(data, [*wanted, *filter(None, [coding.unit])], **reading)
        rows, places, labels = code_new_rows(coding, table, centers)
        if (new := places < 0).any():
            which = listing(labels[new].dropna().unique()) or f"no {coding.center!r} given"
            warn([f"{new.sum():,} of {len(new):,} rows were predicted as from new centres ({which})."])
        unit, zeros = new_units(coding, table, units) if len(units) else np.full(len(new), -1), np.zeros(len(new), int)
        arrays = model_data(rows) if time is None else model_data(rows).replace(y=_times(time, len(new)))
        arrays = with_layers(arrays, zeros if coding.has_unit_effect else None, zeros if coding.period else None)
        return NewRows(arrays, places, unit, table.frame.index, "survival" if time is not None else scale)

    def predicted(self, rows: NewRows, values: Sites, gamma: np.ndarray) -> np.ndarray:
        """At each row's whole level, on the model's scale."""
        if rows.scale == "link":
            return np.asarray(rows.data.X @ values.get(SEEN, values["beta"]) + rows.data.offset + gamma)
        if self.spec is None:
            raise InputError(
                "A saved fit holds no code. Pass your function again: lgmm.load(path, model=...) or link=..."
            )
        traced = traced_model(self.spec, rows.data.X.shape[1], tuple(rows.data.columns))
        means = row_moments(traced, rows.data, values, gamma)
        return np.exp(-means) if rows.scale == "survival" else means  # from the cumulative hazard

    def predict(self, gammas: np.ndarray, rows: NewRows) -> pd.Series:
        known, is_new = gammas - self.center_terms_part + self.shift, rows.center < 0
        gamma = np.where(is_new, self.values["weights"] @ self.values["means"], known[rows.center])
        gamma += np.append(self.unit_levels, 0)[rows.unit]

        def averaged(gamma: np.ndarray, nodes: np.ndarray, masses: np.ndarray) -> np.ndarray:
            return np.asarray(
                sum(m * self.predicted(rows, self.values, gamma + x) for x, m in zip(nodes, masses, strict=True))
            )

        means = self.predicted(rows, self.values, gamma)
        if rows.scale != "link" and self.coding.has_unit_effect and (rows.unit < 0).any():
            means = np.where(rows.unit < 0, averaged(gamma, *self.unit_law), means)
        if rows.scale != "link" and is_new.any():
            means = np.where(is_new, averaged(np.zeros(len(gamma)), *self._new_center_rule()), means)
        return pd.Series(means, rows.labels, name=rows.scale)

    def _new_center_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """For gamma plus a unit's effect. Interpolation gathers the many pairs of their nodes on a few."""
        if len(self.unit_law.nodes) == 1:
            return self.nodes, self.masses
        sums, masses = np.add.outer(self.nodes, self.unit_law.nodes), np.outer(self.masses, self.unit_law.masses)
        sums, masses = sums[masses > 1e-14], masses[masses > 1e-14]
        breaks = np.linspace(sums.min(), sums.max(), _PIECES + 1)
        return chebyshev.nodes_of(breaks), chebyshev.interpolator(breaks, sums) @ masses


def _times(time: ArrayLike, rows: int) -> np.ndarray:
    times = pd.to_numeric(pd.Series(np.ravel(time), dtype=object), errors="coerce").to_numpy(float)
    if len(times) not in (1, rows) or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"time must be a number that is not negative, or one for each of the {rows:,} rows.")
    return np.broadcast_to(times, rows)
