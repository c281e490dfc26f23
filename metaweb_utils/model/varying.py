"""Parameters that change with time, and the tables of them that the time loop reads as it goes."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from metaweb_utils.kernels.compile import kernel
from metaweb_utils.kernels.lanes import WIDTH
from metaweb_utils.model.kernel.context import PLACE, TABLE, Series
from metaweb_utils.model.kernel.dense_output import SAME_MOMENT
from metaweb_utils.model.kernel.loop import JUST_AFTER
from metaweb_utils.model.layout import Layout
from metaweb_utils.model.values import PerPatch, Rows, Timed, Values, Varying, real_array
from metaweb_utils.params import ROUNDING, finite_number
from metaweb_utils.sweep.seeds import replicate_key

MOST_VALUES = 100_000_000  # of one parameter, on all patches, in one run
STEPS_PER_TAU = 10  # a noise holds each value for a tenth of its correlation time
_BLOCK = 256  # steps that are drawn together; after so many, a path has forgotten its start


class Forcing(Varying):
    """See `forcing`."""

    def __init__(self, times: Any, values: Any, between: str, period: float | None) -> None:
        if between not in ("linear", "steps"):
            raise ValueError(f"between must be 'linear' or 'steps', not {between!r:.60}")
        if hasattr(values, "columns"):
            raise ValueError(
                "forcing cannot tell what a table's columns are. Choose one column, or for one "
                "series on each patch, write mw.forcing(table.index, mw.per_patch(table.T))"
            )
        if np.asarray(times).dtype.kind not in "iuf" or np.ndim(times) != 1 or not len(times):
            raise ValueError(
                "the times of a forcing must be a list of numbers. Turn dates into days with "
                "(dates - dates[0]).days"
            )
        self.times, self.between = real_array("times", times), between
        self.linear = between == "linear"
        self.period = None if period is None else finite_number("period", period, gt=0)
        self.values = values if isinstance(values, PerPatch) else real_array("values", values)
        series = self.values.values if isinstance(self.values, PerPatch) else self.values[None]
        if series.ndim < 2 or series.shape[1] != len(self.times):
            count = series.shape[1] if series.ndim > 1 else 1
            raise ValueError(f"this forcing has {len(self.times)} times, but {count} values")
        rising = np.isfinite(self.times) & (np.diff(self.times, prepend=-np.inf) > 0)
        if not rising.all():
            k, time = rising.argmin(), self.times[rising.argmin()]
            raise ValueError(f"the times of a forcing must increase, but times[{k}] is {time}")
        if not np.isfinite(series).all():
            gap = self.times[np.argwhere(~np.isfinite(series))[0, 1]]
            raise ValueError(
                f"this forcing has a gap at time {gap:g}. "
                "Fill it, or leave that time out, as pandas' interpolate() and dropna() do"
            )
        if self.period and (span := np.ptp(self.times)) > self.period * (1 + ROUNDING):
            raise ValueError(f"this forcing spans {span:g}, more than its period of {period:g}")

    def arguments(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("times", "values", "between", "period")}

    def typical(self, rows: Rows) -> np.ndarray:
        return rows(self.values, match=False)[:, 0].astype(float)

    def size(self, rows: Rows, begin: float, end: float) -> float:
        (first, last), size = self.times[[0, -1]], rows(self.values, match=False).size
        if self.period:
            return size * ((end - begin) / self.period + 3)
        slack = ROUNDING * max(abs(begin), abs(end))
        if begin < first - slack or end > last + slack:
            raise ValueError(
                f"its series covers the times {first:g} to {last:g}, but the run needs {begin:g} "
                f"to {end:g}. Change the duration or the start_time, or give the series a period"
            )
        return size

    def series(self, rows: Rows, begin: float, end: float, rng: Any) -> Timed:
        times, values = self.times, rows(self.values, match=False).swapaxes(0, 1)
        if not self.period:
            return times, values
        first, last = ((time - times[0]) // self.period for time in (begin, end))
        cycles = np.arange(first - 1, last + 2)
        # Rounding must not put one cycle's last time after the next one's first.
        times = np.maximum.accumulate((cycles[:, None] * self.period + times).ravel())
        return times, np.concatenate([values] * len(cycles))


class Noise(Varying):
    """See `noise`."""

    is_random = True

    def __init__(self, mean: Any, sd: Any, tau: Any, correlation: Any, log: bool) -> None:
        given = {"mean": mean, "sd": sd, "tau": tau, "correlation": correlation}
        self._given, self.log = copy.deepcopy(given), bool(log)
        self.reads = tuple(value for value in given.values() if isinstance(value, str))
        for name, value in given.items():
            if isinstance(value, PerPatch):
                self._check(name, value.values)
            elif not isinstance(value, str):
                self._check(name, real_array(name, value))

    def arguments(self) -> dict[str, Any]:
        return self._given | {"log": self.log}

    def _check(self, name: str, value: np.ndarray) -> None:
        rule, holds = {
            "mean": ("above 0, as log=True", value > 0) if self.log else ("finite", True),
            "sd": ("at least 0", value >= 0),
            "tau": ("one number above 0", (value > 0) & (value.size == 1)),
            "correlation": ("from -1 to 1", abs(value) <= 1 + 1e-9),
        }[name]
        if not (np.isfinite(value) & holds).all():
            raise ValueError(f"the {name} of a noise must be {rule}, not {value.squeeze()!s:.60}")
        if name == "correlation" and value.size > 1:
            _square_root(value[0] if value.ndim == 3 else value)

    @functools.lru_cache(maxsize=16)  # noqa: B019 (every replicate asks for them)
    def _parts(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The mean and sd by patch, tau, and the correlation, whose labels are patches."""
        parts = {name: rows(x, match=name != "correlation") for name, x in self._given.items()}
        for name in (name for name, value in self._given.items() if isinstance(value, str)):
            self._check(name, parts[name])
        mean, sd = (x.T for x in np.broadcast_arrays(parts["mean"].T, parts["sd"].T))
        return mean, sd, parts["tau"].item(), parts["correlation"].squeeze()

    def typical(self, rows: Rows) -> np.ndarray:
        mean, _, _, correlation = self._parts(rows)
        count = len(rows.values.patches)
        if correlation.shape not in ((), (count, count)):
            raise ValueError(f"correlation must be one number, or a matrix for the {count} patches")
        if not correlation.ndim and correlation * (count - 1) < -1 - 1e-9:
            lowest = -1 / (count - 1)
            raise ValueError(f"{count} patches cannot all have a correlation below {lowest:.3g}")
        return mean.astype(float)

    def size(self, rows: Rows, begin: float, end: float) -> float:
        steps = (end - begin) / self._parts(rows)[2] * STEPS_PER_TAU
        return math.prod(rows.shape) * (steps + 3 * _BLOCK)

    def series(self, rows: Rows, begin: float, end: float, rng: Any) -> Timed:
        mean, sd, tau, correlation = self._parts(rows)
        step, count = tau / STEPS_PER_TAU, rows.shape[0]
        first, last = max(int(begin / step) - 1, 0), int(end / step) + 1
        # Each block has its own draws, so any part of the path can be made without the rest.
        blocks = range(first // _BLOCK, last // _BLOCK + 2)
        draws = np.empty((len(blocks), _BLOCK, *rows.shape))
        entropy, key = replicate_key(rng)
        seed = np.random.SeedSequence(entropy, spawn_key=(*key, 2**31 + 1, *rows.name.encode()))
        bits = np.random.PCG64(seed)
        rng, origin = np.random.Generator(bits), bits.state
        for block, out in zip(blocks, draws, strict=True):
            bits.state = origin
            bits.advance(block * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128)
            rng.standard_normal(out=out)
        _remember(draws.reshape(len(blocks) * _BLOCK, -1), math.exp(-1 / STEPS_PER_TAU))
        path = draws.reshape(-1, *draws.shape[2:])[_BLOCK + first % _BLOCK :][: last + 1 - first]
        if correlation.ndim:
            path = _square_root(correlation) @ path
        elif correlation:
            own, shared = (max(1 + k * correlation, 0) ** 0.5 for k in (-1, count - 1))
            path = own * path + (shared - own) / count * np.einsum("tpk->tk", path)[:, None]
        if self.log:
            sd = np.sqrt(np.log1p((sd / mean) ** 2))
            mean = np.log(mean) - sd**2 / 2
        path *= sd.reshape(len(sd), -1)
        path += mean.reshape(len(mean), -1)
        return step * np.arange(first, last + 1), np.exp(path, out=path) if self.log else path


@kernel
def _remember(draws: np.ndarray, memory: float) -> None:
    """Turn each column of independent draws into a process of the same variance, with a memory."""
    for n in range(1, len(draws)):
        for k in range(draws.shape[1]):
            draws[n, k] = memory * draws[n - 1, k] + math.sqrt(1 - memory * memory) * draws[n, k]


def _square_root(matrix: np.ndarray) -> np.ndarray:
    square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("a correlation matrix must be symmetric, with 1 on its diagonal")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-9:
        raise ValueError(
            "these correlations cannot all hold at once: their matrix has the negative eigenvalue "
            f"{values[0]:.3g}"
        )
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def forcing(
    times: Any, values: Any = None, *, between: str = "linear", period: float | None = None
) -> Forcing:
    """A parameter that follows an observed series.

    Args:
        times: Rising numbers. A pandas Series with a numeric index may stand for the values too.
        values: One for each time, or `mw.per_patch` of one such series for each patch.
        between: "linear" joins the values with straight lines, and "steps" holds each one.
        period: The series repeats after this time. Without it, a run must lie within the series.
    """
    if values is None:
        if not hasattr(times, "iloc"):
            raise TypeError("forcing needs times and values, or a pandas Series that holds both")
        times, values = times.index, times
    return Forcing(times, values, between, period)


def noise(mean: Any, sd: Any, *, tau: Any, correlation: Any = 0, log: bool = False) -> Noise:
    """A parameter that wanders at random around its mean: an Ornstein-Uhlenbeck process.

    Each patch, and each entry of an array, has its own path. Any of the first four arguments may be
    the name of another parameter, which a sweep, a slider or an event can then vary.

    Args:
        mean, sd: Its mean and standard deviation. They may be arrays, or differ between patches.
        tau: The time over which its correlation with its own past falls by a factor e.
        correlation: Between patches, as one number or a matrix.
        log: Makes the logarithm such a process, so that the value stays above 0.
    """
    return Noise(mean, sd, tau, correlation, log)


def checked_size(values: Values, begin: float, end: float) -> float:
    """How many numbers the tables hold between two times. It is an error if they cannot serve."""
    total = 0.0
    for name, value in values.varying.items():
        with (rows := Rows(values, name)).naming():
            if (size := value.size(rows, begin, end)) > MOST_VALUES:
                raise ValueError(
                    f"it would take {size:.3g} values on all patches, past the limit of "
                    f"{MOST_VALUES:.0e}. Make the run in stages, with start_time"
                )
        total += size
    return total


class _Table:
    """One parameter of one run. Its values are by time, patch or all, and entry or all."""

    def __init__(self, values: Values, name: str, begin: float, end: float, rng: Any) -> None:
        value, rows = values.given[name], Rows(values, name)
        self.linear = isinstance(value, Varying) and value.linear
        if isinstance(value, Varying):
            self.times, series = value.series(rows, begin, end, rng)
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
    held, slots, table = {}, values.slots, values.table
    checked_size(values, time, time)
    for name, value in values.varying.items():
        if rng is None and value.is_random:
            now = table[:, slots[name].numbers]
        else:
            now = _Table(values, name, time, time, rng).at(np.array([time]))[0]
        now = np.broadcast_to(now, Rows(values, name).shape)
        held[name] = PerPatch(now.reshape(len(now), *slots[name].shape))
    return values.replace(**held) if held else values


class Environment:
    """The varying parameters of a batch of runs.

    `sampled` holds each one's values by run, time, patch and entry. `ramps` are the places, among a
    patch's parameters, of the numbers that change along straight lines.
    """

    def __init__(
        self, all_values: Sequence[Values], rngs: Sequence[Any], times: np.ndarray
    ) -> None:
        names, values = sorted({name for x in all_values for name in x.varying}), all_values[0]
        self._rngs, self._times, slots = rngs, times, values.slots
        self._places = tuple(slots[name].numbers for name in names)
        self._count, samples = values.table.shape[1], (len(rngs), len(times))
        self.sampled = {name: np.zeros(samples + Rows(values, name).shape) for name in names}
        linear = {name for each in all_values for name, x in each.varying.items() if x.linear}
        self.ramps = tuple(i for name in sorted(linear) for i in slots[name].numbers)

    def prepare(self, all_values: list[Values], begin: float, end: float) -> None:
        """Make the tables for the time until the next event, and take the samples in that time."""
        first = np.searchsorted(self._times, begin * (1 - SAME_MOMENT))
        due = slice(first, np.searchsorted(self._times, end, "right"))
        tables, times, numbers = np.zeros((len(all_values), len(self.sampled)), TABLE), [], []
        made: dict[Any, tuple[_Table, tuple[int, ...]]] = {}  # runs share an observed series
        n_times = n_numbers = 0
        for run, (values, rng) in enumerate(zip(all_values, self._rngs, strict=True)):
            for k, (name, sampled) in enumerate(self.sampled.items()):
                value = values.given[name]
                key = name, id(value), run if getattr(value, "is_random", False) else -1
                if key not in made:
                    table = _Table(values, name, begin, end, rng)
                    count, patches, entries = table.values.shape
                    strides = patches * entries, entries * (patches > 1), entries > 1
                    place = n_times, n_times + count - 1, n_numbers, *strides, table.linear
                    made[key] = table, place
                    times.append(table.times)
                    numbers.append(table.values.ravel())
                    n_times, n_numbers = n_times + count, n_numbers + table.values.size
                table, tables[run, k] = made[key]
                if due.start < due.stop:
                    sampled[run, due] = table.at(self._times[due])
        cursors = np.zeros((len(self.sampled), WIDTH), np.int64)
        self._arrays = np.concatenate(times), np.concatenate(numbers, dtype=float), tables, cursors

    def series(self, layout: Layout, tangent: bool) -> Series:
        """What `loop.follow_series` needs, for the programs with or without tangents."""
        return Series(*self._arrays, _given_places(layout, tangent, self._places, self._count))


@functools.lru_cache(maxsize=8)
def _given_places(layout: Layout, tangent: bool, slots: tuple[range, ...], count: int) -> Any:
    """The rows of `Equations.given` that hold the varying ones of `count` parameters, as PLACEs."""
    form, width = layout.form, count + 2 * len(layout.form.ramps)
    meanings = np.full((width, 3), -1)
    for series, places in enumerate(slots):
        for entry, place in enumerate(places):
            columns = [place, *form.ramp_inputs(place)] if place in form.ramps else [place]
            meanings[columns] = [(series, entry, field) for field in range(len(columns))]
    patch, column = np.divmod(layout.wiring(tangent, layout.n_patches, width), width)
    rows = np.flatnonzero((patch[0] >= 0) & (meanings[column[0], 0] >= 0))
    found = np.zeros(len(rows), PLACE)
    found["row"], found["patch"] = rows, patch.T[rows]
    found["series"], found["entry"], found["field"] = meanings[column[0, rows]].T
    return found
