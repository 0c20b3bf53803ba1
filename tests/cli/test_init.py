"""What init makes of a file, and the spec's [read] and [rows] tables."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.cli.rows import Rows
from messy import run


def spec_for(kind, table, folder, *flags):
    table.to_csv(folder / "data.csv", index=False)
    result = run("init", kind, folder / "data.csv", *flags)
    spec = tomllib.loads(result.stdout)
    return spec, next(iter(spec["models"].values())), result


@pytest.fixture
def book():
    rng, size = np.random.default_rng(0), 400
    return pd.DataFrame(
        {
            "PolicyID": np.arange(size),
            "Territory": rng.integers(1, 9, size),
            "Bonus": rng.integers(1, 8, size),
            "Value": rng.lognormal(9, 1.5, size).round(),
            "Currency": "EUR",
            "Exposure": 1.0,
            "ClaimNb": rng.poisson(0.3, size),
        }
    )


def test_codes_are_labels_and_each_column_left_out_is_named(book, tmp_path):
    _, model, result = spec_for("credibility", book, tmp_path)
    assert model["response"]["formula"] == "ClaimNb ~ (1|Territory) + walk(Bonus) + s(log(Value))"
    assert "Left out: PolicyID, Currency." in result.stderr
    assert '"Currency": it has one value' in result.stdout


def test_the_response_can_be_named(book, tmp_path):
    _, model, _ = spec_for("mixture", book, tmp_path, "--response", "Value")
    assert model["response"]["formula"] == "Value"
    refused = run("init", "mixture", tmp_path / "data.csv", "--response", "Valeu", code=2)
    assert "Did you mean 'Value'" in refused.stderr


def test_a_missing_role_is_named(book, tmp_path):
    book.to_csv(tmp_path / "data.csv", index=False)
    assert "looks like the time" in run("init", "trend", tmp_path / "data.csv", code=2).stderr


def test_a_code_tells_series_apart(tmp_path):
    table = pd.DataFrame({"LOB": np.repeat([7, 3], 6), "Year": [*range(2015, 2021)] * 2})
    _, model, _ = spec_for("trend", table.assign(Paid=np.arange(12) ** 1.5 + 9), tmp_path)
    assert (model["time"], model["segments"]) == ("Year", ["LOB"])


def test_a_triangle_is_not_added_up_in_silence(tmp_path):
    cells = cz.datasets.simulated_squares(insurers=60, seed=1)[["year", "lag", "paid"]]
    assert "suggests a triangle" in spec_for("trend", cells, tmp_path)[2].stderr


def test_a_triangle_by_calendar_year_gets_its_ages(tmp_path):
    cells = cz.datasets.simulated_squares(seed=1).query("year + lag <= 2025")
    wide = cells.assign(at=cells["year"] + cells["lag"] - 1).pivot(
        index="year", columns="at", values="paid"
    )
    spec, model, _ = spec_for("development", wide.reset_index(), tmp_path)
    long = Rows(**spec["rows"]).apply(cz.read_table(tmp_path / "data.csv", **spec["read"]), [])
    np.testing.assert_allclose(
        long[[model["origin"], "age", "paid"]], cells[["year", "lag", "paid"]]
    )


def test_reading_flags_go_into_the_spec(tmp_path):
    (path := tmp_path / "data.csv").write_text("x;y\n\nzone;paid\na;1.234\nb;2.500\nc;980\n")
    flags = "--header", 3, "--decimal", ",", "--range", "A:B"
    read = tomllib.loads(run("init", "mixture", path, *flags).stdout)["read"]
    assert cz.read_table(path, **read)["paid"].tolist() == [1234, 2500, 980]


def test_rows_are_chosen_and_then_added_up():
    table = pd.DataFrame(
        {
            "line": ["motor", "motor", "fire", "motor", "motor"],
            "date": pd.to_datetime(["2020-01-05", "2020-12-01", *["2022-12-20"] * 3]),
            "paid": [1.0, 2, 4, 8, -16],
        }
    )
    chosen = {"equal": {"line": "motor"}, "positive": ["paid"], "sum_by": ["date"]}
    notes = []
    assert Rows(**chosen, period="year").apply(table, notes)["paid"].tolist() == [3, 8]
    assert len(notes) == 2
    counts = Rows(**chosen, period="year", count="n").apply(table, [])
    assert counts.to_numpy().tolist() == [[2020, 2], [2021, 0], [2022, 1]]
