"""Rank fits by one criterion, and say what the ranking means."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from claimzoo.evaluation.clusters import Clusters, choose

# Below 4, LOO's standard error is too hopeful (Sivula and others, 2020), and Kass and Raftery
# (1995) call a BIC gap below 2 not worth more than a bare mention.
_SMALL_GAPS = {"loo": 4.0, "bic": 2.0}
_OPENINGS = {
    "holdout": "On the held-out rows",
    "validation": "On the rows that the refits held out",
    "loo": "By leave-one-out cross-validation (LOO)",
    "bic": "Among the point fits, by BIC",
}
_MOST_NAMED, _FEW_UNITS = 3, 30


@dataclass(frozen=True, eq=False)
class Criterion:
    """One ranking.

    Attributes
    ----------
    key : {"holdout", "validation", "loo", "bic"}
    gaps : DataFrame
        Best first: each fit's ``gap`` behind the best sound fit, its ``se``, whether the fit is
        ``sound``, whether the gap is ``clear`` of the noise, and whether it is too ``far`` for the
        fit to be recommended.
    clusters : Clusters or None
        The sets of rows that the standard errors take as independent.
    """

    key: str
    gaps: pd.DataFrame
    clusters: Clusters | None = None

    @classmethod
    def from_pointwise(
        cls,
        key: str,
        scores: pd.DataFrame,
        ok: pd.Series,
        options: Sequence[Clusters],
        totals: pd.Series | None = None,
    ) -> Self:
        """Rank by scores with a row per observation, pairing the fits row by row.

        Higher is better. `totals` replaces the sums, for a criterion that adds a penalty to them.
        """
        totals = scores.sum() if totals is None else totals
        leader = _leader(totals, ok)
        behind = scores.rsub(scores[leader], axis=0)
        gap = (totals[leader] - totals).where(totals != totals[leader], 0.0)
        clusters = choose(options, behind)
        error = clusters.standard_error(behind)
        clear = (gap > clusters.critical_value * error) | np.isinf(gap)
        gaps = _ranked(key, gap, error, clear, ok)
        # Few units can prove almost nothing, which is no reason to prefer a fit that trails widely.
        if clusters.degrees_of_freedom < _FEW_UNITS:
            by_row = Clusters("row", np.arange(len(behind)), 0)
            noise = by_row.critical_value * by_row.standard_error(behind)
            gaps["far"] |= gap > noise.clip(lower=_SMALL_GAPS.get(key, 0.0))
        return cls(key, gaps, clusters)

    @classmethod
    def from_bic(cls, bic: pd.Series, ok: pd.Series) -> Self:
        """Rank by BIC alone, for fits without the single rows that a standard error needs."""
        gap = bic - bic[_leader(-bic, ok)]
        return cls("bic", _ranked("bic", gap, gap * np.nan, gap > 0, ok))

    @property
    def contenders(self) -> list[str]:
        """The fits that passed their diagnostics, best first."""
        return list(self.gaps.index[self.gaps["sound"]])

    def sentence(self, chosen: str | None = None, why: str = "", is_first: bool = True) -> str:
        """Return the ranking of two or more contenders in words. The first names the chosen fit."""
        best, *rivals = self.contenders
        close = [name for name in rivals if not self.gaps.loc[name, "clear"]]
        nearest = chosen if is_first and chosen in close else (close or rivals)[0]
        gap, error = self.gaps.loc[nearest, ["gap", "se"]]
        margin = f"{gap:,.1f}" + (f" (standard error {error:,.1f})" if np.isfinite(error) else "")
        basis = "" if self.clusters is None or not is_first else f" {self.clusters.sentence()}"
        leader, second = (
            "the recommended fit" if name == chosen and not is_first else f"“{name}”"
            for name in (best, nearest)
        )
        opening = _OPENINGS[self.key]
        if not close:
            return f"{opening}, {leader} is best: it leads {second} by {margin}.{basis}"
        if chosen is None or not is_first:
            advice = f"Of them, {leader} leads {second} by only {margin}"
            advice += ", so prefer the simplest." if is_first else "."
        elif chosen == best:
            advice = f"Use {leader}, {why}. It leads {second} by {margin}."
        else:
            advice = f"Use {second}, {why}. It trails {leader} by only {margin}."
        others = " The others are clearly worse." if len(close) < len(rivals) else ""
        tie = f"{len(close) + 1} fits lead, and the data cannot tell these apart"
        return f"{opening}, {tie}. {advice}{others}{basis}"


def paragraphs(
    criteria: list[Criterion], table: pd.DataFrame, chosen: str | None = None, why: str = ""
) -> list[str]:
    """Return a sentence for each criterion, and then the reasons for caution."""
    deciding = [each for each in criteria if len(each.contenders) > 1]
    said = [each.sentence(chosen, why, each is deciding[0]) for each in deciding]
    sound, failed = (list(table.index[table["ok"] == wanted]) for wanted in (True, False))
    if not sound:
        said.append("No fit passed its diagnostics, so none can be recommended.")
    elif len(sound) == 1:
        kind = "sound fit" if failed else "fit"
        said.append(f"{listed(sound)} is the only {kind}; nothing is ranked.")
    if sound and failed:
        said.append(f"Left out of the ranking for failing their diagnostics: {listed(failed)}.")
    if "method" in table and (quick := list(table.index[table["method"] == "laplace"])):
        said.append(f"Fitted approximately, by Laplace's method: {listed(quick)}.")
    if "high_pareto_k" in table and len(high := table[table["high_pareto_k"] > 0]):
        fewest, most = high["high_pareto_k"].min(), high["high_pareto_k"].max()
        rows = f"{'up to ' * int(fewest < most)}{most:,.0f} row{'s' * int(most > 1)}"
        remedy = "Held-out rows are the safer test" + (
            "." if "refitted_rows" in table else ", and reloo=True refits without a few such rows."
        )
        said.append(
            f"LOO is unreliable for {listed(list(high.index))}: Pareto k is too high in {rows} "
            f"(largest {high['max_pareto_k'].max():.2f}). {remedy}"
        )
    return said


def _ranked(
    key: str, gap: pd.Series, error: pd.Series, clear: pd.Series, ok: pd.Series
) -> pd.DataFrame:
    clear &= gap > _SMALL_GAPS.get(key, 0.0)
    gaps = pd.DataFrame({"gap": gap, "se": error, "clear": clear, "sound": ok[gap.index]})
    gaps["far"] = clear
    return gaps.sort_values("gap", kind="stable")


def _leader(score: pd.Series, ok: pd.Series) -> str:
    sound = score[ok[score.index]]
    return str((sound if len(sound) else score).idxmax())


def listed(names: list[str]) -> str:
    """Return a few names in quotes, or how many they are."""
    if len(names) > _MOST_NAMED:
        return f"{len(names)} fits"
    *others, last = (f"“{name}”" for name in names)
    return f"{', '.join(others)} and {last}" if others else last
