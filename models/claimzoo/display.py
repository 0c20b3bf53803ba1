"""Numbers and tables as people read them, in terminals, notebooks and reports."""

import math
import numbers
import sys
from html import escape

import pandas as pd


def number(value: object) -> str:
    """Return a number to about four digits, with separators and no exponent at ordinary sizes."""
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    size = abs(float(value))
    if isinstance(value, numbers.Integral) or 1000 <= size < 1e15:
        return f"{float(value):,.0f}"
    return f"{float(value):.4g}" if size >= 1e-4 else f"{float(value):.2g}"


def text_table(table: pd.DataFrame, max_rows: int = 40) -> str:
    """Return a table as aligned text."""
    return table.astype(object).map(number).to_string(max_rows=max_rows)


def html_table(table: pd.DataFrame, max_rows: int | None = None) -> str:
    """Return a table as HTML, with its labels escaped."""
    with pd.option_context("display.max_colwidth", None):
        shown = table.astype(object).map(number)
        # Up to two columns of labels explain themselves; more need their names.
        return shown.to_html(border=0, index_names=table.index.nlevels > 2, max_rows=max_rows)


def html_card(title: str, table: pd.DataFrame, lines: tuple[str, ...] = (), html: str = "") -> str:
    """Return a notebook view: a title, lines of text, trusted `html`, then a table."""
    text = "".join(f"<p style='margin:0.3em 0'>{escape(line)}</p>" for line in lines)
    return f"<div><strong>{escape(title)}</strong>{text}{html}{html_table(table, 40)}</div>"


def say(message: str, end: str = "\n") -> None:
    """Tell the user of progress. A notebook paints the error stream red, so there it is avoided."""
    is_notebook = type(sys.stdout).__module__.startswith("ipykernel")
    print(message, end=end, file=sys.stdout if is_notebook else sys.stderr)
