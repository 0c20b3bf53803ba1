"""``fit(extend=function)``: the user's own PyMC terms, added to the built model.

A fit predicts from its own parameters by its own likelihood. So an extension may add to the model,
which changes only what is believed about those parameters, but may not alter what is there.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

_KEPT = (
    "An extension may only add variables, potentials and deterministics. To change a prior, use "
    "priors=; for anything else, sample model.build(data) yourself."
)


class Extension:
    """A built model after the user's function has run on it.

    Attributes
    ----------
    model : pymc.Model
    names : list of str
        Everything that was added.
    free, derived : list of str
        The added unknowns and deterministics, which join the posterior.
    """

    def __init__(self, model: Any, function: Callable[[Any], Any], taken: Collection[str]) -> None:
        before = _contents(model)
        with model:
            returned = function(model)
        if isinstance(returned, type(model)) and returned is not model:
            raise ValueError(f"extend= returned another model. Add to the one given. {_KEPT}")
        after = _contents(model)
        for name, (role, parts) in before.items():
            own, now = after.get(name, (None, ()))
            if own != role or any(a is not b for a, b in zip(parts, now, strict=True)):
                raise ValueError(f"extend= changed or removed {name!r}. {_KEPT}")
        added = {name: role for name, (role, _) in after.items() if name not in before}
        if not added:
            raise ValueError(
                "extend= added nothing. Make named PyMC terms in it, such as pm.Potential or "
                "pm.Deterministic."
            )
        self.model, self.names = model, list(added)
        self.free = [name for name, role in added.items() if role == "free_RVs"]
        self.derived = [name for name, role in added.items() if role == "deterministics"]
        for name in (*self.free, *self.derived):
            if name in taken:
                raise ValueError(f"extend= adds {name!r}, a name that the fit uses. Rename it.")
        for name in self.free:
            if not model[name].dtype.startswith("float"):
                raise ValueError(f"extend= adds {name!r}, which is discrete. NUTS cannot move it.")

    def require_possible(self, start: Mapping[str, Any]) -> None:
        """Refuse a term that rules out the point at which the chains begin."""
        from pymc.initial_point import make_initial_point_fn

        model = self.model
        known = {
            model[name]: value for name, value in start.items() if model[name] in model.free_RVs
        }
        point = make_initial_point_fn(model=model, overrides=known)(0)
        terms = [model[name] for name in self.names if name not in self.derived]
        if not terms:
            return
        logs = model.compile_fn(
            model.logp(terms, sum=False),
            inputs=model.value_vars,
            on_unused_input="ignore",
            mode="FAST_COMPILE",
        )(point)
        for term, values in zip(terms, logs, strict=True):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"The added term {term.name!r} is impossible, or not a number, where the "
                    "chains start, which is near the estimate from the data alone. Write a "
                    "constraint as a steep penalty, and not as minus infinity."
                )

    def joined(self, posterior: xr.Dataset, sampled: xr.Dataset) -> xr.Dataset:
        """Return the fit's own posterior with the added quantities."""
        joined = posterior.copy()
        # A single figure that the fit draws afresh must be the one that the extension saw.
        shared = [n for n in posterior if n in sampled and sampled[n].dims == ("chain", "draw")]
        for name in (*shared, *self.free, *self.derived):
            drawn = sampled[name]
            for dim in drawn.dims:
                if dim not in joined.coords:
                    labels = drawn[dim].to_numpy()
                    is_plain = labels.dtype.kind in "iuf"
                    joined.coords[dim] = labels if is_plain else [str(each) for each in labels]
            joined[name] = drawn.dims, drawn.to_numpy().astype(np.float64)
        return joined


def _contents(model: Any) -> dict[str, tuple[str, tuple[Any, ...]]]:
    """Return each term's role, with the objects that define it."""
    return {
        each.name: (role, (each, model.rvs_to_values.get(each), model.rvs_to_transforms.get(each)))
        for role in ("free_RVs", "observed_RVs", "potentials", "deterministics")
        for each in getattr(model, role)
    }
