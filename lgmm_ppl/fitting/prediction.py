"""Predictions for new rows, from what a saved fit holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgmm_ppl.data.design import Coding, code_new_rows
from lgmm_ppl.data.files.sources import READING, Data, ReadingOptions, read_table
from lgmm_ppl.errors import InputError, check_choice, listing, warn
from lgmm_ppl.fitting.description import Description
from lgmm_ppl.model.data import model_data
from lgmm_ppl.model.families import FAMILIES, Tally
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import traced_model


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

    @property
    def tally(self) -> Tally:
        family = self.description["family"]
        return FAMILIES[family].tally if family else Tally()

    @property
    def center_terms_part(self) -> np.ndarray:
        """The centre terms' part of each centre's gamma, z' alpha. It is 0 without them."""
        return self.coding.center_matrix @ self.coding.alpha(self.values["beta"])

    def predict(
        self, gammas: pd.Series, data: Data, scale: str, time: ArrayLike | None, reading: ReadingOptions
    ) -> pd.Series:
        coding = self.coding
        check_choice("scale", scale, ("response", "link"))
        for option in reading:
            check_choice("An option of predict besides scale and time", option, READING)
        if (time is not None) != (bool(self.tally.time_at_risk) and scale == "response"):
            raise InputError("time is needed for the chance of survival, as in predict(data, time=12), and only then.")
        wanted = [*coding.recipe.types, *(coding.center_recipe.types if coding.center_recipe else ()), coding.center]
        table = read_table(data, wanted, **reading)
        rows, places, labels = code_new_rows(coding, table, gammas.index)
        if (new := places < 0).any():
            which = listing(labels[new].dropna().unique()) or f"no {coding.center!r} given"
            warn([f"{new.sum():,} of {len(new):,} rows were predicted as from new centres ({which})."])
        known = gammas.to_numpy() - self.center_terms_part + self.shift
        gamma = np.where(new, self.values["weights"] @ self.values["means"], known[places])
        if scale == "link":
            return pd.Series(rows.X @ self.values["beta"] + rows.offset + gamma, table.frame.index, name="link")
        arrays = model_data(rows) if time is None else model_data(rows).replace(y=_times(time, len(gamma)))
        if self.spec is None:
            raise InputError(
                "A saved fit holds no code. Pass your function again: lgmm.load(path, model=...) or link=..."
            )
        traced = traced_model(self.spec, rows.X.shape[1], tuple(rows.columns))

        def response(gamma: np.ndarray) -> np.ndarray:
            means = row_moments(traced, arrays, self.values, gamma)
            return means if time is None else np.exp(-means)  # from the cumulative hazard

        means = response(gamma)
        if new.any():
            rule = zip(self.nodes, self.masses, strict=True)
            averaged = sum(mass * response(np.full(len(gamma), node)) for node, mass in rule)
            means = np.where(new, averaged, means)
        return pd.Series(means, table.frame.index, name="response" if time is None else "survival")


def _times(time: ArrayLike, rows: int) -> np.ndarray:
    times = pd.to_numeric(pd.Series(np.ravel(time), dtype=object), errors="coerce").to_numpy(float)
    if len(times) not in (1, rows) or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"time must be a number that is not negative, or one for each of the {rows:,} rows.")
    return np.broadcast_to(times, rows)
