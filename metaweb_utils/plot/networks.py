"""Networks as nodes and links: a food web by its trophic levels, and a landscape as a map."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb, to_rgba_array
from matplotlib.patheffects import withStroke

from metaweb_utils.model.dwindling import dying_in_run
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.plot.inputs import number, per_node, title_of, variable
from metaweb_utils.plot.keys import entry, key, node_colours, room
from metaweb_utils.plot.style import COLOURS, LEVEL_COLOURS, canvas, plain_text

_SMALLEST_FONT = 5.5
_LETTER_WIDTH = 0.56  # of the font size, on average
_LONGEST_NAME = 30
_DYING = "#d0d0d0"
_DOT: dict[str, Any] = {"marker": "o", "ms": 7}  # a species in the key
_WRAP: dict[str, Any] = {"width": 12, "break_long_words": False}
_MOST_TO_ARRANGE = 400  # patches; the general layout takes time in the square of their number
_ARROWHEAD: dict[str, Any] = {"angles": "xy", "pivot": "mid", "units": "inches", "zorder": 1}
_ARROWHEAD |= {"headwidth": 4, "headlength": 5, "headaxislength": 4.2}


def web(
    web: FoodWeb,
    abundance: Any = None,
    *,
    ax: Axes | None = None,
    threshold: float = 0,
    highlight: str | Iterable[str] = (),
    names: bool = True,
    legend: bool = True,
) -> Axes:
    """Draw who eats whom. Food flows upwards along a link, unless an arrowhead says otherwise.

    Args:
        web: A `FoodWeb`. Its weights, if it has any, set the widths of the links.
        abundance: A number for each species, which sets its size, or whether each is alive.
            Of a run, the last time is shown, summed over the patches.
        ax: The axes to draw on. By default they are those of a new figure that suits the web.
        threshold: A species with this abundance or less is marked as extinct. Without one, a
            species that is dying away at the end of a run is marked as such.
        highlight: The names of species to circle.
        names: Whether to name the species. If not all names fit, the best connected get theirs.
        legend: Whether to add a key.
    """
    if not isinstance(web, FoodWeb):
        raise TypeError(f"web must be a FoodWeb, not {type(web).__name__}; read_web makes one")
    circled = web.select(highlight)
    amounts, measure = np.ones(web.n_species), ""
    if abundance is not None:
        given = per_node(abundance, web.names, "species")
        amounts, measure = given.values.astype(float), title_of(given).lower() or "abundance"
        if (amounts < 0).any():
            raise ValueError("abundance cannot be negative")
    extinct = (amounts <= threshold) & (abundance is not None)
    dying = _dying(abundance, web.names) & (threshold == 0)
    rows = _rows(web)
    crowd, top = np.bincount(rows).max(), rows.max()
    numbers = _numbers_in(web.names) if names else None
    size = (np.clip(2.4 + 0.3 * crowd, 4, np.clip(0.15 * crowd, 9, 14)), 1.6 + 0.8 * top)
    if names and not numbers and crowd > 8:
        size = (size[0], min(2.4 + 1.5 * top, 10))
    fills = np.array(LEVEL_COLOURS, object)[np.minimum(web.trophic_levels, len(LEVEL_COLOURS)) - 1]
    fills[web.select(web.mutualists)] = COLOURS["orange"]
    fills[np.isnan(amounts)] = COLOURS["grey"]
    fills[extinct] = "white"
    fills[dying] = _DYING
    places = np.column_stack([_across(web, rows), rows])
    nodes = pd.DataFrame({"x": places[:, 0], "y": rows, "fill": fills, "extinct": extinct})

    with canvas(ax, size) as ax:
        width, height = room(ax)
        inside = numbers is not None and width / crowd >= 13
        diameter = min(19 if inside else 13, 0.85 * width / crowd, 0.3 * height / top)
        shares, marks = _scaled(np.where(extinct | dying, 0, amounts))
        least = 0.4 if inside else 0.1
        nodes = nodes.assign(area=diameter**2 * (least + (1 - least) * shares), circled=circled)
        entries = _draw_species(ax, web, nodes, cross=not inside)
        for value, share in marks.items():
            across = diameter * (least + (1 - least) * share) ** 0.5
            entries.append(entry(f"{measure} {number(value, 2)}", "0.5", marker="o", ms=across))
        entries += _draw_feeding(ax, web, places, extinct | dying)
        margins = [diameter, diameter]
        if inside:
            _write_inside(ax, numbers, places, fills, np.minimum(8, 0.58 * nodes.area**0.5))
        elif names:
            margins = _name_species(ax, web, nodes.assign(text=numbers or web.names))
        _frame(ax, web, rows, margins)
        key(ax, entries if legend else [], below=True)
    return ax


def _dying(abundance: Any, names: tuple[str, ...]) -> np.ndarray:
    """Which species are dying away on every patch that still holds them. Only a run can tell."""
    run = variable(abundance) if isinstance(abundance, xr.Dataset) else abundance
    if not {"time", "species"} <= set(getattr(run, "dims", ())):
        return np.zeros(len(names), bool)
    run = run.transpose("time", ...)
    dying = run[-1].copy(data=dying_in_run(run.values, run["time"].values))
    lasting = per_node((run[-1] > 0) & ~dying, names, "species").values
    return per_node(dying, names, "species").values & ~lasting


def _rows(web: FoodWeb) -> np.ndarray:
    """The trophic levels. Species that no basal one feeds are all on level 2, so those are stacked
    above the one with the fewest foods instead.
    """
    unfed = np.flatnonzero((web.trophic_levels == 2) & ~web.eats[:, web.basal].any(axis=1))
    if len(unfed) > 2:
        web = web.with_basal([web.names[unfed[web.eats[unfed].sum(axis=1).argmin()]]])
    return web.trophic_levels


def _across(web: FoodWeb, levels: np.ndarray) -> np.ndarray:
    """Each level spread evenly, with each species moved near its partners to uncross links."""
    partners = (web.eats | web.eats.T) * 1.0 * (levels[:, None] != levels)
    rows = [np.flatnonzero(levels == level) for level in np.unique(levels)]
    x = np.zeros(web.n_species)
    for row in rows:
        x[row] = (np.arange(len(row)) + 0.5) / len(row)
    for row in (rows[1:] + rows[-2::-1]) * 6:
        pull = (partners[row] @ x + 1e-3 * x[row]) / (partners[row].sum(axis=1) + 1e-3)
        x[row[np.argsort(pull.round(9), kind="stable")]] = np.sort(x[row])
    return x


def _draw_species(ax: Axes, web: FoodWeb, nodes: pd.DataFrame, cross: bool) -> list[Any]:
    """Draw the nodes, and give the key to them."""
    rims = np.where(nodes.extinct, "0.45", np.where(web.cannibals, "black", "white"))
    nodes = nodes.assign(lw=np.minimum(nodes.area**0.5 / 10, 1) * (1 + 0.5 * web.cannibals))
    mutualist = web.select(web.mutualists)
    for chosen, marker, factor in ((~mutualist, "o", 1), (mutualist, "D", 0.75)):
        if len(some := nodes[chosen]):
            look: dict[str, Any] = {"edgecolors": rims[chosen], "lw": some.lw, "marker": marker}
            ax.scatter(some.x, some.y, factor * some.area, list(some.fill), zorder=3, **look)
    if len(gone := nodes[nodes.extinct]) and cross:
        ax.scatter(gone.x, gone.y, gone.area / 2, "0.3", marker="x", lw=0.8, zorder=3)
    if len(ringed := nodes[nodes.circled]):
        rings = (ringed.area**0.5 + 7) ** 2
        ax.scatter(ringed.x, ringed.y, rings, "none", edgecolors="black", lw=1.2, zorder=3)
    antagonist = ~mutualist & ~web.basal & (mutualist.any() and web.is_two_level)
    kinds = [
        (mutualist, entry("mutualist", COLOURS["orange"], marker="D", ms=6)),
        (antagonist, entry("antagonist", LEVEL_COLOURS[1], **_DOT)),
        (web.cannibals & ~nodes.extinct, entry("cannibal", "0.8", mec="black", mew=1.3, **_DOT)),
        (nodes.extinct & cross, entry("extinct", "0.3", marker=r"$\otimes$", mew=0, ms=8)),
        (nodes.extinct & (not cross), entry("extinct", "0.3", mfc="white", mec="0.45", **_DOT)),
        (nodes.fill == _DYING, entry("dying away", _DYING, **_DOT)),
        (nodes.fill == COLOURS["grey"], entry("no value", COLOURS["grey"], **_DOT)),
    ]
    return [item for species, item in kinds if species.any()]


def _draw_feeding(ax: Axes, web: FoodWeb, places: np.ndarray, extinct: np.ndarray) -> list[Any]:
    """Draw the links, and give the key to their widths."""
    consumer, food = np.nonzero(web.eats & ~np.eye(web.n_species, dtype=bool))
    if not len(food):
        return []
    ends = np.stack([places[food], places[consumer]], axis=1)
    run, rise = (ends[:, 1] - ends[:, 0]).T
    # A straight link would pass through the species between its ends.
    aside = 0.08 * ((abs(rise) > 1) & (abs(run) < 0.02))
    # Links within a level arch away from the names, which stand above the top level.
    arch = np.where(ends[:, 0, 1] == places[:, 1].max(), -0.36, 0.36) * (rise == 0)
    bends = np.column_stack([aside, arch * abs(run) ** 0.5])
    usual = float(np.clip(7 / len(food) ** 0.5, 0.3, 1.1))
    weights = np.ones(len(food)) if web.weights is None else web.weights[consumer, food]
    helps = web.select(web.mutualists)[consumer]
    colours = to_rgba_array(list(np.where(helps, COLOURS["orange"], "0.4")))
    colours[:, 3] = np.clip(8 / len(food) ** 0.5, 0.16, 0.75)
    colours[extinct[food] | extinct[consumer], 3] *= 0.2
    return _draw_links(ax, ends, bends, rise <= 0, weights, usual, colours)


def _name_species(ax: Axes, web: FoodWeb, nodes: pd.DataFrame) -> list[float]:
    """Name the species, upright where a level is crowded. Gives the points used below and above."""
    (width, height), top = room(ax), nodes.y.max()
    importance = web.eats.sum(axis=0) + web.eats.sum(axis=1) + 2 * web.n_species * nodes.circled
    margins = [nodes.area.max() ** 0.5] * 2
    for level, row in nodes.iloc[np.argsort(-importance.to_numpy(), kind="stable")].groupby("y"):
        wrapped = [textwrap.wrap(_cut(name, _LONGEST_NAME), **_WRAP) for name in row.text]
        gap = width / len(row)
        letters = max((len(line) for text in wrapped for line in text), default=1)
        font = min(9, 0.95 * gap / letters / _LETTER_WIDTH)
        texts, length = ["\n".join(text) for text in wrapped], font * max(map(len, wrapped))
        if upright := font < 6.5:
            font = float(np.clip(0.85 * gap, _SMALLEST_FONT, 7))
            fitting = 0.85 * height / (top + 1) / font / _LETTER_WIDTH
            texts = [_cut(name, int(np.clip(fitting, 6, _LONGEST_NAME))) for name in row.text]
            length = max(map(len, texts)) * _LETTER_WIDTH * font
        on_top = level == top > 1
        if on_top or level == nodes.y.min():
            margins[int(on_top)] += length
        look = {"size": font, "rotation": 90 * upright, "va": "bottom" if on_top else "top"}
        taken: list[float] = []
        for text, node in zip(texts, row.itertuples(), strict=True):
            if upright and any(abs(node.x - x) * width < font for x in taken):
                continue
            taken.append(node.x)
            step = (node.area**0.5 / 2 + 2 + 3.5 * node.circled) * (1 if on_top else -1)
            look["color"] = "0.5" if node.extinct else "0.1"
            look["weight"] = "bold" if node.circled else "normal"
            _write_beside(ax, text, (node.x, node.y), (0, step), ha="center", **look)
    return margins


def _cut(name: str, letters: int) -> str:
    """A long name without its middle, since related species differ at the end."""
    tail = letters // 3
    return name if len(name) <= letters else f"{name[: letters - tail - 1]}…{name[-tail:]}"


def _frame(ax: Axes, web: FoodWeb, rows: np.ndarray, margins: list[float]) -> None:
    """Leave `margins` points below and above the web, and show only the axis of levels."""
    low, high = rows.min(), rows.max()
    below, above = np.minimum(np.array(margins) / room(ax)[1], 0.35)
    span = max(high - low, 0.5) / (1 - below - above)
    bottom = low - max(below * span, 0.4 * (low == high))
    ax.set(xlim=(-0.02, 1.02), ylim=(bottom, high + above * span), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    if not np.array_equal(rows, web.trophic_levels):
        ax.set_ylabel("Not trophic levels:\nfood goes round in loops")
    elif not web.is_two_level:
        ax.set_ylabel("Trophic level (shortest chain)" if room(ax)[1] > 150 else "Trophic level")
        ax.set_yticks(np.unique(rows))
        ax.spines["left"].set_visible(True)
        ax.spines["left"].set_bounds(low, high)


def landscape(
    landscape: Landscape,
    values: Any = None,
    *,
    ax: Axes | None = None,
    positions: Any = None,
    colours: Mapping[Any, Any] | None = None,
    legend: bool = True,
) -> Axes:
    """Draw the patches. A route's width shows its weight, and an arrowhead its direction.

    Args:
        landscape: A `Landscape`. Rings, chains, stars and grids are laid out as such.
        values: A number or a category for each patch, which sets its colour. Of a run, the last
            time is shown, summed over the species.
        ax: The axes to draw on. By default they are those of a new figure.
        positions: An (x, y) for each patch, such as its place on a map.
        colours: The colours of the categories, by name.
        legend: Whether to add a key.
    """
    if not isinstance(landscape, Landscape):
        raise TypeError(f"landscape must be a Landscape, not {type(landscape).__name__}")
    weights, count = landscape.weights, landscape.n_patches
    given = None if values is None else per_node(values, landscape.names, "patch")
    places = _layout((weights + weights.T) > 0) if positions is None else np.array(positions, float)
    if places.shape != (count, 2) or not np.isfinite(places).all():
        raise ValueError(f"positions must hold a finite (x, y) for each of the {count} patches")
    gaps = scipy.spatial.KDTree(places).query(places, 2)[0][:, 1]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    gap = np.quantile(gaps, 0.2) if len(gaps) else 1
    extent = np.ptp(places, axis=0) + min(1.2 * gap, 0.45 * np.ptp(places, axis=0).max() or 1)
    x, y = places.T
    numbers = _numbers_in(landscape.names)
    inches = extent / extent.max() * np.clip(0.55 * extent.max() / gap + 1.2, 2, 5.6)

    with canvas(ax, (inches[0] + 1.0 + 0.8 * (not numbers), max(inches[1] + 0.5, 1.8))) as ax:
        diameter = float(np.clip(0.62 * gap * min(room(ax) / extent), 3, 26 if numbers else 16))
        fills, entries = [COLOURS["sky"]] * count, list[Any]()
        if given is not None:
            fills, entries = node_colours(ax, given, colours, bar=legend)
        ax.scatter(x, y, diameter**2, fills, edgecolors="0.2", lw=0.7, zorder=3)
        entries += _draw_routes(ax, weights, places)
        if numbers and diameter >= 9:
            _write_inside(ax, numbers, places, fills, [min(9, 0.58 * diameter)] * count)
        elif not numbers and diameter >= 6:
            _name_patches(ax, landscape.names, places, diameter)
        middle = (places.min(axis=0) + places.max(axis=0)) / 2
        xlim, ylim = np.column_stack([middle - extent / 2, middle + extent / 2])
        ax.set(xlim=xlim, ylim=ylim, aspect="equal")
        ax.set_axis_off()
        key(ax, entries if legend else [], below=True)
    return ax


def _draw_routes(ax: Axes, weights: np.ndarray, places: np.ndarray) -> list[Any]:
    """One line for a route that is the same both ways, and otherwise an arrow for each way."""
    even = np.isclose(weights, weights.T, atol=0)
    source, target = np.nonzero(np.where(even, np.triu(weights), weights))
    if not len(source):
        return []
    ends = np.stack([places[source], places[target]], axis=1)
    arrows = ~even[source, target]
    paired = arrows & (weights[target, source] > 0)
    bends = 0.14 * paired[:, None] * (ends[:, 1] - ends[:, 0]) @ [[0, 1], [-1, 0]]
    dense = len(source) / len(places)
    usual, colour = np.clip(2 / dense, 0.3, 1.2), "0.45" if dense < 6 else "0.7"
    return _draw_links(ax, ends, bends, arrows, weights[source, target], usual, colour)


def _name_patches(ax: Axes, names: tuple[str, ...], places: np.ndarray, diameter: float) -> None:
    """Put each name on the side of its patch that faces away from the middle."""
    outward = places - places.mean(axis=0)
    in_a_row = not outward[:, 1].any()
    size = float(np.clip(0.6 * diameter, 6, 9))
    for name, place, (x, y) in zip(names, places, outward, strict=True):
        angle = -np.pi / 2 if in_a_row else np.arctan2(y, x)
        way = np.array([np.cos(angle), np.sin(angle)])
        side, height = (np.sign(way) * (abs(way) > 0.3)).astype(int) + 1
        align = {"ha": ["right", "center", "left"][side], "va": ["top", "center", "bottom"][height]}
        tilt = {"rotation": 40, "ha": "right"} if in_a_row and len(names) > 4 else {}
        _write_beside(ax, name, place, way * (diameter / 2 + 2), size=size, **align | tilt)


def _layout(linked: np.ndarray) -> np.ndarray:
    count, degrees = len(linked), linked.sum(axis=1)
    graph = nx.from_numpy_array(linked)
    connected = nx.is_connected(graph)
    if connected and degrees.max() <= 2:
        seats = np.argsort(list(nx.dfs_preorder_nodes(graph, int(degrees.argmin()))))
        if degrees.min() == 2:
            return _circle(count)[seats]
        # A long chain winds to and fro.
        row, column = np.divmod(seats, 10 if count > 12 else 12)
        return np.column_stack([np.where(row % 2, 9 - column, column), -row]).astype(float)
    for columns in (n for n in range(2, count) if count % n == 0 and linked[0, n]):
        row, column = np.divmod(np.arange(count), columns)
        if np.array_equal(linked, abs(row[:, None] - row) + abs(column[:, None] - column) == 1):
            return np.column_stack([column, -row]).astype(float)
    if degrees.max() == count - 1 == degrees.sum() / 2:
        return np.insert(_circle(count - 1), degrees.argmax(), 0, axis=0)
    if not degrees.any() or degrees.mean() > 0.5 * count or count > _MOST_TO_ARRANGE:
        return _circle(count)
    steps = scipy.sparse.csgraph.shortest_path(linked, unweighted=True)
    steps[np.isinf(steps)] = 0.7 * steps[np.isfinite(steps)].max() + 1
    distances = {u: dict(enumerate(row)) for u, row in enumerate(steps)}
    return np.array(list(nx.kamada_kawai_layout(graph, distances).values()))


def _circle(count: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.sin(angle), np.cos(angle)])


def _draw_links(
    ax: Axes, ends: np.ndarray, bends: Any, arrows: Any, weights: Any, usual: float, colours: Any
) -> list[Any]:
    """Draw `ends[link, (start, end), (x, y)]`, each with its middle moved by its row of `bends`.

    The links that `arrows` marks get an arrowhead on the way, where no node can hide it. Widths are
    the `usual` one unless the weights differ, and then unknown ones are thinnest. Gives their key.
    """
    shares, marks = _scaled(weights)
    thin, span = (0.5 * usual, 2.5 * usual) if marks else (usual, 0)
    widths, along = thin + span * shares, np.linspace(0, 1, 17)[:, None]
    start, end = ends[:, :1], ends[:, 1:]
    curves = start + (end - start) * along + 4 * along * (1 - along) * bends[:, None]
    ax.add_collection(LineCollection(list(curves), colors=colours, linewidths=widths, zorder=1))
    if arrows.any():
        heading = curves[arrows, 10] - curves[arrows, 8]
        size = 0.06 + 0.02 * widths.max()  # in inches
        heading *= 1e-3 / np.linalg.norm(heading, axis=1, keepdims=True)
        colours = np.broadcast_to(to_rgba_array(colours), (len(ends), 4))[arrows]
        arrow = (*curves[arrows, 9].T, *heading.T)
        ax.quiver(*arrow, color=colours, scale=1e-3 / size, width=size / 5, **_ARROWHEAD)
    return [entry(f"weight {number(v)}", "0.5", lw=thin + span * s) for v, s in marks.items()]


def _scaled(values: np.ndarray) -> tuple[np.ndarray, dict[float, float]]:
    """Each value as a share of the largest, on a log scale if they differ over a hundredfold.

    Also gives the shares of the least and the largest, for a key, unless they are the same.
    """
    known = np.isfinite(values) & (values > 0)
    if not known.any() or np.ptp(values[known]) == 0:
        return np.full(len(values), 0.5), {}
    low, high = values[known].min(), values[known].max()
    values = np.where(known, values, low)
    logarithmic = 1 - (np.log(high) - np.log(values)) / (np.log(high) - np.log(low))
    shares = logarithmic if low < high / 100 else values / high
    return shares, {low: shares.min(), high: 1.0}


def _numbers_in(names: Sequence[str]) -> list[str] | None:
    """The numbers of nodes that have only a number for a name, such as "patch 3"."""
    found = [re.fullmatch(r"(?:species |patch )?(\d{1,3})", name) for name in names]
    return [match[1] for match in found if match] if all(found) else None


def _write_inside(ax: Axes, texts: Any, places: np.ndarray, fills: Any, sizes: Any) -> None:
    """Write on each node, in black or white as its colour demands."""
    for text, (x, y), fill, size in zip(texts, places, fills, sizes, strict=True):
        ink = "black" if np.dot(to_rgb(fill), [0.3, 0.59, 0.11]) > 0.55 else "white"
        ax.text(x, y, text, color=ink, size=size, ha="center", va="center_baseline", zorder=4)


def _write_beside(ax: Axes, text: str, place: Any, offset: Any, **style: Any) -> None:
    """Write `offset` points from a node, in a white halo that keeps links off the letters."""
    halo = [withStroke(linewidth=2.2, foreground="white")]
    style |= {"textcoords": "offset points", "path_effects": halo, "zorder": 4}
    ax.annotate(plain_text(text), tuple(place), tuple(offset), **style)
