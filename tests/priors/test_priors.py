from dataclasses import replace

import numpy as np
import preliz as pz
import pymc as pm
import pytest
from numpy.testing import assert_allclose

from claimzoo.priors import Parameter, Prior
from claimzoo.priors.kernel import add_prior, constrain
from claimzoo.priors.parameters import tabulate, unconstrain

STATED = [
    pz.Normal(3, tau=4),
    pz.StudentT(4, 1, 2),
    pz.Cauchy(1, 2),
    pz.Laplace(1, 2),
    pz.HalfNormal([1, 2, 3]),
    pz.HalfStudentT(3, 2),
    pz.HalfCauchy(2),
    pz.Exponential(scale=4),
    pz.Gamma(mu=3, sigma=2),
    pz.InverseGamma(3, 2),
    pz.LogNormal(1, 0.5),
    pz.Beta(2, 5),
    pz.Uniform(2, 7),
    pz.Dirichlet([1.0, 2.0, 3.5]),
]


@pytest.mark.parametrize("stated", STATED, ids=lambda each: type(each).__name__)
def test_compiled_prior_is_the_stated_density_times_its_jacobian(stated):
    prior = Prior.read("p", stated)
    table = tabulate([Parameter("p", "", {"state": range(3)}, prior)])
    free = np.random.default_rng(0).normal(size=table.free_bounds[-1])
    nudges = 1e-6 * np.eye(len(free))

    def density(point):
        gradient = np.empty(len(point))
        return add_prior(table, constrain(table, point), np.zeros(3), gradient), gradient

    values = constrain(table, free)
    stretch = [(constrain(table, free + h) - constrain(table, free - h)) / 2e-6 for h in nudges]
    jacobian = np.linalg.slogdet(np.array(stretch)[:, : len(free)])[1]
    with pm.Model():
        in_pymc = pm.logp(prior.to_pymc("p", shape=3), values).sum().eval(mode="FAST_COMPILE")
    assert density(free)[0] == pytest.approx(in_pymc + jacobian, abs=1e-6)
    numeric = [(density(free + h)[0] - density(free - h)[0]) / 2e-6 for h in nudges]
    assert_allclose(density(free)[1], numeric, atol=1e-6)
    assert_allclose(unconstrain(table, values), free)
    assert Prior(**prior.to_dict()) == prior


def test_the_users_own_parametrisation_is_respected():
    draws = Prior.read("p", pz.Gamma(mu=3, sigma=2)).draw((50_000,), np.random.default_rng(0))
    assert (draws.mean(), draws.std()) == pytest.approx((3, 2), rel=0.02)
    assert Prior.read("p", pz.Normal(0, tau=4)).arguments["sigma"] == pytest.approx(0.5)
    assert Prior.read("p", pz.Exponential(scale=4)).arguments["lam"] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"count_rte": pz.Gamma(1, 1)}, "Did you mean 'count_rate'.*'transition'"),
        ({"count_rate": pz.Normal(1, 1)}, "allows negative values"),
        ({"count_rate": pz.Gamma([1, 2, 3], 1)}, "does not fit its dimensions"),
        ({"count_rate": pz.Gamma()}, "has no values"),
        ({"count_rate": pz.Poisson(3)}, "cannot be put on"),
        ({"count_rate": 3.0}, "must be a PreliZ distribution"),
        ({"transition": pz.Beta(1, 1)}, "takes a Dirichlet"),
    ],
)
def test_a_prior_that_cannot_work_is_explained(istanbul_model, istanbul, priors, message):
    for use in ("describe", "fit"):
        with pytest.raises((TypeError, ValueError), match=message):
            getattr(replace(istanbul_model, priors=priors), use)(istanbul)


def test_a_list_states_a_prior_for_each_row(istanbul_model, istanbul):
    rows = [pz.Dirichlet([8, 1]), pz.Dirichlet([1, 5])]
    described = replace(istanbul_model, priors={"transition": rows}).describe(istanbul)
    assert described.loc["transition", "prior"] == "Dirichlet(alpha=[[8, 1], [1, 5]])"


def test_an_override_is_described_and_moves_the_posterior(istanbul_model, istanbul):
    model = replace(istanbul_model, states=1, priors={"amount_mean": pz.Uniform(4e7, 4.2e7)})
    described = model.describe(istanbul)
    assert list(described.index[described.source == "yours"]) == ["amount_mean"]
    assert described.loc["amount_mean", "95%"] == pytest.approx(4.19e7)
    fit = model.fit(istanbul, seed=1, progress=False)
    assert 4.1e7 < fit.posterior.amount_mean.mean() < 4.2e7
    assert fit.priors.equals(described)


EVERY_FAMILY = [
    pz.AsymmetricLaplace(1.5, 0.3, 2),
    pz.AsymmetricLaplace(q=0.3, mu=0.3, b=2),
    pz.Beta(mu=0.3, sigma=0.1),
    pz.BetaPrime(3, 5),
    pz.BetaScaled(2, 3, -1, 4),
    pz.Cauchy(1, 2),
    pz.ChiSquared(3),
    pz.ExGaussian(1, 2, 3),
    pz.Exponential(scale=3),
    pz.Frechet(3, 2),
    pz.Gamma(mu=3, sigma=2),
    pz.Gumbel(1, 2),
    pz.HalfCauchy(2),
    pz.HalfNormal(tau=3),
    pz.HalfStudentT(4, lam=3),
    pz.InverseGamma(mu=3, sigma=2),
    pz.Kumaraswamy(2, 3),
    pz.Laplace(1, 2),
    pz.Logistic(1, 2),
    pz.LogLogistic(2, 3),
    pz.LogNormal(1, 2),
    pz.LogitNormal(0.5, tau=3),
    pz.Moyal(1, 2),
    pz.Normal(1, tau=3),
    pz.Pareto(3, 2),
    pz.Rice(2, 3),
    pz.Rice(b=2, sigma=3),
    pz.SkewNormal(1, alpha=3, tau=2),
    pz.SkewStudentT(1, 2, 3, 4),
    pz.StudentT(4, 1, lam=3),
    pz.Triangular(-1, 0, 3),
    pz.TruncatedNormal(1, 2, -1, 3),
    pz.Uniform(-1, 3),
    pz.VonMises(0.5, 2),
    pz.Wald(2, 3),
    pz.Wald(mu=2, phi=3),
    pz.Weibull(2, 3),
]


def test_the_list_holds_every_continuous_family():
    assert {type(each) for each in EVERY_FAMILY} == set(pz.distributions.all_continuous)


@pytest.mark.parametrize("stated", EVERY_FAMILY, ids=lambda each: type(each).__name__)
def test_pymc_gets_the_density_that_was_stated(stated):
    prior = Prior(**Prior.read("coef", stated).to_dict())
    points = np.array([stated.ppf(0.1), stated.ppf(0.8)])
    with pm.Model(coords={"term": ["a", "b"]}):
        density = pm.logp(prior.to_pymc("coef", dims="term"), points)
    assert_allclose(density.eval(mode="FAST_COMPILE"), stated.logpdf(points), rtol=1e-6)
    assert_allclose(prior.log_density(points), stated.logpdf(points), rtol=1e-6)
