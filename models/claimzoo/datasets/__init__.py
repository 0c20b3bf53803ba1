"""Real claims to try the models on, and the papers' simulators."""

from claimzoo.datasets.real import istanbul, lgpif, lgpif_claims
from claimzoo.hmm.simulators import berry

__all__ = ["berry", "istanbul", "lgpif", "lgpif_claims"]
