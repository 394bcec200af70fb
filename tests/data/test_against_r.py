"""What is accepted means what it means in R. `record_r.py` made the record, and these tests need no R."""

import json

import numpy as np
import pytest
from reading import design
from record_r import RECORD, summary, table

import lgmm_ppl as lgmm
from lgmm_ppl.data.files.sources import read_table
from lgmm_ppl.data.new_rows import code_new_rows

IN_R = json.loads(RECORD.read_text())


@pytest.fixture(scope="module")
def accepted():
    found, rows = {}, table()
    for terms in IN_R:
        try:
            found[terms] = design(rows, f"y ~ {terms} + (1 | g)", "real")
        except lgmm.InputError:
            continue
    return found


def test_accepted_formulas_span_what_they_span_in_r(accepted):
    compared = {terms: summary(read.rows.X, read.rows.offset) for terms, read in accepted.items() if IN_R[terms]}
    assert not [terms for terms, ours in compared.items() if not np.allclose(ours, IN_R[terms], atol=1e-3)]
    assert len(compared) > 0.6 * sum(map(bool, IN_R.values())) > 300


def test_a_subset_of_rows_is_coded_as_in_the_whole(accepted):
    rows = table()
    for j, (terms, read) in enumerate(accepted.items()):
        subset = np.arange(j % 170, j % 170 + 1 + j % 3)
        plain = rows.iloc[subset].astype({"f": str, "ord": str, "code": int})  # as from a file
        again = code_new_rows(read.coding, read_table(plain, []), read.labels).rows
        np.testing.assert_allclose(again.X, read.rows.X[subset], atol=1e-8, err_msg=terms)
        np.testing.assert_allclose(again.offset, read.rows.offset[subset], atol=1e-8, err_msg=terms)
