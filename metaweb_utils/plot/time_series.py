"""Abundances over time."""

import re
import textwrap
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from metaweb_utils.params import finite_number
from metaweb_utils.plot.inputs import is_numeric, label, number, per_node, title_of, variable
from metaweb_utils.plot.keys import category_colours, entry, key, room
from metaweb_utils.plot.style import COLOURS, DASHES, LEVEL_COLOURS, PALETTE, canvas, plain_text

# How many powers of ten the log scale spans at most: as a rule, and to follow a recovery.
_DECADES, _DECADES_TO_RECOVER = 10, 35


def series(
    abundance: Any,
    *,
    ax: Any = None,
    log: bool | None = None,
    floor: float | None = None,
    groups: Any = None,
    colours: Mapping[Any, Any] | None = None,
    legend: bool = True,
) -> Any:
    """Draw a line for each species on each patch, with extinctions and events marked.

    Args:
        abundance: A run, one of its variables, or a selection from either.
        ax: The axes to draw on, or a list with one for each patch. By default they are those of
            a new figure.
        log: Whether the scale is logarithmic. By default it is, unless a value is negative.
        floor: The bottom of the log scale. Lines that fall below it leave the picture.
        groups: A group's name for each species, to colour by group rather than by species.
        colours: The colours of the species or groups, by name.
        legend: Whether to add a key.
    """
    values = variable(abundance)
    if not isinstance(abundance, xr.DataArray | xr.Dataset):
        values = values.rename(dict(zip(values.dims, ("time", "species", "patch"), strict=False)))
    if "time" not in values.dims or not values.size or not is_numeric(values):
        raise ValueError(f"series needs numbers over time, not an array of {dict(values.sizes)}")
    values = values.transpose(..., "time")
    if log is None:
        log = bool((values > 0).any() and not (values < 0).any())
    if log and (values < 0).any():
        raise ValueError("a log scale cannot show negative values; give log=False")
    floor = None if floor is None else finite_number("floor", floor, gt=0)
    limits = _log_limits(values, floor) if log else None
    kinds = [str(name) for name in values.dims if name not in ("time", "patch", "replicate")]
    kind = "species" if "species" in kinds else next(iter(kinds), "")
    single = not kind or (values.sizes[kind] == 1 and groups is None)
    if single and 1 < values.sizes.get("patch", 1) <= len(PALETTE) and not np.ndim(ax):
        kind = "patch"
    shades, entries = _colours(abundance, values, kind, groups, colours)
    values = values.assign_coords(shade=(kind, shades) if kind else shades[0], dash="-")
    patches = [_name(values, "patch", i) for i in range(values.sizes.get("patch", 0))]
    if np.ndim(ax):
        if np.size(ax) != len(patches):
            raise ValueError(f"give one Axes, or one for each of {len(patches)} patches")
        marks: dict[str, Any] = {}
        for patch, (panel, name) in enumerate(zip(np.ravel(ax), patches, strict=True)):
            marks |= {x.get_label(): x for x in _draw(panel, values.isel(patch=patch), limits)}
            panel.set_title(name[:1].upper() + name[1:])
        key(np.atleast_2d(ax)[0, -1], [*entries, *marks.values()] if legend else [])
        return ax
    several = kind != "patch" and len(patches) > 1
    with canvas(ax, (7.4, 3.4)) as ax:
        if several and len(patches) <= len(DASHES) and len(shades) <= len(PALETTE):
            values = values.assign_coords(dash=("patch", DASHES[: len(patches)]))
            entries += [entry(name, linestyle=DASHES[i]) for i, name in enumerate(patches)]
        elif several:
            entries.append(entry(f"a line for each\nof {len(patches)} patches", linestyle=""))
        entries += _draw(ax, values, limits)
        key(ax, entries if legend else [])
    return ax


def _name(values: xr.DataArray, kind: str, index: int) -> str:
    text = label(values[kind].values[index])
    return f"{kind} {text}" if is_numeric(values[kind]) else text


def _colours(
    run: Any, values: xr.DataArray, kind: str, groups: Any, chosen: Mapping[Any, Any] | None
) -> tuple[list[str], list[Any]]:
    """A colour for each label along the dimension `kind`, and the key to them."""
    if not kind:
        return [PALETTE[0]], []
    names = values[kind].values.tolist()
    texts = {name: _name(values, kind, index) for index, name in enumerate(names)}
    crowded = len(names) > len(PALETTE) and groups is None
    if crowded and not chosen and isinstance(run, xr.Dataset) and "level" in run:
        levels = ["level 1", "level 2", "level 3", "level 4 or more"]
        groups = [levels[min(level, 4) - 1] for level in run["level"].values]
        chosen = dict(zip(levels, LEVEL_COLOURS, strict=True))
    if groups is not None:
        names = per_node(groups, [str(name) for name in names], kind).values.tolist()
        texts = {name: label(name) for name in names}
    named = list(texts)
    if crowded and groups is None:
        means = values.fillna(0).mean([name for name in values.dims if name != kind]).values
        commonest = [names[i] for i in sorted(np.argsort(-means)[: len(PALETTE) - 1])]
        named = [name for name in names if name in (chosen or commonest)]
    shown = category_colours(named, chosen)
    entries = [entry(texts[name], colour) for name, colour in shown.items()]
    if rest := len(texts) - len(named):
        entries.append(entry(f"{rest} others", COLOURS["grey"], lw=0.8))
    return [to_hex(shown.get(name, COLOURS["grey"])) for name in names], entries


def _log_limits(values: xr.DataArray, floor: float | None) -> tuple[float, float]:
    """Limits that a population on its way to 1e-300 does not stretch."""
    rows = values.values.reshape(-1, values.sizes["time"])
    seen = np.isfinite(rows) & (rows > 0)
    if not seen.any():
        return floor or 0.1, 10 * (floor or 0.1)
    logs = np.log10(np.where(seen, rows, np.nan))
    top = np.nanmax(logs)
    bottom = max(np.nanmin(logs), top - _DECADES)
    if (lasting := logs[:, -1] > top - _DECADES / 2).any():
        bottom = min(bottom, max(np.nanmin(logs[lasting]), top - _DECADES_TO_RECOVER))
    if floor is not None:
        bottom, top = np.log10(floor), max(top, np.log10(floor))
    margin = max(0.05 * (top - bottom), (0.5 - (top - bottom)) / 2)
    return floor or 10 ** (bottom - margin), 10 ** (top + margin)


def _draw(ax: Axes, values: xr.DataArray, limits: Any) -> list[Any]:
    """Draw the lines and the marks, and give the key to the marks."""
    time, first = values["time"].values, values.isel(time=0, drop=True)
    rows = values.values.reshape(-1, len(time))
    _, shades, dashes = (x.values.ravel() for x in xr.broadcast(first, first.shade, first.dash))
    width = float(np.clip(4 / len(rows) ** 0.5, 0.6, 1.4))
    look: dict[str, Any] = {"lw": width, "alpha": 1 if len(rows) <= 30 else 0.7}
    look["marker"] = "o" if len(time) == 1 else ""
    for row, shade, dash in zip(rows, shades, dashes, strict=True):
        ax.plot(time, row, color=shade, ls=dash, zorder=2 - (shade == COLOURS["grey"]), **look)
    ax.set(xlabel=title_of(values["time"]), ylabel=title_of(values) or "Abundance", xmargin=0)
    if limits:
        ax.set_ylim(limits)
        ax.set_yscale("log", nonpositive="clip")
        if limits[1] < 300 * limits[0]:
            steps = (1, 2, 5) if limits[1] > 8 * limits[0] else (1, 1.5, 2, 3, 5, 7)
            ax.yaxis.set_major_locator(LogLocator(subs=steps))
            ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        ax.yaxis.set_minor_formatter(NullFormatter())
    entries = []
    if np.isnan(rows).all():
        ax.text(0.5, 0.5, "No values: the run failed", transform=ax.transAxes, ha="center")
    line, step = np.nonzero((rows[:, :-1] > 0) & (rows[:, 1:] == 0))
    if len(line) and not (rows < 0).any():
        look = {"transform": ax.get_xaxis_transform(), "clip_on": False, "zorder": 4}
        ax.scatter(time[step + 1], 0 * step, 28, list(shades[line]), marker="x", lw=1.3, **look)
        entries.append(entry("extinction", marker="x", ms=5.5, mew=1.3))
    return entries + _mark_events(ax, values.attrs, time)


def _mark_events(ax: Axes, attrs: Mapping[str, Any], time: np.ndarray) -> list[Any]:
    """Name each event above a dotted line if there is room, or else tick them along the top."""
    times = np.atleast_1d(attrs.get("event_times", []))
    texts = attrs.get("event_labels", "").splitlines()
    if len(texts) > len(times):  # a run from an older release, with a line break in a name
        texts = re.split(r"\n(?=add |remove |change )", attrs["event_labels"])
    if len(texts) != len(times):
        texts = ["event"] * len(times)
    events = [(t, s) for t, s in zip(times, texts, strict=True) if time[0] <= t <= time[-1]]
    if not events:
        return []
    moments, width = np.unique([t for t, _ in events]), room(ax)[0]
    gap = np.diff(moments).min(initial=np.ptp(time)) * width / (np.ptp(time) or 1)  # in points
    if len(moments) > 6 or (gap <= 16 and len(moments) > 1):
        thickness = 0.8 if len(moments) < 100 else 0.4
        ax.vlines(moments, 0.97, 1, "0.2", lw=thickness, transform=ax.get_xaxis_transform())
        counts = Counter(text for _, text in events)
        listed = [f"{text} (×{n})" if n > 1 else text for text, n in counts.items()]
        text = "\n".join(listed) if len(listed) <= 3 else f"{len(events)} events"
        return [entry(plain_text(text), marker="|", ms=7, mew=0.8)]
    names, letters = [], int(min(gap, 0.5 * width) / 5)
    for moment in moments:
        ax.axvline(moment, color="0.3", ls=":", lw=1, zorder=3)
        first, *rest = (text for t, text in events if t == moment)
        first = textwrap.shorten(first, 45, placeholder="…")
        names.append(plain_text(f"{first} and {len(rest)} more" if rest else first))
    # Ticks along the top cross no line, and a title makes way for them. Crowded ones slant.
    top = ax.secondary_xaxis("top")
    top.spines[:].set_visible(False)
    top.tick_params(which="both", length=0, labelsize=8, labelcolor="0.15")
    if max(len(word) for name in names for word in name.split()) <= letters:
        top.set_xticks(moments, [textwrap.fill(name, letters) for name in names])
    else:
        top.set_xticks(moments, names, rotation=40, ha="left", rotation_mode="anchor")
    return []
