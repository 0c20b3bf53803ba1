import pandas as pd

import claimzoo as cz


def test_danish_is_the_published_table(real_data, local_sources):
    expected = pd.read_csv(real_data / "danishuni.csv", parse_dates=["Date"])
    table = cz.datasets.danish()
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, check_column_type=False)
    assert (len(table), table["Loss"].min()) == (2167, 1)


def test_norfire_is_the_published_table(local_sources):
    table = cz.datasets.norfire()
    assert (len(table), table["Loss"].min(), table["Loss"].max()) == (9181, 500, 465_365)
    assert table["Year"].unique().tolist() == list(range(1972, 1993))
