"""How a trend reads tables and arguments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import preliz as pz
import pytest

import claimzoo as cz
from trend.books import NESTED, RESPONSES, book, quick

COUNTS = cz.Trend(RESPONSES["poisson"], **NESTED)


def levels(table, model=COUNTS):
    return model.fit(table, "elastic_net", seed=1, repeats=1).smoothed()["mean"]


def log_posterior(table):
    compiled = COUNTS._bind(table).compile()
    return compiled(np.zeros(compiled.size))[0]


def test_blank_and_absent_agree_and_zero_is_data():
    table = book()
    is_gap = table["year"].isin([2001, 2004])
    blank, zero = (table.assign(claims=table["claims"].mask(is_gap, v)) for v in (np.nan, 0))
    pd.testing.assert_series_equal(levels(blank), levels(table[~is_gap]))
    assert log_posterior(blank) == log_posterior(table[~is_gap]) != log_posterior(zero)
    assert levels(blank).index.unique("year").tolist() == list(range(2002, 2009))


def test_row_order_does_not_matter_and_the_table_is_unchanged():
    table = book(years=12).query("insurer == 0 or year > 2009").drop(index=[46, 47])
    shuffled = table.sample(frac=1, random_state=0)
    before = shuffled.copy()
    pd.testing.assert_series_equal(levels(shuffled), levels(table), rtol=1e-6)
    assert log_posterior(shuffled) == pytest.approx(log_posterior(table))
    pd.testing.assert_frame_equal(shuffled, before)


def test_zero_exposure_changes_nothing_unless_it_has_a_claim():
    table = book()
    idle = table.iloc[[0]].assign(year=2012, premium=0.0, claims=0).set_axis([99])
    assert log_posterior(pd.concat([table, idle])) == log_posterior(table)
    with pytest.raises(cz.DataError, match=r"row 99.*Give these rows their exposure"):
        COUNTS.describe(pd.concat([table, idle.assign(claims=1)]))


@pytest.mark.parametrize(
    ("periods", "following"),
    [
        ([2001, 2002, 2004, 2005], "2006"),
        (["2019Q3", "2019Q4", "2020Q2", "2020Q3"], "2020Q4"),
        ([201910, 201911, 202001, 202002], "202003"),
        (pd.to_datetime(["2019-10-31", "2019-11-30", "2020-01-31", "2020-02-29"]), "2020-03-31"),
        (pd.to_datetime(["2016-07-01", "2017-07-01", "2019-07-01", "2020-07-01"]), "2021-07-01"),
    ],
)
def test_periods_of_every_kind_keep_their_gap(periods, following):
    table = pd.DataFrame({"t": periods, "y": [1.0, 2.0, 4.0, 5.0]})
    model = cz.Trend(cz.Normal("y"), time="t", walk=False, drift=True)
    forecast = model.fit(table, "elastic_net", penalty=0).forecast(1)
    assert forecast.index.astype(str).tolist() == [following]
    assert forecast["mean"].item() == pytest.approx(6)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("claims", 1.7, r"'claims' is not a count in row 3 \(1.7\)"),
        ("claims", -1, "'claims' is not a count in row 3"),
        ("year", 2001, r"rows 0 and 3 \(line home, insurer 0, year 2001.0\).*segments= or policy="),
        ("year", 20004, "More than 1,000 periods pass"),
        ("insurer", np.nan, "'insurer' is blank in row 3"),
        ("x", np.nan, "'x' is a covariate and is blank in row 3"),
        ("premium", -1, "'premium' is negative in row 3"),
    ],
)
def test_bad_rows_are_named(column, value, message):
    table = book().astype({column: float})
    table.loc[3, column] = value
    with pytest.raises(cz.DataError, match=message):
        COUNTS.describe(table)


def test_amounts_and_their_claims_must_agree():
    model, table = cz.Trend(RESPONSES["gamma"], **NESTED), book().query("claims > 0")
    with pytest.warns(cz.DataWarning, match="has claims but no amount"):
        model.describe(table.assign(cost=table["cost"].mask(table["year"] == 2003)))
    with pytest.raises(cz.DataError, match="has an amount but no claim"):
        model.describe(table.assign(claims=0))
    with pytest.raises(cz.DataError, match="Tweedie"):
        replace(model, response=cz.Gamma("cost")).describe(book())


def test_a_table_with_nothing_to_follow_is_refused():
    with pytest.raises(cz.DataError, match="two or more periods"):
        COUNTS.describe(book(years=1))
    with pytest.raises(cz.DataError, match="zero in every row"):
        COUNTS.describe(book().assign(claims=0))


def test_mostly_zero_losses_sample_cleanly():
    rng = np.random.default_rng(0)
    policy, year = np.indices((40, 5)).reshape(2, -1)
    loss = rng.gamma(2 * rng.poisson(0.1, 200), 500)
    table = pd.DataFrame({"policy": policy, "year": year, "loss": loss})
    fit = quick(cz.Trend(cz.Tweedie("loss"), time="year", policy="policy"), table)
    assert fit.smoothed()["mean"].mean() == pytest.approx(loss.mean(), rel=0.3)
    assert (fit.simulate(table) == 0).mean() == pytest.approx((loss == 0).mean(), abs=0.03)


def test_rows_without_a_lag_are_reported_and_planned_covariates_are_used():
    model = replace(COUNTS, lags={"x": 2})
    with pytest.warns(cz.DataWarning, match="no earlier value for rows 0 .2001., 1 .2002."):
        fit = model.fit(book(), "elastic_net", penalty=0.01)
    with pytest.raises(cz.DataError, match="has no 'x' from 2 earlier"):
        fit.predict(book().head(1).assign(year=2011))
    planned = book(years=9).assign(claims=lambda t: t["claims"].where(t["year"] < 2009))
    future = COUNTS.fit(planned, "elastic_net", penalty=0.01).future_rows(1)
    np.testing.assert_allclose(future["x"], planned.query("year == 2009")["x"])


def test_new_rows_match_segments_of_another_type_and_cannot_look_back():
    table = book()
    fit = COUNTS.fit(table, "elastic_net", penalty=0.001)
    for kind in (str, float):
        assert fit.predict(table.astype({"insurer": kind})).equals(fit.predict(table))
    with pytest.raises(cz.DataError, match="The fit starts at 2001"):
        fit.predict(table.assign(year=2000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "yaer"}, "Did you mean 'year'"),
        ({"priors": {"step_scal": pz.HalfNormal(1)}}, "Did you mean 'step_scale'"),
        ({"walk": ["lines"]}, "Did you mean 'line'"),
        ({"lags": {"z": 1}}, "covariates of the formula"),
        ({"varying": "z"}, "numeric terms of the formula"),
        ({"momentum": "learn"}, "unless it is 'auto'"),
        ({"walk": False, "momentum": 0.5}, "has none"),
        ({"policy": "line"}, "two roles"),
        ({"segments": (), "shared_walk": True}, "needs segments"),
        ({"preset": "paper"}, "'korn'"),
        ({"response": cz.Poisson("claims ~ 0 + x")}, "keeps the intercept"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        replace(COUNTS, **options).describe(book())
