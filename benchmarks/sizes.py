"""Time and peak memory as tables grow: ``python benchmarks/sizes.py [PART ...]``."""

import json
import sys

import numpy as np
import pandas as pd

import claimzoo as cz
from credibility_speed import GROUPS, TERMS, policies
from hmm_speed import compiled_gradient, scheme_one
from timing import best_seconds, duration, heading, in_new_process, real_data, run_parts
from trend_schedule_p import MODEL as SCHEDULE_P


def series(times):
    model = cz.HMM(cz.Poisson("claims"), cz.Gamma("severity", average=True), time="period")
    return model, cz.datasets.berry(periods=120 * times, seed=1)


def panel(times):
    return scheme_one(), cz.datasets.berry(policies=1_000 * times, periods=10, seed=1)


def credibility(times):
    model = cz.Credibility(cz.Poisson(f"ClaimNb ~ {TERMS}", exposure="Exposure"), GROUPS)
    return model, pd.concat([policies()[list(model.columns)]] * times, ignore_index=True)


def trend(times):
    table = cz.datasets.schedule_p().query("year < 2007")
    number = table.groupby(["line", "insurer"], observed=True).ngroup()
    return SCHEDULE_P, table[number % 10 < times]


def workers(times):
    table = pd.read_csv(real_data("WorkersComp.csv")).query("YR <= 6 and PR > 0")
    return cz.Trend(cz.Tweedie("LOSS", exposure="PR"), time="YR", segments=["CL"]), table


def mixture(times):
    return cz.Mixture(cz.LogNormal("claim"), 2), cz.datasets.teodorescu(10_000 * times, seed=1)


def french_panel(times):
    claims = cz.Poisson("NbClaim ~ Usage + VehType + VehPower", exposure="Expo")
    model = cz.HMM(claims, time="Year", policy="IDpol", shared_slopes=True)
    return model, pd.read_csv(real_data("fremotor2freq9907b.csv.gz"))


def many_groups(times):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"policy": np.arange(180_000) // 6})
    table["zone"] = rng.choice(list("abcd"), 180_000)
    table["claims"] = rng.poisson(0.3 * np.exp(rng.normal(0, 0.6, 30_000))[table["policy"]])
    return cz.Credibility(cz.Poisson("claims ~ zone"), ["policy"]), table


def _fit(book, times, method):
    model, table = globals()[book](int(times))
    fit = model.fit(table, method, seed=1, progress=False)
    print(json.dumps([len(table), fit.record.seconds, repr(fit.diagnostics)]))


def show(book, times, method):
    _, megabytes, (rows, seconds, verdict) = in_new_process(__file__, "_fit", book, times, method)
    figures = f"{duration(seconds)}, {megabytes:,.0f} MB. {verdict[:400]}"
    print(f"  {book}, {rows:,} rows, {method}: {figures}", flush=True)


def tenfold():
    heading("Each model at its usual size and ten times that: a default fit in a new process")
    baselines = {"series": "em", "panel": "em", "credibility": "backfit", "trend": "elastic_net"}
    for book, baseline in (baselines | {"mixture": "em"}).items():
        for method in ("nuts", baseline):
            in_new_process(__file__, "_fit", book, 1, method)  # so that nothing is compiled below
            for times in (1, 10):
                show(book, times, method)


def largest():
    heading("The largest books")
    for method in ("em", "nuts"):
        show("french_panel", 1, method)
    for book in ("trend", "workers"):
        show(book, 10, "laplace")
    show("workers", 1, "nuts")
    for method in ("backfit", "mcem", "nuts"):
        show("many_groups", 1, method)
    show("panel", 100, "em")
    (seconds,) = best_seconds(compiled_gradient(*panel(100)), rounds=3)
    print(f"  one gradient of that panel: {duration(seconds)}")


if __name__ == "__main__":
    _fit(*sys.argv[2:]) if sys.argv[1:2] == ["_fit"] else run_parts(globals(), tenfold, largest)
