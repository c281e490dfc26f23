"""Follows a batch of runs from event to event, in segments that the time loop takes."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels import dormand_prince, rosenbrock
from metaweb_utils.kernels.calls import addresses, generator_address, linker_for
from metaweb_utils.kernels.compile import announce_compilation
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.kernels.solver import (
    FIRST_STEP,
    OK,
    TOO_MANY_STEPS,
    is_finished,
    new_queue,
    new_solver,
)
from metaweb_utils.kernels.tracing.fused_steps import LENGTH
from metaweb_utils.kernels.tracing.machine_code import Function
from metaweb_utils.model.jacobian import Point, no_linear, sparsity_of
from metaweb_utils.model.jump_log import JumpLog
from metaweb_utils.model.kernel import chance, dense_output, jumps, loop, rarity, steps
from metaweb_utils.model.kernel.context import (
    PARTS,
    AllJobs,
    Context,
    LastStep,
    Linear,
    Migrants,
    RunSettings,
    Segment,
    new_state,
    table_height,
)
from metaweb_utils.model.kernel.statuses import STATUSES
from metaweb_utils.model.layout import laid_out
from metaweb_utils.model.methods import Methods, fastest_growing
from metaweb_utils.model.starts import Past, draws_of
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Values
from metaweb_utils.model.varying import NO_SERIES, Environment, frozen_at, ramps
from metaweb_utils.sweep.measures import check_interrupt

_WORK_PER_CALL = 3e8  # about a tenth of a second, after which Ctrl-C is heard
_SOFTEST, _TANGENT_SOFTNESS = 1e-4, 1e-5  # see `safeguards`
_DEEPEST_DIP = 1e-3  # errors stay relative down to this share of the threshold
_NO_DRAWS = np.random.default_rng(0)
_NO_CHANCE = generator_address()
_STATUSES = np.array(STATUSES)
_NO_PARTS = np.zeros(1, PARTS)
_NO_LOG = np.empty((0, len(jumps.LOG_COLUMNS)))


class Linearised(NamedTuple):
    """Variables that are kept near `scale` in size: tangents, or species too rare to matter."""

    variables: list[int]
    scale: float
    tangent: bool


class StepObserver(NamedTuple):
    """A measure's own part of the time loop, which is run after every attempt at a step."""

    part: Any
    function: Function | None  # which the part may call, at `parts.observed`
    rows: int  # how many it needs in each job's `state.notes`


class Runs:
    """Runs that differ in their parameters and starts. If the lanes are patches, there is one.

    Arrays come and go as (runs, variables, patches). Without `moving`, the patches are isolated,
    on the same machine code. `may_rest` skips ahead at a fixed point, even at an unstable one, if
    nothing reads the time. `by_species` is the order in which a single jump picks its migrant.
    `duration` is the time of the end. The `replicates` decide noise, births, deaths and, unless
    there is an `rng` for them, jumps. `later` holds the values that events will bring.
    """

    def __init__(
        self,
        system: System,
        values: list[Values],
        starts: np.ndarray,
        is_open: np.ndarray,
        *,
        duration: float,
        times: np.ndarray,
        tolerance: float,
        max_step: float = math.inf,
        burn_in: float = math.inf,
        rng: np.random.Generator | None = None,
        linearised: Linearised = Linearised([], 1.0, False),  # noqa: B008
        method: str | None = None,
        watch: bool = True,
        start_time: float = 0.0,
        moving: bool = True,
        may_rest: bool = False,
        by_species: bool = False,
        log_jumps: bool = False,
        relative: bool = True,  # False holds each trait to the tolerance, however large it is
        observer: StepObserver | None = None,
        replicates: Sequence[np.random.Generator] = (),
        past: Past = Past(),  # noqa: B008
        later: Sequence[Values] = (),
    ) -> None:
        if "ipykernel" in sys.modules or hasattr(sys, "ps1"):  # someone is waiting
            announce_compilation()
        self.system, self.values, self.is_open = system, values, is_open.copy()
        noisy = any(x.is_random for each in (*values, *later) for x in each.varying.values())
        if (noisy or system.variance) and not replicates:
            raise ValueError("this measure cannot follow a noise or a variance")
        self.replicates: list[Any] = list(replicates) or [None] * len(values)
        self.times, self.past = times, past
        changing = [each for each in (*values, *later) if each.varying]
        self.environment = Environment(changing, self.replicates, times) if changing else None
        form = system.form(linearised.tangent, watch, ramps(changing) if changing else ())
        self._layout = layout = laid_out(form, system.landscape, system.distances)
        self._chance = _NO_CHANCE
        if system.variance:  # between two kicks, an implicit step could be no longer
            method, draws = "explicit", (draws_of(each, "chance", past) for each in replicates)
            self._chance = generator_address(*draws)
        # The values that held from each event on.
        self.history: list[tuple[float, list[Values]]] = [(start_time, values)]
        self._methods = Methods(layout, len(values), start_time, duration, method)
        rng = rng or (draws_of(replicates[0], "events", past) if form.jumping else _NO_DRAWS)
        self._rng = generator_address(rng)
        self._status, self._now = np.zeros(len(values), int), start_time
        self._moving, self._by_species = moving, by_species
        self._may_rest = may_rest and not (len(layout.clock_rows) or changing or system.variance)
        self.log = JumpLog(layout) if log_jumps else None
        # Made when first needed.
        self._migrants: Migrants | None = None
        self._linear: Linear | None = None
        self._tally = np.zeros(1, jumps.TALLY)
        self._tally["due"] = math.inf
        self.flows, self._watch = np.zeros((2, len(system.species))), layout.watch()
        if layout.dynamics.hazard >= 0 and moving:
            self._tally["wait"] = rng.standard_exponential()

        n_jobs, n_species = len(values) * layout.jobs_per_run, len(system.species)
        shape = layout.rows, burn_in < math.inf
        self._observer, self._stopped = observer, np.zeros(len(values), bool)
        height = table_height(*shape) + (observer.rows if observer else 0)
        self.state = new_state(np.zeros((height, n_jobs)), *shape)
        self.state.steps_left[:], self.state.longest_step[:] = self._methods.segment[0], max_step
        self.state.time[:], longest_cell = start_time, (duration - start_time) / chance.LEAST_CELLS
        if system.variance:
            longest_cell /= 2 ** max(0, math.ceil(math.log2(max(longest_cell / max_step, 1))))
            self.state.cell[:] = chance.FIRST_CELL
            self.state.next_kick[:] = start_time + chance.FIRST_CELL * longest_cell / 2
        self.state.next_sample[:] = times[0] if len(times) else math.inf
        self._lanes = lanes = new_state(lane_zeros(height), *shape)
        self._jobs = AllJobs(
            table=self.state.table,
            samples=np.zeros((n_jobs, len(times), layout.rows)),
            log_scales=np.zeros((n_jobs, len(times))),
            in_lane=np.zeros(WIDTH, np.int64),
        )

        self._threshold = np.zeros(layout.dynamics.n_variables)
        self._threshold[:n_species] = system.threshold
        self._threshold[linearised.variables] = 0
        absolute = tolerance * np.where(
            np.arange(len(self._threshold)) < n_species, _DEEPEST_DIP * self._threshold, 1
        )
        if layout.dynamics.hazard >= 0:  # one jump in countless ones is not worth a shorter step
            countless = 1e-4 * starts[:, :n_species].max() / (system.migrant or 1)
            absolute[layout.dynamics.hazard] *= max(countless, 1)
        of_row = np.arange(layout.rows) % len(absolute)
        solver = new_solver(layout.rows, absolute[of_row], tolerance * relative, LENGTH + 1)
        self._solver = solver._replace(
            y=lanes.y,
            time=lanes.time,
            proposal=lanes.proposal,
            last_error=lanes.last_error,
            floor=lanes.floor,
        )
        threshold = self._threshold[of_row]
        self._settings = RunSettings(
            lanes_are_patches=layout.lanes_are_patches,
            burn_in=float(burn_in),
            interval=system.threshold_interval,
            begin=float(start_time),
            longest_cell=longest_cell,
            max_step=float(max_step),
            shortest=min(1e-7, 1e-9 * (duration - start_time)),
            populations=layout.rows_of(np.arange(n_species)),
            threshold=threshold,
            watched=np.maximum(rarity.NEAR_THRESHOLD * threshold, rarity.UNDERFLOW),
            tangent_offset=len(system.variables) * linearised.tangent,
            clock_rows=layout.clock_rows,
            rescaled=layout.rows_of(linearised.variables),
            scale=linearised.scale,
            times=np.concatenate([times, [math.inf]]),
        )
        self.set_state(starts)

    def _optional_parts(self) -> dict[str, Any]:
        """The parts of the time loop that these runs need. No other is compiled."""
        settings, parts = self._settings, {}
        if len(self._jobs.samples[0]) and settings.times[0] < self._methods.duration:
            parts["take_samples"] = dense_output.take_samples
        if settings.burn_in < math.inf:
            parts["keep_statistics"] = dense_output.keep_statistics
        if settings.threshold.any():
            parts |= {"find_extinction": rarity.find_extinction, "go_back": dense_output.go_back}
        if self._layout.dynamics.hazard >= 0 and self._moving:
            parts |= {"find_jump": jumps.find_jump, "jump": jumps.jump}
            parts["go_back"] = dense_output.go_back
        if len(self._watch.rows):
            parts["find_landmark"] = dense_output.find_landmark
        if self.environment:
            parts["follow_series"] = loop.follow_series
        if self.system.variance:
            parts["kick"] = chance.kick
        if len(settings.rescaled):
            parts["rescale"] = rarity.rescale
        if self.system.movement is not None:
            parts["check_movement"] = loop.check_movement
        if self._observer:
            parts["observe"] = self._observer.part
        return parts

    def by_patch(self, field: np.ndarray) -> np.ndarray:
        """A copy of a field of `state`, as (runs, variables, patches)."""
        return self._layout.from_jobs(field.T)

    def populations(self, fields: Sequence[str]) -> np.ndarray:
        """Some fields of `state`, as (fields, runs, species, patches)."""
        table = np.array([getattr(self.state, name) for name in fields])
        found = self._layout.from_jobs(table.transpose(2, 0, 1))
        return found[:, :, : len(self.system.species)].swapaxes(0, 1)

    def set_state(self, y: np.ndarray) -> None:
        """Change the state between two segments. Populations come and go accordingly."""
        state, gone = self.state, self.state.extinction_time
        state.y[:] = y = self._layout.to_jobs(y).T
        gone[(y == 0) & np.isnan(gone)] = self._now
        gone[(y > 0) & (y >= self._settings.threshold[:, None])] = np.nan
        state.underflowed[y != 0], state.emptied[y == 0] = 0, 1
        state.proposal[:] = FIRST_STEP

    def set_values(self, values: list[Values]) -> None:
        self.values = values
        self.history.append((self._now, values))

    def destroy(self, patches: list[int]) -> None:
        self.is_open[patches], self._migrants = False, None

    def stop(self, runs: np.ndarray) -> None:
        """Leave these runs where they are, while the others go on."""
        self._stopped[runs] = True

    def check_threshold(self) -> None:
        """Apply the threshold now."""
        if not self._threshold.any():
            return
        y = self.by_patch(self.state.y)
        y[(y < self._threshold[:, None]) & (self._threshold[:, None] > 0)] = 0
        self.set_state(y)

    def advance(self, end: float) -> None:
        """Run until this time."""
        state, methods, first = self.state, self._methods, slice(0, None, self._layout.jobs_per_run)
        if self.environment:
            self.environment.prepare(self.values, self._now, end)
        time, steps_left = state.time[first], state.steps_left[first]
        while (pending := (time < end) & (self._status == OK) & ~self._stopped).any():
            if len(runs := np.flatnonzero(pending & ~methods.implicit)):
                self._take_segment(runs, end, implicit=False)
            if len(runs := np.flatnonzero(pending & methods.implicit)):
                self._take_implicit_segment(runs, end)
            if len(over := np.flatnonzero(pending & (steps_left <= 0) & (self._status == OK))):
                seen = time[over], state.proposal[first][over], state.stiff_steps[first][over]
                self._status[over[methods.review(over, *seen)]] = TOO_MANY_STEPS
                jobs = self._jobs_of(over)
                state.steps_left[jobs] = methods.segment[jobs // self._layout.jobs_per_run]
                state.stiff_steps[jobs] = 0
        self._now = end

    def _jobs_of(self, runs: np.ndarray) -> np.ndarray:
        return np.arange(WIDTH) if self._layout.lanes_are_patches else runs

    def _take_segment(self, runs: np.ndarray, end: float, *, implicit: bool) -> None:
        layout, jobs = self._layout, self._jobs_of(runs)
        fused = layout.compiled.fused_implicit if implicit else layout.compiled.fused_explicit
        sparse = implicit and fused is None
        equations, given = layout.inputs(tuple(self.values), self.is_open, self._migrant(), sparse)
        functions = {"fused_step": fused, "observed": self._observer and self._observer.function}
        scratch = max((function.scratch for function in functions.values() if function), default=0)
        if scratch > len(equations.scratch):
            equations = equations._replace(scratch=lane_zeros(scratch))
        if sparse and self._linear is None:
            self._linear = sparsity_of(layout).linear()
        equations.softness[:] = self._softness(implicit)
        cost = self._methods.implicit_cost if implicit else self._methods.explicit_cost
        queue, per_call = new_queue(len(jobs)), int(_WORK_PER_CALL / cost) + 1
        per_call = min(per_call, self.log.steps) if self.log else per_call
        error = self._solver.stages[rosenbrock.ERROR if implicit else dormand_prince.ERROR]
        context = Context(
            parts=_NO_PARTS,
            settings=self._settings,
            segment=Segment(implicit, float(end), per_call, jobs, given, queue),
            jobs=self._jobs,
            state=self._lanes,
            solver=self._solver,
            step=LastStep._make([*lane_zeros(4), error, *lane_zeros(2, layout.rows)]),
            equations=equations,
            linear=self._linear or no_linear(),
            migrants=self._migrants_now(),
            watch=self._watch,
            series=self.environment.series(layout, sparse) if self.environment else NO_SERIES,
            rng=self._rng,
            chance=self._chance,
        )
        linker = linker_for(context)
        step = steps.fused_step if fused else steps.implicit_step if sparse else steps.explicit_step
        parts = self._optional_parts() | {"step": step}
        if self._may_rest and not implicit:
            parts["rest"] = steps.rest
        code = {name: linker.part(part) for name, part in parts.items()} | functions
        context = context._replace(parts=addresses(*map(code.get, PARTS.names or ())).view(PARTS))
        while not is_finished(queue):
            check_interrupt()
            linker.run(loop.time_loop, context)
            if self.log:
                self.log.keep(int(self._tally["logged"][0]), self.is_open)
                self._tally["logged"] = 0
        self._status[runs] = queue.status[:: layout.jobs_per_run]

    def _take_implicit_segment(self, runs: np.ndarray, end: float) -> None:
        """Long implicit steps damp even a growing oscillation, so such a segment is taken again."""
        state, first = self.state, runs * self._layout.jobs_per_run
        migrants, began = self._migrants_now(), state.time[first]
        table, tally, ledger = state.table.copy(), self._tally.copy(), migrants.ledger.copy()
        self._take_segment(runs, end, implicit=True)
        span = state.time[first] - began
        step = np.minimum(state.proposal[first], state.longest_step[first])
        # Unless something else keeps the steps short, many of them mean that nothing is at rest.
        driven = (
            len(self._settings.clock_rows)
            or self.environment is not None
            or self._settings.max_step < math.inf
        )
        suspect = ((step > span / 20) | driven) & (self._status[runs] == OK) & (span > 0)
        for k in np.flatnonzero(suspect) if not self._methods.forced else ():
            longest = min(step[k], span[k])
            fastest = fastest_growing(self._living_jacobian(runs[k]), span[k], longest)
            if fastest * longest > 3:
                jobs = self._jobs_of(runs[k : k + 1])
                state.table[:, jobs] = table[:, jobs]
                self._tally[:], migrants.ledger[:] = tally, ledger
                state.longest_step[jobs] = 1 / fastest
                if self.log:
                    self.log.forget_after(began[k])

    def _living_jacobian(self, run: int) -> Any:
        """That of the traits and the populations that are present."""
        layout, y = self._layout, self.by_patch(self.state.y)[run]
        options = {"migrant": self._migrant(), "softness": self._softness(implicit=True)}
        time = self.state.time[run * layout.jobs_per_run]
        values = frozen_at(self.values[run], time, self.replicates[run])
        matrix = Point(layout, values, self.is_open, time, **options).finite_jacobian(y)
        kept = ((y != 0) | (np.arange(len(y)) >= len(self.system.species))[:, None]).ravel()
        return matrix[kept][:, kept]

    def _migrant(self) -> float:
        """The size of a jump, or 1 if movement is smooth. The routes' weights are divided by it."""
        if not self._moving:
            return math.inf
        return (self._layout.compiled.form.jumping and self.system.migrant) or 1.0

    def _softness(self, implicit: bool) -> float:
        if self._settings.tangent_offset:
            return _TANGENT_SOFTNESS
        return min(10 * self._solver.relative[0], _SOFTEST) if implicit else 0

    def _migrants_now(self) -> Migrants:
        if self._migrants is None:
            self._migrants = self._layout.migrants(
                self.is_open,
                size=self._migrant(),
                tally=self._tally,
                flows=self.flows,
                busy=jumps.SCHEMES[self.system.jump_scheme],
                by_species=self._by_species,
                log=self.log.rows if self.log else _NO_LOG,
            )
        return self._migrants

    @property
    def status(self) -> np.ndarray:
        return _STATUSES[self._status]

    @property
    def stopped_at(self) -> float:
        """The time that a batch of one run has reached."""
        return float(self._solver.time[0])

    @property
    def jumps(self) -> int:
        return int(self._tally["jumps"][0])

    @property
    def windows(self) -> int:
        """How many times frequent jumps were drawn together."""
        return int(self._tally["windows"][0])

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """By run and time, once the runs have ended: the state, and the logarithm of its scale."""
        state, samples, log_scales = self.state, self._jobs.samples, self._jobs.log_scales
        for job, taken in enumerate(state.sampled.astype(int)):
            samples[job, taken:], log_scales[job, taken:] = state.y[:, job], state.log_scale[job]
        return self._layout.from_jobs(samples), log_scales[:: self._layout.jobs_per_run]
