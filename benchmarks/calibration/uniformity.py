"""Simulation-based calibration of every design, with the sampler's defaults."""

import io
import json
import sys
import zlib

import pandas as pd
from PIL import Image

import claimzoo as cz
from claimzoo.evaluation.calibration.plots import rank_ecdfs
from claimzoo.plotting import png


def study(designs, replications, seed, folder, executor):
    """Return each design's calibration, from the folder if it is there."""
    found = {}
    for name, (model, table, simulator) in designs.items():
        path, own_seed = folder / f"{name}, {replications}.json", seed + zlib.crc32(name.encode())
        if not path.exists():
            print(name, file=sys.stderr)
            settings = {"replications": replications, "seed": own_seed, "executor": executor}
            made = cz.calibrate(model, table, simulator=simulator, cores=1, **settings)
            path.write_text(
                json.dumps([made.ranks.to_dict("list"), made.replications.to_dict("list")])
            )
        ranks, statuses = map(pd.DataFrame, json.loads(path.read_text()))
        found[name] = cz.Calibration(model.title, ranks, statuses, own_seed)
    return found


def summary(calibrations):
    rows = {}
    for name, each in calibrations.items():
        table, statuses = each.table, each.replications["status"]
        parameters = table.drop("log_likelihood")
        rows[name] = {
            "Quantities": len(table),
            "Ranked": table["ranked"].max(),
            "Unconverged": (statuses == "unconverged").sum(),
            "Refused or failed": statuses.isin(["refused", "failed"]).sum(),
            "Least adjusted p, parameters": f"{parameters['adjusted_p'].min():.2g}",
            "Adjusted p, log likelihood": f"{table.loc['log_likelihood', 'adjusted_p']:.2g}",
            "Verdict": "passes" if each.ok else "**fails**",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Design")


def draw(calibrations, path):
    """Save a panel for each design, in few enough colours to keep the file small."""
    groups = {name: (each, list(each.table.index)) for name, each in calibrations.items()}
    image = Image.open(io.BytesIO(png(rank_ecdfs(groups))))
    image.convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
