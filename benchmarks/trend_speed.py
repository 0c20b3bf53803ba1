"""The trend against plain PyMC and statsmodels: ``python benchmarks/trend_speed.py [PART ...]``."""

import numpy as np

import claimzoo as cz
from claimzoo.inference.diagnostics import convergence_table
from timing import best_seconds, duration, heading, run_parts, show_ratio, timed

SETTINGS = {"chains": 4, "tune": 1000, "draws": 1000, "target_accept": 0.9, "seed": 1}


def nuts():
    """The peer is our own built model: non-centred, as a trend is usually written by hand."""
    import nutpie

    heading("NUTS on 20 of Korn's series of ten years")
    table = cz.datasets.korn(series=20, seed=1)
    model = cz.Trend(cz.LogNormal("observed"), time="year", segments=["series"])
    model.fit(table.head(20), seed=0, progress=False)  # so that imports are not timed
    fit, seconds = timed(lambda: model.fit(table, progress=False, **SETTINGS))
    compiled, compiling = timed(lambda: nutpie.compile_pymc_model(model.build(table)))
    tree, sampling = timed(lambda: nutpie.sample(compiled, progress_bar=False, **SETTINGS))
    shared = [name for name in fit.posterior if name in tree["posterior"]]
    ours, theirs = (
        convergence_table(each[shared])["ess_bulk"].min()
        for each in (fit.posterior, tree["posterior"].to_dataset())
    )
    print(
        f"  smallest ESS {ours:,.0f} in {duration(seconds)}, {fit.diagnostics.divergences} "
        f"divergences; plain {theirs:,.0f} in {duration(sampling)}, "
        f"{int(tree['sample_stats']['diverging'].sum())} divergences, "
        f"after compiling for {duration(compiling)}"
    )
    show_ratio("1,000 effective draws", 1000 * seconds / ours, 1000 * sampling / theirs)


def kalman():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    heading("A local level by maximum likelihood, on one series")
    model = cz.Trend(cz.LogNormal("observed"), time="year")
    for years in (10, 200):
        table = cz.datasets.korn(years=years, seed=1)
        peer = UnobservedComponents(np.log(table["observed"].to_numpy()), "local level")
        ours, theirs = best_seconds(
            lambda table=table: model.fit(table, "kalman", seed=1),
            lambda peer=peer: peer.fit(disp=False),
            rounds=3,
        )
        show_ratio(f"statsmodels, {years} periods", ours, theirs)


if __name__ == "__main__":
    run_parts(globals(), nuts, kalman)
