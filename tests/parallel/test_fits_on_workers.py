import json
import os
import socket
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import claimzoo as cz
import errands
from claimzoo.cli import app
from portfolios import PREMIUM, RESPONSES, portfolio

DATA = Path(__file__).parents[2] / "data"
MODEL = cz.Credibility(RESPONSES["poisson"], ["brand"])
TREND = cz.Trend(cz.Normal("observed"), time="year", segments="series")
QUIET = {"seed": 1, "progress": False}


def assert_same_fits(fits, expected):
    assert list(fits) == list(expected)
    for name, fit in fits.items():
        xr.testing.assert_equal(fit.posterior, expected[name].posterior)


@pytest.fixture(scope="module")
def everything():
    table, series = portfolio(1, rows=600), cz.datasets.korn(series=4, years=10, seed=1)
    mixture = cz.Mixture(cz.Normal("ratio"), components="auto")
    hmm = cz.HMM(cz.Poisson("n"), time=None)
    models = {
        "posterior": (MODEL, {}),
        "premium": (PREMIUM, {"method": "backfit"}),
        "mixture": (mixture, {"method": "em"}),
        "hmm": (hmm, {"method": "em"}),
    }

    def run(executor):
        shared = {"executor": executor, **QUIET}
        return (
            cz.fit_candidates(models, table, **shared),
            cz.fit_segments(
                MODEL, table.query("years < 2"), by="years", method="backfit", **shared
            ),
            cz.cross_validate(MODEL, table, folds=3, method="backfit", **shared).predictions,
            cz.backtest(TREND, series, origins=2, method="kalman", **shared).forecasts,
        )

    return run, run(None)


@pytest.mark.parametrize("executor", ["threads", "processes", "cluster"], indirect=True)
def test_results_equal_the_serial_ones(everything, executor):
    run, serial = everything
    found = run(executor)
    for fits, expected in zip(found[:2], serial[:2], strict=True):
        assert not fits.failures
        assert_same_fits(fits, expected)
    for table, expected in zip(found[2:], serial[2:], strict=True):
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_the_command_line_fits_on_a_cluster(cluster, tmp_path):
    spec = tmp_path / "spec.toml"
    model = 'kind = "HMM"\nmethod = "em"\ncount = {family = "Poisson", formula = "claim_count"}\n'
    spec.write_text(f"[models.two]\n{model}[models.bad]\n{model}time = 'claim_amount'\n")
    arguments = ["fit", spec, DATA / "hmm.csv", "--out", tmp_path, "--json"]
    arguments += ["--scheduler", cluster.scheduler.address]
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 2
    assert "Fitting on the cluster: two, bad" in result.stderr
    assert list(json.loads(result.stdout)["errors"]) == ["bad"]
    fit = cz.load(tmp_path / "two.nc")
    here = fit.model.fit(cz.read_table(DATA / "hmm.csv"), "em", seed=1)
    pd.testing.assert_frame_equal(fit.summary(), here.summary(), check_exact=True)
    assert len(cluster.nthreads()) == 2


def test_a_scheduler_that_does_not_answer_is_explained(cluster, tmp_path, monkeypatch):
    def fit_at(address):
        arguments = ["fit", DATA / "hmm.toml", DATA / "hmm.csv", "--out", tmp_path / "out"]
        result = CliRunner().invoke(app, [*map(str, arguments), "--scheduler", address])
        assert result.exit_code == 2
        return result.stderr

    assert "is a Dask worker" in fit_at(next(iter(cluster.nthreads())))
    monkeypatch.setattr("claimzoo.cli.scheduler.PATIENCE_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert f"No Dask scheduler answered at {address}" in fit_at(address)
    assert f"No Dask scheduler answered at {address}" in fit_at(address)
    assert "takes an address such as" in fit_at("")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "Dask is not installed" in fit_at(address)
    assert not (tmp_path / "out").exists()


def test_a_worker_killed_mid_run_loses_nothing(cluster, tmp_path):
    table, options = portfolio(2), {"method": "backfit", **QUIET}
    fatal = errands.FatalOnce(MODEL.response, MODEL.groups, marker=str(tmp_path / "killed"))
    models = cz.grid(MODEL, groups=[[], ["region"], ["brand"], ["region", "brand"]])
    before = set(cluster.run(os.getpid).values())
    fits = cz.fit_candidates({"fatal": fatal, **models}, table, executor=cluster, **options)
    assert not fits.failures
    assert_same_fits(fits, cz.fit_candidates({"fatal": MODEL, **models}, table, **options))
    cluster.wait_for_workers(2)
    assert len(before - set(cluster.run(os.getpid).values())) == 1


def test_partitions_are_collapsed_and_predicted_on_the_cluster(cluster):
    table = portfolio(3)
    lazy, expected = dd.from_pandas(table, npartitions=6), PREMIUM.fit(table, "backfit")
    with dask.config.set(scheduler=cluster.get):
        predicted = PREMIUM.fit(lazy, "backfit").predict(lazy).compute()
    pd.testing.assert_frame_equal(predicted, expected.predict(table), rtol=1e-7)
