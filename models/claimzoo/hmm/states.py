"""What the claims say about the hidden states of the training rows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special, stats

from claimzoo.hmm import paths
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.timeline import Pass, Timeline
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount

if TYPE_CHECKING:
    from claimzoo.hmm.problem import HMMProblem

# Beyond this, SciPy no longer vouches for Shapiro-Wilk's p-value.
_SHAPIRO_LIMIT = 5_000


def viterbi_votes(timeline: Timeline, draws: Estimates) -> Array:
    """Return how many draws' likeliest paths put each row in each state: ``(row, state)``."""
    states = np.arange(draws.chain.shape[-1])
    votes = np.zeros((len(timeline.slot), len(states)))
    for each in timeline.passes(draws):
        path = paths.viterbi(_log_chain(each), each.log_emissions, each.bounds)
        votes += (path[:, each.slot, None] == states).sum(axis=0)
    return votes


def sample_paths(
    timeline: Timeline, draws: Estimates, draw_of: Array, rng: np.random.Generator
) -> Array:
    """Return ``(simulation, row)`` states; simulation ``i`` uses draw ``draw_of[i]``."""
    sampled = []
    for each, local in timeline.passes_for(draws, draw_of):
        uniforms = rng.uniform(size=(len(local), timeline.histories.slots))
        path = paths.sample_backward(
            _log_chain(each), each.log_filtered, each.bounds, local, uniforms
        )
        sampled.append(path[:, each.slot].astype(np.int16))
    return np.concatenate(sampled)


def pseudo_residuals(
    problem: "HMMProblem", timeline: Timeline, draws: Estimates, uniforms: Array
) -> dict[str, Array]:
    """Return each response's normal scores, given all other rows.

    A count's score lies in an interval, at the fraction `uniforms`. An amount's is conditional
    on what its presence reveals: that there was a claim or, with ``claims=``, how many.
    """
    rows, model = problem.reader.rows, problem.model
    below, above = np.zeros((2, len(model.responses), len(rows)))
    evidence = {role: rows.evidence(role, each) for role, each in model.responses.items()}
    for each in timeline.passes(draws):
        weights = each.given_others
        for column, (role, response) in enumerate(model.responses.items()):
            where, seen = evidence[role]
            coef, spread = each.draws.regressions[role]
            predictor = response.predictor(coef @ seen.design.T, seen.offset)
            family = response.distribution(predictor, spread[..., None], seen.weight)
            share, upper = weights[..., where], family.sf(seen.value)
            if isinstance(response, Amount):
                lower = family.cdf(seen.value)
            else:
                at_value = family.pmf(seen.value)
                lower = family.cdf(seen.value - 1) + uniforms[where] * at_value
                upper += (1 - uniforms[where]) * at_value
                revealed = np.ones_like(weights)
                if model.amount is not None and model.amount.claims_column is not None:
                    revealed[..., where] = at_value
                else:
                    revealed[..., where] = family.sf(0)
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
    """Return a test of normality for each column, with the mean and deviation it ignores."""
    results = {}
    for name, column in residuals.items():
        scores = column.dropna().to_numpy()
        is_small = len(scores) <= _SHAPIRO_LIMIT
        test = stats.shapiro if is_small else stats.jarque_bera
        statistic, p = test(scores) if len(set(scores[:100])) > 2 else (np.nan, np.nan)
        results[name] = {
            "test": "Shapiro-Wilk" if is_small else "Jarque-Bera",
            "statistic": statistic,
            "p": p,
            "mean": scores.mean(),
            "sd": scores.std(),
        }
    return pd.DataFrame.from_dict(results, orient="index")


def _log_chain(recursions: Pass) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(recursions.draws.chain)
