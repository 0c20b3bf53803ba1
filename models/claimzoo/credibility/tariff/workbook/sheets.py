"""A sheet for each table. With several columns, the one with the fewest values runs across."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter

from claimzoo.credibility.tariff.axes import Axis, Bands, Levels, Points
from claimzoo.credibility.tariff.table import Table
from claimzoo.credibility.tariff.workbook import cells
from claimzoo.credibility.tariff.workbook.cells import Rules

_BEYOND = {"level": "stays level", "unknown": "stays level", "straight": "goes on at the same rate"}


class Side(NamedTuple):
    """An axis, and for each of its columns the address of its listed values."""

    axis: Axis
    keys: list[str]
    is_across: bool


class Written(NamedTuple):
    """A table, the address of its relativities, and its sides: those that run down come first."""

    table: Table
    relativities: str
    sides: list[Side]


def shown_labels(axis: Axis) -> list[list[Any]]:
    """Return each row's labels as the workbook holds them."""
    is_text = isinstance(axis, Levels)
    return [[cells.level_text(x) if is_text else x for x in row] for row in axis.labels]


def write_table(
    sheet: cells.Sheet, table: Table, frame: pd.DataFrame, rules: Rules, lists: cells.Lists
) -> Written:
    """Write a block of relativities, and beside it blocks of their bounds and exposure."""
    order, across = table.reading_order
    down = [table.axes[at] for at in order[: len(order) - (across is not None)]]
    names, width = [name for axis in down for name in axis.columns], len(across or [0])
    cells.put(sheet, 1, 1, " by ".join(table.columns), font=cells.TITLE)
    for row, axis in enumerate(table.axes, 2):
        cells.put(sheet, row, 1, _rule(axis, rules.is_additive), font=cells.ASIDE)
    top, left = len(table.axes) + 4 + (across is not None), len(names) + 1
    cells.heading(sheet, top - 1, 1, names, len(names))
    labels = [list(itertools.chain(*each)) for each in itertools.product(*map(shown_labels, down))]
    for row, own in enumerate(labels, top):
        for column, label in enumerate(own, 1):
            cells.put(sheet, row, column, label, alignment=cells.LEFT)
    blocks = _blocks(frame, rules)
    for block, (name, title) in enumerate(blocks.items()):
        start = left + block * (width + (across is not None))
        if across is not None:
            cells.put(sheet, top - 2, start, f"{title}, by {across.columns[0]}", font=cells.BOLD)
        heads = [x for (x,) in shown_labels(across)] if across else [title]
        cells.heading(sheet, top - 1, start, heads, 0)
        figures = frame[name].to_numpy().reshape(table.shape).transpose(order).reshape(-1, width)
        digits = "#,##0.0" if name == "exposure" else rules.relativity_format
        for (row, column), figure in np.ndenumerate(figures):
            cells.put(sheet, top + row, start + column, float(figure), number_format=digits)
    is_base = frame["base"].to_numpy().reshape(table.shape).transpose(order)
    row, column = divmod(int(is_base.argmax()), width)
    base = sheet.cell(top + row, left + column)
    base.font, base.fill = cells.BOLD, cells.SHADED
    longest = [
        max(len(cells.level_text(x)) for x in each) for each in zip(names, *labels, strict=True)
    ]
    room = max([9, *(len(cells.level_text(x)) for (x,) in (across.labels if across else []))])
    widths = [min(each + 3, 40) for each in (*longest, *[room] * (len(blocks) * (width + 1)))]
    cells.set_widths(sheet, widths)
    sheet.print_title_rows = f"{top - 1}:{top - 1}"
    sheet.freeze_panes = sheet.cell(top, left).coordinate

    sides = [Side(axis, _keys(axis, sheet, top, lists, len(down) == 1), False) for axis in down]
    if across is not None:
        keys = cells.address(sheet, top - 1, left, columns=_listed(across))
        sides.append(Side(across, [keys], True))
        # All the blocks are too wide for a page, so only whole ones print: at least the first.
        last = get_column_letter(left + max(1, 10 // (width + 1)) * (width + 1) - 1)
        sheet.print_area = f"A1:{last}{top + len(labels) - 1}"
        sheet.page_setup.orientation = "landscape"
    return Written(table, cells.address(sheet, top, left, len(labels), width), sides)


def _blocks(frame: pd.DataFrame, rules: Rules) -> dict[str, str]:
    tail = 50 * (1 - rules.interval)
    titles = {
        "relativity": "add" if rules.is_additive else "relativity",
        "fitted": "as fitted",
        "lower": f"{tail:.3g}% bound",
        "upper": f"{100 - tail:.4g}% bound",
        "exposure": "exposure",
    }
    return {name: title for name, title in titles.items() if name in frame}


def _listed(axis: Axis) -> int:
    """Return how many rows are searched: not that for other levels, nor a number's blank."""
    return len(axis.values) if isinstance(axis, Levels) else axis.ranked


def _keys(
    axis: Axis, sheet: cells.Sheet, top: int, lists: cells.Lists, is_alone: bool
) -> list[str]:
    """Return where an axis is searched. Beside another its labels repeat, so it needs a list."""
    by_column = zip(axis.columns, zip(*shown_labels(axis), strict=True), strict=True)
    corners = [
        (sheet, top, column) if is_alone else lists.add(name, labels)
        for column, (name, labels) in enumerate(by_column, 1)
    ]
    return [cells.address(*corner, rows=_listed(axis)) for corner in corners]


def _rule(axis: Axis, is_additive: bool) -> str:
    name = " and ".join(axis.columns)
    if isinstance(axis, Bands):
        return f"{name}: each value starts a band. The first band also takes anything below it."
    if isinstance(axis, Points):
        way = "in a straight line" if is_additive else "geometrically"
        below, above = (_BEYOND[end] for end in axis.ends)
        ends = f"Beyond them it {below}."
        ends = ends if below == above else f"Below them it {below}, and above them it {above}."
        return f"{name}: interpolate {way} between values{', by logarithm' * axis.is_log}. {ends}"
    return f"{name}: match exactly." + " The last entry takes any other level." * axis.has_other
