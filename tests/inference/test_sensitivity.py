import arviz as az
import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from claimzoo.inference.checks.sensitivity import top_level_log_priors


def rate_fit(claims, prior):
    model = cz.HMM(cz.Poisson("claims"), states=1, priors={"count_rate": prior})
    return model.fit(pd.DataFrame({"claims": claims}), seed=1, progress=False)


@pytest.mark.parametrize(
    ("claims", "prior", "reading"),
    [
        ([4, 6] * 50, pz.Gamma(2, 0.4), "robust"),
        ([4, 6], pz.Gamma(5_000, 1_000), "rests on the prior"),
        ([4, 6] * 10, pz.Gamma(20, 20), "prior and data both pull"),
    ],
    ids=["much data", "firm prior", "conflict"],
)
def test_sensitivity_is_that_of_arviz_on_densities_written_by_hand(claims, prior, reading):
    fit = rate_fit(claims, prior)
    rate = fit.posterior["count_rate"]
    by_hand = {
        "posterior": rate,
        "log_prior": rate.copy(data=stats.gamma(prior.alpha, scale=1 / prior.beta).logpdf(rate)),
        "log_likelihood": rate.copy(data=sum(stats.poisson(rate).logpmf(n) for n in claims)),
    }
    tree = xr.DataTree.from_dict({name: each.to_dataset() for name, each in by_hand.items()})
    (found,) = fit.prior_sensitivity().itertuples()
    expected = [az.psense(tree, group=g)["count_rate"].item() for g in ("prior", "likelihood")]
    assert_allclose([found.prior, found.likelihood], expected, rtol=1e-5)
    assert found.reading == reading


def test_a_flat_prior_has_no_pull():
    assert rate_fit([4, 6] * 10, pz.Uniform(0, 50)).prior_sensitivity()["prior"].item() == 0


def test_the_log_prior_is_pymcs_up_to_a_constant(istanbul_nuts):
    parameters, posterior = istanbul_nuts._problem.parameters, istanbul_nuts.thin(8).posterior
    theirs = 0
    for each in parameters:
        prior = getattr(pm, each.prior.family).dist(*each.prior.arguments.values())
        density = pm.logp(prior, posterior[each.name].to_numpy()).eval(mode="FAST_COMPILE")
        theirs = theirs + density.reshape(4, 2, -1).sum(axis=-1)
    assert np.ptp(sum(top_level_log_priors(parameters, posterior).values()) - theirs) < 1e-9


def test_a_point_fit_has_none(istanbul_em):
    with pytest.raises(ValueError, match="no priors"):
        istanbul_em.prior_sensitivity()
