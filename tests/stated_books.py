"""Fits whose parameters are known, and years simulated from them claim by claim with NumPy."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import claimzoo as cz
from claimzoo.inference.severity import NewLevels

SIGMA = 0.9


def poisson_fit():
    """One claim is expected for each unit of the column 'rate'."""
    table = pd.DataFrame({"n": [1, 1, 1], "rate": 1.0})
    return cz.Credibility(cz.Poisson("n", exposure="rate")).fit(table, "backfit", seed=1)


def lognormal_fit(median=1.0, sigma=SIGMA):
    scores = stats.zscore(stats.norm.ppf((np.arange(200) + 0.5) / 200))
    table = pd.DataFrame({"claim": median * np.exp(sigma * scores)})
    return cz.Mixture(cz.LogNormal("claim"), 1).fit(table, "em", seed=1)


def stated_sizes(year_sd=0.0, fixed=None):
    """A lognormal times the column 'scale' and an effect of each 'year'.

    With `fixed`, a share 'weight' of the losses is instead near that amount, whatever the scale.
    """
    fit = lognormal_fit()
    parts = [lognormal_fit(), *([lognormal_fit(fixed, 0.1)] if fixed else [])]

    def row_sizes(new, draws, above):
        scale = np.tile(new["scale"].to_numpy(float), (len(draws), 1))
        weight = new["weight"].to_numpy() * np.ones_like(scale) if fixed else 0 * scale
        years = [pd.factorize(new["year"])[0]] if year_sd else []
        return SimpleNamespace(
            parts=[each._row_sizes(new, draws, above).parts[0] for each in parts],
            is_scaled=[True, False][: len(parts)],
            pattern=np.arange(len(new)),
            new_levels=[NewLevels("year", each, np.full(len(draws), year_sd)) for each in years],
            scale=lambda at: scale[:, at],
            weights=lambda at: np.array([1 - weight, weight])[: len(parts), :, at],
        )

    fit._row_sizes = row_sizes
    return fit


def lognormal_shock(variation, size, rng):
    sd = np.sqrt(np.log1p(variation**2))
    return rng.lognormal(-(sd**2) / 2, sd, size)


def claim_by_claim(rows, rates, rng, year_sd=0.0, fixed=None, severity_shock=0.0, growth=1.0):
    """Return each claim's year and payment, given ``(years, rows)`` rates."""
    counts = rng.poisson(rates)
    year, row = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(rows))
    absent = {"deductible": 0, "limit": np.inf, "insured": np.inf, "above": 0, "weight": 0}
    own = {
        k: np.nan_to_num(np.broadcast_to(rows.get(k, v), len(rows)), nan=v)[row]
        for k, v in absent.items()
    }
    scale = rows["scale"].to_numpy()[row]
    if year_sd:
        level = pd.factorize(rows["year"])[0]
        effects = np.c_[rng.normal(0, year_sd, (len(rates), level.max() + 1)), np.zeros(len(rates))]
        scale = scale * np.exp(effects[year, level[row]])
    loss, left = np.empty(len(row)), np.arange(len(row))
    while left.size:
        loss[left] = scale[left] * rng.lognormal(0, SIGMA, left.size)
        other = left[rng.random(left.size) < own["weight"][left]]
        loss[other] = (fixed or 0) * rng.lognormal(0, 0.1, other.size)
        left = left[loss[left] < own["above"][left]]
    loss *= (
        lognormal_shock(severity_shock, len(rates), rng)[year]
        * np.broadcast_to(growth, len(rows))[row]
    )
    return year, np.clip(np.minimum(loss, own["insured"]) - own["deductible"], 0, own["limit"])


def figures(total, level=0.99):
    """Return the mean, sd, VaR and TVaR of one of claimzoo's totals, or of simulated years."""
    if hasattr(total, "tvar"):
        return np.array([total.mean(), total.sd(), total.quantile(level), total.tvar(level)])
    var = np.quantile(total, level)
    tvar = var + np.maximum(total - var, 0).mean() / (1 - level)
    return np.array([total.mean(), total.std(), var, tvar])
