import pandas as pd

import claimzoo as cz


def test_danish_is_the_published_table(real_data, local_sources):
    expected = pd.read_csv(real_data / "danishuni.csv", parse_dates=["Date"])
    table = cz.datasets.danish()
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, check_column_type=False)
    assert (len(table), table["Loss"].min()) == (2167, 1)
