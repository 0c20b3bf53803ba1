"""Predictions, tariffs, saving and reports of credibility and pure premium fits."""

import arviz as az
import numpy as np
import pandas as pd
import preliz as pz
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import claimzoo as cz
from claimzoo.plotting import png
from portfolios import PREMIUM, RESPONSES, portfolio

TABLE = portfolio(0, 400)
NEW = portfolio(0, 440).tail(40).set_axis(range(1000, 1040))


@pytest.fixture(scope="module")
def premium():
    return PREMIUM.fit(TABLE, seed=1, progress=False)


def predictor(fit, row):
    draws = fit.posterior.stack(sample=("chain", "draw"))
    total = draws.intercept + draws.coef.sel(term="x") * row.x
    if row.zone != "a":
        total += draws.coef.sel(term=f"zone[T.{row.zone}]")
    for group in fit.model.groups:
        total += draws[f"{group}_effect"].sel({group: row[group]})
    return total.to_numpy()


def test_pure_premium_is_the_mean_of_the_product(premium):
    found = premium.predict(NEW.drop(columns=["n", "cost"]))
    for label, row in NEW.head(5).iterrows():
        draws = row.years * np.exp(
            predictor(premium.frequency, row) + predictor(premium.severity, row)
        )
        assert_allclose(found.loc[label], [draws.mean(), *np.quantile(draws, [0.05, 0.95])])
    assert_allclose(premium.predict(NEW.assign(years=2 * NEW.years)), 2 * found)
    assert premium.predict(NEW, of="count").equals(premium.frequency.predict(NEW))
    assert premium.predict(NEW, of="severity").equals(premium.severity.predict(NEW, of="severity"))


def test_log_score_and_pointwise_likelihood_are_the_densities(premium):
    def logs(row):
        rate, size = (np.exp(predictor(fit, row)) for fit in (premium.frequency, premium.severity))
        shape = premium.severity.posterior["shape"].to_numpy().ravel()
        amount = (
            stats.gamma.logpdf(row.cost, shape * row.n, scale=size / shape) if row.n else 0 * size
        )
        return np.array([stats.poisson.logpmf(row.n, rate * row.years), amount])

    expected = [
        (special.logsumexp(logs(row), axis=1) - np.log(4000)).sum() for _, row in NEW.iterrows()
    ]
    assert_allclose(premium.log_score(NEW), expected)
    pointwise = premium.log_likelihood()
    for label, row in TABLE.head(8).iterrows():
        assert_allclose(pointwise.sel(row=label).to_numpy().ravel(), logs(row).sum(axis=0))
    assert premium.loo()["elpd"].sum() == pytest.approx(az.loo(premium.idata).elpd, abs=0.1)


def test_large_tables_skip_smoothing_without_changing_loo(premium, monkeypatch):
    monkeypatch.setattr("claimzoo.inference.checks.loo._ROWS_ALL_SMOOTHED", 10)
    quick = premium.thin(4000).loo()
    assert 0.1 < quick["pareto_k"].isna().mean() < 0.9
    assert_allclose(quick["elpd"], premium.loo()["elpd"], atol=0.002)


@pytest.mark.parametrize("method", ["backfit", "mcem", "nuts"])
@pytest.mark.parametrize("name", RESPONSES)
def test_simulations_average_to_the_predictions_also_in_new_levels(name, method):
    fit = cz.Credibility(RESPONSES[name], ["brand"]).fit(
        portfolio(5, 1500).assign(brand=lambda t: t.brand + 6 * (t.index % 4)),
        method,
        seed=1,
        progress=False,
    )
    new = NEW[NEW.n > 0].head(4).assign(brand=[0, 1, 77, 77])
    drawn = fit.simulate(new, draws=200_000, seed=1).to_numpy().reshape(-1, 4)
    error = drawn.std(axis=0) / np.sqrt(len(drawn))
    assert (abs(drawn.mean(axis=0) - fit.predict(new)["mean"]) < 5 * error).all()
    assert np.corrcoef(drawn.T)[2, 3] > 0.02 + abs(np.corrcoef(drawn.T)[0, 2])


@pytest.mark.parametrize("name", ["gamma", "lognormal"])
def test_simulated_totals_average_to_the_premium(name):
    model = cz.PurePremium(PREMIUM.frequency_model, cz.Credibility(RESPONSES[name], ["brand"]))
    fit, new = model.fit(TABLE, "mcem", seed=1), NEW.head(5).assign(years=[0, 1, 2, 5, 5000])
    drawn = fit.simulate(new, draws=40_000, seed=1)[0]
    assert (
        abs(drawn.mean("draw") - fit.predict(new)["mean"].to_numpy()) <= drawn.std("draw") / 40
    ).all()


def test_a_new_level_is_scored_over_its_population():
    fit = cz.Credibility(cz.Normal("ratio"), ["brand"]).fit(TABLE, "mcem", seed=1)
    found, new = fit.summary()["mean"], pd.DataFrame({"brand": [99], "ratio": 12.0})
    exact = stats.norm(found["mean"], np.hypot(found["sigma"], found["brand_sd"]))
    assert fit.log_score(new).item() == pytest.approx(exact.logpdf(12), abs=1e-3)
    error = np.hypot(found["brand_sd"], fit.summary().loc["mean", "sd"])
    assert fit.predict(new)["upper"].item() == pytest.approx(
        found["mean"] + 1.645 * error, rel=1e-3
    )


def test_the_tariff_multiplies_out_to_the_premium():
    table = TABLE.assign(big=TABLE.brand > 2)
    frequency = cz.Credibility(cz.Poisson("n ~ zone * C(big) + x", exposure="years"), ["region"])
    severity = cz.Credibility(cz.LogNormal("cost ~ C(zone, Treatment('b'))", claims="n"), ["brand"])
    fit = cz.PurePremium(frequency, severity).fit(table, "backfit")
    tariff = fit.relativities()
    rate = tariff["relativity"]
    for label, row in table.head(20).iterrows():
        product = rate.iloc[0] * rate["zone", row.zone] * rate["big", str(row.big)]
        product *= rate["zone:big", f"{row.zone}:{row.big}"] * rate["x", "per unit"] ** row.x
        product *= rate["region", row.region] * rate["brand", str(row.brand)] * row.years
        assert product == pytest.approx(fit.predict(table.loc[[label]])["mean"].item())
    assert_allclose(tariff.loc["zone", "exposure"], table.groupby("zone").years.sum())
    assert list(fit.frequency.relativities().loc["zone", "base"]) == [True, False, False]


def test_the_credibility_table_blends_experience_with_the_manual_rate(premium):
    table = cz.Credibility(RESPONSES["poisson"], ["brand"]).fit(TABLE, "backfit").credibility()
    totals = TABLE.groupby("brand")[["n", "years"]].sum()
    assert_allclose(table[["weight", "experience"]], np.c_[totals.years, totals.n / totals.years])
    blend = table.credibility * table.experience + (1 - table.credibility) * table.manual
    assert_allclose(table.estimate, blend)
    sizes = cz.Credibility(RESPONSES["gamma"], ["brand"]).fit(TABLE, "backfit").credibility()
    blend = sizes.credibility * sizes.indicated + (1 - sizes.credibility) * sizes.manual
    assert_allclose(sizes.estimate, blend)
    bayes = premium.credibility().loc["frequency"].loc["brand"]
    expected = premium.predict(TABLE, of="count")["mean"].groupby(TABLE.brand).sum() / totals.years
    assert_allclose(bayes.estimate, expected, rtol=0.03)
    assert ((bayes.lower < bayes.experience) & (bayes.experience < bayes.upper)).all()


@pytest.mark.parametrize("method", ["nuts", "backfit"])
def test_a_saved_premium_fit_returns_whole(tmp_path, method):
    table = TABLE.assign(region=TABLE.region.astype("category"), brand=pd.cut(TABLE.brand, 4))
    severity = cz.Credibility(
        RESPONSES["gamma"], ["region/brand"], priors={"shape": pz.Gamma(2, 1)}
    )
    fit = cz.PurePremium(PREMIUM.frequency_model, severity).fit(
        table, method, seed=1, progress=False
    )
    for each in (fit, fit.severity):
        each.save(tmp_path / "fit.nc")
        loaded = cz.load(tmp_path / "fit.nc")
        assert (loaded.model, loaded.record, repr(loaded)) == (each.model, each.record, repr(each))
        assert loaded.predict(table).equals(each.predict(table))


def test_the_report_sets_the_three_estimators_side_by_side(tmp_path, premium):
    fits = {"NUTS": premium} | {
        name: PREMIUM.fit(TABLE, name, seed=1) for name in ("backfit", "mcem")
    }
    page = cz.compare(fits, holdout=NEW).to_html(tmp_path / "report.html").read_text("utf-8")
    for wanted in ("Ranking of the held-out risks", "Gini", "Tariff", "amount_shape"):
        assert wanted in page
    with pytest.raises(cz.DataError, match="was fitted to held-out rows"):
        cz.compare(fits, holdout=TABLE.tail(20))
    assert cz.compare(fits, holdout=NEW.reset_index(drop=True)).best in fits


@pytest.mark.parametrize("name", RESPONSES)
def test_checks_and_pictures(name):
    model = cz.Credibility(RESPONSES[name], ["region/brand"])
    assert np.isfinite(model.prior_predictive(TABLE, seed=1).table["median"]).all()
    fit = model.fit(TABLE, "backfit", seed=1)
    assert fit.predictive_check().table["verdict"].iloc[0] == "fits"
    assert all(png(fit.plot(kind)) for kind in fit.plots)


def test_idle_rows_and_row_order_change_nothing():
    idle = TABLE.head(3).assign(years=0.0, n=0, cost=0.0, region="elsewhere")
    padded = pd.concat([idle, TABLE.sample(frac=1, random_state=0)])
    plain, fit = (PREMIUM.fit(each, "backfit") for each in (TABLE, padded))
    assert fit.bic == pytest.approx(plain.bic)
    assert_allclose(fit.predict(NEW), plain.predict(NEW), rtol=1e-7)


def test_claims_without_an_amount_keep_their_count():
    table = TABLE.assign(cost=TABLE.cost.mask(TABLE.index < 10))
    with pytest.warns(cz.DataWarning, match="claims but no amount") as caught:
        fit = PREMIUM.fit(table, "backfit")
    assert len(caught) == 1
    assert len(fit.frequency.observed) == len(TABLE)


def test_bad_tables_and_models_are_explained(premium):
    for call, message in [
        (
            lambda: premium.predict(NEW.assign(zone="q")),
            r"'zone' has a new level in rows? 1000 \(q\)",
        ),
        (lambda: premium.predict(NEW.astype({"brand": str})), "known label in another type"),
        (lambda: premium.severity.predict(NEW.drop(columns="n")), "use of='severity'"),
        (lambda: PREMIUM.fit(TABLE.assign(n=TABLE.n + 0.7)), "'n' is not a count"),
        (lambda: PREMIUM.fit(TABLE.assign(cost=TABLE.cost + 1)), "an amount but no claim"),
        (lambda: PREMIUM.fit(TABLE.assign(region=None)), "'region' is blank"),
        (lambda: PREMIUM.fit(TABLE.assign(region="N")), "has one level"),
        (lambda: cz.Credibility(cz.Gamma("cost")).fit(TABLE), "Tweedie"),
        (lambda: cz.Credibility(cz.Poisson("n"), ["Region"]).fit(TABLE), "Did you mean 'region'"),
        (
            lambda: cz.PurePremium(PREMIUM.frequency_model, cz.Credibility(cz.Gamma("cost"))),
            "claims='n'",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    model = cz.Credibility(cz.Poisson("n"), ["brand"], priors={"brand_effect": pz.Normal(0, 1)})
    with pytest.raises(ValueError, match="Put a prior on 'brand_sd'"):
        model.describe(TABLE)


def test_groups_are_spelt_out():
    model = cz.Credibility(cz.Poisson("n"), ["a/b/c", "a", "`x/y`:z"])
    assert model.group_columns == [("a",), ("a", "b"), ("a", "b", "c"), ("x/y", "z")]


def test_the_rate_is_that_of_the_average_row():
    table = pd.DataFrame({"zone": ["a"] * 19 + ["b"], "n": [1] * 19 + [5]}).set_index("zone")
    fit = cz.Credibility(cz.Poisson("n ~ zone")).fit(table, "backfit")
    assert fit.posterior["rate"].item() == pytest.approx(5**0.05)


def test_a_derived_factor_has_a_row_for_each_of_its_own_levels():
    fit = cz.Credibility(cz.Poisson("n ~ C(brand > 1) + C(brand > 3)")).fit(TABLE, "backfit")
    assert list(fit.relativities().index[1:]) == [(f"C(brand > {n})", "[T.True]") for n in (1, 3)]


def test_labels_of_mixed_or_other_types(tmp_path):
    model, mixed = cz.Credibility(cz.Poisson("n"), ["brand"]), TABLE.astype({"brand": object})
    mixed.loc[mixed.brand == 0, "brand"] = "A17"
    fit = model.fit(mixed, "backfit")
    fit.save(tmp_path / "fit.nc")
    assert cz.load(tmp_path / "fit.nc").predict(mixed).equals(fit.predict(mixed))
    with pytest.raises(cz.DataError, match="another type"):
        fit.predict(pd.DataFrame({"brand": [1.0]}))


def test_tables_that_say_nothing_are_not_passed():
    with pytest.raises(cz.DataError, match="Every amount in 'cost' is 500"):
        PREMIUM.fit(TABLE.assign(cost=500.0 * TABLE.n), "mcem")
    for model, method in ((PREMIUM.frequency_model, "backfit"), (cz.HMM(cz.Poisson("n")), "em")):
        with pytest.warns(cz.ConvergenceWarning, match="no claim at all"):
            model.fit(TABLE.assign(n=0), method, seed=1)


def test_training_rows_are_recognised_under_new_labels():
    fit = cz.Credibility(RESPONSES["normal"]).fit(TABLE, "backfit")
    with pytest.raises(cz.DataError, match="was fitted to held-out rows"):
        cz.compare({"glm": fit}, holdout=TABLE.tail(50).reset_index(drop=True))
