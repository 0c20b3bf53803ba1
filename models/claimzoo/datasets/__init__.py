"""Real claims to try the models on, and the papers' simulators."""

from claimzoo.credibility.simulators import hoiback
from claimzoo.datasets.fire_losses import danish, norfire
from claimzoo.datasets.french_motor import fremtpl2, fremtpl2_claims
from claimzoo.datasets.real import istanbul, lgpif, lgpif_claims
from claimzoo.datasets.schedule import schedule_p, schedule_p_squares
from claimzoo.development.simulators import simulated_squares
from claimzoo.hmm.simulators import berry
from claimzoo.mixture.simulators import teodorescu
from claimzoo.trend.simulators import korn

__all__ = [
    "berry",
    "danish",
    "fremtpl2",
    "fremtpl2_claims",
    "hoiback",
    "istanbul",
    "korn",
    "lgpif",
    "lgpif_claims",
    "norfire",
    "schedule_p",
    "schedule_p_squares",
    "simulated_squares",
    "teodorescu",
]
