"""The verdict on a total, which may rest on fits by several methods."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self, override

from claimzoo.inference.diagnostics import Diagnostics

_NAMES = {"nuts": "NUTS", "laplace": "Laplace", "em": "EM"}


@dataclass(frozen=True, repr=False)
class TotalDiagnostics(Diagnostics):
    """`Diagnostics` whose headline names the methods of the fits behind the total."""

    methods: tuple[str, ...] = ()

    @classmethod
    def of(cls, methods: Iterable[str]) -> Self:
        """Return a verdict with no messages yet."""
        return cls(methods=tuple(dict.fromkeys(methods)))

    @property
    @override
    def headline(self) -> str:
        if not self.ok:
            return "DIAGNOSTICS FAILED."
        named = " and by ".join(_NAMES.get(each, repr(each)) for each in self.methods)
        worked = f"fits, by {named}, passed their numerical checks."
        caution = " Laplace is approximate, so use NUTS for figures that you sign."
        caution *= "laplace" in self.methods
        if self.misfits:
            return f"A MODEL MISFITS THE DATA, although the {worked}{caution}"
        return f"The {worked} That does not show that the models fit.{caution}"

    @override
    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in super().to_dict().items() if name != "methods"}
