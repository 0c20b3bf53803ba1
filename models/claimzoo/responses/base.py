"""What every response has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from claimzoo.errors import require_choice
from claimzoo.numerics.arrays import Array, floats, positions
from claimzoo.responses.kernel import Cases
from claimzoo.tables import columns
from claimzoo.tables.formulas.syntax import split_formula
from claimzoo.terms.formula import Formula, parse_formula

_FAMILIES: dict[str, type["Response"]] = {}


class Observations(NamedTuple):
    """One response's columns as numbers. A value of NaN is not observed."""

    design: Array
    value: Array
    offset: Array
    weight: Array

    def take(self, rows: Array | slice) -> "Observations":
        """Return some of the rows."""
        return Observations(*(field[rows] for field in self))


@dataclass(frozen=True, repr=False)
class Response(ABC):
    """An observed column, its covariates and its family.

    The methods share three arguments that broadcast together. `predictor` is on the link's
    scale and includes any offset. `dispersion` is the family's second parameter. `weight` divides
    the variance.
    """

    formula: str

    title: ClassVar[str]
    level_name: ClassVar[str]
    dispersion_name: ClassVar[str | None]
    # The variance moves with the dispersion to this power.
    dispersion_power: ClassVar[float] = 1.0
    is_discrete: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "title" in vars(cls):
            _FAMILIES[cls.__name__] = cls

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str) or not self.column or not self.terms:
            raise ValueError(
                f"Expected a column name or a formula such as 'claims ~ age', not {self.formula!r}."
            )
        for argument in ("exposure", "weights", "claims"):
            if not isinstance(getattr(self, argument, None), str | None):
                raise TypeError(f"{argument}= takes the name of a column, not its values.")
        if self.rhs.columns and self.rhs.known and self.link_name == "inverse":
            raise ValueError("An offset needs the log link, or the identity.")

    @property
    def column(self) -> str:
        """The name of the observed column."""
        return split_formula(self.formula)[0]

    @property
    def terms(self) -> str:
        """The right-hand side of the formula."""
        return split_formula(self.formula)[1]

    @property
    def rhs(self) -> Formula:
        """The terms of the right-hand side."""
        return parse_formula(self.terms)

    @property
    def claims_column(self) -> str | None:
        """The column of claim counts that an amount's distribution depends on, if any."""
        return getattr(self, "claims", None)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns needed to predict this response."""
        volumes = (getattr(self, argument, None) for argument in ("exposure", "weights"))
        return (*self.rhs.columns, *filter(None, volumes))

    @property
    def link_name(self) -> str:
        """How the level maps to the linear predictor: "log", "identity" or "inverse"."""
        return "log"

    @property
    def level_meaning(self) -> str:
        """What a model's level parameter measures, in words."""
        meaning = f"{self.level_name} of {self.column!r}"
        if exposure := getattr(self, "exposure", None):
            meaning += f" per unit of {exposure!r}"
        elif getattr(self, "is_per_claim", False):
            meaning += " per claim"
        return meaning + ", at average covariates" * bool(self.rhs.covariates)

    def to_predictor(self, level: Array) -> Array:
        """Apply the link."""
        if self.link_name == "log":
            return np.log(level)
        return level if self.link_name == "identity" else 1 / level

    def to_level(self, linear: Array) -> Array:
        """Undo the link."""
        return np.exp(linear) if self.link_name == "log" else self.to_predictor(linear)

    def predictor(self, linear: Array, offset: Array | float) -> Array:
        """Return the `predictor` argument of the other methods, from design times coefficients."""
        return linear + offset

    def per_unit(self, value: Any, offset: Any) -> Any:
        """Return values or means as they would be without their offsets."""
        return value - offset if self.link_name == "identity" else value * np.exp(-offset)

    def refuse_random_terms(self, model: str, remedy: str) -> None:
        """Raise if the formula has a term that only Credibility can fit."""
        for term in self.rhs.random:
            raise ValueError(f"{model} cannot fit the random term {term.name!r}. {remedy}")

    def refuse_cap(self, model: str, remedy: str) -> None:
        """Raise if the response has a cap, which only Credibility can load back."""
        if getattr(self, "cap", None) is not None:
            raise ValueError(
                f"{model} cannot take cap=, which is for Credibility and PurePremium. {remedy}"
            )

    def read(self, frame: pd.DataFrame, claims: Array | None = None) -> tuple[Array, list[str]]:
        """Return the values, with NaN where a row has none, and messages about them.

        `claims` is each row's claim count, where the model knows it.
        """
        return columns.numbers(columns.column(frame, self.column)), []

    def read_volumes(self, frame: pd.DataFrame, needed: Array) -> tuple[Array, Array]:
        """Return each row's offset and weight, for one claim. Only the `needed` must be known."""
        offset, weight = np.zeros(len(frame)), np.ones(len(frame))
        if name := getattr(self, "weights", None):
            weight = columns.volumes(stated := columns.column(frame, name), needed)
            remedy = "A weight is positive. Remove the row, or leave its value blank."
            columns.refuse_rows(stated, needed & (weight == 0), "is zero", remedy)
        if name := getattr(self, "exposure", None):
            with np.errstate(divide="ignore"):
                offset = np.log(columns.volumes(columns.column(frame, name), needed))
        for term in self.rhs.known:
            at_risk = needed & np.isfinite(offset)
            offset[at_risk] += term.offset(frame[at_risk])
        return offset, np.where(weight > 0, weight, np.nan)

    def given_claims(self, offset: Any, weight: Any, claims: Any) -> tuple[Any, Any]:
        """Return the offset and weight of a row with this many claims; arrays or tensors."""
        if self.claims_column is None:
            return offset, weight
        return offset if getattr(self, "average", 0) else offset + np.log(claims), weight * claims

    @abstractmethod
    def cases(self, observed: Observations) -> Cases:
        """Prepare rows, all of them observed, for the kernels."""

    @abstractmethod
    def distribution(self, predictor: Array, dispersion: Array, weight: Array | float) -> Any:
        """Return the frozen SciPy distribution."""

    @abstractmethod
    def pymc_distribution(self, predictor: Any, dispersion: Any, weight: Any) -> Any:
        """Return the unnamed PyMC distribution."""

    @abstractmethod
    def information(self, linear: Array, dispersion: Array, cases: Cases) -> Array:
        """Return each case's Fisher information about its linear predictor."""

    def mean(self, predictor: Array, dispersion: Array, weight: Array | float) -> Array:
        """Return the expected value."""
        return np.exp(predictor)

    def draw(
        self, predictor: Array, dispersion: Array, weight: Array | float, rng: np.random.Generator
    ) -> Array:
        """Return one random value for each element of `predictor`."""
        values = self.distribution(predictor, dispersion, weight).rvs(predictor.shape, rng)
        return np.asarray(values, dtype=np.float64)

    def to_dict(self) -> dict[str, Any]:
        """Return the response as JSON-ready data."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"family": type(self).__name__, **settings}

    @staticmethod
    def from_dict(description: dict[str, Any]) -> "Response":
        """Rebuild a response from `to_dict`."""
        settings = dict(description)
        family = settings.pop("family")
        require_choice("family", family, _FAMILIES)
        return _FAMILIES[family](**settings)

    def __repr__(self) -> str:
        settings = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields(self)[1:]
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join([repr(self.formula), *settings])})"


def make_cases(
    family: int, observed: Observations, value: Array, constant: Array, keyed: Array | None = None
) -> Cases:
    """Assemble the kernels' view of some rows; `keyed` is what the gamma function is needed on."""
    key, keys = pd.factorize(np.empty(0) if keyed is None else keyed)
    return Cases(
        family,
        floats(observed.design.T),
        floats(value),
        floats(observed.offset),
        floats(observed.weight),
        floats(constant),
        floats(keys),
        positions(key),
        positions([]),
    )
