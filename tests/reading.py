"""A small table, and reading it as far as the design: the data layer needs no JAX."""

import numpy as np
import pandas as pd

from lgmm_ppl.data.design import Needs, build_design
from lgmm_ppl.data.files.sources import READING, read_table
from lgmm_ppl.data.formula.parser import parse_formula
from lgmm_ppl.data.options import DataOptions

FORMULA = "died ~ cost + ward + (1 | center)"


def clean(seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "died": np.tile([0, 1, 1, 0, 0], 12),
            "cost": np.round(rng.uniform(-50, 9000, 60), 2),
            "ward": rng.permutation(np.tile(["east", "süd", "west, old"], 20)),
            "center": np.repeat(["007", "7", "NA", "Zoë"], 15),
        }
    )


def design(data, formula=FORMULA, kind="binary", event=None, cuts=None, **options):
    parsed, options = parse_formula(formula), DataOptions(event=event, cuts=cuts, **options)
    table = read_table(data, parsed.columns, **{name: getattr(options, name) for name in READING})
    return build_design(parsed, table, options, Needs(kind))


def assert_same(a, b):
    assert list(a.labels) == list(b.labels)
    for name in ("X", "y", "center", "offset", "trials"):
        np.testing.assert_allclose(getattr(a.rows, name), getattr(b.rows, name), atol=1e-10)
    np.testing.assert_allclose(a.coding.column_means, b.coding.column_means)
