"""The shapes and spellings of a triangle, and the errors for what is none."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import claimzoo as cz

SPELLINGS = {
    "years": lambda year: year,
    "floats": lambda year: year * 1.0,
    "periods": lambda year: pd.PeriodIndex(year.astype(str), freq="Y"),
    "dates": lambda year: pd.to_datetime(year.astype(str) + "-12-31"),
    "quarters": lambda year: (
        (2000 + year // 4 - 500).astype(str) + "Q" + (year % 4 + 1).astype(str)
    ),
}
FRAMES = [lambda table: table, pl.from_pandas, lambda table: table.convert_dtypes()]


def at_the_same_draws(fit, model, table):
    """Return the reserves that another table and model give at a fit's parameters."""
    return model._make_fit(model._bind(table), fit._tree, fit.record).reserves(draws=200)


@given(
    seed=st.integers(0, 1_000),
    unit=st.sampled_from([1e-6, 1.0, 1e7]),
    spelling=st.sampled_from(list(SPELLINGS)),
    frame=st.sampled_from(FRAMES),
    incremental=st.booleans(),
)
def test_order_units_dtypes_and_spelling_change_no_reserve(
    pooled_fit, pool, seed, unit, spelling, frame, incremental
):
    table, amounts = pool.copy(), ["paid", "reported"]
    if incremental:
        table[amounts] -= table.groupby(["insurer", "year"])[amounts].shift(fill_value=0)
    table[[*amounts, "premium"]] *= unit
    table = table.assign(year=SPELLINGS[spelling](table["year"]), lag=12 * table["lag"])
    table = table.sample(frac=1, random_state=seed)
    table = table if spelling == "periods" else frame(table)
    ours = at_the_same_draws(pooled_fit, replace(pooled_fit.model, incremental=incremental), table)
    assert_allclose(ours / unit, pooled_fit.reserves(draws=200), rtol=1e-7, atol=1e-3)


def test_row_order_does_not_change_a_single_draw(model, cells, fit):
    shuffled = model.fit(cells.sample(frac=1, random_state=1), seed=1, progress=False)
    assert shuffled.reserves().equals(fit.reserves())


def test_blank_future_rows_and_a_premium_stated_once_change_nothing(model, squares, fit):
    square = squares.query("insurer == 1").copy()
    square.loc[square.eval("year + lag > 2025"), ["paid", "reported"]] = np.nan
    square.loc[square["lag"] > 1, "premium"] = np.where(square["lag"] > 3, np.nan, 0)[
        square["lag"] > 1
    ]
    assert at_the_same_draws(fit, model, square).equals(fit.reserves(draws=200))


def test_a_chainladder_triangle_is_read_with_its_zeros(chainladder, model, cells):
    table = cells.assign(paid=cells["paid"].mask(cells["year"] == 2024, 0.0))
    dated = table.assign(end=table["year"] + table["lag"] - 1)
    triangle = chainladder.Triangle(dated, "year", "end", ["paid", "premium"], cumulative=True)
    plain = cz.Development(paid="paid", premium="premium")
    expected = replace(model, reported=None)._bind(table).triangles
    for each in (triangle, triangle.cum_to_incr(), triangle.dev_to_val()):
        found = plain._bind(each).triangles
        assert_allclose(found.cumulative["paid"], expected.cumulative["paid"])
        assert_allclose(found.premium, expected.premium)
    with pytest.raises(ValueError, match="Leave incremental= out"):
        replace(plain, incremental=True).fit(triangle)
    with pytest.raises(cz.DataError, match="factors or projections"):
        plain.fit(triangle.link_ratio)


def test_a_trapezoid_with_holes_zeros_and_falls_is_fitted(model):
    square = cz.datasets.simulated_squares(years=9, claims=15, seed=2).query("lag <= 6")
    is_known = square.eval("2019 <= year + lag <= 2025 and not (year == 2020 and lag == 3)")
    table = square[is_known].assign(paid=lambda t: t["paid"].mask(t["year"] == 2024, 0.0))
    assert (table.groupby("year")["reported"].diff() < 0).any()
    fit = model.fit(table, seed=1, progress=False)
    reserves = fit.reserves()
    assert reserves.index.tolist() == [*range(2016, 2025), "total"]
    assert reserves.loc[2024, "latest"] == 0 < reserves.loc[2024, "reserve"]
    assert (fit.future_rows().eval("year + lag") > 2025).all()
    assert np.isfinite(fit.loo()["elpd"]).all()


def test_quarterly_ages_of_yearly_origins(chainladder):
    triangle = chainladder.load_sample("quarterly")
    triangle = triangle[triangle.origin >= "2002"][triangle.development <= 51]
    fit = cz.Development(paid="paid", reported="incurred").fit(triangle, seed=1, progress=False)
    flows = fit.cash_flows()
    assert flows.index[:4].tolist() == ["2006 02/04", "2006 03/04", "2006 04/04", "2007 01/04"]
    discounted = fit.cash_flows(discount=0.1)["mean"]
    assert_allclose(discounted[:4] / flows["mean"][:4], 1.1 ** (-np.arange(1, 8, 2) / 8))


def changed(row, **values):
    def change(table):
        table = table.astype(float)
        table.loc[row, list(values)] = list(values.values())
        return table

    return change


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: pd.concat([t, t.loc[[7]]]), r"several rows: year 2020, lag 2 \(row 7\)"),
        (changed(30, lag=4), r"beyond its latest diagonal: year 2024.0, lag 4.0 \(row 30\)"),
        (changed(30, lag=6), r"beyond its latest diagonal: year 2024.0, lag 6.0"),
        (changed(7, lag=2.4), r"between the ages: year 2020.0, lag 2.4 \(row 7\)"),
        (changed(7, year=2200), r"far from all the other origins: year 2200.0"),
        (changed(7, lag=-1), "'lag' is negative in row 7"),
        (changed(7, premium=5.0), r"changes within an origin: year 2020.0, lag 2.0 \(row 7\)"),
        (changed(30, premium=0.0), r"blank or not positive: year 2024.0"),
        (lambda t: t.assign(lag=t.year + t.lag), "seems to hold valuation dates"),
        (lambda t: t.assign(lag=pd.Timestamp("2020")), "holds dates"),
        (lambda t: t.query("lag <= 2"), "at least 2 origins and 3 ages"),
        (lambda t: t.assign(paid=-t.paid), "'paid' has no positive amount"),
        (lambda t: t.assign(reported=t.paid / 5), "not the case reserves alone"),
        (lambda t: t.assign(reported=t.reported.where(t.year + t.lag == 2025)), "no development"),
        (lambda t: t.rename(columns={"paid": "Paid"}), "Did you mean 'Paid'"),
    ],
)
def test_a_table_that_is_no_triangle_is_refused_with_its_cells(model, cells, spoil, message):
    with pytest.raises(cz.DataError, match=message):
        model.describe(spoil(cells))


def test_doubtful_tables_are_read_with_a_warning(model, cells):
    paid = replace(model, reported=None)
    steps = cells.assign(paid=cells["paid"] - cells.groupby("year")["paid"].shift(fill_value=0))
    for doubted, table, message in (
        (paid, steps, "seems to hold increments"),
        (replace(paid, incremental=True), cells, "seems to be cumulative"),
        (replace(paid, incremental=True), steps.drop(7), "the first at year 2020, lag 2"),
        (paid, cells.query("year != 2021"), "get no reserve: year 2021"),
        (paid, changed(30, paid=np.nan)(cells), "get no reserve: year 2024"),
        (replace(paid, preset="csr"), changed(6, paid=0)(cells), "leaves out those at year 2020"),
    ):
        with pytest.warns(cz.DataWarning, match=message):
            doubted.describe(table)
    with pytest.raises(cz.DataError, match="has no positive one: year 2024"):
        replace(paid, preset="csr").describe(changed(30, paid=0)(cells))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"paid": None}, "Name the column of paid="),
        ({"reported": "paid"}, "'paid' has two roles"),
        ({"preset": "crs"}, "Did you mean 'csr'"),
        ({"preset": "csr", "segments": ["line"]}, "one triangle"),
        ({"tail": 0}, "tail is a positive factor"),
        ({"tail_sd": -1}, "tail_sd is a number"),
        ({"typical_loss_ratio": 0.7}, "needs premium="),
        ({"noise_floor": "low"}, "noise_floor is a positive number"),
        ({"incremental": "yes"}, "True or False"),
        ({"age": None}, "name of one column"),
    ],
)
def test_wrong_arguments_are_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cz.Development(**{"paid": "paid"} | arguments)
