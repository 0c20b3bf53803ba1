import decimal
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import claimzoo as cz
from claimzoo.tables import storage
from claimzoo.tables.canonical import canonical
from claimzoo.tables.levels import learn_levels, level_codes, near_duplicates


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ([False, True], [0, 1]),
        ([0.1, 2.7], np.float32([0.1, 2.7])),
        ([0.1, 2.0], [decimal.Decimal("0.10"), decimal.Decimal(2)]),
        ([17, "A17"], [17, "A17"]),
        (["a", "b"], [b"a", b"b"]),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), pd.to_datetime(["2020", "2021"]).date),
    ],
)
def test_a_label_is_known_in_every_type_that_can_hold_it(fitted, new):
    known = learn_levels(pd.Series(fitted))
    assert list(level_codes(pd.Series(new), known)) == [0, 1]
    assert list(level_codes(pd.Series(new).head(1), known)) == [0]


@pytest.mark.parametrize(
    ("known", "new"), [("Z1", "z1 "), ("Île de France", "ÎLE DE\xa0FRANCE"), ("07", 7), (7, "07")]
)
def test_a_new_label_that_nearly_matches_is_named(known, new):
    with pytest.warns(cz.DataWarning, match="'zone' has new labels that nearly match") as caught:
        assert level_codes(pd.Series([new], name="zone"), pd.Index([known])) == [1]
    assert f"{new!r} for {known!r}" in str(caught[0].message)


def test_training_labels_that_nearly_match_are_named():
    table = pd.DataFrame({"zone": ["Z1", "z1 ", "Z2"], "use": ["a", "b", None], "n": 1})
    (message,) = near_duplicates(table)
    assert "'zone'" in message
    assert "'Z1' and 'z1 '" in message
    with pytest.warns(cz.DataWarning, match="only in case or spaces"):
        cz.Credibility(cz.Poisson("n"), ["zone"]).describe(table)


@pytest.mark.parametrize(
    "labels",
    [
        pd.arrays.ArrowExtensionArray(pa.array(["b", "a"]).dictionary_encode()),
        pd.arrays.ArrowExtensionArray(pa.array([decimal.Decimal("1.5"), decimal.Decimal(2)])),
        pd.arrays.SparseArray([0, 1]),
        pd.Categorical([1, "A"]),
        pd.Series([(1, 2), (3, 4)]).array,
        [10**20, 1],
        [uuid.UUID(int=1), uuid.UUID(int=2)],
        pd.cut([1, 5], 2),
    ],
)
def test_any_index_is_saved_and_opens_with_the_same_labels(labels):
    table = pd.DataFrame({"n": [1, 2]}, index=pd.Index(labels, tupleize_cols=False))
    opened = storage.decode(*storage.encode(table))
    stated, found = (canonical(each.index.to_series()).tolist() for each in (table, opened))
    assert found == stated
