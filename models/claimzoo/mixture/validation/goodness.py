"""Tests of fit, and the paper's description of a sample.

Under the right model each claim's probability integral transform (PIT) is uniform, and the tests
measure the distance from that. Fitting draws the model toward the sample, so the usual critical
values are too lenient (Durbin, 1973). A parametric bootstrap that refits each table allows for it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from claimzoo.display import html_card, number, text_table
from claimzoo.inference.checks.misfits import tail_probability
from claimzoo.inference.em import EMOptions, run_from
from claimzoo.mixture.baselines.em import Point
from claimzoo.mixture.baselines.regression import RegressionSteps, steps_for
from claimzoo.mixture.distribution.claims import Claims
from claimzoo.mixture.distribution.severity import Severity
from claimzoo.mixture.rows import ClaimSample
from claimzoo.numerics.arrays import Array, chunks

_REFIT = EMOptions(max_iterations=100, tolerance=1e-7)
_FRESH_STARTS = 3
_GRID = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """The result of a test of fit.

    Attributes
    ----------
    test : str
    statistic : float
    alpha : float
        The significance level of the critical values.
    p_value, critical_value : float
        As in Teodorescu (2009): they treat the parameters as known, which flatters a fitted model.
    bootstrap_p_value, bootstrap_critical_value : float
        From tables that were simulated from the fit and fitted again. NaN without a bootstrap.
    bootstrap : int
        The number of such tables.
    """

    test: str
    statistic: float
    alpha: float
    p_value: float
    critical_value: float
    bootstrap_p_value: float = np.nan
    bootstrap_critical_value: float = np.nan
    bootstrap: int = 0

    @property
    def rejected(self) -> bool:
        """Whether the model is rejected: by the bootstrap, if there was one."""
        return (self.bootstrap_p_value if self.bootstrap else self.p_value) <= self.alpha

    @property
    def table(self) -> pd.DataFrame:
        """The p-value and critical value, by how the parameters are treated."""
        rows = {"parameters taken as known": (self.p_value, self.critical_value)}
        if self.bootstrap:
            label = f"bootstrap of {self.bootstrap:,} refits"
            rows[label] = (self.bootstrap_p_value, self.bootstrap_critical_value)
        return pd.DataFrame.from_dict(rows, "index", columns=["p_value", "critical_value"])

    def with_bootstrap(self, statistics: Array) -> "GoodnessOfFit":
        """Return the result, with the statistic ranked among simulated ones."""
        size, critical = len(statistics), float(np.quantile(statistics, 1 - self.alpha))
        p = float(1 + (statistics >= self.statistic).sum()) / (1 + size)
        return replace(self, bootstrap_p_value=p, bootstrap_critical_value=critical, bootstrap=size)

    def __repr__(self) -> str:
        return f"{self._headline()}\n{text_table(self.table)}"

    def _repr_html_(self) -> str:
        return html_card(self._headline(), self.table)

    def _headline(self) -> str:
        verdict = "rejected" if self.rejected else "not rejected"
        return f"{self.test} {number(self.statistic)}: {verdict} at {100 * self.alpha:g}%"


def ks_statistic(pits: Array) -> float:
    """Return the largest gap between the PITs' distribution and the uniform."""
    gaps = np.arange(1, len(pits) + 1) / len(pits) - np.sort(pits)
    return float(max(gaps.max(), 1 / len(pits) - gaps.min()))


def ks_result(statistic: float, claims: int, alpha: float) -> GoodnessOfFit:
    """Return the exact critical value, and the p-value by Stephens' scaling, as in the paper."""
    p_value = special.kolmogorov((claims**0.5 + 0.12 + 0.11 / claims**0.5) * statistic)
    critical = stats.kstwo.isf(alpha, claims)
    return GoodnessOfFit("Kolmogorov-Smirnov", statistic, alpha, float(p_value), float(critical))


def ad_statistic(pits: Array) -> float:
    """Return the Anderson-Darling statistic of some PITs."""
    size, pits = len(pits), np.sort(pits)
    # A claim that is rounded to its truncation point is not infinitely surprising.
    pits = np.minimum(np.where(pits > 0, pits, 0.5 / size), 1 - 1e-16)
    logs = np.log(pits) + np.log1p(-pits[::-1])
    return float(-size - np.mean(np.arange(1, 2 * size, 2) * logs))


def ad_result(statistic: float, claims: int, alpha: float) -> GoodnessOfFit:
    """Return the p-value and critical value of the statistic's limit for many claims."""
    critical = optimize.brentq(lambda value: _ad_survival(value) - alpha, 0.01, 800)
    return GoodnessOfFit("Anderson-Darling", statistic, alpha, _ad_survival(statistic), critical)


TESTS = {"ks": (ks_statistic, ks_result), "ad": (ad_statistic, ad_result)}


def _ad_survival(statistic: float) -> float:
    """The limit is a sum of chi-squares over j(j + 1); Smirnov's formula gives its tail."""
    angle = (np.arange(64) + 0.5) * np.pi / 64
    j = 2 * np.arange(60)[:, None] + 1.5 - 0.5 * np.cos(angle)
    root = j * (j + 1)
    height = np.exp(-0.5 * statistic * root) * np.sqrt(np.pi / (root * np.abs(np.sin(np.pi * j))))
    terms = (height * (j + 0.5) * np.sin(angle)).mean(axis=1)
    return float(np.clip(terms[::2].sum() - terms[1::2].sum(), 0, 1))


def pit(claims: Claims, severity: Severity, rng: np.random.Generator) -> Array:
    """Return each claim's place in its own distribution, averaged over the draws.

    A censored claim, or one at a point mass, takes a random place within its jump. The PITs
    are then uniform under the model, whatever each claim's threshold and limit.
    """
    pits, order = np.empty(len(claims.amount)), np.lexsort(claims)
    for rows in (order[each] for each in chunks(len(pits), len(severity))):
        some = claims.take(rows)
        own = severity.at(some.pattern)
        beyond = own.sf(some.amount) * ~some.is_censored
        if (jumps := some.is_censored | np.isin(some.amount, severity.masses)).any():
            reaching = severity.at(some.pattern[jumps]).sf(some.amount[jumps], inclusive=True)
            beyond[:, jumps] += rng.uniform(size=jumps.sum()) * (reaching - beyond[:, jumps])
        thresholds, which = own.distinct(some.threshold)
        pits[rows] = 1 - (beyond / own.survival_to(thresholds)[:, which]).mean(axis=0)
    return np.clip(pits, 0, 1)


def fitted_ad_p_value(sample: ClaimSample, values: Array) -> float:
    """Test one set of values by the Anderson-Darling distance on a grid, without a bootstrap.

    The gaps are regressed on the claims' scores, which takes out what fitting the parameters has
    done to them. Their sum of squares is then a weighted sum of chi-squares (Durbin, 1973).
    """
    layout, claims = sample.layout, sample.claims
    if len(claims.amount) < 5 * len(_GRID):
        return 1.0
    size, kept = len(claims.amount), int(max(10 * len(claims.amount) ** 0.5, 1_000))
    if kept < size == sample.counts.sum() and not layout.masses.size and claims.have_same_terms:
        # So many evenly spaced ranks give the gaps to within a small part of their noise.
        ranks = np.searchsorted(sample.counts.cumsum(), (np.arange(kept) + 0.5) * size / kept)
        claims = claims.take(slice(kept))._replace(amount=sample.amounts[ranks])
    theta, stands_for = layout.to_theta(values), size / len(claims.amount)
    nudged = layout.to_values(theta + 1e-5 * np.eye(len(theta) + 1, len(theta), -1))
    severity = layout.severity(nudged)
    pieces = chunks(len(claims.amount), severity.weight.size)
    logs = np.hstack([claims.take(some).log_densities(severity) for some in pieces])
    scores = (logs[1:] - logs[0]).T
    if not np.isfinite(scores).all():
        return 1.0
    pits = pit(claims, severity[:1], np.random.default_rng(0))
    gaps = ((pits[:, None] < _GRID) - _GRID) / np.sqrt(_GRID * (1 - _GRID))
    gaps -= scores @ np.linalg.lstsq(scores.T @ scores, scores.T @ gaps, rcond=1e-8)[0]
    weights = np.linalg.eigvalsh(gaps.T @ gaps)
    excess = stands_for * (gaps.sum(axis=0) ** 2).sum() - weights.sum()
    if excess < 0:
        return 1.0
    return tail_probability(excess, 2 * (weights**2).sum(), 8 * (weights**3).sum())


def bootstrap_statistics(
    sample: ClaimSample, values: Array, floor: float | None, test: str, rng: np.random.Generator
) -> Array:
    """For each row of values, simulate the claims again, refit them by EM and test that fit."""
    layout, (statistic, _), statistics = sample.layout, TESTS[test], []
    terms = sample.claims.take(np.lexsort(sample.claims))
    for row in values:
        amount = terms.simulate(layout.severity(row[None]), rng)[0]
        claims = terms._replace(amount=amount)
        twin, theta = sample.with_claims(claims), layout.to_theta(row)
        if not twin.statistics.body.value.size:
            raise ValueError("Too few claims are left to the components for a bootstrap.")
        steps, starts = steps_for(twin, floor, is_simulated=True), []
        if isinstance(steps, RegressionSteps):
            steps.hold_sds(theta[steps.places[steps.covariates.sds]])
        elif layout.components > 1:
            starts = steps.starts(_FRESH_STARTS, rng)
        starts.insert(0, steps.from_vector(theta, Point(row)))
        refit = layout.to_values(run_from(steps, starts, _REFIT, 1)[0].point.theta)
        statistics.append(statistic(pit(claims, layout.severity(refit[None]), rng)))
    return np.array(statistics)


def describe(amounts: pd.Series) -> pd.Series:
    """Return the paper's statistics. Skewness and excess kurtosis are corrected for bias."""
    n = len(amounts)
    skewness_error = np.sqrt(6 * n * (n - 1) / ((n - 2) * (n + 1) * (n + 3)))
    kurtosis_error = 2 * skewness_error * np.sqrt((n * n - 1) / ((n - 3 or np.nan) * (n + 5)))
    figures = {
        "claims": n,
        "mean": amounts.mean(),
        "sd": amounts.std(),
        "skewness": amounts.skew(),
        "skewness_se": skewness_error,
        "excess_kurtosis": amounts.kurt(),
        "kurtosis_se": kurtosis_error,
        "min": amounts.min(),
        "max": amounts.max(),
    }
    return pd.Series(figures, name=amounts.name)
