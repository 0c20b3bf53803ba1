"""Korn's simulations: the series of Appendix A and the book of Appendix B."""

import numpy as np
import pandas as pd

from claimzoo.errors import require_choice, require_whole
from claimzoo.numerics.arrays import Array

_STEP_VARIANCE, _NOISE_VARIANCE, _LARGE = 0.002, 0.003, 5


def korn(
    scenario: str = "no_outliers", *, series: int = 1, years: int = 10, seed: int | None = None
) -> pd.DataFrame:
    """Simulate the data of Korn (2018).

    Parameters
    ----------
    scenario : {"no_outliers", "outliers", "case_study"}, default "no_outliers"
        The two simulations behind Table 1, or section 9's book of immature loss ratios.
    series : int, default 1
        The number of independent series. The case study is always one book.
    years : int, default 10
    seed : int, optional

    Returns
    -------
    DataFrame
        For Table 1: ``series``, ``year``, ``observed`` and the ``true`` level. For the case
        study: ``segment``, ``subsegment``, ``year``, ``losses`` to date, ``premium``, the
        ``development`` factor to ultimate, and the ``true`` loss ratio before noise.
    """
    require_choice("scenario", scenario, ("no_outliers", "outliers", "case_study"))
    require_whole("series", series)
    require_whole("years", years, least=2)
    rng, shape = np.random.default_rng(seed), (series, years)
    if scenario == "case_study":
        if series != 1:
            raise ValueError("The case study is one book of six subsegments; leave series= out.")
        return _case_study(years, rng)
    step_df, noise_df = (6, 12) if scenario == "outliers" else (250, 250)
    steps = rng.standard_t(step_df, shape) * np.sqrt(_STEP_VARIANCE)
    for year in range(1, years):
        steps[:, year] = 0.1 * steps[:, year - 1] + np.sqrt(1 - 0.1**2) * steps[:, year]
    steps *= rng.uniform(size=shape) < 0.5
    noise = rng.standard_t(noise_df, shape) * np.sqrt(_NOISE_VARIANCE)
    if scenario == "outliers":
        for usual, chance, df, variance in (
            (steps, 0.05, 3, _STEP_VARIANCE),
            (noise, 0.1, 6, _NOISE_VARIANCE),
        ):
            is_large = rng.uniform(size=shape) < chance
            usual += is_large * rng.standard_t(df, shape) * np.sqrt(_LARGE * variance)
    true = 20 * np.exp(steps.cumsum(axis=1))
    number, period = np.indices(shape).reshape(2, -1) + 1
    observed = (true * np.exp(noise)).ravel()
    return pd.DataFrame(
        {"series": number, "year": period, "observed": observed, "true": true.ravel()}
    )


def _case_study(years: int, rng: np.random.Generator) -> pd.DataFrame:
    def walks(count: int, sd: float) -> Array:
        steps = rng.normal(0, sd, (count, years))
        steps[:, 1:] = 0.2 * steps[:, :-1] + np.sqrt(1 - 0.2**2) * steps[:, 1:]
        return steps.cumsum(axis=1)

    segments = rng.normal(0, 0.1, (3, 1)) + walks(3, 0.15)
    own = rng.normal(0, 0.1, (6, 1)) + walks(6, 0.1)
    true = 0.7 * np.exp(walks(1, 0.2) + segments.repeat(2, axis=0) + own)
    development = 3 ** (0.65 ** np.arange(years)[::-1])
    losses = 1000 * true * np.exp(rng.normal(0, 0.2 * development, true.shape)) / development
    subsegment, year = np.indices(true.shape).reshape(2, -1)
    return pd.DataFrame(
        {
            "segment": subsegment // 2 + 1,
            "subsegment": subsegment + 1,
            "year": year + 1,
            "losses": losses.ravel(),
            "premium": 1000.0,
            "development": development[year],
            "true": true.ravel(),
        }
    )
