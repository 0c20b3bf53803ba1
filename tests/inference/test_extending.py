"""Extensions in PyMC, against conjugate results, and the log priors against ArviZ."""

import arviz as az
import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest

import claimzoo as cz

QUIET = {"seed": 1, "progress": False}
TABLE = pd.DataFrame({"n": [2, 3, 1, 4, 2, 3]})
MODEL = cz.HMM(cz.Poisson("n"), states=1, priors={"count_rate": pz.Gamma(2, 1)})


def test_added_evidence_gives_the_conjugate_posterior_and_saves_without_the_function(tmp_path):
    def market(built):
        pm.Poisson("market", 10 * built["count_rate"][0], observed=60)
        pm.Deterministic("per_year", 12 * built["count_rate"], dims="state")
        pm.Normal("loading", 3, 1)

    fit = MODEL.fit(TABLE, extend=market, **QUIET)
    fit.save(tmp_path / "fit.nc")
    again = cz.load(tmp_path / "fit.nc")
    rate = again.posterior["count_rate"]
    assert rate.mean().item() == pytest.approx(77 / 17, rel=0.01)
    assert rate.std().item() == pytest.approx(77**0.5 / 17, rel=0.06)
    np.testing.assert_allclose(again.posterior["per_year"], 12 * rate)
    assert again.summary().loc["loading", "mean"] == pytest.approx(3, abs=0.1)
    assert again.forecast(1)["mean"].item() == pytest.approx(rate.mean().item())
    assert {*again.record.extension} == {"market", "per_year", "loading"}
    assert "Extended in PyMC" in cz.compare({"it": again}).to_html(tmp_path / "r.html").read_text(
        "utf-8"
    )
    with pytest.raises(ValueError, match="because it is extended"):
        cz.compare({"it": again}, validate=True)


def test_an_extension_may_tie_the_parts_of_a_pure_premium():
    book = cz.datasets.hoiback(3_000, seed=1)
    model = cz.PurePremium(
        cz.Credibility(cz.Poisson("claims", exposure="duration")),
        cz.Credibility(cz.Gamma("cost", claims="claims")),
    )
    target = 1.2 * book["cost"].sum() / book["duration"].sum()

    def benchmark(built):
        premium = pm.Deterministic("premium", built["count_rate"] * built["amount_mean"])
        pm.Normal("benchmark", premium, target / 100, observed=target)

    fit = model.fit(book, extend=benchmark, **QUIET)
    assert fit.tariff().base == pytest.approx(target, rel=0.01)
    assert fit.summary().loc["premium", "mean"] == pytest.approx(fit.tariff().base, rel=1e-3)
    assert fit.frequency.summary().index.tolist() == ["rate"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda built: None, "added nothing"),
        (lambda built: built.observed_RVs.clear(), "changed or removed 'observed'"),
        (lambda built: pm.Model(model=None), "returned another model"),
        (lambda built: pm.Poisson("unknown", 1), "is discrete"),
        (lambda built: pm.Potential("floor", pm.math.log(built["count_rate"] - 50)), "impossible"),
    ],
)
def test_what_an_extension_may_not_do(function, message):
    with pytest.raises(ValueError, match=message):
        MODEL.fit(TABLE, extend=function, **QUIET)


def test_only_nuts_can_be_extended():
    with pytest.raises(TypeError, match="no option 'extend'"):
        MODEL.fit(TABLE, "em", extend=print)


def test_arviz_scales_the_log_priors_as_we_do():
    fit = MODEL.fit(TABLE, **QUIET)
    theirs = az.psense(fit.add_log_prior(), var_names=["count_rate"], group="prior")
    ours = fit.prior_sensitivity().loc["count_rate[0]", "prior"]
    assert theirs["count_rate"].item() == pytest.approx(ours, rel=1e-6)
