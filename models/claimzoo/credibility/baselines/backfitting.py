"""Backfitting: a GLM and Bühlmann-Straub credibility in turn (Høiback's Algorithm 5).

Given the fixed factors, a group's effects are a classical credibility problem in the ratios of
actual to manual cost. Given the effects, the fixed factors are a GLM with an offset. Where neither
step moves the other, both sets of equations hold (Ohlsson and Johansson, 2010).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimzoo.credibility.cells.portfolio import Portfolio
from claimzoo.credibility.cells.statistics import variance_power
from claimzoo.errors import DataError, require_whole
from claimzoo.gaussian.algebra import standard_errors
from claimzoo.gaussian.laplace import posterior_mode
from claimzoo.numerics.arrays import Array

_MEMORY = 10


@dataclass(frozen=True)
class BackfitOptions:
    """The options of ``Credibility.fit(method="backfit")``, as `Credibility` documents them."""

    max_iterations: int = 500
    tolerance: float = 1e-10

    def __post_init__(self) -> None:
        require_whole("max_iterations", self.max_iterations)
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")


class Structure(NamedTuple):
    """One group's Bühlmann-Straub estimates. `between` may be negative; it then acts as zero."""

    within: float
    between: float
    credibility: Array
    effects: Array


class Backfit(NamedTuple):
    """The result. `changes` has the largest move of a coefficient in each iteration."""

    coef: Array
    dispersion: float
    structures: list[Structure]
    changes: list[float]


def buhlmann_straub(
    portfolio: Portfolio, coef: Array, group: int, within: float | None = None
) -> Structure:
    """Estimate one group's effects from experience relative to all the other coefficients.

    In a multiplicative model the weights are Ohlsson and Johansson's (2010), for a Tweedie
    power, which is 1 for counts and 2 for a gamma. The variance `within` levels may be given.
    """
    level, block = portfolio.risks.levels[group], portfolio.blocks[group]
    others = portfolio.predictor(coef) - coef[block][level]
    weight, ratio, scatter = portfolio.weight, portfolio.ratio - others, portfolio.scatter
    if portfolio.is_multiplicative:
        # Claim-free risks can be priced below the smallest number.
        manual, power = np.exp(others).clip(1e-100), variance_power(portfolio.response)
        weight, scatter = weight * manual ** (2 - power), scatter / manual**power
        ratio = portfolio.ratio / manual - 1
    volume = np.bincount(level, weight)
    own = np.bincount(level, weight * ratio) / volume
    if within is None and (freedom := portfolio.rows.sum() - len(volume)):
        within = (scatter.sum() + weight @ (ratio - own[level]) ** 2) / freedom
    elif within is None and portfolio.response.dispersion_name is None:
        within = 1.0  # the Poisson's own
    elif within is None:
        raise DataError(
            "A group has one row for each level, so its variance cannot be told from the noise."
        )
    assert within is not None
    total = volume.sum()
    squares = volume @ (own - volume @ own / total) ** 2
    between = (squares - (len(volume) - 1) * within) / (total - volume @ volume / total)
    credibility = volume / (volume + within / between) if between > 0 else np.zeros(len(volume))
    effects = credibility * own
    if portfolio.is_multiplicative:
        effects = np.log1p(np.maximum(effects, -1 + 1e-12))
    return Structure(within, float(between), credibility, effects)


def backfit(
    portfolio: Portfolio,
    coef: Array,
    dispersion: float,
    steps: Array,
    scale: float,
    options: BackfitOptions,
) -> Backfit:
    """Iterate to the fixed point. `steps` and `scale` are large slopes and a large effect."""
    # A negligible ridge keeps a level without claims, or without rows, finite.
    ridge = np.r_[1e-8 / steps**2, np.zeros(portfolio.size - portfolio.width)]
    units = np.r_[steps, np.full(portfolio.size - portfolio.width, scale)]
    centre, outputs, moves, changes = coef, list[Array](), list[Array](), list[float]()
    for _ in range(options.max_iterations):
        swept, structures = coef.copy(), []
        for group, block in enumerate(portfolio.blocks):
            structures.append(buhlmann_straub(portfolio, swept, group))
            swept[block] = structures[-1].effects
        prior, used = (centre, ridge), sum(each.credibility.sum() for each in structures)
        swept = posterior_mode(portfolio, swept, dispersion, *prior, 1e-10, fixed_only=True)
        dispersion = portfolio.best_dispersion(swept, dispersion, used)
        # A coefficient that the rows hardly determine moves with rounding error, and may.
        known = portfolio.fixed_information(portfolio.information(swept, dispersion))
        errors = standard_errors(known + np.diag(ridge[: portfolio.width]))
        units[: portfolio.width] = np.maximum(steps, errors)
        move = (swept - coef) / units
        changes.append(float(np.abs(move).max()))
        if changes[-1] < options.tolerance and len(changes) > 1:
            break
        # Plain backfitting crawls when levels are nearly fully credible, because effects and
        # intercept trade places. Anderson's (1965) mixing reaches the same point much sooner.
        if len(changes) > 1 and changes[-1] > 2 * changes[-2]:
            outputs, moves = [], []
        outputs, moves = [*outputs[-_MEMORY:], swept], [*moves[-_MEMORY:], move]
        coef = swept
        if len(moves) > 1:
            mixture = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=1e-12)[0]
            leap = mixture @ np.diff(outputs, axis=0)
            # Steps also shrink as nested groups' effects run apart without end, and mixing would
            # follow them there, against the direction of plain backfitting.
            if (leap / units) @ move > move @ move:
                outputs, moves = outputs[-1:], moves[-1:]
            else:
                coef = swept - leap / max(1.0, 4 * np.abs(leap / units).max())
    return Backfit(swept, dispersion, structures, changes)
