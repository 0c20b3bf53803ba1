"""Where the table is: its header, its totals, what stands around it, and wide tables."""

import csv
import datetime
import io

import pytest

import claimzoo as cz
from messy import merging, read, workbook

NAMES = ["region", "year", "claims", "paid"]
ROWS = [
    ["N", 2019, 10, 1000.5],
    ["N", 2020, 11, 1031.5],
    ["S", 2019, 13, 1170.5],
    ["S", 2020, 14, 1201.5],
]
AGES = ["AY", 12, 24, 36, 48]
TRIANGLE = [[2016, 100, 150, 170, 175], [2017, 110, 160, 185], [2018, 120, 175], [2019, 130]]
CELLS = [[row[0], *cell] for row in TRIANGLE for cell in zip(AGES[1:], row[1:], strict=False)]
LONG = ["year", "age", "paid"]


def as_csv(rows, change=None):
    width, text = max(map(len, rows)), io.StringIO()
    csv.writer(text).writerows([*row, *[None] * (width - len(row))] for row in rows)
    return text.getvalue()


either_format = pytest.mark.parametrize("saved", [workbook, as_csv])


def rows_of(table):
    return table.to_numpy(dtype=object).tolist()


@either_format
@pytest.mark.parametrize(
    ("top", "areas", "names"),
    [
        (
            [["region", "year", "Claims"], [None, None, "count", "paid"]],
            ["A1:A2", "B1:B2", "C1:D1"],
            ["Claims count", "Claims paid"],
        ),
        (
            [["region", "year", "Motor"], [None, None, "Theft"], [None, None, "count", "paid"]],
            ["A1:A3", "B1:B3", "C1:D1", "C2:D2"],
            ["Motor Theft count", "Motor Theft paid"],
        ),
        ([["Motor claims"], NAMES], ["A1:D1"], NAMES[2:]),
        ([["Company", "Acme"], ["Currency", "EUR"], [], NAMES], [], NAMES[2:]),
    ],
)
def test_a_header_of_several_rows_loses_no_data(tmp_path, saved, top, areas, names):
    table, _ = read(tmp_path, saved([*top, *ROWS], merging(*areas)))
    assert (list(table), rows_of(table)) == ([*NAMES[:2], *names], ROWS)


@either_format
def test_a_label_that_stands_for_several_rows_is_filled_down(tmp_path, saved):
    rows = [[None, *row[1:]] if at % 2 else row for at, row in enumerate(ROWS)]
    assert rows_of(read(tmp_path, saved([NAMES, *rows], merging("A2:A3", "A4:A5")))[0]) == ROWS


def test_a_merged_amount_is_not_counted_twice(tmp_path):
    table, notes = read(tmp_path, workbook([NAMES, *ROWS], merging("D2:D3")))
    assert table["paid"].sum() == 1000.5 + 1170.5 + 1201.5
    assert "Merged cells hold numbers in column 'paid'" in notes


@either_format
def test_header_and_range_settle_what_cannot_be_guessed(tmp_path, saved):
    content = saved([["Paid"], AGES, *TRIANGLE, [], ["Policies"], NAMES, *ROWS])
    with pytest.raises(cz.DataError, match="range='A2:E6' for the first"):
        read(tmp_path, content)
    assert rows_of(read(tmp_path, content, range="A2:E6", unpivot=LONG)[0]) == CELLS
    assert rows_of(read(tmp_path, content, range="A9:D")[0]) == ROWS
    assert rows_of(read(tmp_path, content, header=9)[0]) == ROWS


@pytest.mark.parametrize(
    "option", [{"header": 0}, {"header": "x"}, {"range": "B"}, {"range": "C3:A1"}, {"dash": "0"}]
)
def test_a_wrong_option_is_named(tmp_path, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(tmp_path, "a,b\nx,1\n", **option)


@either_format
@pytest.mark.parametrize(
    ("label", "figures", "message", "is_kept"),
    [
        ("Grand Total", [48, 4404], "Left out as totals, not data: row 6", False),
        ("Summe", [48, 4404], "Left out as totals", False),
        ("Total 2019-2020", [48, 4404], "Left out as totals", False),
        ("Portfolio", [48, 4404], "although the figures are the sum of other rows: row 6", True),
        ("Total", [58, 5404], "not the sum of other rows: row 6", True),
        ("Total loss", [1, 4404], "Kept as data", True),
    ],
)
def test_a_total_needs_both_its_label_and_its_sums(
    tmp_path, saved, label, figures, message, is_kept
):
    table, notes = read(tmp_path, saved([NAMES, *ROWS, [label, None, *figures]]))
    assert len(table) == len(ROWS) + is_kept
    assert message in notes


def test_a_subtotal_that_is_out_of_date_is_named(tmp_path):
    rows = [NAMES, *ROWS[:2], ["N Total", None, 25, 2500], *ROWS[2:]]
    table, notes = read(tmp_path, workbook(rows))
    assert table["region"].tolist() == ["N", "N", "N Total", "S", "S"]
    assert "row 4 ('N Total')" in notes


def test_total_losses_that_add_up_by_chance_are_claims(tmp_path):
    claims = [["Glass", 1, 10], ["Repair", 1, 25], ["Total loss", 1, 35], ["Total loss", 1, 35]]
    rows = [[kind, n, paid * (at + 1)] for at in range(20) for kind, n, paid in claims]
    assert rows_of(read(tmp_path, as_csv([["type", "n", "paid"], *rows]))[0]) == rows


@either_format
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([NAMES, [*ROWS[0], None, "checked"], *ROWS[1:]], "beside the table: cell F2"),
        ([NAMES, *ROWS, [], ["Assumptions"], ["inflation", 0.03]], "under the table: rows 7, 8"),
        ([NAMES, *ROWS, [], ["Source: our books"]], "Row 7 is a note"),
    ],
)
def test_notes_around_the_table_are_left_out_and_named(tmp_path, saved, rows, message):
    table, notes = read(tmp_path, saved(rows))
    assert rows_of(table) == ROWS
    assert message in notes


@either_format
def test_a_heading_among_the_rows_is_named(tmp_path, saved):
    _, notes = read(tmp_path, saved([NAMES, *ROWS[:2], ["Run-off"], *ROWS[2:]]))
    assert "only one cell is filled: row 4 ('Run-off')" in notes


@pytest.mark.parametrize(
    "content",
    [
        '"zone"\t"paid"\n"1"\t"N W"\t1e+05\n"2"\t"S"\t2.5\n',
        '"zone" "paid"\n"1" "N W" 1e+05\n"2" "S" 2.5\n',
        '"zone;paid"\n"N W;100000"\n"S;2,5"\n',
        workbook([["zone,paid"], ["N W,100000"], ["S,2.5"]]),
    ],
    ids=["R with tabs", "R with spaces", "lines in quotes", "lines in column A"],
)
def test_other_programs_ways_of_parting_cells(tmp_path, content):
    assert read(tmp_path, content)[0].to_dict("list") == {"zone": ["N W", "S"], "paid": [1e5, 2.5]}


@either_format
@pytest.mark.parametrize(
    "rows",
    [
        [AGES, *TRIANGLE],
        [[None, *AGES[1:]], *TRIANGLE],
        [["Paid"], [], ["Accident year", "Months"], [None, *AGES[1:]], *TRIANGLE],
        [["AY", *(f"{age} months" for age in AGES[1:])], *TRIANGLE],
        [AGES, *TRIANGLE, ["Total", 460, 485, 355, 175]],
        [AGES, *TRIANGLE, [], ["Factor", 1.47, 1.145, 1.03]],
        [AGES, *([*row, 0, 0, 0][:5] for row in TRIANGLE)],
    ],
)
def test_a_triangle_becomes_long(tmp_path, saved, rows):
    table, _ = read(tmp_path, saved(rows), unpivot=LONG)
    assert (list(table), rows_of(table)) == (LONG, CELLS)


def test_a_triangle_that_is_read_wide_names_the_step(tmp_path):
    assert "unpivot=" in read(tmp_path, workbook([AGES, *TRIANGLE]))[1]


def test_triangles_on_two_sheets_become_two_columns(tmp_path):
    doubled = [[row[0], *(2 * each for each in row[1:])] for row in TRIANGLE]
    content = workbook([], Paid=[AGES, *TRIANGLE], Reported=[AGES, *doubled])
    table, _ = read(tmp_path, content, sheet=["Paid", "Reported"], unpivot=LONG, columns=["Paid"])
    assert list(table) == ["year", "age", "Paid", "Reported"]
    assert rows_of(table) == [[*cell, 2 * cell[2]] for cell in CELLS]


@either_format
@pytest.mark.parametrize("top", [[2019, 2020], [datetime.date(2020, m, 1) for m in (1, 2)], "AB"])
def test_a_pivot_table_becomes_long_without_its_totals(tmp_path, saved, top):
    rows = [
        ["Sum of claims", "Column Labels"],
        ["Row Labels", *top, "Grand Total"],
        *[["N", 10, 11, 21], ["S", 13, 14, 27], ["Grand Total", 23, 25, 48]],
    ]
    table, _ = read(tmp_path, saved(rows), unpivot=["region", "period", "claims"])
    assert rows_of(table[["region", "claims"]]) == [[row[0], row[2]] for row in ROWS]
    assert table["period"].nunique() == 2
