"""Real claims to try the models on, and the papers' simulators."""

from claimzoo.datasets.real import istanbul, lgpif, lgpif_claims
from claimzoo.datasets.schedule import schedule_p
from claimzoo.hmm.simulators import berry
from claimzoo.trend.simulators import korn

__all__ = ["berry", "istanbul", "korn", "lgpif", "lgpif_claims", "schedule_p"]
