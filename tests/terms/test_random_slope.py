"""Random slopes and groups in a formula, against lme4 and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from portfolios import assert_compiled_is_built
from terms.books import zoned_book

BOOK = zoned_book()
RANDOM = "age + (1|zone) + (0 + age|zone)"
MODELS = {
    "normal": cz.Credibility(cz.Normal(f"ratio ~ {RANDOM}", weights="years")),
    "poisson": cz.Credibility(cz.Poisson(f"n ~ offset(log(years)) + {RANDOM}")),
}
# From lme4 1.1.31, by lme4.R. The effects are those of the first four zones.
LME4 = {
    "normal": {
        "fixed": [9.8845172, 0.3870922],
        "errors": [0.2529325, 0.1231116],
        "sds": [1.3578140, 0.6490319],
        "slopes": [-0.602466448, -0.003905069, 0.643875694, 1.227710919],
        "loglik": -3288.59553,
    },
    "poisson": {
        "fixed": [-0.03081775, 0.16319014],
        "errors": [0.08266225, 0.04060761],
        "sds": [0.4269979, 0.2018672],
        "slopes": [-0.156821850, -0.003914536, 0.188232535, 0.451689832],
        "loglik": -2018.400323,
    },
}
FIXED, SDS = ["intercept", "coef[age]"], ["zone_sd", "age|zone_sd"]
SLOPES = [f"age|zone_effect[z0{zone}]" for zone in range(4)]


@pytest.fixture(scope="module")
def posterior():
    return MODELS["poisson"].fit(BOOK, seed=1, progress=False)


@pytest.mark.parametrize("name", MODELS)
def test_maximum_likelihood_is_lme4s(name):
    fit, lme4 = MODELS[name].fit(BOOK, "mcem", seed=1), LME4[name]
    found = fit.summary()
    # Monte Carlo EM stops within a twentieth of a standard error.
    assert (abs(found["mean"][FIXED] - lme4["fixed"]) < 0.1 * np.array(lme4["errors"])).all()
    assert_allclose(found["sd"][FIXED], lme4["errors"], rtol=0.02)
    assert_allclose(found["mean"][SDS], lme4["sds"], rtol=0.02)
    assert_allclose(found["mean"][SLOPES], lme4["slopes"], atol=0.05 * lme4["sds"][1])
    assert fit.record.loglik == pytest.approx(lme4["loglik"], abs=0.02)


def test_the_posterior_is_centred_near_lme4s_estimates(posterior):
    found, lme4 = posterior.summary().loc[[*FIXED, *SDS, *SLOPES]], LME4["poisson"]
    gap = found["mean"] - np.r_[lme4["fixed"], lme4["sds"], lme4["slopes"]]
    assert posterior.diagnostics.ok
    assert (gap.abs() < 0.6 * found["sd"]).all()


def test_the_compiled_posterior_is_the_built_model():
    assert_compiled_is_built(MODELS["poisson"]._bind(zoned_book(1, 200, 5)))


def test_a_new_zones_slope_is_integrated_out():
    fit = MODELS["normal"].fit(BOOK, "mcem", seed=1)
    at = fit.summary()["mean"]
    new = pd.DataFrame({"zone": "new", "age": [-4.0, 0.0, 3.0], "years": 1.0, "ratio": 12.0})
    sd = np.sqrt(at["sigma"] ** 2 + at["zone_sd"] ** 2 + (at["age|zone_sd"] * new.age) ** 2)
    expected = stats.norm.logpdf(12.0, at["intercept"] + at["coef[age]"] * new.age, sd)
    assert_allclose(fit.log_score(new), expected)
    assert_allclose(fit.simulate(new, draws=40_000, seed=1).std(["chain", "draw"]), sd, rtol=0.02)


def test_a_new_zones_premium_is_the_mean_of_its_simulations(posterior):
    new = pd.DataFrame({"zone": "new", "age": [-2.5, 0.0, 2.5], "years": 100.0})
    drawn = posterior.simulate(new, draws=100_000, seed=1).mean(["chain", "draw"])
    assert_allclose(posterior.predict(new)["mean"], drawn, rtol=0.015)


def test_the_tariff_multiplies_out_to_the_premiums(posterior):
    rows = posterior.relativities()["relativity"]
    rated = rows.iloc[0] * rows["offset(log(years))", "per unit"] ** np.log(BOOK.years)
    rated *= rows["age", "per unit"] ** BOOK.age * rows["zone"][BOOK.zone].to_numpy()
    rated *= rows["age|zone"][BOOK.zone + ", per unit"].to_numpy() ** BOOK.age
    premium = posterior.predict(BOOK)["mean"]
    assert_allclose(rated.groupby(BOOK.zone).sum(), premium.groupby(BOOK.zone).sum(), rtol=1e-4)
    assert_allclose(rated, premium, rtol=0.04)
    assert posterior.credibility().index.unique("group").tolist() == ["zone"]
    titles = [axes.get_title("left") for axes in posterior.plot().axes]
    assert titles == ["age", "zone", "age|zone, per unit"]


def test_a_saved_fit_answers_the_same(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(BOOK), posterior.predict(BOOK))


@pytest.mark.parametrize(("column", "spelt"), [("days", "days"), ("in/days", "`in/days`")])
def test_the_covariates_unit_and_name_do_not_matter(column, spelt):
    table = BOOK.assign(**{column: 365 * BOOK.age})
    response = cz.Poisson(f"n ~ age + (0 + {spelt}|zone)", exposure="years")
    found = cz.Credibility(response, ["zone"]).fit(table, "mcem", seed=1).predict(table)
    assert_allclose(found, MODELS["poisson"].fit(BOOK, "mcem", seed=1).predict(BOOK), rtol=5e-3)


def test_partitions_give_the_fit_of_the_whole_table(tmp_path):
    BOOK.to_parquet(tmp_path / "book.parquet", row_group_size=400)
    whole, cells = (
        MODELS["poisson"].fit(data, "mcem", seed=1) for data in (BOOK, tmp_path / "book.parquet")
    )
    assert_allclose(cells.predict(BOOK), whole.predict(BOOK), rtol=5e-3)
    assert_allclose(*(f.relativities()["relativity"] for f in (cells, whole)), rtol=5e-3)


def test_a_pure_premium_prices_a_zone_whose_slope_has_seen_no_claim():
    table = BOOK.assign(n=BOOK.n * (BOOK.zone != "z00"), cost=BOOK.cost * (BOOK.zone != "z00"))
    severity = cz.Credibility(cz.Gamma("cost ~ (0 + age|zone)", claims="n"))
    fit = cz.PurePremium(MODELS["poisson"], severity).fit(table, "mcem", seed=1)
    tariff = fit.severity.relativities().loc["age|zone"]
    assert len(tariff) == 30
    assert tariff.loc["z00, per unit", "relativity"] == pytest.approx(1, abs=0.02)
    assert fit.predict(table)["mean"].sum() == pytest.approx(table.cost.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("terms", "groups", "same"),
    [
        ("age + (1|zone)", [], ["zone"]),
        ("( 1 | zone / years ) + age", [], ["zone/years"]),
        ("age + (1|`zone`) + (1|years:zone)", ["zone/years"], ["zone/years"]),
    ],
)
def test_a_group_may_be_spelt_in_the_formula(terms, groups, same):
    spelt, listed = (
        cz.Credibility(cz.Poisson(f"n ~ {each}", exposure="years"), names).fit(BOOK, "backfit")
        for each, names in ((terms, groups), ("age", same))
    )
    pd.testing.assert_frame_equal(spelt.summary(), listed.summary())
    assert spelt.model.group_columns == listed.model.group_columns


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(age|zone)", r"write \(1\|zone\) \+ \(0 \+ age\|zone\)"),
        ("(0 + age + years|zone)", r"\(0 \+ age\|zone\) \+ \(0 \+ years\|zone\)"),
        ("(0 + age:years|zone)", "takes one number"),
        ("(0 + zone|years)", "must give each row one number"),
        ("(0 + I(0 * age)|zone)", "zero in every row"),
        ("(0 + open(age)|zone)", "cannot use 'open'"),
        ("(1|)", "empty name"),
        ("(1|log(years))", "Cannot read the formula"),
        ("age - (1|zone)", "Cannot read the formula"),
        ("(0 + age|zone)", "cannot fit the term 'age\\|zone'. Use NUTS or method='mcem'"),
    ],
)
def test_what_cannot_be_fitted_is_named(terms, message):
    with pytest.raises(ValueError, match=message):
        cz.Credibility(cz.Poisson(f"n ~ {terms}")).fit(BOOK, "backfit")


@pytest.mark.parametrize("kind", [cz.Trend, cz.HMM])
def test_the_models_of_time_refuse_random_terms_by_name(kind):
    with pytest.raises(ValueError, match="cannot fit the random term 'zone'"):
        kind(cz.Poisson("n ~ (1|zone)"), time="year")


@pytest.mark.parametrize("terms", ["(x + I(a | b))", "(x + {a | b})", "(x + `a|b`)"])
def test_a_bar_inside_an_expression_or_a_name_is_no_random_term(terms):
    assert cz.Poisson(f"n ~ {terms}").rhs.random == ()
