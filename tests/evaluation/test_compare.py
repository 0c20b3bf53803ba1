from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.evaluation.verdicts import paragraphs
from enumeration import berry_model


@pytest.fixture(scope="module")
def one_state(istanbul_model, istanbul):
    return replace(istanbul_model, states=1).fit(istanbul, seed=1, progress=False)


def test_loo_and_its_errors_are_those_of_arviz(istanbul_nuts, one_state):
    ours = cz.compare({"one": one_state, "two": istanbul_nuts})
    theirs = az.compare({"one": one_state.idata, "two": istanbul_nuts.idata}, round_to="none")
    assert list(ours.table.index) == list(theirs.index) == ["two", "one"]
    for own, other in (("elpd_loo", "elpd"), ("loo_se", "se"), ("loo_diff_se", "dse")):
        assert ours.table[own].to_numpy() == pytest.approx(theirs[other].to_numpy(), rel=0.02)
    assert ours.best == "two"
    assert "“two” is best" in ours.verdict


def test_near_twins_cannot_be_told_apart(istanbul_model, istanbul, istanbul_nuts):
    twin = replace(istanbul_model, amount=cz.LogNormal("claim_amount"))
    shuffled = twin.fit(istanbul.sample(frac=1, random_state=0), seed=1, progress=False)
    comparison = cz.compare({"gamma": istanbul_nuts, "lognormal": shuffled})
    assert "the data cannot tell these apart" in comparison.verdict
    # Rows are paired by label, so shuffling does not inflate the error.
    assert comparison.table["loo_diff_se"].max() < 1


def test_held_out_rows_rank_posteriors_and_point_fits_together():
    table = cz.datasets.berry(policies=500, periods=6, seed=0)
    past, held_out = table[table.period < 5], table[table.period >= 5]
    fits = {
        "glm": berry_model(states=1).fit(past, seed=1, progress=False),
        "hmm": berry_model().fit(past, "em", seed=1),
    }
    assert "share no criterion" in cz.compare(fits).verdict
    comparison = cz.compare(fits, holdout=held_out)
    gap = fits["hmm"].log_score(held_out) - fits["glm"].log_score(held_out)
    assert comparison.verdict.startswith("On the held-out rows, “hmm” is best")
    assert comparison.table.loc["glm", "holdout_diff"] == pytest.approx(gap.sum())
    by_policy = gap.groupby(held_out["policy"]).sum().std() * 500**0.5
    assert comparison.table.loc["glm", "holdout_diff_se"] == pytest.approx(by_policy)
    assert "each “policy” as one independent unit, of 500" in comparison.verdict
    by_row = cz.compare(fits, holdout=held_out, cluster_by=False)
    assert by_row.table.loc["glm", "holdout_diff_se"] == pytest.approx(gap.std() * 1000**0.5)
    with pytest.raises(cz.DataError, match="'glm' was fitted to held-out rows 3, 9"):
        cz.compare(fits, holdout=table[table.period >= 4])


def test_a_failed_fit_is_never_recommended(istanbul_model, istanbul, one_state):
    with pytest.warns(cz.ConvergenceWarning):
        short = istanbul_model.fit(istanbul, draws=50, seed=1, progress=False)
    comparison = cz.compare({"short": short, "one": one_state})
    assert comparison.table["elpd_loo"].idxmax() == "short"
    assert comparison.best == "one"
    assert "failing their diagnostics: “short”" in comparison.verdict
    assert cz.compare({"short": short}).best is None


def test_a_high_pareto_k_is_reported():
    table = pd.DataFrame({"ok": True, "high_pareto_k": [2], "max_pareto_k": [1.3]}, index=["a"])
    assert "LOO is unreliable for “a”: Pareto k is too high in 2 rows" in paragraphs([], table)[-1]


def test_fits_to_different_values_are_refused(istanbul_model, istanbul, istanbul_em):
    counts = cz.HMM(cz.NegativeBinomial("claim_count"), states=1).fit(istanbul, "em")
    density = cz.HMM(amount=cz.Normal("claim_count"), states=1).fit(istanbul, "em")
    rescaled = istanbul_model.fit(
        istanbul.assign(claim_amount=istanbul.claim_amount / 1e3), "em", seed=1
    )
    for one, other, message in [
        (istanbul_em, rescaled, "different values of 'claim_amount', in rows 0"),
        (istanbul_em, istanbul_model.fit(istanbul.head(35), "em", seed=1), "36 and 35 rows"),
        (istanbul_em, counts, "one explains 'claim_count' as a count and 'claim_amount'"),
        (counts, density, "as a count, the other 'claim_count' as an amount"),
    ]:
        with pytest.raises(cz.DataError, match=message):
            cz.compare({"a": one, "b": other})
    with pytest.raises(TypeError, match="not a fit"):
        cz.compare({"a": istanbul_model})


def test_credibility_blend():
    table = pd.DataFrame({"n": [1, 1, 1, 5, 5, 5, 5, 9], "zone": list("aaabbbbc")})
    model = cz.HMM(cz.Poisson("n"), states=1)
    whole = model.fit(table, "em")
    classes = {zone: model.fit(table[table.zone == zone], "em") for zone in "ab"}
    new = pd.DataFrame({"zone": list("bac")}, index=[7, 7, 9])
    with pytest.warns(cz.DataWarning, match="class without a fit in row 9"):
        blend = cz.credibility_blend(whole, classes, new, by="zone", half_credibility_rows=1)
    np.testing.assert_allclose(blend["mean"], [0.8 * 5 + 0.2 * 4, 0.75 * 1 + 0.25 * 4, 4])
    stated = cz.credibility_blend(
        whole, classes, new.head(2), by="zone", credibility={"a": 0, "b": 1}
    )
    np.testing.assert_allclose(stated["mean"], [5, 4])
    with pytest.raises(ValueError, match="from 0 to 1"):
        cz.credibility_blend(whole, classes, new, by="zone", credibility=1.5)


def test_an_hmm_learns_from_held_out_periods_only_among_its_own_kind(istanbul):
    past, held_out, amount = istanbul.head(26), istanbul.tail(10), cz.Gamma("claim_amount")
    hmm = cz.HMM(amount=amount, time="month").fit(past, "em", seed=1)
    trend = cz.Trend(amount, time="month").fit(past, "elastic_net", seed=1)
    alone, mixed = (
        cz.compare(fits, held_out).table.loc["hmm", "holdout_score"]
        for fits in ({"hmm": hmm}, {"hmm": hmm, "trend": trend})
    )
    assert alone == pytest.approx(hmm.log_score(held_out).sum())
    assert mixed == pytest.approx(hmm.log_score(held_out, update=False).sum())
    assert abs(alone - mixed) > 1
