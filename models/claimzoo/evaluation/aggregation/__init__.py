"""The total loss that a fit of counts and a fit of claim sizes imply together."""

from claimzoo.evaluation.aggregation.assembly import aggregate
from claimzoo.evaluation.aggregation.combining import CombinedLoss, combine
from claimzoo.evaluation.aggregation.layers import Layer
from claimzoo.evaluation.aggregation.result import AggregateLoss
from claimzoo.evaluation.aggregation.simulated import SimulatedLoss
from claimzoo.evaluation.aggregation.treaty import ReinsuredLoss

__all__ = [
    "AggregateLoss",
    "CombinedLoss",
    "Layer",
    "ReinsuredLoss",
    "SimulatedLoss",
    "aggregate",
    "combine",
]
