import json
import subprocess
import sys

import numpy as np
import pandas as pd
import preliz as pz
import pytest
import xarray as xr

import claimzoo as cz
from enumeration import FULL, given, small_panel


def test_a_fit_with_priors_dates_and_categories_predicts_alike_in_a_new_process(tmp_path):
    table = cz.datasets.berry(policies=60, periods=6, seed=0)
    table = table.assign(
        renewal=pd.to_datetime((2010 + table.period).astype(str) + "-07-01"),
        band=pd.cut(table.x1, [0, 0.3, 0.6, 1]),
        zone=pd.Categorical(np.array(["west", "öst"])[table.policy % 2], ["öst", "west"]),
        policy=table.policy.map("{:05d}".format),
    )
    model = cz.HMM(
        cz.Poisson("claims ~ band + zone + scale(x2)"),
        cz.Gamma("total", claims="claims"),
        states=1,
        time="renewal",
        policy="policy",
        priors={"amount_shape": pz.Gamma(mu=1, sigma=0.5)},
    )
    fit = model.fit(table, seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    program = "import claimzoo as cz; print(cz.load('fit.nc').forecast(2).to_csv(), end='')"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == fit.forecast(2).to_csv()
    loaded = cz.load(tmp_path / "fit.nc")
    assert loaded.model == model
    assert loaded.record == fit.record
    assert loaded.predict(table).equals(fit.predict(table))
    xr.testing.assert_equal(loaded.idata, fit.idata)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2000", periods=9, freq="Y"),
        pd.Index(list("abcdefghi"), name="policy"),
        pd.MultiIndex.from_product([[1, 2, 3], list("xyz")]),
        pd.Index([0] * 9),
        pd.CategoricalIndex(pd.cut(range(9), 3)),
    ],
    ids=["periods", "named as a column", "two levels", "repeated", "bands"],
)
def test_a_point_fit_returns_whole_on_any_index(tmp_path, index):
    _, fit, _ = given(FULL, table=small_panel(0).set_axis(index))
    fit.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.state_probabilities(), fit.state_probabilities())
    assert loaded.sample_states(draws=3).shape == (1, 3, 9)
    loaded.save(tmp_path / "fit.nc")


def test_a_failed_write_leaves_the_earlier_file(tmp_path, istanbul_em, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")

    def disk_full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        istanbul_em.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def rewritten(fit, path, change):
    fit.save(path)
    with xr.open_datatree(path) as opened:
        tree = opened.load()
    change(tree.attrs)
    tree.to_netcdf(path)
    return path


def test_files_that_are_not_this_versions_fits_are_explained(tmp_path, istanbul_em):
    path = tmp_path / "fit.nc"
    with pytest.raises(FileNotFoundError, match="no file"):
        cz.load(path)
    istanbul_em.save(path)
    for content in (path.read_bytes()[:5000], b"month,claims\n", b""):
        path.write_bytes(content)
        with pytest.raises(cz.FitFileError, match="not a saved fit, or was cut short"):
            cz.load(path)
    with pytest.raises(cz.FitFileError, match="not a fit that claimzoo saved"):
        cz.load(rewritten(istanbul_em, path, dict.clear))
    with pytest.raises(cz.FitFileError, match=r"format 99.*Upgrade"):
        cz.load(rewritten(istanbul_em, path, lambda attrs: attrs.update(claimzoo_format=99)))


def test_a_formula_in_a_file_is_not_run(tmp_path, istanbul_em, capsys):
    def edit(attrs):
        description = json.loads(attrs["claimzoo_description"])
        description["model"]["count"]["formula"] = "claim_count ~ print('ran')"
        attrs["claimzoo_description"] = json.dumps(description)

    with pytest.raises(cz.FitFileError, match="A formula cannot use 'print'"):
        cz.load(rewritten(istanbul_em, tmp_path / "fit.nc", edit))
    assert "ran" not in capsys.readouterr().out
