import itertools
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from portfolios import PREMIUM, RESPONSES, portfolio

MODELS = {name: cz.Credibility(each, ["region/brand"]) for name, each in RESPONSES.items()}
MODELS |= {"pure premium": PREMIUM, "no covariates": cz.Credibility(cz.Poisson("n"))}
POISSON = cz.Credibility(RESPONSES["poisson"], ["region", "brand"])


@pytest.fixture(scope="module")
def table():
    # In order of zone, so that no partition has every level.
    return portfolio(1, rows=900).sort_values("zone", ascending=False, ignore_index=True)


def partitioned(table, cuts=(0, 0, 1, 200, 200, 450, 700, None)):
    """Return uneven partitions, some empty, each with text as categories of its own."""
    text = dict.fromkeys(table.select_dtypes(exclude="number"), "category")
    pieces = [table[a:b].astype(text) for a, b in itertools.pairwise(cuts)]
    meta = dd.utils.clear_known_categories(pieces[-1][:0])
    return dd.from_delayed(list(map(dask.delayed, pieces)), meta, verify_meta=False)


def assert_close(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_cells_give_the_fit_of_the_rows(name, table):
    model, lazy = MODELS[name], partitioned(table)
    rows = lazy.compute()
    found, expected = (model.fit(each, "backfit") for each in (lazy, rows))
    assert_close(found.summary(), expected.summary())
    assert_close(found.relativities(), expected.relativities())
    assert_close(found._totals, cz.Fit._totals.fget(expected))
    assert_allclose([found.loglik, found.bic], [expected.loglik, expected.bic], rtol=1e-10)
    assert found._size == len(expected.observed)
    assert_allclose(found.log_score(table), expected.log_score(table), rtol=1e-7)
    assert_close(model.describe(lazy), model.describe(rows))


@pytest.mark.parametrize("name", RESPONSES)
def test_nuts_is_given_the_same_posterior(name, table):
    lazy = partitioned(table)
    found, expected = (MODELS[name]._bind(each).compile() for each in (lazy, lazy.compute()))
    point = np.random.default_rng(1).normal(0, 0.5, expected.size)
    assert_allclose(np.r_[found(point)], np.r_[expected(point)], rtol=1e-6, atol=1e-6)


def test_a_formula_learns_from_every_partition(table):
    table = table.assign(age=np.random.default_rng(1).poisson(np.linspace(20, 60, len(table))))
    model = cz.Credibility(cz.Gamma("cost ~ bs(age, df=5) + scale(x)", claims="n"))
    found, expected = (model.fit(each, "backfit") for each in (partitioned(table), table))
    assert_close(found.summary(), expected.summary())


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("book")
    table.to_parquet(path, partition_cols=["zone"], row_group_size=200, index=False)
    return path


@pytest.fixture(scope="module")
def posterior(folder):
    return PREMIUM.fit(folder, seed=1, progress=False)


def test_a_parquet_file_has_the_base_levels_that_pandas_reads(table, tmp_path):
    zone = pd.Categorical(table["zone"], ["b", "c", "a"])
    path = tmp_path / "book.parquet"
    table.assign(zone=zone, brand=table["brand"].astype("category")).to_parquet(
        path, row_group_size=200
    )
    model = cz.Credibility(cz.Poisson("n ~ zone + C(brand)"))
    found, expected = (model.fit(each, "backfit") for each in (path, pd.read_parquet(path)))
    assert_close(found.relativities(), expected.relativities())


def test_a_parquet_fit_is_saved_without_its_rows(posterior, table, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    assert "NUTS on 900 rows" in repr(loaded)
    assert "log_likelihood" not in loaded.idata
    assert not {"n", "cost"} & set(loaded._problem.table)
    pd.testing.assert_frame_equal(loaded.predict(table), posterior.predict(table), check_exact=True)
    assert_close(loaded.credibility(), posterior.credibility())
    posterior.severity.save(tmp_path / "part.nc")
    assert_close(cz.load(tmp_path / "part.nc").relativities(), posterior.severity.relativities())


def test_whatever_needs_the_rows_is_refused(posterior, folder):
    for fit in (posterior, posterior.severity):
        needing = [fit.loo, fit.log_likelihood, fit.add_pointwise, fit.predictive_check]
        needing += [
            lambda fit=fit: fit.observed,
            lambda fit=fit: fit.model.prior_predictive(folder),
        ]
        for ask in needing:
            with pytest.raises(ValueError, match="needs the single rows"):
                ask()
        assert "check" not in fit.plots
    with pytest.raises(TypeError, match=r"Only fit and predict .* take a Dask frame"):
        posterior.log_score(dd.read_parquet(folder))


def test_it_is_reported_and_compared(posterior, table, tmp_path):
    page = cz.compare({"book": posterior}).to_html(tmp_path / "page.html").read_text("utf-8")
    assert all(text in page for text in ("Tariff", "900", "Fitted to cells"))
    assert "<h3>Predictive check" not in page
    fits = {"cells": posterior, "rows": PREMIUM.fit(table, "backfit")}
    assert cz.compare(fits, portfolio(2)).table["holdout_score"].notna().all()
    with pytest.raises(cz.DataError, match="fitted to different values"):
        cz.compare(
            fits | {"other": PREMIUM.fit(table.assign(cost=table["cost"] * 1.01), "backfit")}
        )


@pytest.mark.parametrize("name", ["poisson", "gamma", "lognormal", "pure premium"])
def test_any_fit_predicts_by_partition(name, table):
    fit = MODELS[name].fit(table, "backfit", seed=1)
    new = table.assign(brand=table["brand"].where(table.index < 800, 99))
    predicted = fit.predict(partitioned(new), interval=0.5)
    assert predicted.npartitions == 7
    assert_close(predicted.compute(), fit.predict(new, interval=0.5))


def test_predictions_line_up_with_a_parquet_frame(posterior, folder):
    lazy, light = dd.read_parquet(folder, split_row_groups=True), posterior.thin(100)
    priced = lazy.assign(premium=light.predict(lazy)["mean"]).compute()
    assert_allclose(priced["premium"], light.predict(priced)["mean"])
    assert_allclose(light.predict(folder)["mean"].compute(), priced["premium"])
    with pytest.raises(cz.DataError, match="no column 'years'"):
        light.predict(lazy.drop(columns="years"))
    with pytest.raises(cz.DataError, match=r"In partition \d: Column 'zone' has a new level"):
        light.predict(lazy.assign(zone="z")).compute()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("n", -1, r"In partition 5: Column 'n' is not a count in row 500 \(-1"),
        ("x", np.nan, "In partition 5: Column 'x' is a covariate and is blank in row 500"),
        ("brand", np.nan, "In partition 5: Column 'brand' is blank in row 500"),
        ("x", -1, r"is not finite in row with x=-1.0 \(-inf\)"),
    ],
    ids=["count", "covariate", "group", "formula"],
)
def test_a_fault_is_named_where_it_lies(column, value, message, table):
    spoilt = table.assign(**{column: table[column].mask(table.index == 500, value)})
    with pytest.raises(cz.DataError, match=message):
        cz.Credibility(cz.Poisson("n ~ np.log1p(x)"), "brand").fit(partitioned(spoilt))


def test_rows_left_out_are_counted_over_the_whole_table(table):
    blank, unpriced = table.index % 90 == 3, (table.index % 9 == 0) & (table["n"] > 0)
    gaps = table.assign(n=table["n"].mask(blank), cost=table["cost"].mask(blank | unpriced))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = PREMIUM.fit(partitioned(gaps), "backfit")
    messages = [str(each.message) for each in caught if each.category is cz.DataWarning]
    assert len(messages) == 3
    assert f"in all {unpriced.sum()} rows with claims have no usable 'cost'" in messages[0]
    assert messages[1] == "Column 'n' is blank in 10 rows, left out."
    with pytest.warns(cz.DataWarning):
        assert found.bic == pytest.approx(PREMIUM.fit(gaps, "backfit").bic, rel=1e-10)


def test_faults_of_the_whole_table_are_explained(table, tmp_path, monkeypatch):
    def refused(model, data, message):
        with pytest.raises(cz.DataError, match=message):
            model.fit(partitioned(data) if isinstance(data, pd.DataFrame) else data, "backfit")

    refused(POISSON, table[:0], "has no rows")
    refused(POISSON, table.assign(n=np.nan), "'n' has no value to fit")
    refused(POISSON, table.rename(columns={"brand": "brands"}), "Did you mean 'brands'")
    for family in ("gamma", "lognormal"):
        refused(
            MODELS[family], table.assign(cost=table["n"] * 70.1), "Every amount in 'cost' is 70.1"
        )
    refused(POISSON, tmp_path, "not a Parquet file")
    table.to_csv(tmp_path / "book.csv")
    refused(POISSON, tmp_path / "book.csv", r"not a Parquet file.*read_table")
    with pytest.raises(FileNotFoundError, match="no file or folder"):
        POISSON.fit(tmp_path / "absent")

    monkeypatch.setattr("claimzoo.credibility.cells.collapsing.MAX_CELLS", 300)
    fine = np.linspace(0.1, 1, len(table))
    refused(POISSON, table.assign(x=fine), r"more than 300 cells.*so far are 'x'")
    refused(MODELS["negative binomial"], table.assign(years=fine), "where the exposure is equal")
    weighted = cz.Credibility(cz.Gamma("x", weights="years"))
    refused(weighted, table.assign(x=fine, years=fine), "where the weight is equal")
    assert POISSON.fit(partitioned(table.assign(years=fine)), "backfit").converged


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(900),
        pd.RangeIndex(5_000, 6_800, 2, name="policy"),
        pd.Index([f"P{n}" for n in range(900, 0, -1)], name="policy"),
    ],
    ids=["plain", "named range", "labels"],
)
def test_premiums_from_a_path_join_back_to_their_policies(table, index, tmp_path):
    rows, fit = table.set_axis(index), POISSON.fit(table, "backfit")
    rows.to_parquet(tmp_path / "book.parquet", row_group_size=200)
    found = rows.join(fit.predict(tmp_path / "book.parquet").compute())
    assert_allclose(found["mean"], fit.predict(rows)["mean"])


def test_every_file_of_a_folder_counts_and_rows_are_numbered_through_them(table, tmp_path):
    for name, start in (("a.parquet", 0), ("b.PARQUET", 300), ("c.parquet.gzip", 600)):
        table[start : start + 300].reset_index(drop=True).to_parquet(tmp_path / name)
    (tmp_path / "_SUCCESS").touch()
    found, expected = (POISSON.fit(each, "backfit") for each in (tmp_path, table))
    assert_close(found.summary(), expected.summary())
    assert_close(found.predict(tmp_path).compute(), expected.predict(table))
    (tmp_path / "notes.txt").write_text("three years")
    with pytest.raises(cz.DataError, match=r"notes\.txt"):
        POISSON.fit(tmp_path, "backfit")


def test_columns_in_folder_names_keep_their_types(table, tmp_path):
    rng = np.random.default_rng(1)
    rows = table.assign(
        year=rng.integers(2019, 2022, len(table)), area=rng.choice(["01", "02", "1/0"], len(table))
    )
    rows.to_parquet(tmp_path, partition_cols=["year", "area"])
    model = cz.Credibility(cz.Poisson("n ~ year"), ["area"])
    found, expected = (model.fit(each, "backfit") for each in (tmp_path, rows))
    assert_close(found.summary(), expected.summary())
    assert_close(found.predict(rows), expected.predict(rows))
