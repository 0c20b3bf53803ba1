"""read_table against pandas on a clean file: ``python benchmarks/reading_speed.py``."""

import tempfile
from pathlib import Path

import pandas as pd

import claimzoo as cz
from timing import best_seconds, heading, show_ratio

heading("A clean CSV of a million policies")
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "policies.csv")
    table = cz.datasets.hoiback(1_000_000, seed=1).drop(columns=["frequency", "severity"])
    table.round(2).rename_axis("policy").to_csv(path)
    ours, theirs = best_seconds(lambda: cz.read_table(path), lambda: pd.read_csv(path), rounds=7)
show_ratio("pandas", ours, theirs, 0.5)
