"""Expected values and log scores, with the effects that are still unseen integrated out.

Simulating them would make a new segment's premium hang on the seed, and would miss the far tail
in which a large, unusual segment's likelihood lies.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

from claimzoo.errors import DataWarning, warn
from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses import NegativeBinomial
from claimzoo.trend.baselines.standard_errors import Errors
from claimzoo.trend.forecasting.paths import Paths, Piece
from claimzoo.trend.noise import Noise
from claimzoo.trend.rows import TrendRows

# A mean holds exp(variance / 2), whose own mean over a posterior may be infinite. So no draw's
# logarithm of that loading may exceed the median draw's by more than this.
_MOST_LOADING = 1.0
_NEWTON_STEPS, _POINT_FIT_NODES = 12, 400


def expected(
    paths: Paths, rows: TrendRows, interval: float, errors: Errors | None, of_level: bool = False
) -> pd.DataFrame:
    """Return each row's expected value with its bounds; or its level, a lognormal's median."""

    def value(predictor: Array, piece: Piece) -> Array:
        if of_level:
            return paths.model.response.to_level(predictor)
        return paths.noise.mean(predictor, piece.dispersion, piece.weight)

    shifts = None if errors is None else errors.shifts(rows, interval)
    tables = []
    for piece in paths.pieces(rows):
        table = summarise(value(piece.predictor, piece).T, pd.Index(piece.rows), interval)
        if shifts is not None:
            table[["lower", "upper"]] = value(piece.predictor + shifts[piece.rows], piece)
        tables.append(table)
    table = pd.concat(tables).sort_index()
    if paths.method == "nuts" and paths.problem.saved_format > 1:
        table["mean"], uncapped = means(paths, rows, of_level)
        if unsteady := int((uncapped > 2 * np.abs(table["mean"])).sum()):
            warn(
                f"In {unsteady:,} of the rows the data leave the scatter so uncertain that a few "
                "extreme draws would set the mean. It was taken nearer the median scale, and may "
                "be too low. State a prior for the scales, or use the bounds.",
                DataWarning,
            )
    return table


def means(paths: Paths, rows: TrendRows, of_level: bool = False) -> Array:
    """Return each row's mean over the draws and all that is unseen; then the same uncapped."""
    found = np.empty((2, len(rows.period)))
    for piece, variance in paths.pieces_and_variances(rows):
        values = np.array([piece.predictor])
        if paths.noise.is_logged:
            loading = variance / 2
            if not of_level:
                loading += np.log(paths.noise.mean(np.zeros(1), piece.dispersion, piece.weight))
            most = np.median(loading, axis=1, keepdims=True) + _MOST_LOADING
            # The second cap only keeps the exponential from overflowing.
            values = np.exp(values + np.minimum(loading, np.array([most, most + 100])))
        found[:, piece.rows] = values.mean(axis=-1)
    return found


def log_scores(paths: Paths, rows: TrendRows, errors: Callable[[], Errors | None]) -> Array:
    """Return the log predictive density of rows that all have a value.

    A point fit's estimates are taken as known, except in a segment for which it has none.
    """
    scores, noise = np.empty(len(rows.value)), paths.noise
    for piece, variance in _with_variances(paths, rows, errors):
        value = rows.value[piece.rows, None]
        if variance.any():
            density = _over_normal(noise, value, piece, variance)
        else:
            density = noise.log_density(value, *piece[1:])
        scores[piece.rows] = special.logsumexp(density, axis=1) - np.log(density.shape[1])
    return scores


def _with_variances(
    paths: Paths, rows: TrendRows, errors: Callable[[], Errors | None]
) -> Iterator[tuple[Piece, Array]]:
    if paths.problem.saved_format == 1:
        yield from ((piece, np.zeros(1)) for piece in paths.pieces(rows))
        return
    is_new = rows.series >= len(paths.reader.tiers[-1])
    point = errors() if is_new.any() else None
    if point is None:
        yield from paths.pieces_and_variances(rows)
        return
    variance = np.nan_to_num(point.of_rows(rows)) ** 2 * is_new
    for piece in paths.pieces(rows):
        for some in chunks(len(piece.rows), _POINT_FIT_NODES):
            at, predictor, weight = piece.rows[some], piece.predictor[some], piece.weight[some]
            own = Piece(at, predictor, piece.dispersion, weight)
            yield own, variance[at, None].repeat(_POINT_FIT_NODES, axis=1)


def _over_normal(noise: Noise, value: Array, piece: Piece, variance: Array) -> Array:
    """Estimate each draw's log density, over a normal effect of this variance in the predictor.

    It is importance sampling with one point from that normal and one from the Laplace
    approximation of the effect given the value. The first covers an outlier, the second a far peak.
    """
    _, predictor, dispersion, weight = piece
    sd = np.sqrt(np.maximum(variance, 1e-200))
    mode, precision = np.zeros(variance.shape), noise.precision(dispersion, weight)
    for _ in range(1 if noise.is_gaussian else _NEWTON_STEPS):
        if noise.is_gaussian:
            peak, curvature = noise.response.to_predictor(value), precision
        else:
            peak, curvature = noise.expansion(value, predictor + mode)
            is_mixed = isinstance(noise.response, NegativeBinomial)
            curvature = curvature * (1 / (1 + dispersion * curvature) if is_mixed else precision)
        share = curvature * sd**2 / (1 + curvature * sd**2)
        move = share * (peak - predictor) - mode
        mode += move if noise.is_gaussian else np.clip(move, -1, 1)
    width = sd / np.sqrt(1 + curvature * sd**2)
    # Evenly spread normal points, in an order that is unrelated to the draws' own.
    draws = variance.shape[1]
    z = np.random.default_rng(0).permutation(special.ndtri((np.arange(draws) + 0.5) / draws))
    terms = []
    for effect in (sd * z, mode + width * z):
        odds = stats.norm.logpdf(effect, mode, width) - stats.norm.logpdf(effect, 0, sd)
        density = noise.log_density(value, predictor + effect, dispersion, weight)
        terms.append(density - np.logaddexp(0, odds))
    return np.logaddexp(*terms)
