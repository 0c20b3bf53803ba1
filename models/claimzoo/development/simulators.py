"""Squares of losses, simulated claim by claim, so that they follow no model of a triangle."""

import numpy as np
import pandas as pd

from claimzoo.errors import require_whole
from claimzoo.numerics.arrays import Array

_LAST_YEAR, _MEAN_CLAIM, _LOSS_RATIO = 2024, 8_000.0, 0.7


def simulated_squares(
    *, insurers: int = 1, years: int = 10, claims: int = 500, seed: int | None = None
) -> pd.DataFrame:
    """Simulate liability claims that are reported, reserved and settled over the years.

    Large claims take longer, and their first case reserves are too low. Insurers differ in size
    and speed, and share an inflation that wanders.

    Parameters
    ----------
    insurers : int, default 1
    years : int, default 10
        The number of accident years, which end in 2024, and of lags.
    claims : int, default 500
        A typical insurer's claims in a year.
    seed : int, optional

    Returns
    -------
    DataFrame
        ``insurer``, ``year``, ``lag``, cumulative ``paid`` and ``reported``, and ``premium``. The
        cells with ``year + lag <= 2025`` are the triangle, and the others are its outcome.
    """
    require_whole("insurers", insurers)
    require_whole("years", years, least=3, most=100)
    require_whole("claims", claims)
    rng, parts = np.random.default_rng(seed), []
    prices = np.exp(rng.normal(0.02, 0.02, 2 * years).cumsum())
    year, lag = np.indices((years, years)).reshape(2, -1)
    for insurer in range(insurers):
        volume = claims * rng.lognormal(0, 0.7 * (insurers > 1)) * 1.03 ** np.arange(years)
        counts = rng.poisson(volume * np.exp(rng.normal(0, 0.05, years).cumsum()))
        paid, reported = _squares(np.repeat(np.arange(years), counts), years, prices, rng)
        premium = volume * _MEAN_CLAIM * prices[2 : years + 2] / _LOSS_RATIO
        keys = {"insurer": insurer + 1, "year": _LAST_YEAR - years + 1 + year, "lag": lag + 1}
        amounts = {"paid": paid.ravel(), "reported": reported.ravel(), "premium": premium[year]}
        parts.append(pd.DataFrame(keys | {name: each.round() for name, each in amounts.items()}))
    return pd.concat(parts, ignore_index=True)


def _squares(origin: Array, years: int, prices: Array, rng: np.random.Generator) -> Array:
    """Return one insurer's cumulative paid and reported amounts, from each claim's origin."""
    count, lags = len(origin), np.arange(years)
    size = rng.lognormal(-0.5 * 1.3**2, 1.3, count)
    slowness = rng.lognormal(0, 0.2) * np.exp(rng.normal(0, 0.03, years).cumsum())[origin]
    notified = rng.uniform(size=count) + rng.exponential(0.5, count)
    settled = notified + rng.gamma(2, 0.7 * slowness * size**0.25)
    cost = _MEAN_CLAIM * size * prices[origin + np.minimum(settled, years).astype(int)]
    progress = (lags + 1 - notified[:, None]) / (settled - notified)[:, None]
    is_open, is_settled = (progress > 0) & (progress < 1), progress >= 1
    paid = cost[:, None] * (is_settled + 0.3 * progress * is_open)
    error = rng.normal(-0.3, 0.6, (count, 1)) * (1 - progress.clip(0, 1))
    reported = paid + (cost[:, None] - paid) * np.exp(error) * is_open
    squares = np.zeros((2, years, years))
    for square, amounts in zip(squares, (paid, reported), strict=True):
        np.add.at(square, origin, amounts)
    return squares
