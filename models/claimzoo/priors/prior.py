"""A prior as plain data: read from PreliZ, printed, saved, drawn from and compiled.

Importing PreliZ or PyMC takes longer than sampling a small model, so neither is needed here.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy import special, stats

from claimzoo.errors import suggest
from claimzoo.numerics.arrays import Array
from claimzoo.priors import kernel
from claimzoo.priors.kernel import INTERVAL, POSITIVE, REAL, SIMPLEX


class _Family(NamedTuple):
    arguments: tuple[str, ...]  # as both PreliZ and PyMC name them
    support: int
    scipy: Callable[..., Any]
    compiled: Callable[..., tuple[Any, ...]]  # the kernel's shape, and that shape's arguments


# fmt: off
_FAMILIES = {
    "Normal": _Family(("mu", "sigma"), REAL, stats.norm, lambda m, s: (kernel.NORMAL, m, s, 0)),
    "StudentT": _Family(
        ("nu", "mu", "sigma"), REAL, stats.t, lambda n, m, s: (kernel.STUDENT, m, s, n)),
    "Cauchy": _Family(
        ("alpha", "beta"), REAL, stats.cauchy, lambda m, s: (kernel.STUDENT, m, s, 1)),
    "Laplace": _Family(("mu", "b"), REAL, stats.laplace, lambda m, s: (kernel.LAPLACE, m, s, 0)),
    "HalfNormal": _Family(
        ("sigma",), POSITIVE, lambda s: stats.halfnorm(0, s), lambda s: (kernel.NORMAL, 0, s, 0)),
    "HalfStudentT": _Family(
        ("nu", "sigma"), POSITIVE, lambda n, s: _HalfStudent(a=0)(n, 0, s),
        lambda n, s: (kernel.STUDENT, 0, s, n)),
    "HalfCauchy": _Family(
        ("beta",), POSITIVE, lambda s: stats.halfcauchy(0, s), lambda s: (kernel.STUDENT, 0, s, 1)),
    "Exponential": _Family(
        ("lam",), POSITIVE, lambda r: stats.expon(0, 1 / r), lambda r: (kernel.GAMMA, 1, r, 0)),
    "Gamma": _Family(
        ("alpha", "beta"), POSITIVE, lambda a, r: stats.gamma(a, 0, 1 / r),
        lambda a, r: (kernel.GAMMA, a, r, 0)),
    "InverseGamma": _Family(
        ("alpha", "beta"), POSITIVE, lambda a, s: stats.invgamma(a, 0, s),
        lambda a, s: (kernel.INVERSE_GAMMA, a, s, 0)),
    "LogNormal": _Family(
        ("mu", "sigma"), POSITIVE, lambda m, s: stats.lognorm(s, 0, np.exp(m)),
        lambda m, s: (kernel.LOG_NORMAL, m, s, 0)),
    "Beta": _Family(("alpha", "beta"), INTERVAL, stats.beta, lambda a, b: (kernel.BETA, a, b, 0)),
    "Uniform": _Family(
        ("lower", "upper"), INTERVAL, lambda low, high: stats.uniform(low, high - low),
        lambda low, high: (kernel.NORMAL, 0, np.inf, 0)),
    "Dirichlet": _Family(
        ("alpha",), SIMPLEX, lambda a: stats.beta(a, a.sum(axis=-1, keepdims=True) - a),
        lambda a: (kernel.GAMMA, a, 0, 0)),
}
# fmt: on


def preliz_families() -> dict[str, Any]:
    """Return by name the PreliZ distributions that can be a prior."""
    from preliz.distributions import Dirichlet, all_continuous

    return {family.__name__: family for family in (*all_continuous, Dirichlet)}


class _HalfStudent(stats.rv_continuous):
    """The positive half of Student's t, which SciPy lacks."""

    def _pdf(self, x: Array, nu: Array) -> Array:
        return 2 * stats.t.pdf(x, nu)

    def _ppf(self, q: Array, nu: Array) -> Array:
        return stats.t.ppf((1 + q) / 2, nu)


@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution by its PreliZ name and arguments, which may be arrays.

    Parameters
    ----------
    family : str
        Such as "LogNormal".
    arguments : mapping of str to array
        Such as ``{"mu": 0.0, "sigma": 1.0}``.
    """

    family: str
    arguments: Mapping[str, Any]

    def __post_init__(self) -> None:
        arrays = {name: np.array(value, dtype=float) for name, value in self.arguments.items()}
        object.__setattr__(self, "arguments", arrays)

    @classmethod
    def read(cls, name: str, stated: Any) -> Self:
        """Return the prior stated by a PreliZ distribution, or by a list with one for each row."""
        if isinstance(stated, cls):
            return stated
        if isinstance(stated, list | tuple) and stated:
            rows = [cls.read(name, each) for each in stated]
            if len({(row.family, *row.arguments) for row in rows}) > 1:
                raise ValueError(f"The priors listed for {name!r} must be of one family.")
            stacked = {key: [row.arguments[key] for row in rows] for key in rows[0].arguments}
            return cls(rows[0].family, stacked)
        if not type(stated).__module__.startswith("preliz"):
            raise TypeError(
                f"The prior for {name!r} must be a PreliZ distribution, such as "
                f"preliz.LogNormal(0, 1), not {type(stated).__name__}."
            )
        if not stated.is_frozen:
            raise ValueError(f"The prior for {name!r} has no values for its parameters.")
        family = type(stated).__name__
        if family in _FAMILIES:
            prior = cls(family, {key: getattr(stated, key) for key in _FAMILIES[family].arguments})
        elif stated.kind == "continuous" and hasattr(stated, "ppf") and not hasattr(stated, "dist"):
            prior = cls(family, stated.params_dict)
        else:
            raise ValueError(
                f"A {family} prior cannot be put on {name!r}. Use a plain continuous distribution. "
                + suggest(family, _FAMILIES)
            )
        with np.errstate(all="ignore"):
            if not np.isfinite(prior.quantile(0.5)).all():
                raise ValueError(f"The prior for {name!r}, {prior}, has impossible parameters.")
        return prior

    @classmethod
    def plainly_stated(cls, family: object, arguments: Mapping[str, Any]) -> Self | None:
        """Return a valid prior of a compiled family, with no wait for PreliZ to be imported."""
        if str(family) in _FAMILIES and {*arguments} == {*_FAMILIES[str(family)].arguments}:
            with suppress(TypeError, ValueError), np.errstate(all="ignore"):
                prior = cls(
                    str(family), {n: arguments[n] for n in _FAMILIES[str(family)].arguments}
                )
                is_text = any(np.asarray(each).dtype.kind == "U" for each in arguments.values())
                if not is_text and np.isfinite(prior.quantile(0.5)).all():
                    return prior
        return None

    @property
    def is_compiled(self) -> bool:
        """Whether the fast sampler has this family; the others go through PyMC."""
        return self.family in _FAMILIES

    @property
    def support(self) -> int:
        """REAL, POSITIVE, INTERVAL or SIMPLEX, for a compiled family."""
        return _FAMILIES[self.family].support

    def quantile(self, probability: float | Array) -> Array:
        """Return the quantile of each element."""
        return np.asarray(self._marginal.ppf(probability))

    def log_density(self, values: Array) -> Array:
        """Return each element's log density; a Dirichlet's is without its constant."""
        if self.family == "Dirichlet":
            return special.xlogy(self.arguments["alpha"] - 1, values)
        return np.asarray(self._marginal.logpdf(values))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return random values."""
        if self.family != "Dirichlet":
            return self.quantile(rng.uniform(size=shape))
        gammas = rng.gamma(np.broadcast_to(self.arguments["alpha"], shape)) + 1e-300
        return gammas / gammas.sum(axis=-1, keepdims=True)

    def compiled_rows(self, shape: tuple[int, ...]) -> tuple[int, Array]:
        """Return the kernel's shape code and each element's row of `PriorTable.arguments`."""
        code, *arguments = _FAMILIES[self.family].compiled(*self._in_order())
        rows = np.stack([np.broadcast_to(each, shape) for each in (*arguments, 0.0)], axis=-1)
        rows = rows.astype(float).reshape(-1, 4)
        if self.family == "Dirichlet":
            alpha = np.broadcast_to(self.arguments["alpha"], shape)
            share = special.gammaln(alpha.sum(axis=-1, keepdims=True)) / shape[-1]
            rows[:, 3] = (share - special.gammaln(alpha)).ravel()
            return code, rows
        # The constant is whatever makes the kernel agree with SciPy at one point.
        median = np.broadcast_to(self.quantile(0.5), shape)
        exact = self._marginal.logpdf(median).ravel()
        _, first, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        own = cast(Any, kernel.unnormalised_log_prior).py_func  # too little work to compile
        found = [exact[at] - own(code, median.flat[at], *rows[at, :3])[0] for at in first]
        rows[:, 3] = np.array(found)[same.ravel()]
        return code, rows

    def to_pymc(self, name: str, **options: Any) -> Any:
        """Add this prior to the current PyMC model."""
        import pymc as pm

        from claimzoo.priors.translations import add_preliz

        if self.family == "Dirichlet":
            return pm.Dirichlet(name, self.arguments["alpha"], **options)
        if self.is_compiled:
            return getattr(pm, self.family)(name, **self.arguments, **options)
        return add_preliz(name, self.family, self._marginal, **options)

    def to_dict(self) -> dict[str, Any]:
        """Return the prior as JSON-ready data; ``Prior(**data)`` reads it back."""
        arguments = {name: value.tolist() for name, value in self.arguments.items()}
        return {"family": self.family, "arguments": arguments}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_dict() == other.to_dict()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_marginal"}

    def __hash__(self) -> int:
        return hash(self.family)

    def __repr__(self) -> str:
        def show(value: Array) -> str:
            return f"[{', '.join(map(show, value))}]" if value.ndim else f"{value:.4g}"

        arguments = ", ".join(f"{name}={show(value)}" for name, value in self.arguments.items())
        return f"{self.family}({arguments})"

    def _in_order(self) -> list[Array]:
        return [self.arguments[name] for name in _FAMILIES[self.family].arguments]

    @cached_property
    def _marginal(self) -> Any:
        if self.is_compiled:
            return _FAMILIES[self.family].scipy(*self._in_order())
        # The name may come from a saved file, so it is looked up only among distributions.
        known = preliz_families()
        if self.family not in known:
            raise ValueError(f"There is no prior {self.family!r}. {suggest(self.family, known)}")
        return known[self.family](**self.arguments)
