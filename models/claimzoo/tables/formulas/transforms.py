"""Formulaic's transforms, as a formula's expressions call them.

A row may stand for several. A transform that learns from the data then works out the state that
it would have from the repeated rows, and leaves the rest to Formulaic. Later tables need only
that state.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import SumContrasts, TreatmentContrasts

from claimzoo.numerics.arrays import Array


def formula_transforms(
    repeats: Array | None, as_levels: Callable[[Any], Any], as_level: Callable[[Any], Any]
) -> dict[str, Any]:
    """Return the transforms by name. The two functions prepare a factor, and one of its levels."""

    def factor(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
        listed = None if levels is None else [as_level(each) for each in levels]
        return TRANSFORMS["C"](as_levels(data), *args, levels=listed, **options)

    def treatment(*base: Any, **named: Any) -> Any:
        return TreatmentContrasts(*map(as_level, [*base, *named.values()]))

    learners = {"center": _center, "scale": _scale, "poly": _poly, "bs": _basis_spline}
    learners |= {name: partial(_cubic_spline, name) for name in ("cr", "cc")}
    found = {
        name: TRANSFORMS[name] if repeats is None else _weighted(TRANSFORMS[name], learn, repeats)
        for name, learn in learners.items()
    }
    found |= dict.fromkeys(["Treatment", "contr.treatment"], treatment)
    found |= dict.fromkeys(["Sum", "contr.sum"], SumContrasts)
    return found | {"C": factor, "I": TRANSFORMS["I"]}


def _weighted(transform: Any, learn: Any, repeats: Array) -> Any:
    def weighted(data: Any, *args: Any, _state: Any, **kwargs: Any) -> Any:
        if not _state:
            transform(data, *args, _state=_state, **kwargs)  # checks the arguments, too
            stated = inspect.signature(transform).bind(data, *args, **kwargs)
            stated.apply_defaults()
            learn(np.asarray(data, dtype=np.float64), repeats, stated.arguments, _state)
        return transform(data, *args, _state=_state, **kwargs)

    return weighted


def _center(x: Array, repeats: Array, stated: Any, state: Any) -> None:
    state["center"] = np.average(x, axis=0, weights=repeats)


def _scale(x: Array, repeats: Array, stated: Any, state: Any) -> None:
    if stated["center"] is True:
        _center(x, repeats, stated, state)
    if stated["scale"] is True:
        centred = x if state["center"] is None else x - state["center"]
        state["scale"] = np.sqrt(repeats @ centred**2 / (repeats.sum() - stated["ddof"]))


def _poly(x: Array, repeats: Array, stated: Any, state: Any) -> None:
    """Run the three-term recurrence of orthogonal polynomials."""
    if stated["raw"]:
        return
    alpha, norms, before, current = state["alpha"], state["norms2"], np.zeros(1), np.ones(len(x))
    for k in range(stated["degree"] + 1):
        norms[k] = repeats @ current**2
        alpha[k] = repeats @ (x * current**2) / norms[k]
        step = (x - alpha[k]) * current - norms[k] / norms[max(k - 1, 0)] * before
        before, current = current, step


def _basis_spline(x: Array, repeats: Array, stated: Any, state: Any) -> None:
    """Move the inner knots to the quantiles of the repeated rows."""
    if not stated["df"]:
        return
    if stated["extrapolation"] != "extend":
        repeats = repeats * ((x >= state["lower_bound"]) & (x <= state["upper_bound"]))
    order, inner = np.argsort(x), slice(stated["degree"] + 1, -stated["degree"] - 1)
    ends = np.cumsum(repeats[order])
    ranks = (ends[-1] - 1) * np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
    low, high = (x[order[np.searchsorted(ends, to(ranks), "right")]] for to in (np.floor, np.ceil))
    state["knots"][inner] = (low + (high - low) * (ranks % 1)).tolist()


def _cubic_spline(name: str, x: Array, repeats: Array, stated: Any, state: Any) -> None:
    """Centre the basis on the repeated rows. The knots depend on the distinct values alone."""
    if isinstance(stated["constraints"], str):
        beyond = "clip" if stated["extrapolation"] == "clip" else "extend"
        free = TRANSFORMS[name](x, extrapolation=beyond, _state=state | {"constraints": None})
        state["constraints"] = np.average(list(free.values()), axis=1, weights=repeats)[None]
