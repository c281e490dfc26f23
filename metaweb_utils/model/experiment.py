"""A checked request for runs: their start, length, samples and events."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model.events import Event
from metaweb_utils.model.mistakes import warn
from metaweb_utils.model.runs import Runs
from metaweb_utils.model.starts import Past, Start, read_start, remembered
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Values
from metaweb_utils.model.varying import checked_size
from metaweb_utils.params import ROUNDING, LeftOut, finite_number, sample_times, unknown_name
from metaweb_utils.sweep.limits import check_memory
from metaweb_utils.sweep.seeds import stream

SAMPLES = 2001
_BATCH_BYTES = 1e8
OWN_TIME = LeftOut(0)  # so that a run's own time can take its place


class Experiment:
    """Statistics are kept after the time `burn_in`, if that is finite."""

    def __init__(
        self,
        system: System,
        values: Values,
        start: Any,
        duration: Any,
        times: Any,
        events: Any,
        tolerance: Any,
        max_step: Any = math.inf,
        start_time: Any = 0,
        burn_in: float = math.inf,
        log_jumps: bool = False,
    ) -> None:
        self.system, self.burn_in, self.log_jumps = system, burn_in, log_jumps
        self.duration = finite_number("duration", duration, gt=0)
        self.tolerance = finite_number("tolerance", tolerance, ge=1e-14, le=1e-2)
        unlimited = max_step is None or (isinstance(max_step, float) and max_step == math.inf)
        self.max_step = math.inf if unlimited else finite_number("max_step", max_step, gt=0)
        if log_jumps and not system.migrant:
            raise ValueError("log_jumps lists random migrants, so it needs a `migrant`")
        self.begin = finite_number("start_time", start_time)
        self.end = self.begin + self.duration
        self.times = sample_times(times, self.end, SAMPLES, self.begin)
        self._table_bytes = 0.0
        what = f"{len(self.times):,} samples of {len(system.variables):,} variables"
        what += f" on {len(system.patches):,} patches"
        check_memory(self.run_bytes, what, "give fewer `times`")
        self.start = start if callable(start) else read_start(start, system.names)
        self.past = self.start.past if isinstance(self.start, Start) else Past()
        events = [] if events is None else events if np.iterable(events) else [events]
        self.events = sorted(map(self._checked, events), key=lambda event: event.time)
        self._later(values)
        self.destroyed: dict[int, float] = {}  # the time at which each of these patches goes
        for event in self.events:
            patches = self._places(event)[1]
            if event.kind == "add" and event.patches and (lost := self.destroyed.keys() & patches):
                patch = system.patches[min(lost)]
                raise ValueError(f"cannot {event}: {patch!r} is destroyed by then")
            if event.kind == "remove" and event.species is None:
                self.destroyed = dict.fromkeys(patches, event.time) | self.destroyed
        continued = start_time is OWN_TIME and self.past.time
        if continued and (values.varying or system.reads(Input.TIME)):
            warn(
                "this model changes with time, but a continued run begins again at time 0. To go "
                f"on from where the last one ended, give start_time={self.past.time:.15g}"
            )

    def _checked(self, event: Any) -> Event:
        if not isinstance(event, Event):
            raise TypeError(f"events come from mw.events.remove, add or change, not {event!r:.60}")
        comes = f"the event '{event}' comes at time {event.time:g}"
        if event.time < self.begin * (1 - ROUNDING):
            raise ValueError(f"{comes}, before the run begins at {self.begin:g}")
        if event.time > self.end * (1 + ROUNDING):
            raise ValueError(f"{comes}, after the run has ended at {self.end:g}")
        return dataclasses.replace(event, time=min(max(event.time, self.begin), self.end))

    def _later(self, values: Values) -> list[Values]:
        """The values after each event that changes some. Each series must last until the next."""
        found, begin, sampled = [values], self.begin, len(self.times) * values.table.size
        for event in [*(event for event in self.events if event.parameters), None]:
            end = event.time if event else self.end
            if found[-1].varying:
                size = checked_size(found[-1], begin, end) + sampled
                self._table_bytes = max(self._table_bytes, 24 * size)
            if event:
                found, begin = [*found, found[-1].replace(**event.parameters or {})], end
        return found[1:]

    @property
    def run_bytes(self) -> float:
        """About the most memory that one run takes, with a copy of its samples."""
        populations = (len(self.system.variables) + 1) * (len(self.system.patches) + 3)
        numbers = populations * (2 * len(self.times) + 40) + 4 * self.system.n_parameters
        return 8.0 * numbers + self._table_bytes

    @property
    def first_abundances(self) -> Any:
        """By species and patch, or 0 if they are drawn."""
        return self.start.state[: len(self.system.species)] if isinstance(self.start, Start) else 0

    def remembered(self, values: Values, past: Past | None = None) -> dict[str, Any]:
        """The attributes that a later run reads. Give the `past` of a start that was drawn."""
        draws = bool(self.system.migrant or self.system.variance)
        attrs = remembered(past or self.past, self.events, values, draws)
        return attrs | {"start_time": self.begin} if self.begin else attrs

    def _places(self, event: Event) -> tuple[list[int], list[int]]:
        return (
            _positions(event.species, self.system.species, "species", event),
            _positions(event.patches, self.system.patches, "patch", event),
        )

    def start_of(self, rng: np.random.Generator) -> Start:
        """That of one replicate."""
        if isinstance(self.start, Start):
            return self.start
        drawn = self.start(stream(rng, "start"))
        return read_start(drawn, self.system.names, "the start that was drawn")

    def begun(
        self, system: System, values: list[Values], starts: list[Start], rngs: Any, **options: Any
    ) -> Runs:
        """One batch, at its start. The `options` are those of `Runs`."""
        return Runs(
            system,
            values,
            np.array([start.state for start in starts]),
            starts[0].is_open,
            start_time=self.begin,
            duration=self.end,
            tolerance=self.tolerance,
            max_step=self.max_step,
            burn_in=self.burn_in,
            log_jumps=self.log_jumps,
            replicates=rngs,
            **options,
        )

    def run(self, values: list[Values], rngs: list[np.random.Generator]) -> Iterator[Runs]:
        """The finished runs, in as few batches as the lanes and the memory allow."""
        form, starts = self.system.form(), [self.start_of(rng) for rng in rngs]
        kinds = [[(name, x.linear) for name, x in each.varying.items()] for each in values]
        alike = len({(start.past.destroyed, start.past.stage) for start in starts}) == 1
        alike &= all(kind == kinds[0] for kind in kinds)
        # Runs that are alike have the same parameters that vary, but each series must be checked.
        later = list(map(functools.cache(self._later), values if any(kinds) else values[:1]))
        size = max(1, int(_BATCH_BYTES / self.run_bytes)) if form.patches_per_block and alike else 1
        for first in range(0, len(values), size):
            batch, system = slice(first, first + size), self.system
            # Runs that share the lanes must share their code, and an event may change an exponent.
            if not (form.patches_per_block or later[0] or kinds[first]):
                system = system.with_whole_exponents(values[first].table)
            options: dict[str, Any] = {"times": self.times, "past": starts[first].past}
            options["later"] = later[first if any(kinds) else 0]
            runs = self.begun(system, values[batch], starts[batch], rngs[batch], **options)
            for time, events in itertools.groupby(self.events, lambda event: event.time):
                runs.advance(time)
                for event in events:
                    self._apply(event, runs)
            runs.advance(self.end)
            # Or else the inflow since the last check would count as a population.
            runs.check_threshold()
            yield runs

    def _apply(self, event: Event, runs: Runs) -> None:
        if event.parameters:
            runs.set_values([values.replace(**event.parameters) for values in runs.values])
            return
        state, (species, patches) = runs.by_patch(runs.state.y), self._places(event)
        chosen = np.ix_(range(len(state)), species, patches)
        added = event.amount * runs.is_open[patches]
        state[chosen] = state[chosen] + added if event.kind == "add" else 0
        runs.set_state(state)
        if event.species is None:
            runs.destroy(patches)


def checked_burn_in(burn_in: Any, duration: float) -> float:
    """By default it is half the run."""
    burn_in = duration / 2 if burn_in is None else finite_number("burn_in", burn_in)
    if burn_in >= duration:
        raise ValueError(f"burn_in must be less than the duration ({duration:g}), not {burn_in:g}")
    return burn_in


def _positions(names: Any, known: tuple[str, ...], kind: str, event: Event) -> list[int]:
    if names is None:
        return list(range(len(known)))
    for name in names:
        if str(name) not in known or isinstance(name, bool):
            raise ValueError(f"in the event '{event}': {unknown_name(kind, str(name), known)}")
    return sorted({known.index(str(name)) for name in names})
