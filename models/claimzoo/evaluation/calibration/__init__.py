"""Simulation-based calibration: whether a model's posteriors are right."""

from claimzoo.evaluation.calibration.result import Calibration
from claimzoo.evaluation.calibration.study import calibrate

__all__ = ["Calibration", "calibrate"]
