"""Parameters as PyMC variables, and the transforms that help PyMC to sample them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered, Transform

from claimzoo.numerics.arrays import Array
from claimzoo.priors.kernel import POSITIVE, REAL
from claimzoo.priors.parameters import Parameter


class _Rising(Ordered):
    """PyMC's ordering, which starts at spread quantiles when it is handed tied values.

    The usual remedy, an ``initval``, would make ``pm.do`` and ``pm.observe`` refuse the model.
    """

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(positive=parameter.prior.support == POSITIVE)
        ranks = np.arange(1, parameter.size + 1) / (parameter.size + 1)
        self.start = np.array([parameter.quantile(rank)[0] for rank in ranks])

    def forward(self, value: Any, *inputs: Any) -> Any:
        is_tied = pt.eq(value[..., 1:], value[..., :-1]).all(axis=-1, keepdims=True)
        return super().forward(pt.where(is_tied, self.start, value), *inputs)


class PartlyCentred(Transform):
    """Sample each effect centred as far as its level is credible, and non-centred for the rest."""

    name = "recentred"  # PyMC allows no underscore here
    ndim_supp = 0

    def __init__(self, credibility: Array) -> None:
        self.power = 1 - credibility

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Divide by a power of the standard deviation, which is the normal's last input."""
        return value / inputs[-1] ** self.power

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Multiply by it."""
        return value * inputs[-1] ** self.power

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the logarithm of that factor."""
        return self.power * pt.log(inputs[-1])


class PartlyWhitened(Transform):
    """The same for linked effects, along the directions in which their prior is independent."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, whitening: Array, credibility: Array) -> None:
        self.whitening, self.power = whitening, 1 - credibility
        self.inverse = np.linalg.inv(whitening)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Rotate, and divide by powers of the scale."""
        return value @ self.whitening.T / self._sd(inputs[-1]) ** self.power

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Undo that."""
        return (value * self._sd(inputs[-1]) ** self.power) @ self.inverse.T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the logarithm of the map's determinant."""
        return self.power.sum() * pt.log(self._sd(inputs[-1])) + np.linalg.slogdet(self.inverse)[1]

    def _sd(self, covariance: Any) -> Any:
        return pt.sqrt(covariance[..., 0, 0] / (self.inverse[0] @ self.inverse[0]))


def can_be_ordered(parameter: Parameter) -> bool:
    """Return whether the parameter's prior has a support that the ordering fills."""
    return parameter.prior.is_compiled and parameter.prior.support in (REAL, POSITIVE)


def add_variables(parameters: Sequence[Parameter], ordered: str | None = None) -> dict[str, Any]:
    """Add the priors to the current PyMC model, and return the variables by name."""
    variables = {}
    for each in parameters:
        options = {"default_transform": _Rising(each)} if each.name == ordered else {}
        variables[each.name] = each.prior.to_pymc(each.name, dims=each.dims or None, **options)
    return variables
