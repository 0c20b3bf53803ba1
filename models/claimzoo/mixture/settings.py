"""The arguments of `Mixture`, declared for the modules below it to read."""

from collections.abc import Sequence

from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.responses import Amount


class MixtureSettings[F: Fit](Model[F]):
    """What the user has stated. `Mixture` documents and checks it."""

    response: Amount
    components: int | str
    truncated_below: float | str | None
    censored_above: float | str | None
    point_masses: Sequence[float] | str
    tail_above: float | None
