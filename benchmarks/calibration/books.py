"""Simulated portfolios of many sizes and units, with their truths, for the study of defaults.

The truths come from ranges that an actuary meets, and not from the default priors. The
simulations use only NumPy and SciPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

import claimzoo as cz


class Book(NamedTuple):
    """A table, its model, and what a fit should find."""

    kind: str
    model: object
    table: pd.DataFrame
    parameters: dict
    figure: np.ndarray  # the true value of what an actuary reads from the fit
    bounds: Callable  # of that figure, given a fit and the interval's probability


def between(rng, low, high, size=None):
    """Return values that are uniform on the logarithmic scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def money(rng):
    """Return a typical claim, in units from millions to lira."""
    return rng.choice([0.002, 1.0, 3e3, 5e9]) * between(rng, 0.5, 2)


def year(rng):
    """Return one year of exposure, in thousands of years, years or days."""
    return rng.choice([1e-3, 1.0, 365.0])


def counts(rng, mean, dispersion):
    return rng.poisson(mean * (rng.gamma(1 / dispersion, dispersion) if np.any(dispersion) else 1))


def predicted(new):
    return lambda fit, interval: fit.predict(new, interval=interval, seed=1)[["lower", "upper"]].T


def hmm(number, rng):
    """A portfolio's monthly series or a panel of policies; the figure is next period's premium."""
    is_panel, has_amount = number % 3 == 2, number % 2 == 1
    if is_panel:
        policies, periods = rng.choice([40, 120] if has_amount else [100, 500, 5000]), 4
        states, lowest, gaps = 2, between(rng, 0.05, 1), between(rng, 2, 6, 1)
    else:
        policies, periods, states = 1, rng.choice([24, 60, 180]), rng.choice([2, 2, 2, 3])
        lowest, gaps = between(rng, 0.5, 3000), between(rng, 1.3, 3, states - 1)
    stay, unit = rng.uniform(0.7, 0.95, states), year(rng)
    transition = np.where(np.eye(states), stay, (1 - stay) / (states - 1)).T
    initial = rng.dirichlet(np.full(states, 4.0))
    state = np.empty((policies, periods), dtype=int)
    state[:, 0] = rng.choice(states, policies, p=initial)
    for period in range(1, periods):
        chances = transition[state[:, period - 1]].cumsum(axis=1)
        state[:, period] = (rng.uniform(size=(policies, 1)) > chances).sum(axis=1)
    state, (policy, period) = state.ravel(), np.indices(state.shape).reshape(2, -1)
    young = (policy % 3 == 0) * 1.0
    table = pd.DataFrame({"policy": policy, "period": period, "young": young, "exposure": unit})

    rate, slope = lowest * np.cumprod([1, *gaps]), rng.normal(0, 0.4) * is_panel
    truth = {"transition": transition, "initial": initial, "count_rate": rate / unit}
    family, dispersion = cz.Poisson, np.zeros(states)
    if is_panel:
        truth["count_coef"] = [slope]
    elif rng.uniform() < 0.5:
        family, dispersion = cz.NegativeBinomial, between(rng, 0.005, 0.2, states)
        truth["count_dispersion"] = dispersion
    mean = rate[state] * np.exp(slope * (young - young.mean()))
    table["claims"] = claims = counts(rng, mean, dispersion[state])
    if has_amount:
        size = truth["amount_mean"] = money(rng) * between(rng, 1, 2, states)
        shape = truth["amount_shape"] = between(rng, 0.5, 3, states)
        table["cost"] = rng.gamma(shape[state] * claims, size[state] / shape[state])
    model = cz.HMM(
        family("claims ~ young" if is_panel else "claims", exposure="exposure"),
        cz.Gamma("cost", claims="claims") if has_amount else None,
        states=states,
        time="period",
        policy="policy",
        shared_slopes=is_panel,
    )
    new = table[(period == 0) & (policy < 10)].assign(period=periods)
    premium = model.fit(table, "given", parameters=truth, progress=False).predict(new)["mean"]
    kind = "panel" if is_panel else f"series, {states} states"
    return Book(kind, model, table, truth, premium.to_numpy(), predicted(new))


def credibility(number, rng):
    """Regions, at times crossed with brands; the figure is each region's premium."""
    family = (cz.Poisson, cz.Gamma, cz.NegativeBinomial, cz.LogNormal)[number % 4]
    sizes = {"region": rng.choice([5, 20, 80])} | ({"brand": 6} if number % 3 == 0 else {})
    rows = np.arange(sizes["region"] * 6)
    table = pd.DataFrame({"region": rows // 6, "brand": rows % 6})
    table["young"] = rng.permutation(rows % 3 == 0) * 1.0
    scale = rng.choice([1.0, 1e5])
    table["value"] = scale * rng.normal(3, 1, len(rows))
    truth = {"coef": rng.normal(0, [0.4, 0.2 / scale])}
    covariates = table[["young", "value"]]
    predictor = (covariates - covariates.mean()).to_numpy() @ truth["coef"]
    for group, levels in sizes.items():
        deviation = truth[f"{group}_sd"] = between(rng, 0.05, 0.6)
        effects = truth[f"{group}_effect"] = rng.normal(0, deviation, levels)
        predictor += effects[table[group]]
    volume = between(rng, 0.3, 300) * rng.lognormal(0, 1, sizes["region"])[table["region"]]
    terms, loading = "~ young + value", 1.0
    if family in (cz.Poisson, cz.NegativeBinomial):
        frequency, unit, dispersion = between(rng, 0.002, 0.5), year(rng), 0.0
        level = truth["rate"] = frequency / unit
        table["exposure"] = volume / level
        if family is cz.NegativeBinomial:
            dispersion = truth["dispersion"] = between(rng, 0.02, 1)
        table["claims"] = counts(rng, volume * np.exp(predictor), np.full(len(rows), dispersion))
        response = family(f"claims {terms}", exposure="exposure")
    else:
        level, claims = money(rng), 1 + rng.poisson(volume)
        if family is cz.Gamma:
            truth["mean"], truth["shape"] = level, (shape := between(rng, 0.4, 4))
            average = rng.gamma(shape * claims) / (shape * claims)
        else:
            truth["median"], truth["sigma"] = level, (sigma := rng.uniform(0.4, 1.5))
            average, loading = rng.lognormal(0, sigma / np.sqrt(claims)), np.exp(sigma**2 / 2)
        table["claims"], table["cost"] = claims, claims * level * np.exp(predictor) * average
        response = family(f"cost {terms}", claims="claims")
    new = table.iloc[::6].assign(exposure=1.0, claims=1)
    premium = level * loading * np.exp(predictor[::6])
    model = cz.Credibility(response, list(sizes))
    return Book(family.__name__, model, table, truth, premium, predicted(new))


def trend(number, rng):
    """One line or several; the figure is each line's expected level next year."""
    family = (cz.LogNormal, cz.Poisson, cz.Gamma, cz.Normal, cz.Tweedie)[number % 5]
    lines, years = ((1, 6), (1, 10), (1, 30), (3, 8), (6, 10))[rng.integers(5)]
    is_robust = number % 4 != 3

    def widths(shape):
        # Under the default preset a scale is that of a Student-t with 4 degrees of freedom.
        return rng.gamma(2, 1 / 2, shape) ** -0.5 if is_robust else np.ones(shape)

    def walks(count, scale):
        steps = scale * widths((count, years + 1)) * rng.normal(size=(count, years + 1))
        return steps.cumsum(axis=1) - steps[:, :1]

    sizes = {"step_scale": between(rng, 0.02, 0.15)}
    path, volatility = walks(1, sizes["step_scale"]), np.ones((lines, 1))
    if lines > 1:
        sizes["line_step_scale"] = between(rng, 0.01, 0.1)
        sizes["line_level_scale"] = between(rng, 0.05, 0.5)
        volatility = rng.lognormal(0, 0.3 * is_robust, (lines, 1))
        own = volatility * walks(lines, sizes["line_step_scale"])
        own -= own[:, :years].mean(axis=1, keepdims=True)
        path = path + own + rng.normal(0, sizes["line_level_scale"], (lines, 1))
    level, noise = money(rng), between(rng, 0.03, 0.4)
    volume = rng.lognormal(0, 0.5, (lines, 1)) * np.ones(years + 1)
    weight = volume / (volatility * widths(path.shape)) ** 2
    mean, truth, options = level * np.exp(path), dict(sizes), {"weights": "volume"}
    if family is cz.Poisson:
        level = between(rng, 0.002, 0.5) / year(rng)
        mean, volume = level * np.exp(path), volume * between(rng, 2, 5000) / level
        value, options = rng.poisson(mean * volume), {"exposure": "volume"}
    elif family is cz.Normal:
        mean = level * (1 + path)
        truth = {name: level * size for name, size in (sizes | {"sigma": noise}).items()}
        value = rng.normal(mean, level * noise / np.sqrt(weight))
    elif family is cz.LogNormal:
        truth["sigma"], value = noise, mean * rng.lognormal(0, noise / np.sqrt(weight))
    elif family is cz.Gamma:
        truth["shape"] = noise**-2
        value = mean * rng.gamma(weight / noise**2, noise**2 / weight)
    else:
        # At power 1.5, a Poisson number of exponential claims.
        truth["dispersion"], options["power"] = noise**2 * level**0.5, 1.5
        size = truth["dispersion"] / weight * mean**0.5 / 2
        value = rng.gamma(rng.poisson(mean / size), size)
    line, period = np.indices(path.shape).reshape(2, -1)
    columns = {"line": line, "year": period, "volume": volume.ravel(), "value": value.ravel()}
    table = pd.DataFrame(columns)
    model = cz.Trend(
        family("value", **options),
        time="year",
        segments=["line"] * (lines > 1),
        preset="robust" if is_robust else "normal",
    )
    # With so large a weight, a lognormal's mean is its level.
    new = table[period == years].assign(volume=1.0 if family is cz.Poisson else 1e12)
    kind = f"{family.__name__}, {model.preset}"
    return Book(kind, model, table[period < years], truth, mean[:, -1], predicted(new))


def mixture(number, rng):
    """Attritional and larger claims, at times cut off at both ends; the figure is the 99% claim."""
    family, components = (cz.LogNormal, cz.Gamma)[number % 2], rng.choice([2, 2, 3])
    claims = rng.choice([60, 300, 3000])
    level = money(rng) * np.cumprod([1, *between(rng, 2, 15, components - 1)])
    weight = np.cumprod([1, *rng.uniform(0.15, 1, components - 1)])
    weight /= weight.sum()
    if family is cz.LogNormal:
        sigma = rng.uniform(0.3, 1.1, components)
        truth, parts = {"median": level, "sigma": sigma}, stats.lognorm(sigma, scale=level)
    else:
        shape = between(rng, 1, 10, components)
        truth, parts = {"mean": level, "shape": shape}, stats.gamma(shape, scale=level / shape)

    def quantile(probability):
        def gap(log_amount):
            return weight @ parts.cdf(np.exp(log_amount)) - probability

        return np.exp(optimize.brentq(gap, np.log(level[0]) - 20, np.log(level[-1]) + 20))

    losses = parts.rvs((claims, components), rng)
    losses = losses[np.arange(claims), rng.choice(components, claims, p=weight)]
    terms, hidden = {}, 0.0
    if number % 3 == 2:
        hidden = rng.uniform(0.05, 0.25)
        terms = {"truncated_below": quantile(hidden), "censored_above": quantile(0.997)}
        losses = np.minimum(losses[losses > terms["truncated_below"]], terms["censored_above"])

    def bounds(fit, interval):
        draws = fit.thin(1000).quantile(0.99, above=terms.get("truncated_below"))
        return np.quantile(draws, [0.5 - interval / 2, 0.5 + interval / 2])

    kind = f"{components} components" + ", deductible and limit" * bool(terms)
    model, table = cz.Mixture(family("claim"), components, **terms), pd.DataFrame({"claim": losses})
    figure = np.array([quantile(1 - 0.01 * (1 - hidden))])
    return Book(kind, model, table, truth | {"weight": weight}, figure, bounds)


BOOKS = {"HMM": hmm, "Credibility": credibility, "Trend": trend, "Mixture": mixture}
