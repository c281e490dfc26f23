"""Turns the parameters that vary into tables, which the time loop reads as it goes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from metaweb_utils.kernels.lanes import WIDTH
from metaweb_utils.model.kernel.context import Series
from metaweb_utils.model.kernel.series import JUST_AFTER, PLACE, TABLE
from metaweb_utils.model.layout import Layout
from metaweb_utils.model.values import Rows, Values, Varying, contents, per_patch, varying
from metaweb_utils.model.varying import MOST_VALUES
from metaweb_utils.sweep.seeds import replicate_key

NO_SERIES = Series(
    np.zeros(0),
    np.zeros(0),
    np.zeros((0, 0), TABLE),
    np.zeros(0, PLACE),
    np.zeros((0, WIDTH), np.int64),
)


def checked_size(values: Values, begin: float, end: float) -> float:
    """How many numbers the tables hold between two times. It is an error if they cannot serve."""
    total = 0.0
    for name, value in varying(values).items():
        rows = Rows(values, name)
        with rows.naming():
            size = value.size(
                rows, len(rows.patches) * math.prod(contents(values)[1][name].shape), begin, end
            )
            if size > MOST_VALUES:
                raise ValueError(
                    f"it would take {size:.3g} values on all patches, past the limit of "
                    f"{MOST_VALUES:.0e}. Make the run in stages, with start_time"
                )
        total += size
    return total


def ramps(all_values: Sequence[Values]) -> tuple[int, ...]:
    """The places, among a patch's parameters, of the numbers that change along straight lines."""
    slots = contents(all_values[0])[1]
    names = {name for values in all_values for name, x in varying(values).items() if x.linear}
    return tuple(i for name in sorted(names) for i in slots[name].numbers)


class _Table:
    """One parameter of one run. Its values are by time, patch or all, and entry or all."""

    def __init__(self, values: Values, name: str, begin: float, end: float, rng: Any) -> None:
        value, rows = contents(values)[0][name], Rows(values, name)
        self.linear = isinstance(value, Varying) and value.linear
        if isinstance(value, Varying):
            entropy, key = replicate_key(rng) if value.is_random else (0, ())
            seed = np.random.SeedSequence(entropy, spawn_key=(*key, 2**31 + 1, *name.encode()))
            shape = contents(values)[1][name].shape
            self.times, series = value.series(rows, shape, begin, end, seed)
        else:
            self.times, series = np.zeros(1), rows(value)[None]
        self.values = series.reshape(*series.shape[:2], -1)

    def at(self, times: np.ndarray) -> np.ndarray:
        after = np.searchsorted(self.times, times + JUST_AFTER * np.maximum(times, 1), "right")
        before, after = np.clip([after - 1, after], 0, len(self.times) - 1)
        if not self.linear:
            return self.values[before]
        span = np.where(after > before, self.times[after] - self.times[before], np.inf)
        share = ((times - self.times[before]) / span)[:, None, None]
        return self.values[before] + share * (self.values[after] - self.values[before])


def frozen_at(values: Values, time: float, rng: np.random.Generator | None) -> Values:
    """With each varying parameter held as it is at one time. With no `rng`, noise is left out."""
    held, (_, slots, table) = {}, contents(values)
    for name, value in varying(values).items():
        checked_size(values, time, time)
        if rng is None and value.is_random:
            now = table[:, slots[name].numbers]
        else:
            now = _Table(values, name, time, time, rng).at(np.array([time]))[0]
        shape = len(Rows(values, name).patches), *slots[name].shape
        held[name] = per_patch(
            np.broadcast_to(now, (shape[0], math.prod(shape[1:]))).reshape(shape)
        )
    return values.replace(**held) if held else values


class Environment:
    """The varying parameters of a batch of runs.

    `sampled` holds each one's values by run, time, patch and entry.
    """

    def __init__(
        self, all_values: Sequence[Values], rngs: Sequence[Any], times: np.ndarray
    ) -> None:
        names, values = sorted({name for x in all_values for name in varying(x)}), all_values[0]
        self.rngs, self._times, slots = rngs, times, contents(values)[1]
        self.places = tuple(slots[name].numbers for name in names)
        patches, self._width = len(Rows(values, "").patches), contents(values)[2].shape[1]
        self.sampled = {
            name: np.zeros((len(rngs), len(times), patches, len(places)))
            for name, places in zip(names, self.places, strict=True)
        }

    def prepare(self, all_values: list[Values], begin: float, end: float) -> None:
        """Make the tables for the time until the next event, and take the samples in that time."""
        due = slice(
            np.searchsorted(self._times, begin * (1 - 1e-13)),
            np.searchsorted(self._times, end, "right"),
        )
        tables, times, numbers = np.zeros((len(all_values), len(self.sampled)), TABLE), [], []
        made: dict[Any, tuple[_Table, tuple[int, ...]]] = {}  # runs share an observed series
        n_times = n_numbers = 0
        for run, (values, rng) in enumerate(zip(all_values, self.rngs, strict=True)):
            for k, (name, sampled) in enumerate(self.sampled.items()):
                value = contents(values)[0][name]
                key = name, id(value), run if getattr(value, "is_random", False) else -1
                if key not in made:
                    table = _Table(values, name, begin, end, rng)
                    count, patches, entries = table.values.shape
                    strides = patches * entries, entries * (patches > 1), entries > 1
                    made[key] = (
                        table,
                        (n_times, n_times + count - 1, n_numbers, *strides, table.linear),
                    )
                    times.append(table.times)
                    numbers.append(table.values.ravel())
                    n_times, n_numbers = n_times + count, n_numbers + table.values.size
                table, tables[run, k] = made[key]
                if due.start < due.stop:
                    sampled[run, due] = table.at(self._times[due])
        self._series = NO_SERIES._replace(
            times=np.concatenate(times),
            values=np.concatenate(numbers, dtype=float),
            tables=tables,
            cursors=np.zeros((len(self.sampled), WIDTH), np.int64),
        )

    def series(self, layout: Layout, tangent: bool) -> Series:
        """What `kernel.series` needs, for the programs with or without tangents."""
        return self._series._replace(
            places=_given_places(layout, tangent, self.places, self._width)
        )


@functools.lru_cache(maxsize=8)
def _given_places(
    layout: Layout, tangent: bool, slots: tuple[range, ...], width: int
) -> np.ndarray:
    """Which rows of `Equations.given` hold what. The layout is asked to gather their names."""
    form, listed = layout.compiled.form, []
    names = np.zeros((layout.n_patches, width + 2 * len(form.ramps)))
    for series, places in enumerate(slots):
        for entry, place in enumerate(places):
            columns = [place]
            if place in form.ramps:
                columns += form.ramp_inputs(place)
            for field, column in enumerate(columns):
                listed.append((series, entry, field))
                # Nothing else that a layout gathers is negative.
                names[:, column] = -len(listed) * layout.n_patches - np.arange(layout.n_patches)
    given = layout.given(tangent, names[None], np.ones(layout.n_patches, bool), 1.0).T
    rows = np.flatnonzero(given[:, 0] < 0)
    which, patches = np.divmod(-given[rows].astype(int), layout.n_patches)
    found = np.zeros(len(rows), PLACE)
    found["row"], found["patch"] = rows, patches
    found["series"], found["entry"], found["field"] = np.array(listed)[which[:, 0] - 1].T
    return found
