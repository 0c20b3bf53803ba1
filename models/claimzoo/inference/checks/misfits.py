"""Tests of the features on which premiums and their intervals rest, for any model's fitted rows.

Each asks two things: whether chance could explain what is seen, and whether it is large enough
to matter. The first keeps a small table from a false alarm, and the second a large one.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from claimzoo.numerics.arrays import Array
from claimzoo.responses import Gamma, LogNormal, Response, Tweedie

# For each side of each test. A response has up to four, and most are conservative.
SIGNIFICANCE = 0.004
# Ratios of the variance that is seen to the model's, beyond which intervals are notably wrong.
_COUNT_RATIOS = (0.7, 1.05)
_GAMMA_RATIOS = (0.7, 1.15)
_MEAN_ERROR = 0.03
_SKEWNESS, _EXCESS_KURTOSIS = 0.75, 2.0


class Fitted(NamedTuple):
    """Observed rows beside what a model expects of them. The fields broadcast together.

    Attributes
    ----------
    value, predictor, dispersion, weight
        As in `Response`.
    repeats
        How often each row counts; in a mixture, its share in one component.
    leverage
        Each row's share in its own fitted value.
    """

    value: Array
    predictor: Array
    dispersion: Array | float
    weight: Array | float = 1.0
    repeats: Array | float = 1.0
    leverage: Array | float = 0.0


class Finding(NamedTuple):
    """A test's figure, its p-value, and what to say if the model fails it."""

    figure: float
    p: float
    message: str | None = None


def check(response: Response, rows: Fitted, remedy: str = "") -> Finding:
    """Test the feature that matters most in this family. `remedy` adds the model's own advice."""
    counts, *fields = np.broadcast_arrays(np.asarray(rows.repeats) > 1e-9, *rows)
    is_whole = counts.ndim == 1 and counts.all()
    rows = Fitted(*(field if is_whole else field[counts] for field in fields))
    if isinstance(response, Tweedie):
        ratio, p = _tweedie_dispersion(response.power, rows)
        return Finding(ratio, p, dispersion_message(response, ratio, p, remedy))
    if response.is_discrete or isinstance(response, Gamma):
        ratio, p = _dispersion(response, rows)
        if ratio > 1 and response.is_discrete and response.dispersion_name:
            # A point fit's dispersion makes no allowance for leverage, so neither may its test.
            ratio, p = _dispersion(response, rows._replace(leverage=0.0))
            ratio = max(ratio, 1.0)
        return Finding(ratio, p, dispersion_message(response, ratio, p, remedy))
    return _normality(response, rows)


def _dispersion(response: Response, rows: Fitted) -> tuple[float, float]:
    """Return the variance that is seen over the model's, and its one-sided p-value.

    These families have a variance V that is quadratic in the mean. Then ``r**2 - V' r - V`` of a
    residual r has mean zero and known moments, and is uncorrelated with r (Morris, 1982). For a
    Poisson its sum is the test of Dean and Lawless (1989), which, unlike Pearson's statistic, one
    claim on a very short policy cannot upset. For a gamma it is Pearson's.
    """
    if response.is_discrete:
        mean, square = np.exp(rows.predictor), rows.dispersion if response.dispersion_name else 0.0
        residual = rows.value - mean
        variance, slope = mean + square * mean**2, 1 + 2 * square * mean
        weight = 1 / np.maximum(variance, 1.0)
    else:
        square = 1 / (rows.dispersion * rows.weight)
        residual, variance, slope = rows.value * np.exp(-rows.predictor) - 1, square, 2 * square
        weight = 1 / variance
    kept = rows.repeats * (1 - rows.leverage)
    terms = residual**2 - slope * residual - variance * (1 - rows.leverage)
    excess, expected = np.sum(rows.repeats * weight * terms), np.sum(kept * weight * variance)
    if expected < 1e-3 * np.sum(rows.repeats * weight * variance) or not expected > 0:
        return 1.0, 1.0
    second = 2 * (1 + square) * (weight * variance) ** 2
    third = second * weight * (2 * slope**2 + (4 + 8 * square) * variance)
    # Rare claims give so few terms that the step to the next one counts: a continuity correction.
    beyond = np.sign(excess) * max(abs(excess) - response.is_discrete, 0.0)
    p = tail_probability(beyond, np.sum(kept * second), np.sum(kept * third))
    return 1 + excess / expected, p


def _tweedie_dispersion(power: float, rows: Fitted) -> tuple[float, float]:
    """Return the same of a Tweedie, from the cumulants of a Poisson number of gamma claims."""
    shape, mean = (2 - power) / (power - 1), np.exp(rows.predictor)
    claims = rows.weight * mean ** (2 - power) / (rows.dispersion * (2 - power))
    # In units of one claim's scale, which a policy's length does not change.
    residual = (rows.value / mean - 1) * claims * shape
    k2, k3, k4, k6 = (claims * special.poch(shape, order) for order in (2, 3, 4, 6))
    second, third = k4 + 2 * k2**2 - k3**2 / k2, k6 + 12 * k4 * k2 + 10 * k3**2 + 8 * k2**3
    weight, kept = k2 / (k4 + 2 * k2**2), rows.repeats * (1 - rows.leverage)
    terms = residual**2 - k3 / k2 * residual - k2 * (1 - rows.leverage)
    excess, expected = np.sum(rows.repeats * weight * terms), np.sum(kept * weight * k2)
    if not expected > 1e-3 * np.sum(rows.repeats * weight * k2):
        return 1.0, 1.0
    p = tail_probability(
        excess, np.sum(kept * weight**2 * second), np.sum(kept * weight**3 * third)
    )
    return 1 + excess / expected, p


def tail_probability(excess: float, variance: float, third_cumulant: float) -> float:
    """Return the chance that a sum which is skewed to the right lies so far from its mean."""
    z = excess / np.sqrt(variance)
    normal = special.ndtr(-abs(z))
    skewed = stats.pearson3.sf(z, third_cumulant / variance**1.5) if z > 0 else 0.0
    return float(max(normal, skewed))


def dispersion_message(response: Response, ratio: float, p: float, remedy: str = "") -> str | None:
    """Return what to say of a dispersion, if it is both significant and large."""
    low, high = _COUNT_RATIOS if response.is_discrete else _GAMMA_RATIOS
    if not p < SIGNIFICANCE or low <= ratio <= high:
        return None
    kind = "dispersion" if response.is_discrete else "Pearson dispersion"
    found = f"The {kind} of {response.column!r} is {max(ratio, 0):,.2f} times the fitted "
    found += f"{response.title}'s"
    has_cap = getattr(response, "cap", None) is not None
    if ratio < low and isinstance(response, Tweedie):
        return f"{found}, so intervals and simulated tails are too wide. Try a smaller power."
    if ratio < low:
        of_counts, of_amounts = "repeated, capped or smoothed rows", "token or fixed amounts"
        cause = of_counts if response.is_discrete else of_amounts + ", or raise the cap" * has_cap
        return f"{found}, so intervals and simulated tails are too wide. Look for {cause}."
    if has_cap:
        found += ": even when capped, its tail is heavier than a gamma's"
        advice = "A lower cap suits a gamma better, but also flattens real differences."
    elif isinstance(response, Tweedie):
        advice = "Try a larger power or, for a few huge claims, PurePremium with Gamma(cap='auto')."
    elif not response.is_discrete:
        found += ": its tail is heavier than a gamma's"
        advice = (
            "In Credibility or PurePremium, Gamma(..., cap='auto') caps the claims and loads the "
            "excess back. Otherwise price the large ones apart with Mixture, or try LogNormal."
        )
    elif response.dispersion_name is None:
        advice = "Use NegativeBinomial."
    else:
        advice = "Look for a few rows with very many claims, and for a missing covariate."
    return (
        f"{found}. Intervals are too narrow, by a factor of up to about {np.sqrt(ratio):,.2f}, and "
        f"simulated tails too light. {advice} {remedy}"
    ).rstrip()


def mean_message(column: str, ratio: float, p: float) -> str | None:
    """Return what to say of a lognormal's actual over expected amounts."""
    if not p < SIGNIFICANCE or abs(np.log(ratio)) < _MEAN_ERROR:
        return None
    return (
        f"The amounts in {column!r} are not lognormal, and a lognormal's mean rests on its tail: "
        f"they average {ratio:,.2f} times the fitted means. Use Gamma, whose mean does not rest on "
        "the shape, with cap='auto' in Credibility, or price the large claims apart with Mixture."
    )


def _normality(response: Response, rows: Fitted) -> Finding:
    """Test the residuals' skewness and kurtosis, and a lognormal's drift with the weight."""
    repeats = np.asarray(rows.repeats)
    size, residual = repeats.sum(), response.to_predictor(rows.value) - rows.predictor
    z = residual * np.sqrt(rows.weight / np.maximum(1 - rows.leverage, 0.05)) / rows.dispersion
    z -= np.average(z, weights=repeats)
    # Residuals of nearly saturated fits are not a sample of the noise.
    if np.sum(repeats * (1 - rows.leverage)) < 8 or not z.any():
        return Finding(1.0, 1.0)
    z /= np.sqrt(np.average(z**2, weights=repeats))
    skewness, kurtosis = (np.average(each, weights=repeats) for each in (z**3, z**4 - 3))
    chances = [
        tail_probability(abs(skewness) * size, 6 * size, 0.0),
        tail_probability(kurtosis * size, 24 * size, 1728 * size),
    ]
    if not isinstance(response, LogNormal):
        p, is_large = min(chances), abs(skewness) > _SKEWNESS or kurtosis > _EXCESS_KURTOSIS
        message = (
            f"The residuals of {response.column!r} are not normal: their skewness is "
            f"{skewness:.1f}, and their excess kurtosis {kurtosis:.1f}. Expected values still "
            "hold, but simulated tails do not, and a few rows may drive the estimates. For "
            "positive amounts, use Gamma."
        )
        return Finding(skewness, p, message if p < SIGNIFICANCE and is_large else None)
    # The mean of several real claims has a higher median than one has, which the model denies.
    drift = np.log(rows.weight) - np.average(np.log(rows.weight), weights=repeats)
    if (squares := np.sum(repeats * drift**2)) > 1e-9:
        chances.append(tail_probability(abs(np.sum(repeats * drift * z)), squares, 0.0))
    per_claim = 1.0 if response.weights is None else rows.weight
    loading = 0.5 * rows.dispersion**2 * (1 / per_claim - rows.leverage / rows.weight)
    ratio = float(np.average(np.exp(residual - loading), weights=repeats * rows.weight))
    p = min(1.0, 3 * min(chances))  # Bonferroni's correction for the three tests
    return Finding(ratio, p, mean_message(response.column, ratio, p))
