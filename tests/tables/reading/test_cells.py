"""What single cells mean: zeros, decimal marks, codes, day numbers, periods and stray bytes."""

import datetime

import numpy as np
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.tables.periods import Calendar
from messy import read, workbook


def column(folder, cells, name="x", separator=";", **options):
    lines = [f"key{separator}{name}", *(f"k{at}{separator}{c}" for at, c in enumerate(cells))]
    table, notes = read(folder, "\n".join(lines) + "\n", **options)
    return table[name], notes


@pytest.mark.parametrize(
    ("zero", "amount"),
    [
        (" -   ", " 1,200.50 "),
        (" $-   ", " $1,200.50 "),
        ("£ -", "£ 1,200.50"),
        (" -   € ", " 1.200,50 € "),
        ("\u00a0\u2013\u00a0", "1200.5"),
        ("- kr", "1 200,50 kr"),
        (" CHF -   ", "CHF 1'200.50"),
        ("₩ -", "₩ 1,200.50"),
        (" -   Ft ", " 1 200,50 Ft "),
    ],
)
def test_the_accounting_format_shows_zero_as_a_dash(tmp_path, zero, amount):
    values, notes = column(tmp_path, [zero, amount, zero])
    assert (values.tolist(), notes) == ([0, 1200.5, 0], "")
    assert column(tmp_path, [zero, amount], dash="blank")[0].isna().tolist() == [True, False]


def test_a_frequency_counts_the_dashes_of_a_large_file_too(tmp_path):
    claims = np.random.default_rng(0).poisson(0.2, 90_000)
    values, _ = column(tmp_path, [f" {each} " if each else " -   " for each in claims], "n", ",")
    np.testing.assert_array_equal(values, claims)


def test_a_bare_dash_is_blank_and_is_named_where_it_may_be_zero(tmp_path):
    values, notes = column(tmp_path, ["-", 3, "-", 9])
    assert values.count() == 2
    assert "dash='zero'" in notes
    assert column(tmp_path, ["-", 3, "-", 9], dash="zero")[0].tolist() == [0, 3, 0, 9]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["12.-", "13.50", "4.--"], [12, 13.5, 4]),
        (["12,- €", "13,50 €"], [12, 13.5]),
        (["12-", "(13.50)"], [-12, -13.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1E+05", "3e-04"], [1e5, 3e-4]),
    ],
)
def test_numbers_that_have_one_reading(tmp_path, cells, numbers):
    assert column(tmp_path, cells)[0].tolist() == numbers


@pytest.mark.parametrize("separator", ["\t", ";", ",", "|"])
def test_points_that_may_be_thousands_are_not_guessed(tmp_path, separator):
    cells = ["1.234", "12.500", "980"]
    with pytest.raises(cz.DataError, match="decimal="):
        column(tmp_path, cells, separator=separator)
    assert column(tmp_path, cells, "x", separator, decimal=",")[0].tolist() == [1234, 12500, 980]


@pytest.mark.parametrize(
    "codes",
    [
        ["1E1", "1E2", "10E0"],
        ["1e1", "10e0"],
        ["12E3", "1234", "5678"],
        ["001", "1", "01"],
        ["12345678901234567", "12345678901234568"],
        ["0x1F", "0x20"],
        ["MAR10", "MAY20"],
        ["18-25", "26-30"],
    ],
)
def test_codes_stay_as_typed(tmp_path, codes):
    assert column(tmp_path, codes, separator=",")[0].tolist() == codes


def test_numbers_among_a_workbooks_labels_are_as_it_shows_them(tmp_path):
    content = workbook([["class", "n"], [1.1, 1], ["A", 1], [100000, 1], ["B", 1], [0.3, 1]])
    assert read(tmp_path, content)[0]["class"].tolist() == ["1.1", "A", "100000", "B", "0.3"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.1", "1.10", "2"], "1.1 and 1.10 were read as the same number"),
        (["1.23457E+15", "1.23457E+15"], "lost digits"),
        (["1.234,5", "1,234.5"], "not a number in file row"),
        (["#DIV/0!", "2", "#WERT!"], "errors, read as blank, in file rows 2 (#DIV/0!), 4"),
    ],
)
def test_doubtful_cells_are_named(tmp_path, cells, message):
    assert message in column(tmp_path, cells)[1]


@pytest.mark.parametrize("name", ["date", "Loss date", "DatePaid", "Schadendatum", "month"])
@pytest.mark.parametrize("first", [43831, "2020-01-01"])
def test_day_numbers_under_a_dates_name_are_dates(tmp_path, name, first):
    values, notes = column(tmp_path, [first, 43835, 43900.75], name)
    assert values.astype(str).tolist() == ["2020-01-01", "2020-01-05", "2020-03-10"]
    assert "Excel's day numbers" in notes


@pytest.mark.parametrize("name", ["paid to date", "cost per month", "salary", "updated"])
def test_amounts_of_that_size_stay_amounts(tmp_path, name):
    assert column(tmp_path, [43831, 43862], name)[0].tolist() == [43831, 43862]


def test_years_in_a_dates_format_are_named(tmp_path):
    days = [[datetime.date(1905, 7, day), 1] for day in (11, 12)]
    assert "dates of 1905" in read(tmp_path, workbook([["year", "n"], *days]))[1]


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        ("2003/04|2004/05|2005/06", "2006/07"),
        ("2003-04|2004-05|2005-06", "2006-07"),
        ("2003/4|2004/5|2005/6", "2006/7"),
        ("97/98|98/99|99/00", "00/01"),
        ("2003/2004|2004/2005|2005/2006", "2006/2007"),
        ("FY15|FY16|FY17", "FY18"),
        ("2015 AY|2016 AY|2017 AY", "2018 AY"),
        ("FY20 Q3|FY20 Q4|FY21 Q1", "FY21 Q2"),
        ("2019/20 Q2|2019/20 Q3|2019/20 Q4", "2020/21 Q1"),
        ("Q2'20|Q3'20|Q4'20", "Q1'21"),
        ("2nd quarter 2020|3rd quarter 2020|4th quarter 2020", "1st quarter 2021"),
        ("4e trimestre 2019|1er trimestre 2020|2e trimestre 2020", "3e trimestre 2020"),
        ("H1 2020|H2 2020|H1 2021", "H2 2021"),
        ("2020-W51|2020-W52|2020-W53", "2021-W01"),
        ("Semaine 1 2021|Semaine 2 2021|Semaine 3 2021", "Semaine 4 2021"),
        ("43831|43862|43891", "43922"),
        ("janvier 2020|février 2020|mars 2020", "2020-04"),
        ("Jan 20|Feb 20|Mrz 20", "2020-04"),
        ("ene-20|feb-20|mar-20", "2020-04"),
        ("Oca.20|Şub.20|Mar.20", "2020-04"),
        ("sty 2020|lut 2020|mar 2020", "2020-04"),
        ("01.2020|02.2020|03.2020", "2020-04"),
        ("2020.10|2020.11|2020.12", "2021-01"),
        ("01JAN2020|01FEB2020|01MAR2020", "2020-04"),
    ],
)
def test_a_files_periods_are_consecutive_and_carry_on(tmp_path, labels, following):
    values, _ = column(tmp_path, labels.split("|"))
    calendar = Calendar.learn(values, np.zeros(3, dtype=int))
    assert np.diff(calendar.ordinals(values)).tolist() == [1, 1]
    assert str(calendar.advance(values.tail(1), 1)[0]) == following


def test_fiscal_years_as_codes_are_not_taken_for_months_in_silence():
    with pytest.warns(cz.DataWarning, match="write them as 2003/04"):
        Calendar.learn(pd.Series([200304, 200405, 200506]), np.zeros(3, dtype=int))


@pytest.mark.parametrize(
    ("content", "zones", "message"),
    [
        (b"zone,n\nAB\0,1\nCD,22", ["AB", "CD"], "NUL byte was left out of row 2"),
        (b"zo\0ne,n\nAB,1\nCD,22", ["AB", "CD"], "NUL byte was left out of row 1"),
        (b"zone,n\nS\xc3\xbcd,1\nGen\xe8ve,3\n", ["Süd", "Genève"], "some bytes in row 3"),
        (b"\xef\xbb\xbfzone,n\nGen\xe8ve,3\nS\xc3\xbcd,1", ["Genève", "Süd"], "bytes in row 2"),
    ],
)
def test_one_bad_byte_spoils_nothing_else(tmp_path, content, zones, message):
    table, notes = read(tmp_path, content)
    assert table["zone"].tolist() == zones
    assert message in notes
