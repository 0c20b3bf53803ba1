"""Parameters, declared once for the PyMC model, the compiled density and the printed priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from claimzoo.errors import suggest
from claimzoo.numerics.arrays import Array, floats, integers
from claimzoo.priors.kernel import INTERVAL, POSITIVE, SIMPLEX, PriorTable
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
    scaled_by : tuple of (str, float), optional
        For a group effect, whose `prior` is standard normal: another parameter, and the power
        of it that is the effect's standard deviation.
    contrasts : sparse array, optional
        For effects that are not independent: the matrix that turns them into ones that are.
    """

    name: str
    meaning: str
    coords: Mapping[str, Sequence[object]]
    prior: Prior
    is_default: bool = True
    scaled_by: tuple[str, float] | None = None
    contrasts: Any = field(default=None, compare=False)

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
        if self.scaled_by is not None:
            raise ValueError(f"{self.name!r} is learned. Put a prior on {self.scaled_by[0]!r}.")
        if (prior.family == "Dirichlet") != (self.prior.family == "Dirichlet"):
            wanted = "takes" if self.prior.family == "Dirichlet" else "cannot take"
            raise ValueError(f"{self.name!r} {wanted} a Dirichlet prior; it was given {prior}.")
        try:
            whole = {key: np.broadcast_to(arg, self.shape) for key, arg in prior.arguments.items()}
        except ValueError:
            raise ValueError(
                f"The prior for {self.name!r}, {prior}, does not fit its dimensions "
                f"{dict(zip(self.dims, self.shape, strict=True))}."
            ) from None
        if (self.quantile(0.0) >= 0).all() and (prior.quantile(0.0) < 0).any():
            raise ValueError(
                f"{self.name!r} is positive, but its prior {prior} allows negative values. "
                "Use LogNormal, Gamma or HalfNormal."
            )
        stated = Prior(prior.family, whole) if prior.family == "Dirichlet" else prior
        return replace(self, prior=stated, is_default=False)


def apply_overrides(defaults: Sequence[Parameter], priors: Mapping[str, Prior]) -> list[Parameter]:
    """Return the parameters with the user's priors in place of the defaults."""
    names = [parameter.name for parameter in defaults]
    for name in priors:
        if name not in names:
            raise ValueError(f"This model has no parameter {name!r}. {suggest(name, names)}")
    return [p.with_prior(priors[p.name]) if p.name in priors else p for p in defaults]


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
    scale_at, places = [], split(parameters, np.arange(sum(each.size for each in parameters)))
    for parameter in parameters:
        kind = parameter.prior.support
        width = parameter.shape[-1] if kind == SIMPLEX else 1
        support += [kind] * (parameter.size // width)
        widths += [width] * (parameter.size // width)
        # Real values are sampled in prior sds, so that their units do not matter.
        low, high = (0.0, 1.0) if kind == INTERVAL else (0.5, special.ndtr(1))
        origin.append(parameter.quantile(low).ravel())
        unit.append(parameter.quantile(high).ravel() - origin[-1])
        code, rows = parameter.prior.compiled_rows(parameter.shape)
        shape += [code] * parameter.size
        arguments.append(rows)
        scale_at += [places[parameter.scaled_by[0]] if parameter.scaled_by else -1] * parameter.size
        if parameter.scaled_by is not None:
            rows[:, 2], unit[-1] = parameter.scaled_by[1], np.ones(parameter.size)
    return PriorTable(
        integers(support),
        integers(np.cumsum(np.r_[0, widths - (np.array(support) == SIMPLEX)])),
        integers(np.cumsum([0, *widths])),
        floats(np.concatenate(origin)),
        floats(np.concatenate(unit)),
        integers(shape),
        floats(np.concatenate(arguments)),
        integers(scale_at),
    )


def unconstrain(table: PriorTable, values: Array) -> Array:
    """Return the sampler's coordinates of flattened values: the inverse of `constrain`."""
    kind = np.repeat(table.support, widths := np.diff(table.value_bounds))
    is_logged, free = (kind == POSITIVE) | (kind == SIMPLEX), np.empty(len(values))
    np.divide(values - table.origin, table.unit, free, where=~is_logged)
    free[kind == INTERVAL] = special.logit(free[kind == INTERVAL])
    free[is_logged] = np.log(values[is_logged])
    means = np.add.reduceat(np.where(kind == SIMPLEX, free, 0), table.value_bounds[:-1]) / widths
    last_shares = table.value_bounds[1:][table.support == SIMPLEX] - 1
    return floats(np.delete(free - np.repeat(means, widths), last_shares))


def prior_table(parameters: Sequence[Parameter]) -> pd.DataFrame:
    """Return a row per parameter: its meaning, prior, central 90% range and source."""
    rows = {
        each.name: {
            "prior": _prior_text(each),
            "5%": None if each.scaled_by else each.quantile(0.05).min(),
            "95%": None if each.scaled_by else each.quantile(0.95).max(),
            "source": "default" if each.is_default else "yours",
            "meaning": each.meaning,
        }
        for each in parameters
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def draw_from_priors(
    parameters: Sequence[Parameter], draws: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Return one chain of prior draws."""
    values = {each.name: each.prior.draw((1, draws, *each.shape), rng) for each in parameters}
    for each in parameters:
        if each.scaled_by is not None:
            values[each.name] *= values[each.scaled_by[0]][..., None] ** each.scaled_by[1]
        if each.contrasts is not None:
            values[each.name] @= np.linalg.inv(each.contrasts.toarray()).T
    return values


def _prior_text(parameter: Parameter) -> str:
    if parameter.scaled_by is None:
        return repr(parameter.prior)
    name, power = parameter.scaled_by
    linked = " on its contrasts" * (parameter.contrasts is not None)
    return f"Normal(mu=0, sigma={name}{f'**{power}' * (power != 1)}){linked}"
