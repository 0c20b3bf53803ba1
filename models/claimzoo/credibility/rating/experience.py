"""The credibility table: each level's experience beside its manual rate and its estimate."""

import numpy as np
import pandas as pd

from claimzoo.credibility.baselines.standard_errors import bounds
from claimzoo.credibility.cells.statistics import variance_power
from claimzoo.credibility.rating.premiums import combine, expected_means
from claimzoo.credibility.rating.rater import Rater
from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import chunks


def credibility(rater: Rater, interval: float) -> pd.DataFrame:
    """Return each level's weight, experience and shrunk estimate, at its own mix of risks."""
    problem = rater.problem
    if not problem.portfolio.is_group.any():
        raise ValueError("This model has no groups, so nothing is given credibility.")
    portfolio, response = problem.portfolio, problem.response
    coef = rater.mean_coef
    is_logged, tables = portfolio.is_multiplicative, {}
    means = expected_means([(rater, portfolio.risks)]) if is_logged and rater.draws > 1 else None
    for at in map(int, np.flatnonzero(portfolio.is_group)):
        group, level = problem.terms[at], portfolio.risks.levels[at]
        weight = np.bincount(level, portfolio.weight)
        without = coef.copy()
        without[portfolio.blocks[at]] = 0.0
        others = portfolio.predictor(without)
        at_manual = portfolio.weight * (np.exp(others) if is_logged else others)
        manual = np.bincount(level, at_manual) / weight
        experience = np.bincount(level, portfolio.weight * portfolio.ratio) / weight
        if not is_logged:
            manual, experience = response.to_level(manual), response.to_level(experience)
        indicated = experience
        if is_logged and not response.is_discrete:
            say = portfolio.weight * np.exp((2 - variance_power(response)) * others)
            relative = say * portfolio.ratio * np.exp(-others)
            indicated = manual * np.bincount(level, relative) / np.bincount(level, say)
        # The fixed coefficients move against the effects, so their uncertainty is carried along.
        mix = portfolio.mix(at, at_manual.clip(1e-100) if is_logged else portfolio.weight)
        figures, factors = [], []
        own = np.bincount(level, portfolio.information(without, rater.dispersion.mean()))
        for some in chunks(len(group), rater.draws):
            moves = combine([rater.fixed, *rater.effects], mix[some]) - mix[some] @ coef
            moves += np.log(rater.loading / rater.loading.mean())
            if rater.draws == 1:
                variance = rater.wald.of_combinations(mix[some])
                variance += problem.excess.log_variance if problem.excess else 0.0
                variance += 0 * rater.wald.of_log_sds[at]  # NaN at the boundary
                moves = np.vstack([moves, bounds(moves[0], variance, interval)])
            shift = coef[portfolio.blocks[at]][some] + moves
            estimate = manual[some] + shift if problem.is_linear else manual[some] * np.exp(shift)
            figures.append(
                pd.DataFrame(estimate.T, group.labels[some], ["mean", "lower", "upper"])
                if rater.draws == 1
                else summarise(estimate, group.labels[some], interval)
            )
            signal = rater.sds[at] ** 2 * own[some]
            factors.append((signal / (1 + signal)).mean(axis=0))
        stored = rater.posterior.get(f"{group.name}_credibility")
        shares = np.concatenate(factors) if stored is None else stored.to_numpy().ravel()
        table = pd.DataFrame({"weight": weight, "experience": experience}, group.labels)
        table = table.assign(manual=manual, indicated=indicated, credibility=shares)
        table = pd.concat([table, pd.concat(figures)], axis=1)
        # Capped experience is loaded as the premiums are, so that the columns can be compared.
        rates = ["experience", "manual", "indicated", "mean", "lower", "upper"]
        table[rates] *= rater.loading.mean()
        if means is not None:
            # A mean over draws exceeds the rate at the mean coefficients.
            loading = np.bincount(level, portfolio.weight * means) / weight / table["mean"]
            rates = ["manual", "mean", "lower", "upper"]
            table[rates] = table[rates].mul(loading, axis=0)
        tables[group.name] = table.rename(columns={"mean": "estimate"})
    return pd.concat(tables, names=["group", "level"])
