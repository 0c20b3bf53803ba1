"""The ranks of a calibration, and the verdict on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from claimzoo.display import html_card, number, text_table
from claimzoo.evaluation.calibration.ranking import LOG_LIKELIHOOD
from claimzoo.numerics.arrays import Array

if TYPE_CHECKING:
    from claimzoo.plotting import Picture

# The chance, over all quantities together, of faulting posteriors that are right.
FALSE_ALARMS = 0.01
# With fewer of the replications ranked, too much of the prior goes untested.
_LEAST_RANKED = 0.8
_FEW_REPLICATIONS = 100
_NAMED = 3
_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The outcome of `calibrate`.

    Attributes
    ----------
    title : str
        The model's.
    ranks : DataFrame
        A row per replication and a column per quantity: the share of the thinned posterior that
        lies below the truth. It is blank where a table could not be fitted, or lacks that level.
    replications : DataFrame
        Each one's ``status``, with a ``message``. "converged" and "unconverged" ones are ranked.
        The model "refused" a table with a `DataError`, and any other error "failed" it.
    seed : int
    """

    title: str
    ranks: pd.DataFrame
    replications: pd.DataFrame
    seed: int

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per quantity.

        ``in_50`` and ``in_90`` are how often those central intervals held the truth. ``p`` is
        ArviZ's test of the ranks' ECDF, and ``adjusted_p`` multiplies it by the number of
        quantities (Bonferroni). Below 0.01, ``verdict`` says how the posterior errs.
        """
        from arviz_stats.base import array_stats

        rows = []
        for name, column in self.ranks.items():
            ranks = column.dropna().to_numpy()
            p = float(array_stats.uniformity_test(ranks, method="pot_c")[0])
            adjusted = min(1.0, p * self.ranks.shape[1])
            verdict = "uniform" if adjusted >= FALSE_ALARMS else _fault(str(name), ranks)
            inside = [np.mean(np.abs(ranks - 0.5) < interval / 2) for interval in (0.5, 0.9)]
            rows.append((len(ranks), *inside, p, adjusted, verdict))
        names = ["ranked", "in_50", "in_90", "p", "adjusted_p", "verdict"]
        return pd.DataFrame(rows, self.ranks.columns, names)

    @property
    def ok(self) -> bool:
        """Whether all ranks are uniform, no replication failed, and at least 80% were ranked."""
        is_ranked = self.replications["status"].isin(["converged", "unconverged"])
        return not self._has_failed and bool(is_ranked.mean() >= _LEAST_RANKED)

    @property
    def verdict(self) -> str:
        """The finding in plain words, with every replication accounted for."""
        table, total = self.table.sort_values("p", kind="stable"), len(self.replications)
        faults, ranked = table.loc[table["verdict"] != "uniform", "verdict"], table["ranked"].max()
        finding = "The ranks are as uniform as chance allows"
        if len(faults):
            named = ", ".join(f"{name} ({fault})" for name, fault in faults.head(_NAMED).items())
            more = f" and {len(faults) - _NAMED:,} more" * (len(faults) > _NAMED)
            finding = f"The ranks are not uniform for {named}{more}"
        outcome = "Calibration passed." if self.ok else "CALIBRATION FAILED."
        if not self.ok and not self._has_failed:
            outcome = (
                f"CALIBRATION INCONCLUSIVE: under {_LEAST_RANKED:.0%} of the tables could be "
                "fitted. Use more rows, or firmer priors."
            )
        sentences = [
            outcome,
            f"{finding}: the least adjusted p is {number(table['adjusted_p'].min())}, over "
            f"{len(table):,} quantit{'y' if len(table) == 1 else 'ies'} and {ranked:,} "
            "replications.",
        ]
        for status, fate in (
            ("unconverged", "failed their diagnostics, and are ranked with the rest."),
            ("refused", "simulated a table that the model refuses. The first: {}"),
            ("failed", "ended in an error. The first: {}"),
        ):
            messages = self.replications.loc[self.replications["status"] == status, "message"]
            if len(messages):
                sentences.append(f"{len(messages):,} of {total:,} {fate.format(messages.iloc[0])}")
        if LOG_LIKELIHOOD not in table.index:
            sentences.append(
                "The simulator lacks some of the model's parameters, so those and the log "
                "likelihood are not ranked."
            )
        if self.ok and ranked < _FEW_REPLICATIONS:
            sentences.append("So few replications reveal only gross faults.")
        return " ".join(sentences)

    def plot(self) -> "Picture":
        """Draw how far each quantity's rank ECDF lies from uniform, in a panel per parameter."""
        from claimzoo.evaluation.calibration.plots import by_parameter

        return by_parameter(self)

    def __repr__(self) -> str:
        return "\n".join([self._heading, self.verdict, text_table(self._least_uniform)])

    def _repr_html_(self) -> str:
        return html_card(self._heading, self._least_uniform, (self.verdict,))

    @property
    def _has_failed(self) -> bool:
        is_faulty = (self.table["verdict"] != "uniform").any()
        return bool(is_faulty or (self.replications["status"] == "failed").any())

    @property
    def _heading(self) -> str:
        shown = f"; the {_SHOWN} least uniform quantities" * (len(self.table) > _SHOWN)
        return f"{self.title}: simulation-based calibration, seed {self.seed}{shown}"

    @property
    def _least_uniform(self) -> pd.DataFrame:
        return self.table.nsmallest(_SHOWN, "p") if len(self.table) > _SHOWN else self.table


def _fault(name: str, ranks: Array) -> str:
    """Name the larger departure of the ranks' normal scores: in their mean, or their variance."""
    if name == LOG_LIKELIHOOD:
        return "truth fits too badly" if ranks.mean() < 0.5 else "truth fits too well"
    scores = special.ndtri(ranks.clip(1e-6, 1 - 1e-6))
    excess = (np.mean(scores**2) - 1) / np.sqrt(2)
    # Ranks that are all at one end are far from the middle too, but their fault is a bias.
    if abs(scores.mean()) > min(abs(excess), scores.std()):
        return "too low" if scores.mean() > 0 else "too high"
    return "too narrow" if excess > 0 else "too wide"
