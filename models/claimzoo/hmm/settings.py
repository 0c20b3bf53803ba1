"""The arguments of `HMM`, declared for the modules below it to read."""

from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.responses import Amount, Count, Response


class HMMSettings[F: Fit](Model[F]):
    """What the user has stated. `HMM` documents and checks it."""

    count: Count | None
    amount: Amount | None
    states: int
    time: str | None
    policy: str | None
    transitions: str | None
    initial: str
    shared_slopes: bool
    shared_shape: bool
    shared_dispersion: bool
    recursion: str

    @property
    def responses(self) -> dict[str, Response]:
        """The responses that the model has, under "count" and "amount"."""
        both: dict[str, Response | None] = {"count": self.count, "amount": self.amount}
        return {role: response for role, response in both.items() if response is not None}
