"""The checks of dispersion and shape, in every model that has them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimzoo as cz
from claimzoo.inference.checks import misfits


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(11)
    table = pd.DataFrame({"policy": np.arange(2400) // 4, "zone": np.arange(2400) % 8})
    level = np.exp(rng.normal(0, 0.3, 8))[table.zone]
    return table.assign(
        poisson=rng.poisson(2 * level),
        clustered=rng.poisson(2 * level * rng.exponential(size=2400)),
        steady=rng.binomial(3, 0.7, 2400),
        gamma=level * rng.gamma(1.5, size=2400),
        lognormal=level * rng.lognormal(0, 1.3, 2400),
        pareto=level * (1 + rng.pareto(1.3, 2400)),
        normal=rng.normal(level),
    )


@pytest.mark.parametrize("kind", ["rows", "cells", "HMM"])
@pytest.mark.parametrize(
    ("family", "right", "wrong", "said"),
    [
        (cz.Poisson, "poisson", "clustered", "Use NegativeBinomial"),
        (cz.NegativeBinomial, "clustered", "steady", "too wide"),
        (cz.Gamma, "gamma", "lognormal", "Pearson dispersion"),
        (cz.LogNormal, "lognormal", "pareto", "not lognormal"),
        (cz.Normal, "normal", "lognormal", "not normal"),
    ],
)
def test_only_the_wrong_family_is_named(book, kind, family, right, wrong, said):
    def fitted(column):
        if kind == "HMM":
            role = {"count" if family.is_discrete else "amount": family(f"{column} ~ C(zone)")}
            return cz.HMM(**role, states=1, policy="policy").fit(book, "em", seed=1)
        # The shape of amounts, and a fitted dispersion, show only between cells.
        terms = "policy" if family in (cz.Normal, cz.NegativeBinomial) else "1"
        table = book if kind == "rows" else dd.from_pandas(book, npartitions=2)
        return cz.Credibility(family(f"{column} ~ {terms}"), ["zone"]).fit(table, "backfit")

    assert not fitted(right).diagnostics.misfits
    fit = fitted(wrong)
    assert fit.diagnostics.ok
    assert said in fit.diagnostics.misfits[0]
    assert said in repr(fit)


def test_a_posterior_and_its_parts_are_checked(book):
    rows = book.assign(cost=book.lognormal * (book.clustered > 0)).head(800)
    count, amount = cz.Poisson("clustered"), cz.Gamma("cost", claims="clustered", average=True)
    options = {"seed": 1, "progress": False, "chains": 2}
    fit = cz.PurePremium(cz.Credibility(count), cz.Credibility(amount)).fit(rows, **options)
    assert [text.partition(":")[0] for text in fit.diagnostics.misfits] == ["Frequency", "Severity"]
    assert "Pearson" in fit.severity.diagnostics.misfits[0]
    assert len(cz.HMM(count, amount, states=1).fit(rows, **options).diagnostics.misfits) == 2


def test_states_explain_the_dispersion_that_one_state_cannot():
    series = pd.DataFrame({"n": np.random.default_rng(2).poisson(np.repeat([8, 30] * 4, 15))})
    one, two = (cz.HMM(cz.Poisson("n"), states=k).fit(series, "em", seed=1) for k in (1, 2))
    assert one.diagnostics.misfits
    assert not two.diagnostics.misfits


@pytest.mark.parametrize("family", [cz.Poisson, cz.NegativeBinomial, cz.Gamma])
def test_the_dispersions_p_value_holds_its_level(family):
    rng, response = np.random.default_rng(3), family("y")
    predictor = rng.normal(0, 1, 300)
    drawn = response.draw(np.tile(predictor, (1500, 1)), np.array(0.7), 1.0, rng)
    found = np.array(
        [misfits.check(response, misfits.Fitted(y, predictor, 0.7))[:2] for y in drawn]
    )
    assert found[:, 0].mean() == pytest.approx(1, abs=0.02)
    alarms = ((found[:, 0] > 1) & (found[:, 1] < 0.02)).sum()
    assert 5 < alarms < stats.binom.ppf(0.999, 1500, 0.02)


def test_backfitting_names_the_short_policy_that_costs_the_credibility():
    rng = np.random.default_rng(4)
    rows = pd.DataFrame({"zone": np.arange(6000) % 30, "years": 1.0})
    rows["n"] = rng.poisson(0.15 * rng.lognormal(0, 0.3, 30)[rows.zone])
    model = cz.Credibility(cz.Poisson("n", exposure="years"), ["zone"])
    assert not model.fit(rows, "backfit").diagnostics.misfits
    rows.loc[77, ["years", "n"]] = 0.001, 1
    (message,) = model.fit(rows, "backfit").diagnostics.misfits
    assert "'years' in row 77" in message
    assert not model.fit(rows, "mcem", seed=1).diagnostics.misfits
