"""The credibility table: each level's experience beside its manual rate and its estimate."""

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.rater import Rater
from claimzoo.credibility.rating import combine, expected_means
from claimzoo.credibility.rows import Rows
from claimzoo.credibility.wald import bounds
from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import Array, chunks


def credibility(rater: Rater, posterior: xr.Dataset, interval: float) -> pd.DataFrame:
    """Return each level's weight, experience and shrunk estimate, at its own mix of risks."""
    problem = rater.problem
    if not problem.groups:
        raise ValueError("This model has no groups, so nothing is given credibility.")
    portfolio, response = problem.portfolio, problem.response
    coef = rater.mean_coef
    is_logged, tables = portfolio.is_multiplicative, {}
    means = _cell_means(rater) if is_logged and rater.draws > 1 else None
    for at, (group, level) in enumerate(zip(problem.groups, portfolio.levels, strict=True)):
        weight = np.bincount(level, portfolio.weight)
        without = coef.copy()
        without[portfolio.blocks[at]] = 0.0
        others = portfolio.predictor(without)
        manual = (
            np.bincount(level, portfolio.weight * (np.exp(others) if is_logged else others))
            / weight
        )
        experience = np.bincount(level, portfolio.weight * portfolio.ratio) / weight
        if not is_logged:
            manual, experience = response.to_level(manual), response.to_level(experience)
        indicated = experience
        if is_logged and not response.is_discrete:
            relative = portfolio.weight * portfolio.ratio * np.exp(-others)
            indicated = manual * np.bincount(level, relative) / weight
        # The fixed coefficients move against the effects, so their uncertainty is carried along.
        mix = portfolio.mix(
            at, portfolio.weight * (np.exp(others).clip(1e-100) if is_logged else 1)
        )
        figures, factors = [], []
        own = np.bincount(level, portfolio.information(without, rater.spread.mean()))
        for some in chunks(len(group), rater.draws):
            moves = combine([rater.fixed, *rater.effects], mix[some]) - mix[some] @ coef
            if rater.draws == 1:
                variance = rater.wald.of_combinations(mix[some])
                variance += 0 * rater.wald.of_log_deviations[at]  # NaN at the boundary
                moves = np.vstack([moves, bounds(moves[0], variance, interval)])
            shift = coef[portfolio.blocks[at]][some] + moves
            estimate = manual[some] + shift if problem.is_linear else manual[some] * np.exp(shift)
            figures.append(
                pd.DataFrame(estimate.T, group.labels[some], ["mean", "lower", "upper"])
                if rater.draws == 1
                else summarise(estimate, group.labels[some], interval)
            )
            signal = rater.deviations[at] ** 2 * own[some]
            factors.append((signal / (1 + signal)).mean(axis=0))
        stored = posterior.get(f"{group.name}_credibility")
        shares = np.concatenate(factors) if stored is None else stored.to_numpy().ravel()
        columns = {
            "weight": weight,
            "experience": experience,
            "manual": manual,
            "indicated": indicated,
            "credibility": shares,
        }
        table = pd.concat([pd.DataFrame(columns, group.labels), pd.concat(figures)], axis=1)
        if means is not None:
            # A mean over draws exceeds the rate at the mean coefficients.
            loading = np.bincount(level, portfolio.weight * means) / weight / table["mean"]
            rates = ["manual", "mean", "lower", "upper"]
            table[rates] = table[rates].mul(loading, axis=0)
        tables[group.name] = table.rename(columns={"mean": "estimate"})
    return pd.concat(tables, names=["group", "level"])


def _cell_means(rater: Rater) -> Array:
    cells = rater.problem.portfolio
    ones = np.ones(len(cells.pattern))
    rows = Rows(cells.design, cells.pattern, cells.levels, cells.ratio, 0 * ones, ones)
    return expected_means([(rater, rows)])
