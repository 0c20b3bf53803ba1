"""Real claims to try the models on, and the papers' simulators."""

from claimzoo.credibility.simulators import hoiback
from claimzoo.datasets.french_motor import fremtpl2, fremtpl2_claims
from claimzoo.datasets.real import istanbul, lgpif, lgpif_claims
from claimzoo.hmm.simulators import berry

__all__ = ["berry", "fremtpl2", "fremtpl2_claims", "hoiback", "istanbul", "lgpif", "lgpif_claims"]
