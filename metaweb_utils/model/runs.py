"""Follows a batch of runs from event to event, in segments that the time loop takes."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels import dormand_prince, rosenbrock, solver
from metaweb_utils.kernels.calls import addresses, generator_address, linker_for
from metaweb_utils.kernels.compile import announce_compilation
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.kernels.solver import FIRST_STEP, OK, TOO_MANY_STEPS
from metaweb_utils.kernels.tracing.machine_code import Function
from metaweb_utils.model.jacobian import Point, sparsity_of
from metaweb_utils.model.kernel import chance, dense_output, jumps, loop, rarity, steps
from metaweb_utils.model.kernel.context import PARTS, Context, LastStep, Migrants, Series, new_state
from metaweb_utils.model.kernel.statuses import STATUSES
from metaweb_utils.model.layout import Layout, laid_out
from metaweb_utils.model.methods import Methods, fastest_growing
from metaweb_utils.model.starts import Past, draws_of
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Values
from metaweb_utils.model.varying import Environment, frozen_at
from metaweb_utils.sweep.limits import check_memory
from metaweb_utils.sweep.measures import check_interrupt

_WORK_PER_CALL = 3e8  # about a tenth of a second, after which Ctrl-C is heard
_SOFTEST, _TANGENT_SOFTNESS = 1e-4, 1e-5  # see `safeguards`
_DEEPEST_DIP = 1e-3  # errors stay relative down to this share of the threshold
_NO_DRAWS = np.random.default_rng(0)
_STATUSES = np.array(STATUSES)
_IN_SOLVER = "y", "time", "proposal", "last_error", "floor"  # what it shares with a RunState
_LOG_ROWS = 2**16
_BYTES_PER_MOVE = 200  # with the copies that a result needs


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


class JumpLog:
    """Every move that migrants made. The loop's `rows` must be kept after every `steps` steps."""

    def __init__(self, layout: Layout) -> None:
        # A quiet route's migrants get a row each, but it has a quarter of one on average.
        per_step = 2 * len(layout.dynamics.jumpers) * len(layout.source) + 64
        self.steps = max(1, _LOG_ROWS // per_step)
        self.rows = np.empty((self.steps * per_step, len(jumps.LOG_COLUMNS)))
        self._kept, self._count = [self.rows[:0]], 0

    def keep(self, count: int) -> None:
        """Take this many new rows."""
        if count:
            self._kept.append(self.rows[:count].copy())
            self._count += count
            mend = "shorten the run, or make the migrants larger"
            check_memory(self._count * _BYTES_PER_MOVE, "log_jumps", mend)

    def forget_after(self, time: float) -> None:
        """Drop the moves of a segment that is taken again."""
        while len(self._kept) > 1 and self._kept[-1][0, 0] > time:
            self._count -= len(self._kept.pop())

    def columns(self) -> dict[str, np.ndarray]:
        """Each move's time, species, source, target, count of migrants and abundance."""
        time, *whole, abundance = np.concatenate(self._kept).T
        columns = time, *(column.astype(int) for column in whole), abundance
        return dict(zip(jumps.LOG_COLUMNS, columns, strict=True))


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
        self.times, self.past, self._observer = times, past, observer
        self.history = [(start_time, values)]  # the values that held from each event on
        self.replicates: list[Any] = list(replicates) or [None] * len(values)
        changing = [each for each in (*values, *later) if each.varying]
        environment = Environment(changing, self.replicates, times) if changing else None
        self._environment, self.varied = environment, environment.sampled if environment else {}
        form = system.form(linearised.tangent, watch, environment.ramps if environment else ())
        self._layout = layout = laid_out(form, system.landscape, system.distances)
        # Between two kicks of chance, an implicit step could be no longer than an explicit one.
        method = "explicit" if system.variance else method
        self._methods = Methods(layout, len(values), start_time, duration, method)
        self._status, self._now = np.zeros(len(values), int), start_time
        self._stopped = np.zeros(len(values), bool)
        self._may_rest = may_rest and not (len(layout.clock_rows) or changing or system.variance)

        self.log = JumpLog(layout) if log_jumps else None
        rng = rng or (draws_of(replicates[0], "events", past) if form.jumping else _NO_DRAWS)
        self._migrants = self._new_migrants(moving, by_species, rng)
        # What the jumps carried, and how many there were: see `Migrants`.
        self.flows, self.tally = self._migrants.flows, self._migrants.tally[0]
        kicks = [draws_of(each, "chance", past) for each in replicates] if system.variance else []

        shape = layout.rows, burn_in < math.inf, observer.rows if observer else 0
        self.state = state = new_state(len(values) * layout.jobs_per_run, *shape)
        state.steps_left[:], state.longest_step[:] = self._methods.segment[0], max_step
        state.time[:], state.next_sample[:] = start_time, times[0] if len(times) else math.inf
        longest_cell = (duration - start_time) / chance.LEAST_CELLS
        if system.variance:
            longest_cell /= 2 ** max(0, math.ceil(math.log2(max(longest_cell / max_step, 1))))
            state.cell[:] = chance.FIRST_CELL
            state.next_kick[:] = start_time + chance.FIRST_CELL * longest_cell / 2

        # The threshold and the absolute tolerance of each variable, and then of each row.
        count, n_species = layout.dynamics.n_variables, len(system.species)
        threshold, absolute = np.zeros(count), np.full(count, float(tolerance))
        threshold[:n_species] = system.threshold
        threshold[linearised.variables] = 0
        absolute[:n_species] *= _DEEPEST_DIP * threshold[:n_species]
        if layout.dynamics.hazard >= 0:  # one jump in countless ones is not worth a shorter step
            countless = 1e-4 * starts[:, :n_species].max() / (system.migrant or 1)
            absolute[layout.dynamics.hazard] *= max(countless, 1)
        of_row, lanes = np.arange(layout.rows) % count, new_state(WIDTH, *shape)
        threshold, stages = threshold[of_row], rosenbrock.LENGTH + 1
        stepper = solver.new_solver(layout.rows, absolute[of_row], tolerance * relative, stages)
        self._context = Context(
            lanes_are_patches=layout.lanes_are_patches,
            burn_in=float(burn_in),
            interval=system.threshold_interval,
            begin=float(start_time),
            longest_cell=longest_cell,
            max_step=float(max_step),
            shortest=min(1e-7, 1e-9 * (duration - start_time)),
            populations=layout.rows_of(np.arange(n_species)),
            threshold=threshold,
            tangent_offset=len(system.variables) * linearised.tangent,
            watched=np.maximum(rarity.NEAR_THRESHOLD * threshold, rarity.UNDERFLOW),
            clock_rows=layout.clock_rows,
            landmark_rows=layout.landmark_rows,
            rescaled=layout.rows_of(linearised.variables),
            scale=linearised.scale,
            times=np.concatenate([times, [math.inf]]),
            rng=generator_address(rng),
            chance=generator_address(*kicks),
            all_states=state.table,
            samples=np.zeros((len(state.time), len(times), layout.rows + 1)),
            in_lane=np.zeros(WIDTH, np.int64),
            state=lanes,
            solver=stepper._replace(**{name: getattr(lanes, name) for name in _IN_SOLVER}),
            migrants=self._migrants,
            curves=lane_zeros(len(layout.landmark_rows), 5),
            box=lane_zeros(2 * layout.rows if len(layout.landmark_rows) else 0),
        )
        self.set_state(starts)

    def _needed_parts(self, implicit: bool) -> dict[str, Any]:
        """The optional parts of the time loop that a segment calls. No other is compiled."""
        context, dying = self._context, self._context.threshold.any()
        jumping = self._migrants.hazard >= 0 and self._migrants.size < math.inf
        needed = {
            dense_output.take_samples: context.times[0] < self._methods.duration,
            dense_output.keep_statistics: context.burn_in < math.inf,
            dense_output.find_landmark: len(context.landmark_rows),
            dense_output.go_back: dying or jumping,
            rarity.find_extinction: dying,
            rarity.rescale: len(context.rescaled),
            jumps.find_jump: jumping,
            jumps.jump: jumping,
            chance.kick: self.system.variance,
            steps.rest: self._may_rest and not implicit,
            loop.follow_series: self._environment,
            loop.check_movement: self.system.movement,
        }
        parts = {part.__name__: part for part, is_needed in needed.items() if is_needed}
        return parts | {"observe": self._observer.part} if self._observer else parts

    def _new_migrants(self, moving: bool, by_species: bool, rng: np.random.Generator) -> Migrants:
        layout, dynamics, system = self._layout, self._layout.dynamics, self.system
        jumping, tally = dynamics.hazard >= 0, np.zeros(1, jumps.TALLY)
        tally["due"] = math.inf
        tally["wait"] = rng.standard_exponential() if jumping and moving else 0
        return Migrants(
            size=((layout.form.jumping and system.migrant) or 1.0) if moving else math.inf,
            hazard=dynamics.hazard,
            species=np.array(dynamics.jumpers, np.int64),
            arrives=np.array(dynamics.arriving, bool),
            rates=lane_zeros(len(layout.routes), len(dynamics.jumpers)),
            ledger=lane_zeros(3, len(layout.routes), len(dynamics.jumpers)),
            most_outlets=int(np.bincount(layout.source).max()) if dynamics.routed else 1,
            arrivals=lane_zeros(layout.rows * jumping),
            tables=jumps.alias_tables() if jumping else np.empty((0, 0), np.uint32),
            tally=tally,
            flows=np.zeros((2, len(system.species))),
            busy=jumps.SCHEMES[system.jump_scheme],
            by_species=by_species,
            log=self.log.rows if self.log else np.empty((0, 0)),
        )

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
        gone[(y > 0) & (y >= self._context.threshold[:, None])] = np.nan
        state.underflowed[y != 0], state.emptied[y == 0] = 0, 1
        state.proposal[:] = FIRST_STEP

    def set_values(self, values: list[Values]) -> None:
        self.values = values
        self.history.append((self._now, values))

    def destroy(self, patches: list[int]) -> None:
        self.is_open[patches] = False
        self._migrants.ledger[:] = 0  # no jump is owed along a route that has closed

    def stop(self, runs: np.ndarray) -> None:
        """Leave these runs where they are, while the others go on."""
        self._stopped[runs] = True

    def check_threshold(self) -> None:
        """Apply the threshold now."""
        y, threshold = self.state.y, self._context.threshold[:, None]
        if threshold.any():
            self.set_state(self.by_patch(np.where((y < threshold) & (threshold > 0), 0, y)))

    def advance(self, end: float) -> None:
        """Run until this time."""
        state, methods, first = self.state, self._methods, slice(0, None, self._layout.jobs_per_run)
        if self._environment:
            self._environment.prepare(self.values, self._now, end)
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
        layout, context, jobs = self._layout, self._context, self._jobs_of(runs)
        fused, size = layout.dynamics.fused(implicit), self._migrants.size
        sparse = implicit and fused is None
        equations, given = layout.inputs(self.is_open, tuple(self.values), size, sparse)
        functions = {"fused_step": fused, "observed": self._observer and self._observer.function}
        scratch = max((function.scratch for function in functions.values() if function), default=0)
        if scratch > len(equations.scratch):
            equations = equations._replace(scratch=lane_zeros(scratch))
        equations.softness[:] = self._softness(implicit)
        if sparse and not len(context.linear.vector):
            self._context = context = context._replace(linear=sparsity_of(layout).linear())
        cost = self._methods.implicit_cost if implicit else self._methods.explicit_cost
        per_call = int(_WORK_PER_CALL / cost) + 1
        error = context.solver.stages[rosenbrock.ERROR if implicit else dormand_prince.ERROR]
        context = context._replace(
            implicit=implicit,
            end=float(end),
            steps_per_call=min(per_call, self.log.steps) if self.log else per_call,
            jobs=jobs,
            all_given=given,
            series=self._environment.series(layout, sparse) if self._environment else Series(),
            queue=solver.new_queue(len(jobs)),
            step=LastStep._make([*lane_zeros(4), error, *lane_zeros(2, layout.rows)]),
            equations=equations,
        )
        step = steps.fused_step if fused else steps.implicit_step if sparse else steps.explicit_step
        linker, parts = linker_for(context), self._needed_parts(implicit) | {"step": step}
        code = {name: linker.part(part) for name, part in parts.items()} | functions
        context = context._replace(parts=addresses(*map(code.get, PARTS.names or ())).view(PARTS))
        while not solver.is_finished(context.queue):
            check_interrupt()
            linker.run(loop.time_loop, context)
            if self.log:
                self.log.keep(int(self.tally["logged"]))
                self.tally["logged"] = 0
        self._status[runs] = context.queue.status[:: layout.jobs_per_run]

    def _take_implicit_segment(self, runs: np.ndarray, end: float) -> None:
        """Long implicit steps damp even a growing oscillation, so such a segment is taken again."""
        state, context, migrants = self.state, self._context, self._migrants
        first = runs * self._layout.jobs_per_run
        table, *counts = map(np.copy, (state.table, migrants.tally, migrants.ledger, self.flows))
        began = state.time[first]
        self._take_segment(runs, end, implicit=True)
        span = state.time[first] - began
        step = np.minimum(state.proposal[first], state.longest_step[first])
        # Unless something else keeps the steps short, many of them mean that nothing is at rest.
        driven = bool(len(context.clock_rows) or self._environment or context.max_step < math.inf)
        suspect = ((step > span / 20) | driven) & (self._status[runs] == OK) & (span > 0)
        for k in np.flatnonzero(suspect) if not self._methods.forced else ():
            longest = min(step[k], span[k])
            fastest = fastest_growing(self._living_jacobian(runs[k]), span[k], longest)
            if fastest * longest > 3:
                jobs = self._jobs_of(runs[k : k + 1])
                state.table[:, jobs] = table[:, jobs]
                migrants.tally[:], migrants.ledger[:], self.flows[:] = counts
                state.longest_step[jobs] = 1 / fastest
                if self.log:
                    self.log.forget_after(began[k])

    def _living_jacobian(self, run: int) -> Any:
        """That of the traits and the populations that are present."""
        y, time = self.by_patch(self.state.y)[run], self.state.time[run * self._layout.jobs_per_run]
        values = frozen_at(self.values[run], time, self.replicates[run])
        size, softness = self._migrants.size, self._softness(implicit=True)
        point = Point(self._layout, self.is_open, values, time, size, softness)
        kept = ((y != 0) | (np.arange(len(y)) >= len(self.system.species))[:, None]).ravel()
        return point.finite_jacobian(y)[kept][:, kept]

    def _softness(self, implicit: bool) -> float:
        if self._context.tangent_offset:
            return _TANGENT_SOFTNESS
        return min(10 * self._context.solver.relative[0], _SOFTEST) if implicit else 0

    @property
    def status(self) -> np.ndarray:
        return _STATUSES[self._status]

    @property
    def stopped_at(self) -> float:
        """The time that a batch of one run has reached."""
        return float(self._context.solver.time[0])

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """By run and time, once the runs have ended: the state, and the logarithm of its scale."""
        state, samples = self.state, self._context.samples
        for job, taken in enumerate(state.sampled.astype(int)):
            samples[job, taken:, :-1] = state.y[:, job]
            samples[job, taken:, -1] = state.log_scale[job]
        return self._layout.from_jobs(samples), samples[:: self._layout.jobs_per_run, :, -1]
