"""What SAS, SPSS and Stata store besides values: labels, display formats and encodings."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reading import assert_same, clean, design

import lgmm_ppl as lgmm
from lgmm_ppl.data.files.sources import read_table
from lgmm_ppl.data.new_rows import code_new_rows

WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}
STAGED = clean().assign(stage=np.tile([0, 1, 2, 4], 15))


def written(folder, suffix, table, **options):
    WRITERS[suffix](table, str(path := folder / f"table.{suffix}"), **options)
    return path


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    labels = {"stage": {0: "1", 1: "II", 2: "III", 4: "IV"}, "died": {0: "alive", 1: "dead"}}
    return written(tmp_path, request.param, STAGED, variable_value_labels=labels)


@pytest.mark.parametrize(
    "term",
    ["I(stage == 4 | cost > 8000)", "I(stage == 1)", "I(stage %in% 1:2)", "(stage > 1)", "relevel(factor(stage), 2)"],
)
def test_a_labelled_column_is_compared_with_numbers_by_its_codes(labelled, term):
    read = design(labelled, formula := f"died == 1 ~ {term} + (1 | center)")
    assert_same(read, design(STAGED, formula))
    np.testing.assert_allclose(
        code_new_rows(read.coding, read_table(labelled, ["stage"]), read.labels).rows.X, read.rows.X
    )


def test_labels_and_codes_are_not_mixed(labelled):
    by_label = design(labelled, "died ~ I(stage == 'IV') + (1 | center)", event="dead")
    assert_same(by_label, design(STAGED, "died ~ I(stage == 4) + (1 | center)"))
    with pytest.raises(lgmm.InputError, match="both its labels and its codes"):
        design(labelled, "died ~ stage + cost:I(stage == 4) + (1 | center)", event="dead")


def test_words_are_never_compared_with_numbers():
    with pytest.raises(lgmm.InputError, match="never equal"):
        design(clean(), "died ~ I(ward == 4 | cost > 4000) + (1 | center)")


@pytest.mark.parametrize(
    ("suffix", "display", "stored", "expected"),
    [
        ("xpt", "DATE9.", 21915, pd.Timestamp("2020-01-01")),
        ("xpt", "MONYY7.", 21915, pd.Timestamp("2020-01-01")),
        ("xpt", "DATETIME20.", 21915 * 86400 + 60, pd.Timestamp("2020-01-01 00:01")),
        ("xpt", "TIME8.", 129600, pd.Timedelta(hours=36)),
        ("xpt", "DOLLAR8.2", 21915, 21915),
        ("sav", "ADATE10", 13797216000, pd.Timestamp("2020-01-01")),
        ("sav", "QYR8", 13797216000, pd.Timestamp("2020-01-01")),
        ("sav", "DTIME11", 129600, pd.Timedelta(hours=36)),
        ("dta", "%tdCCYY-NN-DD", 21915, pd.Timestamp("2020-01-01")),
        ("dta", "%tc", 21915 * 86400e3, pd.Timestamp("2020-01-01")),
        ("dta", "%tq", 241, "2020Q2"),
        ("dta", "%tm", 722, "2020-03-01"),
        ("dta", "%ty", 2020, 2020),
    ],
)
def test_display_formats_tell_dates_and_durations(tmp_path, suffix, display, stored, expected):
    path = written(tmp_path, suffix, pd.DataFrame({"t": [stored, np.nan], "k": 1}), variable_format={"t": display})
    first, second = read_table(path, ["t"]).column("t")
    assert first == expected and pd.isna(second)


def test_only_the_columns_in_use_are_read(tmp_path):
    table = clean().assign(left=99999999.0, note="abQ", dose=2.0)
    path = written(tmp_path, "xpt", table, variable_format={"left": "DATE9."})
    path.write_bytes(path.read_bytes().replace(b"abQ", b"ab\xe9"))
    assert_same(design(path), design(clean()))
    assert read_table(path, ["died"]).column("Dose").sum() == 120  # as a user's model asks for one
    with pytest.raises(lgmm.InputError, match="'left' holds dates, but data row 1 has 99999999"):
        read_table(path, ["left"])
    with pytest.raises(lgmm.InputError, match="encoding"):
        read_table(path, ["note"])
    for name in ("latin-1", "latin_1", "cp1252", "ISO-8859-15", "wlatin1"):
        assert read_table(path, ["note"], encoding=name).column("note")[0] == "abé"


def test_an_old_stata_file_takes_the_stated_encoding(tmp_path):
    stored = clean().replace({"Zoë": "Łódź".encode("cp1250").decode("latin-1")})
    stored.to_stata(path := tmp_path / "table.dta", version=117)
    assert "Łódź" in design(path, encoding="cp1250").labels
    assert "Windows-1252" in design(path).notes[0]


def test_statas_floats_equal_what_was_typed(tmp_path):
    table = clean().assign(dose=np.tile([0.1, 0.3, 0.7], 20))
    table.astype({"dose": np.float32}).to_stata(path := tmp_path / "table.dta", version=118)
    assert_same(*(design(source, "died ~ I(dose == 0.1) + I(dose > 0.3) + (1 | center)") for source in (path, table)))


@pytest.mark.parametrize("version", [114, 118])
def test_a_stata_file_that_was_cut_short_is_refused(tmp_path, version):
    clean().to_stata(path := tmp_path / "table.dta", version=version)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(lgmm.InputError, match="table.dta"):
        design(path)
