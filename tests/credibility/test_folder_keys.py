"""A column that a Parquet data set keeps in its folders' names."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import claimzoo as cz

CODE = np.arange(120) % 3
BANDS = ["5-9", "10-19", "20+"]
KEYS = {
    "flag": CODE == 0,
    "float": np.array([0.5, 2.0, 10.0])[CODE],
    "numbered category": pd.Categorical(np.array([2, 10, 33])[CODE]),
    "band": pd.Categorical.from_codes(CODE, BANDS, ordered=True),
    "digits as text": np.array(["2", "10", "33"])[CODE],
}


def book(key):
    return pd.DataFrame({"key": key, "n": np.random.default_rng(0).poisson(1 + CODE)})


def assert_same_fit(path, rows):
    found, expected = (
        cz.Credibility(cz.Poisson("n ~ key")).fit(t, "backfit") for t in (path, rows)
    )
    pd.testing.assert_series_equal(found.summary()["mean"], expected.summary()["mean"])
    pd.testing.assert_series_equal(found.predict(rows)["mean"], expected.predict(rows)["mean"])


@pytest.mark.parametrize("kind", KEYS)
def test_it_keeps_its_type_and_order(kind, tmp_path):
    book(KEYS[kind]).to_parquet(tmp_path, partition_cols=["key"])
    assert_same_fit(tmp_path, book(KEYS[kind]))


@pytest.mark.parametrize("kind", ["flag", "digits as text"])
def test_it_keeps_its_type_when_polars_writes_it(kind, tmp_path):
    pl.from_pandas(book(KEYS[kind])).write_parquet(tmp_path, partition_by="key")
    assert_same_fit(tmp_path, book(KEYS[kind]))


def test_an_order_that_the_folders_have_lost_is_named(tmp_path):
    sizes = pd.Categorical.from_codes(CODE, ["small", "medium", "large"], ordered=True)
    book(sizes).to_parquet(tmp_path, partition_cols=["key"])
    with pytest.warns(cz.DataWarning, match="do not keep the order.*large, medium, small"):
        cz.Credibility(cz.Poisson("n ~ key")).fit(tmp_path, "backfit")
