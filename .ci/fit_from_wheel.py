"""Use the installed wheel as a user would: fit, save, load and report."""

import sys
from pathlib import Path

import claimzoo as cz

assert Path(cz.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()), cz.__file__
model = cz.HMM(cz.NegativeBinomial("claim_count"), cz.Gamma("claim_amount"), time="month")
model.fit(cz.datasets.istanbul(), seed=1, progress=False).save("fit.nc")
fit = cz.load("fit.nc")
print(fit.diagnostics)
assert fit.diagnostics.ok
assert "Verdict" in cz.compare({"fit": fit}).to_html("report.html").read_text(encoding="utf-8")
