"""Predictions for new rows, from what a saved fit holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lgmm_ppl.data.design import Coding, code_new_rows
from lgmm_ppl.data.files.sources import READING, Data, ReadingOptions, read_table
from lgmm_ppl.data.values import as_text
from lgmm_ppl.errors import InputError, check_choice, listing, warn
from lgmm_ppl.fitting.description import Description
from lgmm_ppl.model.data import model_data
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

    def predict(self, gammas: pd.Series, data: Data, scale: str, reading: ReadingOptions) -> pd.Series:
        coding = self.coding
        check_choice("scale", scale, ("response", "link"))
        for option in reading:
            check_choice("An option of predict besides scale", option, READING)
        table = read_table(data, list(coding.formula.symbols.values()), **reading)
        rows, labels = code_new_rows(coding, table)
        gamma = labels.astype(object).map(gammas.set_axis(gammas.index.map(as_text))).to_numpy(float) + self.shift
        known = ~np.isnan(gamma)
        if not known.all():
            which = (
                listing(labels[~known].dropna().unique())
                or f"no {coding.formula.symbols[coding.formula.center]!r} given"
            )
            warn([f"{(~known).sum():,} of {len(known):,} rows were predicted as from new centres ({which})."])
        gamma[~known] = self.values["weights"] @ self.values["means"]
        if scale == "link":
            return pd.Series(rows.X @ self.values["beta"] + rows.offset + gamma, table.frame.index, name="link")
        if self.spec is None:
            raise InputError(
                "A saved fit holds no code. Pass your function again: lgmm.load(path, model=...) or link=..."
            )
        traced, arrays = traced_model(self.spec, rows.X.shape[1], coding.extra_columns), model_data(rows)
        means = row_moments(traced, arrays, self.values, gamma)
        if not known.all():
            rule = zip(self.nodes, self.masses, strict=True)
            averaged = sum(
                mass * row_moments(traced, arrays, self.values, np.full(len(gamma), node)) for node, mass in rule
            )
            means = np.where(known, means, averaged)
        return pd.Series(means, table.frame.index, name="response")
