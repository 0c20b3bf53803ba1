"""The three estimators against published values, other libraries and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special

import claimzoo as cz
from portfolios import RESPONSES, portfolio

METHODS = ["backfit", "mcem", "nuts"]


def test_backfitting_gives_hachemeister_as_actuar_does(real_data):
    model = cz.Credibility(cz.Normal("ratio", weights="weight"), groups=["state"])
    fit = model.fit(pd.read_csv(real_data / "hachemeister.csv"), "backfit")
    found = fit.summary()["mean"][["mean", "state_between", "state_within"]]
    assert_allclose(found, [1683.71344, 89638.7262, 139120025.9253], rtol=1e-8)
    table = fit.credibility()
    assert_allclose(
        table.credibility, [0.984740, 0.927635, 0.898475, 0.727909, 0.958791], atol=5e-7
    )
    premiums = [2055.16535, 1523.70628, 1793.44360, 1442.96655, 1603.28540]
    assert_allclose(table.estimate, premiums, rtol=1e-8)
    assert_allclose(
        fit.predict(pd.DataFrame({"state": [1, 9], "weight": 1}))["mean"], [2055.16535, 1683.71344]
    )


@pytest.mark.parametrize("seed", range(3))
def test_mcem_gives_the_lme4_values_on_lgpif(local_sources, seed):
    terms = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    model = cz.Credibility(cz.Poisson(f"Freq ~ {terms}"), ["PolicyNum"])
    fit = model.fit(cz.datasets.lgpif(), "mcem", seed=seed)
    found = np.r_[
        fit.posterior.intercept.item(),
        fit.posterior.coef.squeeze(),
        fit.posterior.PolicyNum_sd.item(),
    ]
    lme4 = [-0.3253, 0.7454, -0.3324, 0.1333, 0.5093, -0.6668, -0.7937, -0.3291, 0.8735]
    # The slopes' two published errors; for the others, posterior deviations rounded down.
    errors = np.array([0.19, 0.0358, 0.0296, 0.12, 0.15, 0.16, 0.11, 0.15, 0.03])
    assert (abs(found - lme4) < errors / 4).all()
    assert fit.record.options["final_samples"] > fit.record.options["samples"]


def test_nuts_agrees_with_glmmtmb_on_the_french_rows(real_data):
    table = pd.read_csv(real_data / "freMTPL2freq.csv.gz")
    for name, column, starts in [
        ("driver", "DrivAge", [18, 21, 26, 31, 41, 51, 71]),
        ("car", "VehAge", [0, 1, 11]),
        ("bonus", "BonusMalus", [50, 51, 61, 81, 101]),
    ]:
        table[name] = pd.cut(table[column], [*starts, np.inf], right=False, labels=starts)
    claims = cz.Poisson("ClaimNb ~ driver + car + bonus + Area + VehGas", exposure="Exposure")
    fit = cz.Credibility(claims, ["Region", "VehBrand"]).fit(table, seed=1, progress=False)
    assert fit.diagnostics.ok
    assert len(fit._problem.portfolio.rows) == 49_236
    for term, (value, error) in {
        "driver[T.21]": (-0.4506, 0.0452),
        "car[T.1]": (-1.1543, 0.0162),
        "bonus[T.101]": (1.7078, 0.0302),
        "Area[T.E]": (0.2122, 0.0203),
        "VehGas[T.Regular]": (0.0580, 0.0109),
    }.items():
        draws = fit.posterior.coef.sel(term=term)
        assert draws.mean() == pytest.approx(value, abs=error / 2)
        assert draws.std() == pytest.approx(error, rel=0.1)


def test_wasa_fits_after_the_remedy_that_the_error_names(real_data):
    table = pd.read_csv(real_data / "swmotorcycle.csv.gz")
    claims = cz.Poisson("ClaimNb ~ Gender + RiskClass", exposure="Exposure")
    model = cz.PurePremium(
        cz.Credibility(claims, ["Area"]), cz.Credibility(cz.Gamma("ClaimAmount", claims="ClaimNb"))
    )
    with pytest.raises(cz.DataError, match=r"'Exposure' is zero although.*or remove them"):
        model.fit(table)
    fit = model.fit(table[(table.Exposure > 0) | (table.ClaimNb == 0)], seed=1, progress=False)
    assert fit.diagnostics.ok


@pytest.mark.parametrize("method", ["backfit", "mcem"])
def test_without_groups_it_is_the_glm_of_statsmodels(method):
    table = portfolio(0).assign(x=np.linspace(0, 1, 300))
    paid, gamma = table[table.n > 0], sm.families.Gamma(sm.families.links.Log())
    peers = {
        "poisson": smf.glm(
            "n ~ zone + x", table, exposure=table.years, family=sm.families.Poisson()
        ).fit(),
        "negative binomial": smf.negativebinomial("n ~ zone + x", table, exposure=table.years).fit(
            method="newton", disp=False
        ),
        "gamma": smf.glm("average ~ zone + x", paid, var_weights=paid.n, family=gamma).fit(
            tol=1e-12
        ),
        "normal": smf.wls("ratio ~ zone + x", table, weights=table.years).fit(),
    }
    for name, peer in peers.items():
        fit = cz.Credibility(RESPONSES[name]).fit(table, method)
        assert_allclose(fit.posterior.coef.squeeze(), peer.params.iloc[1:4], atol=1e-6)
        if name != "gamma":  # statsmodels takes the gamma's shape by moments
            assert fit.loglik == pytest.approx(peer.llf, abs=1e-6)


def test_mcem_is_the_normal_mixed_model_of_statsmodels():
    table = portfolio(1, 600).assign(unit=np.arange(600) % 60)
    table["ratio"] += np.random.default_rng(0).normal(0, 1.5, 60)[table.unit]
    peer = smf.mixedlm("ratio ~ x", table, groups="unit").fit(reml=False)
    fit = cz.Credibility(cz.Normal("ratio ~ x"), ["unit"]).fit(
        table, "mcem", seed=1, tolerance=0.02
    )
    found = fit.summary()["mean"]
    assert found["coef[x]"] == pytest.approx(peer.params["x"], abs=0.005)
    assert found["unit_sd"] ** 2 == pytest.approx(peer.cov_re.iloc[0, 0], rel=0.01)
    assert found["sigma"] ** 2 == pytest.approx(peer.scale, rel=0.003)
    assert fit.loglik == pytest.approx(peer.llf, abs=0.002)


@pytest.mark.parametrize("name", ["negative binomial", "gamma", "lognormal"])
def test_mcem_reaches_the_maximum_found_by_quadrature(name):
    rng, unit = np.random.default_rng(0), np.arange(800) % 80
    risk = np.exp(rng.normal(0, 0.6, 80))[unit]
    table = portfolio(3, 800).assign(unit=unit, n=rng.poisson(2 * risk * rng.gamma(3, 1 / 3, 800)))
    table["cost"] = rng.gamma(2 * table.n, 50 * risk)
    fit = cz.Credibility(RESPONSES[name], ["unit"]).fit(table, "mcem", seed=1)
    rows, response, nodes = fit._problem.rows, RESPONSES[name], np.linspace(-5, 5, 101)

    def loglik(point):
        predictor = rows.design[rows.pattern] @ point[2:] + rows.offset + point[0] * nodes[:, None]
        family = response.distribution(predictor, np.exp(point[1]), rows.weight)
        logs = family.logpmf(rows.value) if response.is_discrete else family.logpdf(rows.value)
        by_unit = logs @ np.eye(rows.levels.max() + 1)[rows.levels[0]]
        return special.logsumexp(by_unit, 0, special.softmax(-(nodes**2) / 2)[:, None]).sum()

    rater = fit._rater
    found = np.r_[rater.sds[0][0], np.log(rater.dispersion[0]), rater.fixed[0]]
    best = optimize.minimize(lambda point: -loglik(point), found, options={"gtol": 1e-3})
    assert -best.fun - loglik(found) < 0.01
    assert fit.loglik == pytest.approx(loglik(found), abs=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_simulated_effects_are_recovered(method):
    table = cz.datasets.hoiback(300_000, seed=1)
    model = cz.PurePremium(
        cz.Credibility(
            cz.Poisson("claims ~ age + insured_sum + rating + region", exposure="duration"),
            ["object"],
        ),
        cz.Credibility(
            cz.Gamma("cost ~ age + insured_sum + rating + region", claims="claims"), ["object"]
        ),
    )
    fit = model.fit(table, method, seed=1, progress=False)
    claims = table.groupby("object").claims.sum().to_numpy()
    for part in ("frequency", "severity"):
        tariff = np.log(getattr(fit, part).relativities()["relativity"])
        truth = {
            factor: np.array(list(each.values()))
            for factor, each in table.attrs["truth"][part].items()
        }
        # No region has under 500 claims, so four standard errors are under 0.2.
        assert_allclose(tariff["region"], truth["region"], atol=0.2)
        miss = tariff["object"].to_numpy() - truth["object"]
        assert (abs(miss - np.average(miss, weights=claims)) < 4 / np.sqrt(claims)).all()
    truth = (table.frequency * table.severity * table.duration)[:5_000]
    assert (fit.predict(table[:5_000])["mean"] / truth).median() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("name", ["poisson", "gamma", "normal"])
def test_backfitting_ends_where_both_of_its_steps_stand_still(name):
    table = portfolio(4, 1_000)
    fit = cz.Credibility(RESPONSES[name], ["brand"]).fit(table, "backfit")
    table = table[table.n > 0] if name == "gamma" else table
    effect = fit.posterior.brand_effect.squeeze().to_numpy()[table.brand]
    mean = fit.predict(table)["mean"]
    ratio, weight, power = {
        "poisson": (table.n / table.years, table.years, 1),
        "gamma": (table.average, table.n, 2),
        "normal": (table.ratio, table.years, 0),
    }[name]
    rate = mean / weight if power else mean
    score = weight * (ratio - rate) * rate ** (1 - power if power else 0)
    assert_allclose(score.groupby(table.zone).sum(), 0, atol=1e-5)
    manual = rate / np.exp(effect) if power else rate - effect
    relative = ratio / manual - 1 if power else ratio - manual
    weight = weight * manual ** (2 - power if power else 0)
    volume = weight.groupby(table.brand).sum()
    own = (weight * relative).groupby(table.brand).sum() / volume
    within = (weight * (relative - own[table.brand].to_numpy()) ** 2).sum() / (len(table) - 6)
    spread = (volume * (own - np.average(own, weights=volume)) ** 2).sum() - 5 * within
    factors = volume / (
        volume + within / spread * (volume.sum() - (volume**2).sum() / volume.sum())
    )
    assert_allclose(fit.credibility().credibility, factors, rtol=1e-7)
    assert_allclose(np.expm1(effect) if power else effect, (factors * own)[table.brand], atol=1e-7)


@pytest.mark.parametrize(
    ("levels", "exposure", "deviation"),
    [(4, 1e6, 0.3), (8, 1e5, 0.0), (40, 2.0, 0.4), (30, None, 0.3), (600, 1.0, 0.0)],
    ids=["few and huge", "huge and alike", "thin", "mixed", "many and alike"],
)
def test_thin_and_huge_groups_sample_without_tuning(levels, exposure, deviation):
    rng = np.random.default_rng(levels)
    table = pd.DataFrame({"unit": np.arange(4 * levels) // 4, "x": np.arange(4 * levels) % 2})
    table["years"] = exposure or np.geomspace(0.1, 1e6, levels)[table.unit]
    table["n"] = rng.poisson(
        0.1 * table.years * np.exp(rng.normal(0, deviation, levels))[table.unit]
    )
    model = cz.Credibility(cz.Poisson("n ~ x", exposure="years"), ["unit"])
    assert model.fit(table, seed=1, progress=False).diagnostics.ok
    assert model.fit(table, "mcem", seed=1).converged


@pytest.mark.parametrize("method", METHODS)
def test_nested_groups_find_both_deviations(method):
    rng, district = np.random.default_rng(0), np.arange(2_000) // 10
    # Districts are numbered within each region, so only the nesting tells them apart.
    table = pd.DataFrame({"region": district // 8, "district": district % 8})
    by_region, by_district = rng.normal(0, 3, 25), rng.normal(0, 1, 200)
    table["ratio"] = rng.normal(50 + by_region[table.region] + by_district[district], 1)
    fit = cz.Credibility(cz.Normal("ratio"), ["region/district"]).fit(
        table, method, seed=1, progress=False
    )
    found = fit.summary()["mean"]
    assert found["region_sd"] == pytest.approx(by_region.std(), rel=0.2)
    assert found["region:district_sd"] == pytest.approx(1, rel=0.2)
    assert found["sigma"] == pytest.approx(1, rel=0.06)


def test_a_negative_variance_becomes_zero_with_a_message():
    table = pd.DataFrame({"unit": [1, 1, 2, 2], "ratio": [1.0, 9, 2, 8.5]})
    fit = cz.Credibility(cz.Normal("ratio"), ["unit"]).fit(table, "backfit")
    assert "came out negative" in fit.diagnostics.messages[0]
    assert_allclose(fit.credibility()[["credibility", "estimate"]], [[0, 5.125]] * 2)


def test_a_claim_free_level_is_named():
    table = portfolio(0).assign(n=lambda t: t.n.where(t.zone != "b", 0))
    with pytest.warns(cz.DataWarning, match="zone has no claims at b"):
        fit = cz.Credibility(RESPONSES["poisson"], ["brand"]).fit(table, "backfit")
    assert "zone has no claims at b" in fit.diagnostics.messages[0]


@pytest.mark.parametrize("method", ["backfit", "mcem"])
def test_the_iteration_cap_is_not_convergence(method):
    with pytest.warns(cz.ConvergenceWarning, match="did not converge in 1 iterations"):
        fit = cz.Credibility(RESPONSES["gamma"], ["brand"]).fit(
            portfolio(0), method, seed=1, max_iterations=1
        )
    assert not fit.converged


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "column"), [("gamma", "cost"), ("normal", "ratio")])
def test_units_do_not_matter(name, column, method):
    table, model = portfolio(0), cz.Credibility(RESPONSES[name], ["region", "brand"])
    one, other = (
        model.fit(
            table.assign(**{column: table[column] * unit}), method, seed=1, progress=False
        ).predict(table)["mean"]
        / unit
        for unit in (1e-6, 1e3)
    )
    assert_allclose(one, other, rtol=1e-6 if method == "backfit" else 0.02)


def test_the_thesis_priors_are_a_preset():
    model = cz.Credibility(RESPONSES["poisson"], ["brand"], preset="hoiback")
    described = model.describe(portfolio(0))["prior"]
    assert described["coef"] == "Normal(mu=0, sigma=coef_variance**0.5)"
    assert described["brand_variance"].startswith("InverseGamma")
    found = model.fit(portfolio(0, 2_000), seed=1, progress=False).posterior
    assert_allclose(found.brand_sd**2, found.brand_variance)
    assert found.coef.sel(term="x").mean() == pytest.approx(0.3, abs=0.15)


def test_thirty_thousand_groups_need_no_dense_indicator():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"policy": np.arange(180_000) // 6})
    table["n"] = rng.poisson(0.3 * rng.gamma(4, 0.25, 30_000)[table.policy])
    fit = cz.Credibility(cz.Poisson("n"), ["policy"]).fit(table, "backfit")
    assert fit.summary().loc["policy_between", "mean"] == pytest.approx(0.25, abs=0.03)
    assert len(fit.summary()) < 10
    assert len(fit.credibility()) == 30_000
