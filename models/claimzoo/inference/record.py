"""How a fit was made: everything about it that is neither a draw nor a row."""

import platform
import secrets
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any, Self

from claimzoo import __version__
from claimzoo.errors import require_whole
from claimzoo.inference.diagnostics import Diagnostics

FORMAT = 2
POSTERIOR_METHODS = ("nuts", "laplace")
_LIBRARIES = ("pymc", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas", "formulaic")


@cache
def _versions() -> dict[str, str]:
    own = {"claimzoo": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in _LIBRARIES}


def settled_seed(seed: int | None) -> int:
    """Return the seed, or draw one to keep, so that the work can be repeated."""
    seed = secrets.randbelow(2**31) if seed is None else seed
    require_whole("seed", seed, least=0)
    return int(seed)


@dataclass(frozen=True)
class LaplaceOptions:
    """The options of ``fit(method="laplace")``, as each model documents them."""

    draws: int = 1000

    def __post_init__(self) -> None:
        require_whole("draws", self.draws, least=8)


@dataclass(frozen=True)
class Record:
    """The settings and outcome of one call to `fit`.

    Attributes
    ----------
    method, seed, options
        Enough to repeat the call.
    diagnostics : Diagnostics
    priors : dict
        Each parameter's row of `Model.describe`, as used. Empty for a point fit.
    loglik, parameters, trace
        For a point fit: its log likelihood, free parameters, and progress at each iteration.
    converged : bool
        Whether the optimiser met its tolerance, or the chains passed their diagnostics.
    seconds : float
    versions : dict
    parts : dict
        For a model fitted in parts, each one's own record.
    saved_format : int
        The format of the release that made the fit, whose encoding and default priors it keeps.
    extension : list of str
        The names of the PyMC terms that ``extend=`` added. The function itself is not kept.
    """

    method: str
    seed: int
    options: dict[str, Any]
    diagnostics: Diagnostics
    converged: bool
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    loglik: float | None = None
    parameters: int | None = None
    trace: list[float] = field(default_factory=list)
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=lambda: dict(_versions()))
    parts: dict[str, "Record"] = field(default_factory=dict)
    saved_format: int = FORMAT
    extension: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Return the record as JSON-ready data."""
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Rebuild a record from `to_dict`."""
        parts = {name: cls.from_dict(part) for name, part in data["parts"].items()}
        diagnostics = Diagnostics.from_dict(data["diagnostics"])
        return cls(**{"saved_format": 1, **data, "diagnostics": diagnostics, "parts": parts})
