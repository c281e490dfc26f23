"""A sweep's variable, as a map over two axes or as lines with their intervals."""

from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator, NullLocator

from metaweb_utils.params import unknown_name
from metaweb_utils.plot.inputs import is_missing, is_numeric, label, title_of, variable
from metaweb_utils.plot.keys import category_colours, colour_bar, colour_scale, entry, key, room
from metaweb_utils.plot.style import DASHES, MISSING, PALETTE, canvas
from metaweb_utils.sweep.intervals import clopper_pearson, student

_MOST_IN_KEY = 10
_BREAK = {"ha": "center", "va": "center", "size": 9, "bbox": {"fc": "white", "lw": 0, "pad": 0}}


def heatmap(
    values: Any,
    *,
    ax: Axes | None = None,
    x: str | None = None,
    colours: Mapping[Any, Any] | None = None,
    legend: bool = True,
    **style: Any,
) -> Axes:
    """Draw numbers or categories over two axes. Cells with no result are grey.

    Args:
        values: A sweep's variable. Over replicates, each cell shows the mean of numbers, the
            share of true values, or the commonest category. A table or a matrix works too.
        ax: The axes to draw on. By default they are those of a new figure.
        x: The dimension that runs across. By default it is the first, or a table's columns.
        colours: The colours of the categories, by name.
        legend: Whether to add a key.
        style: For numbers, options of Matplotlib's `pcolormesh`: `vmin`, `vmax`, `cmap`, `norm`.
    """
    table = not isinstance(values, xr.DataArray | xr.Dataset)
    values = _swept(variable(values, ()).T if table else values, 2, 2, keep=[x])
    x = _dimension(x or ("column" if "column" in values.dims else _axes(values)[0]), values)
    (y,) = (name for name in _axes(values) if name != x)
    values = values.sortby([name for name in (x, y) if _is_scale(values[name])])
    cells, title = values.transpose(y, x, "replicate").values, title_of(values)
    missing = is_missing(cells)
    empty = missing.all(axis=-1)

    with canvas(ax, (5.2, 3.8)) as ax:
        edges = _cell_edges(ax, "x", values[x]), _cell_edges(ax, "y", values[y])
        style, entries = {"rasterized": True} | style, []
        numeric = is_numeric(cells) or (cells.dtype == bool and cells.shape[-1] > 1)
        if numeric:
            mean = np.ma.masked_array(cells, missing).mean(axis=-1).filled(np.nan)
            scale = colour_scale(mean)
            if style.keys() & {"vmin", "vmax"}:
                del scale["norm"]
            mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(mean), **scale | style)
            if legend and not empty.all():
                colour_bar(ax, mesh, f"{title} (share)".strip() if cells.dtype == bool else title)
        elif not empty.all():
            found = sorted(set(cells[~missing].tolist()), key=str)
            commonest = np.argmax([(cells == name).sum(axis=-1) for name in found], axis=0)
            shown = category_colours(found, colours)
            shades = ListedColormap([shown[name] for name in found])
            style |= {"cmap": shades, "vmin": -0.5, "vmax": len(found) - 0.5}
            ax.pcolormesh(*edges, np.ma.masked_array(commonest, empty), **style)
            drawn = {found[index] for index in commonest[~empty]}
            entries = [Patch(fc=c, label=label(name)) for name, c in shown.items() if name in drawn]
        if empty.any():
            ax.set_facecolor(MISSING)
            entries.append(Patch(fc=MISSING, label="no result"))
        rows_down = table or not _is_scale(values[y])
        ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[-1, 0] if rows_down else [0, -1]])
        above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1)}
        key(ax, entries if legend else [], **above if numeric else {"title": title})
    return ax


def lines(
    values: Any,
    *,
    ax: Axes | None = None,
    x: str | None = None,
    hue: str | None = None,
    colours: Mapping[Any, Any] | None = None,
    legend: bool = True,
    **style: Any,
) -> Axes:
    """Draw the mean over replicates against one axis, with its 95% confidence interval.

    The interval is Student's for numbers, and Clopper and Pearson's for true and false. NaN is
    left out, so draw a share as `(result.fate == "coexist").where(result.status == "ok")`.

    Args:
        values: A sweep's variable, with up to three dimensions besides `replicate`.
        ax: The axes to draw on. By default they are those of a new figure.
        x: The dimension or table's column that runs across. By default, the longest numeric one.
        hue: The dimension that colours tell apart. Dashes tell apart a third.
        colours: The colours of the lines, by their labels along `hue`.
        legend: Whether to add a key.
        style: Options of Matplotlib's `plot`, such as `label` and `color`.
    """
    values = _swept(values, 1, 3, keep=[x, hue])
    if values.dtype.kind not in "biuf":
        raise ValueError("lines needs numbers. For a share, draw (x == 'name').where(x != '')")
    free = [name for name in _axes(values) if hue is None or name != _dimension(hue, values)]
    if not free or (x is not None and x == hue):
        raise ValueError("x and hue must be two different dimensions")
    x = _dimension(x or max(free, key=lambda n: _is_scale(values[n]) * values.sizes[n]), values)
    others = sorted(set(_axes(values)) - {x}, key=lambda n: (n != hue, -values.sizes[n], n))
    if len(others) == 2 and values.sizes[others[1]] > len(DASHES):
        raise ValueError(f"{others[1]} has too many values to tell apart by dashes; select a few")
    joined = _is_scale(values[x])
    values = (values.sortby(x) if joined else values).transpose(*others, x, "replicate")
    known = np.where(np.isfinite(values.values), values.values, np.nan)
    # True and false become 1 and 0 once a failed run's NaN stands among them.
    shares = values.dtype.kind in "bf" and np.isin(np.nan_to_num(known), (0, 1)).all()
    repeated = np.isfinite(known).sum(axis=-1).max() > 1
    mean, low, high, _ = (clopper_pearson if shares and repeated else student)(known)
    missing = is_missing(values.values).sum() if ax is None else 0  # a user's panel has no room
    shades = _line_colours(values[others[0]], colours) if others else []

    with canvas(ax, (5.8 if others else 4.6, 3.4)) as ax:
        places = _set_axis(ax, "x", values[x])
        cases = list(np.ndindex(mean.shape[:-1]))
        for order, case in enumerate(cases):
            look: dict[str, Any] = {"marker": "o" if len(places) <= 25 or not joined else ""}
            look |= {"color": shades[case[0]]} if others else {}
            if len(others) == 2:
                look |= {"linestyle": DASHES[case[1]], "marker": look["marker"] and "os^D"[case[1]]}
            look |= {} if joined else {"linestyle": "", "markersize": 6}
            look |= matplotlib.cbook.normalize_kwargs(style, matplotlib.lines.Line2D)
            at = places if joined else places + 0.6 * ((order + 0.5) / len(cases) - 0.5)
            colour = ax.plot(at, mean[case], **look)[0].get_color()
            if joined and len(places) > 1:
                ax.fill_between(at, low[case], high[case], color=colour, alpha=0.2, lw=0)
            else:
                ax.vlines(at, low[case], high[case], color=colour)
        if not joined:
            ax.set_xlim(-0.5, len(places) - 0.5)
        ax.set_ylabel(title_of(values) + " (share)" * (values.dtype == bool))
        if missing:
            ax.figure.supxlabel(f"Left out: {missing:,} of {values.size:,} results", size=9)
        if legend and others:
            key(ax, _line_key(values, others, shades, joined), title_of(values[others[0]]))
        elif legend:
            key(ax, ax.get_legend_handles_labels()[0])
    return ax


def _axes(values: xr.DataArray) -> list[str]:
    return [str(name) for name in values.dims if name != "replicate"]


def _dimension(name: str, values: xr.DataArray) -> str:
    if name not in values.dims:
        raise ValueError(unknown_name("dimension", str(name), map(str, values.dims)))
    return name


def _is_scale(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate's labels can be placed along a number line."""
    return is_numeric(coordinate) and bool(np.isfinite(coordinate.values).all())


def _swept(values: Any, least: int, most: int, keep: list[str | None]) -> xr.DataArray:
    """The variable with a `replicate` dimension, and without needless dimensions of one value."""
    values = variable(values, ())
    if not values.size:
        raise ValueError("there is nothing to draw: the array is empty")
    if keep[0] in values.coords and values[keep[0]].dims == ("sample",):
        values = values.swap_dims(sample=keep[0])
    if "replicate" not in values.dims:
        values = values.drop_vars("replicate", errors="ignore").expand_dims("replicate")
    for name in reversed(_axes(values)):
        if values.sizes[name] == 1 and name not in keep and len(_axes(values)) > least:
            values = values.squeeze(name, drop=True)
    if not least <= len(names := _axes(values)) <= most:
        wanted = least if least == most else f"{least} to {most}"
        mend = f"; choose with .sel({names[-1]}=...), or average" if len(names) > most else ""
        raise ValueError(f"this needs {wanted} dimensions besides replicate, not {names}{mend}")
    return values


def _line_colours(coordinate: xr.DataArray, chosen: Mapping[Any, Any] | None) -> list[Any]:
    """Distinct colours for a few categories, and a gradient for values that have an order."""
    names = coordinate.values.tolist()
    if chosen or len(names) <= (3 if _is_scale(coordinate) else len(PALETTE)):
        shown = category_colours(names, chosen)
        return [shown[name] for name in names]
    ranks = np.argsort(np.argsort(names)) if _is_scale(coordinate) else np.arange(len(names))
    return list(matplotlib.colormaps["viridis"](0.9 * ranks / (len(names) - 1)))


def _line_key(values: xr.DataArray, others: list[str], shades: list[Any], joined: bool) -> list:
    names = _labels(values[others[0]].values)
    listed = np.unique(np.linspace(0, len(names) - 1, _MOST_IN_KEY).round().astype(int))
    entries = [entry(names[i], shades[i], **{} if joined else {"marker": "o"}) for i in listed]
    for name in others[1:]:
        for text, dashes, marker in zip(_labels(values[name].values), DASHES, "os^D", strict=False):
            text = f"{title_of(values[name])}: {text}"
            entries.append(entry(text, marker=marker, linestyle=dashes if joined else ""))
    return entries


def _labels(values: np.ndarray, least: int = 4) -> list[str]:
    """The `label` of each value, in as many digits as it takes to tell them apart."""
    texts = ([label(value, digits) for value in values] for digits in range(least, 18))
    return max(texts, key=lambda each: len(set(each)))


def _set_axis(ax: Axes, which: str, coordinate: xr.DataArray) -> np.ndarray:
    """Suit the "x" or "y" axis to a coordinate, and give the places of its values on that axis.

    Values that rise by factors get a log scale, on which a 0 stands apart beyond a break.
    """
    axis, values = getattr(ax, f"{which}axis"), coordinate.values
    axis.set_label_text(title_of(coordinate))
    length = room(ax)["xy".index(which)]
    if not _is_scale(coordinate):
        places, texts = np.arange(len(values)), _labels(values)
        slanted = which == "x" and 5.5 * max(map(len, texts)) * len(texts) > length
        look = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        every = int(np.ceil(len(values) * (13 if slanted else 10) / length))
        axis.set_ticks(places[::every], texts[::every], **look)
        return places
    positive = np.unique(values[values > 0])
    if values.min() >= 0 and _rises_by_factors(positive):
        powers = np.log10(positive[[0, -1]])
        if values.min() > 0:
            ax.set(**{f"{which}scale": "log"})
        else:
            step = max(np.ptp(powers) / (len(positive) - 1), np.ptp(powers) / 10)
            getattr(ax, f"set_{which}scale")("symlog", linthresh=positive[0], linscale=0.9 * step)
            x, y, turn = (positive[0] / 2, 0, 0) if which == "x" else (0, positive[0] / 2, 90)
            transform = getattr(ax, f"get_{which}axis_transform")()
            ax.text(x, y, "//", _BREAK, transform=transform, rotation=turn, zorder=5)
        decades = np.arange(np.ceil(powers[0] - 1e-9), powers[1] + 1e-9)
        if len(decades) >= 3:
            ticks = 10 ** decades[:: int(np.ceil(len(decades) * 28 / length))]
            axis.set_ticks([0] * int(values.min() == 0) + list(ticks))
            axis.set_major_formatter(LogFormatterSciNotation())
        else:
            ticks = np.unique(values)[:: int(np.ceil(len(values) * 30 / length))]
            axis.set_ticks(ticks, _labels(ticks, 3))
        axis.set_minor_locator(NullLocator())
    elif len(values) <= 7 and (np.diff(np.sort(values)) >= np.ptp(values) / 9).all():
        axis.set_ticks(values, _labels(values))
    elif values.dtype.kind != "f":
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    return values


def _rises_by_factors(positive: np.ndarray) -> bool:
    """Whether rising values are more evenly spaced on a log scale than on a linear one."""
    if len(positive) < 3:
        return len(positive) == 2 and positive[1] >= 50 * positive[0]
    linear, log = (np.diff(x).max() / np.ptp(x) for x in (positive, np.log(positive)))
    return bool(log < linear and positive[-1] >= 8 * positive[0])


def _cell_edges(ax: Axes, which: str, coordinate: xr.DataArray) -> np.ndarray:
    """Set an axis, and give the borders of its cells, halfway between the values as they show."""
    places = _set_axis(ax, which, coordinate)
    scale = getattr(ax, f"{which}axis").get_transform()
    shown = scale.transform(places.astype(float))
    half = np.diff(shown) / 2 if len(shown) > 1 else np.array([abs(shown[0]) / 2 or 0.5])
    edges = [shown[0] - half[0], *(shown[:-1] + half), shown[-1] + half[-1]]
    return scale.inverted().transform(np.array(edges))
