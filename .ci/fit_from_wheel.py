"""Use the installed wheel as a user would: read, fit, save, load and report every model."""

import sys
from pathlib import Path

import claimzoo as cz

assert Path(cz.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()), cz.__file__
count, amount = cz.NegativeBinomial("claim_count"), cz.Gamma("claim_amount")
claims = cz.datasets.istanbul()
claims = claims.assign(year=claims["month"].dt.year.astype(str), half=claims["month"].dt.month > 6)
for name in ("claims.xlsx", "claims.csv"):
    cz.write_table(claims.assign(year="y" + claims["year"]), name)
    table = cz.read_table(name)

for model, method in [
    (cz.HMM(count, amount, time="month"), "nuts"),
    (cz.Credibility(cz.Gamma("claim_amount ~ C(half)"), ["year"]), "backfit"),
    (cz.Trend(amount, time="month"), "elastic_net"),
    (cz.Mixture(amount, 1), "em"),
]:
    fitted = model.fit(table, method, seed=1, progress=False)
    fitted.save("fit.nc")
    fit = cz.load("fit.nc")
    print(model.title, fit.diagnostics, sep="\n")
    assert fit.diagnostics.ok
    assert fit.predict(table).equals(fitted.predict(table))
    if method == "nuts":
        assert "Verdict" in cz.compare({"fit": fit}).to_html("report.html").read_text("utf-8")

cells = cz.datasets.simulated_squares(years=6, seed=1).query("year + lag <= 2025")
model = cz.Development(paid="paid", reported="reported", origin="year", age="lag")
fitted = model.fit(cells, seed=1, progress=False)
fitted.save("fit.nc")
print(model.title, fitted.diagnostics, sep="\n")
assert fitted.diagnostics.ok
assert cz.load("fit.nc").reserves().equals(fitted.reserves())
