"""The arguments of `Mixture`, declared for the modules below it to read."""

from collections.abc import Sequence

from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.responses import Amount
from claimzoo.terms.formula import parse_formula


class MixtureSettings[F: Fit](Model[F]):
    """What the user has stated. `Mixture` documents and checks it."""

    response: Amount
    components: int | str
    truncated_below: float | str | None
    censored_above: float | str | None
    point_masses: Sequence[float] | str
    tail_above: float | str | None
    weights_by: Sequence[str] | str | None

    @property
    def _covariate_columns(self) -> tuple[str, ...]:
        """The columns that the two formulas read."""
        by_weight = parse_formula(str(self.weights_by or 1)).columns
        return tuple(dict.fromkeys([*self.response.rhs.columns, *by_weight]))

    @property
    def _is_plain_pareto(self) -> bool:
        """Whether the tail begins at the truncation point, so that no component is left."""
        return isinstance(self.truncated_below, float) and self.tail_above == self.truncated_below
