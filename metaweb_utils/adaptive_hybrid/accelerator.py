"""The accelerator: `equations.py` as a kernel that runs four communities at a time.

Its state is that of `equations.py`, with the abundances in logarithms too. Without adaptation the
efforts are constant, and are left out. Tables of links are flat, one forager after another.

A forager's efforts a_j reach its growth W only through sums over its partners j:

    S_s = Σ_j a_j rate_sj X_j        D = 1 + Σ_s c_s S_s        W = S_0 / D

In general there are two sums, whose rates are g u and h u, with c = (0, 1). Where h / g is the same
for every link, as in the paper, the first sum is enough, with c = h / g.

Abundances settle within a few time units and efforts over hundreds, so the steps are implicit. Each
solves (shift - J) change = push, but J is never formed. A forager's efforts are eliminated by
solving for its sums, and then each consumer is, which leaves one dense plant x plant matrix.

There is no test for equilibrium. The steps grow tenfold each time once a run has settled, so every
run is followed to its end, and an effort that is tiny but growing is never missed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels import rosenbrock
from metaweb_utils.kernels.compile import higher_order, inlined, kernel
from metaweb_utils.kernels.lane_math import exp, maximum, minimum
from metaweb_utils.kernels.lanes import any_lane, as_lanes, lane_zeros, load, splat, store, where
from metaweb_utils.kernels.rosenbrock import interpolate, invert
from metaweb_utils.kernels.solver import Queue, Solver, run_queue, start

# The logarithm of an extinct species or a missing link. No step is large enough to change it.
ABSENT = -1e30
# Anything smaller acts as zero, though its logarithm is still followed. Products of such numbers
# would be subnormal, which many processors handle a hundred times more slowly.
LOG_NOTHING = -200.0
_UNFELT = 1e-18  # a term of the Jacobian that rounding would lose
_ATTEMPTS_PER_TIME = 100.0
_BISECTIONS = 30
# Columns of `Guild.sums`: S and dW/dS now. Then dW/dS and d(shared)/dS where the step began.
_SUM, _GRADIENT, _ON_GROWTH, _ON_SHARED = range(4)


class Guild(NamedTuple):
    """Adaptive foragers: their constants, and what `_forage` and `_linearise` found.

    A link's log(a / D) changes as its log weight does, plus a part that is *shared* by its forager.
    """

    rates: np.ndarray  # (sum, link)
    handling: np.ndarray  # c, for each sum
    adaptation: np.ndarray  # G, for each forager
    weight: np.ndarray  # the efforts, before they are scaled to sum to one
    scale: np.ndarray  # 1 / each forager's total weight
    free: np.ndarray  # 1 / D
    sums: np.ndarray  # (sum, forager, column)
    effort: np.ndarray  # a, where the step began
    pull: np.ndarray  # the direct change of a log weight, per change of the partner's log X
    feedback: np.ndarray  # (sum, link): the change of a log weight, per change of a sum
    by_weight: np.ndarray  # (sum, link): the change of a sum, per change of a log weight
    by_partner: np.ndarray  # the same per change of a partner's log X; both include the feedback
    change: np.ndarray  # room for the changes of one forager's sums


class Communities(NamedTuple):
    """Four communities: their constants, and what `_add_slopes` and `_factor` last found."""

    growth: np.ndarray  # r
    competition: np.ndarray  # c, with s on the diagonal; flat
    effect: np.ndarray  # on the plant: g u from a mutualist, -u from an antagonist; flat
    guilds: tuple[Guild, ...]  # the consumers, and then the plants if they have efforts too
    abundance: np.ndarray
    impact: np.ndarray  # each link's term in its plant's growth rate
    own: np.ndarray  # change of each consumer's log abundance, per push on it
    matrix: np.ndarray  # the inverse of the plant x plant matrix
    span: np.ndarray  # 1 / shift
    by_plant: np.ndarray  # room to work in
    by_consumer: np.ndarray


class Jobs(NamedTuple):
    """Communities of one shape, which are the jobs, and the four of them that are in the lanes."""

    constants: np.ndarray  # (job, constant)
    start: np.ndarray  # (job, variable)
    end_time: np.ndarray
    fractions: np.ndarray  # of the end time, at which to sample; rising
    samples: np.ndarray  # the result: (job, sample, leading variables of the state)
    lanes: np.ndarray  # (constant, lane); `floor` and the system's constants are views of it
    floor: np.ndarray  # the log abundance at which a species is removed
    system: Communities
    sampled: np.ndarray  # how many samples each lane has taken
    loss: np.ndarray  # the fraction of the last step at which a species first fell to the floor
    lost: np.ndarray  # and that species


def new_system(growth: Any, competition: Any, effect: Any, *more: Any) -> Communities:
    """Communities whose constants are these lanes. Each guild has four, the first of its fields."""
    guilds = tuple(_new_guild(*more[k : k + 4]) for k in range(0, len(more), 4))
    n_consumers, n = len(guilds[0].scale), len(growth) - len(guilds[0].scale)
    shapes: Any = [len(growth)], [len(effect)], [n_consumers], [n, n], [], [n], [n_consumers]
    return Communities(growth, competition, effect, guilds, *(lane_zeros(*x) for x in shapes))


def _new_guild(*constants: np.ndarray) -> Guild:
    (n_sums, n_links, _), n_foragers = constants[0].shape, len(constants[2])
    by_forager = *lane_zeros(2, n_foragers), lane_zeros(n_sums, n_foragers, 4)
    by_link = *lane_zeros(2, n_links), *lane_zeros(3, n_sums, n_links)
    return Guild._make([*constants, *by_forager, *by_link, lane_zeros(n_sums)])


@inlined
def at(i: int, j: int, n: int) -> Any:
    """Entry (i, j) of a flat table with rows of n. Unsigned, so numba tests for no wrap-around."""
    return np.uintp(i * n + j)


@inlined
def _n_sums(guild: Guild) -> int:
    """Written so that LLVM knows there are one or two, and unrolls the loops over them."""
    return 2 if len(guild.handling) > 1 else 1


@inlined
def _exponentiate(logarithms: Any, values: Any) -> None:
    for i in range(len(logarithms)):
        values[i] = where(logarithms[i] < LOG_NOTHING, 0.0, exp(logarithms[i]))


@inlined
def _dot(first: Any, second: Any, i: int, n: int) -> Any:
    """The product of row i of two flat tables."""
    total = splat(0.0)
    for j in range(n):
        total += first[at(i, j, n)] * second[at(i, j, n)]
    return total


@inlined
def _forage(guild: Guild, log_weight: Any, x: Any, growth: Any, log_weight_slope: Any) -> None:
    """`equations.forage`, given the partners' abundances x. It adds to the last two arguments."""
    rates, handling, sums = as_lanes(guild.rates), as_lanes(guild.handling), as_lanes(guild.sums)
    weight, scale, n = as_lanes(guild.weight), as_lanes(guild.scale), len(x)
    _exponentiate(log_weight, weight)
    for i in range(len(scale)):
        for s in range(_n_sums(guild)):
            total, weighted = splat(1e-300), splat(0.0)
            for j in range(n):
                total += weight[at(i, j, n)]
                weighted += rates[s, at(i, j, n)] * x[j] * weight[at(i, j, n)]
            scale[i], sums[s, i, _SUM] = total, weighted
    for i in range(len(scale)):  # apart, so that no sum waits for a division
        scale[i], saturation = 1 / scale[i], splat(1.0)
        for s in range(_n_sums(guild)):
            sums[s, i, _SUM] *= scale[i]
            saturation += handling[s] * sums[s, i, _SUM]
        free = as_lanes(guild.free)[i] = 1 / saturation
        fed = sums[0, i, _SUM] * free
        growth[i] += fed
        for s in range(_n_sums(guild)):
            sums[s, i, _GRADIENT] = ((1.0 if s == 0 else 0.0) - fed * handling[s]) * free
    for i in range(len(scale) if len(log_weight) else 0):
        for s in range(_n_sums(guild)):
            speed, mean = as_lanes(guild.adaptation)[i] * sums[s, i, _GRADIENT], sums[s, i, _SUM]
            for j in range(n):
                log_weight_slope[at(i, j, n)] += speed * (rates[s, at(i, j, n)] * x[j] - mean)


@inlined
def _linearise(guild: Guild, i: int, x: Any, span: Any) -> None:
    """Prepare forager i's part of the linear equations. `span` is 1 / shift."""
    rates, handling, sums = as_lanes(guild.rates), as_lanes(guild.handling), as_lanes(guild.sums)
    feedback, by_weight = as_lanes(guild.feedback), as_lanes(guild.by_weight)
    by_partner, free, n = as_lanes(guild.by_partner), as_lanes(guild.free)[i], len(x)
    speed = as_lanes(guild.adaptation)[i] * span
    for j in range(n):
        k = at(i, j, n)
        # The link's dW/da, how far that is above the mean, and its own D as a multiple of the mean.
        gain, advantage, burden = splat(0.0), splat(0.0), splat(1.0)
        for s in range(_n_sums(guild)):
            worth, mean, gradient = rates[s, k] * x[j], sums[s, i, _SUM], sums[s, i, _GRADIENT]
            gain += gradient * worth
            advantage += gradient * (worth - mean)
            burden += handling[s] * free * (worth - mean)
        effort, pull = as_lanes(guild.weight)[k] * as_lanes(guild.scale)[i], speed * gain
        for s in range(_n_sums(guild)):
            worth, mean, gradient = rates[s, k] * x[j], sums[s, i, _SUM], sums[s, i, _GRADIENT]
            feedback[s, k] = -speed * (gradient * burden + handling[s] * free * advantage)
            by_weight[s, k] = effort * (worth - mean)
            by_partner[s, k] = effort * (worth + (worth - mean) * pull)
        as_lanes(guild.effort)[k], as_lanes(guild.pull)[k] = effort, pull

    # Each sum moves the weights, which move the sums. Close those loops one at a time.
    for s in range(_n_sums(guild)):
        sums[s, i, _ON_GROWTH] = sums[s, i, _GRADIENT]
        sums[s, i, _ON_SHARED] = speed * sums[s, i, _GRADIENT] - handling[s] * free
        damping = 1 / (1 - _dot(by_weight[s], feedback[s], i, n))
        for j in range(n):
            by_weight[s, at(i, j, n)] *= damping
            by_partner[s, at(i, j, n)] *= damping
        if _n_sums(guild) == 2:
            echo = _dot(by_weight[1 - s], feedback[s], i, n)
            for j in range(n):
                by_weight[1 - s, at(i, j, n)] += echo * by_weight[s, at(i, j, n)]
                by_partner[1 - s, at(i, j, n)] += echo * by_partner[s, at(i, j, n)]


@inlined
def _per_partner(guild: Guild, i: int, k: Any) -> tuple[Any, Any]:
    """The change of forager i's W and shared part, per change of the log X at its link k."""
    sums, by_partner = as_lanes(guild.sums), as_lanes(guild.by_partner)
    growth, shared = splat(0.0), -as_lanes(guild.effort)[k] * as_lanes(guild.pull)[k]
    for s in range(_n_sums(guild)):
        growth += sums[s, i, _ON_GROWTH] * by_partner[s, k]
        shared += sums[s, i, _ON_SHARED] * by_partner[s, k]
    return growth, shared


@inlined
def _take_push(guild: Guild, i: int, n: int, log_weight: Any, span: Any) -> tuple[Any, Any]:
    """Replace the push on i's log weights by their change, if its n partners stood still.

    It returns the change of W and of the shared part.
    """
    if not len(log_weight):
        return splat(0.0), splat(0.0)
    sums, change, feedback = as_lanes(guild.sums), as_lanes(guild.change), as_lanes(guild.feedback)
    growth, shared = splat(0.0), -span * _dot(as_lanes(guild.effort), log_weight, i, n)
    for s in range(_n_sums(guild)):
        change[s] = span * _dot(as_lanes(guild.by_weight)[s], log_weight, i, n)
        growth += sums[s, i, _ON_GROWTH] * change[s]
        shared += sums[s, i, _ON_SHARED] * change[s]
    for j in range(n):
        moved = span * log_weight[at(i, j, n)]
        for s in range(_n_sums(guild)):
            moved += feedback[s, at(i, j, n)] * change[s]
        log_weight[at(i, j, n)] = moved
    return growth, shared


@inlined
def _follow(guild: Guild, i: int, n: int, partners: Any, log_weight: Any) -> Any:
    """What the change of i's n partners does to its W. Its log weights, if given, move with it."""
    change, feedback, growth = as_lanes(guild.change), as_lanes(guild.feedback), splat(0.0)
    for s in range(_n_sums(guild)):
        total = splat(0.0)
        for j in range(n):
            total += as_lanes(guild.by_partner)[s, at(i, j, n)] * partners[j]
        change[s] = total
        growth += as_lanes(guild.sums)[s, i, _ON_GROWTH] * total
    if len(log_weight):
        for j in range(n):
            moved = log_weight[at(i, j, n)] + as_lanes(guild.pull)[at(i, j, n)] * partners[j]
            for s in range(_n_sums(guild)):
                moved += feedback[s, at(i, j, n)] * change[s]
            log_weight[at(i, j, n)] = moved
    return growth


@inlined
def _parts(system: Communities, state: Any) -> tuple[Any, Any, Any, Any]:
    """Plants, consumers, the consumers' efforts and the plants'. Efforts may be empty."""
    n_plants, n_species = len(system.matrix), len(system.abundance)
    last = n_species + len(system.impact)
    return state[:n_plants], state[n_plants:n_species], state[n_species:last], state[last:]


@inlined
def _add_slopes(system: Communities, y: Any, dy: Any) -> None:
    """Add to dy the per-capita rate of change of every abundance and effort."""
    growth, competition = as_lanes(system.growth), as_lanes(system.competition)
    guild, effect, x = system.guilds[0], as_lanes(system.effect), as_lanes(system.abundance)
    weight, pressure, n = as_lanes(guild.weight), as_lanes(system.by_consumer), len(system.matrix)
    _, _, efforts, plant_efforts = _parts(system, y)
    _, consumer_slope, effort_slope, plant_effort_slope = _parts(system, dy)
    _exponentiate(y[: len(x)], x)
    _forage(guild, efforts, x[:n], consumer_slope, effort_slope)
    for i in range(len(system.own)):
        consumer_slope[i] += growth[n + i] - x[n + i]
        pressure[i] = x[n + i] * as_lanes(guild.scale)[i] * as_lanes(guild.free)[i]
    for j in range(n):
        rate, visited = growth[j], splat(0.0)
        for k in range(n):
            rate -= competition[at(j, k, n)] * x[k]
        for i in range(len(system.own)):
            visited += effect[at(i, j, n)] * weight[at(i, j, n)] * pressure[i]
        dy[j] += rate + visited
    if len(system.guilds) == 2:
        _forage(system.guilds[-1], plant_efforts, x[n:], dy, plant_effort_slope)


@inlined
def _factor(system: Communities, shift: Any) -> None:
    """Prepare to solve (shift - J) change = push, where `_add_slopes` was last called."""
    competition, x = as_lanes(system.competition), as_lanes(system.abundance)
    matrix, own = as_lanes(system.matrix), as_lanes(system.own)
    n, span = len(matrix), 1 / shift
    store(system.span, span)
    for j in range(n):
        for k in range(n):
            matrix[j, k] = -competition[at(j, k, n)] * x[k]
    for i in range(len(own)):
        own[i] = 1 / (shift + x[n + i])
        _linearise(system.guilds[0], i, x[:n], span)
    for i in range(len(own)):
        _eliminate_consumer(system, i)
    if len(system.guilds) == 2:
        _eliminate_plant_efforts(system)
    invert(matrix, shift)


@inlined
def _eliminate_consumer(system: Communities, i: int) -> None:
    """Add to the plants' Jacobian what they do to each other through this consumer."""
    guild, matrix, common = system.guilds[0], as_lanes(system.matrix), as_lanes(system.by_plant)
    effect, impact, n = as_lanes(system.effect), as_lanes(system.impact), len(matrix)
    feedback, by_partner = as_lanes(guild.feedback), as_lanes(guild.by_partner)
    pressure = as_lanes(system.abundance)[n + i] * as_lanes(guild.free)[i]
    for k in range(n):
        link = at(i, k, n)
        growth, shared = _per_partner(guild, i, link)
        common[k] = shared + as_lanes(system.own)[i] * growth
        impact[link] = effect[link] * as_lanes(guild.effort)[link] * pressure
    for j in range(n):
        # Most links are soon abandoned. Each lane zeroes its own, so none depends on another.
        link = at(i, j, n)
        felt = abs(impact[link]) > _UNFELT
        if not any_lane(felt):
            continue
        size = where(felt, impact[link], 0.0)
        for s in range(_n_sums(guild)):
            by_sum = size * feedback[s, link]
            for k in range(n):
                entry = matrix[j, k] + by_sum * by_partner[s, at(i, k, n)]
                matrix[j, k] = entry + size * common[k] if s == 0 else entry
        matrix[j, j] += size * as_lanes(guild.pull)[link]


@inlined
def _eliminate_plant_efforts(system: Communities) -> None:
    """Plant k feeds a mutualist i, which plant j then draws on."""
    matrix, own, fed = as_lanes(system.matrix), as_lanes(system.own), as_lanes(system.by_plant)
    guild, n = system.guilds[-1], len(matrix)
    for j in range(n):
        _linearise(guild, j, as_lanes(system.abundance)[n:], load(system.span))
    for i in range(len(own)):
        for k in range(n):
            fed[k] = own[i] * _per_partner(system.guilds[0], i, at(i, k, n))[0]
        for j in range(n):
            drawn = _per_partner(guild, j, at(j, i, len(own)))[0]
            for k in range(n):
                matrix[j, k] += drawn * fed[k]


@inlined
def _solve(system: Communities, vector: Any) -> None:
    """Replace a push on the state by the change that it causes."""
    guild, of_plants, span = system.guilds[0], system.guilds[-1], load(system.span)
    own, n = as_lanes(system.own), len(system.matrix)
    on_plants, common = as_lanes(system.by_plant), as_lanes(system.by_consumer)
    plants, consumers, efforts, plant_efforts = _parts(system, vector)

    # How each consumer would change if the plants stood still, and how that pushes the plants.
    for i in range(len(own)):
        growth, shared = _take_push(guild, i, n, efforts, span)
        consumers[i] = own[i] * (consumers[i] + growth)
        common[i] = consumers[i] + shared
    for j in range(n):
        total = plants[j]
        for i in range(len(own)):
            change = common[i] + efforts[at(i, j, n)] if len(efforts) else common[i]
            total += as_lanes(system.impact)[at(i, j, n)] * change
        if len(system.guilds) == 2:
            total += _take_push(of_plants, j, len(own), plant_efforts, span)[0]
            total += _follow(of_plants, j, len(own), consumers, plant_efforts[:0])
        on_plants[j] = total

    for j in range(n):
        change = splat(0.0)
        for k in range(n):
            change += as_lanes(system.matrix)[j, k] * on_plants[k]
        plants[j] = change

    # With the plants' change known, each consumer's follows.
    for i in range(len(own)):
        consumers[i] += own[i] * _follow(guild, i, n, plants, efforts)
    if len(system.guilds) == 2:
        for j in range(n):
            _follow(of_plants, j, len(own), consumers, plant_efforts)


@inlined
def _begin(batch: Jobs, solver: Solver, lane: int, job: int) -> None:
    for i in range(len(batch.lanes)):
        batch.lanes[i, lane] = batch.constants[job, i]
    for i in range(len(solver.y)):
        solver.y[i, lane] = batch.start[job, i]
    batch.sampled[lane] = 0
    start(solver, lane, batch.end_time[job], _ATTEMPTS_PER_TIME * (batch.end_time[job] + 100))


@inlined
def _step(system: Communities, solver: Solver) -> None:
    rosenbrock.step(_add_slopes, _factor, _solve, system, solver, False)


@higher_order
def _has_sides_of(system: Communities, n: int) -> bool:
    """Whether there are n plants and n consumers. LLVM learns only the lengths tested here."""
    plants = len(system.matrix) == n and system.matrix.shape[1] == n
    consumers = len(system.own) == n and len(system.guilds[0].scale) == n
    return plants and consumers and len(system.abundance) == 2 * n and len(system.impact) == n * n


@higher_order
def _advance(batch: Jobs, solver: Solver) -> None:
    system = batch.system
    # The same call in each branch, but LLVM compiles it knowing the condition: it unrolls the
    # loops over sums, and short rows. Each branch adds some seconds to the compilation.
    if _n_sums(system.guilds[0]) == 2:  # noqa: SIM114
        _step(system, solver)
    elif _has_sides_of(system, 10):  # noqa: SIM114 (the paper's N = 20)
        _step(system, solver)
    elif len(system.matrix) < 8 and _has_sides_of(system, len(system.matrix)):
        _step(system, solver)
    else:
        _step(system, solver)
    loss, lost = splat(math.inf), splat(-1.0)
    for i in range(len(batch.system.abundance)):
        fraction = _crossing(solver, i, load(batch.floor))
        loss, lost = minimum(fraction, loss), where(fraction < loss, i, lost)
    store(batch.loss, loss)
    store(batch.lost, lost)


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
def _observe(batch: Jobs, solver: Solver, lane: int, job: int) -> bool:
    samples, end_time = batch.samples[job], batch.end_time[job]
    reached, moved, loss = solver.time[lane], solver.moved[lane], batch.loss[lane]
    now = reached - (1 - min(loss, 1.0)) * moved
    if loss <= 1:  # the run goes on from the extinction
        for i in range(len(solver.y)):
            solver.y[i, lane] = interpolate(solver, i, splat(loss))[lane]
        solver.y[int(batch.lost[lane]), lane] = ABSENT
        solver.time[lane] = now

    while batch.sampled[lane] < len(samples):
        sample = int(batch.sampled[lane])
        time = batch.fractions[sample] * end_time
        if time > now:
            break
        fraction = splat(1 - (reached - time) / moved)
        for i in range(min(samples.shape[1], len(solver.y))):
            last = solver.y[i, lane]
            samples[sample, i] = last if time == now else interpolate(solver, i, fraction)[lane]
        batch.sampled[lane] += 1
    return now >= end_time


@inlined
def _run(batch: Jobs, solver: Solver, queue: Queue, steps: int) -> bool:
    return run_queue(_begin, _advance, _observe, batch, solver, queue, steps)


@kernel
def run(batch: Jobs, solver: Solver, queue: Queue, steps: int) -> bool:
    """Take up to `steps` steps, and say whether every job has ended."""
    return _run(batch, solver, queue, steps)
