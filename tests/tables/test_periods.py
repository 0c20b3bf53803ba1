import datetime

import numpy as np
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.tables.periods import Calendar

STEPS = np.array([0, 1, 2, 4, 13])
MONTHS = pd.period_range("2007-10", periods=16, freq="M")
STYLES = {
    "years": pd.Index(range(1998, 2014)),
    "float years": pd.Index(np.arange(1998.0, 2014)),
    "numbers as text": pd.Index(range(7, 23)).astype(str),
    "yyyymm": pd.Index(MONTHS.year * 100 + MONTHS.month),
    "yyyymmdd": pd.Index(MONTHS.year * 10000 + MONTHS.month * 100 + 1),
    "yyyyq": pd.Index([10 * (2015 + step // 4) + step % 4 + 1 for step in range(16)]),
    "quarter-end months": pd.period_range("2015-03", periods=48, freq="M")[::3],
    "quarter-end yyyymm": pd.Index(
        [100 * year + m for year in range(2015, 2019) for m in (3, 6, 9, 12)]
    ),
    "periods": MONTHS,
    "iso months": MONTHS.astype(str),
    "named months": MONTHS.strftime("%b %Y"),
    "categories": pd.CategoricalIndex(MONTHS.strftime("%B, %Y")),
    "quarters": pd.period_range("2019Q3", periods=16, freq="Q").astype(str),
    "month starts": MONTHS.to_timestamp(),
    "month ends": pd.date_range("2007-11-30", periods=16, freq="ME"),
    "last working days": pd.date_range("2007-11-30", periods=16, freq="BME"),
    "quarter ends": pd.date_range("2007-12-31", periods=16, freq="QE"),
    "renewal dates": pd.Index([datetime.date(year, 7, 15) for year in range(2000, 2016)]),
    "weeks": pd.date_range("2020-01-06", periods=16, freq="7D"),
    "four weeks": pd.date_range("2020-01-06", periods=16, freq="28D"),
    "zoned days": pd.date_range("2021-03-20", periods=16, freq="D", tz="Europe/Paris"),
    "iso dates": pd.date_range("2007-01-01", periods=16, freq="MS").astype(str),
}


@pytest.mark.parametrize("style", STYLES)
def test_every_style_counts_the_same_periods(style):
    values = pd.Series(STYLES[style][STEPS[::-1]], name="time")
    calendar = Calendar.learn(values, np.zeros(5, dtype=int))
    ordinals = calendar.ordinals(values)
    assert list(ordinals - ordinals.min()) == list(STEPS[::-1])
    assert list(calendar.ordinals(pd.Series(calendar.advance(values, 3)))) == list(ordinals + 3)


def test_each_policy_may_renew_on_its_own_date():
    dates = pd.Series(pd.to_datetime(["2001-03-09", "2002-03-09", "2001-11-30", "2003-11-30"]))
    ordinals = Calendar.learn(dates, np.array([0, 0, 1, 1])).ordinals(dates)
    assert list(np.diff(ordinals)[::2]) == [1, 2]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2007", "01/03/2007"], "is not a period in rows 0"),
        (["2007-01", "spring"], r"is not a period in row 1 \(spring\)"),
        ([202052, 202101], "a week or a quarter"),
        (["2007-01", "2007-13"], "impossible period"),
        ([2007.0, 2007.5], "is not a whole period in row 1"),
    ],
)
def test_unclear_periods_are_refused_and_never_sorted_as_text(values, message):
    with pytest.raises(cz.DataError, match=message):
        Calendar.learn(pd.Series(values, name="time"), np.zeros(2, dtype=int))


def test_one_date_off_the_cycle_does_not_shorten_every_period():
    dates = pd.Series(pd.to_datetime([f"{year}-01-01" for year in range(2015, 2020)] * 20))
    dates[5] = pd.Timestamp("2015-06-01")
    with pytest.raises(cz.DataError, match="off the other rows' cycle in row 6"):
        Calendar.learn(dates, np.arange(100) // 5)


def test_new_rows_must_keep_the_kind_of_period():
    with pytest.raises(cz.DataError, match="must hold dates"):
        Calendar("M").ordinals(pd.Series([2010], name="month"))


def spelt(labels):
    return [str(each).removesuffix(" 00:00:00") for each in labels]


@pytest.mark.parametrize("style", [each for each in STYLES if each != "float years"])
def test_the_mapping_gives_back_every_label_and_carries_on_in_its_spelling(style):
    values = pd.Series(STYLES[style][[0, 1, 2, 4, 6, 8]], name="time")
    calendar = Calendar.learn(values, np.zeros(6, dtype=int))
    labels = calendar.labels(values, calendar.ordinals(values)[0] + np.arange(16))
    assert spelt(labels) == spelt(STYLES[style])
    assert isinstance(labels[-1], str) == isinstance(STYLES[style][-1], str)


@pytest.mark.parametrize(
    ("values", "following"),
    [
        (["2019Q2", "2019Q4", "2020Q2"], "2020Q4"),
        (["2019-q4", "2020-q4", "2021-q4"], "2022-q4"),
        ([20192, 20194, 20202], 20204),
        (["20193", "20194", "20201"], "20202"),
        (["2019-6", "2019-9", "2019-12"], "2020-3"),
        (["OCT 2019", "NOV 2019", "DEC 2019"], "JAN 2020"),
        (["007", "008", "009"], "010"),
        (list(pd.period_range("2019-01", periods=3, freq="2M")), pd.Period("2019-07", "2M")),
        (["2018-12-30", "2019-01-30", "2019-02-28"], "2019-03-30"),
        (["2018-12-28", "2019-01-28", "2019-02-28"], "2019-03-28"),
    ],
)
def test_successive_periods_are_one_apart_and_have_the_next_one(values, following):
    values = pd.Series(values, name="time")
    calendar = Calendar.learn(values, np.zeros(3, dtype=int))
    assert list(np.diff(calendar.ordinals(values))) == [1, 1]
    assert calendar.advance(values, 1)[-1] == following


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize("frequency", ["D", "MS", "QS"])
def test_a_time_zone_moves_no_period(zone, frequency):
    local = pd.Series(pd.date_range("2020-03-01", periods=40, freq=frequency, tz=zone))
    both = [local, local.dt.tz_convert("UTC")]
    for fitted, new in (both, both[::-1]):
        calendar = Calendar.learn(fitted, np.zeros(40, dtype=int))
        assert set(np.diff(calendar.ordinals(fitted))) == {1}
        assert list(calendar.ordinals(new)) == list(calendar.ordinals(fitted))


def test_a_new_row_off_the_cycle_and_codes_like_half_years_are_named():
    halves = pd.Series(["2019Q2", "2019Q4", "2020Q2"], name="time")
    with pytest.warns(cz.DataWarning, match="off the fitted periods' cycle.*that of 2020Q4"):
        Calendar.learn(halves, np.zeros(3, dtype=int)).ordinals(pd.Series(["2020Q3"]))
    with pytest.warns(cz.DataWarning, match="half years"):
        Calendar.learn(pd.Series([20191, 20192, 20201, 20202, 20211]), np.zeros(5, dtype=int))
