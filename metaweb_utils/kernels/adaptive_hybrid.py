"""The adaptive hybrid community of Mougi (2016), four communities at a time.

The state holds logarithms: of the plants' abundances, of the consumers', and then of a dense
consumer x plant table of efforts. An effort can fall to 1e-50 and return, which only a logarithm
follows faithfully. Without adaptation the table is constant, and is left out of the state.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels.compile import kernel, routine
from metaweb_utils.kernels.dormand_prince import interpolate, step
from metaweb_utils.kernels.driver import Queue, run_queue
from metaweb_utils.kernels.lane_math import exp
from metaweb_utils.kernels.lanes import WIDTH, as_lanes, lane_zeros, load, splat, where
from metaweb_utils.kernels.solver import Solver, restart, start

# The logarithm of an extinct species or a missing link. No step is large enough to change it.
ABSENT = -1e30
ATTEMPTS_PER_TIME = 1000.0

# The early stop: see `_has_settled`.
WINDOW = 50.0
STEADY_DRIFT = 1e-6
STEADY_SLOPE = 1e-4
STEADY_CHANGE = 5e-3
LOG_NEGLIGIBLE = math.log(1e-5)


class Rates(NamedTuple):
    """The constants of the equations. Jobs add a first axis to each, and lanes a last."""

    growth: np.ndarray  # r
    competition: np.ndarray  # c, with s on the diagonal
    benefit: np.ndarray  # g u, consumer x plant
    handling: np.ndarray  # h u
    effect: np.ndarray  # on the plant: g u from a mutualist, -u from an antagonist
    adaptation: np.ndarray  # G
    total_fitness: np.ndarray  # 1 if efforts climb dX/dt, 0 if the per-capita rate


class Jobs(NamedTuple):
    """A batch of communities of one shape. All but `fractions` have the job as their first axis."""

    rates: Rates
    start: np.ndarray  # the state, efforts included
    end_time: np.ndarray
    log_threshold: np.ndarray
    removes: np.ndarray
    stops_early: np.ndarray
    fractions: np.ndarray  # of the end time, at which to sample; rising
    samples: np.ndarray  # result: (job, sample, leading variables of the state)


class Model(NamedTuple):
    """The jobs, and the four of them that are in the lanes."""

    jobs: Jobs
    rates: Rates
    abundance: np.ndarray
    weight: np.ndarray  # efforts, before they are scaled to sum to one
    sampled: np.ndarray  # how many samples each lane has taken
    checked_state: np.ndarray  # (lane, variable), at the last check for an early stop
    checked_time: np.ndarray


def new_model(jobs: Jobs) -> Model:
    """Empty lanes for these jobs."""
    rates = Rates._make(lane_zeros(*table.shape[1:]) for table in jobs.rates)
    return Model(
        jobs,
        rates,
        abundance=lane_zeros(len(rates.growth)),
        weight=lane_zeros(*rates.benefit.shape[:2]),
        sampled=np.zeros(WIDTH, np.int64),
        checked_state=np.zeros((WIDTH, jobs.start.shape[1])),
        checked_time=np.zeros(WIDTH),
    )


@routine
def _slopes(model: Model, y: Any, dy: Any) -> None:
    """Per-capita rates of change of every abundance and effort."""
    rates = model.rates
    growth, competition = as_lanes(rates.growth), as_lanes(rates.competition)
    benefit, handling = as_lanes(rates.benefit), as_lanes(rates.handling)
    effect, x, weight = as_lanes(rates.effect), as_lanes(model.abundance), as_lanes(model.weight)
    n_consumers, n_plants = weight.shape
    adapts = len(y) > len(x)

    for i in range(len(x)):
        x[i] = exp(y[i])
    if adapts:
        log_weight, weights = y[len(x) :], weight.reshape(weight.size)
        for link in range(len(weights)):
            weights[link] = exp(log_weight[link])

    for j in range(n_plants):
        rate = growth[j]
        for k in range(n_plants):
            rate -= competition[j, k] * x[k]
        dy[j] = rate

    for i in range(n_consumers):
        total, intake, busy = splat(1e-300), splat(0.0), splat(0.0)
        for j in range(n_plants):
            total += weight[i, j]
            intake += benefit[i, j] * (weight[i, j] * x[j])
            busy += handling[i, j] * (weight[i, j] * x[j])
        intake /= total  # the sum of g u a X
        saturation = 1 + busy / total  # D
        consumer = x[n_plants + i]
        dy[n_plants + i] = growth[n_plants + i] - consumer + intake / saturation
        pressure = consumer / (total + busy)
        for j in range(n_plants):
            dy[j] += effect[i, j] * weight[i, j] * pressure
        if adapts:
            # The gradient is X (g u D - h u intake) / D^2, and its mean is intake / D^2.
            speed = load(rates.adaptation) * where(load(rates.total_fitness) > 0, consumer, 1.0)
            speed /= saturation * saturation
            shift = dy[len(x) + i * n_plants :]
            for j in range(n_plants):
                gradient = x[j] * (benefit[i, j] * saturation - handling[i, j] * intake)
                shift[j] = speed * (gradient - intake)


@routine
def _fill_lane(lanes: np.ndarray, lane: int, tables: np.ndarray) -> None:
    for j in range(tables.shape[0]):
        for k in range(tables.shape[1]):
            lanes[j, k, lane] = tables[j, k]


@routine
def _begin(model: Model, solver: Solver, lane: int, job: int) -> None:
    jobs, rates, given = model.jobs, model.rates, model.jobs.rates
    _fill_lane(rates.competition, lane, given.competition[job])
    _fill_lane(rates.benefit, lane, given.benefit[job])
    _fill_lane(rates.handling, lane, given.handling[job])
    _fill_lane(rates.effect, lane, given.effect[job])
    rates.adaptation[lane] = given.adaptation[job]
    rates.total_fitness[lane] = given.total_fitness[job]
    n_species, n_plants = len(rates.growth), len(rates.competition)
    for i in range(n_species):
        rates.growth[i, lane] = given.growth[job, i]
    for i in range(len(solver.y)):
        solver.y[i, lane] = model.checked_state[lane, i] = jobs.start[job, i]
    for i in range(n_species - n_plants):
        for j in range(n_plants):
            model.weight[i, j, lane] = math.exp(jobs.start[job, n_species + i * n_plants + j])
    model.sampled[lane], model.checked_time[lane] = 0, 0.0
    start(solver, lane, jobs.end_time[job], ATTEMPTS_PER_TIME * (jobs.end_time[job] + 100))


@routine
def _advance(model: Model, solver: Solver) -> None:
    step(_slopes, model, solver, False)


@routine
def _observe(model: Model, solver: Solver, lane: int, job: int) -> bool:
    jobs, now = model.jobs, solver.time[lane]
    done = now >= jobs.end_time[job]
    if jobs.removes[job]:
        _remove_rare(solver, lane, len(model.abundance), jobs.log_threshold[job])
    if jobs.stops_early[job] and now >= model.checked_time[lane] + WINDOW:
        done |= _has_settled(model, solver, lane, job)
        model.checked_time[lane] = now
        for i in range(len(solver.y)):
            model.checked_state[lane, i] = solver.y[i, lane]

    samples = jobs.samples[job]
    while model.sampled[lane] < len(samples):
        sample = model.sampled[lane]
        ago = now - jobs.fractions[sample] * jobs.end_time[job]
        if ago > 0:
            fraction = splat(1 - ago / solver.moved[lane])
            for i in range(samples.shape[1]):
                samples[sample, i] = interpolate(solver, i, fraction)[lane]
        elif done:
            for i in range(samples.shape[1]):
                samples[sample, i] = solver.y[i, lane]
        else:
            break
        model.sampled[lane] += 1
    return done


@routine
def _remove_rare(solver: Solver, lane: int, n_species: int, log_threshold: float) -> None:
    """Remove each species that was under the threshold at some time in the last step."""
    for i in range(n_species):
        lowest = solver.y[i, lane]
        if ABSENT < lowest < log_threshold + 1:
            before, after = solver.stages[0, i, lane], solver.stages[6, i, lane]
            if before < 0 < after:
                lowest = interpolate(solver, i, splat(before / (before - after)))[lane]
            if min(lowest, solver.y[i, lane]) < log_threshold:
                solver.y[i, lane] = ABSENT
                restart(solver, lane)


@routine
def _has_settled(model: Model, solver: Solver, lane: int, job: int) -> bool:
    """Whether every variable is either steady, or negligible until the end time.

    Steady means no drift over the last window and no slope now, which a cycle cannot fake.
    Negligible means that it would stay so even if it grew twice as fast as it does.
    """
    now, log_threshold = solver.time[lane], model.jobs.log_threshold[job]
    left, window = model.jobs.end_time[job] - now, now - model.checked_time[lane]
    for i in range(len(solver.y)):
        value, slope = solver.y[i, lane], solver.stages[6, i, lane]
        drift = (value - model.checked_state[lane, i]) / window
        steady = abs(drift) < STEADY_DRIFT and abs(drift) * left < STEADY_CHANGE
        steady &= abs(slope) < STEADY_SLOPE
        ceiling = LOG_NEGLIGIBLE
        if i < len(model.abundance):
            steady &= abs(value - log_threshold) > 2 * STEADY_CHANGE
            ceiling = min(ceiling, log_threshold) - 2
        if not (steady or value + 2 * max(drift, slope, 0.0) * left < ceiling):
            return False
    return True


@routine
def _run(model: Model, solver: Solver, queue: Queue, steps: int) -> bool:
    return run_queue(_begin, _advance, _observe, model, solver, queue, steps)


@kernel
def run(model: Model, solver: Solver, queue: Queue, steps: int) -> bool:
    """Take up to `steps` steps, and say whether every job has ended."""
    return _run(model, solver, queue, steps)
