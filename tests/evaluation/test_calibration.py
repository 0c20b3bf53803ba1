import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import signal, stats

import claimzoo as cz
from claimzoo.evaluation.calibration import ranking, study

BRIEF = {"seed": 1, "progress": False, "chains": 1, "tune": 150, "draws": 200, "target_accept": 0.9}
POLICIES = pd.DataFrame({"years": np.linspace(0.5, 2, 12), "claims": np.arange(12) % 5})
RATE = cz.Credibility(cz.Poisson("claims", exposure="years"), priors={"rate": pz.Gamma(8, 4)})
DESIGNS = [
    "HMM series",
    "HMM panel",
    "Credibility counts",
    "Credibility amounts",
    "PurePremium",
    "Trend amounts",
    "Trend counts",
    "Mixture",
]


@pytest.fixture
def designs(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks.calibration.designs import designs

    return designs()


def poisson_claims(truth, table, rng):
    return table.assign(claims=rng.poisson(truth["rate"].item() * table["years"]))


def of_ranks(**ranks):
    table = pd.DataFrame(ranks)
    statuses = pd.DataFrame({"status": "converged", "message": ""}, table.index)
    return cz.Calibration("Model", table, statuses, 1)


def test_ranks_are_the_conjugate_posteriors_cdf_at_the_truth():
    exact, truths = [], []

    def simulator(truth, table, rng):
        table = poisson_claims(truth, table, rng)
        posterior = stats.gamma(8 + table["claims"].sum(), scale=1 / (4 + table["years"].sum()))
        truths.append(truth["rate"].item())
        exact.append(posterior.cdf(truths[-1]))
        return table

    options = BRIEF | {"draws": 1200}
    found = cz.calibrate(RATE, POLICIES, replications=30, simulator=simulator, **options)
    # Thinning leaves a hundred draws or more, so a rank's standard error is at most 0.05.
    assert np.sqrt(np.mean((found.ranks["rate"] - exact) ** 2)) < 0.05
    assert stats.kstest(truths, stats.gamma(8, scale=1 / 4).cdf).pvalue > 0.01
    assert found.ok
    assert list(found.table.index) == ["rate", "log_likelihood"]


@pytest.mark.parametrize("name", ["HMM panel", "Credibility counts", "Trend amounts", "Mixture"])
def test_every_model_is_calibrated(designs, name):
    model, table, _ = designs[name]
    before = table.copy()
    found = cz.calibrate(model, table, replications=10, **BRIEF)
    assert found.ok, found.verdict
    assert found.table.loc["log_likelihood", "ranked"] >= 8
    assert "failed their diagnostics, and are ranked" in found.verdict
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("name", DESIGNS)
def test_no_simulated_table_moves_a_prior(designs, name):
    model, table, _ = designs[name]
    problem = model._bind(table)
    fixed = study.with_fixed_priors(model, problem, {})
    design = study.design_of(model, table)
    other = study.simulate(fixed, design, None, np.random.default_rng(1))[1]
    assert list(model.describe(other)["prior"]) != list(model.describe(table)["prior"])
    assert list(fixed.describe(other)["prior"]) == list(model.describe(table)["prior"])


def test_the_log_likelihood_catches_a_wrong_likelihood_that_the_parameters_miss(designs):
    model, table, simulator = designs["Wrong likelihood"]
    # A tenth of the study's replications can see only a larger fault than its own.
    simulator = partial(simulator, excess=0.5)
    found = cz.calibrate(model, table, replications=20, simulator=simulator, **BRIEF)
    assert not found.ok
    assert list(found.table.query("verdict != 'uniform'").index) == ["log_likelihood"]
    assert "CALIBRATION FAILED" in repr(found)
    assert "log_likelihood (truth fits too badly)" in found._repr_html_()
    titles = [panel.get_title("left") for panel in found.plot().axes]
    assert titles == ["rate", "unit_sd", "unit_effect", "log_likelihood"]


def test_a_poisson_fit_to_another_models_overdispersed_claims_is_too_narrow():
    response = cz.NegativeBinomial("claims", exposure="years")
    simulator = cz.Credibility(response, priors={"dispersion": pz.Gamma(40, 20)})
    found = cz.calibrate(RATE, POLICIES, replications=30, simulator=simulator, **BRIEF)
    assert found.table.loc["rate", "verdict"] == "too narrow"


def test_a_simulator_takes_the_models_priors_unless_it_states_its_own():
    lent = {each.name: each for each in RATE._bind(POLICIES).parameters}
    other = cz.Credibility(cz.NegativeBinomial("claims", exposure="years"))
    assert (
        study.with_fixed_priors(other, other._bind(POLICIES), lent).priors["rate"].family == "Gamma"
    )
    other = replace(other, priors={"rate": pz.HalfNormal(3)})
    assert (
        study.with_fixed_priors(other, other._bind(POLICIES), lent).priors["rate"].family != "Gamma"
    )


def test_parameters_without_a_truth_are_left_out_and_it_says_so():
    model = cz.Credibility(cz.NegativeBinomial("claims", exposure="years"))
    found = cz.calibrate(model, POLICIES, replications=10, simulator=RATE, **BRIEF)
    assert list(found.table.index) == ["rate"]
    assert "are not ranked" in found.verdict


def test_a_level_with_no_claim_in_the_data_has_a_true_severity(designs):
    model, table, _ = designs["PurePremium"]
    table = table.copy()
    table.loc[table["unit"] == 0, ["claims", "cost"]] = 0
    found = cz.calibrate(model, table, replications=10, **BRIEF)
    assert found.ok, found.verdict
    assert found.table.loc["amount_unit_effect[0]", "ranked"] >= 5
    assert found.ranks["log_likelihood"].count() == found.ranks["count_rate"].count()


def test_a_trends_outliers_are_simulated_without_the_cap_on_forecasts():
    table = pd.DataFrame({"year": range(400), "cost": np.linspace(1, 2, 400)})
    priors = {"sigma": pz.Uniform(1.999, 2.001)}
    model = cz.Trend(cz.LogNormal("cost"), time="year", walk=False, priors=priors)
    rng, noise = np.random.default_rng(1), []
    for _ in range(10):
        truth, simulated = study.simulate(model, table, None, rng)
        noise += list(np.log(simulated["cost"] / truth["level"].item()) / 2)
    assert stats.kstest(noise, stats.t(4).cdf).pvalue > 0.01


def test_an_hmms_log_likelihood_is_the_joint_one(istanbul_em):
    assert istanbul_em._joint_log_likelihood().item() == pytest.approx(istanbul_em.loglik)


def test_correlated_draws_are_thinned_until_the_ranks_are_uniform():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(600, 2, 700)) * np.sqrt(1 - 0.98**2)
    draws, truths = signal.lfilter([1], [1, -0.98], noise)[..., 500:], rng.normal(size=600)
    unthinned = ((draws < truths[:, None, None]).sum(axis=(1, 2)) + rng.uniform(size=600)) / 401
    thinned = [ranking._rank(truth, each, rng) for truth, each in zip(truths, draws, strict=True)]
    verdicts = of_ranks(unthinned=unthinned, thinned=thinned).table["verdict"]
    assert list(verdicts) == ["too narrow", "uniform"]


def test_each_fault_is_named_and_many_sound_quantities_raise_no_alarm():
    scores = np.random.default_rng(1).normal(size=(500, 200))
    sound = of_ranks(**{f"effect[{at}]": stats.norm.cdf(each) for at, each in enumerate(scores)})
    assert sound.table["p"].min() < 0.01
    assert sound.ok
    z = scores[0]
    faults = {"too low": z + 0.6, "too high": z - 9, "too narrow": 1.6 * z, "too wide": 0.6 * z}
    found = of_ranks(**{name: stats.norm.cdf(each) for name, each in faults.items()})
    assert list(found.table["verdict"]) == list(faults)


def test_refused_and_failed_replications_are_counted():
    calls = iter(range(10))

    def simulator(truth, table, rng):
        if (call := next(calls)) == 4:
            raise ZeroDivisionError("no premium")
        return table.assign(claims=-1) if call < 2 else poisson_claims(truth, table, rng)

    found = cz.calibrate(RATE, POLICIES, replications=10, simulator=simulator, **BRIEF)
    assert not found.ok
    assert list(found.replications["status"][[0, 1, 4]]) == ["refused", "refused", "failed"]
    assert list(found.ranks.index[found.ranks["rate"].isna()]) == [0, 1, 4]
    assert "2 of 10 simulated a table that the model refuses" in found.verdict
    assert "1 of 10 ended in an error. The first: ZeroDivisionError: no premium" in found.verdict


def test_with_most_tables_refused_it_is_inconclusive():
    ranks = pd.DataFrame({"rate": [0.5] + [np.nan] * 199})
    statuses = pd.DataFrame({"status": ["converged"] + ["refused"] * 199, "message": "No claim."})
    found = cz.Calibration("Model", ranks, statuses, 1)
    assert not found.ok
    assert found.verdict.startswith("CALIBRATION INCONCLUSIVE")


def test_a_pool_gives_the_serial_ranks():
    # Nor does it matter that a column is in the index, or that labels repeat.
    indexed = POLICIES.set_axis([7] * 12).set_index("years", append=True)
    serial = cz.calibrate(RATE, indexed, replications=10, **BRIEF)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pooled = cz.calibrate(RATE, POLICIES, replications=10, executor=pool, **BRIEF)
    pd.testing.assert_frame_equal(pooled.ranks, serial.ranks)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        pytest.param({"model": "HMM"}, TypeError, "takes a model", id="model"),
        pytest.param({"data": POLICIES[["years"]]}, cz.DataError, "claims", id="column"),
        pytest.param(
            {"data": POLICIES.rename(index="P{}".format).replace({"claims": {4: -1}})},
            cz.DataError,
            "rows P4",
            id="label",
        ),
        pytest.param({"replications": 3}, ValueError, "10 or more", id="replications"),
        pytest.param({"method": "mcem"}, ValueError, "Only a posterior", id="method"),
        pytest.param({"drawz": 5}, TypeError, "Did you mean 'draws'", id="option"),
        pytest.param({"executor": 4}, TypeError, "executor", id="executor"),
        pytest.param({"simulator": "Poisson"}, TypeError, "simulator= takes", id="simulator"),
        pytest.param({"simulator": lambda *_: 0}, TypeError, "return a DataFrame", id="result"),
        pytest.param(
            {"simulator": cz.Credibility(cz.Normal("claims"))},
            ValueError,
            "none of the model's parameters",
            id="unrelated",
        ),
    ],
)
def test_bad_arguments_name_their_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        cz.calibrate(**{"model": RATE, "data": POLICIES, "replications": 10} | BRIEF | arguments)


@pytest.mark.usefixtures("designs")
def test_the_studies_command_prints_its_tables_and_resumes(tmp_path, capsys):
    from benchmarks.calibration.__main__ import main

    arguments = ["--only=Mixture", "--replications=0", "--portfolios=3", f"--results={tmp_path}"]
    main(arguments)
    printed = capsys.readouterr().out
    assert "| Mixture | 3 | 100.0% |" in printed
    main(arguments)
    again = capsys.readouterr()
    assert again.out == printed
    assert "Portfolio" not in again.err


@pytest.mark.usefixtures("designs")
@pytest.mark.parametrize("name", ["HMM", "Credibility", "Trend"])
def test_a_default_fit_of_a_simulated_portfolio_passes(name):
    from benchmarks.calibration.defaults import trial

    outcome = trial(name, 0, seed=1)
    assert outcome["ok"]
    assert outcome["parameters 90%"].keys() == outcome["parameters 50%"].keys() != set()
    assert all(
        outcome["parameters 90%"][p] >= held for p, held in outcome["parameters 50%"].items()
    )
