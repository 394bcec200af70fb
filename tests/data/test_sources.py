import bz2
import csv
import gzip
import importlib.util
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import assert_same, clean, design

import lgmm_ppl as lgmm
from lgmm_ppl.data.files.sources import read_table

FIXTURES = Path(__file__).parents[1] / "fixtures"


@settings(max_examples=150)
@given(
    seed=st.integers(0, 100),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Deaths by center, 2024"], []], [["died", "", "", ""]]]),
    outcome=st.sampled_from([("0", "1"), ("-1", "+1"), ("FALSE", "true"), ("no", "Yes"), ("N", "y")]),
    heading=st.sampled_from([str, str.upper, str.title]),
    space=st.sampled_from(["", " ", "\u00a0"]),
    gaps=st.booleans(),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]),
)
def test_a_table_reads_back_the_same_however_it_was_saved(
    tmp_path_factory, seed, encoding, delimiter, marks, ending, title, outcome, heading, space, gaps, pack
):
    table, text = clean(seed), io.StringIO()
    rows = [[heading(name) for name in table]]
    for died, cost, ward, center in table.itertuples(index=False):
        number = f"{cost:,.2f}".translate({ord("."): marks[0], ord(","): marks[1]})
        rows += [[outcome[died], number, ward, center]] + [[], [""] * 4] * (gaps and died)
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows(
        title + [[space + cell + space for cell in row] for row in rows]
    )
    path = tmp_path_factory.mktemp("table") / "table.csv"
    path.write_bytes(pack(text.getvalue().encode(encoding)))
    assert_same(design(path), design(table))


WRITERS = {
    "zip": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": lambda table, path: table.to_stata(path, version=118),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path), file_format_version=5),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(tmp_path, suffix):
    WRITERS[suffix](clean(), tmp_path / f"table.{suffix}")
    assert_same(design(tmp_path / f"table.{suffix}"), design(clean()))
    (tmp_path / f"damaged.{suffix}").write_bytes((tmp_path / f"table.{suffix}").read_bytes()[:90])
    with pytest.raises(lgmm.InputError):
        design(tmp_path / f"damaged.{suffix}")


def test_polars_dicts_and_arrays():
    table = clean()
    columns = table.to_dict("list")
    for source in (
        pl.DataFrame(columns),
        pl.LazyFrame(columns),
        columns,
        table.set_axis([5] * 60),
        table.convert_dtypes(),
    ):
        assert_same(design(source), design(table))
    formula, frame = lgmm.from_arrays(table[["cost"]].to_numpy(), table["died"], table["center"])
    assert_same(design(frame, formula), design(table, "died ~ cost + (1 | center)"))
    with pytest.raises(lgmm.InputError, match="one length"):
        lgmm.from_arrays(np.zeros((3, 2)), [0, 1], [1, 2])


def test_a_missing_reader_is_named_with_its_install_command(tmp_path, monkeypatch):
    (tmp_path / "table.parquet").touch()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(lgmm.InputError, match="pip install pyarrow"):
        design(tmp_path / "table.parquet")


def test_two_sheets_with_the_columns_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for seed in (0, 1):
            clean(seed).to_excel(book, sheet_name=f"year {seed}")
    with pytest.raises(lgmm.InputError, match="'year 0', 'year 1'"):
        design(tmp_path / "book.xlsx")
    assert_same(design(tmp_path / "book.xlsx", sheet="year 1"), design(clean(1)))


@pytest.mark.parametrize("mark", ".,")
def test_an_ambiguous_separator_is_never_guessed(tmp_path, mark):
    table = clean().assign(cost=np.arange(1001, 1061))
    written = table.assign(cost=[f"1{mark}{cost - 1000:03}" for cost in table["cost"]])
    written.to_csv(tmp_path / "table.csv", sep=";")
    with pytest.raises(lgmm.InputError, match="'cost'.*could be.*decimal"):
        design(tmp_path / "table.csv")
    other = "," if mark == "." else "."
    assert_same(design(tmp_path / "table.csv", decimal=other), design(table))
    written.assign(height=f"1{other}8").to_csv(tmp_path / "table.csv", sep=";")
    with pytest.raises(lgmm.InputError, match="could be"):  # a column that is not in use may hold codes
        design(tmp_path / "table.csv")
    with_height = design(tmp_path / "table.csv", "died ~ cost + ward + offset(0 * height) + (1 | center)")
    assert_same(with_height, design(table))


@pytest.mark.parametrize("row", [0, 1, 59])
@pytest.mark.parametrize("note", ["\0", "a\0", "\0a\0\0"])
def test_a_stray_zero_byte_is_not_taken_for_utf16(tmp_path, row, note):
    table = clean().assign(note=np.where(np.arange(60) == row, "here", ""))
    (tmp_path / "table.csv").write_text(table.to_csv(index=False).replace("here", note), encoding="utf-8")
    assert_same(design(tmp_path / "table.csv"), design(clean()))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("letter", ["\u0a95", "\u0a15", "\u4e0a"])  # each holds the byte of a line break
def test_unmarked_utf16_is_detected_in_any_script(tmp_path, encoding, letter):
    table = clean().assign(center=np.repeat([letter * n for n in range(30, 34)], 15))
    (tmp_path / "table.csv").write_bytes(table.to_csv(index=False).encode(encoding))
    assert_same(design(tmp_path / "table.csv"), design(table))


def test_code_pages_are_named_or_stated(tmp_path):
    table = clean().replace({"Zoë": "Łódź"})
    table.to_csv(tmp_path / "table.csv", encoding="cp1250")
    assert "Windows-1252" in design(tmp_path / "table.csv").notes[0]
    assert_same(design(tmp_path / "table.csv", encoding="cp1250"), design(table))


@pytest.mark.parametrize(
    ("tail", "message"), [("1,2\n", "Line 62 .* 2 fields"), ("1,2,3,east,7\n", "Line 62 .* 5 fields")]
)
def test_ragged_rows_are_refused(tmp_path, tail, message):
    (tmp_path / "table.csv").write_text(clean().to_csv(index=False) + tail, encoding="utf-8")
    with pytest.raises(lgmm.InputError, match=message):
        design(tmp_path / "table.csv")


def ragged(tmp_path, short, tail=""):
    """The last two columns are not in use, and these rows leave them out."""
    header, *lines = clean().to_csv(index=False).splitlines()
    lines = [line if j in short else f"{line},a,b" for j, line in enumerate(lines)]
    (tmp_path / "table.csv").write_text("\n".join([f"{header},p,q", *lines, tail]), encoding="utf-8")
    return tmp_path / "table.csv"


@pytest.mark.parametrize("short", [[0], [3, 4, 30], [3, 59], range(60)])
def test_rows_that_stop_early_are_read_and_named(tmp_path, short):
    read = design(ragged(tmp_path, short))
    assert_same(read, design(clean()))
    assert (
        read.notes[0].startswith(f"{len(short)} rows of table.csv stop early") and f"s {short[0] + 2}" in read.notes[0]
    )


@pytest.mark.parametrize(("short", "tail"), [([], "Source: a, b\nand c, d\n"), ([3], "Source: a\n"), ([], "1,20.5,ea")])
def test_a_footnote_or_a_cut_is_not_a_row_that_stops_early(tmp_path, short, tail):
    with pytest.raises(lgmm.InputError, match="Line 62 .* footnote.* cut off"):
        design(ragged(tmp_path, short, tail))


@pytest.mark.parametrize("suffix", WRITERS)
def test_only_the_columns_in_use_are_read_until_another_is_asked_for(tmp_path, suffix):
    WRITERS[suffix](clean(), tmp_path / f"table.{suffix}")
    table = read_table(tmp_path / f"table.{suffix}", ["died"])
    assert list(table.frame) == ["died"]
    np.testing.assert_allclose(table.column("cost").astype(float), clean()["cost"])


def test_a_formatted_empty_cell_adds_no_rows(tmp_path):
    clean().to_excel(tmp_path / "book.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "book.xlsx")
    assert_same(design(tmp_path / "book.xlsx"), design(clean()))


@pytest.mark.parametrize(("text", "message"), [("", "empty"), ("died,cost,ward,center\n", "no rows")])
def test_empty_files(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(lgmm.InputError, match=message):
        design(tmp_path / "table.csv")


def test_a_file_in_two_encodings_is_refused(tmp_path):
    text = clean().to_csv(index=False)
    (tmp_path / "table.csv").write_bytes(text[:-200].encode() + text[-200:].encode("cp1252"))
    with pytest.raises(lgmm.InputError, match="mixes UTF-8"):
        design(tmp_path / "table.csv")


@pytest.mark.parametrize("notes", [{20: '"see chart'}, {20: '"5 ft', 30: '6 in"'}, {20: '"a', 21: 'b"'}])
def test_a_stray_quote_never_swallows_rows(tmp_path, notes):
    def read(notes):
        header, *lines = clean().replace({"west, old": "west"}).to_csv(index=False).splitlines()
        text = "".join([f"{header},note\n", *(f"{line},{notes.get(i, 'ok')}\n" for i, line in enumerate(lines))])
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return design(tmp_path / "table.csv")

    with pytest.raises(lgmm.InputError, match="quote on line 22"):
        read(notes)
    assert len(read({20: '"two lines,\nproperly quoted"'}).rows.y) == 60


@pytest.mark.parametrize(("suffix", "write"), [("sav", pyreadstat.write_sav), ("dta", pyreadstat.write_dta)])
def test_value_labels_never_merge_or_recode_values(tmp_path, suffix, write):
    table = clean().assign(
        center=np.repeat([1, 2, 3, 4], 15), cost=np.tile([1, 2, 3, 7], 15), ward=np.tile([1, 2, 3], 20)
    )
    labels = {
        "center": {1: "St Mary", 2: "St Mary", 3: "X", 4: "Y"},
        "cost": {1: "low", 7: "high"},
        "ward": {1: "z", 2: "a", 3: "b"},
    }
    write(table, str(tmp_path / f"table.{suffix}"), variable_value_labels=labels)
    read = design(tmp_path / f"table.{suffix}")
    assert list(read.labels) == [1, 2, 3, 4] and len(read.notes) == 2
    assert read.coding.recipe.names == ("cost", "ward[T.a]", "ward[T.b]")


@pytest.mark.parametrize("name", ["table.sas7bdat", "table.xls"])
def test_formats_that_python_does_not_write(name):
    """The table of `clean()`, written by R's haven and by xlwt."""
    assert_same(design(FIXTURES / name), design(clean()))


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_keeps_its_last_row_and_is_refused_if_cut_short(tmp_path, version):
    table, path = clean().assign(note=["a long remark here"] + [""] * 59), tmp_path / "table.xpt"
    pyreadstat.write_xport(table, str(path), file_format_version=version)
    assert_same(design(path), design(clean()))
    path.write_bytes(path.read_bytes()[: -160 if version == 8 else -150])
    with pytest.raises(lgmm.InputError, match="damaged"):
        design(path)


def test_a_workbook_may_name_its_parts_freely(tmp_path):
    clean().to_excel(tmp_path / "plain.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as source, zipfile.ZipFile(tmp_path / "moved.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name.replace("workbook.xml", "b.xml"), source.read(name).replace(b"workbook.xml", b"b.xml"))
    assert_same(design(tmp_path / "moved.xlsx"), design(clean()))


def test_an_index_can_be_the_centre(tmp_path):
    clean().set_index(["center", "ward"]).to_parquet(tmp_path / "table.parquet")
    assert_same(design(tmp_path / "table.parquet"), design(clean()))
    assert_same(design(clean().set_index("center")), design(clean()))
