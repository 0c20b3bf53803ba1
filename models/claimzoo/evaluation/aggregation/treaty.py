"""A total under a treaty: gross, ceded and net.

What one layer pays is a compound sum of its own, and so comes from the transform. The net depends
on all the layers' sums at once, so it comes from simulated years in which they share their claims.
Reinstatements and their pure premium are as in Sundt (1991).
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, override

import numpy as np
import pandas as pd

from claimzoo.evaluation.aggregation.claims.rates import Simulated
from claimzoo.evaluation.aggregation.compound import Compound, Terms
from claimzoo.evaluation.aggregation.layers import Layer
from claimzoo.evaluation.aggregation.result import AggregateLoss, Request
from claimzoo.evaluation.aggregation.simulated import Known, SimulatedLoss
from claimzoo.evaluation.aggregation.verdict import TotalDiagnostics
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.plotting import Picture


class ReinsuredLoss(AggregateLoss):
    """A total under a treaty. Made by `aggregate`.

    Its own figures, such as `mean` and `quantile`, are gross. `ceded`, `net` and `net_cost` answer
    the same questions, and `simulate` gives them all for the same years.
    """

    def __init__(
        self,
        compound: Compound,
        counts: Simulated,
        request: Request,
        verdict: TotalDiagnostics,
        layers: dict[str, Layer],
        years: int,
    ) -> None:
        super().__init__(compound, counts, request, verdict)
        self._layers, self._size, self._verdict = layers, years, verdict
        largest = compound.terms.limit
        if idle := [repr(name) for name, each in layers.items() if each.attachment >= largest]:
            note = f"No claim pays more than {largest:,.12g}, so none reaches {' or '.join(idle)}."
            self.diagnostics = self.diagnostics.adding([], [note])

    @cached_property
    def layers(self) -> dict[str, AggregateLoss]:
        """What each layer pays, by its name."""
        found, payments = {}, self._payments
        for name, layer in self._layers.items():
            share = layer.share
            placed = replace(
                payments, knots=share * payments.knots, rest=payments.rest * [share, share**2]
            )
            amounts = layer.attachment, layer._width, layer.aggregate_deductible, layer._most
            terms = Terms(0.0, *(share * each for each in amounts))
            compound = replace(self._compound, severity=placed, terms=terms)
            request = self._request._replace(stated=f", ceded to {name}")
            found[name] = AggregateLoss(compound, self._counts, request, self._verdict)
        return found

    @property
    def treaty(self) -> pd.DataFrame:
        """A row for each layer, with its price.

        The columns are the ``mean`` and ``sd`` of what it pays; the chance that it is ``hit``, and
        that its yearly limit is ``exhausted``; its ``pure_premium``, and the ``premium`` that was
        stated, or else the same; and the expected ``reinstatement_premium`` on the latter.
        """
        return self._prices.copy()

    @property
    def gross(self) -> AggregateLoss:
        """The total before reinsurance, which is this one."""
        return self

    @cached_property
    def ceded(self) -> SimulatedLoss:
        """What all the layers pay together."""
        has_variance = all(np.isfinite(each.sd()) for each in self.layers.values())
        return self._part("Ceded loss", "ceded", self._prices["mean"].sum(), has_variance)

    @cached_property
    def net(self) -> SimulatedLoss:
        """The gross less the ceded."""
        return self._part("Net loss", "net", *self._net_moments)

    @cached_property
    def net_cost(self) -> SimulatedLoss:
        """The net and the reinstatement premiums: all that the insurer pays after inception."""
        mean, has_variance = self._net_moments
        mean += self._prices["reinstatement_premium"].sum()
        return self._part("Net loss and reinstatement premiums", "net_cost", mean, has_variance)

    def summary(self) -> pd.DataFrame:
        """Return the mean, sd, VaR and TVaR of the gross, ceded and net, side by side."""
        parts = {"gross": self, "ceded": self.ceded, "net": self.net}
        if self._prices["reinstatement_premium"].any():
            parts["net_cost"] = self.net_cost
        return pd.DataFrame({name: each._figures(self._levels) for name, each in parts.items()})

    @override
    def plot(self) -> "Picture":
        """Draw the gross distribution, and its tail beside those of the ceded and the net."""
        return self._plot({"ceded": self.ceded, "net": self.net})

    @cached_property
    def _prices(self) -> pd.DataFrame:
        rows = {}
        for name, layer in self._layers.items():
            loss = self.layers[name]
            solution, terms = loss._solution, loss._terms
            owed = layer._reinstated(terms.paid(solution.grid.totals))
            reinstated = (1 - solution.cdf[:-1]) @ np.diff(owed)
            pure = loss.mean() / (1 + reinstated)
            premium = pure if layer.premium is None else layer.premium
            rows[name] = {
                "mean": loss.mean(),
                "sd": loss.sd(),
                "hit": round(1 - loss.cdf(0.0), 9),
                "exhausted": round(solution.exhausted(terms), 9),
                "pure_premium": pure,
                "premium": premium,
                "reinstatement_premium": premium * reinstated if reinstated else 0.0,
            }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("layer")

    @cached_property
    def _net_moments(self) -> tuple[float, bool]:
        """The net's mean, and whether it has a variance."""
        endless = [n for n, each in self._layers.items() if each._width == each._most == np.inf]
        keeps_tail = sum(self._layers[name].share for name in endless) < 1 - 1e-9
        has_variance = not keeps_tail or bool(np.isfinite(self.sd()))
        if np.isfinite(self.mean()):
            return max(self.mean() - self._prices["mean"].sum(), 0.0), has_variance
        return np.inf if keeps_tail else float(self._sample["net"].mean()), has_variance

    @cached_property
    def _sample(self) -> dict[str, Array]:
        years = self._years(self._size, np.random.default_rng(self._seed))
        return {name: years[name] for name in ("gross", "ceded", "net", "net_cost")}

    def _part(self, title: str, column: str, mean: float, has_variance: bool) -> SimulatedLoss:
        control = (self._sample["gross"], self) if np.isfinite(self.mean()) else None
        known, values = Known(float(mean), has_variance, control), self._sample[column]
        return SimulatedLoss(title, values, known, self._levels, self._verdict, self._seed)

    @override
    def _years(self, years: int, rng: np.random.Generator) -> dict[str, Array]:
        spans = [(each.attachment, each._width) for each in self._layers.values()]
        claims, (gross, *losses) = self._simulate_layers([(0.0, np.inf), *spans], years, rng)
        by_layer, premiums = {}, np.zeros(years)
        for (name, layer), own in zip(self._layers.items(), losses, strict=True):
            by_layer[name] = layer._ceded(own)
            if layer.reinstatements:
                premium = self._prices.loc[name, "premium"]
                premiums += premium * layer._reinstated(by_layer[name])
        ceded = np.minimum(np.sum(list(by_layer.values()), axis=0), gross)
        net = {
            "net": gross - ceded,
            "reinstatement_premium": premiums,
            "net_cost": gross - ceded + premiums,
        }
        return {"claims": claims, "gross": gross} | by_layer | {"ceded": ceded} | net

    @override
    def _shown(self) -> pd.DataFrame:
        return self.summary()

    @override
    def _lines(self) -> list[str]:
        title, method = super()._lines()
        treaty = f"Treaty: {'; '.join(self._layers)}."
        return [title, treaty, f"{method} Ceded and net from {self._size:,} simulated years."]
