"""Where the data contradict a trend, or cannot support its forecast."""

import numpy as np
import pandas as pd

from claimzoo.display import number
from claimzoo.inference.checks.misfits import Fitted, check
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Count, Gamma, LogNormal, Poisson
from claimzoo.trend.forecasting import predictions
from claimzoo.trend.forecasting.paths import Paths
from claimzoo.trend.rows import TrendReader, TrendRows

_BEYOND, _HORIZON = 3.0, 3
_DRAWS, _FEW_DRAWS, _TESTED_DRAWS = 400, 100, 9
_NEARLY_NORMAL, _NAMED = 100, 5
# In standard errors of the steps' autocorrelation. Large steps need less, being unlikely anyway.
_REVERSING, _REVERSING_IF_LARGE, _LARGE_STEP = -2.5, -1.5, 0.2
_DISCOUNTED_WEIGHT, _DISCOUNTED_SHARE = 1 / 3, 1 / 3
# Of the book's mean: the price of a claim-free series, and of a claim-free row.
_CHEAP_SERIES, _CHEAP_ROW = 0.1, 0.01


def find(paths: Paths, parameters: int) -> list[str]:
    """Return a message for each misfit. `parameters` is the number that a point fit used up."""
    paths = paths.thinned(_DRAWS)
    checks = (_triangle, _walk_on_noise, _discounted, _priced_at_zero, _far_forecast)
    return list(filter(None, [_scatter(paths, parameters), *(each(paths) for each in checks)]))


def beyond_experience(paths: Paths, rows: TrendRows, mean: Array) -> str | None:
    """Return a message if expected values lie far outside all that their series have seen."""
    reader, ratio = paths.reader, paths.problem.scales.ratio
    # A thin series may fairly be priced near its parent, so its fitted levels count as seen.
    level = paths.model.response.per_unit(_fitted(paths, of_level=True), reader.rows.offset)
    # A new segment is held against the whole book, which takes the last place.
    low, high = np.full((2, len(reader.tiers[-1]) + 1), [[np.inf], [-np.inf]])
    for series in (reader.rows.series, np.full(len(ratio), -1)):
        np.fmin.at(low, series, np.fmin(ratio, level))
        np.fmax.at(high, series, np.fmax(ratio, level))
    low, high = (each.take(rows.series, mode="clip") for each in (low, high))
    with np.errstate(invalid="ignore"):
        rate = paths.model.response.per_unit(mean, rows.offset)
    if paths.noise.is_logged:
        is_far = (rate > _BEYOND * high) | (rate < low / _BEYOND)
    else:
        least = paths.problem.scales.unit / _BEYOND  # for a series that has stayed near zero
        margin = np.maximum((_BEYOND - 1) * np.maximum(high - low, np.abs(high)), least)
        is_far = (rate > high + margin) | (rate < low - margin)
    if not is_far.any():
        return None
    at = np.flatnonzero(is_far)[np.argmin(rows.period[is_far])]
    period, others = reader.labels(rows.period[at] + 1)[-1], int(is_far.sum()) - 1
    return (
        f"The expected {paths.model.response.column!r} is far beyond all experience: "
        f"{number(rate[at])}{_of_series(reader, rows.series[at])} in {period}, where the past ran "
        f"from {number(low[at])} to {number(high[at])}"
        f"{' per unit' * bool(reader.rows.offset.any())}"
        f"{f', and likewise in {others:,} more rows' * bool(others)}. It rests on extrapolation "
        "or on the priors. Shorten the horizon, check the covariates, or use reversion= or a "
        "tighter prior on the steps."
    )


def _of_series(reader: TrendReader, series: int) -> str:
    labels = reader.tiers[-1].labels
    name = repr(labels[series]) if series < len(labels) else "a new segment"
    return f" for {name}" * bool(reader.model.segments)


def _fitted(paths: Paths, of_level: bool = False) -> Array:
    """Return the fitted rows' expected values, from a few of the draws."""
    return predictions.means(paths.thinned(_FEW_DRAWS), paths.reader.rows, of_level)[0]


def _scatter(paths: Paths, parameters: int) -> str | None:
    """Test a count's or a gamma's dispersion, or a lognormal's mean, about the fitted levels.

    Residuals about a posterior draw are a sample of the noise, so they need no leverage.
    """
    response, rows, is_point = paths.model.response, paths.reader.rows, paths.method != "nuts"
    has_outliers = paths.noise.df is not None and paths.noise.df < _NEARLY_NORMAL
    if has_outliers or not isinstance(response, Count | Gamma | LogNormal):
        return None
    few = paths.thinned(_TESTED_DRAWS)
    predictor, weight = np.empty((2, len(rows.value), few.draws))
    for piece in few.pieces(rows):
        predictor[piece.rows], weight[piece.rows] = piece.predictor, piece.weight
    counted = 1.0 - (paths.problem.absurd & is_point)
    leverage = min(parameters / len(rows.value), 1.0) * is_point
    remedy = "Or use shocks=True, if whole periods are unusual." * response.is_discrete
    dispersions = few.value(str(response.dispersion_name), 1.0)[0]
    findings = [
        check(response, Fitted(rows.value, *each, counted, leverage), remedy)
        for each in zip(predictor.T, dispersions, weight.T, strict=True)
    ]
    typical = sorted(findings, key=lambda each: each.p)[len(findings) // 2]
    # A smoother that follows its rows closely leaves small residuals whatever the family.
    is_overfit = is_point and typical.figure < 1 and not isinstance(response, LogNormal)
    return None if is_overfit else typical.message


def _far_forecast(paths: Paths) -> str | None:
    """Carry each series' last row into the next periods."""
    reader, rows = paths.reader, paths.reader.rows
    order = np.lexsort((rows.weight, *rows.design.T, rows.across, rows.period, rows.series))
    last = order[np.diff(rows.series[order], append=-1) != 0]
    future = rows.take(last.repeat(_HORIZON))
    future = future._replace(period=reader.periods + np.tile(np.arange(_HORIZON), len(last)))
    if reader.model.drift:
        future.design[:, -1] = reader.centred(future.period)
    return beyond_experience(paths, future, predictions.means(paths, future)[0])


def _walk_on_noise(paths: Paths) -> str | None:
    """A walk that follows independent noise undoes each step with the next."""
    model = paths.model
    if paths.method != "nuts" or model.reversion:
        return None
    for each in paths.components:
        has_shocks = any(c.kind == "shock" and c.tier == each.tier for c in paths.components)
        if each.kind != "step" or has_shocks or each.shape[1] < 4:
            continue
        steps = paths.value(each.name).reshape(*each.shape[:2], -1)
        # Capped, so that one spike does not decide, and by each segment's own size.
        steps = np.clip(steps / np.median(np.abs(steps), axis=1, keepdims=True), -3, 3)
        products = (steps[:, 1:] * steps[:, :-1]).sum(axis=(0, 1))
        correlation = np.mean(products / (steps**2).sum(axis=(0, 1)))
        is_large = paths.noise.is_logged and paths.value(f"{each.name}_scale").mean() > _LARGE_STEP
        limit = _REVERSING_IF_LARGE if is_large else _REVERSING
        if correlation * np.sqrt(each.size) < limit and correlation < -0.15:
            remedy = "NegativeBinomial or " * isinstance(model.response, Poisson)
            return (
                f"The walk is following noise: each {each.name} tends to be undone by the next "
                f"(autocorrelation {correlation:.2f}), so forecasts lean on the last period and "
                f"widen too fast. The periods have more dispersion than a {model.response.title} "
                f"allows. Use {remedy}shocks=True, or seasons= if the pattern repeats."
            )
    return None


def _discounted(paths: Paths) -> str | None:
    """Outliers that hold much of the cost are the tail of a skewed loss, and not errors."""
    rows, noise = paths.reader.rows, paths.noise
    if noise.df is None or (rows.value < 0).any() or not rows.value.any():
        return None
    kept = np.empty(len(rows.value))
    for piece in paths.pieces(rows):
        kept[piece.rows] = noise.kept(rows.value[piece.rows, None], *piece[1:]).mean(axis=1)
    response = paths.model.response
    is_total = response.claims_column and not getattr(response, "average", False)
    volume = rows.weight ** (not is_total and not getattr(response, "exposure", None))
    excess, is_discounted = volume * (rows.value - _fitted(paths)), kept < _DISCOUNTED_WEIGHT
    share = min(excess.sum(), excess[is_discounted].sum()) / (volume @ rows.value)
    if share < _DISCOUNTED_SHARE:
        return None
    return (
        f"The fit leaves out {share:.0%} of the total of {paths.model.response.column!r}, because "
        "it discounts the largest values as outliers. If they are real, its means are that much "
        "too low: use preset='normal' with a Gamma or Tweedie, or load for the tail separately."
    )


def _priced_at_zero(paths: Paths) -> str | None:
    reader, rows, scales = paths.reader, paths.reader.rows, paths.problem.scales
    if paths.method == "nuts" or (rows.value < 0).any() or (rows.value > 0).all():
        return None
    rate = paths.model.response.per_unit(_fitted(paths), rows.offset)
    rate /= np.average(scales.ratio, weights=scales.volume) or 1.0
    is_claim_free = np.bincount(rows.series, rows.value)[rows.series] == 0
    is_cheap = (rows.value == 0) & (rate < np.where(is_claim_free, _CHEAP_SERIES, _CHEAP_ROW))
    if not is_cheap.any():
        return None
    places = [f"{is_cheap.sum():,} claim-free row{'s' * (int(is_cheap.sum()) > 1)}"]
    if reader.model.segments:
        names = reader.tiers[-1].labels[np.unique(rows.series[is_cheap])]
        more = f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
        places.append(f"of {', '.join(map(repr, names[:_NAMED]))}{more}")
    for at in np.flatnonzero(reader.design.is_dummy):
        column = rows.design[:, 1 + at]
        for name, members in (("with", column > column.min()), ("without", column < column.max())):
            if members.any() and is_cheap[members].all():
                places.append(f"{name} {reader.design.slopes[at]}")
    return (
        f"The fit prices {' '.join(places)} at about zero: down to "
        f"{max(rate[is_cheap].min(), 0):.1g} times the book's mean. No claims is weak evidence of "
        "no risk. Use NUTS, or merge them with their neighbours."
    )


def _triangle(paths: Paths) -> str | None:
    """In a triangle each later period reaches one step less far along the second axis."""
    if paths.model.second_axis is None:
        return None
    rows = paths.reader.rows
    furthest = pd.Series(rows.across).groupby(rows.period).max().to_numpy()
    latest = furthest[-min(len(furthest), len(paths.reader.axis)) :]
    if len(latest) < 3 or latest[-1] > 0 or not (np.diff(latest) < 0).all():
        return None
    return (
        f"The table is a triangle in {paths.model.second_axis!r}. A walk along development ages "
        "does not follow a falling payment pattern, and overstates the reserve. Develop the "
        "losses first, with cape_cod_weights, and fit the loss ratios."
    )
