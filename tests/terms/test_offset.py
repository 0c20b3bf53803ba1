"""An offset in every model, against the same model stated another way, and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import claimzoo as cz


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(60).repeat(8), "year": np.tile(np.arange(8), 60)})
    x, known = rng.normal(size=len(table)), rng.uniform(-1, 2, len(table))
    linear = 0.3 * x + np.repeat(rng.choice([0.0, 1.2], 60), 8) + 0.05 * table.year
    table = table.assign(x=x, known=known, factor=np.exp(known), zone=table.id % 3)
    table["n"] = rng.poisson(np.exp(linear + known))
    table["size"] = rng.gamma(8, np.exp(linear) / 8)
    table["ratio"] = rng.normal(3 * linear, 0.5)
    return table.assign(indexed=table["size"] * table.factor, shifted=table.ratio + 500 * known)


# Each response with an offset, its twin without one, and what turns the twin's means into its own.
TWINS = {
    "counts": (
        cz.Poisson("n ~ x + offset(log(factor))"),
        cz.Poisson("n ~ x", exposure="factor"),
        lambda means, rows: means,
    ),
    "gamma": (
        cz.Gamma("indexed ~ offset(known) + x"),
        cz.Gamma("size ~ x"),
        lambda means, rows: means.mul(rows.factor, axis=0),
    ),
    "lognormal": (
        cz.LogNormal("indexed ~ x + offset(known / 4) + offset(0.75 * known)"),
        cz.LogNormal("size ~ x"),
        lambda means, rows: means.mul(rows.factor, axis=0),
    ),
    "normal": (
        cz.Normal("shifted ~ x + offset(500 * known)"),
        cz.Normal("ratio ~ x"),
        lambda means, rows: means.add(500 * rows.known, axis=0),
    ),
}


def hmm(response):
    count, amount = (response, None) if response.is_discrete else (None, response)
    return cz.HMM(count, amount, policy="id", time="year")


MODELS = {
    "credibility": (lambda r: cz.Credibility(r, ["id"]), "backfit", {}),
    "trend": (
        lambda r: cz.Trend(r, time="year", segments=["zone"], policy="id"),
        "elastic_net",
        {"penalty": 0.01},
    ),
    "hmm": (hmm, "em", {"restarts": 3}),
}


@pytest.mark.parametrize("twins", TWINS)
@pytest.mark.parametrize("kind", MODELS)
def test_an_offset_is_a_known_part_of_the_predictor(panel, kind, twins):
    (make, method, options), (*responses, convert) = MODELS[kind], TWINS[twins]
    past, new = panel[panel.year < 7], panel[panel.year == 7]
    priors = [make(each).describe(past)[["5%", "95%"]].astype(float) for each in responses]
    assert_allclose(*priors, rtol=1e-5)
    found, twin = (make(each).fit(past, method, seed=1, **options) for each in responses)
    assert_allclose(found.predict(new), convert(twin.predict(new), new), rtol=1e-4, atol=1e-4)
    jacobian = new.known * (twins in ("gamma", "lognormal"))
    assert_allclose(found.log_score(new) + jacobian, twin.log_score(new), atol=1e-3)
    drawn, other = (pd.DataFrame(f.simulate(new, seed=1)[0].T, new.index) for f in (found, twin))
    assert_allclose(drawn.mean(axis=1), convert(other, new).mean(axis=1), rtol=0.01, atol=0.01)
    assert len(found.diagnostics.misfits) == len(twin.diagnostics.misfits)


@pytest.mark.parametrize("twins", ["gamma", "normal"])
@pytest.mark.parametrize("kind", MODELS)
def test_the_sampler_sees_the_twins_posterior(panel, kind, twins):
    found, twin = (MODELS[kind][0](each)._bind(panel).compile() for each in TWINS[twins][:2])
    # Levels of equal weight may be rotated in any way, so only the first coordinates move.
    point = np.r_[0.1, -0.2, 0.3, np.zeros(twin.size - 3)]
    jacobian = panel.known.sum() * (twins == "gamma")
    assert found(point)[0] + jacobian == pytest.approx(twin(point)[0], rel=1e-5)
    assert_allclose(found(point)[1][:3], twin(point)[1][:3], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", ["trend", "hmm"])
@pytest.mark.parametrize("twins", ["gamma", "normal"])
def test_a_forecast_carries_the_last_offset_on(panel, kind, twins):
    (make, method, options), (*responses, convert) = MODELS[kind], TWINS[twins]
    found, twin = (make(r).fit(panel, method, seed=1, **options).forecast(1) for r in responses)
    last = panel[panel.year == 7].set_index("id").loc[twin.index.get_level_values("id")]
    assert_allclose(found, convert(twin, last.set_axis(twin.index)), rtol=1e-3, atol=1e-3)


def test_an_offset_beside_an_exposure_is_statsmodels(panel):
    table = panel.assign(years=np.where(panel.year % 2, 0.5, 1.0))
    response = cz.Poisson("n ~ x + offset(0.5 * known)", exposure="years")
    fit = cz.Credibility(response).fit(table, "backfit")
    volumes = {"offset": 0.5 * table.known, "exposure": table.years}
    glm = sm.GLM(table.n, sm.add_constant(table.x), sm.families.Poisson(), **volumes).fit()
    found = fit.summary().loc[["intercept", "coef[x]"]]
    assert_allclose(found[["mean", "sd"]], np.c_[glm.params, glm.bse], rtol=1e-5)
    assert fit.record.loglik == pytest.approx(glm.llf)


@pytest.mark.parametrize("collapsed", [False, True])
def test_a_pure_premiums_tariff_has_its_offsets(panel, collapsed, tmp_path):
    table = panel.assign(cost=panel.n * panel["size"] * 2**panel.zone)
    table.to_parquet(tmp_path / "book.parquet", row_group_size=100)
    model = cz.PurePremium(
        cz.Credibility(cz.Poisson("n ~ offset(known)"), ["id"]),
        cz.Credibility(cz.Gamma("cost ~ offset(log(2**zone))", claims="n")),
    )
    fit = model.fit(tmp_path / "book.parquet" if collapsed else table, "backfit")
    rows = fit.relativities()["relativity"]
    rated = rows.iloc[0] * rows["id"].to_numpy()[table.id]
    rated *= rows["offset(known)"].item() ** table.known
    rated *= rows["offset(log(2**zone))"].item() ** np.log(2**table.zone)
    assert_allclose(rated, fit.predict(table)["mean"])
    judged = fit._premiums(table)
    assert judged["actual"].sum() == pytest.approx(table.cost.sum())


def test_a_row_without_a_value_needs_no_offset(panel):
    table = panel.assign(n=panel.n.where(panel.year > 0), factor=panel.factor * (panel.year > 0))
    model = cz.Trend(TWINS["counts"][0], time="year", policy="id")
    found, rest = (model.fit(t, "elastic_net", penalty=0.0) for t in (table, panel[panel.year > 0]))
    assert_allclose(found.smoothed(), rest.smoothed())


def test_a_column_may_be_called_offset(panel):
    model = cz.Credibility(cz.Poisson("n ~ offset + offset(offset)"))
    found = model.fit(panel.assign(offset=panel.known), "backfit").summary()["mean"]
    plain = cz.Credibility(cz.Poisson("n ~ known")).fit(panel, "backfit").summary()["mean"]
    assert found["coef[offset]"] == pytest.approx(plain["coef[known]"] - 1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("offset(log(year))", r"'log\(year\)' is not finite in rows 0"),
        ("offset(C(zone))", "must give each row one number"),
        ("offset(center(x))", "cannot use center"),
        ("offset(2)", "one expression of the columns"),
        ("offset(x, known)", "one expression of the columns"),
        ("offset(x):offset(known)", "must stand alone"),
        ("x:offset(known)", "must stand alone"),
        ("x - offset(known)", "must stand alone"),
        ("offset(__import__('os'))", "cannot use '__import__'"),
        ("offset(missing)", "no column 'missing'"),
    ],
)
def test_a_wrong_offset_is_named(panel, terms, message):
    with pytest.raises(ValueError, match=message):
        cz.Credibility(cz.Poisson(f"n ~ {terms}")).fit(panel, "backfit")


def test_an_offset_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="needs the log link"):
        cz.Gamma("cost ~ offset(x)", link="inverse")
    with pytest.raises(ValueError, match="lags= takes covariates"):
        cz.Trend(cz.Poisson("n ~ x + offset(x)"), time="year", lags={"x": 1})
