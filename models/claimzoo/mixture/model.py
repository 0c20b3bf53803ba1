"""The finite mixture of claim sizes."""

import math
import numbers
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import require_choice, require_whole
from claimzoo.inference.model import Dependence, Model
from claimzoo.inference.nuts import NutsOptions
from claimzoo.inference.problem import Outcomes
from claimzoo.inference.record import Record
from claimzoo.mixture import selection
from claimzoo.mixture.baselines.em import MixtureEMOptions
from claimzoo.mixture.baselines.point_fit import fit_by_em
from claimzoo.mixture.fit import MixtureFit
from claimzoo.mixture.problem import MixtureProblem
from claimzoo.mixture.rows import ClaimSample
from claimzoo.mixture.settings import MixtureSettings
from claimzoo.mixture.validation.threshold import ThresholdChoice, choose_threshold
from claimzoo.priors import Prior
from claimzoo.responses import Amount, Gamma, LogNormal, Normal
from claimzoo.tables.formulas.syntax import read_terms
from claimzoo.terms.formula import slopes_formula
from claimzoo.terms.group import Group
from claimzoo.terms.linked.auto import Auto

MAX_COMPONENTS = 100


@dataclass(frozen=True, repr=False)
class Mixture(MixtureSettings[MixtureFit]):
    """The size of a single claim, as a weighted sum of simple distributions.

    Components are numbered from the lowest mean, or median if lognormal. All amounts are
    ground-up: measured from zero, and not from the deductible.

    Parameters
    ----------
    response : LogNormal, Gamma or Normal
        The column of claims, and the components' family. A formula such as
        ``"loss ~ year + kind"`` scales each row's whole distribution, tail included. Deductibles,
        limits and point masses stay in the money of their day.
    components : int or "auto", default 3
        "auto" adds components while they help: by BIC under EM, and by LOO under NUTS.
    truncated_below : float or str, optional
        A deductible or reporting threshold, or a column of them. Smaller losses are not in the
        table.
    censored_above : float or str, optional
        A policy limit, or a column of them with blanks for none. A claim at its limit is known
        only to be at least that large.
    point_masses : sequence of float or "auto", optional
        Amounts with a probability of their own, such as fixed settlements or zero. "auto" takes
        those that at least 1% of the claims share and that stand out from their neighbours.
    tail_above : float or "auto", optional
        The excess over this amount follows a generalised Pareto distribution. With covariates it
        is an amount for the average row. "auto" chooses it by tests of fit. If it equals
        `truncated_below`, all the claims are Pareto, and `components` plays no part.
    weights_by : str or sequence of str, optional
        Columns, or the right-hand side of a formula, that move the weights of the components and
        point masses.
    priors : dict, optional
        PreliZ distributions by parameter name; `describe` lists the names.

    Notes
    -----
    One default differs from those that `fit` lists. EM has ``variance_floor=1e-4`` of the claims'
    variance, measured so that outliers do not sway it, or 0.01 if many claims are tied.

    Examples
    --------
    >>> import claimzoo as cz
    >>> claims = cz.datasets.teodorescu(seed=1)
    >>> cz.Mixture(cz.LogNormal("claim"), components=2).fit(claims, "em", seed=1).n_parameters
    5
    """

    response: Amount
    components: int | str = field(default=3, metadata={"always_shown": True})
    _: KW_ONLY
    truncated_below: float | str | None = None
    censored_above: float | str | None = None
    point_masses: Sequence[float] | str = ()
    tail_above: float | str | None = None
    weights_by: Sequence[str] | str | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)

    methods: ClassVar = {"nuts": NutsOptions, "em": MixtureEMOptions}

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_response(self.response)
        if isinstance(self.components, str):
            require_choice("components", self.components, ("auto",))
        else:
            require_whole("components", self.components, most=MAX_COMPONENTS)
            object.__setattr__(self, "components", int(self.components))
        if isinstance(self.tail_above, str):
            require_choice("tail_above", self.tail_above, ("auto",))
        for name in ("truncated_below", "censored_above", "tail_above"):
            if not isinstance(value := getattr(self, name), str | None):
                also = "'auto'" if name == "tail_above" else "the name of a column"
                object.__setattr__(self, name, _amount(name, value, f"a finite number or {also}"))
        object.__setattr__(self, "weights_by", slopes_formula("weights_by", self.weights_by))
        if self.response.column in self._covariate_columns:
            raise ValueError(f"{self.response.column!r} is the claim, so it cannot be a covariate.")
        object.__setattr__(self, "point_masses", _masses(self.point_masses))
        self._check_order()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        names = (self.response.column, self.truncated_below, self.censored_above)
        names += self._covariate_columns  # type: ignore[assignment]
        return tuple(dict.fromkeys(name for name in names if isinstance(name, str)))

    @property
    @override
    def title(self) -> str:
        size = "" if isinstance(self.components, str) else f"{self.components}-component "
        extras = ["covariates"] * bool(self._covariate_columns)
        extras += ["point masses"] * bool(self.point_masses)
        extras += ["a Pareto tail"] * (self.tail_above is not None and not self._is_plain_pareto)
        ending = f" with {' and '.join(extras)}".replace(" and", ",", max(len(extras) - 2, 0))
        kind = (
            "Pareto severity" if self._is_plain_pareto else f"{size}{self.response.title} mixture"
        )
        return kind + ending * bool(extras)

    @override
    def fit(
        self,
        data: pd.DataFrame,
        method: str = "nuts",
        *,
        seed: int | None = None,
        progress: bool = True,
        cores: int | None = None,
        **options: Any,
    ) -> MixtureFit:
        options |= {"progress": progress, "cores": cores}
        if self.tail_above == "auto":
            began, (threshold, table, note) = time.perf_counter(), self._choose_threshold(data)
            fit = replace(self, tail_above=threshold).fit(data, method, seed=seed, **options)
            return selection.with_choice(
                fit, "thresholds", table, note, time.perf_counter() - began
            )
        if self.components == "auto" and not self._is_plain_pareto:
            return selection.choose_components(self, data, method, seed, **options)
        return super().fit(data, method, seed=seed, **options)

    fit.__doc__ = Model.fit.__doc__

    @property
    @override
    def _dependence(self) -> Dependence:
        terms = self.response.rhs.random
        return Dependence(groups=[term.grouped_by for term in terms if type(term) is Group])

    @override
    def _outcomes(self, frame: pd.DataFrame) -> Outcomes:
        response = self.response
        if response.terms != "1":
            stated = response.formula.rstrip().removesuffix(response.terms)
            response = replace(response, formula=f"{stated} 1")
        bare = replace(self, response=response, components=1, priors={})  # "auto" needs a fit
        problem = replace(bare, tail_above=None, weights_by=None)._bind(frame)
        found = Outcomes.of(problem)
        found.is_discrete[:, 0] = np.isin(found.actual, problem.layout.masses)
        found.is_discrete[problem.is_observed, 0] |= problem.claims.is_censored
        return found

    @override
    def _with_priors(self, priors: Mapping[str, Prior], problem: MixtureProblem) -> Self:
        masses, threshold = tuple(problem.layout.masses), problem.model.tail_above
        return replace(self, priors=priors, point_masses=masses, tail_above=threshold)

    @override
    def _bind(self, data: pd.DataFrame) -> MixtureProblem:
        if self.tail_above == "auto":
            return replace(self, tail_above=self._choose_threshold(data).threshold)._bind(data)
        return MixtureProblem(self, data)

    @override
    def _make_fit(self, problem: MixtureProblem, tree: xr.DataTree, record: Record) -> MixtureFit:
        return MixtureFit(problem, tree, record)

    @override
    def _estimate(
        self, problem: MixtureProblem, method: str, options: Any, seed: int, cores: int | None
    ) -> tuple[xr.Dataset, Record]:
        return fit_by_em(problem, options, seed)

    def _choose_threshold(self, data: pd.DataFrame) -> ThresholdChoice:
        components = min(self.components, 2) if isinstance(self.components, int) else 2
        bare = replace(self, components=components, tail_above=None, priors={})
        return choose_threshold(ClaimSample(bare, data))

    def _check_order(self) -> None:
        below = "zero", 0.0 if self.response.is_positive else -math.inf
        if isinstance(self.truncated_below, float) and self.truncated_below > below[1]:
            below = f"truncated_below={self.truncated_below:g}", self.truncated_below
        if isinstance(self.tail_above, float):
            below = below if below[1] > 0 else ("zero", 0.0)
            if self.tail_above < below[1] or self.tail_above == 0:
                also = ", or equal to it for a plain Pareto" * (below[1] > 0)
                raise ValueError(f"tail_above={self.tail_above:g} must be above {below[0]}{also}.")
            below = f"tail_above={self.tail_above:g}", self.tail_above
        if isinstance(self.censored_above, float) and self.censored_above <= below[1]:
            raise ValueError(f"censored_above={self.censored_above:g} must be above {below[0]}.")


def _check_response(response: Any) -> None:
    if not isinstance(response, Gamma | LogNormal | Normal):
        raise TypeError(
            f"Mixture takes LogNormal(...), Gamma(...) or Normal(...), not {response!r}."
        )
    remedy = "For a heavy tail use tail_above=, and for a policy limit censored_above=."
    response.refuse_cap("Mixture", remedy)
    if response != (plain := type(response)(response.formula)):
        raise ValueError(
            "A mixture describes single claims, without weights or other options: "
            f"use {plain!r}, not {response!r}."
        )
    if any(isinstance(term, Auto) for term in response.rhs.random):
        raise ValueError("Mixture cannot choose terms with auto(). State them, as in s(age).")
    if ("1",) not in read_terms(response.rhs.fixed):
        raise ValueError(
            f"The components are those of the average row, so {response.rhs.fixed!r} needs its "
            "intercept."
        )


def _amount(name: str, value: Any, wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}= takes {wanted}, not a {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{name}= takes {wanted}, not {value!r}.")
    return float(value)


def _masses(stated: Any) -> tuple[float, ...] | str:
    if isinstance(stated, str):
        require_choice("point_masses", stated, ("auto",))
        return stated
    amounts = stated if isinstance(stated, Iterable) else [] if stated is None else [stated]
    return tuple(sorted({_amount("point_masses", each, "finite numbers") for each in amounts}))
