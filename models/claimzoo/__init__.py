"""Bayesian models for non-life insurance, on PyMC and ArviZ."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line answers --help without the numerical stack.
_HOMES = {
    "Comparison": "evaluation.comparison",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "DataWarning": "errors",
    "Fit": "inference.fit",
    "FitFileError": "errors",
    "Gamma": "responses",
    "HMM": "hmm.model",
    "HMMFit": "hmm.fit",
    "LogNormal": "responses",
    "NegativeBinomial": "responses",
    "Normal": "responses",
    "Poisson": "responses",
    "StudentT": "responses",
    "Trend": "trend.model",
    "TrendFit": "trend.fit",
    "Tweedie": "responses",
    "backtest": "evaluation.backtesting",
    "compare": "evaluation.comparison",
    "credibility_blend": "evaluation.blend",
    "load": "catalogue",
}
__all__ = [
    "HMM",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "FitFileError",
    "Gamma",
    "HMMFit",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Trend",
    "TrendFit",
    "Tweedie",
    "backtest",
    "compare",
    "credibility_blend",
    "datasets",
    "load",
]

if TYPE_CHECKING:
    from claimzoo import datasets
    from claimzoo.catalogue import load
    from claimzoo.errors import ConvergenceWarning, DataError, DataWarning, FitFileError
    from claimzoo.evaluation.backtesting import backtest
    from claimzoo.evaluation.blend import credibility_blend
    from claimzoo.evaluation.comparison import Comparison, compare
    from claimzoo.hmm.fit import HMMFit
    from claimzoo.hmm.model import HMM
    from claimzoo.inference.fit import Fit
    from claimzoo.responses import (
        Gamma,
        LogNormal,
        NegativeBinomial,
        Normal,
        Poisson,
        StudentT,
        Tweedie,
    )
    from claimzoo.trend.fit import TrendFit
    from claimzoo.trend.model import Trend


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("claimzoo.datasets")
    if name in _HOMES:
        return getattr(import_module(f"claimzoo.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'claimzoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
