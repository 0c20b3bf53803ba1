"""Decoding, distributions and residuals against enumeration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import claimzoo as cz
from enumeration import FULL, MODELS, berry_model, given


@pytest.fixture(scope="module", params=range(2))
def case(request):
    return given(FULL, request.param)


def test_smoothed_and_filtered_probabilities(case):
    table, fit, reference = case
    smoothed, filtered = fit.state_probabilities(), fit.state_probabilities(filtered=True)
    assert smoothed.index.equals(table.index)
    for label, row in table.iterrows():
        own = table[table.policy == row.policy]
        assert_allclose(smoothed.loc[label], reference.state_probabilities(own, row.year))
        so_far = own[own.year <= row.year]
        assert_allclose(filtered.loc[label], reference.state_probabilities(so_far, row.year))
    assert (fit.decode("local") == smoothed.idxmax(axis=1)).all()
    assert_allclose(fit.time_in_states(), smoothed.sum())


def test_viterbi_is_the_likeliest_path(case):
    table, fit, reference = case
    for _, own in table.groupby("policy"):
        years, paths, logs = reference.paths(own)
        assert list(fit.decode()[own.index]) == list(paths[logs.argmax()][own.year - years[0]])


def test_sampled_paths_have_the_joint_distribution(case):
    table, fit, reference = case
    own = table[table.policy == "p2"].sort_values("year")
    years, paths, logs = reference.paths(own)
    pair = own.year.to_numpy()[1:3] - years[0]
    exact = np.bincount(paths[:, pair] @ [3, 1], special.softmax(logs), 9)
    drawn = fit.sample_states(draws=40_000, seed=1).sel(row=own.index[1:3]).to_numpy()[0]
    assert_allclose(np.bincount(drawn @ [3, 1], minlength=9) / 40_000, exact, atol=0.01)


def test_stationary_probabilities_and_stays(case):
    _, fit, reference = case
    limit = np.linalg.matrix_power(reference.transition, 500)[0]
    assert_allclose(fit.stationary_distribution().squeeze(), limit)
    assert_allclose(fit.sojourn_times().squeeze(), 1 / (1 - np.diag(reference.transition)))
    assert_allclose(fit.predict_states(200).iloc[-1], limit)
    assert_allclose(fit.marginal_distribution().states.squeeze(), limit)


def test_conditional_marginal_and_forecast_distributions(case):
    table, fit, reference = case
    own = table[table.policy == "p2"].sort_values("year")
    row, last = own.iloc[2], own.iloc[-1]
    cases = [
        (fit.conditional_distribution(row.name), row, row.year, [row.year]),
        (fit.marginal_distribution(row.name), row, row.year, list(own.year)),
        (fit.forecast_distribution(2, policy="p2"), last, last.year + 2, []),
    ]
    for distribution, inputs, year, hidden in cases:
        weights = reference.state_probabilities(own, year, hidden)
        counts = reference.family("count", inputs)
        assert distribution.count.cdf(3).item() == pytest.approx(weights @ counts.cdf(3))
        assert distribution.count.mean().item() == pytest.approx(weights @ counts.mean())
        joint = counts.pmf(2) * reference.family("amount", inputs, claims=2).pdf(4.0)
        assert distribution.pdf(2, 4.0).item() == pytest.approx(weights @ joint)
        level = distribution.count.quantile(0.9).item()
        assert weights @ counts.cdf(level - 1) < 0.9 <= weights @ counts.cdf(level)
        assert distribution.amount.cdf(distribution.amount.quantile(0.3).item()) == pytest.approx(
            0.3
        )


@pytest.mark.parametrize("name", ["full", "average"])
def test_pseudo_residuals_condition_on_all_other_rows(name):
    table, fit, reference = given(MODELS[name])
    residuals = fit.pseudo_residuals(counts="mid")
    assert residuals.isna().equals(pd.DataFrame({"n": table.n.isna(), "cost": ~(table.cost > 0)}))
    for label, row in table[table.cost > 0].iterrows():
        own = table[table.policy == row.policy]
        weights = reference.state_probabilities(own, row.year, hidden=[row.year])
        counts = reference.family("count", row)
        middle = weights @ (counts.cdf(row.n) - counts.pmf(row.n) / 2)
        weights = weights * (counts.pmf(row.n) if name == "full" else counts.sf(0))
        amount = weights @ reference.family("amount", row).cdf(row.cost) / weights.sum()
        assert_allclose(stats.norm.cdf(residuals.loc[label]), [middle, amount])


def test_residuals_are_normal_under_the_truth_and_not_under_a_wrong_model():
    table = cz.datasets.berry(periods=4_000, seed=3)
    right = berry_model().fit(table, "given", parameters=table.attrs["truth"])
    tests = right.normality_test(seed=1)
    assert (tests["p"] > 0.001).all()
    assert_allclose(tests[["mean", "sd"]], [[0, 1], [0, 1]], atol=0.06)
    wrong = cz.HMM(cz.Poisson("claims"), cz.Normal("severity"), states=1).fit(table, "em")
    assert (wrong.normality_test(seed=1)["p"] < 1e-6).all()


def test_a_posterior_answers_the_same_questions(istanbul_nuts, istanbul_em):
    assert (istanbul_nuts.decode() == istanbul_em.decode()).all()
    assert istanbul_nuts.sample_states(seed=1).sizes == {"chain": 4, "draw": 1000, "row": 36}
    quantile = istanbul_nuts.forecast_distribution(1).amount.quantile(0.5)
    assert quantile.dims == ("chain", "draw")
    assert quantile.std() > 0


def test_an_unknown_row_or_policy_is_named(case):
    _, fit, _ = case
    with pytest.raises(ValueError, match="row=99 must be the index label"):
        fit.conditional_distribution(99)
    with pytest.raises(ValueError, match="policy='zz' is not one of"):
        fit.forecast_distribution(1, policy="zz")
