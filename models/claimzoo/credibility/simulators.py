"""A portfolio shaped like Høiback's."""

from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import require_whole

# The thesis's data are private. Its factors and their numbers of levels are kept; the shares,
# and every effect, are made up.
_FACTORS: dict[str, dict[Any, float]] = {
    "age": {"<20": 1, "20-29": 6, "30-39": 12, "40-49": 17, "50-59": 22, "60+": 42},
    "insured_sum": {"low": 3, "medium-low": 3, "medium-high": 2, "high": 2},
    "rating": {rating: 2.0 ** -abs(rating) for rating in range(-6, 7)},
    "region": {f"R{region}": 9 - region for region in range(1, 8)},
    "object": {f"O{kind:02d}": 0.65**kind for kind in range(1, 16)},
}
_PARTS = {"frequency": (0.05, 0.5), "severity": (8_000.0, 0.4)}  # base, and objects' sd
_FIXED_SD = 0.2
_SHAPE = 1.5


def hoiback(policies: int = 100_000, *, seed: int | None = None) -> pd.DataFrame:
    """Simulate insured valuables, as in section 9.1 of Høiback (2022).

    Counts are Poisson and claims are gamma. ``age``, ``insured_sum``, ``rating`` and ``region``
    are fixed factors, and ``object`` is a group whose levels range from huge to thin.

    Parameters
    ----------
    policies : int, default 100000
    seed : int, optional

    Returns
    -------
    DataFrame
        The factors, ``duration``, ``claims`` and their total ``cost``, and each row's true
        ``frequency`` and ``severity``. ``attrs["truth"]`` has each part's log effects by level.
    """
    require_whole("policies", policies)
    rng, table = np.random.default_rng(seed), pd.DataFrame(index=range(policies))
    for factor, shares in _FACTORS.items():
        chances = np.array(list(shares.values()), dtype=float)
        codes = rng.choice(len(chances), policies, p=chances / chances.sum())
        table[factor] = pd.Categorical.from_codes(codes, list(shares))
    table["duration"] = np.minimum(rng.uniform(0.05, 2, policies), 1).round(3)
    truth: dict[str, dict[str, dict[str, float]]] = {}
    for part, (base, sd) in _PARTS.items():
        truth[part], table[part] = {}, base
        for factor in _FACTORS:
            levels = table[factor].cat.categories
            effects = rng.normal(0, sd if factor == "object" else _FIXED_SD, len(levels))
            effects -= effects[0] * (factor != "object")
            truth[part][factor] = dict(zip(map(str, levels), effects.tolist(), strict=True))
            table[part] *= np.exp(effects[table[factor].cat.codes])
    table["claims"] = rng.poisson(table["frequency"] * table["duration"])
    table["cost"] = rng.gamma(_SHAPE * table["claims"], table["severity"] / _SHAPE)
    table.attrs["truth"] = truth
    return table
