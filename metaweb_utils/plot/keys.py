"""Colours for values, and the keys that explain a picture."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize, to_hex
from matplotlib.lines import Line2D

from metaweb_utils.plot.inputs import is_missing, is_numeric, label, title_of
from metaweb_utils.plot.style import MISSING, PALETTE


def category_colours(names: Sequence[Any], chosen: Mapping[Any, Any] | None = None) -> dict:
    """A colour for each category. Those that the user has `chosen` come first, in that order."""
    colours = {name: colour for name, colour in (chosen or {}).items() if name in names}
    rest = [name for name in names if name not in colours]
    free = [colour for colour in PALETTE if colour not in (chosen or {}).values()]
    if len(rest) > len(free):
        import seaborn as sns  # slow to import, and seldom needed

        free = sns.color_palette("husl", len(rest)).as_hex()
    return colours | dict(zip(rest, free, strict=False))


def colour_scale(values: np.ndarray) -> dict[str, Any]:
    """A `cmap` and a `norm`. Values of both signs are red and blue, with white at 0."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    # A rounding error below 0 is no reason to change the colours.
    if low < -1e-9 * high and high > -1e-9 * low:
        return {"cmap": "RdBu", "norm": CenteredNorm(0, max(-low, high))}
    spread = 0 if high - low > 1e-9 * abs(high) else abs(high) / 10 or 1
    return {"cmap": "viridis", "norm": Normalize(low - spread, high + spread)}


def colour_bar(ax: Axes, shades: Any, title: str) -> None:
    """A key to a colour scale, beside the axes."""
    bar = ax.figure.colorbar(shades, ax=ax, label=title, fraction=0.04, pad=0.03)
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(labelsize=9)


def node_colours(
    ax: Axes, values: xr.DataArray, chosen: Mapping[Any, Any] | None, bar: bool
) -> tuple[list[Any], list[Any]]:
    """A colour for each number or category, and the entries of their key. Numbers get a `bar`."""
    known, entries = values.values[~is_missing(values.values)], []
    if is_numeric(values):
        shades = ScalarMappable(**colour_scale(known))
        shown = dict(zip(known, map(to_hex, shades.to_rgba(known)), strict=True))
        if bar and shown:
            colour_bar(ax, shades, title_of(values))
    else:
        shown = category_colours(list(dict.fromkeys(known)), chosen)
        entries = [entry(label(name), colour, marker="o", ms=8) for name, colour in shown.items()]
    if len(known) < len(values):
        entries.append(entry("no value", MISSING, marker="o", ms=8))
    return [shown.get(value, MISSING) for value in values.values], entries


def entry(text: str, colour: Any = "0.25", **style: Any) -> Line2D:
    """One line of a key. With a marker, it shows only the marker."""
    style.setdefault("linestyle", "" if "marker" in style else "-")
    return Line2D([], [], color=colour, label=text, **style)


def key(
    ax: Axes, entries: Sequence[Any], title: str = "", *, below: bool = False, **place: Any
) -> None:
    """A legend outside the axes, where it can hide no data. A later `ax.legend()` keeps it."""
    if not entries:
        return
    # Matplotlib looks for entries among the containers too, which it neither draws nor scales to.
    known = ax.get_legend_handles_labels()[1]
    ax.containers += [item for item in entries if item.get_label() not in known]
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0} | place
    if below:
        widest = 35 + 5 * max(len(item.get_label()) for item in entries)
        columns = max(1, int(room(ax)[0] / widest))
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": columns}
        place |= {"columnspacing": 1.2, "handletextpad": 0.4}
    ax.legend(handles=entries, title=title or None, frameon=False, alignment="left", **place)


def room(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes, in points."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return box.width * 72 / ax.figure.dpi, box.height * 72 / ax.figure.dpi
