"""Walks and pairs, and what they share with curves: formulas, columns, blanks and both samplers."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.priors.parameters import draw_from_priors
from claimzoo.terms.linked.axis import Axis
from portfolios import assert_compiled_is_built, portfolio

RNG = np.random.default_rng(0)
BOOK = pd.DataFrame(
    {
        "age": RNG.integers(18, 60, 4_000),
        "value": RNG.lognormal(9, 1, 4_000).round(),
        "brand": RNG.choice(list("abcdef"), 4_000),
    }
)
BOOK["n"] = RNG.poisson(np.exp((BOOK.age < 30) * (0.4 + 0.7 * (BOOK.brand == "a"))))
BOOK["cost"] = RNG.gamma(2 * BOOK.n, BOOK.value**0.3)
ALL = "walk(age) + s(log(value)) + pair(age, brand)"


def fitted(terms, rows=BOOK, **settings):
    return cz.Credibility(cz.Poisson(f"n ~ {terms}"), **settings).fit(rows, "laplace", seed=1)


@pytest.fixture(scope="module")
def fit():
    return fitted(ALL)


def test_a_walks_prior_has_independent_steps_and_an_average_near_zero():
    problem = cz.Credibility(cz.Poisson("n ~ walk(age)"))._bind(BOOK)
    drawn = draw_from_priors(problem.parameters, 20_000, np.random.default_rng(0))
    standard = drawn["walk(age)_effect"][0] / drawn["walk(age)_sd"].T
    assert_allclose(np.cov(np.diff(standard).T), np.eye(41), atol=0.05)
    by_row = standard[:500, BOOK.age - 18]
    assert by_row.mean(axis=1).std() < 0.06 * by_row.std()


def test_a_normal_walk_is_the_kalman_smoother():
    import preliz as pz
    import statsmodels.api as sm

    level = np.random.default_rng(1).normal(0, 0.3, 40).cumsum()
    rows = pd.DataFrame({"x": range(40), "y": level + np.random.default_rng(2).normal(0, 0.5, 40)})
    known = {
        "walk(x)_sd": pz.LogNormal(np.log(0.3), 1e-3),
        "sigma": pz.LogNormal(np.log(0.5), 1e-3),
    }
    fit = cz.Credibility(cz.Normal("y ~ walk(x)"), priors=known).fit(rows, "laplace", seed=1)
    smoothed = sm.tsa.UnobservedComponents(rows.y, "llevel").smooth([0.25, 0.09])
    assert_allclose(fit.predict(rows)["mean"], smoothed.smoothed_state[0], atol=2e-3)


def test_a_walk_is_level_between_its_values_and_beyond_them():
    found = fitted("walk(age)").predict(pd.DataFrame({"age": [0, 18, 29, 29.9, 30, 59, 99]}))[
        "mean"
    ]
    assert (found[0], found[2], found[5]) == (found[1], found[3], found[6])
    assert found[2] > 1.1 * found[4]


@given(st.lists(st.integers(1, 10**6), min_size=2, max_size=400), st.integers(2, 60))
def test_bands_hold_every_value_once_and_name_their_ends(repeats, most):
    frame, axis = pd.DataFrame({"x": 1e9 + np.arange(len(repeats)) ** 2 / 4}), Axis("x")
    axis.learn(frame, np.array(repeats))
    axis.cut(most)
    ends = np.array([[float(label.split(" to ")[i]) for i in (0, -1)] for label in axis.labels])
    assert 2 <= len(axis.labels) <= most
    assert axis.labels.is_unique
    assert_allclose(frame.x.groupby(axis.codes(frame)).agg(["min", "max"]), ends, rtol=0, atol=0.5)


def test_a_pair_finds_an_interaction_and_brings_the_main_effect_that_is_missing(fit):
    new = pd.DataFrame({"age": [22, 22, 50, 50], "brand": list("abab"), "value": 8_000})
    assert_allclose(fit.predict(new)["mean"], np.exp([1.1, 0.4, 0, 0]), rtol=0.2)
    assert "brand_sd" in fit.posterior
    assert list(fitted("brand + pair(age, brand)").posterior)[-1] == "walk(age)_effect"


def test_a_new_label_in_a_pair_is_priced_between_the_known_ones(fit):
    new = pd.DataFrame({"age": 22, "brand": ["b", "new", "a"], "value": 8_000, "n": 1})
    assert fit.predict(new)["mean"].is_monotonic_increasing
    assert np.isfinite(fit.log_score(new)).all()
    assert np.isfinite(fit.simulate(new, draws=10)).all()


NAMES = [f"class {age}" for age in range(60, 0, -1)]
SPELLINGS = {
    "another unit": lambda age: age * 0.37 - 20,
    "only the same order": lambda age: np.exp(age / 3),
    "ordered categories": lambda age: pd.Categorical.from_codes(age, NAMES, ordered=True),
    "intervals": lambda age: pd.cut(age, range(61)),
    "dates": lambda age: pd.Timestamp("2020-01-01") + pd.to_timedelta(age, "D"),
    "periods": lambda age: pd.period_range("2001-01", periods=60, freq="M")[age],
    "small integers": lambda age: age.astype("uint8[pyarrow]"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_how_an_order_is_spelt_changes_nothing(fit, spelling, tmp_path):
    rows = BOOK.assign(age=SPELLINGS[spelling](BOOK.age)).sample(frac=1, random_state=1)
    rows = rows.assign(value=rows.value / 7.3).rename(columns={"age": "driver's age/y"})
    fitted(ALL.replace("age", "`driver's age/y`"), rows).save(tmp_path / "fit.nc")
    found = cz.load(tmp_path / "fit.nc").predict(rows.head(50))
    assert_allclose(found, fit.predict(BOOK.loc[found.index]), rtol=1e-6)


def test_partitions_give_the_same_fit(fit):
    found = fitted(ALL, dd.from_pandas(BOOK, 3))
    assert_allclose(found.predict(BOOK.head(50)), fit.predict(BOOK.head(50)), rtol=1e-6)


@pytest.mark.parametrize(
    "term", ["walk(age)", "s(age)", "(1|age)", "pair(age, brand)", "auto(age)"]
)
def test_a_blank_is_refused_unless_it_is_to_be_a_level(term, tmp_path):
    is_blank = BOOK.index % 10 == 0
    rows = BOOK.assign(age=BOOK.age.mask(is_blank), n=BOOK.n + 2 * is_blank)
    with pytest.raises(cz.DataError, match=r"'age'.* is blank in rows 0, 10"):
        fitted(term, rows)
    fitted(term, rows, blank_levels=True).save(tmp_path / "fit.nc")
    fit = cz.load(tmp_path / "fit.nc")
    found = fit.predict(rows)["mean"].groupby(is_blank).mean()
    assert_allclose(found, rows.n.groupby(is_blank).mean(), rtol=0.02)
    blank = fit.relativities().xs("(blank)", level="level")
    assert blank["exposure"].item() == 400


def test_blanks_leave_the_base_sharp_and_on_a_known_value():
    fit = fitted("s(age)", BOOK.assign(age=BOOK.age.mask(BOOK.index % 10 == 0)), blank_levels=True)
    assert fit.summary().loc["rate", "sd"] < 1.2 * fitted("s(age)").summary().loc["rate", "sd"]
    assert fit.tariff().summary().loc["age", "base"].isdigit()


def test_a_random_slopes_number_is_never_blank():
    fit = fitted("s(age) + (0 + age|brand)", blank_levels=True)
    assert_allclose(fit.tariff().rate(BOOK), fit.predict(BOOK)["mean"], rtol=0.01)


@pytest.mark.parametrize("term", ["walk(month % 100)", "s(month % 100)"])
@pytest.mark.parametrize("years", [1, 3])
def test_a_tariff_warns_where_it_cannot_follow_a_function_beyond_its_range(term, years):
    rows = BOOK.assign(month=202001 + BOOK.index % years * 100 + BOOK.age // 4 - 4)
    with pytest.warns(cz.DataWarning, match="'month' is beyond its table"):
        fitted(term, rows).tariff().rate(pd.DataFrame({"month": [202403]}))


@pytest.mark.parametrize("term", ["walk(value)", "s(value)"])
def test_a_tariff_follows_an_offset_beyond_the_range_of_a_curve(term):
    fit, new = fitted(f"offset(log(value) / 4) + {term}"), pd.DataFrame({"value": [1e6, 1e8]})
    assert_allclose(fit.tariff().rate(new), fit.predict(new)["mean"], rtol=0.02)


def test_rounding_says_when_it_leaves_nothing_of_a_table():
    with pytest.warns(cz.DataWarning, match="'value' does nothing"):
        fitted("walk(value)").tariff().round(0)


def test_a_blank_that_the_fit_never_saw_gets_the_average():
    fit = fitted("walk(age) + (1|brand)", blank_levels=True)
    found = fit.predict(pd.DataFrame({"age": [50, None, 20], "brand": None}))
    assert found["mean"].is_monotonic_increasing


def test_a_pure_premiums_relativities_multiply_to_its_premiums():
    rows = BOOK.assign(years=(BOOK.index % 7 > 0) | (BOOK.n > 0)).astype({"years": float})
    frequency = cz.Poisson("n ~ walk(age) + walk(value)", exposure="years")
    severity = cz.Gamma("cost ~ walk(age) + walk(value, bands=9)", claims="n")
    fit = cz.PurePremium(*map(cz.Credibility, (frequency, severity))).fit(rows, "laplace", seed=1)
    table = fit.relativities()["relativity"]
    rated = table.iloc[0] * rows.years
    for factor in table.index.unique("factor")[1:]:
        starts = [float(label.split(" to ")[0]) for label in table[factor].index]
        values = rows["age" if "age" in factor else "value"]
        rated *= table[factor].to_numpy()[(np.searchsorted(starts, values, "right") - 1).clip(0)]
    assert_allclose(rated, fit.predict(rows)["mean"], rtol=0.01)


@pytest.mark.parametrize(
    "response",
    [
        cz.Poisson("n ~ zone + s(x, k=5) + pair(years, region)", exposure="years"),
        cz.Gamma("cost ~ walk(brand) + s(x, years, k=3)", claims="n"),
    ],
)
def test_the_compiled_posterior_is_the_built_model(response):
    assert_compiled_is_built(cz.Credibility(response)._bind(portfolio(1)))


@pytest.mark.parametrize("family", [cz.Poisson, cz.NegativeBinomial, cz.Normal])
@pytest.mark.parametrize(("more", "parts"), [("(1|value)", 2), ("(1|row) + s(row)", 3)])
def test_terms_that_are_dealt_into_parts_have_the_likelihood_of_the_rows(family, more, parts):
    rows = BOOK.assign(row=BOOK.index % 700)
    problem = cz.Credibility(family(f"n ~ {ALL} + {more}"))._bind(rows)
    cells, response = problem.portfolio, problem.response
    coef = np.random.default_rng(0).normal(0, 0.2, cells.size)
    distribution = response.distribution(cells.predictor(coef)[cells.cell], 0.7, 1.0)
    density = distribution.logpmf if response.is_discrete else distribution.logpdf
    value, score, _ = cells.log_likelihood(coef, 0.7)
    assert cells.cells.combinations.parts == parts
    assert value == pytest.approx(density(BOOK.n).sum())
    slopes = cells.derivatives(cells.predictor(coef), 0.7, 0 * cells.rows)[1]
    assert_allclose(score, cells.score(slopes), atol=1e-8)


def test_pymc_samples_the_built_model_to_the_same_answer():
    model = cz.Credibility(cz.Poisson("n ~ walk(age, bands=8)"))
    options = {"seed": 1, "progress": False}
    theirs = model.fit(BOOK.head(300), sampler="numpyro", **options).predict(BOOK.head(20))
    assert_allclose(theirs, model.fit(BOOK.head(300), **options).predict(BOOK.head(20)), rtol=0.04)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("walk(age):brand", "must stand alone"),
        ("1 - s(age)", "must stand alone"),
        ("s(walk(age))", "must stand alone"),
        ("walk(age, value)", "takes 1 column"),
        ("pair(age, age)", "all different"),
        ("walk()", "takes 1 column"),
        ("walk(age * value)", "must be one column"),
        ("walk(age, band=3)", "no option 'band'.*bands"),
        ("s(age, k=2.5)", "k is a whole number"),
        ("walk(age) + walk(age, bands=5)", "twice"),
        ("auto(age) + auto(value)", "one auto"),
        ("walk(__import__('os'))", "__import__"),
    ],
)
def test_a_wrong_term_is_refused_before_any_table_is_read(terms, message):
    with pytest.raises(ValueError, match=message):
        cz.Poisson(f"n ~ {terms}")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("walk(brand)", r"needs an order.*\(1\|brand\)"),
        ("s(brand)", "needs numbers"),
        ("walk(I(0 * age))", "only one value"),
        ("s(log(age - 18))", "not finite"),
    ],
)
def test_a_column_that_does_not_suit_is_named(terms, message):
    with pytest.raises(cz.DataError, match=message):
        fitted(terms)


def test_a_bare_name_is_still_a_column():
    rows = BOOK.rename(columns={"age": "walk", "value": "s", "brand": "auto"})
    assert len(fitted("walk + log(s) + auto", rows).posterior["term"]) == 7


@pytest.mark.parametrize("method", ["backfit", "mcem"])
@pytest.mark.parametrize("term", ["walk(age)", "s(age)", "pair(age, brand)", "auto(age, brand)"])
def test_the_point_estimators_refuse_them_by_name(method, term):
    with pytest.raises(ValueError, match="cannot fit the term") as raised:
        cz.Credibility(cz.Poisson(f"n ~ {term}")).fit(BOOK, method)
    assert term in str(raised.value)


def test_the_other_models_refuse_them_by_name():
    for model in (cz.HMM, cz.Trend):
        with pytest.raises(ValueError, match=r"cannot fit the random term 's\(age\)'"):
            model(cz.Poisson("n ~ s(age)"), time="year")
