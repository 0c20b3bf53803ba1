"""What the HMM makes of awkward and faulty tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import claimzoo as cz
from enumeration import FULL, given, panel_model, random_parameters, small_panel

COUNTS = cz.HMM(cz.Poisson("n"), time="year")
VALUES = {"count_rate": [1, 5], "transition": [[0.9, 0.1], [0.3, 0.7]], "initial": [0.2, 0.8]}
SERIES = pd.DataFrame({"year": range(2000, 2007), "n": [1.0, 6, 4, 5, 0, 1, 7]})


def at_values(table, model=COUNTS):
    return model.fit(table, "given", parameters=VALUES)


@pytest.mark.parametrize("row", [0, 3, 6])
def test_blank_and_absent_agree_and_zero_is_data(row):
    blank, zero = (SERIES.assign(n=SERIES.n.mask(SERIES.index == row, v)) for v in (np.nan, 0))
    absent = at_values(SERIES.drop(row))
    assert (at_values(blank).loglik, at_values(blank).bic) == pytest.approx(
        (absent.loglik, absent.bic)
    )
    assert at_values(zero).loglik < absent.loglik - 0.5
    assert len(at_values(blank).state_probabilities()) == 7


def test_time_advances_across_a_gap():
    gapped = SERIES.drop(3)
    assert at_values(gapped).loglik != pytest.approx(at_values(gapped.assign(year=range(6))).loglik)


def test_row_order_changes_nothing():
    table = small_panel(0, (1, 3, 12) * 8)
    model = panel_model(cz.Poisson("n ~ x"))
    one, other = (model.fit(each, "em", seed=1) for each in (table, table.sort_index()))
    assert one.loglik == pytest.approx(other.loglik)
    pd.testing.assert_frame_equal(
        one.state_probabilities().sort_index(), other.state_probabilities(), atol=1e-4
    )


def test_the_likelihood_is_the_sum_over_policies():
    table, model = small_panel(0, (1, 3, 12)), panel_model(cz.Poisson("n"))
    parts = [at_values(own, model).loglik for _, own in table.groupby("policy")]
    assert at_values(table, model).loglik == pytest.approx(sum(parts))


def test_idle_rows_change_no_estimate_and_no_bic():
    table = small_panel(0)
    idle = pd.DataFrame({"policy": ["p2", "p2", "q"], "year": [1990, 2020, 2001], "x": 50.0})
    padded = pd.concat([table, idle.assign(years=0.0, n=0.0, cost=0.0)], ignore_index=True)
    values = random_parameters(FULL, table, 0)
    plain, fit = (FULL.fit(each, "given", parameters=values) for each in (table, padded))
    assert (fit.loglik, fit.bic) == pytest.approx((plain.loglik, plain.bic))
    pd.testing.assert_frame_equal(FULL.describe(padded), FULL.describe(table))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("n", 1.7, r"'n' is not a count in row 1 \(1.7\)"),
        ("n", -1, r"'n' is not a count in row 1 \(-1"),
        ("n", "two", r"'n' is not a number in row 1 \(two\)"),
        ("n", 0, "'cost' has an amount but no claim in row 1"),
        ("cost", -5, "'cost' is negative in row 1"),
        ("cost", np.inf, "'cost' is infinite in row 1"),
        ("years", 0, "'years' is zero although 'n' has claims in row 1.*remove them"),
        ("years", -1, "'years' is negative in row 1"),
        ("years", np.nan, "'years' is blank in row 1"),
        ("x", np.nan, "'x' is a covariate and is blank in row 1"),
        ("policy", None, "'policy' is blank in row 1"),
        ("year", np.nan, "'year' is blank in row 1"),
        ("year", 20077, "More than 1,000 periods pass between.*20077"),
    ],
)
def test_a_faulty_cell_is_named(column, value, message):
    table = small_panel(0).astype({column: object})
    table.loc[1, column] = value
    with pytest.raises(cz.DataError, match=message):
        FULL.describe(table)


def test_two_rows_for_one_period_are_named():
    table = small_panel(0)
    twice = pd.concat([table, table.loc[[2]].set_axis([77])])
    with pytest.raises(cz.DataError, match=r"rows 2 and 77 \(policy p1, year 200"):
        FULL.describe(twice)
    with pytest.raises(cz.DataError, match="with policy="):
        COUNTS.describe(table)


@pytest.mark.parametrize("recorded", [np.nan, 0.0])
def test_claims_without_an_amount_keep_their_count(recorded):
    table = small_panel(0)
    table.loc[1, "cost"] = recorded
    with pytest.warns(cz.DataWarning, match="claims but no amount in row 1"):
        _, fit, reference = given(FULL, table=table)
    assert fit.loglik == pytest.approx(reference.loglik(table))
    assert fit.diagnostics.ok
    assert "treated as missing" in fit.diagnostics.messages[-1]


def test_zeros_given_to_a_gamma_name_tweedie():
    table = pd.DataFrame({"cost": [0.0] * 18 + [5.0, 9.0]})
    with pytest.raises(cz.DataError, match=r"is zero in rows 0.*13 more.*Tweedie"):
        cz.HMM(amount=cz.Gamma("cost")).fit(table)


def test_the_callers_frame_is_neither_changed_nor_kept():
    table = small_panel(0)
    before = table.copy()
    _, fit, _ = given(FULL, table=table)
    premium = fit.forecast(1)
    pd.testing.assert_frame_equal(table, before)
    table["x"] = 9.0
    pd.testing.assert_frame_equal(fit.forecast(1), premium)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_other_dtypes_give_the_same_fit(backend):
    table, fit, _ = given(FULL)
    _, converted, _ = given(FULL, table=table.convert_dtypes(dtype_backend=backend))
    assert converted.loglik == pytest.approx(fit.loglik)


def test_misspelt_columns_and_empty_tables():
    with pytest.raises(cz.DataError, match=r"no column 'N'\. Did you mean 'n'"):
        cz.HMM(cz.Poisson("N")).fit(SERIES)
    with pytest.raises(cz.DataError, match="no rows"):
        COUNTS.fit(SERIES.head(0))
    with pytest.raises(cz.DataError, match="no value to fit"):
        COUNTS.fit(SERIES.assign(n=np.nan))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs count=, amount= or both"),
        ({"count": cz.Gamma("cost")}, "count= takes Poisson"),
        ({"count": "n"}, "count= takes Poisson"),
        ({"amount": cz.Poisson("n")}, "amount= takes Gamma"),
        ({"count": cz.Poisson("n"), "states": 0}, "states must be a whole number"),
        ({"count": cz.Poisson("n"), "initial": "stationery"}, "Did you mean 'stationary'"),
        ({"count": cz.Poisson("n"), "amount": cz.Gamma("c", claims="m")}, "must be one column"),
        ({"count": cz.Poisson("n"), "amount": cz.Gamma("c ~ n")}, "unknown at prediction"),
    ],
)
def test_an_impossible_model_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cz.HMM(**arguments)


def test_a_polars_frame_gives_the_same_fit():
    table, fit, _ = given(FULL)
    values = random_parameters(FULL, table, 0)
    converted = FULL.fit(pl.from_pandas(table), "given", parameters=values)
    assert converted.loglik == pytest.approx(fit.loglik)
    assert list(converted.predict(pl.from_pandas(table))["mean"]) == pytest.approx(
        list(fit.predict(table)["mean"])
    )
