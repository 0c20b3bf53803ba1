"""Starting points for EM."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from claimzoo.hmm.emission import Emission
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.stationary import long_run
from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses.m_step import Regression, solve_balanced

if TYPE_CHECKING:
    from claimzoo.hmm.problem import HMMProblem


def default_restarts(rows: int, states: int) -> int:
    """Return the number of starts. Short series have the most optima, and are the cheapest."""
    return (50 if rows <= 500 else 12 if rows <= 20_000 else 6) * (states - 1) or 1


def random_starts(problem: "HMMProblem", number: int, rng: np.random.Generator) -> list[Estimates]:
    """Return starts around the one-state fit.

    The first spaces the states evenly. The others alternate between centring them on random
    rows, which finds small groups, and scattering them, which suits sparse counts.
    """
    states, emissions = problem.model.states, problem.emissions
    if states == 1:
        return [Estimates(np.ones((2, 1)), {role: e.pooled for role, e in emissions.items()})]
    residuals, directions = {}, {}
    for role, emission in emissions.items():
        residuals[role] = np.zeros(len(problem.rows))
        residuals[role][~np.isnan(problem.rows.responses[role].value)] = emission.residuals
        # The coefficients that come closest to adding one to every row's predictor.
        design = emission.seen.design
        directions[role] = solve_balanced(design.T @ design, design.sum(axis=0))
    in_order = np.lexsort((problem.rows.period, problem.rows.policy))
    # Outlying rows are few, and often a state of their own.
    scaled = [each[in_order] / emissions[role].level_deviation for role, each in residuals.items()]
    surprise = np.power(scaled, 4).sum(axis=0) + 1e-12
    starts = []
    for attempt in range(number):
        chances = surprise / surprise.sum() if attempt % 4 == 3 else None
        rows = rng.choice(in_order, states, replace=len(in_order) < states, p=chances)
        regressions = {}
        for role, emission in emissions.items():
            reach = emission.level_deviation / 2
            if attempt == 0:
                shifts = reach * special.ndtri((np.arange(states) + 0.5) / states)
            elif attempt % 2:
                shifts = residuals[role][rows] + 0.1 * reach * rng.normal(size=states)
            else:
                shifts = reach * rng.normal(size=states)
            regressions[role] = _shifted(
                emission, shifts, directions[role], rng if attempt else None
            )
        stay = rng.uniform(0.3, 0.95) if attempt else 0.8
        moves = rng.dirichlet(np.full(states, 3.0), states) if attempt else 1 / states
        transition = floats(stay * np.eye(states) + (1 - stay) * moves)
        starts.append(Estimates(np.vstack([transition, long_run(transition)]), regressions))
    return starts


def _shifted(
    emission: Emission, shifts: Array, direction: Array, rng: np.random.Generator | None
) -> Regression:
    design, pooled = emission.design, emission.pooled.coef
    coef, spread = np.repeat(pooled, len(shifts), axis=0), np.ones(len(shifts))
    if emission.response.link_name == "inverse" and not emission.shared_slopes:
        coef *= np.exp(-shifts[:, None])
    elif emission.response.link_name == "inverse":
        # Only a rise in the intercept is sure to keep every mean positive.
        coef[:, 0] *= np.exp(shifts.max() - shifts) if design.intercept else 1
    elif emission.shared_slopes:
        coef[:, 0] += shifts * design.intercept
    else:
        coef += shifts[:, None] * direction
        if rng is not None and design.slopes:
            reach = 0.1 * emission.level_deviation / np.sqrt(len(design.slopes))
            units = np.where(design.is_dummy | (design.deviation == 0), 1, design.deviation)
            coef[:, design.intercept :] += rng.normal(0, reach / units, (len(shifts), len(units)))
    if emission.response.spread_name is not None:
        narrowing = 1.0 if rng is None else rng.uniform(0.2, 1.5)
        spread *= emission.typical_spread * narrowing ** (1 / emission.response.spread_power)
    return Regression(floats(coef), spread)
