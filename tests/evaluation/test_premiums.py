import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

import claimzoo as cz
from claimzoo.plotting import png


def book(seed, rows=2_000):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"rate": rng.choice([0.1, 0.2, 0.5, 1.5], rows), "years": rng.uniform(0.1, 1, rows)}
    )
    return table.assign(
        premium=table.rate * table.years, loss=rng.poisson(table.rate * table.years)
    )


@pytest.mark.parametrize("seed", range(5))
def test_gini_is_the_pairwise_statistic_with_ties_counted_half(seed):
    table = book(seed, 300)
    signs = np.sign(np.subtract.outer(table.rate.to_numpy(), table.rate.to_numpy()))
    exact = table.loss @ signs @ table.years / (table.loss.sum() * table.years.sum())
    for rows in (table, table.sort_values("loss")):
        found = cz.lorenz(rows.loss, rows.premium, exposure=rows.years, seed=1)
        assert found.gini["gini"].item() == pytest.approx(exact)
        assert len(found.curves["predicted"]) == 5


def test_the_three_curves_answer_their_own_questions():
    table = book(0, 50_000)
    flat = table.years * table.loss.sum() / table.years.sum()
    both = {"flat": flat, "true": table.premium}
    usual = cz.lorenz(table.loss, both, exposure=table.years, bootstrap=50, seed=1).gini
    assert usual.loc["flat", "gini"] == 0
    assert usual.loc["true", "difference_lower"] > 0.4
    calibrated = cz.lorenz(table.loss, table.premium, against="premium", bootstrap=50, seed=1).gini
    assert abs(calibrated["gini"].item()) < 0.02
    over_flat = cz.lorenz(table.loss, table.premium, against="base", base=flat, bootstrap=1).gini
    assert over_flat["gini"].item() == pytest.approx(usual.loc["true", "gini"])


def test_the_bootstrap_interval_has_the_width_of_the_sampling_error():
    results = [
        cz.lorenz(t.loss, t.premium, exposure=t.years, bootstrap=100, seed=1).gini
        for t in map(book, range(80))
    ]
    ginis = pd.concat(results)
    assert (ginis.upper - ginis.lower).mean() == pytest.approx(
        2 * 1.645 * ginis.gini.std(), rel=0.25
    )


@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
def test_errors_are_those_of_scikit_learn(power):
    table = book(0).query("loss > 0" if power == 2 else "loss >= 0")
    found = cz.prediction_errors(table.loss, table.premium, exposure=table.years, power=power).iloc[
        0
    ]
    pair, weight = (table.loss / table.years, table.rate), {"sample_weight": table.years}
    assert found["deviance"] == pytest.approx(
        metrics.mean_tweedie_deviance(*pair, power=power, **weight)
    )
    assert found["mse"] == pytest.approx(metrics.mean_squared_error(*pair, **weight))
    assert found["mae"] == pytest.approx(metrics.mean_absolute_error(*pair, **weight))


def test_risk_ratios_ignore_the_overall_level():
    chart = cz.risk_ratios(
        [1, 3, 4], {"a": [2, 2, 4], "dear": [30, 30, 20]}, pd.Series([False, False, True])
    )
    assert_allclose(chart.table, [[4, 1, 2 / 3], [4, 1, 2]])
    assert_allclose(chart.errors.loc["dear"], [(1 / 3 + 1) / 2, (1 / 9 + 1) / 2])
    assert png(chart.plot())


def test_lift_keeps_ties_together_and_loses_nothing():
    table = book(0)
    chart = cz.lift(table.loss, table.premium, exposure=table.years)
    assert_allclose(chart.table["expected"], [0.1, 0.2, 0.5, 1.5])
    assert chart.table.actual @ chart.table.exposure == pytest.approx(table.loss.sum())
    double = cz.double_lift(
        table.loss, {"flat": table.years, "true": table.premium}, exposure=table.years
    )
    assert_allclose(double.table["true"], [1.5, 0.5, 0.2, 0.1])
    assert all(png(each.plot()) for each in (chart, double, cz.lorenz(table.loss, table.premium)))


@pytest.mark.parametrize(
    ("predicted", "message"),
    [
        ([1, 2], "one value for each of 3 rows"),
        ([1, np.nan, 2], "is blank in row 1"),
        ([1, -1, 2], "is negative in row 1"),
        (pd.Series([1, 2, 3], index=[2, 1, 0]), "not on the index of actual"),
    ],
)
def test_faulty_predictions_are_named(predicted, message):
    with pytest.raises(cz.DataError, match=message):
        cz.lorenz(pd.Series([0, 1, 2]), predicted)


def test_a_policys_repeated_rows_do_not_narrow_a_gini():
    rng = np.random.default_rng(0)
    premium = rng.lognormal(size=300)
    actual = rng.poisson(premium)
    once = cz.lorenz(actual, premium, seed=1).gini
    copies = cz.lorenz(actual.repeat(9), premium.repeat(9), cluster_by=np.arange(2700) // 9, seed=1)
    pd.testing.assert_frame_equal(copies.gini, once)
