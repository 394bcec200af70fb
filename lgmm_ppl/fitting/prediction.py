"""Predictions for new rows, from what a saved fit holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.design import Coding
from lgmm_ppl.data.files.sources import READING, Data, ReadingOptions
from lgmm_ppl.data.new_rows import NewRows, code_new_rows, read_new_rows
from lgmm_ppl.errors import InputError, check_choice
from lgmm_ppl.fitting.description import Description
from lgmm_ppl.fitting.names import scale_of
from lgmm_ppl.fitting.tables import Tables
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.model.data import ModelData, model_data, with_layers
from lgmm_ppl.model.families import FAMILIES, Tally
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.model.scale import SEEN
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import traced_model
from lgmm_ppl.model.tracing import Sites

_PIECES = 12


class Request(NamedTuple):
    """What is to be predicted."""

    new: NewRows
    data: ModelData  # each row as a centre of its own
    scale: str  # "link", "response" or "survival"

    @property
    def labels(self) -> pd.Index:
        return self.new.table.frame.index


@dataclass(frozen=True, eq=False, kw_only=True)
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
        return scale_of(self.coding, is_additive=False).center_part(self.values)

    @property
    def variance(self) -> float:
        """Of the fitted mixture."""
        return float(np.cov(self.nodes, aweights=self.masses, ddof=0))

    def request(
        self,
        tables: Tables,
        data: Data,
        scale: str,
        time: ArrayLike | None,
        reading: ReadingOptions,
        more: Sequence[str] = (),
    ) -> Request:
        """`more` names any further columns that are needed."""
        check_choice("scale", scale, ("response", "link"))
        for option in reading:
            check_choice("An option of predict besides scale and time", option, READING)
        needs_time = bool(self.tally.time_at_risk) and scale == "response"
        if (time is not None) != needs_time:
            raise InputError("time is needed for the chance of survival, as in predict(data, time=12), and only then.")
        table = read_new_rows(self.coding, data, reading, more)
        new = code_new_rows(self.coding, table, tables.centers.index, tables.units.index)
        rows = model_data(new.rows)
        if time is not None:
            rows = rows.replace(y=_times(time, len(table)))
        zeros = np.zeros(len(table), int)
        rows = with_layers(rows, zeros if self.coding.has_unit_effect else None, zeros if self.coding.period else None)
        return Request(new, rows, "survival" if needs_time else scale)

    def predicted(self, request: Request, values: Sites, gamma: np.ndarray) -> np.ndarray:
        """At each row's whole level, on the model's scale."""
        data = request.data
        if request.scale == "link":
            return np.asarray(data.X @ values.get(SEEN, values["beta"]) + data.offset + gamma)
        if self.spec is None:
            raise InputError(
                "A saved fit holds no code. Pass your function again: lgmm.load(path, model=...) or link=..."
            )
        traced = traced_model(self.spec, data.X.shape[1], tuple(data.columns))
        means = row_moments(traced, data, values, gamma)
        return np.exp(-means) if request.scale == "survival" else means  # from the cumulative hazard

    def predict(self, gammas: np.ndarray, request: Request) -> tuple[pd.Series, list[str]]:
        """With notes. `gammas` are the centres' estimates."""
        new = request.new
        is_new = new.center < 0
        known = gammas - self.center_terms_part + self.shift
        gamma = np.where(is_new, self.values["weights"] @ self.values["means"], known[new.center])
        gamma += np.append(self.unit_levels, 0)[new.unit]

        def averaged(gamma: np.ndarray, nodes: np.ndarray, masses: np.ndarray) -> np.ndarray:
            total = np.zeros(len(gamma))
            for node, mass in zip(nodes, masses, strict=True):
                total += mass * self.predicted(request, self.values, gamma + node)
            return total

        means = self.predicted(request, self.values, gamma)
        if request.scale != "link" and self.coding.has_unit_effect and (new.unit < 0).any():
            means = np.where(new.unit < 0, averaged(gamma, *self.unit_law), means)
        if request.scale != "link" and is_new.any():
            means = np.where(is_new, averaged(np.zeros(len(gamma)), *self._new_center_rule()), means)
        notes = list(new.notes)
        if unseen := np.count_nonzero((new.lag > 0) & ~is_new & (new.unit < 0)):
            notes.append(f"{unseen:,} rows are from a period in which their centre had none, and got its latest level.")
        return pd.Series(means, request.labels, name=request.scale), notes

    def _new_center_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """For gamma plus a unit's effect. Interpolation gathers the many pairs of their nodes on a few."""
        if len(self.unit_law.nodes) == 1:
            return self.nodes, self.masses
        sums = np.add.outer(self.nodes, self.unit_law.nodes)
        masses = np.outer(self.masses, self.unit_law.masses)
        sums = sums[masses > 1e-14]
        masses = masses[masses > 1e-14]
        breaks = np.linspace(sums.min(), sums.max(), _PIECES + 1)
        return chebyshev.nodes_of(breaks), chebyshev.interpolator(breaks, sums) @ masses


def _times(time: ArrayLike, rows: int) -> np.ndarray:
    times = pd.to_numeric(pd.Series(np.ravel(time), dtype=object), errors="coerce").to_numpy(float)
    if len(times) not in (1, rows) or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"time must be a number that is not negative, or one for each of the {rows:,} rows.")
    return np.broadcast_to(times, rows)
