"""A fit that 0.1.0 encoded wrongly opens under its old encoding, and says to fit again."""

import json
from contextlib import nullcontext

import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from saved.misread import FOLDER, cases, table_of


@pytest.mark.parametrize("name", cases())
def test_it_predicts_as_it_did_even_after_saving_again(name, tmp_path):
    (model, _), columns, note = cases()[name]
    expected, path = json.loads((FOLDER / "expected.json").read_text())[name], FOLDER / f"{name}.nc"
    for _ in range(2):
        says = pytest.warns(cz.DataWarning, match=f"{note}.*Fit the model again")
        with says if note else nullcontext():
            fit = cz.load(path)
        assert fit.model == model
        assert sum("0.1.0" in each for each in fit.diagnostics.messages) == bool(note)
        assert_allclose(fit.predict(table_of(columns))["mean"][-4:], expected, rtol=1e-9)
        fit.save(path := tmp_path / "again.nc")
