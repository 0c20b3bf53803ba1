"""Responses: what is observed, and the family of distributions that describes it."""

from claimzoo.responses.amounts import Amount, Gamma, LogNormal, Normal
from claimzoo.responses.base import Response
from claimzoo.responses.counts import Count, NegativeBinomial, Poisson
from claimzoo.responses.student import StudentT
from claimzoo.responses.tweedie import Tweedie

__all__ = [
    "Amount",
    "Count",
    "Gamma",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Response",
    "StudentT",
    "Tweedie",
]
