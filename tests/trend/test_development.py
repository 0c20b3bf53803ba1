import math

import numpy as np
import pytest

import claimzoo as cz
from claimzoo import cape_cod_weights

RATIO = cz.Tweedie("loss_ratio", weights="used_premium", power=1.9)


@pytest.fixture(scope="module")
def chainladder():
    return pytest.importorskip("chainladder")


@pytest.fixture(scope="module")
def triangle(chainladder):
    return chainladder.load_sample("clrd").groupby("LOB").sum()[["CumPaidLoss", "EarnedPremNet"]]


def test_the_limits_of_credibility_are_chainladders_own_methods(chainladder, triangle):
    paid, premium = (triangle.loc["wkcomp"][name] for name in triangle.columns)
    table = cape_cod_weights(paid, premium=premium)
    model = cz.Trend(RATIO, time="origin")
    none, full = (model.fit(table, "elastic_net", penalty=p).predict(table) for p in (math.inf, 0))
    cape_cod = chainladder.CapeCod().fit(paid, sample_weight=premium.latest_diagonal)
    np.testing.assert_allclose(none["mean"], cape_cod.apriori_.values.ravel(), rtol=1e-10)
    ultimate = chainladder.Chainladder().fit(paid).ultimate_.values.ravel()
    np.testing.assert_allclose(full["mean"] * table["premium"], ultimate, rtol=1e-7)


def test_a_triangle_of_several_lines_keeps_its_own_pattern_and_tail(chainladder, triangle):
    paid = chainladder.TailConstant(1.05).fit_transform(triangle["CumPaidLoss"])
    table = cape_cod_weights(paid, premium=triangle["EarnedPremNet"])
    ultimate = chainladder.Chainladder().fit(paid).ultimate_.values.ravel()
    np.testing.assert_allclose(table["losses"] * table["development"], ultimate)
    named = cape_cod_weights(triangle, losses="CumPaidLoss", premium="EarnedPremNet")
    np.testing.assert_allclose(1.05 * named["loss_ratio"], table["loss_ratio"])
    assert named["LOB"].nunique() == 6
    with pytest.raises(cz.DataError, match="CumPaidLoss"):
        cape_cod_weights(triangle, losses="paid")


def test_segments_without_credibility_for_changes_get_their_own_cape_cod():
    table = cape_cod_weights(cz.datasets.korn("case_study", seed=1))
    model = cz.Trend(RATIO, time="year", segments=["segment", "subsegment"])
    flat = model.fit(table, "elastic_net", penalty=0, relative_credibility=0)
    totals = table.groupby("subsegment")[["losses", "used_premium"]].transform("sum")
    np.testing.assert_allclose(
        flat.predict(table)["mean"], totals.losses / totals.used_premium, 1e-7
    )
    full = model.fit(table, "elastic_net", penalty=0)
    np.testing.assert_allclose(full.predict(table)["mean"], table["loss_ratio"], 1e-7)


def test_a_factor_or_premium_of_zero_is_refused():
    table = cz.datasets.korn("case_study", seed=1)
    table.loc[4, "development"] = 0
    with pytest.raises(cz.DataError, match="'development' is zero in row 4"):
        cape_cod_weights(table)


def test_schedule_p_has_the_228_complete_insurer_lines(chainladder):
    table = cz.datasets.schedule_p()
    assert table.groupby(["line", "insurer"]).size().tolist() == [10] * 228
    assert round(table["loss_ratio"].max()) == 94
    assert len(cz.datasets.schedule_p(complete=False)) > len(table)


@pytest.mark.parametrize(("scenario", "rmse"), [("no_outliers", 0.84), ("outliers", 1.30)])
def test_the_simulators_give_the_plain_mean_the_papers_error(scenario, rmse):
    table = cz.datasets.korn(scenario, series=4000, seed=1)
    error = table.groupby("series")["observed"].transform("mean") - table["true"]
    assert np.sqrt((error**2).groupby(table["series"]).mean()).mean() == pytest.approx(
        rmse, rel=0.08
    )
