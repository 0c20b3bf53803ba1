"""The HMM against its peers, side by side: ``python benchmarks/hmm_speed.py [PART ...]``."""

import logging
import time

import numpy as np
import pandas as pd

import claimzoo as cz
import hmm_peers
from timing import best_seconds, duration, heading, in_new_process, run_parts, show_ratio


def scheme_one(**options):
    return cz.HMM(
        cz.Poisson("claims ~ 0 + x1 + x2 + x3"),
        cz.Gamma("severity ~ 0 + x1 + x2 + x3", average=True),
        time="period",
        policy="policy",
        **options,
    )


def istanbul_model(states=2):
    responses = cz.NegativeBinomial("claim_count"), cz.Gamma("claim_amount")
    return cz.HMM(*responses, time="month", states=states)


def compiled_gradient(model, table):
    """Return a call that does what the default sampler does for one leapfrog step."""
    posterior = model._bind(table).compile()
    point = np.random.default_rng(0).normal(0, 0.1, posterior.size)
    return lambda: posterior(point)


def em_iteration(model, table):
    """Return a call that does one E-step and one M-step."""
    problem = model._bind(table)
    if cz.__version__ == "0.1.0":  # for against_release.py
        from claimzoo.hmm import em, starts

        steps = em.BaumWelch(problem, em.BaumWelchOptions())
        start = starts.random_starts(problem, 1, np.random.default_rng(0))[0]
        return lambda: steps.maximise(start, steps.expect(start)[1])
    from claimzoo.hmm.baselines.em import BaumWelchOptions
    from claimzoo.hmm.baselines.starts import random_starts

    steps = problem.steps(BaumWelchOptions())
    start = random_starts(steps, problem.rows, 1, np.random.default_rng(0))[0]
    return lambda: steps.maximise(start, steps.expect(start)[1])


def gradients():
    for policies, periods, targets in ((1, 5_000, (10, 1)), (10_000, 10, (15, 3))):
        heading(f"Gradient of scheme 1, {policies:,} by {periods:,} periods")
        table = cz.datasets.berry(policies=policies, periods=periods, seed=1)
        truth = table.attrs["truth"]
        dynamax = hmm_peers.dynamax_berry(table, truth)
        exact = scheme_one().fit(table, "given", parameters=truth).loglik
        np.testing.assert_allclose(dynamax()[0], exact, rtol=1e-10)
        ours, plain, peer, built = best_seconds(
            compiled_gradient(scheme_one(), table),
            hmm_peers.plain_berry(table),
            dynamax,
            hmm_peers.gradient_of(scheme_one().build(table)),
            rounds=5,
        )
        show_ratio("plain pm.logp and scan", ours, plain, targets[0])
        show_ratio("dynamax", ours, peer, targets[1])
        print(f"  the PyMC model from build(): {duration(built)}")


def em():
    from hmmlearn.hmm import PoissonHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    for policies, periods, target in ((10_000, 10, 50), (1, 100_000, 1)):
        heading(f"One EM iteration, {policies:,} by {periods:,} periods")
        table = cz.datasets.berry(policies=policies, periods=periods, seed=1)
        counts_only = cz.HMM(cz.Poisson("claims"), time="period", policy="policy")
        peer = PoissonHMM(2, n_iter=1, init_params="", implementation="scaling")
        peer.startprob_, peer.transmat_ = np.full(2, 0.5), np.array([[0.8, 0.2], [0.3, 0.7]])
        peer.lambdas_ = np.array([[2.0], [4.0]])
        data = table[["claims"]].to_numpy(), [periods] * policies
        ours, whole, theirs = best_seconds(
            em_iteration(counts_only, table),
            em_iteration(scheme_one(), table),
            lambda peer=peer, data=data: peer.fit(*data),
            rounds=3,
        )
        show_ratio("hmmlearn, the same Poisson HMM", ours, theirs, target)
        print(f"  our whole HMM-GLM, which hmmlearn cannot fit: {duration(whole)}")


def first_posterior():
    heading("From a new process to the Istanbul posterior, caches warm")
    times = {who: [] for who in ("_istanbul_ours", "_istanbul_plain")}
    for _ in range(3):
        for who, seconds in times.items():
            seconds.append(in_new_process(__file__, who)[0])
    # The first run of each warms its caches.
    show_ratio("plain pm.logp and scan", *(min(each[1:]) for each in times.values()), 2)


def second_fit():
    from numba.core import event

    heading("Later fits in one process")
    claims = cz.datasets.istanbul()
    istanbul_model().fit(claims, seed=1, progress=False)
    later = {
        "another state count": (istanbul_model(3), claims),
        "other data, families and formulas": (scheme_one(), cz.datasets.berry(periods=500, seed=1)),
    }
    for what, (model, table) in later.items():
        with event.install_recorder("numba:compiler_lock") as recorder:
            began = time.perf_counter()
            model.fit(table, seed=1, progress=False)
        seconds = duration(time.perf_counter() - began)
        print(f"  {what}: {seconds}, {len(recorder.buffer)} uses of the compiler or its cache")


def _istanbul_ours():
    assert istanbul_model().fit(cz.datasets.istanbul(), seed=1, progress=False).diagnostics.ok


def _istanbul_plain():
    from importlib.resources import files

    hmm_peers.plain_istanbul(pd.read_csv(files("claimzoo") / "datasets" / "istanbul.csv"), seed=1)


if __name__ == "__main__":
    run_parts(globals(), gradients, em, first_posterior, second_fit)
