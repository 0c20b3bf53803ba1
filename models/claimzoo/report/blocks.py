"""Paragraphs, tables and pictures as HTML. Every label from the data is escaped."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure
from PIL import Image

from claimzoo.display import html_table
from claimzoo.plotting import png

_FEW_FIGURES = 60


def blocks(items: Any, heading: str) -> list[Markup]:
    """Return a section's paragraphs, tables, pictures, and dicts of tables to fold away."""
    is_one = isinstance(items, str | pd.DataFrame | Figure)
    return [_block(item, heading) for item in ([items] if is_one else items)]


def table(figures: pd.DataFrame) -> Markup:
    """Return a table that scrolls by itself on a narrow screen."""
    return Markup('<div class="table">{}</div>').format(Markup(html_table(figures, max_rows=200)))


def picture(figure: Figure, description: str) -> Markup:
    """Return a figure inside the page. A palette of 256 colours takes a third of the room."""
    image, smaller = Image.open(io.BytesIO(png(figure))).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(smaller, "PNG")
    encoded = base64.b64encode(smaller.getvalue()).decode("ascii")
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(description, encoded)


def _block(item: Any, heading: str) -> Markup:
    if isinstance(item, str):
        return Markup("<p>{}</p>").format(item)
    if isinstance(item, pd.DataFrame):
        return table(item)
    if isinstance(item, Figure):
        return picture(item, heading)
    if isinstance(item, Mapping) and all(isinstance(x, pd.DataFrame) for x in item.values()):
        folded = Markup("<details{}><summary>{}</summary>{}</details>")
        return Markup().join(
            folded.format(" open" * (own.size <= _FEW_FIGURES), name, table(own))
            for name, own in item.items()
        )
    raise TypeError(
        f"Section {heading!r} holds a {type(item).__name__}; "
        "it takes text, DataFrames and Matplotlib figures."
    )
