"""Whether a fit can be trusted, and what to do if not.

Chains that have converged look alike, in both their halves. R-hat tests that on the ranks, so
heavy tails do not blind it, and the ESS says how precise the draws are (Vehtari and others, 2021).
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from html import escape
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import ConvergenceWarning, warn
from claimzoo.inference.checks.convergence import convergence
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.numerics.threads import map_on_threads
from claimzoo.priors.parameters import element_labels

MAX_RHAT = 1.01
MIN_ESS = 400
# Betancourt (2016)
MIN_BFMI = 0.3
# Of an approximation, in posterior standard deviations. Beyond this, a 90% interval's tail holds
# 9% or 2.5%, and not 5%.
MOST_ERROR = 0.3
_APART_RHAT = 1.1
_SETTLED_RHAT = 1.05
_APART = "The chains settled in different modes"


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """The verdict on a fit: whether the computation worked, and where the model misfits.

    Attributes
    ----------
    problems : tuple of str
        Reasons not to rely on the computation, each with advice.
    notes : tuple of str
        Things to know that do not fail it, such as how rows were read.
    max_rhat, min_ess_bulk, min_ess_tail, divergences : float or None
        The worst figures over all parameters; None for a point fit.
    misfits : tuple of str
        Ways in which the data contradict the model, each with its remedy. They leave `ok` as it
        is, because a wrong model can be computed perfectly.
    approximation_error : float or None
        For ``method="laplace"``: the largest error that its check finds in any figure, in that
        figure's posterior standard deviations.
    """

    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    max_rhat: float | None = None
    min_ess_bulk: float | None = None
    min_ess_tail: float | None = None
    divergences: int | None = None
    misfits: tuple[str, ...] = ()
    approximation_error: float | None = None

    @property
    def ok(self) -> bool:
        """Whether the computation worked. It says nothing of how well the model fits."""
        return not self.problems

    @property
    def messages(self) -> list[str]:
        """The problems, then the misfits, then the notes."""
        return [*self.problems, *self.misfits, *self.notes]

    @property
    def headline(self) -> str:
        """The verdict and its figures in one line."""
        figures = "" if self.max_rhat is None else f": {worst_figures(self)}"
        if (error := self.approximation_error) is not None:
            figures = f": its largest error is about {error:.2f} posterior standard deviations"
        if not self.ok:
            return f"DIAGNOSTICS FAILED{' for the approximation' * (error is not None)}{figures}."
        worked = f"{'estimator' if self.max_rhat is None else 'sampler'} converged{figures}."
        if error is not None:
            worked = f"approximation passed its check{figures}. Use NUTS for figures that you sign."
        if self.misfits:
            return f"THE MODEL MISFITS THE DATA, although the {worked}"
        return f"The {worked} That does not show that the model fits."

    def adding(
        self, problems: Sequence[str], notes: Sequence[str], misfits: Sequence[str] = ()
    ) -> Self:
        """Return the verdict with further messages."""
        problems, notes = (*self.problems, *problems), (*self.notes, *notes)
        return replace(self, problems=problems, notes=notes, misfits=(*self.misfits, *misfits))

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict as JSON-ready data."""
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Rebuild a verdict from `to_dict`."""
        messages = {kind: tuple(data.get(kind, ())) for kind in ("problems", "notes", "misfits")}
        return cls(**{**data, **messages})

    def _warn_if_failed(self, title: str) -> None:
        if not self.ok:
            warn(f"{title}: {' '.join(self.problems)}", ConvergenceWarning)

    def __repr__(self) -> str:
        return "\n".join([self.headline, *(f"- {message}" for message in self.messages)])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(message)}</li>" for message in self.messages)
        colour = "#D55E00" if not self.ok else "#E69F00" if self.misfits else "#009E73"
        return (
            f'<div style="border-left:4px solid {colour};padding:0.2em 0.8em;margin:0.5em 0">'
            f"{escape(self.headline)}{f'<ul>{items}</ul>' if items else ''}</div>"
        )


def worst_figures(verdict: Diagnostics) -> str:
    """Return a posterior's figures as a phrase."""
    return (
        f"largest R-hat {verdict.max_rhat:.3f}, smallest bulk ESS "
        f"{verdict.min_ess_bulk:,.0f} and tail ESS {verdict.min_ess_tail:,.0f}, "
        f"{verdict.divergences} divergence{'s' * (verdict.divergences != 1)}"
    )


def found_rival_modes(verdict: Diagnostics) -> bool:
    """Return whether the chains settled in different places."""
    return any(problem.startswith(_APART) for problem in verdict.problems)


def elements(posterior: xr.Dataset) -> tuple[list[str], Array]:
    """Return a label for every number in a draw, and the draws as ``(element, chain, draw)``."""
    labels, draws = zip(*_by_variable(posterior), strict=True)
    return [*chain(*labels)], np.moveaxis(np.concatenate(draws, axis=-1), -1, 0)


def _by_variable(posterior: xr.Dataset) -> Iterator[tuple[list[str], Array]]:
    for name, variable in posterior.data_vars.items():
        coords = {str(dim): list(variable[dim].to_numpy()) for dim in variable.dims[2:]}
        labels = element_labels(str(name), coords)
        yield labels, variable.to_numpy().reshape(*variable.shape[:2], len(labels))


def convergence_table(posterior: xr.Dataset, cores: int | None = 1) -> pd.DataFrame:
    """Return rank-normalised split R-hat and bulk and tail ESS for every element."""
    labels, blocks = [], []
    for own, draws in _by_variable(posterior):
        labels += own
        size = draws.shape[0] * draws.shape[1]
        blocks += [draws[..., some] for some in chunks(len(own), size, budget=200_000)]
    found = map_on_threads(lambda block: convergence(np.moveaxis(block, -1, 0)), blocks, cores)
    return pd.DataFrame(np.concatenate(found), labels, ["r_hat", "ess_bulk", "ess_tail"])


def diagnose_chains(posterior: xr.Dataset, statistics: Any, cores: int | None = 1) -> Diagnostics:
    """Judge NUTS draws by their `convergence_table` and the sampler's statistics."""
    table = convergence_table(posterior, cores)
    # A figure that cannot be computed belongs to a chain that never moved.
    table = table.fillna({"r_hat": np.inf, "ess_bulk": 0.0, "ess_tail": 0.0})
    problems, notes = [], []
    worst, rhat = table["r_hat"].idxmax(), float(table["r_hat"].max())
    if rhat > MAX_RHAT:
        draws = next(d[..., own.index(worst)] for own, d in _by_variable(posterior) if worst in own)
        if rhat > _APART_RHAT and _settled_apart(draws):
            means = ", ".join(f"{mean:.4g}" for mean in draws.mean(axis=1))
            problems.append(
                f"{_APART}: {worst} averages {means} in them "
                f"(R-hat {rhat:.2f}). More draws will not help. Use a simpler "
                "model, or priors that say which explanation you believe."
            )
        else:
            problems.append(
                f"The chains disagree: R-hat is {rhat:.3f} for {worst}, above "
                f"{MAX_RHAT}. Raise draws and tune; if it stays high, simplify the model."
            )
    for kind, reading in (("bulk", "means"), ("tail", "intervals")):
        ess = table[f"ess_{kind}"]
        if ess.min() < MIN_ESS:
            problems.append(
                f"The {kind} effective sample size is {ess.min():.0f} for {ess.idxmin()}, below "
                f"{MIN_ESS}, so its {reading} are noisy. Raise draws."
            )
    if divergences := int(statistics["diverging"].sum()):
        problems.append(
            f"{divergences:,} of {statistics['diverging'].size:,} draws diverged, so part of the "
            "posterior may be missed. Raise target_accept toward 1, or tighten the priors."
        )
    if "reached_max_treedepth" in statistics and statistics["reached_max_treedepth"].mean() > 0.05:
        notes.append(
            "The sampler often reached its longest path, which is slow but not wrong. "
            "Look for covariates that nearly repeat one another."
        )
    if "energy" in statistics and (bfmi := _least_bfmi(statistics["energy"])) < MIN_BFMI:
        notes.append(
            f"The sampler changes its energy slowly (BFMI {bfmi:.2f}, below {MIN_BFMI}), so the "
            "posterior's far tails may be under-explored. Raise draws, or tighten the priors of "
            "the scales, before you quote an extreme quantile."
        )
    if statistics.sizes["chain"] == 1:
        notes.append("One chain cannot reveal a second mode. Use chains=4.")
    bulk, tail = float(table["ess_bulk"].min()), float(table["ess_tail"].min())
    return Diagnostics(tuple(problems), tuple(notes), rhat, bulk, tail, divergences)


def _least_bfmi(energy: xr.DataArray) -> float:
    energies = energy.to_numpy()
    with np.errstate(all="ignore"):
        return float(np.min(np.mean(np.diff(energies) ** 2, axis=1) / energies.var(axis=1, ddof=1)))


def _settled_apart(chains: Array) -> bool:
    """Return whether several chains each look converged when taken alone."""
    return len(chains) > 1 and bool((convergence(chains[:, None, :])[:, 0] < _SETTLED_RHAT).all())
