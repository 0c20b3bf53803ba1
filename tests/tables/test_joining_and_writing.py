import numpy as np
import openpyxl
import pandas as pd
import pytest

import claimzoo as cz

POLICIES = pd.DataFrame({"id": [1, 1, 2, 3], "year": [1, 2, 1, 1], "n": [2, 0, 1, 2]})
CLAIMS = pd.DataFrame({"id": [1, 1, 3, None], "year": 1, "paid": [10.0, 5, 7, 100]})


def test_what_does_not_match_is_reported_and_kept():
    with pytest.warns(
        cz.DataWarning, match=r"no policy: 1, worth 100.*amounts: 2, of which 1 without"
    ):
        table, orphans, mismatched = cz.join_claims(
            POLICIES, CLAIMS, on=["id", "year"], amount="paid", count="n"
        )
    np.testing.assert_equal(table.paid.to_numpy(), [15, 0, np.nan, np.nan])
    assert table.paid.sum() + orphans.paid.sum() + mismatched.recorded_total.sum() == 122
    assert "paid" not in POLICIES


def test_claims_are_counted_where_the_policies_have_no_count():
    joined = cz.join_claims(POLICIES, CLAIMS.head(3), on=["id", "year"], amount="paid")
    assert list(joined.table.claims) == [2, 0, 0, 1]


def test_keys_that_cannot_match_are_refused():
    with pytest.raises(cz.DataError, match="'id' repeats in rows 0"):
        cz.join_claims(POLICIES, CLAIMS, on="id", amount="paid")
    with pytest.raises(cz.DataError, match="another type"):
        cz.join_claims(
            POLICIES, CLAIMS.head(3).astype({"id": str}), on=["id", "year"], amount="paid"
        )


def test_the_french_files_and_their_known_mismatches(local_sources, real_data):
    claims = cz.datasets.fremtpl2_claims()
    pd.testing.assert_frame_equal(claims, pd.read_csv(real_data / "freMTPL2sev.csv"))
    policies = pd.read_csv(real_data / "freMTPL2freq.csv.gz")
    with pytest.warns(cz.DataWarning, match=r"no policy: 195,.*9,116 without any"):
        cz.join_claims(policies, claims, on="IDpol", amount="ClaimAmount", count="ClaimNb")


def test_labels_are_exported_as_text(tmp_path):
    table = pd.DataFrame(
        {"relativity": [1.5, -2.0, 1.0]}, pd.Index(["=1+1", "-6", "Öst"], name="level")
    )
    back = pd.read_csv(cz.write_table(table, tmp_path / "tariff.csv"))
    assert back.to_dict("list") == {"level": ["'=1+1", "-6", "Öst"], "relativity": [1.5, -2, 1]}
    sheet = openpyxl.load_workbook(cz.write_table(table, tmp_path / "tariff.xlsx")).active
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet["B2"].value) == ("=1+1", "s", 1.5)
    with pytest.raises(ValueError, match=r"must end in \.csv or \.xlsx"):
        cz.write_table(table, tmp_path / "tariff.xls")


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
def test_a_control_character_is_written_and_comes_back(tmp_path, name):
    table = pd.DataFrame({"no\x02te": ["a\x01b", "_x0041_", "\tc", " "], "n": [1, 1, 1, 1]})
    path = cz.write_table(table.set_index("no\x02te"), tmp_path / name)
    assert cz.read_table(path, text=["no\x02te"]).to_dict("list") == table.to_dict("list")
