import csv
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.tables.canonical import TEXT
from claimzoo.tables.reading import table as reading

MONTHS = [
    lambda month: str(month),
    lambda month: month.strftime("%b %Y"),
    lambda month: month.strftime("%B, %Y"),
    lambda month: month.end_time.strftime("%d.%m.%Y"),
    lambda month: month.end_time.strftime("%m/%d/%Y"),
    lambda month: month.start_time.strftime("%Y-%m-%d 00:00:00"),
]
MONEY = [
    (".", lambda x: f"{x:.2f}"),
    (".", lambda x: f"${x:,.2f}" if x >= 0 else f"(${-x:,.2f})"),
    (".", lambda x: f"CHF {x:,.2f}".replace(",", "'")),
    (",", lambda x: f"{x:.2f}".replace(".", ",")),
    (",", lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", ".,"))),
    (",", lambda x: f"{x:,.2f}".translate(str.maketrans(",.", "\u00a0,"))),
]


def clean(rng, rows=14):
    paid = rng.normal(2_000, 3_000, rows).round(2)
    paid[rng.integers(rows)] = np.nan
    return pd.DataFrame(
        {
            "month": pd.period_range("2007-01", periods=rows, freq="M"),
            "policy no": [f"{number:05d}" for number in rng.integers(1, 900, rows)],
            "région": rng.choice(["NA", "Zürich", "Île, Nord", 'the "West"'], rows),
            "claims": rng.integers(0, 9, rows),
            "paid": paid,
            "ratio": rng.integers(1, 999, rows) / 1000,
        }
    ).astype({"policy no": TEXT, "région": TEXT})


def read(tmp_path, content, **options):
    path = tmp_path / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return cz.read_table(path, **options)


@pytest.mark.filterwarnings("ignore:The file is not UTF-8|Left out as totals")
@pytest.mark.parametrize("seed", range(80))
def test_any_mixture_of_styles_reads_as_the_clean_table(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    table, month, (mark, money) = clean(rng), pick(*MONTHS), pick(*MONEY)
    missing, percent = pick("", "NA", "N/A", "NULL", "#N/A", "-"), pick(True, False)
    header = [pick(name, name.upper(), f"  {name} ") for name in table]
    rows = [header] + [
        [
            month(row[0]),
            *row[1:4],
            missing if np.isnan(row[4]) else money(row[4]),
            (f"{100 * row[5]:.1f}%" if percent else f"{row[5]:.3f}").replace(".", mark),
        ]
        for row in table.itertuples(index=False)
    ]
    rows += pick([], [["Total", "", "", table.claims.sum(), money(table.paid.sum()), ""]])
    rows.insert(5, pick([], [""] * 6))
    empty_column = pick(None, 0, 3, 6)
    if empty_column is not None:
        rows = [[*row[:empty_column], "", *row[empty_column:]] for row in rows]
    rows = (
        pick([], [["Motor claims"], []], [["Motor; claims, 2007", *[""] * 5], ["Run", "today"]])
        + rows
    )
    separator, text = pick(",", ";", "\t"), io.StringIO()
    text.write(pick("", "", f"sep={separator}\r\n"))
    csv.writer(text, delimiter=separator, lineterminator=pick("\n", "\r\n")).writerows(rows)
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"))
    found = read(tmp_path, pick(bytes, gzip.compress)(content), columns=table.columns)
    pd.testing.assert_frame_equal(found, table)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_workbooks_and_parquet(tmp_path, pack):
    table = clean(np.random.default_rng(0))
    pd.testing.assert_frame_equal(read(tmp_path, pack(table.to_parquet())), table)
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [["Motor claims"], [], [None, *table]]:
        book.active.append(row)
    for month, policy, *rest in (
        table.astype(object).where(table.notna(), None).itertuples(index=False)
    ):
        book.active.append([None, month.start_time, int(policy), *rest])
        book.active.cell(book.active.max_row, 3).number_format = "00000"
    book.create_sheet("empty")
    book.save(content)
    pd.testing.assert_frame_equal(read(tmp_path, pack(content.getvalue())), table)
    book["empty"].append(["notes"])
    book.save(content := io.BytesIO())
    with pytest.warns(cz.DataWarning, match="Only the sheet 'Sheet'"):
        assert len(read(tmp_path, content.getvalue())) == 14
    book["empty"].append([1])
    book.save(content := io.BytesIO())
    with pytest.raises(cz.DataError, match="Choose one with sheet="):
        read(tmp_path, content.getvalue())
    assert len(read(tmp_path, content.getvalue(), sheet="Sheet")) == 14


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;paid\nx;1,234\ny;2,500\n", "decimal=", {"decimal": "."}, 1234),
        ("a;paid\nx;1.234\ny;250\n", "decimal=", {"decimal": ","}, 1234),
        ('a,paid\nx,"1,234"\ny,"2,500"\n', "decimal=", {"decimal": ","}, 1.234),
        (
            "a,day\nx,01/02/2007\ny,01/05/2007\n",
            "dayfirst=",
            {"dayfirst": True},
            pd.Timestamp("2007-02-01"),
        ),
    ],
)
def test_true_ambiguity_names_the_option_that_settles_it(tmp_path, content, message, option, value):
    with pytest.raises(cz.DataError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).iloc[0, 1] == value


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("a,b\n1.234,x\n2.500,y\n", [1.234, 2.5]),
        ("a;b\n1.234;0,5\n2.500;1,25\n", [1234, 2500]),
        ("claim\n12,5\n1300,25\n", [12.5, 1300.25]),
        ("Claim sizes\n\nclaim\n12.5\n\n7\n", [12.5, 7]),
        ("a,b\n2007Q1,1\nQ2 2007,2\n", list(pd.period_range("2007Q1", periods=2, freq="Q"))),
        ("a,b\n\uff11\uff12,1\n3,2\n", [12, 3]),
        ("a,b\nTRUE,1\nfalse,2\n", [True, False]),
        ("a,b\nNone,1\nNA,2\nFull,3\n", ["None", "NA", "Full"]),
        ("a,b\nTotal,1\nPartial,2\nTotal,7\n", ["Total", "Partial", "Total"]),
        ("a,b\n12345678901234567890,1\n2,2\n", ["12345678901234567890", "2"]),
        ("zone,kind\nnorth,car\nsouth,van\n", ["north", "south"]),
        ('a, b\n1, "x, y"\n2, z\n', [1, 2]),
    ],
)
def test_what_is_clear_is_read_without_a_word(tmp_path, content, column):
    assert list(read(tmp_path, content).iloc[:, 0]) == column


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        ("zone,n,paid\na,1,10\nb,2,20\nGrand Total,3,30\n", "totals, not data: row 4", 2),
        ("year,n,paid\n2001,1,10\n2002,2,20\n,3,30\n", "totals, not data: row 4", 2),
        ("zone,n\na,1\na,2\na total,3\nb,4\nb,5\nb total,9\nTotal,12\n", "rows 4, 7, 8", 4),
        ("zone,paid\n,(EUR)\na,1\nb,2\n", "Row 2 holds units", 2),
        ("zone,n,paid\n-,-,$\na,1,5\nb,2,7\n", "Row 2 holds units", 2),
        ("```csv\nzone,n\na,1\nb,2\n```\n", "Row 5 is a note", 2),
        ("zone,n\nNorth,1\nnorth,2\n", "differ only in case or spaces", 2),
        ("zone,n\na,1\nb,2\nc,3\nd,l0\n", r"not a number in file row 5 \(l0\)", 4),
        ("year,n\n2001,1\n2002,2\n\nSource: our books\n", "Row 5 is a note", 2),
        ("zone,n,paid\na,1,10\nb,2,20\nc,3", "cut short", 3),
        ("zone,n\nZürich,1\n".encode("cp1252"), "read as cp1252. If 'Zürich'", 1),
    ],
)
def test_what_is_left_out_or_suspect_is_reported(tmp_path, content, message, rows):
    with pytest.warns(cz.DataWarning, match=message):
        assert len(read(tmp_path, content)) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,a\n1,2\n", "Two columns are named 'a'"),
        ("1,2\n3,4\n", "Add a header row"),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "Row 4 has more cells"),
        ('a,b\n1,"x\n2,y\n', "never closed"),
        ("a,b\nx,$5\ny,€6\n", r"mixes \$ and €"),
        (gzip.compress(b"a,b\n1,2\n" * 50, mtime=0)[:-9], "cut short"),
        (b"PK\x03\x04broken", "not a whole xlsx"),
        (b"PAR1broken", "not whole Parquet"),
        (b"\xd0\xcf\x11\xe0old", "Save it as xlsx"),
    ],
)
def test_a_broken_file_is_explained(tmp_path, content, message):
    with pytest.raises(cz.DataError, match=message):
        read(tmp_path, content)


def test_a_parquet_column_of_lists_does_not_stop_the_reading(tmp_path):
    table = pd.DataFrame({"claims": [1, 2], "covers": [["fire"], ["fire", "theft"]]})
    assert read(tmp_path, table.to_parquet())["claims"].tolist() == [1, 2]


def test_a_file_beyond_the_unpacked_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("claimzoo.tables.limits.MAX_BYTES", 1_000)
    with pytest.raises(cz.DataError, match="more than 1,000 bytes"):
        read(tmp_path, gzip.compress(b"a,b\n" + b"1,2\n" * 1_000))


@pytest.mark.parametrize(
    "name", ["danishuni.csv", "hachemeister.csv", "sources/PropertyFundInsample.csv"]
)
def test_real_files_have_the_numbers_that_pandas_reads(real_data, name):
    theirs = pd.read_csv(real_data / name).select_dtypes("number")
    pd.testing.assert_frame_equal(
        cz.read_table(real_data / name)[theirs.columns], theirs, check_dtype=False, rtol=1e-14
    )


@pytest.mark.parametrize(
    ("late_row", "is_direct"),
    [
        ("5,north,2008-01,NA,true", True),
        ("5.5,NA,2008-01,7,false", True),
        ('5,"North, upper",2008-01,7,true', True),
        ("5,North,2008-01,7,true", True),
        ("007,north,2008-01,7,true", False),
        ("1234567890123456789,north,2008-01,7,true", False),
        ("5,north ,2008-01,7,true", False),
        ('5,north,2008-01,"1,234.5",true', False),
        (",,,,", False),
        ("id,zone,month,paid,open", False),
        ("5,north total,2008-01,7,true", False),
    ],
)
def test_the_direct_route_for_large_files_changes_nothing(
    tmp_path, monkeypatch, late_row, is_direct
):
    rows = [
        f"{i},{'north' if i % 3 else 'south'},2007-{i % 12 + 1:02d},{i / 8},true"
        for i in range(1500)
    ]
    path, routes = tmp_path / "table.csv", []
    path.write_text("\n".join(["id,zone,month,paid,open", *rows, late_row, rows[1]]))
    careful = reading.read_with_notes(path)

    def spy(*arguments, original=reading.clean.read_if_clean):
        routes.append(original(*arguments))
        return routes[-1]

    monkeypatch.setattr(reading, "_LARGE", 0)
    monkeypatch.setattr(reading.clean, "read_if_clean", spy)
    table, notes = reading.read_with_notes(path)
    pd.testing.assert_frame_equal(table, careful[0])
    assert (notes, routes[0] is not None) == (careful[1], is_direct)
