"""Baum-Welch against published maxima, other libraries and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import claimzoo as cz
from claimzoo.priors.kernel import constrain
from claimzoo.priors.parameters import flatten, split, unconstrain
from enumeration import MODELS, berry_model, small_panel


@pytest.fixture(scope="module")
def thesis(istanbul):
    return istanbul.assign(n=(istanbul.claim_count / 100).round(), cost=istanbul.claim_amount / 1e3)


@pytest.fixture(scope="module")
def panel():
    return cz.datasets.berry(policies=400, periods=6, seed=2)


def poisson_normal(states):
    return cz.HMM(cz.Poisson("n"), cz.Normal("cost"), states=states, time="month")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("states", "maximum", "free"), [(1, -498.1645, 3), (2, -478.184, 9)])
def test_istanbul_maxima(thesis, states, maximum, free, seed):
    fit = poisson_normal(states).fit(thesis, "em", seed=seed)
    assert fit.loglik == pytest.approx(maximum, abs=0.001)
    assert fit.aic == pytest.approx(2 * free - 2 * maximum, abs=0.01)
    assert fit.bic == pytest.approx(free * np.log(36) - 2 * maximum, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_restarts_find_a_sound_three_state_optimum_above_that_of_the_thesis_start(thesis, seed):
    fit = poisson_normal(3).fit(thesis, "em", seed=seed)
    found = {name: each.squeeze().to_numpy() for name, each in fit.posterior.items()}
    product = found["initial"]
    for row in thesis.itertuples():
        amount = stats.norm.pdf(row.cost, found["amount_mean"], found["amount_sigma"])
        product = product * stats.poisson.pmf(row.n, found["count_rate"]) * amount
        product = product @ found["transition"]
    assert fit.loglik == pytest.approx(np.log(product.sum()))
    assert fit.loglik == pytest.approx(-470.5985, abs=0.001)
    assert fit.time_in_states().min() > 7


def test_the_thesis_start_reaches_the_maximum(thesis):
    start = {
        "count_rate": [212.8, 222, 239],
        "amount_mean": [44590, 47370, 48440],
        "amount_sigma": [5000, 2000, 1300],
        "transition": 0.1 + 0.7 * np.eye(3),
        "initial": np.full(3, 1 / 3),
    }
    fit = poisson_normal(3).fit(thesis, "em", start=start)
    assert fit.loglik == pytest.approx(-471.423, abs=0.001)
    assert_allclose(fit.posterior.count_rate.squeeze(), [209.06, 221.73, 247.19], atol=0.02)
    assert_allclose(fit.posterior.amount_mean.squeeze(), [42129, 46783, 51906], atol=2)
    assert_allclose(fit.posterior.amount_sigma.squeeze(), [1800, 1852, 2260], atol=2)


@pytest.mark.parametrize(
    ("states", "initial", "maximum"),
    [
        (1, "free", -391.9189),
        (2, "stationary", -342.3183),
        (3, "stationary", -329.4603),
        (2, "free", -341.8787),
        (3, "free", -328.5275),
    ],
)
def test_earthquake_maxima(real_data, states, initial, maximum):
    model = cz.HMM(cz.Poisson("count"), states=states, time="year", initial=initial)
    fit = model.fit(pd.read_csv(real_data / "earthquakes.csv"), "em", seed=0)
    assert fit.loglik == pytest.approx(maximum, abs=0.001)
    if (states, initial) == (3, "stationary"):
        assert_allclose(fit.posterior.count_rate.squeeze(), [13.146, 19.721, 29.714], atol=0.005)


@pytest.mark.parametrize("name", ["stationary", "shared", "average", "lognormal", "poisson-normal"])
def test_a_general_optimiser_cannot_improve_on_em(name, panel):
    table = panel.rename(columns={"period": "year", "x1": "x", "claims": "n", "severity": "cost"})
    fit = replace(MODELS[name], states=2).fit(table.assign(years=0.5 + panel.x2), "em", seed=1)
    assert (np.diff(fit.trace) > -1e-8).all()
    problem = fit._problem
    priors = problem.compile().priors

    def loss(free):
        values = split(problem.parameters, constrain(priors, free))
        return -fit.model.fit(fit._problem.table, "given", parameters=values, seed=1).loglik

    start = unconstrain(priors, flatten(problem.parameters, fit.posterior))
    best = optimize.minimize(loss, start, method="L-BFGS-B", options={"maxfun": 40})
    assert -best.fun < fit.loglik + 1e-3


def test_one_state_is_the_glm_of_statsmodels(panel):
    table = panel.assign(years=0.5 + panel.x3, zone=np.array(list("abc"))[panel.policy % 3])
    paid, log = table[table.claims > 0], sm.families.links.Log()
    terms = "x1 + C(zone)"
    counts = smf.glm(f"claims ~ {terms}", table, exposure=table.years, family=sm.families.Poisson())
    sizes = smf.glm("severity ~ x2", paid, var_weights=paid.claims, family=sm.families.Gamma(log))
    model = cz.HMM(
        cz.Poisson(f"claims ~ {terms}", exposure="years"),
        cz.Gamma("total ~ x2", claims="claims"),
        states=1,
    )
    found = model.fit(table, "em").posterior.squeeze(("chain", "draw", "state"))
    for role, peer in (("count", counts.fit(tol=1e-12)), ("amount", sizes.fit(tol=1e-12))):
        terms = found[f"{role}_term"].to_numpy()
        assert_allclose(found[f"{role}_coef"], peer.params[terms], atol=1e-6)
        assert_allclose(found[f"{role}_intercept"], peer.params["Intercept"], atol=1e-6)


def test_one_state_negative_binomial_is_that_of_statsmodels(panel):
    peer = smf.negativebinomial("claims ~ x1", panel).fit(disp=False, method="newton")
    fit = cz.HMM(cz.NegativeBinomial("claims ~ x1"), states=1).fit(panel, "em")
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-6)
    assert fit.posterior.count_dispersion.item() == pytest.approx(peer.params["alpha"], rel=1e-4)


def test_inverse_link_and_moment_dispersion_are_those_of_statsmodels(panel):
    paid = panel[panel.claims > 0]
    with pytest.warns(sm.tools.sm_exceptions.DomainWarning):
        peer = smf.glm("severity ~ x1 + x2", paid, family=sm.families.Gamma())
    # From its own start, statsmodels walks to negative means.
    peer = peer.fit([1 / paid.severity.mean(), 0, 0], tol=1e-12)
    model = cz.HMM(amount=cz.Gamma("severity ~ x1 + x2", link="inverse"), states=1)
    fit = model.fit(paid, "em", dispersion="moment")
    assert_allclose(fit.posterior.amount_coef.squeeze(), peer.params[1:], atol=1e-6)
    assert 1 / fit.posterior.amount_shape.item() == pytest.approx(peer.scale, rel=1e-6)
    assert_allclose(fit.predict(paid)["mean"], peer.fittedvalues, rtol=1e-5)
    inverse = np.where(panel.state, 0.2 + 0.1 * panel.x1, 2 + panel.x2)
    table = panel.assign(severity=np.random.default_rng(0).gamma(8, 1 / (8 * inverse)))
    two = replace(model, states=2, policy="policy").fit(table, "em", seed=1)
    assert_allclose(two.posterior.amount_coef.squeeze(), [[0, 1], [0.1, 0]], atol=0.25)
    assert_allclose(two.posterior.amount_mean.squeeze(), [0.4, 4], rtol=0.05)
    with pytest.raises(ValueError, match="inverse link"):
        model.fit(paid)


@pytest.mark.parametrize(("policies", "periods", "within"), [(1, 5_000, 4.5), (10_000, 10, 1)])
def test_scheme_one_is_recovered_and_bic_picks_two_states(policies, periods, within):
    table = cz.datasets.berry(1, policies=policies, periods=periods, seed=1)
    fits = [berry_model(states=states).fit(table, "em", seed=1, restarts=3) for states in (1, 2)]
    assert fits[1].bic < fits[0].bic
    # Four standard errors at 100,000 rows; they grow with the root of the 20-fold fewer rows.
    errors = {"count_coef": 0.06, "amount_coef": 0.2, "amount_shape": 0.015, "transition": 0.025}
    for name, error in errors.items():
        found = fits[1].posterior[name].squeeze()
        assert_allclose(found, table.attrs["truth"][name], atol=within * error)


def test_bic_picks_one_state_on_scheme_two():
    table = cz.datasets.berry(2, periods=2_000, seed=1)
    one, two = (berry_model(states=states).fit(table, "em", seed=1) for states in (1, 2))
    assert one.bic < two.bic


def test_own_weights_are_repeated_policies(panel):
    weights = pd.Series(1 + np.arange(400) % 2)
    copies = panel[panel.policy % 2 == 1].assign(policy=lambda t: t.policy + 1000)
    weighted = berry_model().fit(panel, "em", seed=1, sequence_weights=weights)
    repeated = berry_model().fit(pd.concat([panel, copies]), "em", seed=1)
    assert_allclose(weighted.summary()["mean"], repeated.summary()["mean"], atol=2e-3)
    with pytest.raises(cz.DataError, match="'sequence_weights' is blank in row 399"):
        berry_model().fit(panel, "em", sequence_weights=weights[:-1])


def test_uniform_dependence_survives_underflow_and_reports_its_effective_size():
    table = cz.datasets.berry(policies=5, periods=600, seed=0)
    with pytest.warns(cz.ConvergenceWarning, match=r"effective 1\.0 of 5 policies"):
        fit = berry_model(states=1).fit(table, "em", sequence_weights="uniform")
    best = fit.log_score(table).groupby(table.policy).sum().idxmax()
    alone = berry_model(states=1).fit(table[table.policy == best], "em")
    assert_allclose(fit.summary()["mean"], alone.summary()["mean"], atol=1e-3)


def test_a_capped_run_never_falls_and_says_so():
    table = cz.datasets.berry(policies=50, periods=8, seed=0)
    with pytest.warns(cz.ConvergenceWarning, match="did not converge in 2 iterations") as caught:
        fit = berry_model().fit(table, "em", seed=1, max_iterations=2)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not fit.converged
    assert len(fit.trace) == 3
    assert (np.diff(fit.trace) > 0).all()
    assert "FAILED" in repr(fit)
    assert "did not converge" in fit._repr_html_()


def test_five_states_on_constant_counts_with_a_spike():
    fit = cz.HMM(cz.Poisson("n"), states=5).fit(pd.DataFrame({"n": [3] * 30 + [60]}), "em", seed=1)
    assert_allclose(fit.posterior.transition.sum("to"), 1)
    assert fit.summary()["mean"].notna().all()
    assert any("unused" in message for message in fit.diagnostics.messages)
    assert fit.forecast(2).notna().all(axis=None)


def test_tied_amounts_are_named_and_a_collapse_is_avoided_or_reported():
    amounts = np.r_[np.full(15, 500.0), np.random.default_rng(0).gamma(2, 400, 35)]
    model, table = cz.HMM(amount=cz.Normal("cost")), pd.DataFrame({"cost": amounts})
    sound = model.fit(table, "em", seed=1)
    assert sound.posterior.amount_sigma.min() > 100
    assert "30% of the amounts are exactly 500" in sound.diagnostics.messages[0]
    with pytest.warns(cz.ConvergenceWarning, match="collapsed"):
        fit = model.fit(table, "em", start={"amount_mean": [500, 800], "amount_sigma": [5, 500]})
    assert fit.posterior.amount_sigma.min() == pytest.approx(1e-3 * amounts.std())


@pytest.mark.parametrize("seed", range(5))
def test_restarts_find_the_state_of_a_few_huge_claimants(local_sources, seed):
    terms = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    model = cz.HMM(
        cz.Poisson(f"Freq ~ {terms}"), states=3, time="Year", policy="PolicyNum", shared_slopes=True
    )
    # A rival optimum without that state has -4396.7.
    assert model.fit(cz.datasets.lgpif().query("Year < 2010"), "em", seed=seed).loglik > -4209


@pytest.mark.parametrize("family", [cz.Normal, cz.Gamma, cz.LogNormal])
def test_units_do_not_matter(istanbul, family):
    model = cz.HMM(cz.NegativeBinomial("claim_count"), family("claim_amount"), time="month")
    lira = model.fit(istanbul, "em", seed=1)
    millions = model.fit(istanbul.assign(claim_amount=istanbul.claim_amount / 1e6), "em", seed=1)
    assert millions.loglik - lira.loglik == pytest.approx(36 * np.log(1e6), abs=1e-5)
    assert_allclose(millions.forecast(2)["mean"] * 1e6, lira.forecast(2)["mean"], rtol=1e-5)


def test_the_number_of_cores_changes_nothing():
    table = cz.datasets.berry(policies=600, periods=10, seed=0)
    one, two = (berry_model().fit(table, "em", seed=1, restarts=4, cores=n) for n in (1, 2))
    assert one.posterior.equals(two.posterior)


def test_given_parameters_are_checked():
    model, table = cz.HMM(cz.Poisson("n")), small_panel(0)
    good = {"count_rate": [1, 2], "transition": np.full((2, 2), 0.5), "initial": [0.5, 0.5]}
    for change, message in [
        ({"count_rat": 1}, "Did you mean 'count_rate'"),
        ({"count_rate": [1, -2]}, "must be positive"),
        ({"count_rate": [1, 2, 3]}, "needs shape"),
        ({"initial": [0.5, 0.6]}, "sum to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(table, "given", parameters=good | change)
    with pytest.raises(ValueError, match="lacks 'transition', 'initial'"):
        model.fit(table, "given", parameters={"count_rate": [1, 2]})
