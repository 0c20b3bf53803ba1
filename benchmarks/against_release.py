"""Our own times in docs/benchmarks.md, beside those of another checkout.

python benchmarks/against_release.py CHECKOUT [PART ...]

Each part runs in a new process on each source in turn, and a short one runs several times.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import claimzoo as cz
import sizes
from hmm_speed import compiled_gradient, em_iteration, istanbul_model, scheme_one
from timing import best_seconds, duration, heading, in_new_process, real_data, timed

HERE = Path(__file__).parent
QUIET = {"seed": 1, "progress": False}


def _calls():
    """Yield the calls that take under a second, by name."""
    for shape in ((1, 5_000), (10_000, 10), (1, 100_000)):
        table = cz.datasets.berry(policies=shape[0], periods=shape[1], seed=1)
        if shape != (1, 100_000):
            yield f"HMM gradient {shape}", compiled_gradient(scheme_one(), table)
        if shape != (1, 5_000):
            counts = cz.HMM(cz.Poisson("claims"), time="period", policy="policy")
            yield f"HMM EM iteration {shape}", em_iteration(counts, table)
            yield f"HMM-GLM EM iteration {shape}", em_iteration(scheme_one(), table)
    yield "Credibility gradient", compiled_gradient(*sizes.credibility(1))
    trend = cz.Trend(cz.LogNormal("observed"), time="year")
    for years in (10, 200):
        table = cz.datasets.korn(years=years, seed=1)
        yield f"Kalman, {years} periods", lambda table=table: trend.fit(table, "kalman", seed=1)
    paid = pd.read_csv(real_data("AutoClaims.csv")).rename(columns={"PAID": "claim"})
    for table, components in ((paid, 2), (paid, 3), (cz.datasets.teodorescu(10**6, seed=1), 2)):
        model = cz.Mixture(cz.LogNormal("claim"), components)
        name = f"Mixture of {components} on {len(table):,}, EM"
        yield name, lambda model=model, table=table: model.fit(table, "em", seed=1)
    with tempfile.TemporaryDirectory() as folder:
        table = cz.datasets.hoiback(10**6, seed=1).drop(columns=["frequency", "severity"])
        table.round(2).rename_axis("policy").to_csv(path := Path(folder, "policies.csv"))
        yield "Reading a million rows", lambda: cz.read_table(path)


def _short():
    return {name: best_seconds(call, rounds=3)[0] for name, call in _calls()}


def _per_draw():
    """A chain's luck moves its ESS, so the time is for a stated number of draws."""
    trend = cz.Trend(cz.LogNormal("observed"), time="year", segments=["series"])
    paid = pd.read_csv(real_data("AutoClaims.csv"))
    stated = {"tune": 1000, "draws": 1000, "target_accept": 0.9}
    cases = {
        "Trend of 20 series": (trend, cz.datasets.korn(series=20, seed=1), stated),
        "Mixture of 2 on AutoClaims": (cz.Mixture(cz.LogNormal("PAID"), 2), paid, {}),
        "A later HMM fit": (istanbul_model(3), cz.datasets.istanbul(), {}),
    }
    found = {}
    for name, (model, table, options) in cases.items():
        model.fit(table, draws=20, tune=20, **QUIET)
        found[name] = model.fit(table, **QUIET, **options).record.seconds
    return found


def _cluster():
    import cluster

    return {"50 million policies": timed(lambda: cluster.book(50_000_000))[1]}


def _in_process(part, **source):
    return in_new_process(__file__, part, **source)[2]


def _size(book, times, method, **source):
    found = in_new_process(HERE / "sizes.py", "_fit", book, times, method, **source)[2]
    if "FAILED" in found[2]:
        print(f"  {book}, from {source['PYTHONPATH']}: {found[2][:150]}")
    return {f"{book}, {found[0]:,} rows, {method}": found[1]}


def _wait(kind, **source):
    with tempfile.TemporaryDirectory() as folder:
        demo = "-m", "claimzoo", "demo", "--out", f"{folder}/demo.html"
        command = demo if kind == "demo" else (HERE / "waits.py", "_fit", kind)
        times = [in_new_process(*command, NUMBA_CACHE_DIR=folder, **source)[0] for _ in range(2)]
    return {f"{kind}, empty caches": times[0], f"{kind}, after that": times[1]}


def _istanbul(**source):
    return {"Istanbul": in_new_process(HERE / "hmm_speed.py", "_istanbul_ours", **source)[0]}


BASELINES = {"series": "em", "panel": "em", "credibility": "backfit", "trend": "elastic_net"}
BASELINES |= {"mixture": "em"}
# Each part's measurements: how many times to take the best of, a function, and its arguments.
PARTS = {
    "short": [(2, _in_process, "_short"), (2, _in_process, "_per_draw"), (2, _istanbul)],
    "baselines": [(2, _size, b, times, m) for b, m in BASELINES.items() for times in (1, 10)],
    "nuts": [(1, _size, book, times, "nuts") for book in BASELINES for times in (1, 10)],
    "time": [
        *((1, _size, book, 10, "nuts") for book in ("trend", "panel")),
        *((1, _size, book, 1, "nuts") for book in ("french_panel", "workers")),
    ],
    "waits": [(1, _wait, kind) for kind in ("hmm", "credibility", "trend", "mixture", "demo")],
    "largest": [
        (1, _size, "french_panel", 1, "em"),
        *((1, _size, "many_groups", 1, method) for method in ("backfit", "mcem")),
        (1, _size, "panel", 100, "em"),
        (1, _in_process, "_cluster"),
    ],
}


def main(other, *parts):
    sources = [{"PYTHONPATH": str(each / "models")} for each in (Path(other), HERE.parent)]
    heading("That checkout, this one, and this one's time over that one's")
    for rounds, measure, *arguments in (each for part in parts or PARTS for each in PARTS[part]):
        runs = [[measure(*arguments, **source) for source in sources] for _ in range(rounds)]
        for name in runs[0][0]:
            before, now = np.min([[side[name] for side in run] for run in runs], axis=0)
            print(f"  {name}: {duration(before)}, {duration(now)}, {now / before:.2f}", flush=True)


if __name__ == "__main__":
    part = sys.argv[1]
    print(json.dumps(globals()[part]())) if part.startswith("_") else main(*sys.argv[1:])
