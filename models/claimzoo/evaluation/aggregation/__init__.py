"""The total loss that a fit of counts and a fit of claim sizes imply together."""

from claimzoo.evaluation.aggregation.assembly import aggregate
from claimzoo.evaluation.aggregation.result import AggregateLoss

__all__ = ["AggregateLoss", "aggregate"]
