import numpy as np
import pytest
import xarray as xr

import claimzoo as cz
from claimzoo.inference.diagnostics import diagnose_chains

NOISE = np.random.default_rng(0).normal(size=(4, 1000))


def verdict(draws, divergences=0):
    diverging = np.arange(draws.size).reshape(draws.shape) < divergences
    groups = [
        xr.Dataset({name: (("chain", "draw"), each)})
        for name, each in (("rate", draws), ("diverging", diverging))
    ]
    return diagnose_chains(*groups)


def test_independent_draws_pass():
    assert verdict(NOISE).ok
    assert verdict(NOISE).messages == []


@pytest.mark.parametrize(
    ("draws", "divergences", "message"),
    [
        (NOISE + np.array([[0], [0], [0], [9]]), 0, "different modes: rate averages"),
        (NOISE.cumsum(axis=1), 0, "R-hat is"),
        (NOISE[:, :60], 0, "bulk effective sample size"),
        (NOISE[:, :60], 0, "tail effective sample size"),
        (NOISE, 3, "3 of 4,000 draws diverged"),
        (np.zeros((4, 1000)), 0, "R-hat is inf"),
    ],
)
def test_each_fault_is_named_with_advice(draws, divergences, message):
    found = verdict(draws, divergences)
    assert not found.ok
    assert any(message in each for each in found.messages)


def test_wandering_chains_are_not_called_modes():
    assert not any("modes" in each for each in verdict(NOISE.cumsum(axis=1)).messages)


def test_one_chain_is_judged_by_its_halves():
    assert verdict(NOISE[:1]).ok
    assert not verdict(NOISE[:1] + np.linspace(0, 3, 1000)).ok


def test_a_failed_fit_warns_once_and_shows_it(istanbul_model, istanbul):
    with pytest.warns(cz.ConvergenceWarning, match="Raise draws") as caught:
        fit = istanbul_model.fit(istanbul, draws=30, seed=1, progress=False)
    assert len(caught) == 1
    assert "FAILED" in repr(fit)
    assert "FAILED" in fit._repr_html_()
