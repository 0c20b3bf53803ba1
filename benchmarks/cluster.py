"""Fit a book larger than memory, and spread a backtest, on two local Dask workers.

python benchmarks/cluster.py [book] [backtest] [--policies 50000000]
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster, get_task_stream

import claimzoo as cz
from timing import duration, heading

POLICIES_IN_A_FILE = 1_000_000
FIXED = ["age", "insured_sum", "rating", "region"]
FREQUENCY = cz.Credibility(
    cz.Poisson("claims ~ age + insured_sum + C(rating) + region", exposure="duration"), ["object"]
)
METHODS, ORIGINS = ("elastic_net", "kalman", "kalman_bagged", "factor", "mean"), 5
TREND = cz.Trend(
    cz.Normal("loss_ratio", weights="premium"), time="year", segments=["line", "insurer"]
)


def since(began):
    return duration(time.perf_counter() - began)


def two_workers():
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def write_file(risks, path, policies, number):
    """Draw policies from one population of risks, and return their true expected claims."""
    rng = np.random.default_rng([1, number])
    table = risks.iloc[rng.integers(len(risks), size=policies)].reset_index(drop=True)
    expected = table["frequency"] * table["duration"]
    table = table[[*FIXED, "object", "duration"]].assign(claims=rng.poisson(expected))
    table.attrs.clear()
    table.assign(policy=number * POLICIES_IN_A_FILE + table.index).to_parquet(path, index=False)
    return expected.sum()


def own_peak():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return os.getpid(), peak * (1 if sys.platform == "darwin" else 1024)


def peak_gigabytes(client):
    """Add up every process's own peak, which is at least the peak of their sum."""
    peaks = dict([own_peak(), *client.run(own_peak).values()])
    for helper in psutil.Process().children(recursive=True):
        peaks.setdefault(helper.pid, helper.memory_info().rss)
    return sum(peaks.values()) / 1e9, len(peaks)


def show_recovery(fit, truth):
    tariff = fit.relativities(interval=0.99)
    fixed = tariff.rename(index={"C(rating)": "rating"}, level=0).loc[FIXED].query("not base")
    true = np.exp([truth[factor][level] for factor, level in fixed.index])
    inside = ((fixed["lower"] <= true) & (true <= fixed["upper"])).sum()
    print(
        f"  {inside} of {len(fixed)} true relativities lie in their 99% intervals; the median "
        f"error is {(fixed['relativity'] / true - 1).abs().median():.2%}"
    )
    # The objects' effects are known only against one another.
    effects = fit.posterior["object_effect"].mean(("chain", "draw")).to_series()
    errors = effects - pd.Series(truth["object"])
    misses = (errors - errors.median()).abs()
    print(
        f"  {len(misses)} objects: median error {misses.median():.2%}, largest {misses.max():.1%}"
    )


def book(policies):
    heading(f"{policies:,} policies in Parquet, on two workers")
    risks = cz.datasets.hoiback(200_000, seed=1)
    sizes = np.diff([*range(0, policies, POLICIES_IN_A_FILE), policies])
    with (
        tempfile.TemporaryDirectory() as folder,
        two_workers() as cluster,
        Client(cluster) as client,
    ):
        began, population = time.perf_counter(), dask.delayed(risks)
        files = [Path(folder, f"part-{number:04}.parquet") for number in range(len(sizes))]
        writes = map(
            dask.delayed(write_file), [population] * len(files), files, sizes, range(len(files))
        )
        true_claims = sum(dask.compute(*writes))
        megabytes = sum(file.stat().st_size for file in files) / 1e6
        print(f"  wrote {len(files)} files, {megabytes:,.0f} MB, in {since(began)}")

        fit = FREQUENCY.fit(folder, seed=1, progress=False)
        cells, seconds = len(fit._problem.table), fit.record.seconds
        print(f"  collapsed to {cells:,} cells and fitted in {duration(seconds)}")
        print(f"  {fit._method_line()} {fit.diagnostics.headline}")
        show_recovery(fit, risks.attrs["truth"]["frequency"])

        began, rows = time.perf_counter(), dd.read_parquet(folder)
        predicted = fit.thin(400).predict(rows)["mean"]
        count, claims = dask.compute(predicted.count(), predicted.sum())
        print(
            f"  predicted {count:,} rows from 400 draws in {since(began)}: "
            f"{claims:,.0f} claims, {claims / true_claims - 1:+.3%} on the truth"
        )
        gigabytes, processes = peak_gigabytes(client)
    verdict = "met" if gigabytes < 4 else "MISSED"
    print(f"  peak memory of all {processes} processes: {gigabytes:.2f} GB (target 4: {verdict})")


def backtest():
    table = cz.datasets.schedule_p()
    models = {method: (TREND, {"method": method}) for method in METHODS}
    heading(f"Schedule P: {len(table):,} rows, {len(models)} methods at {ORIGINS} origins")

    def run(executor, origins=ORIGINS):
        began, options = time.perf_counter(), {"seed": 1, "progress": False}
        result = cz.backtest(models, table, origins=origins, executor=executor, **options)
        return result, since(began)

    # One origin first, so that neither time includes importing and compiling.
    run(None, origins=1)
    serial, alone = run(None)
    with two_workers() as cluster, Client(cluster) as client:
        run(client, origins=1)
        with get_task_stream(client) as stream:
            spread, together = run(client)
    # A task's key ends in its position among the fits.
    workers = {
        int(task["key"].rpartition("-")[2]): task["worker"]
        for task in stream.data
        if task["key"].startswith("claimzoo-")
    }
    fits = spread.by_origin().index.to_frame(index=False).assign(worker=pd.Series(workers))
    for worker, own in fits.groupby("worker"):
        print(f"  {worker} made {len(own)} fits")
        for method, origins in own.groupby("model")["origin"]:
            print(f"    {method} up to {', '.join(map(str, origins))}")
    pd.testing.assert_frame_equal(spread.forecasts, serial.forecasts, check_exact=True)
    print(f"  all {len(serial.forecasts):,} forecasts equal the serial ones")
    print(f"  serial: {alone}; two workers: {together}\n\n{spread}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="book, backtest, or by default both")
    parser.add_argument("--policies", type=int, default=50_000_000)
    arguments = parser.parse_args()
    parts = {"book": lambda: book(arguments.policies), "backtest": backtest}
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}")
    for name, part in parts.items():
        if name in (arguments.parts or parts):
            part()


if __name__ == "__main__":
    main()
