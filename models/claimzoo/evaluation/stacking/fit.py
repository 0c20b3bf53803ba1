"""A stack: fits mixed by given weights, which answers as one fit."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self, override

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from claimzoo.errors import require_whole
from claimzoo.evaluation.scores import matching
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Dependence, Model
from claimzoo.inference.record import Record
from claimzoo.inference.storage import saving
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

_SIMULATIONS = 4_000
_SOURCES = {"loo": "LOO", "holdout": "held-out rows", "validation": "the rows that refits held out"}


@dataclass(frozen=True, repr=False)
class Stacked(Model["Stack"]):
    """The models of a stack's fits. Only `stack` fits it."""

    models: tuple[Model[Any], ...]

    methods: ClassVar = {}

    @property
    @override
    def title(self) -> str:
        return f"Stack of {len(self.models)} fit{'s' * (len(self.models) > 1)}"

    @property
    @override
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in self.models for name in each.columns))

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", {})
        is_updated = all(each._scores_one_step_ahead for each in self.models)
        object.__setattr__(self, "_scores_one_step_ahead", is_updated)

    @property
    @override
    def _dependence(self) -> Dependence:
        parts = [each._dependence for each in self.models]
        timed = next((each for each in parts if each.series is not None), parts[0])
        return timed._replace(groups=list(dict.fromkeys(g for each in parts for g in each.groups)))

    @override
    def _bind(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "A stack is not fitted. Fit its models, and give the fits to claimzoo.stack."
        )

    _make_fit = fit = _bind


class Stack(Fit):
    """A weighted mixture of fits. Made by `stack` or `claimzoo.load`.

    It has no parameters but its weights, so ask its `fits` for tariffs, pictures and checks.

    Attributes
    ----------
    fits : dict
        By name, those with no weight included.
    """

    def __init__(self, fits: dict[str, Fit], tree: xr.DataTree, record: Record) -> None:
        self.fits, self._tree, self._record = fits, tree, record
        self._used = [(fits[name], weight) for name, weight in self.weights.items() if weight]
        self._is_collapsed = any(fit._is_collapsed for fit in fits.values())
        self._lead = max(self._used, key=lambda pair: pair[1])[0]
        self._problem = self._lead._problem

    @property
    def weights(self) -> pd.Series:
        """Each fit's weight. They add up to one."""
        values = self.posterior["weight"].to_numpy().ravel()
        return pd.Series(values, pd.Index(list(self.fits), name="fit"), name="weight")

    @cached_property
    @override
    def model(self) -> Model[Any]:
        """The fits' models."""
        return Stacked(tuple(fit.model for fit in self.fits.values()))

    @property
    @override
    def is_bayesian(self) -> bool:
        """Whether every fit with weight is a posterior."""
        return all(fit.is_bayesian for fit, _ in self._used)

    @property
    @override
    def is_approximate(self) -> bool:
        """Whether any fit with weight is an approximation."""
        return any(fit.is_approximate for fit, _ in self._used)

    @override
    def predict(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return the weighted mean of the fits' expected values, and of their bounds.

        Fits of the same rows err together, and so their bounds are averaged. Those do not show
        how far the fits disagree, which `simulate` does. The arguments are as for each fit.
        """
        tables = [w * f.predict(new, of=of, interval=interval, seed=seed) for f, w in self._used]
        return self._labelled(sum(tables[1:], tables[0]))

    @override
    def simulate(
        self,
        new: pd.DataFrame,
        *,
        of: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return `draws` (4,000) joint draws of the rows, each from one fit chosen by weight."""
        draws = _SIMULATIONS if draws is None else draws
        require_whole("draws", draws)
        rng, parts = self._rng(seed), []
        for (fit, _), count in zip(self._used, self._shares(draws, rng), strict=True):
            if count:
                own = fit.simulate(new, of=of, draws=count, seed=int(rng.integers(2**31)))
                parts.append(own.to_numpy().reshape(count, -1))
        mixed = rng.permutation(np.concatenate(parts))
        return self._by_row(mixed, columns.as_frame(new).index, str(own.name))

    @override
    def log_score(self, new: pd.DataFrame, *, seed: int | None = None) -> pd.Series:
        """Return the log density of each held-out row under the mixture."""
        scores = [fit.log_score(new, seed=seed) for fit, _ in self._used]
        return pd.Series(self._mixed(scores), scores[0].index, name="log_score")

    @override
    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return each fit's model, method and weight."""
        rows = {name: (fit.model.title, fit.method) for name, fit in self.fits.items()}
        return pd.DataFrame(rows, ["model", "method"]).T.assign(weight=self.weights)

    @override
    def thin(self, draws: int) -> Self:
        """Return the stack of the thinned fits."""
        return type(self)(
            {n: f.thin(draws) for n, f in self.fits.items()}, self._tree, self._record
        )

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, because a stack has no draws of its own. Ask one of its `fits`."""
        raise TypeError("A stack has no parameters or draws of its own. Ask one of its .fits.")

    predictive_check = prior_sensitivity = add_pointwise = add_log_prior = plot = _refuse

    def _mixed(self, scores: Sequence[Any]) -> Array:
        weights = np.array([[weight] for _, weight in self._used])
        return special.logsumexp(np.array(scores, dtype=float) + np.log(weights), axis=0)

    def _shares(self, draws: int, rng: np.random.Generator) -> list[int]:
        """Return how many draws each fit supplies, as near to its weight as they can be."""
        ends = np.floor(np.cumsum([weight for _, weight in self._used]) * draws + rng.random())
        return np.diff(np.r_[0, ends[:-1].clip(max=draws), draws]).astype(int).tolist()

    @cached_property
    @override
    def _loo(self) -> pd.DataFrame:
        fits = {str(at): fit for at, (fit, _) in enumerate([(self._lead, 0), *self._used])}
        orders = matching.row_orders(fits)
        lead, *own = (fit.loo().iloc[orders[name]] for name, fit in fits.items())
        elpd, within = (self._mixed([t["elpd"] + t["p"] * added for t in own]) for added in (0, 1))
        shapes = np.fmax.reduce([each["pareto_k"].to_numpy() for each in own])
        return pd.DataFrame({"elpd": elpd, "p": within - elpd, "pareto_k": shapes}, lead.index)

    _draws = property(lambda self: min(fit._draws for fit, _ in self._used))
    _size = property(lambda self: self._lead._size)
    _totals = property(lambda self: self._lead._totals)
    _left_out = property(lambda self: self._lead._left_out)
    _stands_for = property(lambda self: self._lead._stands_for)
    _complexity = property(lambda self: 1 + sum(fit._complexity for fit, _ in self._used))

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        self._refuse()

    @override
    def _own_pictures(self) -> dict[str, Callable[..., Any]]:
        return {}

    _pictures = _own_pictures

    @override
    def _fitted_rows(self, new: pd.DataFrame) -> Array:
        return np.any([fit._fitted_rows(new) for fit in self.fits.values()], axis=0)

    @override
    def _held_out_scores(self, new: pd.DataFrame, one_step_ahead: bool) -> Array:
        return self._mixed([fit._held_out_scores(new, one_step_ahead) for fit, _ in self._used])

    @override
    def _actual(self, new: pd.DataFrame) -> Array:
        return self._lead._actual(new)

    @override
    def _was_tuned_on(self, holdout: pd.DataFrame | None) -> bool:
        if holdout is None:
            return self.record.options["scores"] == "loo"
        return self.record.options["rows"] == fingerprint(self.fits, holdout)

    @override
    def _premiums(self, new: pd.DataFrame) -> pd.DataFrame | None:
        tables: list[Any] = [fit._premiums(new) for fit, _ in self._used]
        if any(table is None for table in tables):
            return None
        parts = (w * table["expected"] for table, (_, w) in zip(tables, self._used, strict=True))
        return tables[0].assign(expected=sum(parts))

    @override
    def _total_draws(self) -> Array | None:
        totals: list[Any] = [fit._total_draws() for fit, _ in self._used]
        if any(each is None for each in totals):
            return None
        rng = self._rng(None)
        counts = self._shares(min(map(len, totals)), rng)
        parts = [rng.choice(t, n, replace=False) for t, n in zip(totals, counts, strict=True)]
        return rng.permutation(np.concatenate(parts))

    @override
    def _headline(self) -> pd.DataFrame:
        heaviest = self._lead._headline()
        return heaviest.rename(index=f"{{}}, by “{self.weights.idxmax()}” alone".format)

    @override
    def _report_sections(self, holdout: pd.DataFrame | None) -> dict[str, list[Any]]:
        return {"Weights": [self._method_line(), self.summary()]}

    @override
    def _method_line(self) -> str:
        source = _SOURCES[self.record.options["scores"]]
        return f"Fitted to {self._size:,} rows, with the weights that score best on {source}."

    @override
    def _saved(self) -> saving.Saved:
        own = {f"fits/{at}": saving.packed(f._saved()) for at, f in enumerate(self.fits.values())}
        tree = xr.DataTree.from_dict({"posterior": self.posterior, **own})
        return saving.Saved("Stack", {"names": list(self.fits)}, pd.DataFrame(), tree, self._record)


def fingerprint(fits: dict[str, Fit], rows: pd.DataFrame) -> str:
    """Return what tells whether other held-out rows are the same, without keeping them."""
    actual = next(iter(fits.values()))._actual(rows)
    return hashlib.sha256(np.sort(actual[~np.isnan(actual)]).tobytes()).hexdigest()[:16]
