"""A table of layer prices beside what the claims themselves put in those layers.

A high layer's burning cost rests on a few claims, so it may be far from a right price. The fair
test is the range of the burning costs of tables that are simulated from the fit, with each claim
under its own covariates, truncation point and limit.
"""

import numpy as np
import pandas as pd

from claimzoo.inference.intervals import tails
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.validation.experience import terms_in_layer
from claimzoo.numerics.arrays import Array

DRAWS, _TABLES = 200, 2_000
_MOST_LAYERS, _MOST_CLAIMS = 8, 500


def round_layers(amounts: Array) -> tuple[Array, Array]:
    """Return the attachments and limits of a tower of round layers over the largest claims."""
    top = np.sort(amounts[amounts > 0])[-int(np.clip(len(amounts) / 5, 1, _MOST_CLAIMS)) :]
    if not top.size:
        return top, top
    powers = np.arange(np.floor(np.log10(top[0])) - 1, np.log10(top[-1]) + 2)
    for steps in ([1, 2, 5], [1, 3], [1]):
        edges = np.array([float(f"{step}e{power:.0f}") for power in powers for step in steps])
        last = np.searchsorted(edges, top[-1])
        edges = edges[min(np.searchsorted(edges, top[0]), last - 1) : last + 1]
        if len(edges) <= _MOST_LAYERS + 1:
            break
    return edges[:-1], np.diff(edges)


def against_burning_cost(
    claims: Claims,
    severity: Severity,
    layers: tuple[Array, Array],
    interval: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return a row for each layer, given their starts and ends. Costs are per claim."""
    (starts, ends), size, prices = layers, len(claims.amount), []
    for low, high in zip(starts, ends, strict=True):
        terms, repeats = terms_in_layer(claims, severity, low, high)
        capped = np.minimum(low, terms.limit), np.minimum(high, terms.limit), terms.threshold
        prices.append((severity.at(terms.pattern).layer(*capped) @ repeats).mean() / size)
    burnt = _in_layers(claims.amount, starts, ends).sum(axis=0) / size
    totals = _simulated_totals(claims, severity, starts, ends, rng)
    lower, upper = np.quantile(totals / size, tails(interval), axis=0)
    table = {"claims": (claims.amount[:, None] > starts).sum(axis=0), "burning_cost": burnt}
    table |= {"price": np.array(prices), "lower": lower, "upper": upper}
    is_inside = (lower <= burnt * (1 + 1e-9)) & (burnt <= upper * (1 + 1e-9))
    return pd.DataFrame(table | {"inside": is_inside})


def _simulated_totals(
    claims: Claims, severity: Severity, starts: Array, ends: Array, rng: np.random.Generator
) -> Array:
    """Return each layer's total in each table. Only the claims that reach a layer are drawn."""
    terms, repeats = claims.distinct_terms(len(claims.amount))
    floor = np.maximum(terms.threshold, starts.min(initial=np.finfo(float).max))
    each = _TABLES // len(severity)
    totals = np.zeros((len(severity), each, len(starts)))
    for draw, own in enumerate(totals):
        one = severity[draw : draw + 1]
        rows = one.at(terms.pattern)
        chance = np.minimum(rows.sf(floor, inclusive=True) / rows.survival_to(terms.threshold), 1)
        counts = rng.binomial(repeats, chance, (each, len(repeats)))
        table, term = (np.repeat(at, counts[counts > 0]) for at in counts.nonzero())
        amount = terms.take(term)._replace(threshold=floor[term]).simulate(one, rng)[0]
        np.add.at(own, table, _in_layers(amount, starts, ends))
    return totals.reshape(len(severity) * each, len(starts))


def _in_layers(amounts: Array, starts: Array, ends: Array) -> Array:
    return np.clip(amounts[:, None], starts, ends) - starts
