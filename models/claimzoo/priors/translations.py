"""The PreliZ distributions that PyMC lacks, as changes of variable of those that it has."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms


def _log_logistic(alpha: Any, beta: Any, size: Any) -> Any:
    return pt.exp(pm.Logistic.dist(pt.log(alpha), 1 / beta, size=size))


def _frechet(alpha: Any, sigma: Any, size: Any) -> Any:
    return pt.exp(pm.Gumbel.dist(pt.log(sigma), 1 / alpha, size=size))


def _beta_prime(alpha: Any, beta: Any, size: Any) -> Any:
    return pt.reciprocal(pm.Beta.dist(beta, alpha, size=size)) - 1


def _beta_scaled(alpha: Any, beta: Any, lower: Any, upper: Any, size: Any) -> Any:
    return lower + (upper - lower) * pm.Beta.dist(alpha, beta, size=size)


_FAMILIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "LogLogistic": (_log_logistic, ("alpha", "beta")),
    "Frechet": (_frechet, ("alpha", "sigma")),
    "BetaPrime": (_beta_prime, ("alpha", "beta")),
    "BetaScaled": (_beta_scaled, ("alpha", "beta", "lower", "upper")),
}


def add_preliz(name: str, family: str, stated: Any, **options: Any) -> Any:
    """Add any continuous PreliZ distribution to the current PyMC model."""
    if family == "AsymmetricLaplace":  # whose b is a scale, where PyMC's is a rate
        rate = 1 / stated.b
        return pm.AsymmetricLaplace(name, kappa=stated.kappa, mu=stated.mu, b=rate, **options)
    if family not in _FAMILIES:
        return stated.to_pymc(name, **options)
    dist, names = _FAMILIES[family]
    arguments = [pt.as_tensor(getattr(stated, each), dtype="float64") for each in names]
    transform = transforms.log
    if family == "BetaScaled":
        transform = transforms.Interval(bounds_fn=lambda *_: (stated.lower, stated.upper))
    return pm.CustomDist(name, *arguments, dist=dist, default_transform=transform, **options)
