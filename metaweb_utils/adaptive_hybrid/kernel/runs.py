"""Runs of the adaptive hybrid community, four at a time: extinctions and samples.

There is no test for equilibrium. The implicit steps grow tenfold each time once a run has settled,
so every run is followed to its end, and an effort that is tiny but growing is never missed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.adaptive_hybrid.kernel.foragers import Guild, GuildRates, is_varied
from metaweb_utils.adaptive_hybrid.kernel.slopes import (
    LaneCommunities,
    Rates,
    add_slopes,
    factor,
    solve,
)
from metaweb_utils.kernels import rosenbrock
from metaweb_utils.kernels.compile import higher_order, inlined, kernel
from metaweb_utils.kernels.lane_math import maximum, minimum
from metaweb_utils.kernels.lanes import WIDTH, any_lane, as_lanes, load, splat, store, where
from metaweb_utils.kernels.rosenbrock import interpolate
from metaweb_utils.kernels.solver import Queue, Solver, run_queue, start

# The logarithm of an extinct species or a missing link. No step is large enough to change it.
ABSENT = -1e30
ATTEMPTS_PER_TIME = 100.0
_BISECTIONS = 30


class Jobs(NamedTuple):
    """A batch of communities of one shape. All but `fractions` have the job as their first axis."""

    rates: Rates
    consumers: GuildRates
    plants: GuildRates  # read only if the plants have efforts
    start: np.ndarray  # the state, efforts included
    end_time: np.ndarray
    floor: np.ndarray  # the log abundance at which a species is removed
    fractions: np.ndarray  # of the end time, at which to sample; rising
    samples: np.ndarray  # result: (job, sample, leading variables of the state)


class HybridBatch(NamedTuple):
    """The jobs, and the four of them that are in the lanes."""

    jobs: Jobs
    system: LaneCommunities
    sampled: np.ndarray  # how many samples each lane has taken
    floor: np.ndarray
    loss: np.ndarray  # the fraction of the last step at which a species first fell to the floor
    lost: np.ndarray  # and that species


def new_batch(jobs: Jobs, system: LaneCommunities) -> HybridBatch:
    """A model with empty lanes."""
    return HybridBatch(jobs, system, np.zeros(WIDTH, np.int64), *np.zeros((3, WIDTH)))


@inlined
def _fill_lane(lanes: np.ndarray, lane: int, values: np.ndarray) -> None:
    for i in range(len(lanes)):
        lanes[i, lane] = values[i]


@inlined
def _begin_guild(guild: Guild | None, lane: int, given: GuildRates, job: int, logs: Any) -> None:
    if guild is None:
        return
    _fill_lane(guild.rates.benefit, lane, given.benefit[job])
    _fill_lane(guild.rates.handling, lane, given.handling[job])
    _fill_lane(guild.rates.ratio, lane, given.ratio[job])
    _fill_lane(guild.rates.adaptation, lane, given.adaptation[job])
    for link in range(len(guild.weight)):
        guild.weight[link, lane] = math.exp(logs[link])


@inlined
def _begin(model: HybridBatch, solver: Solver, lane: int, job: int) -> None:
    jobs, system = model.jobs, model.system
    _fill_lane(system.rates.growth, lane, jobs.rates.growth[job])
    _fill_lane(system.rates.competition, lane, jobs.rates.competition[job])
    _fill_lane(system.rates.effect, lane, jobs.rates.effect[job])
    _fill_lane(solver.y, lane, jobs.start[job])
    efforts = jobs.start[job, len(system.abundance) :]
    _begin_guild(system.consumers, lane, jobs.consumers, job, efforts)
    _begin_guild(system.plants, lane, jobs.plants, job, efforts[len(system.impact) :])
    model.sampled[lane], model.floor[lane] = 0, jobs.floor[job]
    start(solver, lane, jobs.end_time[job], ATTEMPTS_PER_TIME * (jobs.end_time[job] + 100))


@inlined
def _step(system: LaneCommunities, solver: Solver) -> None:
    rosenbrock.step(add_slopes, factor, solve, system, solver, False)


@higher_order
def _has_sides_of(system: LaneCommunities, n: int) -> bool:
    """Whether there are n plants and n consumers. LLVM learns only the lengths tested here."""
    plants = len(system.matrix) == n and system.matrix.shape[1] == n
    consumers = len(system.own) == n and len(system.consumers.sums) == n
    return plants and consumers and len(system.abundance) == 2 * n and len(system.impact) == n * n


@higher_order
def _advance(model: HybridBatch, solver: Solver) -> None:
    system = model.system
    # The same call in each branch, but LLVM compiles it knowing the condition: it drops the unused
    # tables, and unrolls short rows. Each branch adds some seconds to the compilation.
    if is_varied(system.consumers):  # noqa: SIM114
        _step(system, solver)
    elif _has_sides_of(system, 10):  # noqa: SIM114 (the paper's N = 20)
        _step(system, solver)
    elif len(system.matrix) < 8 and _has_sides_of(system, len(system.matrix)):
        _step(system, solver)
    else:
        _step(system, solver)
    loss, lost = splat(math.inf), splat(-1.0)
    for i in range(len(model.system.abundance)):
        fraction = _crossing(solver, i, load(model.floor))
        loss, lost = minimum(fraction, loss), where(fraction < loss, i, lost)
    store(model.loss, loss)
    store(model.lost, lost)


@inlined
def _crossing(solver: Solver, i: int, floor: Any) -> Any:
    """The fraction of the last step at which species i fell to the floor, or infinity."""
    before, after = as_lanes(solver.previous)[i], as_lanes(solver.y)[i]
    present = (before > ABSENT) & (floor > ABSENT) & (load(solver.moved) > 0)
    if not any_lane(present):
        return splat(math.inf)
    # It may dip and recover within a step: look at the bottom of a parabola through three points.
    bend = 2 * (before + after) - 4 * interpolate(solver, i, splat(0.5))
    bottom = minimum(maximum(0.5 - 0.5 * (after - before) / bend, 0.0), 1.0)
    dips = present & (bend > 0) & (bottom > 0) & (bottom < 1)
    if any_lane(dips):
        dips &= interpolate(solver, i, bottom) < floor
    falls = dips | (present & (after < floor))
    if not any_lane(falls):
        return splat(math.inf)
    early, late = splat(0.0), where(dips, bottom, 1.0)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (early + late)
        under = interpolate(solver, i, middle) < floor
        early, late = where(under, early, middle), where(under, middle, late)
    return where(falls, late, math.inf)


@inlined
def _observe(model: HybridBatch, solver: Solver, lane: int, job: int) -> bool:
    jobs, moved, loss = model.jobs, solver.moved[lane], model.loss[lane]
    samples, end_time, reached = jobs.samples[job], jobs.end_time[job], solver.time[lane]
    now = reached - (1 - min(loss, 1.0)) * moved
    if loss <= 1:  # the run goes on from the extinction
        for i in range(len(solver.y)):
            solver.y[i, lane] = interpolate(solver, i, splat(loss))[lane]
        solver.y[int(model.lost[lane]), lane] = ABSENT
        solver.time[lane] = now

    while model.sampled[lane] < len(samples):
        sample = model.sampled[lane]
        time = jobs.fractions[sample] * end_time
        if time > now:
            break
        fraction = splat(1 - (reached - time) / moved)
        for i in range(samples.shape[1]):
            last = solver.y[i, lane]
            samples[sample, i] = last if time == now else interpolate(solver, i, fraction)[lane]
        model.sampled[lane] += 1
    return now >= end_time


@inlined
def _run(model: HybridBatch, solver: Solver, queue: Queue, steps: int) -> bool:
    return run_queue(_begin, _advance, _observe, model, solver, queue, steps)


@kernel
def run(model: HybridBatch, solver: Solver, queue: Queue, steps: int) -> bool:
    """Take up to `steps` steps, and say whether every job has ended."""
    return _run(model, solver, queue, steps)
