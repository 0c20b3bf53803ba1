"""Predictions, simulations, scores and tail figures for new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import claimzoo as cz
from enumeration import FULL, MODELS, given, panel_model, small_panel

NEW = pd.DataFrame(
    {
        "policy": ["p2", "fresh", "p1", "fresh", "p2"],
        "year": [2007, 2012, 2005, 2010, 2006],
        "x": [0.3, -0.5, 1.0, 0.2, -1.0],
        "years": [1.0, 0.5, 2.0, 1.0, 1.5],
        "n": [2.0, 0.0, 1.0, 3.0, 4.0],
        "cost": [5.0, 0.0, 2.0, 9.0, 20.0],
    },
    index=list("abcde"),
)


def weights_of(reference, table, row):
    history = table[table.policy == row.policy]
    if history.empty:
        return reference.initial @ np.linalg.matrix_power(reference.transition, row.year - 2010)
    return reference.state_probabilities(history, row.year)


def test_pure_premium_multiplies_frequency_and_severity_within_each_state():
    table, fit, reference = given(FULL)
    inputs = NEW.drop(columns=["n", "cost"])
    total, count = fit.predict(inputs), fit.predict(inputs, of="count")
    assert total.index.equals(NEW.index)
    for label, row in NEW.iterrows():
        weights, rate = weights_of(reference, table, row), reference.family("count", row).mean()
        size = reference.family("amount", row, claims=1).mean()
        assert_allclose(fit.predict_states(NEW).loc[label], weights)
        assert count.loc[label, "mean"] == pytest.approx(weights @ rate)
        assert total.loc[label, "mean"] == pytest.approx(weights @ (rate * size))
    assert_allclose(fit.predict(NEW, of="severity")["mean"] * count["mean"], total["mean"])


@pytest.mark.parametrize("name", [name for name in MODELS if name != "counts"])
def test_simulations_average_to_the_predictions(name):
    _, fit, _ = given(MODELS[name])
    for of in ("count", "total", "amount"):
        drawn = fit.simulate(NEW, of=of, draws=100_000, seed=1)[0]
        error = drawn.std("draw") / np.sqrt(drawn.count("draw"))
        assert (
            abs(drawn.mean("draw") - fit.predict(NEW, of=of)["mean"].to_numpy()) < 5 * error
        ).all()


def test_a_policys_future_rows_share_one_path():
    model = panel_model(cz.Poisson("n"))
    values = {"count_rate": [1, 9], "transition": [[0.9, 0.1], [0.1, 0.9]], "initial": [0.5, 0.5]}
    fit = model.fit(small_panel(0), "given", parameters=values)
    drawn = fit.simulate(NEW, draws=100_000, seed=1)[0].to_pandas()
    # Two years apart, the states' covariance is 16 * 0.8**2; between policies it is zero.
    assert drawn.b.cov(drawn.d) == pytest.approx(16 * 0.64, abs=0.3)
    assert drawn.a.cov(drawn.d) == pytest.approx(0, abs=0.3)


def test_log_score_is_one_step_ahead_or_from_the_training_rows_alone():
    table, fit, reference = given(FULL, 1)
    joined = reference.loglik(pd.concat([table, NEW])) - reference.loglik(table)
    assert fit.log_score(NEW).sum() == pytest.approx(joined)
    alone = [
        special.logsumexp(reference.log_emission(row), b=weights_of(reference, table, row))
        for _, row in NEW.iterrows()
    ]
    assert_allclose(fit.log_score(NEW, update=False), alone)
    assert fit.log_score(table).sum() == pytest.approx(fit.loglik)


def test_prediction_never_looks_at_the_outcome_or_the_future():
    table, fit, reference = given(FULL)
    own = table[table.policy == "p2"].sort_values("year")
    row = own.iloc[2]
    before = reference.state_probabilities(own[own.year < row.year], row.year)
    assert_allclose(fit.predict_states(table).loc[row.name], before)
    assert fit.predict(NEW).equals(fit.predict(NEW.assign(n=99, cost=1e6)))


def test_exposure_scales_the_count_and_zero_exposure_costs_nothing():
    _, fit, _ = given(FULL)
    once = fit.predict(NEW, of="count")
    assert_allclose(fit.predict(NEW.assign(years=2 * NEW.years), of="count"), 2 * once)
    idle = NEW.assign(years=0.0)
    assert (fit.predict(idle) == 0).all(axis=None)
    assert (fit.simulate(idle) == 0).all()
    assert_allclose(fit.predict(idle, of="severity"), fit.predict(NEW, of="severity"))


def test_var_and_tvar_match_the_poisson_closed_form():
    fit = panel_model(cz.Poisson("n"), states=1).fit(
        small_panel(0), "given", parameters={"count_rate": 2}
    )
    figures = fit.risk(NEW, levels=0.9, by="policy", draws=200_000, seed=1)
    whole = fit.risk(NEW, levels=0.9, draws=200_000, seed=1)
    for found, mean in ((figures.loc["p1"], 2), (figures.loc["fresh"], 4), (whole.iloc[0], 10)):
        exact = stats.poisson(mean)
        assert found["VaR 90%"] == exact.ppf(0.9)
        tail = exact.ppf(np.linspace(0.9, 1, 200_001)[:-1] + 2.5e-7).mean()
        assert found["TVaR 90%"] == pytest.approx(tail, rel=0.01)


def test_risk_of_total_and_severity_match_compound_poisson_gamma():
    model = panel_model(cz.Poisson("n"), cz.Gamma("cost", claims="n"), states=1)
    values = {"count_rate": 1.5, "amount_mean": 10, "amount_shape": 2}
    fit = model.fit(small_panel(0), "given", parameters=values)
    n = np.arange(1, 40)
    chance = stats.poisson(3).pmf(n)
    total, severity = (
        fit.risk(NEW.loc[["a", "e"]], of=of, levels=0.95, draws=200_000, seed=1)["VaR 95%"].item()
        for of in ("total", "severity")
    )
    assert chance @ stats.gamma(2 * n, scale=5).sf(total) == pytest.approx(0.05, abs=0.002)
    beyond = chance @ stats.gamma(2 * n, scale=5 / n).sf(severity) / chance.sum()
    assert beyond == pytest.approx(0.05, abs=0.002)


def test_forecast_is_labelled_and_wider_than_the_prediction(istanbul_nuts):
    forecast = istanbul_nuts.forecast(12)
    assert forecast.index.equals(pd.period_range("2010-01", periods=12, freq="M"))
    expected = istanbul_nuts.predict(istanbul_nuts.future_rows(12))
    assert_allclose(forecast["mean"], expected["mean"])
    assert ((forecast.lower < expected.lower) & (expected.upper < forecast.upper)).all()
    assert istanbul_nuts.risk(12)["mean"].item() == pytest.approx(forecast["mean"].sum(), rel=0.003)


def test_a_panel_forecast_continues_each_policy_and_risk_counts_those_in_force():
    table, fit, _ = given(FULL)
    last = table.groupby("policy").year.max()
    assert list(fit.forecast(2).index) == [(p, last[p] + h) for p in last.index for h in (1, 2)]
    assert list(fit.risk(1, by="policy").index) == list(last.index[last == last.max()])


def test_many_pieces_give_the_same_answer_as_one(monkeypatch):
    _, fit, _ = given(FULL)
    whole = fit.predict(NEW), fit.log_likelihood()
    monkeypatch.setattr("claimzoo.hmm.prediction.timeline._PIECE", 1)
    assert_allclose(fit.predict(NEW), whole[0])
    assert_allclose(fit.log_likelihood(), whole[1])


def test_amounts_alone_and_rows_without_a_time_column():
    table = small_panel(0).query("cost > 0")
    fit = cz.HMM(amount=cz.Gamma("cost", claims="n"), states=1).fit(table, "em")
    size = table.cost.sum() / table.n.sum()
    assert_allclose(fit.predict(pd.DataFrame({"n": [0, 3]}))["mean"], [0, 3 * size])
    assert list(fit.forecast(2).index) == [1, 2]
    with pytest.raises(ValueError, match=r"of='count' is not available.*'total'"):
        fit.predict(table, of="count")


def test_bad_new_rows_are_named():
    table = small_panel(0).assign(policy=lambda t: t.policy.str[1].astype(int))
    _, fit, _ = given(FULL, table=table)
    with pytest.raises(cz.DataError, match="known label in another type"):
        fit.predict(NEW.assign(policy=["2", "9", "1", "9", "2"]))
    with pytest.raises(cz.DataError, match="periods after its policy's last one"):
        fit.predict(NEW.head(1).assign(policy=2, year=20077))
    with pytest.raises(cz.DataError, match="no column 'x'"):
        fit.predict(NEW.drop(columns="x"))


def test_risk_adds_up_by_any_column_however_the_rows_are_cut():
    model = panel_model(cz.Poisson("n"), states=1)
    fit = model.fit(small_panel(0), "given", parameters={"count_rate": 2})
    rows = pd.DataFrame({"policy": [f"q{n}" for n in range(300)], "year": 2012})
    rows["zone"] = np.resize(["west", "east", "west"], 300)
    figures = fit.risk(rows, by="zone", levels=0.9, draws=40_000, seed=1)
    assert list(figures.index) == ["east", "west"]
    assert_allclose(figures["mean"], [200, 400], rtol=0.002)
    assert_allclose(figures["VaR 90%"], stats.poisson([200, 400]).ppf(0.9), atol=1)
