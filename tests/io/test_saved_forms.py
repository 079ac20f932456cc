"""Every layout, saved in every usual way, gives the numbers of the clean file or names what is wrong."""

import csv
import gzip
import io
import re
import sys
import zipfile
from datetime import datetime
from functools import partial

import openpyxl
import pandas as pd
import pytest

import mckendrick as mk
from mckendrick import limits
from mckendrick.io import sheet

READERS = {
    "ssa_layout.csv": mk.read_life_table,
    "hmd_layout.txt": partial(mk.read_life_table, year=2018),
    "who_layout.csv": partial(mk.read_life_table, sex="male"),
    "contacts_bare.csv": partial(mk.read_contact_matrix, edges=[0, 5, 18]),
    "contacts_labelled.csv": mk.read_contact_matrix,
    "contacts_long.csv": mk.read_contact_matrix,
    "population.csv": mk.read_population,
    "population_bare.csv": mk.read_population,
    "fertility.csv": partial(mk.read_bands, outside=0),
}
NUMBER = re.compile(r"\d+(\.\d+)?(E-\d+)?")


def text(rows, **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return out.getvalue()


def each(change, rows):
    return [[change(x) for x in row] for row in rows]


def workbook(*pages):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for i, rows in enumerate(pages):
        page = book.create_sheet(f"Table {i + 1}")
        for row in rows:
            page.append(row)
    book.save(out)
    return out.getvalue()


def with_commas(rows):
    return each(lambda x: x.replace(".", ",") if NUMBER.fullmatch(x) else x, rows)


def titled(title, encoding):
    return lambda rows: text([[title], [], *each(lambda x: x.encode("ascii", "ignore").decode(), rows)]).encode(
        encoding
    )


FORMS = {
    **{name: lambda rows, name=name: text(rows).encode(name) for name in "utf-8-sig utf-16 utf-16-be utf-32".split()},
    "cp1252 with dashes": lambda rows: re.sub(r"(\d)-(\d)", r"\1–\2", text([["Données"], *rows])).encode("cp1252"),
    "cp1251": titled("Таблица смертности населения", "cp1251"),
    "cp932": titled("年齢別の生命表と人口", "cp932"),
    "gbk": titled("按年龄划分的人口", "gbk"),
    "crlf": partial(text, lineterminator="\r\n"),
    "cr": partial(text, lineterminator="\r"),
    "tabs": partial(text, delimiter="\t"),
    "spaces": lambda rows: text(each(lambda x: x or "-", rows), delimiter=" "),
    "no-break spaces": lambda rows: FORMS["spaces"](rows).replace(" ", "\u00a0"),
    "all quoted": partial(text, quoting=csv.QUOTE_ALL),
    "semicolons": partial(text, delimiter=";"),
    "semicolons and decimal commas": lambda rows: text(with_commas(rows), delimiter=";"),
    "quoted decimal commas": lambda rows: text(with_commas(rows)),
    "unicode text": lambda rows: text(with_commas(rows), delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "declared separator": lambda rows: "sep=;\n" + text(rows, delimiter=";"),
    "title and notes": lambda rows: "Table 3, by age\n\n" + text(rows) + "\nSource: invented, 2024\n",
    "empty rows": lambda rows: text(x for row in rows for x in (row, [], ["", " "])),
    "empty columns": lambda rows: text(["", *row, ""] for row in rows),
    "padding": lambda rows: text(each(lambda x: f" {x}\u00a0", rows)),
    "upper case": lambda rows: text(each(str.upper, rows)),
    "lower case": lambda rows: text(each(str.lower, rows)),
    "xlsx of numbers": lambda rows: workbook(each(lambda x: float(x) if NUMBER.fullmatch(x) else x, rows)),
    "xlsx of text": workbook,
    "xlsx with a sheet of notes": lambda rows: workbook([["Read me"], ["Invented in 2024"]], rows),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", READERS)
def test_a_saved_form_gives_the_same_table(name, form, samples, write):
    lines = (samples / name).read_text("utf-8").splitlines()
    rows = [line.split() for line in lines] if name.endswith(".txt") else list(csv.reader(lines))
    assert READERS[name](write(FORMS[form](rows))) == READERS[name](samples / name)


@pytest.mark.parametrize("index", [None, 0])
@pytest.mark.parametrize("name", ["contacts_labelled.csv", "contacts_long.csv", "population.csv", "fertility.csv"])
def test_a_data_frame_gives_the_same_table_as_its_file(name, index, samples, write):
    frame = pd.read_csv(samples / name, index_col=index)
    assert READERS[name](frame) == READERS[name](samples / name)
    assert READERS[name](write(frame.to_csv(index=index is not None))) == READERS[name](samples / name)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"age,value\n", "no rows of numbers"),
        (b'age,value\n0,1\n1,"2\n2,3\n', "line 3: .*quotation mark"),
        (b"age,value\n0,1\n1,2\x00\n2,3\n", "line 3: .*NUL"),
        (b"\xef\xbb\xbfage,value\n0,1\n\xe9,2\n", "line 3: .*UTF-8"),
        ("age,value\n0,12".encode("utf-16")[:-1], "line 2: .*UTF-16"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as .xlsx"),
        (b"\x1f\x8b cut short", "gzip archive is damaged"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (workbook([["age", "n"], ["0-4", 3], [datetime(2024, 5, 9), 4]]), "'Table 1', row 3: .*into a date"),
        (workbook([["age", "n"], ["0-4", 3], ["5+", "=B2*2"]]), "row 3: .*is missing"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_damaged_file_is_refused_with_its_name_and_the_cause(content, cause, write):
    with pytest.raises(mk.DataError, match=rf"table\.csv.*{cause}"):
        mk.read_population(write(content))


def test_a_missing_file_is_a_data_error(tmp_path):
    with pytest.raises(mk.DataError, match=r"absent\.csv: cannot open"):
        mk.read_life_table(tmp_path / "absent.csv")


def test_one_of_several_sheets_must_be_chosen(write):
    path = write(workbook([["0-4", 1], ["5+", 2]], [["0-4", 3], ["5+", 4]]))
    with pytest.raises(mk.DataError, match="sheet= with one of: Table 1, Table 2"):
        mk.read_population(path)
    assert mk.read_population(path, sheet="table 2").values.tolist() == [3, 4]


def test_sizes_past_the_limits_are_refused(write, monkeypatch):
    with pytest.raises(mk.DataError, match=f"limit is {limits.BANDS:,}"):
        mk.read_bands([[age, 1] for age in range(limits.BANDS + 1)])
    with pytest.raises(mk.DataError, match=f"limit is {limits.CONTACT_BANDS}"):
        mk.read_contact_matrix([[1] * (limits.CONTACT_BANDS + 1)] * (limits.CONTACT_BANDS + 1))
    # The count comes before the cells are read, which would take minutes in the largest file.
    with pytest.raises(mk.DataError, match="rows of ages; the limit"):
        mk.read_bands({"age": ["?"] * (limits.BANDS + 1), "n": [1] * (limits.BANDS + 1)})
    with pytest.raises(mk.DataError, match="201 age bands; the limit"):
        mk.read_contact_matrix([[age, age, 0.5] for age in range(limits.CONTACT_BANDS + 1)] * 2)
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    monkeypatch.setattr(sheet, "MOST_CELLS", 100)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 1001)
    for content, cause in [
        ("0,1\n" * 251, "holds more"),
        (packed.getvalue(), "unpacks to more"),
        (gzip.compress(b"0,1\n" * 251), "unpacks to more"),
        ("0,1\n" * 50, "cells"),
    ]:
        with pytest.raises(mk.DataError, match=cause):
            mk.read_bands(write(content))


def test_only_code_pages_and_workbooks_need_the_extra(write, monkeypatch):
    table, book = "âge,n\n0-4,1\n5+,2\n", workbook([[0, 1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le"):
        assert mk.read_population(write(table.encode(encoding))).values.tolist() == [1, 2]
    for content in (table.encode("cp1252"), book):
        with pytest.raises(ImportError, match=re.escape('pip install ".[files]"')) as caught:
            mk.read_population(write(content))
        assert isinstance(caught.value, mk.McKendrickError)
