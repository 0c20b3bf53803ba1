"""The development models in PyMC.

The default explains the increments of origin w at age d, in calendar period t, from the case
reserve at the age before. It is the paid and incurred model of Dahms (2008), with credibility:

    new      = premium[w] * exp(level[w] + share[d])                  the losses that emerge
    paid     ~ exp(settlement[d] + speed[w] + paid_shock[t]) * (weight * new + case reserve)
    reported ~ new + (revision[d] + adequacy[w] + case_shock[t]) * case reserve
                   + pass_through * (paid less its mean)

Each curve is a random walk, shared by the segments, plus each segment's own. The noise is a skewed
t, which grows with the volume at risk. With one kind of amount, its increment is `new` plus the
revision of a falling share of the amount to date.

Meyers' (2019) models explain the cumulative amount:

    log amount[w, d] ~ Normal(log premium[w] + logelr + alpha[w] + beta[d], sigma[d])

CSR multiplies beta[d] by (1 - gamma) ** w. CAY adds rho times the previous origin's residual.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from claimzoo.development.increments import DF, MOST_SKEW, SHIFT, SPILL, Increment
from claimzoo.development.observed import Observed
from claimzoo.development.settings import PAID, REPORTED
from claimzoo.development.structure import CURVES
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter
from claimzoo.priors.variables import PartlyCentred, add_variables


def build_default(observed: Observed, parameters: Sequence[Parameter]) -> Any:
    """Return the default model. Its observed variables are the increments, in the table's units."""
    structure, kinds, unit = observed.structure, observed.kinds, observed.volumes.unit[:, None]
    with pm.Model(coords=_coords(parameters)) as built:
        at = observed.at(_curves(observed, parameters), observed.origin, observed.age)
        case, size = observed.case, abs(observed.case)
        new = observed.volumes.exposure[:, observed.origin] * pt.exp(at["level"] + at["share"])
        if kinds == [PAID]:
            new *= pt.exp(at["paid_shock"] + at["speed"] * structure.tilt[observed.age])

        def observe(kind: str, mean: Any, volume: Any, more_variance: Any = 0.0) -> None:
            floor = observed.volumes.floor[:, observed.age]
            variance = pt.exp(2 * at[f"{kind}_noise"]) * volume + floor**2
            variance += pt.exp(2 * at[f"{kind}_scatter"]) * volume**2 + more_variance
            skew = MOST_SKEW * pt.tanh(at[f"{kind}_skew"])
            known = np.nonzero(~np.isnan(observed.change[kind]))
            arguments = (each[known] for each in (mean * unit, pt.sqrt(variance) * unit, skew))
            values = (observed.change[kind] * unit)[known]
            pm.CustomDist(kind, *arguments, logp=_skewed_t, random=_draw, observed=values)

        surprise = 0.0
        if kinds == [PAID, REPORTED]:
            rate = pt.exp(at["settlement"] + at["speed"] + at["paid_shock"])
            due, paid = new * pt.exp(at["new_weight"]), observed.change[PAID]
            observe(PAID, rate * (due + case), rate * (due + size))
            surprise = (np.nan_to_num(paid) - rate * (due + case)) * ~np.isnan(paid)
        revised = (at["revision"] + at["adequacy"] + at["case_shock"]) * case
        mean = new + revised + at["pass_through"] * surprise
        observe(kinds[-1], mean, new + pt.exp(at["case_weight"]) * size, (SPILL * surprise) ** 2)
    return built


def build_meyers(logs: Array, log_premium: Array, parameters: Sequence[Parameter]) -> Any:
    """Return CSR or CAY, for log amounts over ``(origin, age)`` with NaN where there is none."""
    is_known = ~np.isnan(logs)
    with pm.Model(coords=_coords(parameters)) as built:
        named = add_variables(parameters)
        sigma = pm.Deterministic("sigma", pt.sqrt(pt.cumsum(named["a"][::-1])[::-1]), dims="age")
        alpha = pt.concatenate([[0.0], named["alpha"]])
        beta = pt.concatenate([named["beta"], [0.0]])
        level = (log_premium + named["logelr"] + alpha)[:, None]
        if "gamma" in named:
            mu = level + beta * (1 - named["gamma"]) ** np.arange(len(logs))[:, None]
        else:
            rho, rows = pm.Deterministic("rho", 2 * named["rho_unit"] - 1), [level[0] + beta]
            for w in range(1, len(logs)):
                residual = (np.nan_to_num(logs[w - 1]) - rows[-1]) * is_known[w - 1]
                rows.append(level[w] + beta + rho * residual)
            mu = pt.stack(rows)
        origin, age = np.nonzero(is_known)
        pm.LogNormal("observed", mu[origin, age], sigma[age], observed=np.exp(logs[origin, age]))
    return built


def _curves(observed: Observed, parameters: Sequence[Parameter]) -> dict[str, Any]:
    """Add the priors, and return each curve over ``(segment, position)``."""
    structure, segments = observed.structure, len(observed.case)
    named = add_variables([each for each in parameters if each.scaled_by is None])
    for each in parameters:
        if each.scaled_by is not None:
            options = {"dims": each.dims, "default_transform": PartlyCentred(np.zeros(each.shape))}
            named[each.name] = pm.Normal(each.name, 0, named[each.scaled_by[0]], **options)
    steps = {name: pt.zeros((segments, structure.lengths[axis])) for name, axis in CURVES.items()}
    for effect in structure.effects:
        # PyTensor sums a broadcast gradient only over an axis that it knows to have length 1.
        shape = segments if effect.is_own else 1, effect.basis.shape[1]
        values = named[effect.parameter.name].reshape(shape)
        for name in effect.curves:
            steps[name] += effect.loading[:, None] * (values @ effect.basis.T)
    return {name: pt.cumsum(each, axis=1) for name, each in steps.items()}


def _coords(parameters: Sequence[Parameter]) -> dict[str, list[object]]:
    return {dim: list(labels) for each in parameters for dim, labels in each.coords.items()}


def _skewed_t(value: Any, mean: Any, scale: Any, skew: Any) -> Any:
    gap = value - mean + SHIFT * skew * scale
    standard = gap / (scale * pt.where(gap > 0, 1 + skew, 1 - skew))
    return pm.logp(pm.StudentT.dist(DF), standard) - pt.log(scale)


def _draw(mean: Array, scale: Array, skew: Array, rng: Any = None, size: Any = None) -> Array:
    return Increment(np.broadcast_to(mean, size or np.shape(mean)), scale, skew).draw(rng)
