"""NUTS on the HMM: diagnostics, exact posteriors, other samplers and real data."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
from numba.core import event
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from enumeration import FULL, berry_model, small_panel


def assert_same_posterior(one, other):
    """The means agree within five Monte Carlo errors."""
    one, other = one.summary(), other.summary()
    error = np.sqrt(one.sd**2 / one.ess_bulk + other.sd**2 / other.ess_bulk)
    assert ((one["mean"] - other["mean"]).abs() < 5 * error).all()


@pytest.mark.parametrize("seed", range(1, 6))
def test_istanbul_passes_with_defaults_and_states_in_order(istanbul_model, istanbul, seed):
    fit = istanbul_model.fit(istanbul, seed=seed, progress=False)
    table = az.summary(fit.idata, round_to="none")
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert fit.idata.sample_stats["diverging"].sum() == 0
    assert (fit.posterior.count_rate.diff("state") > 0).all()
    assert list(fit.decode()) == [0] * 28 + [1] * 8
    assert list(istanbul_model.fit(istanbul, "em", seed=seed).decode()) == [0] * 28 + [1] * 8


def test_one_poisson_state_has_the_conjugate_posterior():
    table = pd.DataFrame({"n": [0, 3, 1, 2], "years": [1, 2, 0.5, 1.5]})
    model = cz.HMM(
        cz.Poisson("n", exposure="years"), states=1, priors={"count_rate": pz.Gamma(2, 3)}
    )
    rate = model.fit(table, seed=1, draws=4_000, progress=False).posterior.count_rate
    assert (
        stats.kstest(rate.to_numpy().ravel()[::8], stats.gamma(8, scale=1 / 8).cdf).pvalue > 0.001
    )


def test_the_seed_alone_decides_the_draws(istanbul_model, istanbul, istanbul_nuts):
    again = istanbul_model.fit(istanbul, seed=1, cores=1, progress=False)
    assert again.posterior.equals(istanbul_nuts.posterior)
    other = istanbul_model.fit(istanbul, seed=2, progress=False)
    assert not other.posterior.equals(istanbul_nuts.posterior)


def test_a_second_fit_compiles_nothing(istanbul_nuts):
    table = cz.datasets.berry(policies=40, periods=10, seed=1)
    with event.install_recorder("numba:compiler_lock") as recorder:
        berry_model(states=1).fit(table, seed=1, progress=False)
    assert not recorder.buffer


@pytest.mark.parametrize(("sampler", "recursion"), [("pymc", "compiled"), ("numpyro", "scan")])
def test_other_samplers_find_the_same_posterior(
    istanbul_model, istanbul, istanbul_nuts, sampler, recursion
):
    model = replace(istanbul_model, recursion=recursion)
    fit = model.fit(istanbul, sampler=sampler, seed=1, tune=500, cores=1, progress=False)
    assert_same_posterior(fit, istanbul_nuts)
    assert {"lp", "diverging", "energy"} <= set(fit.idata.sample_stats)


def test_jax_needs_the_scan(istanbul_model, istanbul):
    with pytest.raises(ValueError, match="needs recursion='scan'"):
        istanbul_model.fit(istanbul, sampler="numpyro")


def test_a_prior_that_is_not_compiled_goes_through_pymc():
    table = pd.DataFrame({"n": [0, 3, 1, 2]})
    # A Weibull with shape 1 is an exponential, so the posterior is a gamma.
    model = cz.HMM(cz.Poisson("n"), states=1, priors={"count_rate": pz.Weibull(1, 0.5)})
    rate = model.fit(table, seed=1, draws=2_000, progress=False).posterior.count_rate
    assert (rate.mean(), rate.var()) == pytest.approx((7 / 6, 7 / 36), rel=0.1)


@pytest.mark.parametrize(
    ("formula", "name", "order"),
    [
        ("n", "count_rate", [1, 0]),
        ("n", "count_rate", [2, 0, 1]),
        ("n ~ 0 + x", "count_coef", [1, 0]),
    ],
)
def test_priors_may_list_the_states_in_any_order(formula, name, order):
    rng, rates, fits = np.random.default_rng(0), np.array([10, 30, 60])[: len(order)], []
    # The amounts leave no doubt of the states, so a chain cannot swap them once it has started.
    rate = rates[np.arange(120) // 10 % len(order)]
    table = pd.DataFrame({"n": rng.poisson(rate), "cost": rng.gamma(50, rate**2)})
    table["x"] = rng.uniform(0.99, 1.01, len(table))
    for logs in (np.log(rates), np.log(rates[order])):
        prior = pz.LogNormal(logs, 0.1) if name == "count_rate" else pz.Normal(logs[:, None], 0.1)
        responses = cz.Poisson(formula), cz.Gamma("cost")
        model = cz.HMM(*responses, states=len(order), priors={name: prior})
        fits.append(model.fit(table, seed=1, progress=False))
    assert_same_posterior(*fits)
    rising, relisted = (fit.prior_sensitivity().filter(like=name, axis=0)["prior"] for fit in fits)
    assert_allclose(relisted, rising, atol=0.02)


def test_priors_on_the_amounts_alone_may_list_the_states_in_any_order():
    rng, state, fits = np.random.default_rng(0), np.arange(120) // 10 % 2, []
    means = np.array([100.0, 900.0])
    table = pd.DataFrame({"n": rng.poisson(10 + 20 * state)})
    table["cost"] = rng.gamma(50, means[state] / 50)
    # Firmer priors would drag the states into their order from any start.
    for logs in (np.log(means), np.log(means[::-1])):
        priors = {"amount_mean": pz.LogNormal(logs, 0.3)}
        model = cz.HMM(cz.Poisson("n"), cz.Gamma("cost"), priors=priors)
        fits.append(model.fit(table, seed=1, progress=False))
    assert_same_posterior(*fits)
    rising, mirrored = (fit.prior_sensitivity()["prior"].filter(like="amount_mean") for fit in fits)
    assert_allclose(mirrored, rising, atol=0.02)


def test_units_do_not_matter(istanbul):
    model = cz.HMM(cz.NegativeBinomial("claim_count"), cz.Normal("claim_amount"), time="month")
    lira = model.fit(istanbul, seed=1, progress=False)
    small = model.fit(
        istanbul.assign(claim_amount=istanbul.claim_amount / 1e6), seed=1, progress=False
    )
    assert_allclose(small.forecast(3)["mean"] * 1e6, lira.forecast(3)["mean"], rtol=0.005)


def test_the_built_model_is_ordinary_pymc():
    table = small_panel(0)
    with FULL.build(table) as model:
        prior = pm.sample_prior_predictive(200, random_seed=1)
        prior["posterior"] = prior["prior"].to_dataset()
        replicated = pm.sample_posterior_predictive(prior, random_seed=1, progressbar=False)
    assert "transition" in pm.model_to_graphviz(model).source
    assert not model.potentials
    for group in (prior["prior_predictive"], replicated["posterior_predictive"]):
        claims, cost = (group["observed"].sel(response=name) for name in ("n", "cost"))
        assert claims.sizes == {"chain": 1, "draw": 200, "row": 8}
        assert ((claims == 0) <= (cost == 0)).all()
        assert 0.5 < claims.median() < 5


def test_scheme_one_is_recovered_on_one_series():
    table = cz.datasets.berry(periods=5_000, seed=1)
    fit = berry_model().fit(table, seed=1, draws=500, tune=500, progress=False)
    for name, truth in table.attrs["truth"].items():
        draws = fit.posterior[name]
        assert (abs(draws.mean(("chain", "draw")) - truth) < 4 * draws.std(("chain", "draw"))).all()


def test_lgpif_beats_the_glm_on_2010(local_sources):
    table = cz.datasets.lgpif()
    past, held_out = table[table.Year < 2010], table[table.Year == 2010]
    terms = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    model = cz.HMM(
        cz.NegativeBinomial(f"Freq ~ {terms}"), time="Year", policy="PolicyNum", shared_slopes=True
    )
    glm = replace(model, states=1).fit(past, "em")
    assert glm.log_score(held_out).sum() == pytest.approx(-1236.1, abs=0.05)
    fit = model.fit(past, seed=1, progress=False)
    assert fit.diagnostics.ok
    assert fit.log_score(held_out).sum() >= -1185
