"""The Student-t response."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, override

import numpy as np
from scipy import stats

from claimzoo.numerics.arrays import Array
from claimzoo.responses.kernel import Cases
from claimzoo.responses.ratios import Ratio


def require_degrees_of_freedom(argument: str, value: object) -> None:
    """Raise unless a Student-t with these degrees of freedom has a mean."""
    if not isinstance(value, numbers.Real) or not 1 < float(value) < math.inf:
        raise ValueError(f"{argument} must be a finite number above 1, such as 4, not {value!r}.")


@dataclass(frozen=True, repr=False)
class StudentT(Ratio):
    """Values with heavy tails, and an identity link. Sigma is the scale, not the sd.

    Parameters
    ----------
    formula : str
        A column name, or a formula such as ``"log_ratio ~ rate_change"``.
    weights : str, optional
        A column that divides the squared scale.
    df : float, default 4
        The degrees of freedom. The fewer there are, the less an outlier counts.
    """

    _: KW_ONLY
    df: float = 4.0

    title = "Student-t"
    dispersion_name = "sigma"
    dispersion_power = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_degrees_of_freedom("df", self.df)

    @property
    @override
    def link_name(self) -> str:
        return "identity"

    @override
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        return stats.t(self.df, predictor, dispersion / np.sqrt(weight))

    @override
    def pymc_distribution(self, predictor: Any, dispersion: Any, weight: Any) -> Any:
        import pymc as pm

        return pm.StudentT.dist(self.df, mu=predictor, sigma=dispersion / weight**0.5)

    @override
    def information(self, linear: Array, dispersion: Array, cases: Cases) -> Array:
        return (self.df + 1) / (self.df + 3) * cases.weight / dispersion**2

    @override
    def mean(self, predictor: Array, dispersion: Array, weight: Array | float) -> Array:
        return predictor
