"""Starting points for EM, and from its optima those for NUTS.

An HMM's likelihood has many local maxima, and EM climbs to the nearest. So it is run from many
starts (Zucchini, MacDonald and Langrock, 2016).
"""

import numpy as np
from scipy import special

from claimzoo.hmm.baselines.em import BaumWelch, BaumWelchOptions, normalised
from claimzoo.hmm.compiled.stationary import long_run
from claimzoo.hmm.emission import Emission
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.rows import HistoryRows
from claimzoo.inference.em import run_from
from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses.m_step import Regression, solve_balanced

# A chain needs only the neighbourhood of an optimum.
ROUGH_EM = BaumWelchOptions(max_iterations=150, tolerance=1e-6, variance_floor=1e-4)
# Optima within this of the best may hold real posterior mass, so chains start at them too.
_RIVAL_LOGLIK = 2.0


def default_restarts(rows: int, states: int) -> int:
    """Return the number of starts. Short series have the most optima, and are the cheapest."""
    return (50 if rows <= 500 else 12 if rows <= 20_000 else 6) * (states - 1) or 1


def random_starts(
    steps: BaumWelch, rows: HistoryRows, number: int, rng: np.random.Generator
) -> list[Estimates]:
    """Return starts around the one-state fit.

    The first spaces the states evenly. The others alternate between centring them on random
    rows, which finds small groups, and scattering them, which suits sparse counts.
    """
    states, emissions = steps.panel.states, steps.emissions
    if states == 1:
        return [Estimates(np.ones((2, 1)), {role: e.pooled for role, e in emissions.items()})]
    residuals, directions = {}, {}
    for role, emission in emissions.items():
        residuals[role] = np.zeros(len(rows))
        residuals[role][~np.isnan(rows.responses[role].value)] = emission.residuals
        # The coefficients that come closest to adding one to every row's predictor.
        design = emission.seen.design
        directions[role] = solve_balanced(design.T @ design, design.sum(axis=0))
    in_order = np.lexsort((rows.period, rows.policy))
    # Outlying rows are few, and often a state of their own.
    scaled = [each[in_order] / emissions[role].mean_prior_sd for role, each in residuals.items()]
    surprise = np.power(scaled, 4).sum(axis=0) + 1e-12
    starts = []
    for attempt in range(number):
        chances = surprise / surprise.sum() if attempt % 4 == 3 else None
        picked = rng.choice(in_order, states, replace=len(in_order) < states, p=chances)
        regressions, jitter = {}, rng if attempt else None
        for role, emission in emissions.items():
            sd = emission.mean_prior_sd / 2
            if attempt == 0:
                shifts = sd * special.ndtri((np.arange(states) + 0.5) / states)
            elif attempt % 2:
                shifts = residuals[role][picked] + 0.1 * sd * rng.normal(size=states)
            else:
                shifts = sd * rng.normal(size=states)
            regressions[role] = _shifted(emission, shifts, directions[role], jitter)
        stay = rng.uniform(0.3, 0.95) if attempt else 0.8
        moves = rng.dirichlet(np.full(states, 3.0), states) if attempt else 1 / states
        transition = floats(stay * np.eye(states) + (1 - stay) * moves)
        slopes = np.zeros((states, states, len(steps.logit.sd))) if steps.logit else None
        starts.append(Estimates(np.vstack([transition, long_run(transition)]), regressions, slopes))
    return starts


def chain_starts(
    steps: BaumWelch, rows: HistoryRows, rng: np.random.Generator, cores: int | None
) -> list[Estimates]:
    """Return EM's best optima, moved off the boundaries where a posterior has no mass."""
    number = min(24, default_restarts(steps.rows, steps.panel.states))
    runs = run_from(steps, random_starts(steps, rows, number, rng), ROUGH_EM, cores)
    starts = []
    for run in runs:
        if run.collapsed > runs[0].collapsed or run.objective < runs[0].objective - _RIVAL_LOGLIK:
            break
        statistics, regressions = steps.expect(run.point)[1], {}
        for role, emission in steps.emissions.items():
            coef, dispersion = run.point.regressions[role]
            # Two imaginary rows at the one-state fit steady a state that has few of its own.
            own = statistics.shares[role].sum(axis=1, keepdims=True)
            trust = np.full_like(own, own.sum()) if emission.shared_slopes else own
            pooled, limit = emission.centre, 3 / steps.units[role]
            coef = pooled + (coef - pooled).clip(-limit, limit) * trust / (trust + 2)
            if emission.response.dispersion_name is not None:
                typical = emission.typical_dispersion
                dispersion = dispersion.clip(typical / 20, typical * 20)
            regressions[role] = Regression(coef, dispersion)
        chain, slopes = normalised(statistics.moves + 1), run.point.slopes
        if steps.logit and slopes is not None:
            # The same for each move, which a few of its own can send to a certainty.
            trust = statistics.moves[:-1] / (statistics.moves[:-1] + 2)
            slopes = trust[..., None] * slopes.clip(-3 / steps.logit.sd, 3 / steps.logit.sd)
            chain[:-1] = trust * run.point.transition + (1 - trust) * chain[:-1]
        starts.append(
            Estimates(chain if slopes is None else normalised(chain), regressions, slopes)
        )
    return starts


def _shifted(
    emission: Emission, shifts: Array, direction: Array, rng: np.random.Generator | None
) -> Regression:
    design, pooled = emission.design, emission.pooled.coef
    coef, dispersion = np.repeat(pooled, len(shifts), axis=0), np.ones(len(shifts))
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
            sd = 0.1 * emission.mean_prior_sd / np.sqrt(len(design.slopes))
            units = np.where(design.is_dummy | (design.sd == 0), 1, design.sd)
            coef[:, design.intercept :] += rng.normal(0, sd / units, (len(shifts), len(units)))
    if emission.response.dispersion_name is not None:
        narrowing = 1.0 if rng is None else rng.uniform(0.2, 1.5)
        power = 1 / emission.response.dispersion_power
        dispersion *= emission.typical_dispersion * narrowing**power
    return Regression(floats(coef), dispersion)
