from . import datasets
from .catalogue import load
from .credibility.fit import CredibilityFit
from .credibility.model import Credibility
from .credibility.premium_fit import PurePremiumFit
from .credibility.pure_premium import PurePremium
from .credibility.tariff.exhibits import Exhibit
from .credibility.tariff.tariff import Tariff
from .development.fit import DevelopmentFit
from .development.model import Development
from .errors import ConvergenceWarning, DataError, DataWarning, FitFileError
from .evaluation.aggregation import (
    AggregateLoss,
    CombinedLoss,
    Layer,
    ReinsuredLoss,
    SimulatedLoss,
    aggregate,
    combine,
)
from .evaluation.backtesting import Backtest, backtest
from .evaluation.blend import credibility_blend
from .evaluation.calibration import Calibration, calibrate
from .evaluation.candidates import Candidates, fit_candidates, grid
from .evaluation.comparison import Comparison, compare
from .evaluation.cross_validation import CrossValidation, cross_validate
from .evaluation.premiums import (
    double_lift,
    lift,
    lorenz,
    prediction_errors,
    risk_ratios,
)
from .evaluation.premiums.by_level import Chart
from .evaluation.premiums.lorenz_curves import Lorenz
from .evaluation.segment_fits import SegmentFits, fit_segments
from .evaluation.stacking.fit import Stack
from .evaluation.stacking.weights import stack
from .hmm.fit import HMMFit
from .hmm.model import HMM
from .hmm.prediction.distributions import ClaimDistribution, StateMixture
from .inference.checks.predictive import PredictiveCheck
from .inference.diagnostics import Diagnostics
from .inference.fit import Fit
from .inference.model import Model
from .inference.record import Record
from .mixture.fit import MixtureFit
from .mixture.model import Mixture
from .mixture.validation.goodness import GoodnessOfFit
from .responses import (
    Gamma,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
    Tweedie,
)
from .tables.joining import Joined, join_claims
from .tables.reading import read_table
from .tables.writing import write_table
from .trend.baselines.cape_cod import cape_cod_weights
from .trend.baselines.encodings import drift_encoding, walk_encoding
from .trend.fit import TrendFit
from .trend.model import Trend

__version__: str
__all__ = [
    "HMM",
    "AggregateLoss",
    "Backtest",
    "Calibration",
    "Candidates",
    "Chart",
    "ClaimDistribution",
    "CombinedLoss",
    "Comparison",
    "ConvergenceWarning",
    "Credibility",
    "CredibilityFit",
    "CrossValidation",
    "DataError",
    "DataWarning",
    "Development",
    "DevelopmentFit",
    "Diagnostics",
    "Exhibit",
    "Fit",
    "FitFileError",
    "Gamma",
    "GoodnessOfFit",
    "HMMFit",
    "Joined",
    "Layer",
    "LogNormal",
    "Lorenz",
    "Mixture",
    "MixtureFit",
    "Model",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "PredictiveCheck",
    "PurePremium",
    "PurePremiumFit",
    "Record",
    "ReinsuredLoss",
    "SegmentFits",
    "SimulatedLoss",
    "Stack",
    "StateMixture",
    "StudentT",
    "Tariff",
    "Trend",
    "TrendFit",
    "Tweedie",
    "aggregate",
    "backtest",
    "calibrate",
    "cape_cod_weights",
    "combine",
    "compare",
    "credibility_blend",
    "cross_validate",
    "datasets",
    "double_lift",
    "drift_encoding",
    "fit_candidates",
    "fit_segments",
    "grid",
    "join_claims",
    "lift",
    "load",
    "lorenz",
    "prediction_errors",
    "read_table",
    "risk_ratios",
    "stack",
    "walk_encoding",
    "write_table",
]
