"""Any file gives a table or a DataError, and what write_table writes comes back."""

import datetime
import gzip
import io
import tempfile
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import claimzoo as cz
from claimzoo.tables.periods import Calendar
from claimzoo.tables.spellings import Spelling
from messy import merging, read, workbook, zipped

MANY = settings(max_examples=15 * settings().max_examples)
NUMBERS = "0 1 2 7 12 007 2019 2020 43831 1.234 1,5 1E1 1e400 2020-01-31 31/01/20 " + "9" * 25
NAMES = "Total Summe mean NA inf #REF! true date year zone Q1 W53 H2 FY Jan mars é ² ٣"
PIECES = st.sampled_from([*NUMBERS.split(), *NAMES.split(), *"-.,;/:%()$€'= \u00a0\t\n\r\"|", ""])
WORDS = st.lists(PIECES, max_size=3).map("".join)
CELLS = st.one_of(
    st.none(),
    WORDS,
    st.sampled_from(["a", "b", "Total", "=1+1", 0, 1, 2, 3, 12, 24, 36, 2019, 2020]),
    st.floats(allow_nan=False, allow_infinity=False),
    st.booleans(),
    st.dates(datetime.date(1899, 1, 1)),
)
GRIDS = st.builds(
    lambda top, rows: [*top, *rows],
    st.sampled_from([[], [["date", "n", "paid", "zone"]], [[None, 12, 24, 36]]]),
    st.lists(st.lists(CELLS, max_size=4), max_size=8),
)
OPTIONS = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "header": st.integers(1, 3) | st.just([1, 2]),
        "range": st.sampled_from(["A2:C", "B:D", "B2:B3", "F9:G10"]),
        "decimal": st.sampled_from(".,"),
        "dayfirst": st.booleans(),
        "dash": st.sampled_from(["zero", "blank"]),
        "text": st.just(["date"]),
        "unpivot": st.sampled_from([["age", "value"], ["year", "age", "value"]]),
    },
)
ROWS = [["zone", "month", "paid"], *([z, datetime.date(2020, 1, 1), "=1/0"] for z in "abc")]
BOOK = workbook(ROWS, merging("A2:A3"))
TEXT = b"zone;month;paid\na;2020-01;1,5\nb;2020-02;2\n"
FILES = [TEXT, gzip.compress(TEXT, mtime=0), zipped(a=TEXT), BOOK]
FILES.append(pd.DataFrame({"zone": ["a", "b"], "paid": [1.5, 2]}).to_parquet())
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3) | PIECES.map(str.encode)),
    min_size=1,
    max_size=3,
)


def assert_table_or_refusal(content, **options):
    with tempfile.TemporaryDirectory() as folder, suppress(cz.DataError):
        assert read(Path(folder), content, **options)[0].columns.is_unique


def damaged(content, changes):
    for place, length, new in changes:
        at = int(place * len(content))
        content = content[:at] + new + content[at + length :]
    return content


@MANY
@given(st.binary(max_size=80) | st.lists(PIECES, max_size=40).map("".join), OPTIONS)
def test_any_bytes(content, options):
    assert_table_or_refusal(content, **options)


@MANY
@given(GRIDS, st.sampled_from(",;\t"), OPTIONS)
def test_any_cells_as_text(rows, separator, options):
    lines = (separator.join("" if each is None else str(each) for each in row) for row in rows)
    assert_table_or_refusal("\n".join(lines), **options)


@MANY
@given(GRIDS, st.sampled_from([[], ["A1:B1"], ["A2:A4", "B1:C2"]]), OPTIONS)
def test_any_cells_in_a_workbook(rows, merged, options):
    assert_table_or_refusal(workbook(rows, merging(*merged)), **options)


@MANY
@given(st.sampled_from(range(len(FILES))), DAMAGE)
def test_any_damage_to_a_file(which, changes):
    assert_table_or_refusal(damaged(FILES[which], changes))


@MANY
@given(st.sampled_from(["sheet1.xml", "workbook.xml", "workbook.xml.rels", "styles.xml"]), DAMAGE)
def test_any_damage_inside_a_workbook(part, changes):
    with zipfile.ZipFile(io.BytesIO(BOOK)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts |= {name: damaged(xml, changes) for name, xml in parts.items() if name.endswith(part)}
    assert_table_or_refusal(zipped(**parts))


@MANY
@given(st.data(), st.integers(1, 6), st.sampled_from([".csv", ".xlsx"]))
def test_what_is_written_comes_back(data, size, suffix):
    def column(values):
        return data.draw(st.lists(values, min_size=size, max_size=size))

    # An empty text is a blank, and the other three are dropped from any file of text.
    letters = st.characters(codec="utf-8", exclude_characters="\0\ufeff\u200b")
    table = pd.DataFrame(
        {
            "key": [f"k{at}" for at in range(size)],
            "label": column((WORDS | st.text(letters, max_size=5)).filter(bool)),
            "count": column(st.integers(-(10**14), 10**14)),
            "amount": column(st.floats(allow_infinity=False)),
            "flag": column(st.booleans()),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        path = cz.write_table(table.set_index("key"), Path(folder, f"table{suffix}"))
        back, notes = read(Path(folder), path.read_bytes(), text=["label"], decimal=".")
    if "Left out as totals" not in notes:
        pd.testing.assert_frame_equal(back, table, check_dtype=False, check_exact=True)


PERIOD_WORDS = "2019 2020 20 03 04 1 13 53 0000 9999 Q W H M FY Jan mai 1st quarter"
PERIOD_PIECES = st.sampled_from([*PERIOD_WORDS.split(), *"-/.'٣ "])


@MANY
@given(
    st.lists(st.lists(PERIOD_PIECES, max_size=4).map("".join), min_size=1, max_size=4)
    | st.lists(st.integers() | st.integers(19_000, 220_000), min_size=1, max_size=4)
    | st.lists(st.floats(), min_size=1, max_size=4)
)
def test_any_labels_are_periods_or_are_refused(labels):
    values = pd.Series(labels, name="time")
    with warnings.catch_warnings(action="ignore", category=cz.DataWarning), suppress(cz.DataError):
        calendar = Calendar.learn(values, np.zeros(len(values), dtype=int))
        assert len(calendar.ordinals(values)) == len(calendar.advance(values, 1))


@pytest.mark.parametrize(
    ("frequency", "spell"),
    [
        ("YS", lambda day: f"{day:%Y}/{(day.year + 1) % 100:02}"),
        ("YS", lambda day: f"FY{day:%y}"),
        ("QS", lambda day: f"Q{day.quarter} {day:%Y}"),
        ("MS", lambda day: f"{day:%b-%y}"),
        ("MS", lambda day: f"{day:%m.%Y}"),
        ("W-MON", lambda day: f"{day:%G-W%V}"),
    ],
)
@given(st.dates(datetime.date(1970, 1, 1), datetime.date(2040, 1, 1)), st.integers(13, 20))
def test_later_labels_are_those_of_the_calendar(frequency, spell, start, size):
    labels = pd.Series(pd.date_range(start, periods=size + 5, freq=frequency).map(spell))
    calendar = Calendar.learn(labels[:size], np.zeros(size, dtype=int))
    assert calendar.advance(labels[:size], 5).tolist() == labels[5:].tolist()
    assert Spelling.learn(labels).read(labels).is_monotonic_increasing
