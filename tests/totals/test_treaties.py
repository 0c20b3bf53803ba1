"""Layers, against brute force, and the year-loss table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from stated_books import (
    claim_by_claim,
    figures,
    lognormal_fit,
    lognormal_shock,
    poisson_fit,
    stated_sizes,
)

YEARS = 1_000_000
ROWS = pd.DataFrame({"rate": [3.0, 1.0], "scale": [1.0, 6.0], "deductible": [0.2, 1.0]})
TOWER = [
    cz.Layer(2, 3, aggregate_deductible=1, reinstatements=2, reinstatement_rate=[1, 0.5]),
    cz.Layer(5, 10, share=0.6, reinstatements=1, premium=2.5, name="second"),
    cz.Layer(15, share=0.9),
]


@pytest.fixture(scope="module")
def fits():
    return poisson_fit(), stated_sizes()


@pytest.fixture(scope="module")
def total(fits):
    shocks = {"frequency_shock": 0.2, "severity_shock": 0.2}
    return cz.aggregate(*fits, ROWS, deductible="deductible", treaty=TOWER, **shocks, seed=1)


def test_a_tower_agrees_with_brute_force(total):
    rng = np.random.default_rng(0)
    rates = np.outer(lognormal_shock(0.2, YEARS, rng), ROWS["rate"])
    year, paid = claim_by_claim(ROWS, rates, rng, severity_shock=0.2)
    gross, first, second, top = (
        np.bincount(year, np.clip(paid - low, 0, width), YEARS)
        for low, width in [(0, None), (2, 3), (5, 10), (15, None)]
    )
    first, second, top = np.clip(first - 1, 0, 9), 0.6 * np.minimum(second, 20), 0.9 * top
    restored = (np.minimum(first, 3) + 0.5 * np.clip(first - 3, 0, 3)) / 3
    pure = first.mean() / (1 + restored.mean())
    premiums = pure * restored, 2.5 * np.minimum(second, 6) / 6
    ceded = first + second + top
    expected = {"gross": gross, "ceded": ceded, "net": gross - ceded}
    for name, values in (expected | {"net_cost": gross - ceded + sum(premiums)}).items():
        assert_allclose(figures(getattr(total, name)), figures(values), rtol=0.01, err_msg=name)
    for layer, values in zip(total.layers.values(), (first, second, top), strict=True):
        assert_allclose(figures(layer), figures(values), rtol=0.01)
    table = total.treaty
    assert table.index.tolist() == ["3 xs 2", "second", "90% of unlimited xs 15"]
    assert_allclose(table["premium"], [pure, 2.5, top.mean()], rtol=0.01)
    assert_allclose(table["reinstatement_premium"], [*np.mean(premiums, axis=1), 0], rtol=0.01)
    assert_allclose(table["hit"], np.mean(np.array([first, second, top]) > 0, axis=1), rtol=0.01)
    assert_allclose(table["exhausted"], [np.mean(first == 9), np.mean(second == 12), 0], rtol=0.02)


def test_a_quota_share_scales_even_a_tail_too_heavy_to_simulate(fits):
    table = pd.DataFrame({"claim": stats.lomax(1.3).rvs(3000, 0)})
    heavy = cz.Mixture(cz.LogNormal("claim"), 1, tail_above=3).fit(table, "em", seed=1)
    total = cz.aggregate(fits[0], heavy, ROWS, treaty=cz.Layer(0, share=0.3), years=200_000, seed=1)
    assert np.isinf(total.net.sd())
    assert_allclose(
        [total.net.mean(), total.net.tvar(0.99)], 0.7 * figures(total)[[0, 3]], rtol=2e-3
    )
    plain = cz.aggregate(fits[0], heavy, ROWS, seed=1)
    assert_allclose(figures(total), figures(plain), rtol=2e-3)
    kept = cz.aggregate(fits[0], heavy, ROWS, treaty=cz.Layer(20), years=200_000, seed=1).net
    assert_allclose(figures(kept), figures(cz.aggregate(fits[0], heavy, ROWS, limit=20)), rtol=0.01)


def test_a_working_layer_on_thousands_of_claims(fits):
    rows, sizes = pd.DataFrame({"rate": [3_000.0]}), lognormal_fit()
    net = cz.aggregate(fits[0], sizes, rows, treaty=cz.Layer(1.5), years=100_000, seed=1).net
    assert_allclose(figures(net), figures(cz.aggregate(fits[0], sizes, rows, limit=1.5)), rtol=0.01)


@given(
    st.lists(st.floats(0.1, 30), min_size=2, max_size=4),
    st.floats(0.05, 1),
    st.integers(0, 3),
)
def test_every_year_adds_up_and_keeps_within_the_terms(fits, widths, share, reinstatements):
    starts = np.cumsum(widths)
    treaty = [
        cz.Layer(start, width, share=share, reinstatements=reinstatements)
        for start, width in zip(starts, widths[1:], strict=False)
    ]
    total = cz.aggregate(*fits, ROWS, treaty=treaty, seed=1)
    table = total.simulate(5_000)
    by_layer = table[list(total.layers)]
    assert_allclose(by_layer.sum(axis=1) + table["net"], table["gross"])
    assert (table >= 0).all(axis=None)
    assert (by_layer <= share * (reinstatements + 1) * np.array(widths[1:]) * (1 + 1e-12)).all(
        axis=None
    )
    prices = total.treaty
    assert_allclose(prices["premium"] + prices["reinstatement_premium"], prices["mean"])
    assert (np.abs(by_layer.mean() - prices["mean"]) < 5 * prices["sd"] / np.sqrt(5_000)).all()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_year_loss_table_survives_a_file(total, tmp_path, suffix):
    table = total.simulate(200, seed=3)
    pd.testing.assert_frame_equal(table, total.simulate(200, seed=3))
    cz.write_table(table, tmp_path / f"years.{suffix}")
    back = cz.read_table(tmp_path / f"years.{suffix}").set_index("year")
    assert list(back) == list(table)
    assert_allclose(back, table, rtol=1e-12)


def test_all_parts_can_be_shown(total):
    assert list(total.summary()) == ["gross", "ceded", "net", "net_cost"]
    assert "net_cost" in repr(total)
    assert "<table" in total.net._repr_html_()
    assert 0 < total.net.table.loc["VaR 99.5%", "error"] < 0.01 * total.net.quantile(0.995)
    assert {"ceded", "net"} < {line.get_label() for line in total.plot().axes[1].lines}
    assert "limit used up" in total.layers["3 xs 2"].plot().axes[0].get_title("left")
    assert total.net.plot().axes[1].lines[-1].get_xdata()[0] == total.net.quantile(0.995)
    with pytest.warns(cz.DataWarning, match="mostly noise"):
        total.net.quantile(1 - 1e-6)


def test_a_layer_above_every_limit_is_named(fits):
    total = cz.aggregate(
        *fits, ROWS, limit=10, treaty=cz.Layer(10, 5, reinstatements=1), years=5_000
    )
    assert "none reaches '5 xs 10'" in repr(total)
    assert not total.treaty.any(axis=None)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"share": -0.2}, "share must be above 0"),
        ({"share": 30}, "at most 1"),
        ({"attachment": -1}, "attachment must be a finite amount"),
        ({"attachment": "5m"}, "attachment must be one number"),
        ({"limit": 0}, "would pay nothing"),
        ({"limit": np.nan}, "limit must be"),
        ({"premium": -1}, "premium must be"),
        ({"reinstatements": 1.5}, "whole number"),
        ({"reinstatements": 1, "limit": None}, "nothing to reinstate"),
        ({"reinstatements": 1, "aggregate_limit": 20}, "only one"),
        ({"reinstatement_rate": 1}, "needs the number"),
        ({"reinstatements": 1, "reinstatement_rate": [1, 1]}, "2 rates for 1"),
        ({"reinstatements": 1, "reinstatement_rate": -1}, "reinstatement_rate must be"),
        ({"name": "net"}, "other than"),
    ],
)
def test_an_impossible_layer_is_refused(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cz.Layer(**{"attachment": 5, "limit": 5} | terms)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"treaty": [cz.Layer(5, 10), cz.Layer(10, 10, share=0.5)]}, "cede 150%"),
        ({"treaty": [cz.Layer(5, 5, share=0.5)] * 2}, "same name"),
        ({"treaty": [(5, 5)]}, "not a tuple"),
        ({"treaty": cz.Layer(5, 5), "aggregate_limit": 50}, "on a Layer"),
    ],
)
def test_an_impossible_treaty_is_refused(stated, message, fits):
    with pytest.raises((ValueError, TypeError), match=message):
        cz.aggregate(*fits, ROWS, **stated)
