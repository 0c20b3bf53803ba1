"""What a fit's completed squares say: reserves, cash flows, factors and loss ratios.

Each figure is read from the same simulations, so the cash flows add up to the reserve, and the
origins and segments to their totals.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.development.problem import TriangleProblem
from claimzoo.development.projection import Square, stream
from claimzoo.development.rows import Cells, link_ratios
from claimzoo.development.settings import PAID
from claimzoo.errors import require_choice
from claimzoo.inference.intervals import risk_measures, summarise, tails
from claimzoo.inference.problem import Values
from claimzoo.numerics.arrays import Array

TOTAL, TAIL = "total", "tail"

type Discount = Callable[[Array], Array]


class Projections:
    """Simulations of every segment's square, made a segment at a time.

    Parameters
    ----------
    values : dict of ndarray
        The parameters' draws.
    draw_of : ndarray
        Which of those each simulation uses.
    """

    def __init__(self, problem: TriangleProblem, values: Values, draw_of: Array, seed: int) -> None:
        self.problem, self.triangles = problem, problem.triangles
        self._values, self._draw_of, self._seed = values, draw_of, seed
        self.segments: list[int] = np.flatnonzero(self.triangles.is_open.any(axis=1)).tolist()
        tail, sd = problem.model.tail, problem.model.tail_sd
        spread = np.sqrt(np.log1p((sd / tail) ** 2))
        factors = stream(seed, TAIL).lognormal(0, spread, (len(draw_of), 1))
        self._tail = tail * factors / factors.mean()

    def kind(self, of: str | None, usual: str) -> str:
        """Return the kind of amount that is asked for."""
        require_choice("of", usual if of is None else of, self.problem.kinds)
        return of or usual

    def square(self, segment: int, has_noise: bool = True) -> Square:
        """Return a segment's simulations, or each draw's means."""
        return self.problem.square(self._values, self._draw_of, segment, self._seed, has_noise)

    def amounts(self, segment: int, has_noise: bool = True) -> dict[str, Array]:
        """Return the amounts of `square`, centred on their means where a formula gives those."""
        amounts = self.square(segment, has_noise).amounts
        means = self.problem.exact_means(self._values, segment) or {}
        return amounts | {k: amounts[k] - amounts[k].mean(axis=0) + v for k, v in means.items()}

    def by_row(self, cells: Cells, kind: str, has_noise: bool) -> Iterator[tuple[Array, Array]]:
        """Yield rows, and their amounts as the table holds them: cumulative, or incremental."""
        for segment in np.unique(cells.segment):
            rows = np.flatnonzero(cells.segment == segment)
            amounts = self.square(segment).amounts if has_noise else self.amounts(segment, False)
            square = amounts[kind]
            square = np.diff(square, prepend=0.0) if self.problem.model.incremental else square
            yield rows, square[:, cells.origin[rows], cells.age[rows]]

    def total_reserve(self, kind: str) -> Array:
        """Return draws of the reserve of all segments and origins."""
        return np.sum([self._reserves(each, kind, None).sum(axis=1) for each in self.segments], 0)

    def reserves(
        self, kind: str, levels: Sequence[float], discount: Discount | None
    ) -> pd.DataFrame:
        """Return the amounts to date, and the risk measures of what is still to come."""
        parts, total, variances = {}, np.zeros((len(self._draw_of), 1)), []
        for segment in self.segments:
            is_open = self.triangles.is_open[segment]
            drawn, latest = self._reserves(segment, kind, discount), self._latest(kind)[segment]
            table = risk_measures(_with_total(drawn[:, is_open]), levels)
            table.insert(0, "latest", _with_total(latest[is_open]))
            exact = self.problem.exact_variances(self._values, segment, kind)
            if exact is not None and discount is None and not self.problem.model.tail_sd:
                variances.append(exact[np.r_[is_open, True]] * self.problem.model.tail**2)
                table["sd"] = np.sqrt(variances[-1])
            parts[segment] = table.set_axis([*self.triangles.origins[is_open], TOTAL])
            total += drawn.sum(axis=1, keepdims=True)
        table = risk_measures(total, levels).set_axis([TOTAL])
        table.insert(0, "latest", self._latest(kind).sum())
        if variances:
            table["sd"] = np.sqrt(sum(each[-1] for each in variances))
        return self._stacked(parts, self.problem.model.origin, table)

    def cash_flows(self, kind: str, interval: float, discount: Discount | None) -> pd.DataFrame:
        """Return the payments of each coming calendar period, and those beyond the last age."""
        ahead = self._periods_ahead()
        periods = np.arange(1, ahead.max() + 1)
        labels = self.triangles.diagonal_labels(self.triangles.valuation + periods)
        is_due = np.c_[ahead, np.zeros(len(ahead))].reshape(-1, 1) == np.r_[periods, 0]
        index, parts, total = pd.Index([*labels, TAIL, TOTAL]), {}, np.zeros(1)
        for segment in self.segments:
            payments = self._payments(segment, kind, discount)
            drawn = _with_total(payments.reshape(len(payments), -1) @ is_due)
            parts[segment], total = summarise(drawn, index, interval), total + drawn
        return self._stacked(parts, "calendar", summarise(total, index, interval))

    def factors(self, kind: str, interval: float) -> pd.DataFrame:
        """Return each age's factor to the next, over the origins that have that step to come."""
        parts, ages = {}, self.triangles.ages
        for segment in self.segments:
            square, is_open = self.amounts(segment, False)[kind], self.triangles.is_open[segment]
            counts = self.triangles.latest_age(kind)[segment, :, None] <= np.arange(len(ages) - 1)
            counts &= is_open[:, None]
            counts |= ~counts.any(axis=0) & is_open[:, None]
            after, before = (
                (each * counts).sum(axis=1) for each in (square[..., 1:], square[..., :-1])
            )
            mean = _ratio(after.mean(axis=0), before.mean(axis=0))
            lower, upper = np.quantile(_ratio(after, before), tails(interval), axis=0)
            table = pd.DataFrame({"mean": mean, "lower": lower, "upper": upper}, ages[:-1])
            table.loc[ages[-1]] = self._tail.mean(), *np.quantile(self._tail, tails(interval))
            table["to_ultimate"] = table["mean"][::-1].cumprod(skipna=False)
            observed = link_ratios(self.triangles.cumulative[kind][segment])
            parts[segment] = table.assign(observed=np.r_[observed, np.nan])
        return self._stacked(parts, self.problem.model.age)

    def loss_ratios(self, kind: str) -> pd.DataFrame:
        """Return the ultimate loss ratios, each weighted by how well it is known."""
        triangles, parts = self.triangles, []
        assert triangles.premium is not None
        for segment in self.segments:
            is_open = triangles.is_open[segment]
            ultimate = self._reserves(segment, kind, None) + self._latest(kind)[segment]
            premium = triangles.premium[segment, is_open]
            ratios = ultimate[:, is_open] / premium
            mean, variance = ratios.mean(axis=0), ratios.var(axis=0)
            # A year's variance per unit of premium, from the changes between neighbours.
            changes = np.diff(mean) ** 2 / (1 / premium[1:] + 1 / premium[:-1])
            noise = changes.sum() / max(len(changes), 1) / premium
            share = np.where(noise > 0, _ratio(noise, noise + variance), 1.0)
            keys = triangles.members.iloc[[segment] * len(mean)].reset_index(drop=True)
            keys[self.problem.model.origin] = triangles.origins[is_open]
            figures = {"loss_ratio": mean, "sd": np.sqrt(variance), "used_premium": premium * share}
            parts.append(keys.assign(premium=premium, **figures))
        return pd.concat(parts, ignore_index=True)

    def _latest(self, kind: str) -> Array:
        """Return what the reserve comes on top of: the payments to date, if they are known."""
        triangles = self.triangles
        return triangles.latest(PAID if PAID in triangles.cumulative else kind) * triangles.is_open

    def _reserves(self, segment: int, kind: str, discount: Discount | None) -> Array:
        """Return the reserves over ``(simulation, origin)``."""
        if discount is not None:
            return self._payments(segment, kind, discount).sum(axis=-1)
        ultimate = self.amounts(segment)[kind][..., -1] * self._tail
        return ultimate * self.triangles.is_open[segment] - self._latest(kind)[segment]

    def _payments(self, segment: int, kind: str, discount: Discount | None) -> Array:
        """Return the payments to come over ``(simulation, origin, age)``, with the tail last."""
        amounts, ahead = self.amounts(segment), self._periods_ahead()
        if PAID not in amounts:
            raise ValueError("Cash flows and discounting need a model that develops paid= losses.")
        paid = np.concatenate([amounts[PAID], (amounts[kind][..., -1] * self._tail)[..., None]], -1)
        is_due = np.arange(paid.shape[-1]) > self.triangles.latest_age(PAID)[segment, :, None]
        payments = np.diff(paid, prepend=0.0) * (is_due & self.triangles.is_open[segment, :, None])
        return payments if discount is None else payments * discount(np.c_[ahead, ahead[:, -1] + 1])

    def _periods_ahead(self) -> Array:
        """Return when each cell is paid. One that is past, and not known, is due at once."""
        diagonal = self.triangles.diagonal(*np.indices(self.triangles.shape[1:]))
        return (diagonal - self.triangles.valuation).clip(1)

    def _stacked(
        self, parts: Mapping[Any, pd.DataFrame], name: str, total: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Join the segments' tables under their labels, followed by that of all segments."""
        members = self.triangles.members
        if members.columns.empty:
            return parts[0].rename_axis(name)
        tables = [(tuple(members.astype(object).iloc[at]), table) for at, table in parts.items()]
        tables += [] if total is None else [((TOTAL,) * members.shape[1], total)]
        labels = [(*key, each) for key, table in tables for each in table.index]
        index = _in_order(labels, [*members.columns, name])
        return pd.concat([table for _, table in tables], ignore_index=True).set_axis(index)


def discounting(rates: Any, periods_per_year: float) -> Discount:
    """Return the discount factors of payments in the middle of periods, from yearly spot rates."""
    try:
        curve = np.atleast_1d(np.asarray(rates, dtype=float))
    except (TypeError, ValueError):
        curve = np.empty(0)
    if curve.ndim > 1 or not curve.size or not (abs(curve) < 1).all():
        raise ValueError(
            f"discount takes a yearly rate such as 0.03, or one for each year ahead, not {rates!r}."
        )

    def factors(ahead: Array) -> Array:
        years = (ahead - 0.5) / periods_per_year
        return (1 + np.interp(years, np.arange(1, len(curve) + 1), curve)) ** -years

    return factors


def _with_total(values: Array) -> Array:
    return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom != 0, bottom, np.nan)


def _in_order(labels: Iterable[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Return an index whose levels keep their order, since "total" cannot be sorted with years."""
    codes, levels = [], []
    for values in zip(*labels, strict=True):
        distinct = sorted(dict.fromkeys(values), key=lambda each: each == TOTAL)
        levels.append(pd.Index(distinct, dtype=object))
        codes.append(levels[-1].get_indexer(pd.Index(values, dtype=object)))
    return pd.MultiIndex(levels, codes, names=names)
