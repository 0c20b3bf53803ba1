"""What the responses share that are neither a count nor a claim amount."""

from dataclasses import KW_ONLY, dataclass
from typing import override

from claimzoo.responses.base import Observations, Response
from claimzoo.responses.kernel import Cases


@dataclass(frozen=True, repr=False)
class Ratio(Response):
    """A weighted figure that stands alone, such as a loss ratio or a pure premium."""

    _: KW_ONLY
    weights: str | None = None

    level_name = "mean"

    @override
    def cases(self, observed: Observations) -> Cases:
        raise TypeError(f"This model cannot fit a {self.title} response. Trend can.")
