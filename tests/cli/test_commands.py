import errno
import io
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.cli.spec import read_spec
from messy import run

DATA = Path(__file__).parents[2] / "data"
KINDS = ["hmm", "credibility", "trend", "mixture"]
SAMPLE = DATA / "hmm.csv"


def spec(folder, **extra_lines):
    shared = 'kind = "HMM"\ntime = "month"\ncount = {family = "Poisson", formula = "claim_count"}'
    tables = (f"[models.{name}]\n{shared}\n{lines}\n" for name, lines in extra_lines.items())
    (folder / "spec.toml").write_text("".join(tables))
    return folder / "spec.toml"


@pytest.fixture
def quick(tmp_path):
    return spec(tmp_path, one='method = "em"\nstates = 1', two='method = "em"')


@pytest.mark.parametrize("kind", KINDS)
def test_each_sample_goes_from_file_to_report_and_prediction(kind, tmp_path):
    files = DATA / f"{kind}.toml", DATA / f"{kind}.csv"
    result = json.loads(run("fit", *files, "--out", tmp_path, "--json").stdout)
    page = Path(result["report"]).read_text(encoding="utf-8")
    # The page says "this fit" for the name at its head.
    assert all(words in page for words in re.split("“.*?”", result["verdict"].split("\n")[0]))
    best = result["fits"][result["best"]]
    predicted = pd.read_csv(io.StringIO(run("predict", best, files[1]).stdout))
    expected = cz.load(best).predict(cz.read_table(files[1]))
    np.testing.assert_allclose(predicted[["mean", "lower", "upper"]], expected)
    assert json.loads(run("compare", tmp_path, "--json").stdout)["best"] == result["best"]
    if kind in ("hmm", "trend"):
        forecast = pd.DataFrame(json.loads(run("forecast", best, "--horizon", 2, "--json").stdout))
        np.testing.assert_allclose(forecast["mean"], cz.load(best).forecast(2)["mean"])
    else:
        assert "no periods to forecast" in run("forecast", best, code=2).stderr


@pytest.mark.parametrize("kind", KINDS)
def test_init_guesses_the_columns_of_each_sample(kind, tmp_path):
    (tmp_path / "spec.toml").write_text(run("init", kind, DATA / f"{kind}.csv").stdout, "utf-8")
    table = cz.read_table(DATA / f"{kind}.csv")
    wanted = next(iter(read_spec(DATA / f"{kind}.toml").candidates.values())).model
    for candidate in read_spec(tmp_path / "spec.toml").candidates.values():
        assert set(candidate.model.columns) == set(wanted.columns)
        assert len(candidate.model.describe(table))


def test_a_rerun_keeps_only_fits_of_the_same_data_and_spec(quick, tmp_path):
    def kept(data=SAMPLE):
        return run("fit", quick, data, "--out", tmp_path).stderr.count("kept from an earlier run")

    assert [kept(), kept()] == [0, 2]
    quick.write_text(quick.read_text() + 'initial = "stationary"\n')
    assert kept() == 1
    (tmp_path / "one.nc").write_bytes(b"damaged")
    assert kept() == 1
    (tmp_path / "other.csv").write_text(SAMPLE.read_text().replace("21213", "21214"))
    assert kept(tmp_path / "other.csv") == 0


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(("how", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_an_interrupted_run_keeps_its_finished_fits(tmp_path, how, code):
    path = spec(tmp_path, one='method = "em"', slow="options = {tune = 3000000, chains = 1}")
    command = [sys.executable, "-m", "claimzoo", "fit", path, SAMPLE, "--out", tmp_path]
    options = {"stderr": subprocess.PIPE, "text": True}
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **options) as child:
        next(line for line in child.stderr if line.startswith("slow: fitting"))
        child.send_signal(getattr(signal, how))
        assert "Traceback" not in child.stderr.read()
    assert child.returncode == code
    assert [each.name for each in tmp_path.glob("*.nc")] == ["one.nc"]
    spec(tmp_path, one='method = "em"')
    assert "one: kept" in run("fit", path, SAMPLE, "--out", tmp_path).stderr


def test_a_full_disk_damages_no_earlier_file(quick, tmp_path, monkeypatch):
    run("fit", quick, SAMPLE, "--out", tmp_path / "out")
    before = {each: each.read_bytes() for each in (tmp_path / "out").iterdir()}
    quick.write_text("seed = 2\n" + quick.read_text())

    def disk_full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", disk_full)
    assert "No space left" in run("fit", quick, SAMPLE, "--out", tmp_path / "out", code=2).stderr
    assert {each: each.read_bytes() for each in (tmp_path / "out").iterdir()} == before


def test_an_error_without_a_message_is_named(monkeypatch):
    def out_of_memory(*arguments):
        raise MemoryError

    monkeypatch.setattr("claimzoo.cli.inspection.check_file", out_of_memory)
    result = run("check", SAMPLE, "--json", code=2)
    assert result.stderr == "claimzoo: MemoryError\n"
    assert json.loads(result.stdout) == {"error": "MemoryError"}


def test_a_failing_candidate_does_not_lose_the_others(tmp_path):
    path = spec(tmp_path, bad='method = "em"\npolicy = "nobody"', good='method = "em"')
    result = json.loads(run("fit", path, SAMPLE, "--out", tmp_path, "--json", code=2).stdout)
    assert (list(result["fits"]), list(result["errors"])) == (["good"], ["bad"])
    assert "could not be fitted" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_validation_ranks_fits_on_rows_that_they_have_not_seen(quick, tmp_path):
    result = run("fit", quick, SAMPLE, "--out", tmp_path, "--validate", "--json")
    fits = {name: cz.load(tmp_path / f"{name}.nc") for name in ("one", "two")}
    assert json.loads(result.stdout)["verdict"] == cz.compare(fits, validate=True).verdict


def test_failed_diagnostics_have_their_own_exit_code(tmp_path):
    path = spec(tmp_path, capped='method = "em"\noptions = {max_iterations = 1}')
    assert "did not converge" in run("fit", path, SAMPLE, "--out", tmp_path, code=3).stderr
    assert "did not converge" in run("forecast", tmp_path / "capped.nc", code=3).stderr
    run("report", tmp_path / "capped.nc", "--out", tmp_path / "again.html", code=3)
    assert (tmp_path / "again.html").exists()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("stats = 3", "no setting 'stats'. Did you mean 'states'"),
        ("states = 5000", "beyond the limit of 50"),
        ("states = ", "not valid TOML"),
        ('shared_slopes = "false"', "true or false"),
        ("options = {drows = 3}", "Did you mean 'draws'"),
        ('amount = {family = "Gama", formula = "x"}', "Did you mean 'Gamma'"),
        ('amount = {family = "Gamma"}', "needs formula"),
        ('amount = {family = "Gamma", formula = "x ~ print(1)"}', "A formula cannot use 'print'"),
        ('priors.count_rate = {family = "Gamma", alfa = 1}', "alfa"),
    ],
)
def test_a_mistake_in_the_spec_is_one_message(tmp_path, lines, message):
    result = run("fit", spec(tmp_path, first=lines), SAMPLE, "--out", tmp_path / "out", code=2)
    assert message in result.stderr
    assert result.stdout == ""
    assert not (tmp_path / "out").exists()


def test_an_export_fits_as_the_clean_file_and_errors_point_into_it(quick, tmp_path):
    table = cz.datasets.istanbul().rename(columns=lambda name: f" {name.upper()}")
    text = "Motor claims\n\n" + table.to_csv(sep=";", index=False)
    (tmp_path / "export.csv").write_text(text, encoding="utf-16")
    clean, export = (
        json.loads(run("fit", quick, data, "--out", tmp_path, "--json").stdout)["table"]
        for data in (SAMPLE, tmp_path / "export.csv")
    )
    assert export == clean
    (tmp_path / "export.csv").write_text(text.replace("19429", "-19429"))
    failed = run("fit", quick, tmp_path / "export.csv", "--out", tmp_path, code=2)
    assert "is not a count in row 5 (-19429)" in failed.stderr


def test_labels_stay_text_in_the_terminal_and_in_exports(tmp_path):
    table = pd.DataFrame({"zone é": ["=A1", "[red]x[/]", "007"] * 4, "claim count": range(12)})
    table.to_csv(tmp_path / "rows.csv", index=False)
    model = cz.Credibility(cz.Poisson("claim count ~ `zone é`"))
    model.fit(table, "backfit").save(tmp_path / "fit.nc")
    printed = run("predict", tmp_path / "fit.nc", tmp_path / "rows.csv").stdout
    assert ",'=A1," in printed
    assert "[red]x[/]" in printed
    assert "[red]x[/]" in run("check", tmp_path / "rows.csv").stdout
    refused = run(
        "predict",
        tmp_path / "fit.nc",
        tmp_path / "rows.csv",
        "--out",
        tmp_path / "rows.csv",
        code=2,
    )
    assert "would replace the data" in refused.stderr


def test_check_shows_types_and_what_looks_wrong(tmp_path):
    rows = [f"{year},{year % 7},north" for year in range(1990, 2010)]
    (tmp_path / "rows.csv").write_text("\n".join(["year,n,zone", *rows, "20077,,North", rows[0]]))
    result = json.loads(run("check", tmp_path / "rows.csv", "--json").stdout)
    assert [each["type"] for each in result["columns"]] == ["whole number", "whole number", "text"]
    findings = " ".join(result["findings"])
    for wanted in (
        "far from all other values in row 22 (20077)",
        "is blank in row 22",
        "only in case",
        "repeated in full in row 23",
    ):
        assert wanted in findings
    (tmp_path / "rows.csv").write_text("a;b\nx;1,234\n")
    assert "Settle it with --decimal" in run("check", tmp_path / "rows.csv", code=2).stderr
    assert "1.234" in run("check", tmp_path / "rows.csv", "--decimal", ",").stdout


@pytest.mark.parametrize(
    ("number", "cause"), [(errno.EROFS, "folder is read-only"), (errno.ENOSPC, "disk is full")]
)
def test_an_output_that_cannot_be_written_stops_the_work_at_once(
    quick, tmp_path, monkeypatch, number, cause
):
    def refuse(descriptor):
        raise OSError(number, "refused")

    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr("os.fsync", refuse)
    for command in (
        ("fit", quick, SAMPLE, "--out", tmp_path),
        ("backtest", quick, SAMPLE, "--out", tmp_path / "scores.xlsx"),
        ("reserves", "unopened.nc", "--out", tmp_path / "reserves.xlsx"),
        ("demo", "--out", tmp_path / "demo.html"),
    ):
        (message,) = run(*command, code=2).stderr.splitlines()
        assert cause in message


def test_a_saved_fit_without_its_posterior_is_named(istanbul_em, tmp_path):
    istanbul_em.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "a") as file:
        del file["posterior"]
    assert "has no posterior" in run("forecast", tmp_path / "fit.nc", code=2).stderr


def test_a_fit_that_nothing_can_rank_still_gets_its_report(tmp_path):
    (tmp_path / "spec.toml").write_text(
        '[models.net]\nkind = "Trend"\nmethod = "elastic_net"\ntime = "month"\n'
        'response = {family = "Gamma", formula = "claim_amount"}'
    )
    run("fit", tmp_path / "spec.toml", SAMPLE, "--out", tmp_path)
    assert (tmp_path / "report.html").exists()
    assert len(json.loads(run("forecast", tmp_path, "--json").stdout)) == 1
