"""On real books, the tariff's total is within 0.1% of `predict`'s, on held-out rows too."""

import pandas as pd
import pytest

import claimzoo as cz


def french(folder):
    kinds = {"Area": "category", "DrivAge": "uint8", "Region": "string[pyarrow]"}
    rows = pd.read_csv(folder / "freMTPL2freq.csv.gz", dtype=kinds).sample(20_000, random_state=1)
    terms = "walk(DrivAge) + s(BonusMalus) + log(Density) + Area + pair(VehAge, VehGas)"
    return cz.Credibility(cz.Poisson(f"ClaimNb ~ {terms}", exposure="Exposure"), ["Region"]), rows


def swedish(folder):
    rows = pd.read_csv(folder / "swmotorcycle.csv.gz", dtype_backend="pyarrow")
    count = cz.Poisson("ClaimNb ~ s(OwnerAge) + walk(VehAge) + Gender", exposure="Exposure")
    amount = cz.Gamma("ClaimAmount ~ VehAge", claims="ClaimNb")
    model = cz.PurePremium(cz.Credibility(count, ["Area"]), cz.Credibility(amount, ["RiskClass"]))
    return model, rows[rows.Exposure > 0].sample(30_000, random_state=1)


def wisconsin(folder):
    rows = pd.read_csv(folder / "sources" / "PropertyFundInsample.csv").sort_values("Year")
    count = cz.Poisson("Freq ~ LnCoverage + lnDeduct + NoClaimCredit + (1|PolicyNum)")
    return cz.Credibility(count), rows


@pytest.mark.parametrize(
    ("read", "method"), [(french, "laplace"), (swedish, "laplace"), (wisconsin, "backfit")]
)
def test_the_totals_agree(real_data, read, method):
    model, rows = read(real_data)
    past, held_out = rows.iloc[: len(rows) * 4 // 5], rows.iloc[len(rows) * 4 // 5 :]
    fit = model.fit(past, method, seed=1, progress=False).thin(250)
    for each in (past, held_out):
        total = fit.predict(each)["mean"].sum()
        assert fit.tariff().rate(each).sum() == pytest.approx(total, rel=1e-3)
