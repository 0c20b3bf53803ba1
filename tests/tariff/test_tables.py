"""The tables against `predict`, against statsmodels, and against the draws themselves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import claimzoo as cz
from portfolios import PREMIUM, RESPONSES, rating_book

QUICK = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def book():
    return rating_book(1)


@pytest.fixture(scope="module")
def new():
    return rating_book(2, 500)


def frequency(terms, **options):
    return cz.Credibility(cz.Poisson(f"n ~ {terms}", exposure="years"), **options)


def assert_rates_as_predicted(fit, rows, each, total=1e-3):
    rated, predicted = fit.tariff().rate(rows), fit.predict(rows)["mean"]
    pd.testing.assert_series_equal(rated, predicted, rtol=each, atol=0, check_names=False)
    assert rated.sum() == pytest.approx(predicted.sum(), rel=total)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("1", []),
        ("0 + zone + x", ["zone", "x"]),
        ("bs(age, df=5) + I(age > 60) + log(value)", ["age", "value"]),
        ("poly(value, 2) + I(value > 20000) + C(brand, Sum)", ["value", "brand"]),
        ("year * zone + flag", ["year", "zone", "flag", "year:zone"]),
        ("age:log(value) + zone:flag:x", ["age:value", "zone:flag:x"]),
        ("C(age // 20) + offset(log(value / 1000))", ["age", "value"]),
        ("year + (1|year) + (1|region/brand)", ["year", "region", "region:brand"]),
    ],
)
def test_a_point_fit_is_tabulated_term_by_term(book, new, terms, names):
    fit = frequency(terms).fit(book, "backfit")
    assert list(fit.tariff().tables) == names
    assert_rates_as_predicted(fit, book, each=5e-3, total=1e-9)
    assert_rates_as_predicted(fit, new[new.value.between(*book.value.agg(["min", "max"]))], 5e-3)


@pytest.mark.parametrize(
    "terms",
    [
        "walk(age) + s(log(value)) + pair(age, zone) + walk(grade)",
        "s(age, value) + walk(day) + walk(log(value)) + x",
        "walk(value) + log(value) + s(day) + pair(grade, C(brand))",
        "x + (1|region) + (0 + x|region)",
    ],
)
def test_a_posterior_is_tabulated_with_its_total(book, new, terms):
    fit = frequency(terms).fit(book, "laplace", **QUICK)
    assert_rates_as_predicted(fit, book, each=0.05, total=1e-9)
    assert_rates_as_predicted(fit, new[new.value.between(*book.value.agg(["min", "max"]))], 0.05)


@pytest.mark.parametrize("name", RESPONSES)
def test_every_family_is_on_the_scale_of_predict(book, new, name):
    fit = cz.Credibility(RESPONSES[name], ["brand"]).fit(book, "backfit")
    assert_rates_as_predicted(fit, new[new.n <= book.n.max()], each=1e-6, total=1e-6)
    if name in ("gamma", "lognormal"):
        severity = fit.predict(new, of="severity")["mean"]
        assert_allclose(fit.tariff().rate(new.drop(columns="n"), per_unit=True), severity)
        with pytest.raises(cz.DataError, match=r"column 'n', which the table lacks.*per_unit"):
            fit.tariff().rate(new.drop(columns="n"))


def test_a_pure_premium_has_one_table_for_a_column_of_both_parts(book, new, tmp_path):
    fit = PREMIUM.fit(book, "laplace", **QUICK)
    tariff = fit.tariff()
    assert list(tariff) == ["zone", "x", "region", "brand"]
    assert_rates_as_predicted(fit, new, each=0.01)
    for name in ("zone", "brand"):
        rated, predicted = tariff.rate(book), fit.predict(book)["mean"]
        assert_allclose(rated.groupby(book[name]).sum(), predicted.groupby(book[name]).sum(), 1e-6)
    exposure = book.groupby("brand").years.sum()
    assert_allclose(tariff["brand"]["exposure"], [*exposure, 0])
    assert tariff["brand"]["base"].idxmax() == exposure.idxmax()
    draws = fit.posterior["count_brand_effect"].values + fit.posterior["amount_brand_effect"].values
    ratios = np.exp(draws - draws[..., [exposure.idxmax()]])
    expected = np.quantile(ratios, [0.05, 0.95], axis=(0, 1)).T
    assert_allclose(tariff["brand"][["lower", "upper"]][:-1], expected, rtol=1e-5)
    base = pd.DataFrame({name: [tariff[name]["base"].idxmax()] for name in tariff}).assign(years=1)
    assert_allclose(tariff.base_interval, fit.predict(base).iloc[0, 1:], rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit.nc").tariff()["brand"], tariff["brand"])


def test_a_glm_has_the_relativities_and_bounds_of_statsmodels(book):
    tariff = frequency("zone + age").fit(book, "backfit").tariff(interval=0.8)
    tariff = tariff.rebase({"zone": "b", "age": 40})
    formula, poisson = "n ~ C(zone, Treatment('b')) + I(age - 40)", sm.families.Poisson()
    glm = smf.glm(formula, book, family=poisson, exposure=book.years).fit()
    expected = np.exp(np.c_[glm.params, glm.conf_int(0.2)])
    figures = ["relativity", "lower", "upper"]
    assert_allclose([tariff.base, *tariff.base_interval], expected[0], rtol=1e-5)
    assert_allclose(tariff["zone"].loc[["a", "c"], figures], expected[1:3], rtol=1e-5)
    assert_allclose(tariff["age"].loc[50, figures].astype(float), expected[3] ** 10, rtol=1e-5)


def test_new_levels_take_the_last_row(book, new):
    fit = frequency("zone + (1|brand/region)").fit(book, "laplace", **QUICK)
    assert fit.tariff()["brand:region"].index[-1] == ("(other)", "(other)")
    for rows in (new.assign(brand=99), new.assign(region="X")):
        assert_rates_as_predicted(fit, rows, each=0.03, total=5e-3)
    with pytest.raises(cz.DataError, match="'zone' has a new level"):
        fit.tariff().rate(new.assign(zone="q"))
    with pytest.raises(cz.DataError, match="'brand' is blank"):
        fit.tariff().rate(new.assign(brand=np.nan))


def test_beyond_its_ends_a_table_follows_the_model_or_says_so(book, new):
    fit = frequency("year + (1|year) + log(value) + poly(age, 2)").fit(book, "backfit")
    assert_rates_as_predicted(fit, new.assign(year=2031, value=new.value * 50), each=1e-6)
    with pytest.warns(cz.DataWarning, match="'age' is beyond its table"):
        far = fit.tariff().rate(new.assign(age=120))
    assert_allclose(far, fit.tariff().rate(new.assign(age=fit.tariff()["age"].index[-1])))


def test_next_year_carries_the_uncertainty_of_the_trend(book):
    fit = frequency("year + zone").fit(book.head(60), "laplace", **QUICK)
    assert_rates_as_predicted(fit, book.head(60).assign(year=2021), each=0.03, total=3e-3)


def test_a_blank_has_a_row(book, new):
    def with_blanks(rows):
        blank = {"age": rows.age.mask(rows.index % 7 == 0), "zone": rows.zone.mask(rows.x == 1)}
        return rows.assign(**blank, value=rows.value.mask(rows.index % 5 == 0))

    model = frequency("walk(age) + s(value) + pair(age, zone) + walk(grade)", blank_levels=True)
    fit = model.fit(with_blanks(book), "laplace", **QUICK)
    assert fit.tariff()["age"].loc["(blank)", "exposure"] == book.years[::7].sum()
    assert list(fit.tariff()["zone"].index[-2:]) == ["(blank)", "(other)"]
    assert_rates_as_predicted(fit, with_blanks(new), each=0.05)
    assert_rates_as_predicted(fit, new.assign(grade=None), each=0.05, total=0.01)


def test_a_fit_to_cells_has_the_tariff_of_its_rows(book, new, tmp_path):
    book.to_parquet(tmp_path / "book.parquet")
    model = cz.PurePremium(
        frequency("bs(age, df=4) + (1|brand) + offset(log(value / 1e4))"), PREMIUM.severity_model
    )
    fit = model.fit(tmp_path / "book.parquet", "backfit")
    assert_rates_as_predicted(fit, new, each=1e-4, total=1e-4)
    with pytest.raises(ValueError, match="no single rows"):
        fit.tariff().actual_vs_expected()
    curved = frequency("zone + offset(np.sqrt(x))").fit(tmp_path / "book.parquet", "backfit")
    with pytest.raises(cz.DataError, match="does not keep the values of 'x'"):
        curved.tariff()


def test_dtypes_and_the_order_of_rows_change_nothing(book, new):
    def odd(rows):
        kinds = {"zone": "category", "age": "UInt8", "brand": "int16[pyarrow]", "flag": "boolean"}
        return rows.astype(kinds | {"x": "float32", "region": object}).iloc[::-1]

    model = frequency("zone + bs(age, df=4) + flag + x + (1|region/brand)")
    plain, other = (model.fit(rows, "backfit").tariff() for rows in (book, odd(book)))
    for name in plain:
        pd.testing.assert_frame_equal(plain[name], other[name], rtol=1e-5)
    assert_allclose(plain.rate(odd(new))[::-1], other.rate(new.set_index("zone")), rtol=1e-5)


def test_a_large_book_is_balanced_on_a_sample():
    rows = rating_book(3, 45_000)
    fit = frequency("walk(age) + log(value) + (1|region/brand)").fit(rows, "laplace", **QUICK)
    assert_rates_as_predicted(fit.thin(100), rows, each=0.01, total=1e-4)
