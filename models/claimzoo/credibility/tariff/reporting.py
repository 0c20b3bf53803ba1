"""What a report shows of a tariff."""

from typing import Any

import numpy as np
import pandas as pd

from claimzoo.credibility.mixed_model import LEVELS_LISTED
from claimzoo.credibility.tariff.table import Table
from claimzoo.credibility.tariff.tariff import Tariff

_MOST_ACROSS = 25


def sections(tariff: Tariff, holdout: pd.DataFrame | None, has_rows: bool) -> dict[str, list[Any]]:
    """Return the curves and tables, and then actual against expected, by heading."""
    way = "plus its amount" if tariff._is_additive else "times its relativity"
    lead = [f"{tariff._base_line()} A risk's rate is the base {way} from each table."]
    if not tariff._tables:
        return {"Tariff": [tariff._base_line()]}
    # A table with too many rows to read is left to the workbook.
    pages = {name: _page(table, tariff) for name, table in tariff._tables.items()}
    shown = {name: page for name, page in pages.items() if page is not None}
    notes = tariff.notes
    if left_out := [name for name in pages if name not in shown]:
        notes.append(f"Too large for this page, but in the workbook: {', '.join(left_out)}.")
    found = {"Tariff": [*lead, tariff.plot(), tariff.summary(), " ".join(notes), shown]}
    if holdout is not None or has_rows:
        rows = (
            "training rows, which the tariff was fitted to" if holdout is None else "held-out rows"
        )
        reading = (
            f"These are the {rows}. If the tariff is right, about one interval in ten misses the "
            "line by chance. Look for wide misses, and for runs on one side."
        )
        found["Actual against expected"] = [reading, tariff.actual_vs_expected(holdout).plot()]
    return found


def headline(tariff: Tariff) -> pd.DataFrame:
    """Return the base, and the furthest row from it in each of the three widest tables."""
    volume = tariff._fitted.book.volume
    rows = {
        f"Base rate{f' per unit of {volume}' * bool(volume)}": (tariff.base, *tariff.base_interval)
    }
    listed = [t for t in tariff._tables.values() if len(t) <= LEVELS_LISTED and len(t.columns) == 1]
    for table in sorted(listed, key=lambda each: -np.ptp(each.values))[:3]:
        figures = tariff[table.name].drop(columns="base")
        figures = figures.iloc[np.argsort(-np.abs(table.values), kind="stable")[:1]]
        kind = "Addition" if tariff._is_additive else "Relativity"
        own = figures.iloc[0, 1], *figures.reindex(columns=["lower", "upper"]).iloc[0]
        rows[f"{kind} of {table.name} {figures.index[0]}"] = own
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "lower", "upper"])


def _page(table: Table, tariff: Tariff) -> pd.DataFrame | None:
    """Return a table as it is printed: with several columns, a grid of its relativities alone."""
    order, across = table.reading_order
    if across is None:
        return tariff[table.name].drop(columns="base") if len(table) <= LEVELS_LISTED else None
    if len(across) > _MOST_ACROSS or len(table) > LEVELS_LISTED * len(across):
        return None
    figures = tariff._relativities(table).reshape(table.shape).transpose(order)
    labels = table.index.to_numpy().reshape(table.shape).transpose(order).reshape(-1, len(across))
    down = pd.MultiIndex.from_tuples(labels[:, 0], names=table.columns).droplevel(across.columns[0])
    top = pd.Index([label for (label,) in across.labels], name=across.columns[0])
    return pd.DataFrame(figures.reshape(-1, len(across)), down, top)
