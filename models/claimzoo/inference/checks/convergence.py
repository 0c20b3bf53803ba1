"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others, 2021).

These are ArviZ's figures, and are tested equal to them. ArviZ takes one quantity at a time, which
for thousands of them lasts longer than the sampling. Here a block of quantities shares each step.
"""

import numpy as np
from scipy import fft, special

from claimzoo.numerics.arrays import Array

# Most autocorrelations die within so many lags, and then need no Fourier transform.
_SHORT_LAGS = 12


def convergence(draws: Array) -> Array:
    """Return R-hat and the bulk and tail ESS of each ``(quantity, chain, draw)``, as columns."""
    found = np.full((len(draws), 3), np.nan)
    is_valid = ~np.isnan(draws).any(axis=(1, 2))
    if draws.shape[-1] < 4 or not is_valid.any():
        return found
    draws = np.ascontiguousarray(draws[is_valid], dtype=float)
    with np.errstate(all="ignore"):
        halves = _split(draws)
        scores, ordered = _normal_scores(halves)
        whole = ordered if draws.shape[-1] % 2 == 0 else np.sort(draws.reshape(len(draws), -1))
        low, high = (_quantile(whole, each)[:, None, None] for each in (0.05, 0.95))
        tail = np.minimum(_ess((halves <= low) * 1.0), _ess((halves <= high) * 1.0))
        if draws.shape[1] == 1:  # Its halves stand for two chains.
            rhat = convergence(halves)[:, 0]
        else:
            middle = ordered.shape[1] // 2
            folded = np.abs(
                halves - ordered[:, middle - 1 : middle + 1].mean(axis=1)[:, None, None]
            )
            bulk, tails = _rhat(scores), _rhat(_normal_scores(folded)[0])
            rhat = np.where(tails > bulk, tails, bulk)
        found[is_valid] = np.column_stack([rhat, _ess(scores), tail])
    return found


def _split(draws: Array) -> Array:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _quantile(ordered: Array, probability: float) -> Array:
    below, share = divmod(probability * (ordered.shape[1] - 1), 1)
    return np.quantile(ordered[:, int(below) : int(below) + 2], share, axis=1)


def _normal_scores(draws: Array) -> tuple[Array, Array]:
    """Return the normal scores of each quantity's ranks, and its draws in order."""
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], np.argsort(flat)
    order += size * np.arange(len(flat))[:, None]
    ordered, scores = flat.take(order), np.empty(flat.size)
    by_half_rank = special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    scores[order] = by_half_rank[::2]
    # Tied draws share their mean rank. A rejected step makes a few in every quantity.
    row, place = np.nonzero(ordered[:, 1:] == ordered[:, :-1])
    if len(tied := row * size + place):
        starts = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        lengths = np.diff(starts, append=len(tied))
        shared = np.repeat(by_half_rank[2 * place[starts] + lengths], lengths)
        scores[order.flat[tied]] = scores[order.flat[tied + 1]] = shared
    return scores.reshape(draws.shape), ordered


def _rhat(draws: Array) -> Array:
    length = draws.shape[-1]
    between, within = draws.mean(axis=-1).var(axis=1, ddof=1), draws.var(axis=-1, ddof=1)
    return np.sqrt(between / within.mean(axis=1) + (length - 1) / length)


def _ess(draws: Array) -> Array:
    chains, length = draws.shape[1:]
    means = draws.mean(axis=-1)
    centred, between = draws - means[..., None], means.var(axis=1, ddof=1)
    lags = range(min(_SHORT_LAGS, length))
    sums = [np.vecdot(centred[..., : length - lag], centred[..., lag:]) for lag in lags]
    covariance = np.mean(sums, axis=-1).T / length
    time, is_cut = _correlation_time(covariance, between, length)
    if is_cut.any():
        padded = fft.next_fast_len(2 * length, real=True)
        spectrum = fft.rfft(centred[is_cut], padded)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
        whole = fft.irfft(power, padded)[:, :length] / length
        time[is_cut] = _correlation_time(whole, between[is_cut], length)[0]
    size = chains * length
    is_constant = draws.min(axis=(1, 2)) == draws.max(axis=(1, 2))
    return np.where(is_constant, size, size / np.maximum(time, 1 / np.log10(size)))


def _correlation_time(covariance: Array, between: Array, length: int) -> tuple[Array, Array]:
    """Sum Geyer's (1992) initial monotone sequence, and say where these lags were too few."""
    variance = covariance[:, :1]
    rho = 1 - (variance * length / (length - 1) - covariance) / (variance + between[:, None])
    rho[:, 0] = 1.0
    most = max((length - 3) // 2, 0)
    count = min(most + 1, rho.shape[1] // 2)
    even = rho[:, : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    is_positive = (pairs > 0).all(axis=1)
    last = np.where(is_positive, count - 1, (pairs > 0).argmin(axis=1))[:, None]
    summed = np.where(np.arange(count) < last, np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    final, final_pair = (np.take_along_axis(each, last, 1)[:, 0] for each in (even, pairs))
    time = 2 * summed - 1 + np.where((final > 0) | (final_pair >= 0), final, 0)
    return time, is_positive & (count <= most)
