"""The Tweedie response: a Poisson number of gamma claims, with exact zeros."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, override

import numpy as np
import pandas as pd
from scipy import stats

from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses import tweedie_series
from claimzoo.responses.kernel import Cases
from claimzoo.responses.ratios import Ratio
from claimzoo.tables import columns


@dataclass(frozen=True)
class CompoundPoisson:
    """Tweedie distributions, with the methods of a frozen SciPy one that the models use."""

    log_mean: Array
    log_precision: Array
    power: float

    def logpdf(self, value: Array | float) -> Array:
        """Return the log density; at zero, the log probability."""
        arrays = np.broadcast_arrays(value, self.log_mean, self.log_precision)
        values, means, precisions = (floats(each.flatten()) for each in arrays)
        densities = tweedie_series.log_densities(values, means, precisions, float(self.power))
        return densities.reshape(arrays[0].shape)

    def cdf(self, value: Array | float) -> Array:
        """Return the probability of this value or less."""
        claims, shape, scale = self._parts()
        total = np.exp(-claims) * (np.asarray(value) >= 0)
        first = np.maximum(stats.poisson.ppf(1e-15, claims), 1)
        for further in range(int(np.max(stats.poisson.isf(1e-15, claims) - first)) + 1):
            count = first + further
            given_count = stats.gamma.cdf(value, count * shape, scale=scale)
            total = total + stats.poisson.pmf(count, claims) * given_count
        return total

    def rvs(self, size: Any = None, random_state: Any = None) -> Array:
        """Return random values."""
        rng, (claims, shape, scale) = np.random.default_rng(random_state), self._parts()
        # NumPy refuses larger rates, at which the value no longer varies.
        drawable = np.minimum(claims, 1e18)
        total = rng.gamma(rng.poisson(drawable, size) * shape, scale)
        return total * np.maximum(claims / 1e18, 1.0)

    def _parts(self) -> tuple[Array, float, Array]:
        """Return the expected number of claims, and one claim's shape and scale."""
        power = self.power
        claims = np.exp(self.log_precision + (2 - power) * self.log_mean) / (2 - power)
        scale = (power - 1) * np.exp((power - 1) * self.log_mean - self.log_precision)
        return claims, (2 - power) / (power - 1), scale


@dataclass(frozen=True, repr=False)
class Tweedie(Ratio):
    """Losses or loss ratios that may be exactly zero, with a log link.

    The variance is ``dispersion * mean**power / weight``, and the dispersion is estimated.

    Parameters
    ----------
    formula : str
        A column name, or a formula such as ``"loss_ratio ~ rate_change"``.
    weights : str, optional
        For a ratio, the column of its denominator, such as premium.
    exposure : str, optional
        For a total, the column of exposure. Its mean and variance are proportional to it.
    power : float, default 1.5
        Between 1, which is nearly Poisson, and 2, which is gamma.
    """

    _: KW_ONLY
    exposure: str | None = None
    power: float = 1.5

    title = "Tweedie"
    dispersion_name = "dispersion"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.power, numbers.Real) or not 1 < self.power < 2:
            raise ValueError(
                f"power must lie between 1 and 2, not {self.power!r}. "
                "For 1 use Poisson, and for 2 use Gamma."
            )

    @override
    def read(self, frame: pd.DataFrame, claims: Array | None = None) -> tuple[Array, list[str]]:
        losses = super().read(frame)[0]
        remedy = "A Tweedie value is zero or more. Correct the rows, or use Normal."
        columns.refuse_rows(columns.column(frame, self.column), losses < 0, "is negative", remedy)
        if self.exposure is not None:
            exposure = columns.column(frame, self.exposure)
            idle = (columns.numbers(exposure) == 0) & (losses > 0)
            fault = f"is zero although {self.column!r} has a loss"
            columns.refuse_rows(exposure, idle, fault, "Fill in the exposure, or remove the rows.")
        return losses, []

    @override
    def read_volumes(self, frame: pd.DataFrame, needed: Array) -> tuple[Array, Array]:
        offset, weight = super().read_volumes(frame, needed)
        if self.exposure is None:
            return offset, weight
        exposure = columns.volumes(columns.column(frame, self.exposure), needed)
        return offset, weight * np.where(exposure > 0, exposure, 1.0) ** (self.power - 1)

    def series_peaks(self, value: Array, weight: Array) -> Array:
        """Return the number of claims at which each row's series peaks, for a dispersion of one."""
        return weight * value ** (2 - self.power) / (2 - self.power)

    def log_normalisers(self, value: Array, weight: Array, dispersion: Array) -> Array:
        """Return, by ``(dispersion, row)``, the part of the log density without the mean."""
        found, paid = np.zeros((len(dispersion), len(value))), value > 0
        nodes, matrix = tweedie_series.interpolation(-np.log(dispersion), self.power)
        peaks = nodes[:, None] + np.log(self.series_peaks(value[paid], weight[paid]))
        series = tweedie_series.log_series_at(floats(peaks.ravel()), float(self.power))
        found[:, paid] = matrix @ series.reshape(peaks.shape) - np.log(value[paid])
        return found

    @override
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        return CompoundPoisson(predictor, np.log(weight / dispersion), self.power)

    @override
    def pymc_distribution(self, predictor: Any, dispersion: Any, weight: Any) -> Any:
        import pymc as pm

        def logp(value: Any, log_mean: Any, log_precision: Any) -> Any:
            return tweedie_series.symbolic_log_density(value, log_mean, log_precision, self.power)

        def random(log_mean: Array, log_precision: Array, rng: Any, size: Any) -> Array:
            return CompoundPoisson(log_mean, log_precision, self.power).rvs(size, rng)

        log_precision = pm.math.log(weight / dispersion)
        return pm.CustomDist.dist(
            predictor, log_precision, logp=logp, random=random, class_name="Tweedie"
        )

    @override
    def information(self, linear: Array, dispersion: Array, cases: Cases) -> Array:
        return cases.weight * np.exp((2 - self.power) * (linear + cases.offset)) / dispersion
