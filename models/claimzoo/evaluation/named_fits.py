"""Several fits by name, with those that could not be made."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import pandas as pd

from claimzoo.display import html_card, text_table
from claimzoo.errors import suggest
from claimzoo.inference.fit import Fit

_FAILURES_SHOWN = 10


class NamedFits(Mapping[Any, Fit]):
    """A read-only dict of fits."""

    _noun: ClassVar[str]

    def __init__(self, fits: dict[Any, Fit], failures: dict[Any, str], seed: int) -> None:
        self._fits, self.failures, self.seed = fits, failures, seed

    def __getitem__(self, name: Any) -> Fit:
        if name in self._fits:
            return self._fits[name]
        if name in self.failures:
            raise KeyError(f"{name!r} could not be fitted. {self.failures[name]}")
        raise KeyError(f"There is no {self._noun} {name!r}. {suggest(name, self._fits)}")

    def __contains__(self, name: object) -> bool:
        return name in self._fits

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return "\n".join([self._headline(), text_table(self._overview()), *self._failure_lines()])

    def _repr_html_(self) -> str:
        return html_card(self._headline(), self._overview(), self._failure_lines())

    def _headline(self) -> str:
        total = len(self) + len(self.failures)
        return (
            f"Fitted {len(self):,} of {total:,} {self._noun}{'s' * (total > 1)}, seed {self.seed}."
        )

    def _overview(self) -> pd.DataFrame:
        rows = [
            (
                fit.model.title,
                fit.method,
                fit._size,
                fit.diagnostics.ok,
                len(fit.diagnostics.misfits),
            )
            for fit in self._fits.values()
        ]
        headings = ["model", "method", "rows", "ok", "misfits"]
        return pd.DataFrame(rows, list(map(str, self._fits)), headings)

    def _failure_lines(self) -> tuple[str, ...]:
        lines = [f"Not fitted: {name!r}. {reason}" for name, reason in self.failures.items()]
        if (more := len(lines) - _FAILURES_SHOWN) > 0:
            lines[_FAILURES_SHOWN:] = [f"See .failures for {more:,} more."]
        return tuple(lines)
