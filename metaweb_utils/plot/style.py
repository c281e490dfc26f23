"""The one plot style."""

import io
import string
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import matplotlib.figure
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from PIL import Image

# Okabe and Ito's colours, which stay apart in the common kinds of colour blindness.
COLOURS = {
    "blue": "#0072B2",
    "vermilion": "#D55E00",
    "green": "#009E73",
    "orange": "#E69F00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "black": "#222222",
    "grey": "#999999",
    "yellow": "#F0E442",
}
# For categories, in this order. Grey is kept for "the rest", and yellow is too pale for a line.
PALETTE = [colour for name, colour in COLOURS.items() if name not in ("grey", "yellow")]
# For trophic levels 1, 2, 3, and 4 or more.
LEVEL_COLOURS = [COLOURS[name] for name in ("green", "blue", "vermilion", "purple")]
MISSING = "#DDDDDD"  # for a cell or a patch that has no value
DASHES = ["-", "--", ":", "-."]
_SETTINGS = {
    "axes.labelsize": 10,
    "axes.linewidth": 1,
    "axes.prop_cycle": plt.cycler(color=COLOURS.values()),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.dpi": 100,
    "figure.titlesize": 11,
    "font.family": "DejaVu Sans",
    "font.size": 10,
    "image.cmap": "viridis",
    "legend.fontsize": 9,
    "legend.title_fontsize": 9,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "patch.edgecolor": "white",
    "patch.force_edgecolor": True,
    "patch.linewidth": 0.8,
    "pdf.fonttype": 42,
}
_TICKS = {"labelsize": 9, "major.size": 4.8, "major.width": 1}
_TICKS |= {"minor.size": 3.2, "minor.width": 0.8}
_SETTINGS |= {f"{axis}tick.{name}": size for axis in "xy" for name, size in _TICKS.items()}
_STYLE: Any = ["seaborn-v0_8-ticks", _SETTINGS]


class Figure(matplotlib.figure.Figure):
    """A figure that saves its letters as TrueType, since journals refuse Matplotlib's Type 3."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # `PdfPages` embeds its fonts only when it is closed, by the user's own settings.
        one_page = not hasattr(fname, "savefig")
        with plt.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42} if one_page else {}):
            super().savefig(fname, **options)


def use_style() -> None:
    """Set the style for all later figures."""
    plt.close(plt.figure())  # this loads the backend, which teaches Jupyter to show figures
    plt.style.use(_STYLE)


def styled() -> AbstractContextManager[None]:
    """Use the style for a while, and leave the user's own settings as they were."""
    plt.close(plt.figure())  # first, or the end of the context would undo Jupyter's settings too
    return plt.style.context(_STYLE)


@contextmanager
def canvas(ax: Axes | None, size: tuple[float, float]) -> Iterator[Axes]:
    """The user's axes, or else those of a new figure in our style, `size` inches large."""
    if ax is None:
        with styled():
            # The layout replaces these margins later. Until then they say how much room there is.
            margins = {"left": 0.1, "right": 0.97, "bottom": 0.1, "top": 0.97}
            ax = panels(figsize=size, gridspec_kw=margins)[1]
            # Ticks are made when the figure is shown, by which time the style is gone.
            ax.tick_params(which="both", labelsize=9, color="0.15", labelcolor="0.15")
            try:
                yield ax
            except Exception:
                plt.close()
                raise
    elif isinstance(ax, Axes):
        yield ax
    else:
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")


def panels(
    rows: int = 1,
    columns: int = 1,
    *,
    letters: Iterable[str] = string.ascii_lowercase,
    **options: Any,
) -> tuple[matplotlib.figure.Figure, Any]:
    """`plt.subplots` at a size that suits the grid, with its panels lettered."""
    width = min(4.2, 11.4 / columns)
    size = (width * columns + 0.4, 0.76 * width * rows + 0.2)
    options = {"figsize": size, "layout": "constrained", "FigureClass": Figure, **options}
    figure, axes = plt.subplots(rows, columns, **options)
    if rows * columns > 1:
        for ax, letter in zip(np.ravel(axes), letters, strict=False):
            place = {"xycoords": "axes fraction", "xytext": (-8, 6), "textcoords": "offset points"}
            ax.annotate(letter, (0, 1), **place, ha="right", fontweight="bold", fontsize=12)
    return figure, axes


def band(ax: Axes, table: pd.DataFrame, x: str, **style: Any) -> None:
    """Draw rows of `summarise`: the mean against column `x`, in its 95% band."""
    style.setdefault("marker", "o")
    (line,) = ax.plot(table[x], table["mean"], **style)
    ax.fill_between(table[x], table["low"], table["high"], color=line.get_color(), alpha=0.2, lw=0)


def plain_text(name: object) -> str:
    """A name that Matplotlib prints as it is, and does not read as mathematics."""
    return str(name).replace("$", r"\$")


def render(figure: matplotlib.figure.Figure, form: str, **options: Any) -> bytes:
    """A figure as the bytes of a file, the same at every run."""
    file = io.BytesIO()
    undated = {"CreationDate": None} if form == "pdf" else {"Software": None}
    figure.savefig(file, format=form, metadata=undated, **options)
    return file.getvalue()


def preview(png: bytes, width: int = 1300) -> bytes:
    """A lighter copy of a picture, to keep notebooks small."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.thumbnail((width, 2 * width), Image.Resampling.LANCZOS)
    file = io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(file, "png")
    return file.getvalue()
