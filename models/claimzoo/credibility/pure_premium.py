"""Frequency times severity, fitted from one policy table."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast, override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.credibility.cells.collapsing import collapse, is_cells
from claimzoo.credibility.model import Credibility
from claimzoo.credibility.premium_fit import PurePremiumFit, part_of
from claimzoo.credibility.rating.rater import Rater
from claimzoo.inference.diagnostics import Diagnostics
from claimzoo.inference.model import Dependence, Model
from claimzoo.inference.problem import Outcomes, Problem, Values, with_claims
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Parameter, Prior
from claimzoo.responses import Amount, Count, Tweedie
from claimzoo.tables import columns
from claimzoo.tables.partitions import is_partitioned


@dataclass(frozen=True, repr=False)
class PurePremium(Model[PurePremiumFit]):
    """The expected cost of a policy: a frequency model times a severity model.

    Both are fitted by the same method. Their parameters take the prefixes ``count_`` and
    ``amount_``; priors are given to each part under its own names. Like `Credibility`, it can be
    fitted to a Dask frame or a Parquet data set.

    Parameters
    ----------
    frequency_model : Credibility
        Of a Poisson or NegativeBinomial response.
    severity_model : Credibility
        Of a Gamma or LogNormal response whose ``claims=`` is the frequency's column.
    """

    frequency_model: Credibility
    severity_model: Credibility

    methods: ClassVar = Credibility.methods

    def __post_init__(self) -> None:
        for part in self.parts.values():
            if not isinstance(part, Credibility):
                raise TypeError(f"PurePremium takes two Credibility models, not {part!r}.")
        count, amount = self.frequency_model.response, self.severity_model.response
        if not isinstance(count, Count):
            raise TypeError("The frequency model comes first, with a Poisson or NegativeBinomial.")
        if isinstance(amount, Tweedie):
            raise TypeError("A Tweedie is already a pure premium. Give it to Credibility alone.")
        if not isinstance(amount, Amount) or amount.claims_column != count.column:
            raise ValueError(
                "Severity is cost per claim, so its response must name the frequency's column: "
                f"Gamma({amount.formula!r}, claims={count.column!r})."
            )
        object.__setattr__(self, "priors", {})

    @property
    def parts(self) -> dict[str, Credibility]:
        """The two models, by the prefix of their parameters."""
        return {"count_": self.frequency_model, "amount_": self.severity_model}

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        return tuple(dict.fromkeys(name for part in self.parts.values() for name in part.columns))

    @property
    @override
    def title(self) -> str:
        return f"Pure premium: {self.frequency_model.title} times {self.severity_model.title}"

    @override
    def to_dict(self) -> dict[str, Any]:
        return {prefix: part.to_dict() for prefix, part in self.parts.items()}

    @classmethod
    @override
    def from_dict(cls, description: Mapping[str, Any]) -> Self:
        return cls(*(Credibility.from_dict(description[key]) for key in ("count_", "amount_")))

    @property
    @override
    def _dependence(self) -> Dependence:
        return Dependence(groups=[g for part in self.parts.values() for g in part.group_columns])

    @property
    @override
    def _stated_priors(self) -> list[str]:
        return [prefix + name for prefix, part in self.parts.items() for name in part.priors]

    @override
    def _options(self, method: str, options: Mapping[str, Any]) -> Any:
        self.frequency_model._options(method, options)
        return self.severity_model._options(method, options)

    @override
    def _outcomes(self, frame: pd.DataFrame) -> Outcomes:
        plain = type(self)(*(part._without_auto for part in self.parts.values()))
        found = Outcomes.of(plain._bind(frame))
        if getattr(self.severity_model.response, "average", False):
            return found._replace(actual=found.observed.prod(axis=1))
        return found

    @override
    def _with_priors(self, priors: Mapping[str, Prior], problem: "PremiumProblem") -> Self:
        parts = []
        for prefix, part in problem.parts.items():
            parts.append(self.parts[prefix]._with_priors(_own(priors, prefix), part))
        return type(self)(*parts)

    @override
    def _bind(self, data: pd.DataFrame) -> "PremiumProblem":
        if (severity := self.severity_model._with_cap_for(data)) is not self.severity_model:
            return replace(self, severity_model=severity)._bind(data)
        parts = [part._settled for part in self.parts.values()]
        table, messages = collapse(data, parts) if is_partitioned(data) else (data, [])
        problem = PremiumProblem(self, table)
        problem.messages[:0] = messages
        return problem

    @override
    def _make_fit(self, problem: Any, tree: xr.DataTree, record: Record) -> PurePremiumFit:
        return PurePremiumFit(problem, tree, record)

    @override
    def _infer(
        self, problem: Any, method: str, options: Any, seed: int, cores: int | None, progress: bool
    ) -> tuple[xr.DataTree, Record]:
        """Fit the parts one after the other, unless an extension may tie them together."""
        if getattr(options, "extend", None):
            tree, whole = super()._infer(problem, method, options, seed, cores, progress)
            parts = {p: replace(whole, priors=_own(whole.priors, p)) for p in self.parts}
            return tree, replace(whole, parts=parts)
        seeds = np.random.SeedSequence(seed).generate_state(2) >> 1
        trees, records = {}, {}
        for (prefix, part), own_seed in zip(self.parts.items(), seeds.tolist(), strict=True):
            began = time.perf_counter()
            trees[prefix], record = part._infer(
                problem.parts[prefix], method, options, own_seed, cores, progress
            )
            records[prefix] = replace(record, seconds=time.perf_counter() - began)
        groups = {
            name: xr.merge([_prefixed(tree[name].to_dataset(), p) for p, tree in trees.items()])
            for name in trees["count_"].children
        }
        if "sample_stats" in groups:
            statistics = groups["sample_stats"]
            statistics["diverging"] = statistics["count_diverging"] | statistics["amount_diverging"]
        return xr.DataTree.from_dict(groups), _joined(records, seed)


class PremiumProblem(Problem):
    """Both parts, bound to one table."""

    model: PurePremium

    def __init__(self, model: PurePremium, data: pd.DataFrame) -> None:
        frame = columns.as_frame(data)
        self.table = frame if is_cells(frame) else columns.select(frame, model.columns)
        self.parts = {key: part._bind(self.table) for key, part in model.parts.items()}
        self.frequency, self.severity = self.parts.values()
        self.model = type(model)(*(cast(Credibility, part.model) for part in self.parts.values()))
        self.messages = [*self.frequency.messages, *self.severity.messages]
        # Every row with an amount has a count; this is its place among those.
        self.with_amount = np.flatnonzero(self.severity.is_observed[self.frequency.is_observed])

    @cached_property
    @override
    def observed(self) -> pd.DataFrame:
        amounts = np.where(self.frequency.rows.value == 0, 0.0, np.nan)
        amounts[self.with_amount] = self.severity.rows.value
        return self.frequency.observed.assign(**{self.severity.response.column: amounts})

    @override
    def default_parameters(self) -> list[Parameter]:
        return [
            replace(
                each,
                name=prefix + each.name,
                coords={prefix + dim: labels for dim, labels in each.coords.items()},
                scaled_by=each.scaled_by and (prefix + each.scaled_by[0], each.scaled_by[1]),
            )
            for prefix, part in self.parts.items()
            for each in part.parameters
        ]

    @override
    def posterior(self, values: Mapping[str, Array]) -> xr.Dataset:
        datasets = []
        for prefix, part in self.parts.items():
            own = {each.name: values[prefix + each.name] for each in part.parameters}
            datasets.append(_prefixed(part.posterior(own), prefix))
        return xr.merge(datasets)

    @override
    def finish(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        amounts = self.severity.finish(part_of(posterior, "amount_"), rng)
        return posterior.assign(_prefixed(amounts, "amount_").data_vars)

    @override
    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        parts = self.parts.items()
        return xr.merge([_prefixed(part.judged(part_of(posterior, p)), p) for p, part in parts])

    @override
    def check(self, posterior: xr.Dataset) -> tuple[list[str], list[str]]:
        return self.severity.check(part_of(posterior, "amount_"))

    @override
    def build(self) -> Any:
        from claimzoo.credibility.pymc_model import build

        return build(self.parts)

    @override
    def starts(self, rng: np.random.Generator, cores: int | None) -> list[Values]:
        each = {prefix: part.starts(rng, cores)[0] for prefix, part in self.parts.items()}
        return [{p + name: value for p, own in each.items() for name, value in own.items()}]

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        frequency, severity = (Rater(part, part_of(posterior, p)) for p, part in self.parts.items())
        draw_of, amount = np.arange(frequency.draws), self.severity.response
        claims = frequency.simulate(self.frequency.rows, draw_of, rng)
        risks = self.severity.reader.read_for_prediction(self.table[self.frequency.is_observed])
        totals = severity.simulate_totals(risks, claims, draw_of, rng)
        recorded = totals / np.maximum(claims, 1) if getattr(amount, "average", False) else totals
        return {self.frequency.response.column: claims, amount.column: recorded}

    @override
    def simulate_table(
        self, values: Values, table: pd.DataFrame, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Draw the counts, and then the amounts as the severity model's likelihood has them."""
        truth, (count, amount) = self.posterior(values), self.observed.columns
        drawn = self.frequency.replicate(part_of(truth, "count_"), rng)[count][0]
        table = with_claims(table, count, amount, pd.Series(drawn, self.observed.index), 1.0)
        severity = self.model.severity_model._bind(table)
        levels = {dim: list(labels) for dim, labels in severity.coords.items()}
        known = part_of(truth, "amount_").sel(levels)
        return severity.filled(table, severity.replicate(known, rng))

    @override
    def joint_log_likelihood(self, posterior: xr.Dataset) -> Array:
        parts = [part.joint_log_likelihood(part_of(posterior, p)) for p, part in self.parts.items()]
        return np.sum(parts, axis=0)


def _own[T](named: Mapping[str, T], prefix: str) -> dict[str, T]:
    return {
        name.removeprefix(prefix): each for name, each in named.items() if name.startswith(prefix)
    }


def _prefixed(dataset: xr.Dataset, prefix: str) -> xr.Dataset:
    own = [name for name in dataset.variables if name not in ("chain", "draw")]
    return dataset.rename({name: f"{prefix}{name}" for name in own})


def _joined(records: dict[str, Record], seed: int) -> Record:
    """Return the record of both parts, whose verdict is the worse of theirs."""
    count, amount = records.values()
    verdicts = {"Frequency": count.diagnostics, "Severity": amount.diagnostics}

    def worst(figure: str, choose: Any) -> Any:
        both = [getattr(each, figure) for each in verdicts.values()]
        return None if None in both else choose(both)

    diagnostics = Diagnostics(
        tuple(f"{part}: {text}" for part, each in verdicts.items() for text in each.problems),
        tuple(f"{part}: {text}" for part, each in verdicts.items() for text in each.notes),
        worst("max_rhat", max),
        worst("min_ess_bulk", min),
        worst("min_ess_tail", min),
        worst("divergences", sum),
        approximation_error=worst("approximation_error", max),
    )
    priors = {p + name: row for p, each in records.items() for name, row in each.priors.items()}
    record = replace(count, seed=seed, diagnostics=diagnostics, priors=priors, parts=records)
    record = replace(record, converged=count.converged and amount.converged)
    if count.loglik is None or amount.loglik is None:
        return replace(record, loglik=None)
    size = (count.parameters or 0) + (amount.parameters or 0)
    return replace(record, loglik=count.loglik + amount.loglik, parameters=size)
