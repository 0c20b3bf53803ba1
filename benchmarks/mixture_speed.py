"""Mixtures against scikit-learn's EM and a plain pm.NormalMixture.

python benchmarks/mixture_speed.py [PART ...]
"""

import numpy as np
import pandas as pd

import claimzoo as cz
from claimzoo.inference.diagnostics import convergence_table
from timing import best_seconds, duration, heading, real_data, run_parts, show_ratio, timed


def race(table, column, components, settings):
    """Time whole calls to fit. Each side's log likelihood is on the scale of the amounts."""
    from sklearn.mixture import GaussianMixture

    model, logs = cz.Mixture(cz.LogNormal(column), components), np.log(table[[column]].to_numpy())

    def ours():
        return model.fit(table, "em", seed=1)

    (seconds,) = best_seconds(ours, rounds=3)
    print(f"  {components} components: claimzoo reaches {ours().loglik:,.2f}")
    for options in settings:

        def theirs(options=options):
            return GaussianMixture(components, random_state=0, max_iter=10_000, **options).fit(logs)

        rival, rival_seconds = timed(theirs)
        if rival_seconds < 1:
            (rival_seconds,) = best_seconds(theirs, rounds=3)
        loglik = rival.score(logs) * len(logs) - logs.sum()
        show_ratio(f"  scikit-learn {options} reaches {loglik:,.2f}", seconds, rival_seconds, 10)


def em():
    heading("EM on AutoClaims")
    settings = [{}, {"n_init": 4}, {"tol": 1e-6}, {"tol": 1e-8}, {"tol": 1e-8, "n_init": 4}]
    for components in (2, 3):
        race(pd.read_csv(real_data("AutoClaims.csv")), "PAID", components, settings)


def million():
    heading("EM on a million claims from Table 2")
    race(cz.datasets.teodorescu(1_000_000, seed=1), "claim", 2, [{}, {"tol": 1e-6}])


def nuts():
    """Both sides use nutpie with four chains, and the same priors. Only ours pays for set-up."""
    import nutpie
    import pymc as pm

    heading("NUTS on AutoClaims")
    table = pd.read_csv(real_data("AutoClaims.csv"))
    for components in (2, 3):
        model = cz.Mixture(cz.LogNormal("PAID"), components)
        model.fit(table, seed=0, progress=False)  # so that imports are not timed
        fit, seconds = timed(lambda model=model: model.fit(table, seed=1, progress=False))
        weight, loc, dispersion = (each.prior.arguments for each in fit._problem.parameters)
        start = fit.components("log")
        with pm.Model() as plain:
            w = pm.Dirichlet("w", weight["alpha"], initval=start["weight"].to_numpy())
            ordered = pm.distributions.transforms.ordered
            mu = pm.Normal(
                "mu", **loc, shape=components, transform=ordered, initval=start["mu"].to_numpy()
            )
            sigma = pm.Gamma(
                "sigma", **dispersion, shape=components, initval=start["variance"].to_numpy() ** 0.5
            )
            pm.NormalMixture("log_paid", w, mu, sigma, observed=np.log(table["PAID"]))
        # Started at our answer without jitter, the plain model cannot lose by a stuck chain.
        compiled, compiling = timed(
            lambda plain=plain: nutpie.compile_pymc_model(plain, jitter_rvs=set())
        )
        tree, sampling = timed(
            lambda c=compiled: nutpie.sample(
                c, chains=4, tune=1000, draws=1000, seed=1, progress_bar=False
            )
        )
        ours = convergence_table(fit.posterior)["ess_bulk"].min()
        theirs = convergence_table(tree["posterior"].to_dataset()[["w", "mu", "sigma"]])[
            "ess_bulk"
        ].min()
        print(
            f"  {components} components: smallest ESS {ours:,.0f} in {duration(seconds)}; plain "
            f"{theirs:,.0f} in {duration(sampling)}, after compiling for {duration(compiling)}"
        )
        show_ratio("  1,000 effective draws", 1000 * seconds / ours, 1000 * sampling / theirs, 5)


if __name__ == "__main__":
    run_parts(globals(), em, million, nuts)
