"""The two kinds of picture that several notebooks draw: outcome maps and time series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from metaweb_utils.plot.style import COLOURS, panels

__all__ = [
    "consumer_series",
    "map_panels",
    "map_table",
    "on_map",
    "outcome_legend",
    "outcome_map",
    "region",
    "region_colours",
    "resource_series",
]

# By the paper's labels. Steady outcomes (*) are pale, and fluctuating ones (^) are strong.
# Blue always means the superior, green the inferior, and orange both.
_KEY = {
    "S*": ("#DCEAF4", "superior alone, steady"),
    "S^": ("#7DBBE3", "superior alone, fluctuating"),
    "Co*": ("#F7D488", "coexistence, steady"),
    "Co^": (COLOURS["vermilion"], "coexistence, fluctuating"),
    "I*": ("#5FC4A6", "inferior alone, steady"),
    "I^": ("#00513B", "inferior alone, fluctuating"),
    "N*": (COLOURS["grey"], "neither"),
    "N^": ("#5A5A5A", "neither, fluctuating"),
    "?": (COLOURS["black"], "undecided"),
    "!": (COLOURS["purple"], "failed"),
}
_LETTERS = {"superior": "S", "coexistence": "Co", "inferior": "I", "neither": "N"}
_MOBILITIES = ("inferior_mobility", "superior_mobility")
_CONSUMERS = {"superior": COLOURS["blue"], "inferior": COLOURS["green"]}
_HATCH = "////"
_PATCHES: dict[int, Any] = {1: {"linewidth": 1.6}, 2: {"linewidth": 1.0, "linestyle": "--"}}


def region(result: xr.Dataset) -> xr.DataArray:
    """The paper's label, such as "Co*", for each result of `competition`."""

    def label(outcome: str, fluctuating: float) -> str:
        if outcome not in _LETTERS:
            return "?" if outcome else "!"
        return _LETTERS[outcome] + ("^" if fluctuating else "*")

    labels = np.vectorize(label, otypes=[object])(result.outcome, result.fluctuating)
    return result.outcome.copy(data=labels.astype(str)).rename("region")


def map_table(maps: xr.DataArray) -> pd.DataFrame:
    """Maps as a compact table, with a column for each mobility of the superior."""
    table = maps.to_series().unstack("superior_mobility")
    return table.rename(columns=lambda mobility: f"d_S={mobility:.6g}")


def map_panels(rows: Sequence[str], columns: Sequence[str], **options: Any) -> tuple[Figure, Any]:
    """A lettered grid for maps over the two mobilities, with a heading for each row and column."""
    size = (2.75 * len(columns) + 0.9, 2.6 * len(rows) + 1.0)
    shared = {"sharex": True, "sharey": True, "squeeze": False, "letters": "ABCDEFGHIJKL"}
    options = {"figsize": size, **shared, **options}
    figure, axes = panels(len(rows), len(columns), **options)
    for ax, heading in zip(axes[0], columns, strict=True):
        ax.set_title(heading)
    for ax, heading in zip(axes[:, 0], rows, strict=True):
        ax.set_ylabel(f"{heading}\nInferior's mobility, $d_I$")
    for ax in axes[-1]:
        ax.set_xlabel("Superior's mobility, $d_S$")
    return figure, axes


def on_map(ax: Axes, cells: xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give `ax` mobility axes, and return the x, y and values to draw on them.

    The last of the two dimensions in alphabetical order is x. Coordinates are log10 of mobility.
    """
    rows, columns = sorted(map(str, cells.dims))
    x, y = np.log10(cells[columns].values), np.log10(cells[rows].values)
    for axis, places in ((ax.xaxis, x), (ax.yaxis, y)):
        powers = np.arange(np.ceil(places[0] - 1e-9), places[-1] + 1e-9)
        axis.set_ticks(powers, [f"{10**power:g}" for power in powers])
    return x, y, cells.transpose(rows, columns).values


def region_colours(labels: np.ndarray) -> np.ndarray:
    """The RGB colour of each label in a 2-D array."""
    colours = {label: to_rgb(colour) for label, (colour, _) in _KEY.items()}
    return np.array([[colours[label] for label in row] for row in labels])


def outcome_map(
    ax: Axes,
    regions: xr.DataArray,
    marked: xr.DataArray | None = None,
    *,
    hatched: xr.DataArray | None = None,
) -> None:
    """Colour each pair of mobilities by region, with dots on `marked` and stripes on `hatched`."""
    x, y, labels = on_map(ax, regions)
    ax.pcolormesh(x, y, region_colours(labels), shading="nearest", rasterized=True)
    if hatched is not None and min(hatched.shape) > 1:
        area = hatched.transpose(*_MOBILITIES).values.astype(float)
        stripes = ax.contourf(x, y, area, [0.5, 1.5], colors="none", hatches=[_HATCH])
        stripes.set(edgecolor="w", linewidth=0)  # an outline would hide the cells next to it
    if marked is not None:
        rows, columns = np.nonzero(marked.transpose(*_MOBILITIES).values)
        size = min(5, 150 / len(x))
        dot: dict[str, Any] = {"markersize": size, "markeredgewidth": size / 12}
        ax.plot(x[columns], y[rows], "o", markerfacecolor="w", markeredgecolor="k", **dot)


def outcome_legend(
    figure: Figure, regions: xr.DataArray, marked: str = "", *, hatched: str = "", **options: Any
) -> None:
    """A key to the regions that occur. `marked` and `hatched` say what dots and hatching mean."""
    handles: list[Any] = [
        Patch(facecolor=colour, label=meaning)
        for label, (colour, meaning) in _KEY.items()
        if label in regions.values
    ]
    if hatched:
        handles.append(Patch(fc=_KEY["Co^"][0], ec="w", lw=0, hatch=_HATCH, label=hatched))
    if marked:
        handles += figure.axes[0].plot([], "o", mfc="w", mec="k", mew=0.5, label=marked)
    options = {"loc": "outside lower center", "ncols": 4, **options}
    figure.legend(handles=handles, **options)


def consumer_series(ax: Axes, run: xr.Dataset) -> None:
    """Each consumer's density in each patch, over time."""
    for consumer, colour in _CONSUMERS.items():
        for patch, line in _PATCHES.items():
            density = run.density.sel(consumer=consumer, patch=patch)
            ax.plot(run.time, density, color=colour, label=f"{consumer}, patch {patch}", **line)
    ax.set(ylabel="Consumer density, C", xlim=run.time.values[[0, -1]])


def resource_series(ax: Axes, run: xr.Dataset) -> None:
    """The resource in each patch, over time."""
    for patch, line in _PATCHES.items():
        look = {"color": COLOURS["black"], "label": f"resource, patch {patch}", **line}
        ax.plot(run.time, run.resource.sel(patch=patch), **look)
    ax.set(ylabel="Resource density, R", xlim=run.time.values[[0, -1]])
