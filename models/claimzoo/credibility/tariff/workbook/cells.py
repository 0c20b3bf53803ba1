"""Cells, names and addresses, written so that no label of the user's can change their meaning."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, time
from typing import Any, NamedTuple

from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from claimzoo.credibility.tariff.axes import spelt

type Sheet = Any

TITLE, BOLD = Font(name="Calibri", size=14, bold=True), Font(name="Calibri", size=11, bold=True)
ASIDE = Font(name="Calibri", size=10, italic=True, color="666666")
LINK = Font(name="Calibri", size=11, color="0072B2", underline="single")
SHADED, INPUT = PatternFill("solid", fgColor="E3EEF6"), PatternFill("solid", fgColor="FFF6D6")
LEFT, RIGHT = Alignment(horizontal="left"), Alignment(horizontal="right")
_LONGEST_TITLE = 31
_UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class Rules(NamedTuple):
    """What a workbook needs to know of a tariff besides its tables."""

    base: float
    volume: str | None
    is_additive: bool
    decimals: int | None
    interval: float

    @property
    def premium_format(self) -> str:
        """Cents, or four digits of a rate."""
        digits = 3 - math.floor(math.log10(abs(self.base) or 1))
        return "#,##0." + "0" * min(max(digits, 2), 12)

    @property
    def relativity_format(self) -> str:
        """The decimals that were kept, or enough to read."""
        if self.decimals is not None:
            return "#,##0" + ("." + "0" * self.decimals) * (self.decimals > 0)
        return self.premium_format if self.is_additive else "#,##0.000"


class Lists:
    """The sheet that holds a column for each drop-down."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._used = sheet, 0
        put(sheet, 1, 1, "The choices of the calculator's drop-downs", font=TITLE)

    def add(self, name: str, values: Sequence[Any]) -> tuple[Sheet, int, int]:
        """Write a list, and return the sheet, row and column of its first entry."""
        self._used += 1
        heading(self._sheet, 3, self._used, [name])
        for row, value in enumerate(values, 4):
            put(self._sheet, row, self._used, value, alignment=LEFT)
        self._sheet.column_dimensions[get_column_letter(self._used)].width = 16
        return self._sheet, 4, self._used


def new_sheet(book: Any, title: str) -> Sheet:
    """Add a sheet that prints one page wide."""
    sheet = book.create_sheet(title)
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    return sheet


def put(sheet: Sheet, row: int, column: int, value: Any, **style: Any) -> None:
    """Write a number or a label. Text stays text, even "=A1" or "#N/A"."""
    if isinstance(value, str):
        cell = sheet.cell(row, column, _writable(value))
        cell.data_type, cell.number_format = "s", "@" if len(value) < 255 else "General"
    elif isinstance(value, datetime):
        cell = sheet.cell(row, column, value)
        cell.number_format = "yyyy-mm-dd" + " hh:mm" * (value.time() != time())
    else:
        cell = sheet.cell(
            row, column, value if value is not None and math.isfinite(value) else None
        )
    for name, setting in style.items():
        setattr(cell, name, setting)


def formula(sheet: Sheet, row: int, column: int, text: str, **style: Any) -> str:
    """Write a formula, and return its address."""
    cell = sheet.cell(row, column, f"={text}")
    for name, setting in style.items():
        setattr(cell, name, setting)
    return address(sheet, row, column)


def heading(sheet: Sheet, row: int, start: int, names: Sequence[Any], labels: int = 1) -> None:
    """Write a row of headings, of which the first few stand over labels and not over figures."""
    for at, name in enumerate(names):
        side = LEFT if at < labels else RIGHT
        put(sheet, row, start + at, name, font=BOLD, fill=SHADED, alignment=side)


def set_widths(sheet: Sheet, widths: Sequence[float]) -> None:
    """Set the widths of the first columns."""
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width


def address(sheet: Sheet, row: int, column: int, rows: int = 1, columns: int = 1) -> str:
    """Return the absolute address of a cell, or of a block from its corner."""
    corners = (row, column), (row + rows - 1, column + columns - 1)
    ends = dict.fromkeys(f"${get_column_letter(across)}${down}" for down, across in corners)
    return f"{quoted(sheet.title)}!{':'.join(ends)}"


def quoted(title: str) -> str:
    """Return a sheet's name as a formula spells it."""
    return "'" + title.replace("'", "''") + "'"


def level_text(label: Any) -> str:
    """Return a level as the text that the calculator matches. A number reads as it is typed."""
    return f"{label:.15g}" if isinstance(label, float) else _writable(spelt(label)) or "(empty)"


def sheet_titles(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Return a legal title for each sheet. Excel ignores case, and keeps "History" for itself."""
    used, titles = {each.casefold() for each in (*taken, "History")}, []
    for name in names:
        plain = re.sub(r"[\\/*?\[\]'#]", "_", _writable(name).replace(":", " by ")).strip() or "_"
        # Excel counts a character beyond the basic plane twice.
        plain = "".join(each if ord(each) < 0x10000 else "_" for each in plain)
        title, copy = plain[:_LONGEST_TITLE], 1
        while title.casefold() in used:
            suffix = f" ({(copy := copy + 1)})"
            title = plain[: _LONGEST_TITLE - len(suffix)] + suffix
        used.add(title.casefold())
        titles.append(title)
    return titles


def _writable(text: str) -> str:
    return _UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], text)
