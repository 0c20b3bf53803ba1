"""The hierarchical credibility model."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self, override

import pandas as pd
import xarray as xr

from claimzoo.credibility.approximation import laplace, search
from claimzoo.credibility.baselines import point_fit
from claimzoo.credibility.baselines.backfitting import BackfitOptions
from claimzoo.credibility.baselines.mcem import MCEMOptions
from claimzoo.credibility.cells.capping import with_settled_cap
from claimzoo.credibility.cells.collapsing import collapse
from claimzoo.credibility.fit import CredibilityFit
from claimzoo.credibility.problem import CredibilityProblem
from claimzoo.credibility.settings import CredibilitySettings
from claimzoo.errors import require_choice
from claimzoo.inference.model import Dependence, Model
from claimzoo.inference.nuts import NutsOptions
from claimzoo.inference.problem import Outcomes
from claimzoo.inference.record import LaplaceOptions, Record
from claimzoo.priors import Prior
from claimzoo.responses import Amount, Count, Tweedie
from claimzoo.tables.partitions import is_partitioned
from claimzoo.terms.group import Group, nested_columns
from claimzoo.terms.linked.auto import Auto

# A title names up to this many random terms.
_NAMED = 5


@dataclass(frozen=True, repr=False)
class Credibility(Model[CredibilityFit]):
    """A GLM whose group effects are shrunk by credibility: a generalised linear mixed model.

    Parameters
    ----------
    response : Poisson, NegativeBinomial, Gamma, LogNormal, Normal or Tweedie
        Its formula holds the fixed effects, and may hold ``offset(log(x))``, a group as
        ``(1|zone)``, and random slopes as ``(0 + age|zone)``. It may also hold ``walk(age)``,
        ``s(value)``, ``s(long, lat)`` and ``pair(age, brand)``, or ``auto(age, value, brand)`` to
        have those chosen; ``fit.model`` then spells them out.
    groups : sequence of str, optional
        Columns whose levels get shrunk effects: the random effects. Several are crossed.
        ``"region/district"`` nests districts in regions, and ``"region:brand"`` gives each pair
        its own effect. Put a name that holds ``/`` or ``:`` in backticks. With no group here or
        in the formula, the model is a plain GLM.
    preset : {"default", "hoiback"}, default "default"
        "hoiback" has the thesis's priors: a learned variance of the slopes, and inverse gammas.
    priors : dict, optional
        PreliZ distributions by parameter name; `describe` lists the names.
    blank_levels : bool, default False
        Whether a blank is a level of its own in a group, a walk, a curve or a pair. Otherwise it
        is an error, as it always is in a slope or a fixed factor.

    Notes
    -----
    `fit` also takes a Dask frame, or the path of a Parquet data set, which may be larger than
    memory. It is collapsed to cells, so the fit has no LOO or predictive check.

    ``method="laplace"`` gives approximate posterior draws in seconds, and checks their accuracy.
    It takes ``draws=1000``.

    ``method="backfit"`` alternates a GLM with Bühlmann-Straub credibility. It takes
    ``max_iterations=500``, and ``tolerance=1e-10`` on the change in the coefficients.

    ``method="mcem"`` is maximum likelihood by Monte Carlo EM. It takes ``max_iterations=60``;
    ``samples=50`` at first and ``max_samples=20000``; and ``tolerance=0.05``, in standard errors,
    on both the last step and twice its Monte Carlo error.
    """

    response: Count | Amount | Tweedie
    groups: Sequence[str] = ()
    _: KW_ONLY
    preset: str = "default"
    priors: Mapping[str, Any] = field(default_factory=dict)
    blank_levels: bool = False

    methods: ClassVar[Mapping[str, Any]] = {
        "nuts": NutsOptions,
        "laplace": LaplaceOptions,
        "backfit": BackfitOptions,
        "mcem": MCEMOptions,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        is_known = isinstance(self.response, Count | Amount | Tweedie)
        if not is_known or self.response.link_name == "inverse":
            raise TypeError(
                "Credibility takes a Poisson, NegativeBinomial, Gamma, LogNormal, Normal or "
                f"Tweedie response with its usual link, not {self.response!r}."
            )
        groups = (self.groups,) if isinstance(self.groups, str) else tuple(self.groups)
        if not all(isinstance(group, str) for group in groups):
            raise TypeError("groups= takes names of columns, such as ['region', 'brand'].")
        object.__setattr__(self, "groups", groups)
        require_choice("preset", self.preset, ("default", "hoiback"))
        if not isinstance(self.blank_levels, bool):
            raise TypeError(f"blank_levels is True or False, not {self.blank_levels!r}.")
        for group in groups:
            nested_columns(group)

    @property
    def group_columns(self) -> list[tuple[str, ...]]:
        """The columns whose combinations make each group's levels, with nesting spelt out."""
        groups = (term for term in self._settled.random_terms if isinstance(term, Group))
        return list(dict.fromkeys(group.grouped_by for group in groups))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        return self._settled.columns

    @property
    @override
    def title(self) -> str:
        names = dict.fromkeys([*self.groups, *(term.name for term in self.response.rhs.random)])
        listed = list(names) if len(names) <= _NAMED else [", ".join(list(names)[: _NAMED - 1])]
        listed += [f"{len(names) - _NAMED + 1} more terms"] * (len(names) > _NAMED)
        kind = f"credibility by {' and '.join(listed)}" if names else "GLM"
        return f"{self.response.title[0].upper()}{self.response.title[1:]} {kind}"

    @property
    def _settled(self) -> CredibilitySettings:
        """The arguments with the groups as terms, of which "a:b" and "b:a" are the same."""
        groups = (Group(names) for group in self.groups for names in nested_columns(group))
        terms: dict[object, Any] = {}
        for term in (*groups, *map(copy.copy, self.response.rhs.random)):
            term.allows_blanks = self.blank_levels
            terms.setdefault(frozenset(term.columns) if type(term) is Group else term.name, term)
        return CredibilitySettings(self.response, list(terms.values()), self.preset)

    @property
    @override
    def _dependence(self) -> Dependence:
        return Dependence(groups=self.group_columns)

    def _with_cap_for(self, data: pd.DataFrame) -> Self:
        """Return the model with an amount in the place of ``cap="auto"``."""
        response = with_settled_cap(self.response, data)
        return self if response is self.response else replace(self, response=response)

    @override
    def _bind(self, data: pd.DataFrame) -> CredibilityProblem:
        if (settled := self._with_cap_for(data)) is not self:
            return settled._bind(data)
        table, messages = collapse(data, [self._settled]) if is_partitioned(data) else (data, [])
        model = self
        if self._has_auto:
            model = self._with_formula(search.spell_out(self, self._settled, table))
        problem = CredibilityProblem(model, model._settled, table)
        problem.messages[:0] = messages
        return problem

    @property
    def _has_auto(self) -> bool:
        return any(isinstance(term, Auto) for term in self.response.rhs.random)

    def _with_formula(self, formula: str) -> Self:
        return replace(self, response=replace(self.response, formula=formula))

    @property
    def _without_auto(self) -> Self:
        """The model with no search to run, for reading what a table observes."""
        return self._with_formula(search.with_terms(self.response, [])) if self._has_auto else self

    @override
    def _options(self, method: str, options: Mapping[str, Any]) -> Any:
        for term in self.response.rhs.random if method in ("backfit", "mcem") else ():
            if isinstance(term, Auto):
                raise ValueError(point_fit.refusal(method, term.name, "laplace"))
        return super()._options(method, options)

    @override
    def _outcomes(self, frame: pd.DataFrame) -> Outcomes:
        return Model._outcomes(self._without_auto, frame)

    @override
    def _with_priors(self, priors: Mapping[str, Prior], problem: Any) -> Self:
        if getattr(self.response, "cap", None) is not None:
            raise ValueError(
                "A model with cap= cannot be calibrated: its loading is measured from the claims, "
                "and has no prior to draw a truth from. Calibrate it without the cap."
            )
        return replace(problem.model, priors=priors)

    @override
    def _make_fit(
        self, problem: CredibilityProblem, tree: xr.DataTree, record: Record
    ) -> CredibilityFit:
        return CredibilityFit(problem, tree, record)

    @override
    def _estimate(
        self, problem: CredibilityProblem, method: str, options: Any, seed: int, cores: int | None
    ) -> tuple[xr.Dataset, Record]:
        if method == "laplace":
            return laplace.estimate(problem, options, seed)
        return point_fit.estimate(problem, options, seed)
