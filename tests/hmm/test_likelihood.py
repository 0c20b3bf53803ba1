"""Kernel, built model and scan against each other, enumeration, and finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from hmmlearn.hmm import PoissonHMM
from numpy.testing import assert_allclose
from scipy import special, stats

import claimzoo as cz
from claimzoo.hmm import pymc_model
from claimzoo.hmm.compiled import panel
from claimzoo.priors.parameters import flatten, unconstrain
from enumeration import FULL, MODELS, Enumeration, given, panel_model, small_panel


def differences(function, point, step=1e-6):
    nudges = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + h) - function(point - h)) / (2 * step) for h in nudges]
    return np.reshape(slopes, point.shape)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_likelihood_is_the_sum_over_every_path(name, seed):
    table, fit, reference = given(MODELS[name], seed)
    assert fit.loglik == pytest.approx(reference.loglik(table), rel=1e-11)


@pytest.mark.parametrize("name", MODELS)
def test_gradient_equals_finite_differences(name):
    posterior = MODELS[name]._bind(small_panel(1, [2, 4] + [6] * 40)).compile()
    point = np.random.default_rng(2).normal(0, 0.4, posterior.size)
    numeric = differences(lambda free: posterior(free)[0], point)
    assert_allclose(posterior(point)[1], numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "recursion"),
    [(name, "compiled") for name in ("full", "stationary", "lognormal", "one state", "transitions")]
    + [(name, "scan") for name in ("full", "shared", "poisson-normal", "transitions")],
)
def test_built_model_has_the_compiled_value_and_gradient(name, recursion, monkeypatch):
    monkeypatch.setattr(pymc_model, "_ordered_parameter", lambda problem: None)
    table = small_panel(3)
    problem = MODELS[name]._bind(table)
    posterior, built = problem.compile(), replace(MODELS[name], recursion=recursion).build(table)
    free = np.random.default_rng(4).normal(0, 0.3, posterior.size)
    # The fast sampler measures a normal parameter in prior sds; PyMC in its own units.
    origin, unit = [], []
    for each in problem.parameters:
        is_normal = each.prior.family == "Normal"
        for into, key, otherwise in ((origin, "mu", 0), (unit, "sigma", 1)):
            scale = each.prior.arguments[key] if is_normal else otherwise
            into += list(np.broadcast_to(scale, each.shape if is_normal else each.free_size).flat)
    function = built.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")
    function.set_extra_values({})
    value, gradient = function(origin + free * unit)
    assert value + np.log(unit).sum() == pytest.approx(posterior(free)[0], rel=1e-9)
    assert_allclose(gradient * unit, posterior(free)[1], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("states", "transitions"), [(1, None), (2, None), (5, None), (2, "x"), (3, "x")]
)
def test_policies_run_together_agree_with_policies_one_by_one(states, transitions, monkeypatch):
    table = small_panel(states, [2] * 30 + [4] * 37)
    model = replace(FULL, states=states, transitions=transitions)

    def results():
        problem = model._bind(table)
        posterior = problem.compile()
        point = np.random.default_rng(0).normal(0, 0.3, posterior.size)
        return problem.packed[0].interleaved, np.r_[posterior(point)]

    interleaved, together = results()
    monkeypatch.setattr(panel, "_groups_first", lambda lengths: (np.arange(len(lengths)), 0))
    assert interleaved >= 40
    assert_allclose(together, results()[1], rtol=1e-10)


def test_an_impossible_transition_is_exact_under_extreme_emissions():
    # The absorbing state wins by 2000 at first, and then loses by 3000: scaling would lose it.
    table = pd.DataFrame({"cost": [25.0, -25.0, 5.0]})
    values = {"transition": [[0.9, 0.1], [0.0, 1.0]], "initial": [0.5, 0.5], "amount_sigma": 1}
    fit = cz.HMM(amount=cz.Normal("cost")).fit(
        table, "given", parameters=values | {"amount_mean": [-45, 55]}
    )
    logs = stats.norm.logpdf(table.to_numpy(), [-45, 55])
    last = special.logsumexp(logs[2], b=[0.9, 0.1])
    assert fit.loglik == pytest.approx(np.log(0.45) + logs[:2, 0].sum() + last)
    assert_allclose(fit.state_probabilities()[0], [1, 1, 0.9])


def test_a_zero_transition_matches_enumeration():
    model, table = panel_model(cz.Poisson("n")), small_panel(0)
    values = {
        "count_rate": np.array([1.0, 3]),
        "transition": np.array([[0.7, 0.3], [0, 1]]),
        "initial": np.array([1.0, 0]),
    }
    fit = model.fit(table, "given", parameters=values)
    assert fit.loglik == pytest.approx(Enumeration(model, table, values).loglik(table))
    assert_allclose(fit.state_probabilities().sum(axis=1), 1)


def test_long_series_with_large_counts_and_a_tiny_variance():
    rng = np.random.default_rng(0)
    state = np.arange(5_000) // 50 % 2
    table = pd.DataFrame(
        {
            "n": rng.poisson(20_000 + 3_000 * state),
            "cost": rng.normal(5.0 + state, np.where(state, 1e-4, 1.0)),
        }
    )
    problem = cz.HMM(cz.NegativeBinomial("n"), cz.Normal("cost"))._bind(table)
    values = {
        "count_rate": [20_010, 22_990],
        "count_dispersion": [1e-7, 1e-5],
        "amount_mean": [5.0, 6.00001],
        "amount_sigma": [1, 1e-4],
        "transition": [[0.98, 0.02], [1e-120, 1]],
        "initial": [0.5, 0.5],
    }
    posterior = problem.compile()
    free = unconstrain(posterior.priors, flatten(problem.parameters, values))
    value, gradient = posterior(free)
    assert np.isfinite(value)
    numeric = differences(lambda point: posterior(point)[0], free, 1e-5)
    assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-2)


def test_counts_alone_have_the_likelihood_and_path_of_hmmlearn():
    table = cz.datasets.berry(policies=300, periods=7, seed=0)
    peer = PoissonHMM(2)
    peer.startprob_, peer.transmat_ = np.array([0.3, 0.7]), np.array([[0.8, 0.2], [0.35, 0.65]])
    peer.lambdas_ = np.array([[1.5], [4.0]])
    values = {"initial": peer.startprob_, "transition": peer.transmat_, "count_rate": [1.5, 4]}
    model = cz.HMM(cz.Poisson("claims"), time="period", policy="policy")
    fit, data = model.fit(table, "given", parameters=values), (table[["claims"]], [7] * 300)
    assert fit.loglik == pytest.approx(peer.score(*data), rel=1e-12)
    assert_allclose(fit.state_probabilities(), peer.predict_proba(*data), atol=1e-10)
    assert (fit.decode() == peer.predict(*data)).all()


def test_merged_histories_and_many_blocks_lose_nothing():
    table = cz.datasets.berry(policies=3_000, periods=4, seed=1).assign(x=lambda t: t.x1.round())
    table = table.assign(claims=table.claims.clip(upper=2)).sample(frac=0.8, random_state=0)
    model = cz.HMM(cz.Poisson("claims ~ x"), time="period", policy="policy")
    fit = model.fit(table, "em", seed=1, restarts=1)
    packed = fit._problem.packed[0]
    assert len(packed.repeats) < packed.repeats.sum() / 2
    assert len(packed.blocks) > 2
    # Scoring runs the log-space recursion on every row, with nothing merged.
    assert fit.log_score(table).sum() == pytest.approx(fit.loglik, rel=1e-11)


def test_pointwise_likelihood_is_each_row_given_the_others():
    table, fit, reference = given(FULL)
    pointwise = fit.log_likelihood().squeeze().to_series()
    for label, row in table.dropna().iterrows():
        own = table[table.policy == row.policy]
        expected = reference.loglik(own) - reference.loglik(own, hidden=[row.year])
        assert pointwise[label] == pytest.approx(expected)


def test_built_model_is_ordered_only_under_priors_that_treat_states_alike(istanbul_model, istanbul):
    def value_names(**priors):
        return [
            each.name for each in replace(istanbul_model, priors=priors).build(istanbul).value_vars
        ]

    assert "count_rate_ordered__" in value_names()
    assert "count_rate_log__" in value_names(amount_shape=pz.LogNormal([5, 6], 1))


@pytest.mark.parametrize("shared", [False, True])
def test_cases_that_share_a_risk_class_give_the_row_by_row_fit(shared, monkeypatch):
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"policy": np.arange(603) // 3, "year": np.arange(603) % 3})
    table["zone"], table["years"] = rng.choice(list("abcde"), 603), rng.uniform(0.2, 1, 603)
    table["claims"] = rng.poisson(table["years"] * rng.choice([1, 6], 201).repeat(3))
    table["cost"] = rng.gamma(2 * table["claims"], 50)
    responses = (
        cz.NegativeBinomial("claims ~ zone", exposure="years"),
        cz.Gamma("cost ~ zone", claims="claims"),
    )
    model = cz.HMM(*responses, time="year", policy="policy", shared_slopes=shared)

    def results():
        problem = model._bind(table)
        posterior = problem.compile()
        value, gradient = posterior(np.random.default_rng(6).normal(0, 0.3, posterior.size))
        fit = model.fit(table, "em", seed=1, restarts=1)
        columns = [channel.cases.design.shape[1] for channel in problem.packed[0].channels]
        return columns, np.r_[value, gradient, fit.trace[:4], fit.loglik]

    classes, by_class = results()
    monkeypatch.setattr("claimzoo.hmm.compiled.panel._TERMS_FOR_CLASSES", 99)
    cases, by_case = results()
    assert classes == [5, 5]
    assert min(cases) > 300
    assert_allclose(by_class, by_case, rtol=1e-7)
