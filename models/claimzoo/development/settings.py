"""A development model's arguments, their checks, and what follows from them alone."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, override

from claimzoo.errors import require_choice
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model

PAID, REPORTED = "paid", "reported"
_TITLES = {
    "default": "Loss development",
    "csr": "Changing settlement rate",
    "cay": "Correlated accident years",
}


@dataclass(frozen=True, repr=False, kw_only=True)
class DevelopmentSettings[F: Fit](Model[F]):
    """All of a `Development` but the ways of fitting it. That class documents the arguments."""

    paid: str | None = None
    reported: str | None = None
    origin: str = "origin"
    age: str = "development"
    premium: str | None = None
    segments: Sequence[str] = ()
    incremental: bool = False
    preset: str = "default"
    tail: float = 1.0
    tail_sd: float = 0.0
    typical_loss_ratio: float | None = None
    noise_floor: float | None = None
    origins_per_year: float | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze_names()
        require_choice("preset", self.preset, _TITLES)
        if self.preset != "default" and self.segments:
            raise ValueError(
                f"preset={self.preset!r} is a model of one triangle. Leave segments= out, and fit "
                "each triangle with claimzoo.fit_segments."
            )
        if not isinstance(self.incremental, bool):
            raise TypeError("incremental= takes True or False.")
        if not (_is_number(self.tail) and self.tail > 0):
            raise ValueError(f"tail is a positive factor, such as 1.05, not {self.tail!r}.")
        if not (_is_number(self.tail_sd) and self.tail_sd >= 0):
            raise ValueError(f"tail_sd is a number of 0 or more, not {self.tail_sd!r}.")
        for name in ("typical_loss_ratio", "noise_floor", "origins_per_year"):
            if (value := getattr(self, name)) is not None and not (_is_number(value) and value > 0):
                raise ValueError(f"{name} is a positive number, not {value!r}.")
        if self.typical_loss_ratio is not None and self.premium is None:
            raise ValueError("typical_loss_ratio= is a ratio to premium, so it needs premium=.")

    @property
    def amounts(self) -> dict[str, str]:
        """The columns of the kinds of amount that are given. Paid comes first."""
        return {kind: name for kind in (PAID, REPORTED) if (name := getattr(self, kind))}

    @property
    def scored(self) -> str:
        """The kind of amount that is predicted and scored unless another is asked for."""
        return list(self.amounts)[-1 if self.preset == "cay" else 0]

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that tell cells apart."""
        return (*self.segments, self.origin, self.age)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        return (*self.keys, *self.amounts.values(), *filter(None, [self.premium]))

    @property
    @override
    def title(self) -> str:
        kinds = self.amounts if self.preset == "default" else [self.scored]
        by = f" by {' and '.join(self.segments)}" * bool(self.segments)
        return f"{_TITLES[self.preset]} of {' and '.join(kinds)}{by}"

    def _freeze_names(self) -> None:
        """Check the arguments that name columns, and hold the segments as a tuple."""
        for argument in ("paid", "reported", "premium", "origin", "age"):
            name = getattr(self, argument)
            if not isinstance(name, str) and (name is not None or argument in ("origin", "age")):
                raise TypeError(f"{argument}= takes the name of one column.")
        if not self.amounts:
            raise TypeError("Name the column of paid= losses, that of reported= losses, or both.")
        stated: Any = self.segments
        names = (stated,) if isinstance(stated, str) else () if stated is None else stated
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise TypeError(f"segments= takes a list of names, not {stated!r}.")
        object.__setattr__(self, "segments", tuple(names))
        if repeated := [name for name in self.columns if self.columns.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} has two roles in this model. Give it one.")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
