"""Model checks: states that the data do not need, rates of zero, and families that misfit."""

from typing import TYPE_CHECKING

import numpy as np

from claimzoo.errors import DataWarning, warn
from claimzoo.hmm.em import BaumWelch, BaumWelchOptions
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.kernel import Panel, sweep
from claimzoo.inference.checks.misfits import Finding, Fitted, check
from claimzoo.numerics.arrays import Array
from claimzoo.responses import estimable
from claimzoo.tables.formulas.syntax import covariates_of

if TYPE_CHECKING:
    from claimzoo.hmm.fit import HMMFit
    from claimzoo.hmm.problem import HMMProblem

_DRAWS_REVIEWED = 40
_DRAWS_CHECKED = 9
_FAR_ABOVE = 20
_TIED_SHARE = 0.1
_EMPTY = 0.5  # expected periods
_SAME = 0.02  # as a fraction of the plausible distance between levels


def misfits(fit: "HMMFit") -> list[str]:
    """Return a message for each response whose family the rows contradict, given their states.

    A row counts in each state by its probability of being there. A posterior is judged by the
    middle one of a few draws, because a mean of draws can blend states.
    """
    problem, draws = fit._problem, fit._estimates
    steps = BaumWelch(problem, BaumWelchOptions())
    findings: dict[str, list[Finding]] = {role: [] for role in problem.emissions}
    for at in np.unique(np.linspace(0, len(draws) - 1, _DRAWS_CHECKED).astype(int)):
        point = draws[at]
        shares = steps.expect(point)[1].shares
        for role, maximiser in steps.maximisers.items():
            response, cases, (coef, spread) = (
                maximiser.response,
                maximiser.cases,
                point.regressions[role],
            )
            value = (
                cases.value
                if response.is_discrete or response.link_name == "identity"
                else np.exp(cases.value)
            )
            predictor = response.predictor(maximiser.linear(coef), cases.offset)
            # An estimate, unlike a draw, lies closer to the rows than the truth does.
            leverage = min((maximiser.slots.max() + 1) / shares[role].sum(), 1.0) * (
                fit.method == "em"
            )
            rows = Fitted(value, predictor, spread[:, None], cases.weight, shares[role], leverage)
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                findings[role].append(
                    check(response, rows, "More states may also help." * response.is_discrete)
                )
    middle = [sorted(each, key=lambda found: found.p)[len(each) // 2] for each in findings.values()]
    return [found.message for found in middle if found.message]


def zero_rate_notes(problem: "HMMProblem", point: Estimates) -> list[str]:
    """Name the risks that a point fit prices at nearly nothing, in every state or in one."""
    emission = problem.emissions.get("count")
    # A table with no claim at all fails its diagnostics, which says more.
    if emission is None or not emission.seen.value.any():
        return []
    design, has_claims = emission.seen.design, emission.seen.value > 0
    fall = (emission.steadied - point.regressions["count"].coef) @ design.T
    is_low = fall > np.log(estimable.FAR_BELOW)
    everywhere = estimable.separated(design, has_claims) | (is_low.all(axis=0) & ~has_claims)
    if everywhere.any():
        counted = ~np.isnan(problem.reader.rows.responses["count"].value)
        covariates = problem.table.loc[counted, list(covariates_of(emission.response.terms))]
        message = estimable.zero_rate_message(covariates, everywhere)
        warn(message, DataWarning)
        return [message]
    is_used = _occupancy(problem.packed[0], point) >= _EMPTY
    # A quiet state may well lie a hundred times below the average.
    is_zero = fall > 2 * np.log(estimable.FAR_BELOW)
    return [
        f"State {state} has no claims{'' if rows.all() else ' for some covariates'}, so its rate "
        "there is nearly zero, as is the premium of a policy that seems to be in it. So little "
        f"experience cannot show that. Use {'' if rows.all() else 'shared_slopes=True, '}"
        "fewer states or NUTS."
        for state, rows in enumerate(is_zero)
        if rows.any() and is_used[state]
    ]


def runaway_notes(problem: "HMMProblem", point: Estimates) -> list[str]:
    """Name the states whose slopes run far beyond all experience, in rows that they never hold."""
    notes = []
    for role, emission in problem.emissions.items():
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


def state_notes(problem: "HMMProblem", draws: Estimates) -> list[str]:
    """Return a note that names any states which are empty, or copies of a lower one."""
    if problem.model.states == 1:
        return []
    spaced = np.unique(np.linspace(0, len(draws) - 1, _DRAWS_REVIEWED).astype(int))
    unused = np.array(
        [
            (_occupancy(problem.packed[0], draws[i]) < _EMPTY) | _copies(problem, draws[i])
            for i in spaced
        ]
    )
    # An empty state follows its prior, so its number changes from draw to draw.
    spare = int(np.median(unused.sum(axis=1)))
    if not spare:
        return []
    named = ", ".join(map(str, np.sort(np.argsort(-unused.mean(axis=0), kind="stable")[:spare])))
    return [
        f"State{'s' * (spare > 1)} {named} {'are' if spare > 1 else 'is'} unused: empty, or the "
        f"same as another. Try states={problem.model.states - spare}."
    ]


def tie_notes(problem: "HMMProblem") -> list[str]:
    """Return a note if many amounts are exactly equal."""
    if problem.model.states == 1 or "amount" not in problem.emissions:
        return []
    amounts = problem.emissions["amount"].seen.value
    values, counts = np.unique(amounts, return_counts=True)
    if counts.max() < max(5, _TIED_SHARE * len(amounts)):
        return []
    share, value = counts.max() / len(amounts), values[counts.argmax()]
    return [
        f"{share:.0%} of the amounts are exactly {value:,g}. "
        "A state can shrink onto them; shared_shape=True prevents that."
    ]


def _occupancy(panel: Panel, point: Estimates) -> Array:
    slopes = sweep(point.theta, panel, panel.repeats, np.empty((panel.states, 0)))[1]
    return (point.chain * slopes[: point.chain.size].reshape(point.chain.shape)).sum(axis=0)


def _copies(problem: "HMMProblem", point: Estimates) -> Array:
    alike = np.tri(problem.model.states, k=-1, dtype=bool)
    for role, emission in problem.emissions.items():
        coef, spread = point.regressions[role]
        design, response = emission.seen.design[:1000], emission.response
        predictor = response.predictor(coef @ design.T, 0.0)
        alike &= (
            np.abs(predictor[:, None] - predictor).max(axis=-1) < _SAME * emission.level_deviation
        )
        if response.is_discrete:
            spread = 1 + spread * emission.seen.value.mean()
        alike &= np.abs(np.log(spread[:, None] / spread)) < _SAME
    return alike.any(axis=1)
