import copy
import dataclasses
import multiprocessing
import operator
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np
import preliz as pz
import pytest
from numpy.testing import assert_allclose
from scipy import special

import claimzoo as cz


def test_summary_and_loo_agree_with_arviz(istanbul_nuts):
    theirs = az.summary(istanbul_nuts.idata, ci_prob=0.9, round_to="none")
    ours = istanbul_nuts.summary()
    assert list(ours.index) == list(theirs.index)
    shared = ["mean", "sd", "r_hat", "ess_bulk"]
    assert_allclose(ours[shared], theirs[shared])
    assert istanbul_nuts.loo()["elpd"].sum() == pytest.approx(
        az.loo(istanbul_nuts.idata).elpd, abs=0.02
    )


def test_loo_matches_refitting_without_the_row(istanbul_model, istanbul, istanbul_nuts):
    priors = {each.name: each.prior for each in istanbul_nuts._problem.parameters}
    refit = dataclasses.replace(istanbul_model, priors=priors).fit(
        istanbul.drop(10), seed=1, progress=False
    )
    # The refit's draws, asked about the whole table.
    whole = type(refit)(istanbul_nuts._problem, refit._tree, refit.record)
    exact = special.logsumexp(whole.log_likelihood().sel(row=10)) - np.log(4000)
    assert istanbul_nuts.loo().loc[10, "elpd"] == pytest.approx(exact, abs=0.05)


def test_arviz_draws_its_own_plots(istanbul_nuts):
    assert az.plot_rank(istanbul_nuts.idata, var_names="count_rate", backend="none")
    assert az.plot_ppc_dist(istanbul_nuts.idata, var_names="claim_amount", backend="none")


def test_a_large_fit_holds_no_rows_by_draws_array_until_asked(
    istanbul_model, istanbul, monkeypatch
):
    monkeypatch.setattr("claimzoo.inference.fit._SMALL", 100)
    fit = istanbul_model.fit(istanbul, seed=1, progress=False)
    fit.loo()
    assert set(fit.idata.children) == {"posterior", "sample_stats"}
    assert fit.thin(400).add_pointwise()["log_likelihood"]["observed"].shape == (4, 100, 36)


def test_predictive_checks_tell_a_fitting_model_from_a_poisson(istanbul, istanbul_nuts):
    assert (istanbul_nuts.predictive_check().table["verdict"] == "fits").all()
    poisson = cz.HMM(cz.Poisson("claim_count"), states=1).fit(istanbul, "em")
    assert poisson.predictive_check().table.loc[("claim_count", "deviation"), "verdict"] == "misfit"


def test_the_prior_predictive_follows_the_priors(istanbul):
    model = cz.HMM(cz.Poisson("claim_count"), priors={"count_rate": pz.Gamma(mu=50, sigma=1)})
    check = model.prior_predictive(istanbul, seed=1)
    assert check.table.loc[("claim_count", "mean"), "median"] == pytest.approx(50, rel=0.02)
    assert check.plot().axes[0].get_xlabel() == "claim_count"


def test_models_are_immutable_values(istanbul_model):
    model = dataclasses.replace(istanbul_model, priors={"count_rate": pz.Gamma(2, 1)})
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.states = 3
    with pytest.raises(TypeError):
        model.priors["initial"] = None
    assert {model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))} == {model}
    assert "Gamma(alpha=2, beta=1)" in model._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mle"}, "Valid names: 'nuts', 'em'"),
        ({"drows": 10}, "Did you mean 'draws'"),
        ({"method": "em", "draws": 10}, "method='em' has no option 'draws'"),
        ({"chains": 0}, "chains must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"sampler": "stan"}, "Valid names: 'nutpie'"),
    ],
)
def test_wrong_options_are_explained(istanbul_model, istanbul, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        istanbul_model.fit(istanbul, **options)


def test_an_unseeded_fit_keeps_the_seed_that_repeats_it(istanbul_model, istanbul):
    first = istanbul_model.fit(istanbul, "em")
    assert istanbul_model.fit(istanbul, "em", seed=first.seed).posterior.equals(first.posterior)


def test_figures_that_a_method_lacks_point_to_those_it_has(istanbul_nuts, istanbul_em):
    with pytest.raises(AttributeError, match=r"claimzoo\.compare"):
        _ = istanbul_nuts.bic
    with pytest.raises(ValueError, match="use aic or bic"):
        istanbul_em.loo()


def test_a_fit_runs_in_a_spawned_process(istanbul_model, istanbul, istanbul_nuts):
    fit_there = operator.methodcaller("fit", istanbul, seed=1, progress=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        returned = pool.submit(fit_there, istanbul_model).result()
    assert returned.posterior.equals(istanbul_nuts.posterior)


def test_the_default_fit_does_not_import_pymc():
    program = (
        "import sys, claimzoo as cz\n"
        "cz.HMM(cz.NegativeBinomial('claim_count')).fit(cz.datasets.istanbul(), seed=1)\n"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
