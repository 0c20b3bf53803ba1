"""One look for every picture."""

import io
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, FuncFormatter, NullFormatter

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#F0E442", "#999999")
INK = "#222222"
_STYLE: Any = {
    "axes.prop_cycle": plt.cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a column's name is money
}


class Picture(Figure):
    """A Matplotlib figure that a notebook shows once, whether or not it ends the cell."""

    def _ipython_display_(self) -> None:
        from IPython.display import display_png

        display_png(png(self), raw=True)


def png(figure: Figure) -> bytes:
    """Return a figure's image, and release the figure from pyplot."""
    buffer, dpi = io.BytesIO(), figure.get_dpi()
    plt.close(figure)
    figure.set_dpi(110)
    # savefig would draw everything twice, the first time only to find the layout.
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    figure.set_dpi(dpi)
    return buffer.getvalue()


def styled[**P](draw: Callable[P, Picture]) -> Callable[P, Picture]:
    """Draw in claimzoo's style, leaving the user's own Matplotlib settings as they were."""

    @wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Picture:
        with plt.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return in_style


def panels(
    rows: int = 1, columns: int = 1, height: float = 2.6, width: float = 8.5, **shared: Any
) -> tuple[Picture, Any]:
    """Return a figure and its two-dimensional array of axes; `height` is that of one row."""
    figure: Any = plt.figure(
        figsize=(width, 0.4 + height * rows), layout="constrained", FigureClass=Picture
    )
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def colour(position: int) -> str:
    """Return the colour of a state, chain or model."""
    return PALETTE[position % len(PALETTE)]


def money_ticks(axis: Any) -> None:
    """Label an axis as 45M or 22,000, not as 4.5 under a 1e7."""

    def label(value: float, position: int) -> str:
        for size, suffix in ((1e9, "bn"), (1e6, "M")):
            if abs(value) >= size:
                return f"{value / size:,.6g}{suffix}"
        return f"{round(value, 12) + 0.0:,.7g}"

    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(NullFormatter())
    if axis.axis_name == "x" and isinstance(axis.get_major_locator(), AutoLocator):
        axis.get_major_locator().set_params(nbins=6)  # these labels are wide


def shared_legend(figure: Picture, axes: Any) -> None:
    """Put one panel's legend under the whole figure, where it hides no data."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 6))


class Labels(NamedTuple):
    """Tick labels, their angle, and the further inches of height that they need."""

    names: list[str]
    rotation: int
    height: float


def level_labels(levels: Iterable[object], room: int) -> Labels:
    """Return labels for an axis with room for so many letters; long ones lose their middles."""
    names = list(map(str, levels))
    if sum(map(len, names)) + len(names) <= room:
        return Labels(names, 0, 0.0)
    names = [name if len(name) <= 26 else f"{name[:15]}…{name[-10:]}" for name in names]
    return Labels(names, 90, 0.055 * max(0, max(map(len, names)) - 6))
