"""Bayesian models for non-life insurance, on PyMC and ArviZ."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line answers --help without the numerical stack.
_HOMES = {
    "AggregateLoss": "evaluation.aggregation",
    "Backtest": "evaluation.backtesting",
    "Comparison": "evaluation.comparison",
    "ConvergenceWarning": "errors",
    "Credibility": "credibility.model",
    "CredibilityFit": "credibility.fit",
    "DataError": "errors",
    "DataWarning": "errors",
    "Fit": "inference.fit",
    "FitFileError": "errors",
    "Gamma": "responses",
    "GoodnessOfFit": "mixture.goodness",
    "HMM": "hmm.model",
    "HMMFit": "hmm.fit",
    "LogNormal": "responses",
    "Mixture": "mixture.model",
    "MixtureFit": "mixture.fit",
    "NegativeBinomial": "responses",
    "Normal": "responses",
    "Poisson": "responses",
    "PurePremium": "credibility.pure_premium",
    "PurePremiumFit": "credibility.premium_fit",
    "StudentT": "responses",
    "Trend": "trend.model",
    "TrendFit": "trend.fit",
    "Tweedie": "responses",
    "aggregate": "evaluation.aggregation",
    "backtest": "evaluation.backtesting",
    "cape_cod_weights": "trend.development",
    "compare": "evaluation.comparison",
    "credibility_blend": "evaluation.blend",
    "double_lift": "evaluation.premiums",
    "drift_encoding": "trend.encodings",
    "join_claims": "tables.joining",
    "lift": "evaluation.premiums",
    "load": "catalogue",
    "lorenz": "evaluation.premiums",
    "prediction_errors": "evaluation.premiums",
    "read_table": "tables.reading",
    "risk_ratios": "evaluation.premiums",
    "walk_encoding": "trend.encodings",
    "write_table": "tables.writing",
}
__all__ = [
    "HMM",
    "AggregateLoss",
    "Backtest",
    "Comparison",
    "ConvergenceWarning",
    "Credibility",
    "CredibilityFit",
    "DataError",
    "DataWarning",
    "Fit",
    "FitFileError",
    "Gamma",
    "GoodnessOfFit",
    "HMMFit",
    "LogNormal",
    "Mixture",
    "MixtureFit",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "PurePremium",
    "PurePremiumFit",
    "StudentT",
    "Trend",
    "TrendFit",
    "Tweedie",
    "aggregate",
    "backtest",
    "cape_cod_weights",
    "compare",
    "credibility_blend",
    "datasets",
    "double_lift",
    "drift_encoding",
    "join_claims",
    "lift",
    "load",
    "lorenz",
    "prediction_errors",
    "read_table",
    "risk_ratios",
    "walk_encoding",
    "write_table",
]

if TYPE_CHECKING:
    from claimzoo import datasets
    from claimzoo.catalogue import load
    from claimzoo.credibility.fit import CredibilityFit
    from claimzoo.credibility.model import Credibility
    from claimzoo.credibility.premium_fit import PurePremiumFit
    from claimzoo.credibility.pure_premium import PurePremium
    from claimzoo.errors import ConvergenceWarning, DataError, DataWarning, FitFileError
    from claimzoo.evaluation.aggregation import AggregateLoss, aggregate
    from claimzoo.evaluation.backtesting import Backtest, backtest
    from claimzoo.evaluation.blend import credibility_blend
    from claimzoo.evaluation.comparison import Comparison, compare
    from claimzoo.evaluation.premiums import (
        double_lift,
        lift,
        lorenz,
        prediction_errors,
        risk_ratios,
    )
    from claimzoo.hmm.fit import HMMFit
    from claimzoo.hmm.model import HMM
    from claimzoo.inference.fit import Fit
    from claimzoo.mixture.fit import MixtureFit
    from claimzoo.mixture.goodness import GoodnessOfFit
    from claimzoo.mixture.model import Mixture
    from claimzoo.responses import (
        Gamma,
        LogNormal,
        NegativeBinomial,
        Normal,
        Poisson,
        StudentT,
        Tweedie,
    )
    from claimzoo.tables.joining import join_claims
    from claimzoo.tables.reading import read_table
    from claimzoo.tables.writing import write_table
    from claimzoo.trend.development import cape_cod_weights
    from claimzoo.trend.encodings import drift_encoding, walk_encoding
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
