"""Parameters, declared once for the PyMC model, the compiled density and the printed priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from claimzoo.errors import suggest
from claimzoo.numerics.arrays import Array, floats, integers
from claimzoo.priors.kernel import INTERVAL, POSITIVE, REAL, SIMPLEX, PriorTable
from claimzoo.priors.prior import Prior


@dataclass(frozen=True)
class Parameter:
    """A named array of unknowns with its prior.

    Attributes
    ----------
    name, meaning : str
        What the user calls it, and a phrase that explains it.
    coords : mapping of str to sequence
        The labels along each dimension.
    prior : Prior
        The default prior's support is the widest that an override may have.
    is_default : bool
        False once the user has overridden the prior.
    """

    name: str
    meaning: str
    coords: Mapping[str, Sequence[object]]
    prior: Prior
    is_default: bool = True

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions."""
        return tuple(self.coords)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def size(self) -> int:
        """The number of values."""
        return int(np.prod(self.shape))

    @property
    def free_size(self) -> int:
        """The number of values, less one for each vector that sums to one."""
        is_simplex = self.prior.family == "Dirichlet"
        return self.size - is_simplex * self.size // self.shape[-1] if self.shape else 1

    def quantile(self, probability: float) -> Array:
        """Return each element's prior quantile."""
        return np.broadcast_to(self.prior.quantile(probability), self.shape)

    def with_prior(self, prior: Prior) -> "Parameter":
        """Return the parameter under the user's prior, if that prior can describe it."""
        if (prior.family == "Dirichlet") != (self.prior.family == "Dirichlet"):
            wanted = "takes" if self.prior.family == "Dirichlet" else "cannot take"
            raise ValueError(f"{self.name!r} {wanted} a Dirichlet prior; it was given {prior}.")
        try:
            spread = {key: np.broadcast_to(arg, self.shape) for key, arg in prior.arguments.items()}
        except ValueError:
            raise ValueError(
                f"The prior for {self.name!r}, {prior}, does not fit its dimensions "
                f"{dict(zip(self.dims, self.shape, strict=True))}."
            ) from None
        if self.prior.support == POSITIVE and (prior.quantile(0.0) < 0).any():
            raise ValueError(
                f"{self.name!r} is positive, but its prior {prior} allows negative values. "
                "Use LogNormal, Gamma or HalfNormal."
            )
        stated = Prior(prior.family, spread) if prior.family == "Dirichlet" else prior
        return replace(self, prior=stated, is_default=False)


def apply_overrides(defaults: Sequence[Parameter], priors: Mapping[str, Prior]) -> list[Parameter]:
    """Return the parameters with the user's priors in place of the defaults."""
    names = [parameter.name for parameter in defaults]
    for name in priors:
        if name not in names:
            raise ValueError(f"This model has no parameter {name!r}. {suggest(name, names)}")
    return [
        each.with_prior(priors[each.name]) if each.name in priors else each for each in defaults
    ]


def element_labels(name: str, coords: Mapping[str, Sequence[object]]) -> list[str]:
    """Return a label such as 'transition[0, 1]' for each element, in C order."""
    if not coords:
        return [name]
    elements = pd.MultiIndex.from_product([list(labels) for labels in coords.values()])
    return [f"{name}[{', '.join(map(str, element))}]" for element in elements]


def flatten(parameters: Sequence[Parameter], values: Mapping[str, Array]) -> Array:
    """Join one draw's named values into a vector."""
    return floats(np.concatenate([np.ravel(values[each.name]) for each in parameters]))


def split(parameters: Sequence[Parameter], flat: Array) -> dict[str, Array]:
    """Cut the last axis into named values, keeping any leading axes of draws."""
    pieces = np.split(flat, np.cumsum([each.size for each in parameters])[:-1], axis=-1)
    return {
        each.name: piece.reshape(flat.shape[:-1] + each.shape)
        for each, piece in zip(parameters, pieces, strict=True)
    }


def tabulate(parameters: Sequence[Parameter]) -> PriorTable:
    """Flatten the parameters' priors and transforms for the compiled density."""
    support, widths, origin, unit, shape, arguments = [], [], [], [], [], []
    for parameter in parameters:
        kind = parameter.prior.support
        width = parameter.shape[-1] if kind == SIMPLEX else 1
        support += [kind] * (parameter.size // width)
        widths += [width] * (parameter.size // width)
        # Real values are sampled in prior deviations, so that their units do not matter.
        low, high = (0.0, 1.0) if kind == INTERVAL else (0.5, special.ndtr(1))
        origin.append(parameter.quantile(low).ravel())
        unit.append(parameter.quantile(high).ravel() - origin[-1])
        code, rows = parameter.prior.compiled_rows(parameter.shape)
        shape += [code] * parameter.size
        arguments.append(rows)
    return PriorTable(
        integers(support),
        integers(np.cumsum(np.r_[0, widths - (np.array(support) == SIMPLEX)])),
        integers(np.cumsum([0, *widths])),
        floats(np.concatenate(origin)),
        floats(np.concatenate(unit)),
        integers(shape),
        floats(np.concatenate(arguments)),
    )


def unconstrain(table: PriorTable, values: Array) -> Array:
    """Return the sampler's coordinates of flattened values: the inverse of `constrain`."""
    free = []
    for block, kind in enumerate(table.support):
        at = slice(*table.value_bounds[block : block + 2])
        if kind in (REAL, INTERVAL):
            standard = (values[at] - table.origin[at]) / table.unit[at]
            free.append(standard if kind == REAL else special.logit(standard))
        else:
            logs = np.log(values[at])
            free.append(logs if kind == POSITIVE else (logs - logs.mean())[:-1])
    return floats(np.concatenate(free))


def prior_table(parameters: Sequence[Parameter]) -> pd.DataFrame:
    """Return a row per parameter: its meaning, prior, central 90% range and source."""
    rows = {
        each.name: {
            "prior": repr(each.prior),
            "5%": each.quantile(0.05).min(),
            "95%": each.quantile(0.95).max(),
            "source": "default" if each.is_default else "yours",
            "meaning": each.meaning,
        }
        for each in parameters
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")
