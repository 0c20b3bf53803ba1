"""Credibility against Bambi on freMTPL2: ``python benchmarks/credibility_speed.py [PART ...]``."""

import json

import numpy as np
import pandas as pd

import claimzoo as cz
from timing import best_seconds, duration, heading, in_new_process, run_parts

TERMS = "driver + car + bonus + Area + VehGas"
GROUPS = ["Region", "VehBrand"]
BANDS = {
    "driver": ("DrivAge", [18, 21, 26, 31, 41, 51, 71]),
    "car": ("VehAge", [0, 1, 11]),
    "bonus": ("BonusMalus", [50, 51, 61, 81, 101]),
}


def policies():
    table = cz.datasets.fremtpl2()
    for name, (column, starts) in BANDS.items():
        table[name] = pd.cut(table[column], [*starts, np.inf], right=False, labels=starts)
    return table


def bambi_model(table):
    import bambi

    effects = " + ".join(f"(1|{group})" for group in GROUPS)
    formula = f"ClaimNb ~ {TERMS} + {effects} + offset(log_exposure)"
    table = table.astype(dict.fromkeys(BANDS, str)).assign(log_exposure=np.log(table["Exposure"]))
    return bambi.Model(formula, table, family="poisson")


def cells(table):
    keys = [*TERMS.split(" + "), *GROUPS]
    return table.groupby(keys, observed=True)[["ClaimNb", "Exposure"]].sum().reset_index()


def _ours():
    model = cz.Credibility(cz.Poisson(f"ClaimNb ~ {TERMS}", exposure="Exposure"), GROUPS)
    verdict = model.fit(policies(), seed=1, progress=False).diagnostics
    print(json.dumps([verdict.min_ess_bulk, verdict.max_rhat, verdict.divergences]))


def _bambi():
    import arviz

    options = {"chains": 4, "random_seed": 1, "progressbar": False, "inference_method": "nutpie"}
    tree = bambi_model(cells(policies())).fit(**options)
    table = arviz.summary(tree, kind="diagnostics", round_to="none")
    divergences = int(tree["sample_stats"]["diverging"].sum())
    print(json.dumps([table["ess_bulk"].min(), table["r_hat"].max(), divergences]))


def sampling():
    heading("freMTPL2 from a new process: 4 chains of 1,000 + 1,000, compilation included")
    in_new_process(__file__, "_warm")
    rates = []
    for who, part in (("claimzoo on the rows", "_ours"), ("Bambi on the cells", "_bambi")):
        seconds, megabytes, (ess, rhat, divergences) = in_new_process(__file__, part)
        rates.append(ess / seconds)
        print(
            f"  {who}: {duration(seconds)}, {megabytes:,.0f} MB, smallest ESS {ess:,.0f}, "
            f"R-hat {rhat:.3f}, {divergences} divergences, {rates[-1]:.2f} ESS a second",
            flush=True,
        )
    print(f"  {rates[0] / rates[1]:.0f} times the ESS a second (target 20)")


def _warm():
    model = cz.Credibility(cz.Poisson("ClaimNb"), GROUPS)
    model.fit(policies().head(5_000), seed=1, progress=False)


def gradients():
    from hmm_peers import gradient_of

    heading("One gradient")
    table, calls = policies(), []
    for data in (cells(table), table):
        peer = bambi_model(data)
        peer.build()
        calls.append(gradient_of(peer.backend.model))
    model = cz.Credibility(cz.Poisson(f"ClaimNb ~ {TERMS}", exposure="Exposure"), GROUPS)
    posterior = model._bind(table).compile()
    on_cells, on_rows, ours = best_seconds(
        *calls, lambda: posterior(np.zeros(posterior.size)), rounds=3
    )
    print(f"  claimzoo {duration(ours)}; Bambi {duration(on_cells)} on the cells")
    print(
        f"  Bambi on the rows {duration(on_rows)}, {on_rows / on_cells:.0f} times its cells' time"
    )


if __name__ == "__main__":
    run_parts(globals(), sampling, gradients)
