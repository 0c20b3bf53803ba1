"""A capped severity, against a column capped by hand, numerical integrals and real claims."""

from dataclasses import replace
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import claimzoo as cz

CAP, QUIET = 5_000, {"seed": 1, "progress": False, "cores": 1}
COUNTS = cz.Credibility(cz.Poisson("n ~ use", exposure="years"), ["region"])
SIZES = cz.Credibility(cz.Gamma("cost ~ use", claims="n", cap=CAP), ["region"])
RISKS = pd.DataFrame({"use": ["a", "b", "b"], "region": [0, 1, 99], "n": [1, 4, 1], "years": 1.0})


@cache
def book(seed=0, rows=3_000):
    """Gamma claims, of which one in thirty is large."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"use": rng.choice(["a", "b"], rows), "region": rng.integers(0, 8, rows)})
    table = table.assign(years=1.0, n=rng.poisson(0.5, rows))
    mean = 1_000 * np.exp(0.3 * (table.use == "b") + rng.normal(0, 0.2, 8)[table.region])
    owner = np.repeat(np.arange(rows), table.n)
    claims = rng.gamma(2, mean.to_numpy()[owner] / 2)
    claims += (rng.random(len(owner)) < 1 / 30) * rng.lognormal(9, 1, len(owner))
    table["cost"] = np.bincount(owner, claims, rows)
    return table.assign(average=table.cost / table.n.clip(lower=1))


def sizes(**changes):
    return replace(SIZES, response=replace(SIZES.response, **changes))


@cache
def fitted(method):
    return cz.PurePremium(COUNTS, SIZES).fit(book(), method, **QUIET)


@pytest.mark.parametrize("method", SIZES.methods)
def test_it_is_the_fit_of_a_column_capped_by_hand_times_the_loading(method):
    table = book()
    by_hand = table.assign(cost=np.minimum(table.cost, CAP * table.n))
    fit, plain = SIZES.fit(table, method, **QUIET), sizes(cap=None).fit(by_hand, method, **QUIET)
    loading, summary = table.cost.sum() / by_hand.cost.sum(), fit.summary()
    assert summary.loc["loading", "lower"] < loading < summary.loc["loading", "upper"]
    assert summary.loc["loading", "mean"] == pytest.approx(loading, rel=0.005)
    assert_allclose(summary["mean"].drop("loading"), plain.summary()["mean"], rtol=1e-6)
    ours, theirs = fit.predict(RISKS), plain.predict(RISKS)
    assert_allclose(ours["mean"], loading * theirs["mean"], rtol=0.005)
    assert (ours.upper / ours.lower > theirs.upper / theirs.lower).all()
    ratios = fit.relativities().relativity / plain.relativities().relativity
    assert_allclose(ratios, [loading] + [1] * (len(ratios) - 1), rtol=0.005)
    rates = ["experience", "manual", "indicated", "estimate"]
    assert_allclose(fit.credibility()[rates], loading * plain.credibility()[rates], rtol=0.005)
    assert fit.observed.cost.max() == table.cost.max()
    total = fitted(method).predict(table)["mean"].sum()
    assert total == pytest.approx(table.cost.sum(), rel=0.015)


def test_the_interval_of_the_mean_is_as_wide_as_the_bootstraps():
    claims = pd.DataFrame({"cost": np.random.default_rng(1).lognormal(7, 1.5, 4_000)})
    fit = cz.Credibility(cz.Gamma("cost", cap="auto")).fit(claims, **QUIET)
    mean, lower, upper = fit.predict(claims.head(1)).iloc[0]
    ends = stats.bootstrap([claims.cost], np.mean, confidence_level=0.9, n_resamples=2_000, rng=1)
    assert mean == pytest.approx(claims.cost.mean(), rel=0.005)
    assert upper - lower == pytest.approx(np.ptp(ends.confidence_interval), rel=0.15)


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("row", RISKS.index)
def test_the_density_is_whole_and_agrees_with_predict_and_simulate(row, average):
    column, risk = "average" if average else "cost", RISKS.loc[[row]]
    fit = sizes(formula=f"{column} ~ use", average=average).fit(book(), "mcem", **QUIET)
    grid = np.geomspace(1e-2, 1e9, 20_000)
    density = np.exp(fit.log_score(risk.loc[[row] * len(grid)].assign(**{column: grid})).to_numpy())
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-3)
    mean = fit.predict(risk)["mean"].item()
    assert np.trapezoid(density * grid, grid) == pytest.approx(mean, rel=2e-3)
    drawn = fit.simulate(risk, draws=20_000).to_numpy().ravel()
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, below)).pvalue > 0.001


@pytest.mark.parametrize("of", ["total", "severity"])
def test_a_pure_premium_simulates_the_whole_cost(of):
    fit = fitted("nuts")
    drawn = fit.simulate(RISKS, of=of, draws=200_000).to_numpy().reshape(-1, len(RISKS))
    gap = drawn.mean(axis=0) - fit.predict(RISKS, of=of)["mean"]
    assert (abs(gap) < 4 * stats.sem(drawn)).all()


def test_loo_is_the_score_of_the_whole_amount_after_a_refit():
    table = book()[book().n > 0].head(300)
    fit = SIZES.fit(table, **QUIET)
    for row in table.average.sort_values().index[[0, 150, -4, -1]]:
        refit = SIZES.fit(table.drop(row), **QUIET)
        score = refit.log_score(table.loc[[row]]).item()
        assert fit.loo().elpd[row] == pytest.approx(score, abs=0.3)


def test_it_beats_a_plain_gamma_on_the_same_scale():
    past, new = book().head(2_000), book().tail(1_000)
    fits = {str(cap): sizes(cap=cap).fit(past, **QUIET).thin(1_000) for cap in (None, CAP)}
    table = cz.compare(fits, holdout=new).table
    assert (table.loc[str(CAP)] > table.loc["None"])[["elpd_loo", "holdout_score"]].all()
    assert "cap='auto'" in fits["None"].diagnostics.misfits[0]
    with pytest.raises(AttributeError, match="no single log likelihood"):
        _ = fitted("backfit").aic


def test_build_has_the_capped_likelihood_and_the_loading():
    table, fit = book(), fitted("nuts")
    built = cz.PurePremium(COUNTS, SIZES).build(table)
    observed = built.rvs_to_values[built["amount_observed"]].data
    assert_allclose(observed, np.minimum(table.cost, CAP * table.n)[table.n > 0])
    drawn = pm.draw(built["amount_loading"], 2_000, random_seed=1, mode="FAST_COMPILE")
    assert stats.ks_2samp(drawn, fit.posterior["amount_loading"].values.ravel()).pvalue > 0.001


@pytest.mark.parametrize("is_partitioned", [False, True])
def test_auto_says_what_it_chose_and_keeps_it(is_partitioned, tmp_path):
    table, model = book(), cz.PurePremium(COUNTS, sizes(cap="auto"))
    fit = model.fit(dd.from_pandas(table, 7) if is_partitioned else table, "backfit", **QUIET)
    cap = np.ceil(table.average.nlargest(11).min() / 1_000) * 1_000
    assert fit.model.severity_model.response.cap == cap
    assert f"capped at {cap:,.0f} a claim" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    loaded, stated = cz.load(tmp_path / "fit.nc"), fit.model.fit(table, "backfit", **QUIET)
    assert loaded.model == fit.model
    for answer in ("predict", "log_score"):
        assert_allclose(*(getattr(f, answer)(table.head(50)) for f in (loaded, stated)), rtol=1e-6)


def test_an_offset_or_no_intercept_keeps_the_tariff_equal_to_predict():
    table = book().assign(value=lambda rows: 1 + rows.index % 3 / 10)
    fit = sizes(formula="cost ~ 0 + use + offset(log(value))").fit(table, "backfit", **QUIET)
    assert fit.predict(table)["mean"].sum() == pytest.approx(table.cost.sum(), rel=0.015)
    tariff, risk = fit.relativities().relativity, RISKS.head(1).assign(value=1.0)
    premium = tariff.iloc[0] * tariff["use"].iloc[0] * tariff["region"].iloc[0]
    assert premium == pytest.approx(fit.predict(risk)["mean"].item())


def test_auto_terms_are_chosen_from_the_capped_amounts():
    table = book().assign(age=lambda rows: rows.index % 12)
    by_hand = table.assign(cost=np.minimum(table.cost, CAP * table.n))
    fit, plain = (
        sizes(formula="cost ~ auto(use, age)", cap=cap).fit(rows, "laplace", **QUIET)
        for cap, rows in ((CAP, table), (None, by_hand))
    )
    assert fit.model.response == replace(plain.model.response, cap=CAP)
    ratios = fit.predict(table.head(50), of="severity") / plain.predict(
        table.head(50), of="severity"
    )
    assert_allclose(ratios["mean"], table.cost.sum() / by_hand.cost.sum(), rtol=0.005)


def test_a_cap_above_every_claim_changes_nothing():
    fit, plain = (sizes(cap=cap).fit(book(), "backfit", **QUIET) for cap in (1e9, None))
    assert fit.summary().equals(plain.summary())
    assert "no row exceeds" in repr(fit)


def test_the_check_sees_a_cap_that_flattens_a_real_difference():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"use": np.where(rng.random(3_000) < 0.1, "b", "a")})
    table["cost"] = rng.gamma(2, np.where(table.use == "b", 5_000, 500))
    fit = cz.Credibility(cz.Gamma("cost ~ use", cap=CAP)).fit(table, "backfit", **QUIET)
    assert any("dearest risks" in text for text in fit.diagnostics.misfits)
    assert not any("dearest" in text for text in fitted("nuts").diagnostics.misfits)


def test_one_huge_french_claim_no_longer_sets_its_regions_price(real_data):
    policies = pd.read_csv(real_data / "freMTPL2freq.csv.gz", usecols=["IDpol", "Region"])
    claims = pd.read_csv(real_data / "freMTPL2sev.csv").merge(policies)
    largest, moves = claims.ClaimAmount.idxmax(), {}
    for cap in (None, "auto"):
        model = cz.Credibility(cz.Gamma("ClaimAmount", cap=cap), ["Region"])
        fits = [model.fit(rows, "mcem", **QUIET) for rows in (claims, claims.drop(largest))]
        premiums = [fit.predict(claims)["mean"] for fit in fits]
        moves[cap] = np.ptp(np.log(premiums[0] / premiums[1]))
    assert moves["auto"] < 0.01 < 0.2 < moves[None]
    assert premiums[1].drop(largest).sum() == pytest.approx(
        claims.ClaimAmount.drop(largest).sum(), rel=0.005
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cz.Gamma("cost", cap=0), "positive, finite"),
        (lambda: cz.Gamma("cost", cap=np.nan), "positive, finite"),
        (lambda: cz.Gamma("cost", cap="limit"), "one amount for all claims"),
        (lambda: cz.Gamma("cost", cap=True), "one amount for all claims"),
        (lambda: cz.Gamma("cost", cap=9, weights="w"), "claims="),
        (lambda: cz.HMM(cz.Poisson("n"), cz.Gamma("cost", cap=9)), "An HMM cannot take cap="),
        (lambda: cz.Trend(cz.Gamma("cost", cap=9), time="t"), "Trend cannot take cap="),
        (lambda: cz.Mixture(cz.Gamma("cost", cap="auto")), "Mixture cannot take cap="),
        (lambda: sizes(cap=1).fit(book()), "below the cap of 1"),
        (lambda: cz.calibrate(cz.PurePremium(COUNTS, SIZES), book()), "cannot be calibrated"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
