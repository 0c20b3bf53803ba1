from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import claimzoo as cz
from claimzoo.inference import nuts
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.mixture.problem import MixtureProblem

MODEL = cz.Credibility(cz.Poisson("claims"))
TABLE = pd.DataFrame({"claims": [3, 1, 4, 1, 5]})
SOUND = Diagnostics((), (), 1.001, 2000.0, 2000.0, 0)
DIVERGED = replace(SOUND, problems=("Diverged.",), divergences=2)
SHORT = replace(SOUND, problems=("Short.",), min_ess_tail=250.0)
UNSETTLED = replace(SOUND, problems=("Unsettled.",), max_rhat=1.02)
APART = replace(DIVERGED, problems=("The chains settled in different modes: rate",), max_rhat=2.0)


def runs(monkeypatch, verdicts, **options):
    """Return the draws and target of each run, when the diagnostics give these verdicts."""
    made, run, verdicts = [], nuts._Sampler.run, iter(verdicts)

    def recorded(sampler, used, rng):
        made.append((used.draws, used.target_accept))
        return run(sampler, replace(used, draws=8, tune=8), rng)

    monkeypatch.setattr(nuts._Sampler, "run", recorded)
    monkeypatch.setattr(nuts.diagnostics, "diagnose_chains", lambda *_: next(verdicts))
    nuts.sample(MODEL._bind(TABLE), nuts.NutsOptions(**options), 1, 1, False)
    return made


@pytest.mark.parametrize(
    ("verdicts", "options", "expected"),
    [
        pytest.param([SOUND], {}, [(1000, 0.9)], id="sound"),
        pytest.param([DIVERGED] * 9, {}, [(1000, 0.9), (1000, 0.99), (1000, 0.999)], id="diverged"),
        pytest.param([SHORT] * 9, {}, [(1000, 0.9), (3000, 0.9), (9000, 0.9)], id="short"),
        pytest.param([UNSETTLED, SOUND], {}, [(1000, 0.9), (3000, 0.9)], id="unsettled"),
        pytest.param(
            [SHORT, DIVERGED, SHORT], {}, [(1000, 0.9), (3000, 0.9), (3000, 0.99)], id="both"
        ),
        pytest.param(
            [replace(SHORT, min_ess_bulk=60.0)] * 9, {}, [(1000, 0.9), (9000, 0.9)], id="very short"
        ),
        pytest.param([replace(SHORT, min_ess_bulk=9.0)], {}, [(1000, 0.9)], id="hopeless"),
        pytest.param([APART], {}, [(1000, 0.9)], id="rival modes"),
        pytest.param([SHORT], {"draws": 1000}, [(1000, 0.9)], id="stated draws"),
        pytest.param([DIVERGED], {"target_accept": 0.9}, [(1000, 0.9)], id="stated target"),
    ],
)
def test_only_open_options_change_and_only_where_that_helps(
    monkeypatch, verdicts, options, expected
):
    assert runs(monkeypatch, verdicts, **options) == expected


def test_draws_are_not_added_beyond_the_limit_on_memory(monkeypatch):
    monkeypatch.setattr(nuts, "_MOST_NUMBERS", 4 * 3000)
    assert runs(monkeypatch, [SHORT] * 9) == [(1000, 0.9), (3000, 0.9)]


def test_a_rerun_is_announced_recorded_and_repeatable_in_one_run(monkeypatch, capsys):
    monkeypatch.setattr(nuts, "_DRAWS", 100)
    fit = MODEL.fit(TABLE, seed=1)
    assert fit.diagnostics.ok
    assert fit.record.options["draws"] == fit.posterior.sizes["draw"] > 100
    assert fit.diagnostics.notes[0].startswith("Sampled again with draws=")
    assert "Sampling again with draws=" in capsys.readouterr().err
    again = MODEL.fit(TABLE, seed=1, progress=False, **fit.record.options)
    assert again.diagnostics.notes == ()
    xr.testing.assert_identical(again.posterior, fit.posterior)


@pytest.mark.parametrize(
    ("series", "years", "expected"),
    [(3, 10, (1000, 1000)), (40, 30, (2000, 400)), (120, 10, (2000, 250))],
)
def test_very_many_quantities_start_with_more_draws(series, years, expected):
    model = cz.Trend(cz.LogNormal("observed"), time="year", segments=["series"])
    problem = model._bind(cz.datasets.korn(series=series, years=years, seed=1))
    start = problem.starts(np.random.default_rng(1), 1)[0]
    first = nuts._first_run(problem, nuts.NutsOptions(), start)
    assert (first.draws, first.tune) == expected


@pytest.mark.parametrize("seed", range(6))
def test_every_rival_mode_gets_its_share_of_the_chains(monkeypatch, seed):
    # Two components for three distant clusters: the middle one can join either neighbour.
    logs = np.add.outer([-6, 0, 6], np.linspace(-0.3, 0.3, 100)).ravel()
    problem = cz.Mixture(cz.LogNormal("claim"), 2)._bind(pd.DataFrame({"claim": np.exp(logs)}))
    lower = {"weight": [2 / 3, 1 / 3], "median": np.exp([-3, 6]), "sigma": [3, 0.2]}
    upper = {"weight": [1 / 3, 2 / 3], "median": np.exp([-6, 3]), "sigma": [0.2, 3]}
    monkeypatch.setattr(MixtureProblem, "starts", lambda *_: [lower, upper])
    options = nuts.NutsOptions(draws=300, tune=300)
    tree, verdict, _ = nuts.sample(problem, options, seed, None, False)
    weights = tree["posterior"]["weight"].sel(component=0).mean("draw")
    assert (weights > 0.5).sum() == 2
    assert not verdict.ok
