"""Model checks: pseudo-residuals, families that misfit, unused states and rates of zero.

Under the right model, a value's place in its own distribution given all other rows is uniform, so
its normal score is standard normal (Zucchini, MacDonald and Langrock, 2016). A count takes a random
place within its jump (Dunn and Smyth, 1996).
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from claimzoo.errors import DataWarning, warn
from claimzoo.hmm.baselines.em import BaumWelch
from claimzoo.hmm.compiled.likelihood import Panel
from claimzoo.hmm.compiled.panel import expected_statistics
from claimzoo.hmm.emission import Emissions
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.prediction.timeline import Timeline
from claimzoo.hmm.rows import HistoryReader
from claimzoo.inference.checks.misfits import Finding, Fitted, check
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, estimable

_DRAWS_FOR_STATES = 40
_DRAWS_FOR_FAMILIES = 9
_FAR_ABOVE = 20
_TIED_SHARE = 0.1
_EMPTY = 0.5  # expected periods
_SAME = 0.02  # as a fraction of the prior standard deviation of a mean
# Beyond this, SciPy no longer vouches for Shapiro-Wilk's p-value.
_SHAPIRO_LIMIT = 5_000


def pseudo_residuals(
    reader: HistoryReader, timeline: Timeline, draws: Estimates, uniforms: Array
) -> dict[str, Array]:
    """Return each response's normal scores, given all other rows.

    A count's score lies in an interval, at the fraction `uniforms`. An amount's is conditional
    on what its presence reveals: that there was a claim or, with ``claims=``, how many.
    """
    model, rows = reader.model, reader.rows
    below, above = np.zeros((2, len(model.responses), len(rows)))
    observed = {role: rows.observed(role, each) for role, each in model.responses.items()}
    for each in timeline.passes(draws):
        weights = each.given_others
        for column, (role, response) in enumerate(model.responses.items()):
            where, seen = observed[role]
            coef, dispersion = each.draws.regressions[role]
            predictor = response.predictor(coef @ seen.design.T, seen.offset)
            family = response.distribution(predictor, dispersion[..., None], seen.weight)
            share, upper = weights[..., where], family.sf(seen.value)
            if isinstance(response, Amount):
                lower = family.cdf(seen.value)
            else:
                at_value = family.pmf(seen.value)
                lower = family.cdf(seen.value - 1) + uniforms[where] * at_value
                upper += (1 - uniforms[where]) * at_value
                revealed = np.ones_like(weights)
                is_count_known = model.amount is not None and model.amount.claims_column is not None
                revealed[..., where] = at_value if is_count_known else family.sf(0)
                weights = weights * (revealed + 1e-300)
            share = share / share.sum(axis=1, keepdims=True).clip(1e-320)
            below[column, where] += (share * lower).sum(axis=(0, 1)) / len(draws)
            above[column, where] += (share * upper).sum(axis=(0, 1)) / len(draws)
    # Each tail is read from its own side, where it keeps its precision.
    scores = np.sign(below - above) * -special.ndtri(np.minimum(below, above).clip(1e-300, 0.5))
    return {
        response.column: np.where(np.isnan(rows.responses[role].value), np.nan, scores[column])
        for column, (role, response) in enumerate(model.responses.items())
    }


def normality_tests(residuals: pd.DataFrame) -> pd.DataFrame:
    """Return a test of normality for each column, with the mean and sd that it ignores."""
    results = {}
    for name, column in residuals.items():
        scores = column.dropna().to_numpy()
        is_small = len(scores) <= _SHAPIRO_LIMIT
        test = stats.shapiro if is_small else stats.jarque_bera
        statistic, p = test(scores) if len(set(scores[:100])) > 2 else (np.nan, np.nan)
        title = "Shapiro-Wilk" if is_small else "Jarque-Bera"
        results[name] = title, statistic, p, scores.mean(), scores.std()
    columns = ["test", "statistic", "p", "mean", "sd"]
    return pd.DataFrame.from_dict(results, "index", columns=columns)


def misfits(steps: BaumWelch, draws: Estimates, is_optimum: bool) -> list[str]:
    """Return a message for each response whose family the rows contradict, given their states.

    A row counts in each state by its probability of being there. A posterior is judged by the
    middle one of a few draws, because a mean of draws can blend states.
    """
    findings: dict[str, list[Finding]] = {role: [] for role in steps.emissions}
    for point in draws.spaced(_DRAWS_FOR_FAMILIES):
        shares = steps.expect(point)[1].shares
        for role, maximiser in steps.maximisers.items():
            response, cases, share = maximiser.response, maximiser.cases, shares[role]
            coef, dispersion = point.regressions[role]
            is_plain = response.is_discrete or response.link_name == "identity"
            value = cases.value if is_plain else np.exp(cases.value)
            predictor = response.predictor(maximiser.linear(coef), cases.offset)
            # An optimum, unlike a draw, lies closer to the rows than the truth does.
            leverage = min((maximiser.slots.max() + 1) / share.sum(), 1.0) * is_optimum
            rows = Fitted(value, predictor, dispersion[:, None], cases.weight, share, leverage)
            remedy = "More states may also help." * response.is_discrete
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                findings[role].append(check(response, rows, remedy))
    middle = [sorted(each, key=lambda found: found.p)[len(each) // 2] for each in findings.values()]
    return [found.message for found in middle if found.message]


def zero_rate_notes(emissions: Emissions, panel: Panel, point: Estimates) -> list[str]:
    """Name the risks that a point fit prices at nearly nothing, in every state or in one."""
    emission = emissions.get("count")
    # A table with no claim at all fails its diagnostics, which says more.
    if emission is None or not emission.seen.value.any():
        return []
    design, has_claims = emission.seen.design, emission.seen.value > 0
    fall = (emission.penalised - point.regressions["count"].coef) @ design.T
    is_low = fall > np.log(estimable.FAR_BELOW)
    everywhere = estimable.separated(design, has_claims) | (is_low.all(axis=0) & ~has_claims)
    if everywhere.any():
        covariates = emission.formula.patterns.iloc[emission.formula.observed_pattern]
        message = estimable.zero_rate_message(covariates, everywhere)
        warn(message, DataWarning)
        return [message]
    is_empty = _is_empty(panel, point)
    # A quiet state may well lie a hundred times below the average.
    is_zero = fall > 2 * np.log(estimable.FAR_BELOW)
    return [
        f"State {state} has no claims{'' if rows.all() else ' for some covariates'}, so its rate "
        "there is nearly zero, as is the premium of a policy that seems to be in it. So little "
        f"experience cannot show that. Use {'' if rows.all() else 'shared_slopes=True, '}"
        "fewer states or NUTS."
        for state, rows in enumerate(is_zero)
        if rows.any() and not is_empty[state]
    ]


def runaway_notes(emissions: Emissions, point: Estimates) -> list[str]:
    """Name the states whose slopes run far beyond all experience, in rows that they never hold."""
    notes = []
    for role, emission in emissions.items():
        response, seen = emission.response, emission.seen
        if response.link_name != "log" or not emission.design.slopes:
            continue
        highest = (point.regressions[role].coef @ seen.design.T + seen.offset).max(axis=1)
        for state in np.flatnonzero(highest > np.log(_FAR_ABOVE * (seen.value.max() or np.inf))):
            notes.append(
                f"For some covariates, state {state} expects over {_FAR_ABOVE} times the largest "
                f"{response.column!r} in the table, because no such row seems to be in it. Their "
                "premiums mean little. Use shared_slopes=True, fewer states or NUTS."
            )
            warn(notes[-1], DataWarning)
    return notes


def state_notes(emissions: Emissions, panel: Panel, draws: Estimates) -> list[str]:
    """Return a note that names any states which are empty, or copies of a lower one."""
    points = draws.spaced(_DRAWS_FOR_STATES)
    unused = np.array([_is_empty(panel, each) | _is_copy(emissions, each) for each in points])
    # An empty state follows its prior, so its number changes from draw to draw.
    spare = int(np.median(unused.sum(axis=1)))
    if not spare:
        return []
    named = ", ".join(map(str, np.sort(np.argsort(-unused.mean(axis=0), kind="stable")[:spare])))
    return [
        f"State{'s' * (spare > 1)} {named} {'are' if spare > 1 else 'is'} unused: empty, or the "
        f"same as another. Try states={panel.states - spare}."
    ]


def tie_notes(emissions: Emissions) -> list[str]:
    """Return a note if many amounts are exactly equal."""
    if "amount" not in emissions:
        return []
    amounts = emissions["amount"].seen.value
    values, counts = np.unique(amounts, return_counts=True)
    if counts.max() < max(5, _TIED_SHARE * len(amounts)):
        return []
    share, value = counts.max() / len(amounts), values[counts.argmax()]
    return [
        f"{share:.0%} of the amounts are exactly {value:,g}. "
        "A state can shrink onto them; shared_shape=True prevents that."
    ]


def _is_empty(panel: Panel, point: Estimates) -> Array:
    return expected_statistics(panel, point, panel.repeats)[1].moves.sum(axis=0) < _EMPTY


def _is_copy(emissions: Emissions, point: Estimates) -> Array:
    alike = np.tri(point.states, k=-1, dtype=bool)
    for role, emission in emissions.items():
        coef, dispersion = point.regressions[role]
        design, response = emission.seen.design[:1000], emission.response
        predictor = response.predictor(coef @ design.T, 0.0)
        gaps = np.abs(predictor[:, None] - predictor).max(axis=-1)
        alike &= gaps < _SAME * emission.mean_prior_sd
        if response.is_discrete:
            dispersion = 1 + dispersion * emission.seen.value.mean()
        alike &= np.abs(np.log(dispersion[:, None] / dispersion)) < _SAME
    return alike.any(axis=1)
