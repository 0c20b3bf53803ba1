"""Edits against a GLM with offsets, and exhibits against sums made by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.isotonic import IsotonicRegression

import claimzoo as cz
from claimzoo.plotting import png
from portfolios import PREMIUM, RESPONSES, rating_book

BOOK = rating_book(1)


def tariff_of(terms, method="backfit"):
    model = cz.Credibility(cz.Poisson(f"n ~ {terms}", exposure="years"))
    return model.fit(BOOK, method, seed=1, progress=False).tariff()


@pytest.fixture(scope="module")
def tariff():
    return tariff_of("zone + region + C(brand)")


def test_rebasing_changes_no_premium_and_no_other_tariff(tariff):
    before, rebased = tariff["region"], tariff.rebase({"region": "W"})
    assert_allclose(rebased["region"].relativity, before.relativity / before.relativity["W"])
    assert_allclose(rebased.rate(BOOK), tariff.rate(BOOK))
    pd.testing.assert_frame_equal(tariff["region"], before)


def test_the_base_is_the_premium_of_one_risk_even_with_a_pair():
    tariff = tariff_of("region * zone + age * flag")
    for each in (tariff, tariff.rebase({"region": "S", "age": 30})):
        risk = {name: [each[name].base.idxmax()] for name in ("region", "zone", "age", "flag")}
        assert each.rate(pd.DataFrame(risk), per_unit=True).item() == pytest.approx(each.base)
    # The interaction leaves the usual levels of its columns to their own tables.
    assert_allclose(tariff["region:zone"].relativity["N"], 1)


def test_rounding_keeps_the_total(tariff):
    rounded = tariff.round(1)
    assert rounded["brand"].relativity.equals(tariff["brand"].relativity.round(1))
    by_hand = rounded.base * BOOK.years
    for name in rounded:
        by_hand *= BOOK[name].map(rounded[name].relativity)
    assert_allclose(rounded.rate(BOOK), by_hand)
    assert by_hand.sum() == pytest.approx(BOOK.n.sum())


def test_the_rest_is_rebalanced_as_a_glm_with_an_offset_is(tariff):
    fixed = tariff.fix("region", {"E": 3.0})
    relativities = fixed["region"].relativity
    assert_allclose(relativities, tariff["region"].relativity.mask(relativities.index == "E", 3))
    held = BOOK.years * BOOK.region.map(relativities)
    glm = smf.glm("n ~ zone + C(brand)", BOOK, family=sm.families.Poisson(), exposure=held).fit()
    assert_allclose(fixed.rate(BOOK), glm.fittedvalues, rtol=1e-5)
    assert_allclose(fixed["region"].fitted, tariff["region"].relativity)
    assert fixed.monotone("brand", "increasing")["region"].relativity["E"] == 3
    only_base = tariff.fix("region", {"E": 3.0}, rebalance="base")
    assert_allclose(only_base["brand"].relativity, tariff["brand"].relativity)
    assert only_base.rate(BOOK).sum() == pytest.approx(BOOK.n.sum())


def test_a_table_that_would_undo_an_edit_is_left_alone():
    rows = BOOK.assign(town=BOOK.region + BOOK.brand.astype(str))
    model = cz.Credibility(cz.Poisson("n ~ region + zone + (1|town)", exposure="years"))
    tariff = model.fit(rows, "backfit").tariff()
    fixed = tariff.fix("region", {"E": 5.0})
    assert_allclose(fixed["town"].relativity, tariff["town"].relativity)
    assert fixed.notes[-1] == "region has E at 5. Rebalanced by the base and zone."


@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
def test_monotone_is_isotonic_regression(tariff, direction):
    before = tariff["brand"].relativity
    weight = tariff.rate(BOOK).groupby(BOOK.brand).sum() / before
    isotonic = IsotonicRegression(increasing=direction == "increasing")
    expected = isotonic.fit_transform(before.index, before, sample_weight=weight)
    after = tariff.monotone("brand", direction)
    assert_allclose(after["brand"].relativity, expected / expected[tariff["brand"].base])
    assert after.rate(BOOK).sum() == pytest.approx(BOOK.n.sum())


def test_a_pair_can_break_a_monotone_curve_until_it_is_monotone_too():
    tariff = tariff_of("walk(age) + pair(age, zone) + log(value)", "laplace")
    with pytest.warns(cz.DataWarning, match="'age' is also in 'age:zone'"):
        once = tariff.monotone("age", "decreasing")
    both = once.monotone("age:zone", "decreasing", along="age")
    for zone in "abc":
        rows = pd.DataFrame({"age": range(10, 99), "zone": zone, "value": 1e4})
        assert (np.diff(both.rate(rows, per_unit=True)) <= 1e-12).all()
    assert both.rate(BOOK).sum() == pytest.approx(tariff.rate(BOOK).sum())
    assert png(both.plot())


def test_an_additive_tariff_keeps_its_weighted_totals():
    tariff = cz.Credibility(RESPONSES["normal"], ["brand"]).fit(BOOK, "backfit").tariff()
    edited = tariff.monotone("brand", "increasing").fix("brand", {"(other)": -1})
    moved = (edited.rate(BOOK) - tariff.rate(BOOK)) * BOOK.years
    assert_allclose(moved.groupby(BOOK.zone).sum(), 0, atol=1e-3)
    assert edited.round(1)["brand"].relativity["(other)"] == -1
    total = tariff.actual_vs_expected().table.iloc[0]
    assert total.actual == pytest.approx(BOOK.ratio @ BOOK.years)
    assert total.lower < 0 < total.upper


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda t: t["zones"], "Did you mean 'zone'"),
        (lambda t: t.rebase({"zone": "q"}), "has no row 'q'"),
        (lambda t: t.rebase("zone"), "takes a dict"),
        (lambda t: t.fix("region", {"N": 2}), "is the base row"),
        (lambda t: t.fix("region", {"E": 0}), "must be a positive number"),
        (lambda t: t.fix("region", {"E": 0.001}).round(2), "would round to zero"),
        (lambda t: t.monotone("brand", "up"), "direction='up' is not available"),
        (lambda t: t.round(1.5), "decimals must be a whole number"),
        (lambda t: t.to_excel("tariff.csv"), r"must end in \.xlsx"),
        (lambda t: t.dislocation(BOOK, "n"), "'n' is zero"),
        (lambda t: t.dislocation(BOOK, BOOK.years[::-1]), "not on the index"),
        (lambda t: t.dislocation(BOOK, "years", bands=[0.1, 0]), "rising changes"),
        (lambda t: t.actual_vs_expected(by="colour"), "no column 'colour'"),
    ],
)
def test_a_slip_is_named(tariff, edit, message):
    with pytest.raises((ValueError, TypeError), match=message):
        edit(tariff)


def test_actual_against_expected_has_the_totals_of_each_level():
    fit, rows = PREMIUM.fit(BOOK, "backfit"), rating_book(2)
    exhibit = fit.tariff().actual_vs_expected(rows, by=["region", "value"])
    by_hand = rows.assign(expected=fit.predict(rows)["mean"]).groupby("region")
    expected = by_hand[["years", "cost", "expected"]].sum()
    assert_allclose(exhibit.table.loc["region"].iloc[:, :3], expected)
    assert_allclose(exhibit.table.loc["value", "exposure"], rows.years.sum() / 10, rtol=0.02)
    assert png(exhibit.plot())


def test_its_intervals_are_near_the_exact_poisson_ones_and_cover(tariff):
    rows = rating_book(2, 20_000).assign(batch=lambda rows: (rows.index // 40).astype(str))
    rows["n"] = np.random.default_rng(1).poisson(tariff.rate(rows))
    table = tariff.actual_vs_expected(rows, by=["zone", "batch"]).table
    zones, batches = table.loc["zone"], table.loc["batch"]
    exact = stats.chi2.ppf(0.95, 2 * zones.actual + 2) / 2 / zones.expected
    assert_allclose(zones.upper - zones.ratio, exact - zones.ratio, rtol=0.05)
    assert 0.88 < ((batches.lower < 1) & (batches.upper > 1)).mean() < 0.97


def test_the_dislocation_sorts_the_changes_into_bands(tariff):
    change = np.resize([-0.3, 0.0, 0.07, 0.1], len(BOOK))
    rows = BOOK.assign(now=tariff.rate(BOOK) / (1 + change))
    exhibit = tariff.dislocation(rows, "now", by="zone", bands=[-0.1, 0.05, 0.1])
    bands = exhibit.table.loc["(change)"]
    assert list(bands.index) == ["below -10%", "-10% to +5%", "+5% to +10%", "+10% and above"]
    assert_allclose(bands.change, [-0.3, 0, 0.07, 0.1], atol=1e-12)
    assert_allclose(bands.exposure, rows.years.groupby(change).sum())
    assert_allclose(exhibit.table.loc["zone", "current"], rows.groupby("zone").now.sum())
    level = tariff.dislocation(rows, "now", same_total=True).table.change.iloc[0]
    assert level == pytest.approx(0, abs=1e-12)
    assert tariff.round(3).dislocation(BOOK, tariff).table.share["(change)", "-5% to +5%"] == 1
    assert png(exhibit.plot())


def test_the_tariff_leads_a_report(tmp_path):
    rows = BOOK.assign(zone=BOOK.zone.replace("a", "<b>a</b>"))
    model = cz.Credibility(cz.Poisson("n ~ zone * x + bs(age, df=4)", exposure="years"))
    comparison = cz.compare({"glm": model.fit(rows[:1500], "backfit")}, rows[1500:])
    page = comparison.to_html(tmp_path / "page.html").read_text("utf-8")
    headings = ["<h3>Tariff", "<summary>zone:x", "<h3>Actual against expected", "<h2>The evidence"]
    assert sorted(headings, key=page.index) == headings
    assert "per unit</th>" not in page
    assert "<b>" not in page
