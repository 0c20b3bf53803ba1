"""The demonstration: from the Istanbul data to a report."""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from claimzoo import datasets
from claimzoo.errors import ConvergenceWarning
from claimzoo.evaluation.comparison import compare
from claimzoo.hmm.fit import HMMFit
from claimzoo.hmm.model import HMM
from claimzoo.numerics.jit import announce_compiling
from claimzoo.responses import Gamma, NegativeBinomial, Normal, Poisson

_PAIRS = ((Poisson, Normal), (Poisson, Gamma), (NegativeBinomial, Gamma))
_LEADERS = 3
_HORIZON = 12


def istanbul_report(out: Path, seed: int) -> str:
    """Fit the candidates, write the report, and return a summary for the terminal."""
    claims = datasets.istanbul()
    candidates = [
        HMM(count("claim_count"), amount("claim_amount"), states=states, time="month")
        for count, amount in _PAIRS
        for states in range(1, 5)
    ]
    with warnings.catch_warnings(), announce_compiling():
        # Some candidates are expected to fail. Each failure is printed, and is in the report.
        warnings.simplefilter("ignore", ConvergenceWarning)
        fits = dict(_fitted(model, claims, "em", seed) for model in candidates)
        sound = sorted(
            (fit for fit in fits.values() if fit.diagnostics.ok), key=lambda fit: fit.bic
        )
        fits |= dict(_fitted(fit.model, claims, "nuts", seed) for fit in sound[:_LEADERS])
        comparison = compare(fits)
        # Of the fits that the data cannot tell from the best, the verdict prefers the simplest.
        gaps = comparison.criteria[0].gaps
        tied = gaps.index[gaps["sound"] & ~gaps["clear"]]
        chosen = min(tied, key=lambda name: fits[name].n_parameters)
        print("Drawing the report.", file=sys.stderr)
        sections = {f"Forecast for {_HORIZON} months": _forecast(chosen, fits[chosen])}
        path = comparison.to_html(out, title="Istanbul motor claims, 2007-09", sections=sections)
    return f"{comparison.verdict}\nReport: {path}"


def _fitted(model: Any, claims: pd.DataFrame, method: str, seed: int) -> tuple[str, HMMFit]:
    name = f"{model.title}, {method.upper()}"
    fit = model.fit(claims, method, seed=seed, progress=sys.stderr.isatty())
    outcome = f"BIC {fit.bic:,.1f}" if method == "em" else fit.diagnostics.headline
    print(f"{name}: {outcome}", *fit.diagnostics.problems, sep="\n    ", file=sys.stderr)
    return name, fit


def _forecast(name: str, fit: HMMFit) -> list[Any]:
    labels = {"mean": "expected", "lower": "5%", "upper": "95%"}
    monthly = {
        heading: fit.forecast(_HORIZON, of=of).rename(columns=labels)
        for heading, of in (("claims", "count"), ("cost in lira", "total"))
    }
    return [
        f"From “{name}”: the simplest fit that passes its diagnostics and is not clearly behind "
        "the best. The ranges hold both process and parameter uncertainty. The model has no "
        "trend or inflation, so its forecast returns toward the level of the three years fitted. "
        "The data are those of Oflaz (2016), from TRAMER.",
        fit.plot("forecast", horizon=_HORIZON),
        pd.concat(monthly, axis=1),
        f"The total cost of the {_HORIZON} months, in lira:",
        fit.risk(_HORIZON, levels=(0.95, 0.995)),
    ]
