"""CSR against plain PyMC, and the default's waits: ``python benchmarks/reserving_speed.py [PART]``.

Times are CPU seconds, with the chains run in turn on one core.
"""

import time

import claimzoo as cz
from claimzoo.inference.diagnostics import convergence_table
from reserving import BOTH, COLUMNS, FIRST, PAID, POOLED, squares
from timing import duration, heading, run_parts, show_ratio

SETTINGS = {"chains": 4, "tune": 1000, "draws": 1000, "target_accept": 0.9, "seed": 1, "cores": 1}


def cpu(work):
    began = time.process_time()
    return work(), time.process_time() - began


def triangles():
    return squares(FIRST).query("line == 'comauto' and is_known")


def csr():
    """The peer is our own built model, which is Meyers' as he states it."""
    import nutpie

    heading("CSR on commercial auto insurer 353")
    table, model = (
        triangles().query("insurer == 353"),
        cz.Development(**PAID, **COLUMNS, preset="csr"),
    )
    model.fit(table, seed=0, progress=False, cores=1)  # so that imports are not timed
    fit, seconds = cpu(lambda: model.fit(table, progress=False, **SETTINGS))
    compiled, compiling = cpu(lambda: nutpie.compile_pymc_model(model.build(table)))
    tree, sampling = cpu(lambda: nutpie.sample(compiled, progress_bar=False, **SETTINGS))
    ours, theirs = (
        convergence_table(each[list(fit.posterior)])["ess_bulk"].min()
        for each in (fit.posterior, tree["posterior"].to_dataset())
    )
    print(
        f"  smallest ESS {ours:,.0f} in {duration(seconds)}, {fit.diagnostics.divergences} "
        f"divergences; plain {theirs:,.0f} in {duration(sampling)}, "
        f"{int(tree['sample_stats']['diverging'].sum())} divergences, "
        f"after compiling for {duration(compiling)}"
    )
    show_ratio("1,000 effective draws", 1000 * seconds / ours, 1000 * sampling / theirs, target=10)


def waits():
    heading("The default model on commercial auto, paid and reported")
    one, single = triangles().query("insurer == 353"), cz.Development(**BOTH, **COLUMNS)
    pooled = cz.Development(**BOTH, **COLUMNS, **POOLED)
    single.fit(one, seed=0, progress=False, cores=1)
    for name, model, table in (("one triangle", single, one), ("50 pooled", pooled, triangles())):
        fit, seconds = cpu(lambda m=model, t=table: m.fit(t, seed=1, progress=False, cores=1))
        print(
            f"  {name}: {duration(seconds)}, and {duration(cpu(fit.reserves)[1])} for its reserves"
        )


if __name__ == "__main__":
    run_parts(globals(), csr, waits)
