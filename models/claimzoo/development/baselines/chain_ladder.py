"""Mack's (1993) chain ladder and England and Verrall's (2002) bootstrap, through chainladder.

chainladder estimates the factors and resamples the triangles. The projections are made here, so
that both methods answer the same questions as a posterior, cell by cell. Each segment, and each
kind of amount, is taken alone.
"""

from dataclasses import asdict, dataclass
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, stats

from claimzoo.development.problem import TriangleProblem
from claimzoo.development.projection import Square, stream
from claimzoo.development.rows import Triangles
from claimzoo.errors import DataError, require_choice, require_whole
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.problem import Values
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter

# The months in an origin that chainladder knows, by the ages in an origin.
_MONTHS = {1: 12, 2: 6, 3: 3, 4: 12, 6: 6, 12: 12}
_DIMS = {
    "scale": (),
    "resampled_factor": ("simulation", "later_age"),
    "resampled_latest": ("simulation", "origin"),
}
# The least standard deviation of a cell in a log score, as a share of an average origin. An age
# that has never moved has none, and that one cell would decide every comparison.
_LEAST_SD = 1e-3
_ROUNDING = 1e-12


@dataclass(frozen=True)
class MackOptions:
    """The options of ``fit(method="mack")``."""

    sigma_interpolation: str = "log-linear"

    def __post_init__(self) -> None:
        require_choice("sigma_interpolation", self.sigma_interpolation, ("log-linear", "mack"))


@dataclass(frozen=True)
class BootstrapOptions:
    """The options of ``fit(method="bootstrap")``."""

    simulations: int = 1000

    def __post_init__(self) -> None:
        require_whole("simulations", self.simulations, least=10)


def estimate(
    triangles: Triangles, method: str, options: Any, seed: int
) -> tuple[xr.Dataset, Record]:
    """Return the factors as a posterior with one draw, and their record."""
    variables, notes = {}, []
    for kind in triangles.cumulative:
        segments = range(len(triangles.segments))
        found = [_estimates(triangles, kind, each, options, seed) for each in segments]
        for name in found[0]:
            dims = "chain", "draw", "segment", *_DIMS.get(name, ("later_age",))
            variables[f"{kind}_{name}"] = dims, np.array([[[each[name] for each in found]]])
        is_young = triangles.is_open & (triangles.latest_age(kind) < len(triangles.ages) - 1)
        if count := (is_young & (triangles.latest(kind) == 0)).sum():
            notes.append(
                f"The chain ladder gives no reserve to an origin with nothing {kind} to date, and "
                f"the table has {count:,}. NUTS does."
            )
    coords = {"chain": [0], "draw": [0], "segment": list(triangles.segments)}
    posterior = xr.Dataset(variables, coords | {"later_age": list(triangles.ages[1:])})
    size = sum(posterior[f"{kind}_factor"].size for kind in triangles.cumulative)
    verdict = Diagnostics(notes=tuple(notes))
    return posterior, Record(method, seed, asdict(options), verdict, True, parameters=size)


def _estimates(triangles: Triangles, kind: str, segment: int, options: Any, seed: int) -> Values:
    try:
        import chainladder as cl
    except ImportError:
        raise ImportError("This method needs chainladder: pip install chainladder.") from None

    amounts, links = triangles.cumulative[kind][segment], len(triangles.ages) - 1
    is_pair = np.nan_to_num(amounts[:, 1:] * amounts[:, :-1]) != 0
    where = f" of {triangles.segments[segment]}" * bool(triangles.model.segments)
    if (is_pair.sum(axis=0) > 1).sum() < 2:
        raise DataError(
            f"The {kind} amounts{where} have too few link ratios for the chain ladder, which needs "
            "two at each of two ages. Use NUTS."
        )

    def by_age(pattern: Any, blank: float) -> Array:
        found = pattern.set_backend("numpy").values[:, 0, 0, :links]
        found = np.where(np.isfinite(found), found, blank)
        return np.pad(found, [(0, 0), (0, links - found.shape[1])], constant_values=blank)

    # chainladder divides by empty cells as a matter of course. What that leaves blank is filled.
    with np.errstate(all="ignore"):
        triangle = _as_triangle(cl, triangles, amounts)
        rule: Any = getattr(options, "sigma_interpolation", "log-linear")
        pattern = cl.Development(sigma_interpolation=rule).fit(triangle)
        factor = by_age(pattern.ldf_, 1.0)[0]
        if isinstance(options, MackOptions):
            sigma, error = (by_age(each, 0.0)[0] for each in (pattern.sigma_, pattern.std_err_))
            # chainladder writes a sigma of zero as 1e-320, so that it can take its logarithm.
            varies = sigma > _ROUNDING * np.sqrt(np.nanmax(abs(amounts)))
            return {"factor": factor, "sigma": sigma * varies, "factor_se": error * varies}
        is_past = triangles.diagonal(*np.indices(amounts.shape)) <= triangles.valuation
        if (is_past & np.isnan(amounts)).any():
            raise DataError(
                f"The bootstrap needs every past cell, and the {kind} amounts{where} lack some. "
                "Use method='mack', or NUTS."
            )
        own_seed = int(stream(seed, kind, segment).integers(1, 2**31))
        sampler: Any = cl.BootstrapODPSample(options.simulations, random_state=own_seed)
        sampler._get_hat = _leverage_corrections
        sampler.fit(triangle)
        resampled, latest = sampler.resampled_triangles_, triangles.latest_age(kind)[segment]
        squares = np.nan_to_num(resampled.set_backend("numpy").values[:, 0])
        return {
            "factor": factor,
            # The over-dispersed Poisson's variance of a cell, given the one before (Verrall, 2000).
            "sigma": np.sqrt(sampler.scale_ * abs(factor * (factor - 1))),
            "scale": np.asarray(sampler.scale_),
            "resampled_factor": by_age(cl.Development().fit(resampled).ldf_, 1.0),
            "resampled_latest": squares[:, np.arange(len(latest)), latest],
        }


def _leverage_corrections(triangle: Any, expected: Array) -> Array:
    """Return what standardises each residual, or 0 for a cell that is fitted exactly.

    chainladder's own leaves such cells to uninitialised memory, so a seed need not repeat.
    """
    origin, age = at = np.nonzero(~np.isnan(expected))
    dummies = np.c_[np.eye(expected.shape[0])[origin], np.eye(expected.shape[1])[age]]
    basis = linalg.orth(dummies * np.sqrt(abs(expected[at]))[:, None])
    kept, corrections = 1 - (basis**2).sum(axis=1), np.zeros(expected.shape)
    corrections[at] = (kept > 1e-9) / np.sqrt(kept.clip(1e-9))
    return corrections


def _as_triangle(chainladder: Any, triangles: Triangles, amounts: Array) -> Any:
    """Return a Triangle of the same shape. Its dates only stand in for the table's periods."""
    origin, age = np.indices(amounts.shape).reshape(2, -1)
    diagonal, months = triangles.diagonal(origin, age), _MONTHS[triangles.ages_per_origin]
    first, step = pd.Period("1700-01", "M").ordinal, months // triangles.ages_per_origin
    starts, ends = (
        pd.PeriodIndex.from_ordinals(first + each, freq="M")
        for each in (origin * months, (diagonal + 1) * step - 1)
    )
    cells = {"origin": starts.start_time, "end": ends.end_time.normalize(), "x": amounts.ravel()}
    cells = pd.DataFrame(cells)[diagonal <= triangles.valuation].fillna(0.0)
    return chainladder.Triangle(cells, "origin", "end", "x", cumulative=True)


class ChainLadderProblem(TriangleProblem):
    """The table as either baseline sees it."""

    def __init__(self, triangles: Triangles) -> None:
        super().__init__(triangles)
        self.kinds = list(triangles.cumulative)

    @property
    @override
    def ultimate_kind(self) -> str:
        return self.kinds[0]

    @override
    def default_parameters(self) -> list[Parameter]:
        return []

    @override
    def build(self) -> Any:
        raise TypeError("The chain ladder has no PyMC model.")

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        return [{}]

    @override
    def square(
        self, values: Values, draw_of: Array, segment: int, seed: int, has_noise: bool
    ) -> Square:
        amounts = {}
        for kind in self.kinds:
            own, rng = _own(values, kind, segment), stream(seed, kind, segment)
            known = self.triangles.cumulative[kind][segment]
            if "scale" in own:
                used = np.arange(len(draw_of)) % len(own["resampled_factor"])
                amounts[kind] = _bootstrapped(known, own, used, rng if has_noise else None)
            else:
                factor = _scattered(
                    np.tile(own["factor"], (len(draw_of), 1)), own["factor_se"] ** 2, rng
                )
                amounts[kind] = _developed(known, factor, own["sigma"] * has_noise, rng)
        scored = amounts[self.kinds[0]]

        def log_density(origin: int, age: int, value: Array) -> Array:
            gap = value - scored[:, origin, age]
            sd = max(gap.std(), _LEAST_SD * abs(scored[..., -1]).mean())
            return np.full(len(gap), stats.norm.logpdf(gap.mean(), scale=sd))

        return Square(amounts, log_density)

    @override
    def exact_means(self, values: Values, segment: int) -> dict[str, Array] | None:
        means = {}
        for kind in self.kinds:
            own, known = _own(values, kind, segment), self.triangles.cumulative[kind][segment]
            if "scale" in own:
                means[kind] = _bootstrapped(known, own, slice(None), None).mean(axis=0)
            else:
                means[kind] = _developed(known, own["factor"][None])[0]
        return means

    @override
    def exact_variances(self, values: Values, segment: int, kind: str) -> Array | None:
        own, triangles = _own(values, kind, segment), self.triangles
        if "scale" in own:
            return None
        mean = _developed(triangles.cumulative[kind][segment], own["factor"][None])[0]
        latest, variances = triangles.latest_age(kind)[segment], np.zeros(len(mean) + 1)
        for age, factor in enumerate(own["factor"]):
            base = mean[:, age] * (latest <= age)
            added = own["sigma"][age] ** 2 * np.r_[abs(base), abs(base).sum()]
            added += own["factor_se"][age] ** 2 * np.r_[base, base.sum()] ** 2
            variances = factor**2 * variances + added
        return variances

    @override
    def redrawn(self, values: Values, segment: int, seed: int) -> dict[str, Array]:
        squares = {}
        for kind in self.kinds:
            own, known = _own(values, kind, segment), self.triangles.cumulative[kind][segment]
            kept = np.where(np.isnan(self._steps(values, segment, kind)[0]), known, np.nan)
            factor = values[f"{kind}_factor"][:, segment]
            squares[kind] = _developed(kept, factor, own["sigma"], stream(seed, kind, segment))
        return squares

    @override
    def log_likelihoods(self, values: Values, segment: int) -> dict[str, Array]:
        steps = {kind: self._steps(values, segment, kind) for kind in self.kinds}
        logs = {kind: stats.norm.logpdf(z) - np.log(sd) for kind, (z, sd) in steps.items()}
        return {kind: np.nan_to_num(each)[None] for kind, each in logs.items()}

    @override
    def residuals(self, values: Values, segment: int) -> dict[str, Array]:
        return {kind: self._steps(values, segment, kind)[0][None] for kind in self.kinds}

    def _steps(self, values: Values, segment: int, kind: str) -> Array:
        """Return each cell's standardised residual and its standard deviation, or NaN."""
        own, known = _own(values, kind, segment), self.triangles.cumulative[kind][segment]
        sd = own["sigma"] * np.sqrt(abs(known[:, :-1]))
        sd = np.where(sd > 0, sd, np.nan)
        found = [(known[:, 1:] - own["factor"] * known[:, :-1]) / sd, sd]
        return np.insert(found, 0, np.nan, axis=-1)


def _own(values: Values, kind: str, segment: int) -> Values:
    names = (name for name in values if name.startswith(kind))
    return {name.removeprefix(f"{kind}_"): values[name][0, segment] for name in names}


def _scattered(mean: Array, variance: Array, rng: np.random.Generator) -> Array:
    """Return gamma values with these moments, and the mean's sign."""
    is_random = (variance > (_ROUNDING * mean) ** 2) & (mean**2 > _ROUNDING * variance)
    shape = np.where(is_random, mean**2, 1.0) / np.where(is_random, variance, 1.0)
    return mean * np.where(is_random, rng.standard_gamma(shape) / shape, 1.0)


def _developed(known: Array, factor: Array, sigma: Array | None = None, rng: Any = None) -> Array:
    """Fill each blank from the age before, for each row of factors, and with noise if given."""
    square = np.tile(known, (len(factor), 1, 1))
    for age in range(1, known.shape[1]):
        before = square[:, (rows := np.isnan(known[:, age])), age - 1]
        mean = before * factor[:, age - 1, None]
        sd = 0.0 if sigma is None else sigma[age - 1]
        square[:, rows, age] = _scattered(mean, sd**2 * abs(before), rng) if sd > 0 else mean
    # What precedes an origin's first known cell is read back from that.
    for age in range(known.shape[1] - 2, -1, -1):
        rows = np.isnan(square[0, :, age])
        square[:, rows, age] = square[:, rows, age + 1] / factor[:, age, None]
    return np.nan_to_num(square)


def _bootstrapped(known: Array, own: Values, used: Any, rng: np.random.Generator | None) -> Array:
    """Add to the amounts to date the increments that each resampled triangle projects."""
    is_future, factor = np.isnan(known), own["resampled_factor"][used]
    growth = np.where(is_future[:, 1:], factor[:, None], 1.0).cumprod(axis=-1)
    added = own["resampled_latest"][used][..., None] * np.diff(growth, prepend=1.0)
    if rng is not None:
        added = _scattered(added, own["scale"] * abs(added), rng)
    return pd.DataFrame(known).ffill(axis=1).to_numpy() + np.insert(added.cumsum(axis=-1), 0, 0, -1)
