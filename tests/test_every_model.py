"""What must hold for every model, on the samples in data/."""

import multiprocessing
import operator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.cli.spec import read_spec

DATA = Path(__file__).parents[1] / "data"
POINT_METHODS = {"hmm": "em", "credibility": "backfit", "trend": "elastic_net", "mixture": "em"}
POINT_METHODS |= {"development": "mack"}
AMOUNTS = {"hmm": "claim_amount", "credibility": "cost", "trend": "ratio", "mixture": "claim"}
AMOUNTS |= {"development": "paid"}
every_model = pytest.mark.parametrize("kind", POINT_METHODS)


@cache
def sample(kind):
    model = next(iter(read_spec(DATA / f"{kind}.toml").candidates.values())).model
    return model, pd.read_csv(DATA / f"{kind}.csv")


def point_fit(kind, table):
    return sample(kind)[0].fit(table, POINT_METHODS[kind], seed=1)


@every_model
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype(
            dict.fromkeys(table.select_dtypes(exclude="number"), "category")
        ),
    ],
    ids=["polars", "nullable", "arrow", "categorical"],
)
def test_any_kind_of_frame_gives_the_same_answers(kind, convert):
    table = sample(kind)[1]
    plain, fit, new = (
        point_fit(kind, table),
        point_fit(kind, convert(table)),
        convert(table.tail(3)),
    )
    assert_allclose(fit.predict(new)["mean"], plain.predict(table.tail(3))["mean"])
    assert_allclose(fit.log_score(new), plain.log_score(table.tail(3)))
    assert fit.simulate(new, draws=4).size == 12


def test_nuts_runs_in_a_spawned_process_and_its_saved_fit_predicts_alike(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for kind in POINT_METHODS:
            model, table = sample(kind)
            fit = pool.submit(
                operator.methodcaller("fit", table, seed=1, progress=False), model
            ).result()
            fit.save(tmp_path / "fit.nc")
            loaded = pool.submit(cz.load, tmp_path / "fit.nc").result()
            assert fit.diagnostics.ok
            assert loaded.predict(table.tail(3)).equals(fit.predict(table.tail(3)))


@every_model
def test_compare_refuses_other_data_of_the_same_length(kind):
    table, amount = sample(kind)[1], AMOUNTS[kind]
    fits = {
        "a": point_fit(kind, table),
        "b": point_fit(kind, table.assign(**{amount: 2 * table[amount]})),
    }
    with pytest.raises(cz.DataError, match=f"different values of '{amount}'"):
        cz.compare(fits)


@every_model
def test_misspelt_names_and_negative_amounts_are_explained(kind):
    (model, table), amount = sample(kind), AMOUNTS[kind]
    with pytest.raises(cz.DataError, match=f"Did you mean '{amount}s_'"):
        model.fit(table.rename(columns={amount: f"{amount}s_"}))
    # One cell of a triangle may be negative, after recoveries.
    fault = "has no positive amount" if kind == "development" else "is negative in row"
    with pytest.raises(cz.DataError, match=f"'{amount}' {fault}"):
        model.fit(table.assign(**{amount: -table[amount]}))


def test_a_mistyped_year_is_caught_in_a_trend():
    model, table = sample("trend")
    with pytest.raises(cz.DataError, match="20077"):
        model.fit(table.assign(year=table.year.mask(table.index == 3, 20077)))


@pytest.mark.parametrize(("kind", "column"), [("credibility", "object"), ("trend", "segment")])
def test_labels_stay_text_in_reports_and_pictures(kind, column, tmp_path):
    table = sample(kind)[1]
    fit = point_fit(
        kind, table.assign(**{column: r"<i>$\x$ " + table[column]}).query("index % 10 < 9")
    )
    held_out = table.assign(**{column: r"<i>$\x$ " + table[column]}).query("index % 10 == 9")
    page = cz.compare({"fit": fit}, held_out).to_html(tmp_path / "page.html").read_text("utf-8")
    assert "&lt;i&gt;" in page
    assert "<i>" not in page + fit._repr_html_()
