"""From a messy workbook, through init and fit, to what is handed over, with no edit between."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.cli.deliverables import read_layer
from messy import report, run, workbook


def fitted(kind, data, *flags):
    """Return the folder of the fits of init's spec, and what fit said of them."""
    spec, out = data.with_name(f"{kind}.toml"), data.with_name(kind)
    spec.write_text(run("init", kind, data, *flags).stdout, "utf-8")
    result = json.loads(run("fit", spec, data, "--out", out, "--json").stdout)
    assert result["verdict"]
    assert (out / "report.html").exists()
    return out, result


def sheets(path):
    return pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")


@pytest.fixture(scope="module")
def policies(tmp_path_factory):
    rng, size = np.random.default_rng(1), 6_000
    book = pd.DataFrame(
        {
            "Policy No": [f"P{number:05}" for number in range(size)],
            "Zone": rng.choice([101, 205, 930], size),
            "Driver age": rng.integers(18, 80, size),
            "Exposure": rng.uniform(0.3, 1, size).round(2),
        }
    )
    rate = 0.2 * book["Zone"].map({101: 1, 205: 2, 930: 1}) * (1 + (book["Driver age"] < 30))
    book["Claim count"] = rng.poisson(rate * book["Exposure"])
    book["Claim cost"] = rng.gamma(2 * book["Claim count"], 500).round(2)
    book["Average cost"] = (book["Claim cost"] / book["Claim count"]).round(2)
    book.loc[book["Claim count"].idxmax(), "Exposure"] = 0
    path = tmp_path_factory.mktemp("policies") / "motor.xlsx"
    report(path, book, "Motor 2024", summed=("Exposure", "Claim count", "Claim cost"))
    return book[book["Exposure"] > 0], *fitted("credibility", path)


@pytest.fixture(scope="module")
def listing(tmp_path_factory):
    rng, size = np.random.default_rng(2), 280
    days = np.sort(rng.integers(3_650, size=size))
    claims = pd.DataFrame(
        {
            "Claim ref": np.arange(size) + 7_001,
            "Date of loss": pd.Timestamp("2014-01-01") + pd.to_timedelta(days, "D"),
            "Incurred": rng.lognormal(8, 1, size).round(2),
        }
    )
    claims.loc[10, "Incurred"] = 0
    path = tmp_path_factory.mktemp("listing") / "fire.xlsx"
    report(path, claims, "Fire losses", summed=("Incurred",))
    return claims, path, fitted("mixture", path)[0]


def test_policies_become_a_tariff(policies, tmp_path):
    book, out, result = policies
    spec = out.with_suffix(".toml").read_text("utf-8")
    for wanted in ("(1|Zone)", "s(`Driver age`)", "auto(C(Zone), ", 'positive = ["Exposure"]'):
        assert wanted in spec
    left_out = spec.partition("left out:")[2].partition("title =")[0]
    assert all(name in left_out for name in ("Policy No", "Average cost"))
    shown = json.loads(run("tariff", out, "--out", tmp_path / "tariff.xlsx", "--json").stdout)
    assert {"Calculator", "Zone"} <= set(
        openpyxl.load_workbook(tmp_path / "tariff.xlsx").sheetnames
    )
    zones = pd.DataFrame(shown["tables"]["Zone"]).set_index("Zone")["relativity"]
    assert zones[205] / zones[101] == pytest.approx(2, rel=0.25)
    premiums = cz.load(result["fits"][result["best"]]).tariff().rate(book)
    assert premiums.sum() == pytest.approx(book["Claim cost"].sum(), rel=0.02)


def test_without_an_exposure_column_a_prediction_is_for_one_unit(policies, tmp_path):
    risks = pd.DataFrame({"Zone": [101, 205], "Driver age": [25, 50]})
    risks.to_csv(tmp_path / "risks.csv", index=False)
    path = policies[2]["fits"]["main_effects"]
    result = run("predict", path, tmp_path / "risks.csv")
    assert "no column 'Exposure', so each row's figures are for one unit" in result.stderr
    twice = cz.load(path).predict(risks.assign(Exposure=2.0))["mean"]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout))["mean"], twice / 2)


def test_a_listing_becomes_layer_prices(listing, tmp_path):
    claims, _, out = listing
    layers = "--layer", "5k xs 5,000", "--layer", "unlimited xs 10000"
    assert "recommended" in run("layers", out, *layers, "--out", tmp_path / "layers.xlsx").stderr
    prices, sizes = sheets(tmp_path / "layers.xlsx")["Prices"], claims["Incurred"]
    burnt = [(sizes[sizes > 0] - 5_000).clip(0, 5_000), (sizes[sizes > 0] - 10_000).clip(0)]
    np.testing.assert_allclose(prices["burning_cost"], [each.mean() for each in burnt])
    assert prices["burning_cost"].between(prices["lower"] * 0.8, prices["upper"] * 1.2).all()
    assert len(json.loads(run("layers", out / "one.nc", "--json").stdout)["prices"]) > 1
    assert "A tariff needs" in run("tariff", out, "--out", tmp_path / "t.xlsx", code=2).stderr


def test_the_same_listing_becomes_a_value_at_risk_and_its_years(listing, tmp_path):
    claims, path, sizes = listing
    counts, _ = fitted("trend", path)
    assert cz.load(counts / "walk.nc").observed["claims"].sum() == len(claims)
    files = "--out", tmp_path / "total.xlsx", "--year-losses", tmp_path / "years.csv"
    terms = "--limit", "50k", "--layer", "50% of 20k xs 10k, 2 reinstatements", "--level", 0.99
    fits = counts / "walk.nc", sizes / "one.nc"
    result = run("aggregate", *fits, *terms, "--years", 40_000, *files)
    assert "The total of Date of loss 2024" in result.stdout
    total, years = sheets(tmp_path / "total.xlsx")["Total"], pd.read_csv(tmp_path / "years.csv")
    assert total.loc["mean", "gross"] == pytest.approx(claims["Incurred"].sum() / 10, rel=0.2)
    for part in ("gross", "net"):
        assert years[part].quantile(0.99) == pytest.approx(total.loc["VaR 99%", part], rel=0.03)
    refused = run("aggregate", *fits, "--years", 2_000_000, *files, code=2)
    assert "a sheet holds 1,048,575 rows" in refused.stderr


def test_a_pivot_table_becomes_a_forecast_and_a_backtest(tmp_path):
    rng, years = np.random.default_rng(3), [f"{y}/{(y + 1) % 100:02}" for y in range(2003, 2012)]
    ratios = (np.array([[0.5], [0.7], [0.9]]) * rng.lognormal(0, 0.05, (3, 9))).round(3)
    rows = [[code, *own] for code, own in zip((10, 20, 30), ratios.tolist(), strict=True)]
    rows = [["Loss ratios"], [], ["Average of ratio", "Column Labels"], ["Branch", *years], *rows]
    (path := tmp_path / "ratios.xlsx").write_bytes(workbook(rows))
    out, _ = fitted("trend", path)
    run("forecast", out, "--out", tmp_path / "forecast.xlsx")
    forecast = cz.read_table(tmp_path / "forecast.xlsx")
    assert forecast[["Branch", "period"]].to_numpy().tolist() == [
        [c, "2012/13"] for c in (10, 20, 30)
    ]
    np.testing.assert_allclose(forecast["mean"], [0.5, 0.7, 0.9], rtol=0.12)
    run("backtest", tmp_path / "trend.toml", path, "--origins", 1, "--out", tmp_path / "back.xlsx")
    forecasts = sheets(tmp_path / "back.xlsx")["Forecasts"].query("model == 'walk'")
    assert forecasts.sort_values("Branch")["actual"].tolist() == ratios[:, -1].tolist()


def test_monthly_claims_become_a_forecast_of_regimes(tmp_path):
    rng, months = np.random.default_rng(4), pd.period_range("2018-01", periods=48, freq="M")
    french = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.".split()  # noqa: SIM905
    table = pd.DataFrame(
        {
            "Agence": np.repeat(["Nord", "Sud"], 48),
            "Mois": [f"{french[each.month - 1]}-{each.year % 100}" for each in months] * 2,
            "Sinistres": rng.poisson(np.repeat([20, 60, 20, 60, 60, 20, 60, 20], 12)),
        }
    )
    path = report(tmp_path / "mois.xlsx", table, "Sinistres", ("Sinistres",), merged="Agence")
    _, result = fitted("hmm", path)
    assert result["best"] == "two_states"
    assert "Use “one_state”" not in result["verdict"]
    printed = run("forecast", result["fits"]["two_states"], "--json").stdout
    forecast = pd.DataFrame(json.loads(printed)).set_index("Agence")
    assert set(forecast["Mois"]) == {"2022-01"}
    assert forecast.loc["Sud", "mean"] < 30 < 50 < forecast.loc["Nord", "mean"]


def test_triangles_on_two_sheets_become_reserves(tmp_path):
    square = cz.datasets.simulated_squares(seed=1)
    known = square.query("year + lag <= 2025")

    def triangle(name):
        wide = known.pivot(index="year", columns="lag", values=name)
        cells = wide.reset_index().astype(object).where(lambda it: it.notna(), None)
        top = ["Accident year", "Months of development"], [None, *(12 * wide.columns)]
        factors = wide.shift(-1, axis=1).sum() / wide.where(wide.shift(-1, axis=1).notna()).sum()
        return [
            [f"Liability, {name}"],
            [],
            *top,
            *cells.to_numpy().tolist(),
            [],
            ["Factor", *factors[:-1]],
        ]

    path = tmp_path / "liability.xlsx"
    path.write_bytes(workbook([["Read me"]], Paid=triangle("paid"), Incurred=triangle("reported")))
    out, _ = fitted("development", path)
    run("reserves", out, "--out", tmp_path / "reserves.xlsx")
    found = sheets(tmp_path / "reserves.xlsx")
    total, latest = found["Reserves"].loc["total"], known.groupby("year")["paid"].last().sum()
    assert total["latest"] == pytest.approx(latest)
    outcome = square.groupby("year")["reported"].last().sum() - latest
    assert abs(total["reserve"] - outcome) < 3 * total["sd"]
    assert found["Cash flows"]["mean"].drop("total").sum() == pytest.approx(
        total["reserve"], rel=0.01
    )
    discounted = json.loads(run("reserves", out, "--discount", 0.05, "--json").stdout)["reserves"]
    assert 0.7 < discounted[-1]["reserve"] / total["reserve"] < 0.97


@pytest.mark.parametrize(
    ("text", "layer"),
    [
        ("5,000 xs 10 000", cz.Layer(10_000, 5_000)),
        ("Unlimited XS 2.5m", cz.Layer(2.5e6)),
        (
            "80% of 1bn xs 500k, 2 reinstatements at 50%",
            cz.Layer(5e5, 1e9, share=0.8, reinstatements=2, reinstatement_rate=0.5),
        ),
    ],
)
def test_a_layer_is_written_as_on_a_slip(text, layer):
    assert read_layer(text) == layer


@pytest.mark.parametrize("text", ["5000", "5.000 xs 5.000", "1,5m xs 1m", "-5 xs 5"])
def test_an_unclear_layer_is_refused(text):
    with pytest.raises(ValueError, match="the layer"):
        read_layer(text)
