"""The HMM on large panels: ``python benchmarks/hmm_scale.py [PART]``."""

import json
import sys
import time

import pandas as pd

import claimzoo as cz
from hmm_speed import compiled_gradient, scheme_one
from timing import best_seconds, duration, heading, in_new_process, real_data


def growth():
    heading("Scheme 1 with 10 periods: one gradient, a default EM fit, and the process's peak")
    for policies in (1_000, 10_000, 30_000, 100_000):
        _, megabytes, (gradient, fit) = in_new_process(__file__, "_one_size", policies)
        print(
            f"  {policies:>7,} policies: {duration(gradient)}, {duration(fit)}, {megabytes:,.0f} MB"
        )


def _one_size(policies):
    table = cz.datasets.berry(policies=int(policies), periods=10, seed=1)
    (gradient,) = best_seconds(compiled_gradient(scheme_one(), table), rounds=3)
    print(json.dumps([gradient, scheme_one().fit(table, "em", seed=1).record.seconds]))


def french_em():
    _french("em")


def french_nuts():
    _french("nuts")


def _french(method):
    heading(
        f"The French panel by {method.upper()}: 2 states, Poisson, three factors, shared slopes"
    )
    _, megabytes, (seconds, verdict) = in_new_process(__file__, "_fit_french", method)
    print(f"  {duration(seconds)}, {megabytes:,.0f} MB. {verdict}")


def _fit_french(method):
    table = pd.read_csv(real_data("fremotor2freq9907b.csv.gz"))
    claims = cz.Poisson("NbClaim ~ Usage + VehType + VehPower", exposure="Expo")
    model = cz.HMM(claims, time="Year", policy="IDpol", shared_slopes=True)
    began = time.perf_counter()
    fit = model.fit(table, method, seed=1, progress=False)
    print(json.dumps([time.perf_counter() - began, repr(fit.diagnostics)]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        growth()
        french_em()
        french_nuts()
