"""The hierarchical credibility model."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, override

import pandas as pd
import xarray as xr

from claimzoo.credibility import point_fit
from claimzoo.credibility.backfitting import BackfitOptions
from claimzoo.credibility.collapsing import collapse
from claimzoo.credibility.fit import CredibilityFit
from claimzoo.credibility.mcem import MCEMOptions
from claimzoo.credibility.problem import CredibilityProblem
from claimzoo.errors import require_choice
from claimzoo.inference.model import Dependence, Model
from claimzoo.inference.nuts import NutsOptions
from claimzoo.inference.record import Record
from claimzoo.responses import Amount, Count
from claimzoo.tables.partitions import is_partitioned

_GROUP_PIECE = re.compile(r"`([^`]*)`|([/:])|([^`/:]+)")


@dataclass(frozen=True, repr=False)
class Credibility(Model[CredibilityFit]):
    """A GLM whose group effects are shrunk by credibility: a generalised linear mixed model.

    Parameters
    ----------
    response : Poisson, NegativeBinomial, Gamma, LogNormal or Normal
        Its formula holds the fixed effects.
    groups : sequence of str, optional
        Columns whose levels get shrunk effects. Several are crossed. ``"region/district"`` nests
        districts in regions, and ``"region:brand"`` gives each pair its own effect. Put a name
        that holds ``/`` or ``:`` in backticks. With none, the model is a plain GLM.
    preset : {"default", "hoiback"}, default "default"
        "hoiback" has the thesis's priors: a learned variance of the slopes, and inverse gammas.
    priors : dict, optional
        PreliZ distributions by parameter name; `describe` lists the names.

    Notes
    -----
    `fit` also takes a Dask frame, or the path of a Parquet data set, which may be larger than
    memory. It is collapsed to cells, so the fit has no LOO or predictive check.

    ``method="backfit"`` alternates a GLM with Bühlmann-Straub credibility. It takes
    ``max_iterations=500``, and ``tolerance=1e-10`` on the change in the coefficients.

    ``method="mcem"`` is maximum likelihood by Monte Carlo EM. It takes ``max_iterations=60``;
    ``samples=50`` at first and ``max_samples=20000``; and ``tolerance=0.05``, in standard errors,
    on both the last step and twice its Monte Carlo error.
    """

    response: Count | Amount
    groups: Sequence[str] = ()
    _: KW_ONLY
    preset: str = "default"
    priors: Mapping[str, Any] = field(default_factory=dict)

    methods: ClassVar[Mapping[str, Any]] = {
        "nuts": NutsOptions,
        "backfit": BackfitOptions,
        "mcem": MCEMOptions,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.response, Count | Amount) or self.response.link_name == "inverse":
            raise TypeError(
                "Credibility takes a Poisson, NegativeBinomial, Gamma, LogNormal or Normal "
                f"response with its usual link, not {self.response!r}."
            )
        groups = (self.groups,) if isinstance(self.groups, str) else tuple(self.groups)
        if not all(isinstance(group, str) for group in groups):
            raise TypeError("groups= takes names of columns, such as ['region', 'brand'].")
        object.__setattr__(self, "groups", groups)
        require_choice("preset", self.preset, ("default", "hoiback"))
        if not all(name for names in self.group_columns for name in names):
            raise ValueError(f"groups={list(groups)} has an empty name.")

    @property
    def group_columns(self) -> list[tuple[str, ...]]:
        """The columns whose combinations make each group's levels, with nesting spelt out."""
        found: dict[frozenset[str], tuple[str, ...]] = {}
        for group in self.groups:
            names = [""]
            for quoted, operator, plain in _GROUP_PIECE.findall(f"{group}/"):
                if operator == "/":
                    found.setdefault(frozenset(names), tuple(names))
                names = (
                    [*names, ""] if operator else [*names[:-1], names[-1] + quoted + plain.strip()]
                )
        return list(found.values())

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        response = self.response
        names = [response.column, getattr(response, "claims", None), *response.inputs]
        names += [name for group in self.group_columns for name in group]
        return tuple(dict.fromkeys(filter(None, names)))

    @property
    @override
    def title(self) -> str:
        kind = f"credibility by {' and '.join(self.groups)}" if self.groups else "GLM"
        return f"{self.response.title[0].upper()}{self.response.title[1:]} {kind}"

    @property
    @override
    def _dependence(self) -> Dependence:
        return Dependence(groups=self.group_columns)

    @override
    def _bind(self, data: pd.DataFrame) -> CredibilityProblem:
        table, messages = collapse(data, [self]) if is_partitioned(data) else (data, [])
        problem = CredibilityProblem(self, table)
        problem.messages[:0] = messages
        return problem

    @override
    def _make_fit(
        self, problem: CredibilityProblem, tree: xr.DataTree, record: Record
    ) -> CredibilityFit:
        return CredibilityFit(problem, tree, record)

    @override
    def _estimate(
        self, problem: CredibilityProblem, method: str, options: Any, seed: int, cores: int | None
    ) -> tuple[xr.Dataset, Record]:
        return point_fit.estimate(problem, options, seed)
