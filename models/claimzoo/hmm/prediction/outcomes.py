"""Counts, amounts and totals of given rows: their expected values, and draws of them.

"amount" is the amount column in a period with a claim. "total" is the period's whole cost, zero
without a claim. "severity" is total over count.
"""

import numpy as np

from claimzoo.errors import require_choice
from claimzoo.hmm.compiled import paths
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.prediction.timeline import Timeline
from claimzoo.hmm.rows import HistoryRows
from claimzoo.hmm.settings import HMMSettings
from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses.counts import poisson

# By role: a response's predictor and its dispersion.
type Predictors = dict[str, tuple[Array, Array]]


def resolve(model: HMMSettings, of: str | None) -> tuple[str, tuple[str, ...]]:
    """Return the quantity that ``of=`` asks for, and the responses that it needs."""
    offered = ["total", "count", "severity", "amount"]
    if model.amount is None:
        offered = ["count"]
    elif model.count is None and model.amount.claims_column is not None:
        offered = ["total", "severity", "amount"]
    elif model.count is None:
        offered = ["amount"] if model.amount.average else ["total", "amount"]
    of = offered[0] if of is None else of
    require_choice("of", of, offered)
    return of, ("count",) if of == "count" else tuple(model.responses)


def predictors(model: HMMSettings, draws: Estimates, rows: HistoryRows) -> Predictors:
    """Return ``(draw, state, row)`` predictors and ``(draw, state, 1)`` dispersions."""
    found = {}
    for role, seen in rows.responses.items():
        coef, dispersion = draws.regressions[role]
        linear = (coef.reshape(-1, coef.shape[-1]) @ seen.design.T).reshape(*coef.shape[:2], -1)
        found[role] = model.responses[role].predictor(linear, seen.offset), dispersion[..., None]
    return found


def expected(
    model: HMMSettings, draws: Estimates, weights: Array, rows: HistoryRows, of: str
) -> Array:
    """Return ``(draw, row)`` expected values under ``(draw, state, row)`` state probabilities.

    Count and severity are multiplied within each state. The product of their overall means
    would lose the dependence between them.
    """
    by_state = predictors(model, draws, rows)
    if model.count is not None:
        # A ratio is defined even without exposure: it is the limit as exposure shrinks.
        predictor, dispersion = by_state["count"]
        if of in ("severity", "amount"):
            rates = draws.regressions["count"].coef @ rows.responses["count"].design.T
            predictor = np.where(np.isneginf(predictor), rates - 50, predictor)
        claims, chance = np.exp(predictor), model.count.chance_of_claim(predictor, dispersion)
    else:
        claims = np.nan_to_num(rows.claims, nan=1.0)
        claims = np.maximum(claims, 1.0) if of in ("severity", "amount") else claims
        chance = np.minimum(claims, 1.0)
    if of == "count":
        return (weights * claims).sum(axis=1)
    assert model.amount is not None
    size = model.amount.mean(*by_state["amount"], rows.responses["amount"].weight)
    if of == "amount" and model.amount.average:
        return (weights * chance * size).sum(axis=1) / (weights * chance).sum(axis=1)
    total = (weights * size * (claims if model.amount.is_per_claim else chance)).sum(axis=1)
    if of == "total":
        return total
    return total / (weights * (claims if of == "severity" else chance)).sum(axis=1)


def simulate(
    model: HMMSettings,
    draws: Estimates,
    timeline: Timeline,
    rows: HistoryRows,
    draw_of: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return ``(simulation, row)`` draws of every quantity that the rows allow.

    Past the last observation, a policy's rows share one path of states.
    """
    span, restarts = _span(timeline)
    place, every_row = np.searchsorted(span, timeline.slot), np.arange(len(rows))
    pieces = []
    for recursions, local in timeline.passes_for(draws, draw_of):
        predicted = floats(np.exp(recursions.log_predicted[..., span]).transpose(0, 2, 1))
        uniforms = rng.uniform(size=(len(local), len(span)))
        chains, pattern = recursions.chains, timeline.pattern[span]
        path = paths.sample_forward(chains, pattern, predicted, restarts, local, uniforms)
        draw, state = local[:, None], path[:, place]
        in_state = {
            role: (predictor[draw, state, every_row], dispersion[draw, state, 0])
            for role, (predictor, dispersion) in predictors(model, recursions.draws, rows).items()
        }
        pieces.append(_draw_given_states(model, in_state, rows, rng))
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _draw_given_states(
    model: HMMSettings, in_state: Predictors, rows: HistoryRows, rng: np.random.Generator
) -> dict[str, Array]:
    """Return a draw of each quantity, from each response's predictor and dispersion."""
    rates = {}
    if model.count is not None:
        rates["rate"] = model.count.draw_rate(*in_state["count"], rng)
        claims = poisson(rates["rate"], rng)
    else:
        claims = np.broadcast_to(np.nan_to_num(rows.claims, nan=1.0), in_state["amount"][0].shape)
    if model.amount is None or "amount" not in in_state:
        return {"count": claims} | rates
    (predictor, dispersion), some = in_state["amount"], claims > 0
    # A claim-free training row may have no weight.
    weight = np.broadcast_to(np.nan_to_num(rows.responses["amount"].weight, nan=1.0), some.shape)
    predictor, weight = model.amount.given_claims(predictor[some], weight[some], claims[some])
    amount = np.full(some.shape, np.nan)
    amount[some] = model.amount.draw(predictor, dispersion[some], weight, rng)
    total = np.where(some, amount * claims if model.amount.average else amount, 0.0)
    severity = total / np.where(some, claims, np.nan)
    return {"count": claims, "amount": amount, "total": total, "severity": severity}


def _span(timeline: Timeline) -> tuple[Array, Array]:
    """Return the slots from each history's first row onward, and where the chain restarts."""
    histories = timeline.histories
    first_row = histories.bounds[1:].copy()
    np.minimum.at(first_row, histories.history, timeline.slot)
    slots = np.arange(histories.slots)
    opening = np.repeat(first_row, histories.lengths)
    restarts = np.r_[slots == opening, False]
    for _, observed, _ in timeline.observations:
        restarts[observed + 1] = True
    span = slots[slots >= opening]
    return span, restarts[span]
