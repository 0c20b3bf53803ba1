"""Price high layers of real claims, and set them beside their burning cost.

python benchmarks/mixture_layers.py FOLDER [--method nuts]

FOLDER holds AutoClaims.csv, which is from the R package insuranceData. The other tables are read
from CLAIMZOO_DATA.
"""

import argparse
import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import rdata

import claimzoo as cz
from calibration.__main__ import markdown

# Each layer starts at this largest claim, and has no limit below the largest of all.
RANKS = (50, 5)


def books(folder):
    def table(name):
        return next(iter(rdata.read_rda(sources / f"{name}.rda").values()))

    sources = Path(os.environ["CLAIMZOO_DATA"])
    return {
        "Norwegian fire": (table("norfire")["Loss"], 500),
        "Danish fire": (cz.datasets.danish()["Loss"], 1),
        "LGPIF": (pd.read_csv(sources / "CLAIMLEVEL.csv")["Claim"], None),
        "freMTPL2": (table("freMTPL2sev")["ClaimAmount"], None),
        "AutoClaims": (pd.read_csv(folder / "AutoClaims.csv")["PAID"], None),
    }


def against_burning_cost(fit, loss, floor):
    row = {"Tail flagged": "yes" if fit.diagnostics.misfits else "no"}
    for rank in RANKS:
        start = np.sort(loss)[-rank - 1]
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            price = float(fit.layer(start, loss.max() - start, above=floor).mean())
        is_named = any("burning cost" in str(each.message) for each in heard)
        ratio = price / np.maximum(loss - start, 0).mean()
        row[f"Top {rank} claims"] = f"{ratio:.2f}" + ", warns" * is_named
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="nuts")
    asked, rows = parser.parse_args(), {}
    # Every one of these books has ties, which is not the matter here.
    warnings.simplefilter("ignore", cz.DataWarning)
    for name, (loss, floor) in books(asked.folder).items():
        loss = loss.to_numpy(dtype=float)
        plain = cz.Mixture(cz.LogNormal("loss"), truncated_below=floor)
        start = float(np.quantile(loss, 1 - max(150 / len(loss), 0.01)))
        models = {
            "2 lognormals": replace(plain, components=2),
            "3 lognormals": plain,
            "2 and a tail": replace(plain, components=2, tail_above=start),
        }
        for label, model in models.items():
            fit = model.fit(pd.DataFrame({"loss": loss}), asked.method, seed=1, progress=False)
            rows[f"{name}, {label}"] = against_burning_cost(fit, loss, floor)
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Claims and model")))


if __name__ == "__main__":
    main()
