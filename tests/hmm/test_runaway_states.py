"""EM's estimates that run to a boundary, and an interrupted run."""

import signal

import numpy as np
import pandas as pd
import pytest

import claimzoo as cz
from claimzoo.hmm.compiled.likelihood import sweep


def test_a_state_without_claims_at_one_level_is_named():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"flag": np.arange(400) % 2, "high": np.arange(400) // 50 % 2})
    rows["n"] = rng.poisson(np.where(rows.high, 12, 2 * rows.flag))
    fit = cz.HMM(cz.Poisson("n ~ flag")).fit(rows, "em", seed=1, restarts=4)
    assert "State 0 has no claims for some covariates" in fit.diagnostics.notes[0]


def test_a_slope_without_end_still_gives_premiums():
    rows = pd.DataFrame({"x": np.linspace(0, 1, 300), "n": np.r_[[0] * 299, 3]})
    with pytest.warns(cz.DataWarning, match="no claims in the rows with x from 0 to"):
        fit = cz.HMM(cz.Poisson("n ~ x"), states=1).fit(rows, "em", seed=1)
    assert list(fit.predict(rows)["mean"].round()) == list(rows.n)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt():
    rows = pd.DataFrame({"n": np.random.default_rng(1).poisson(5, 20_000)})
    fit = cz.HMM(cz.Poisson("n"), states=1).fit(rows, "em", seed=1)
    panel, theta = fit._problem.packed[0], fit._estimates[0].theta

    def work():
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        while True:
            sweep(theta, panel, panel.repeats, np.empty((1, 0)))

    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(10):
            with pytest.raises(KeyboardInterrupt):
                work()
    finally:
        signal.signal(signal.SIGALRM, before)
