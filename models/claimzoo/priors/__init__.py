"""Priors, and the parameters that they are put on."""

from claimzoo.priors.parameters import Parameter, apply_overrides
from claimzoo.priors.prior import Prior

__all__ = ["Parameter", "Prior", "apply_overrides"]
