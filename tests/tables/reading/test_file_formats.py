"""Workbooks of each format, what they hide, archives, and the formats that are refused."""

import bz2
import gzip
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest

import claimzoo as cz
from messy import read, rewritten, workbook, zipped

ROWS = [["zone", "n", "paid"], ["a", 1, 10.5], ["b", 5, 20.5], ["c", 2, 4.5]]
CSV = "zone,n,paid\na,1,10.5\nb,5,20.5\nc,2,4.5\n"


def with_cells(**cells):
    def change(sheet):
        for address, value in cells.items():
            sheet[address] = value

    return workbook(ROWS, change)


def assert_is_the_table(table):
    assert [list(table), *table.to_numpy(dtype=object).tolist()] == ROWS


def xlsb(rows):
    """Return a binary workbook, in the records of Microsoft's MS-XLSB."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + (
            bytes([len(body)]) + body
        )

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    def cell(at, value):
        if isinstance(value, str):
            return record(6, struct.pack("<II", at, 0) + text(value))
        return record(5, struct.pack("<IId", at, 0, value))

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 2)) + record(145)
    for number, row in enumerate(rows):
        sheet += record(0, struct.pack("<I13x", number)) + b"".join(map(cell, range(3), row))
    book = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("Sheet1"))
    link = '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/></Relationships>'
    parts = {
        "xl/workbook.bin": record(131) + record(143) + book + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": link,
        "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
    }
    return zipped(**parts)


@pytest.mark.parametrize("name", ["motor.xls", "motor.ods"])
def test_older_and_open_workbooks(tmp_path, name):
    """LibreOffice saved these: a title, merged cells, a formula, a division by zero and a total."""
    table, notes = read(tmp_path, (Path(__file__).parent / "files" / name).read_bytes())
    assert list(table) == ["region", "month", "Claims count", "Claims paid"]
    assert table["region"].tolist() == ["Nörth", "Nörth", "South", "South"]
    assert table["month"].astype(str).tolist() == ["2020-01", "2020-02"] * 2
    np.testing.assert_array_equal(table["Claims paid"], [1000.5, np.nan, 1170.5, 1201.5])
    assert "'Claims paid' may be errors" in notes


def test_a_binary_workbook(tmp_path):
    assert_is_the_table(read(tmp_path, xlsb(ROWS))[0])


def test_a_damaged_old_workbook_does_not_end_the_process(tmp_path):
    content = (Path(__file__).parent / "files" / "motor.xls").read_bytes()
    with pytest.raises(cz.DataError, match="xls workbook cannot be read"):
        read(tmp_path, content[:1_500])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"C2": "#DIV/0!", "C4": "#N/A"}, "Errors were read as blank: cells C2 (#DIV/0!), C4"),
        ({"C2": "=B2*2", "C4": "=B4*2"}, "never calculated were read as blank: cells C2, C4"),
    ],
)
def test_cells_without_a_value_are_named(tmp_path, cells, message):
    table, notes = read(tmp_path, with_cells(**cells))
    np.testing.assert_array_equal(table["paid"], [np.nan, 20.5, np.nan])
    assert message in notes
    assert read(tmp_path, with_cells(**cells), range="A:B")[1] == ""


def test_a_formulas_result_is_read_unless_it_is_a_stand_in(tmp_path):
    def with_result(result):
        return rewritten(with_cells(C2="=B2*10.5"), rb"<v\s*/>|<v></v>", b"<v>%b</v>" % result)

    assert_is_the_table(read(tmp_path, with_result(b"10.5"))[0])
    assert "never calculated were read as blank: cell C2" in read(tmp_path, with_result(b"0"))[1]


def test_hidden_rows_and_columns_are_read_and_named(tmp_path):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = sheet.column_dimensions["B"].hidden = True

    table, notes = read(tmp_path, workbook(ROWS, hide))
    assert_is_the_table(table)
    assert "Hidden rows were read with the rest: row 3" in notes
    assert "column B" in notes


@pytest.mark.parametrize("stated", [b"A1", b"A1:B2", b"A1:XFD1048576"])
def test_a_sheets_stated_size_changes_nothing(tmp_path, stated):
    def misstated(content):
        return rewritten(content, rb'(?<=<dimension ref=")[^"]*', stated)

    assert_is_the_table(read(tmp_path, misstated(workbook(ROWS)))[0])
    with pytest.raises(cz.DataError, match="Choose one with sheet="):
        read(tmp_path, misstated(workbook(ROWS, old=ROWS)))


@pytest.mark.parametrize(
    ("address", "value"), [("XFD1048576", " "), ("A1048576", " "), ("XFD2", "x"), ("B999999", 0)]
)
def test_a_cell_far_from_the_table_is_no_part_of_it(tmp_path, address, value):
    table, notes = read(tmp_path, with_cells(**{address: value}))
    assert_is_the_table(table)
    assert bool(notes) == (value != " ")


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [(rb' r="[A-Z]*\d+"', b""), (rb'<c (r="\w+") (t="\w+")', rb"<c \2 \1")],
    ids=["no addresses", "another order"],
)
def test_other_programs_xml(tmp_path, pattern, replacement):
    _, notes = read(tmp_path, rewritten(with_cells(C3="#REF!"), pattern, replacement))
    assert "cell C3 (#REF!)" in notes


@pytest.mark.parametrize("content", [CSV, workbook(ROWS)], ids=["csv", "xlsx"])
def test_a_zip_file_gives_its_one_table(tmp_path, content):
    clutter = {"__MACOSX/._claims": "x", "README.txt": "Sent by Anna"}
    assert_is_the_table(read(tmp_path, zipped(**{"2024/claims": content}, **clutter))[0])
    both = zipped(claims=content, policies="a,b\nx,1\n")
    with pytest.raises(cz.DataError, match="Choose one with sheet="):
        read(tmp_path, both)
    assert_is_the_table(read(tmp_path, both, sheet="claims")[0])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("SAS data set", bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800") + bytes(300)),
        ("SAS transport", b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!"),
        ("SPSS", b"$FL2@(#) SPSS DATA FILE"),
        ("R data", gzip.compress(b"RDX3\nX\n\0\0\0\3")),
        ("pickle", pickle.dumps(ROWS)),
        ("PDF", b"%PDF-1.7\n"),
        ("JSON", '[{"zone": "a"}]'),
        ("bzip2", bz2.compress(CSV.encode())),
        ("Word", zipped(**{"word/document.xml": ""})),
        ("packed twice", zipped(claims=gzip.compress(CSV.encode()))),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_another_format_is_refused_by_its_name(tmp_path, name, content):
    with pytest.raises(cz.DataError, match=name):
        read(tmp_path, content)
