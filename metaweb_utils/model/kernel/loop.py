"""The time loop, which takes each job through one segment.

What every run needs is compiled with it. The rest is called through `context.parts`.
"""

import math
from typing import Any

from metaweb_utils.kernels.calls import run_part
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lane_math import maximum, minimum
from metaweb_utils.kernels.lanes import WIDTH, any_lane, as_lanes, load, splat, store, update, where
from metaweb_utils.kernels.solver import LEAST_ERROR, Solver, run_queue, start
from metaweb_utils.model.kernel import rarity, steps
from metaweb_utils.model.kernel.context import TESTED_STEPS, Context, fail, least, rates, run_in
from metaweb_utils.model.kernel.slopes import WRONG_SURVIVAL, prepare
from metaweb_utils.model.kernel.statuses import IMPOSSIBLE_SURVIVAL, NEGATIVE_RATE

JUST_AFTER = 4e-14  # relative: far enough past a switch that rounding cannot undo it
_LEVEL, _SLOPE, _SINCE = range(3)  # the `field` of a PLACE


@not_inlined
def time_loop(context: Context) -> None:
    """Take up to `steps_per_call` steps."""
    queue, count = context.queue, context.steps_per_call
    run_queue(_load_job, _advance, _save_job, context, context.solver, queue, count)


@inlined
def _load_job(context: Context, solver: Solver, lane: int, number: int) -> None:
    job = context.in_lane[lane] = context.jobs[number]
    start(solver, lane, context.end, 2.0**50)
    for i in range(context.all_given.shape[1]):
        context.equations.given[i, lane] = context.all_given[job, i]
    for i in range(len(context.all_states)):
        context.state.table[i, lane] = context.all_states[i, job]
    context.state.next_switch[lane] = -math.inf


@inlined
def _save_job(context: Context, solver: Solver, lane: int, number: int) -> bool:
    """Hand a job back if its segment is over, and say whether it is."""
    if solver.time[lane] < context.end and context.state.steps_left[lane] > 0:
        return False
    for i in range(len(context.all_states)):
        context.all_states[i, context.jobs[number]] = context.state.table[i, lane]
    return True


@inlined
def _advance(context: Context, solver: Solver) -> None:
    """Take one step. Most steps then need no more than this quick look."""
    state, began = context.state, load(solver.time)
    switching = (began >= load(state.next_switch)) & (load(solver.attempts_left) > 0)
    if any_lane(switching):
        _pass_switch(context, switching)
    end = minimum(load(state.next_kick), min(context.end, context.migrants.tally[0].due))
    store(solver.stop, minimum(minimum(load(state.next_switch), load(state.aim)), end))
    longest = load(state.longest_step) if context.implicit else splat(context.max_step)
    store(solver.proposal, minimum(load(solver.proposal), longest))
    update(solver.floor, began > load(state.floor_until), LEAST_ERROR)

    store(context.step.began, began)
    run_part(context.parts[0].step, context)
    run_part(context.parts[0].find_landmark, context)
    run_part(context.parts[0].rest, context)

    moved, now, left = load(solver.moved) > 0, load(solver.time), load(state.steps_left) - 1
    store(state.steps_left, left)
    low = moved & ~moved
    for i in context.populations:
        low |= rarity.is_low(context, i)
    collapsed = ~moved & (load(solver.proposal) < maximum(1e-12 * began, context.shortest))
    collapsed &= load(solver.attempts_left) > 0
    due = (now > minimum(load(state.next_sample), context.burn_in)) | (left < TESTED_STEPS)
    eventful = collapsed | (moved & (low | due | (load(context.equations.lowest) < 0)))
    if any_lane(eventful) or context.parts[0].jump or context.parts[0].rescale:
        _look_closer(context, low & moved, collapsed)
    run_part(context.parts[0].observe, context)
    if context.parts[0].kick and any_lane(load(solver.time) >= load(state.next_kick)):
        run_part(context.parts[0].kick, context)


@inlined
def _pass_switch(context: Context, switching: Any) -> None:
    """Settle every comparison with the time, until the next of them changes."""
    solver, last_switch = context.solver, context.equations.last_switch
    time, y, next_switch = load(solver.time), as_lanes(solver.y), context.state.next_switch
    update(last_switch, switching, time + JUST_AFTER * maximum(time, 1.0))
    store(next_switch, math.inf)
    run_part(context.parts[0].follow_series, context)
    store(next_switch, least(context, minimum(prepare(context.equations), load(next_switch))))
    for i in context.clock_rows:
        y[i] = where(switching, time, y[i])
    update(solver.changed, switching, 1.0)


@not_inlined
def follow_series(context: Context) -> None:
    """Give varying parameters the values that hold from `last_switch` until `next_switch`."""
    series, times, given = context.series, context.series.times, context.equations.given
    for lane in range(WIDTH):
        run, now, soonest = run_in(context, lane), context.equations.last_switch[lane], math.inf
        for k in range(series.tables.shape[1]):
            table = series.tables[run, k]
            n = min(max(series.cursors[k, lane], table.first), table.last)
            while n > table.first and times[n] > now:
                n -= 1
            while n < table.last and times[n + 1] <= now:
                n += 1
            series.cursors[k, lane] = n
            soonest = min(soonest, times[n + 1]) if n < table.last else soonest
        context.state.next_switch[lane] = soonest

        for m in range(len(series.places)):
            place = series.places[m]
            table, n = series.tables[run, place.series], series.cursors[place.series, lane]
            i = table.start + (n - table.first) * table.by_time
            i += place.patch[lane] * table.by_patch + place.entry * table.by_entry
            value = times[n] if place.field == _SINCE else series.values[i]
            if place.field == _SLOPE:
                sloping = table.linear and n < table.last
                rise = series.values[i + table.by_time * sloping] - value
                value = rise / (times[n + 1] - times[n]) if sloping else 0.0
            given[place.row, lane] = value


@not_inlined
def _look_closer(context: Context, low: Any, collapsed: Any) -> None:
    """Find how much of the step can be kept, record that much, and act on what cut it short."""
    parts, solver, state, step = context.parts[0], context.solver, context.state, context.step
    moved = load(solver.moved) > 0
    if any_lane(collapsed):
        rarity.tolerate_start_up(context, collapsed)
        rarity.remove_the_exhausted(context, collapsed)
    backwards = moved & (least(context, load(context.equations.lowest)) < 0)
    tested = moved & (load(state.steps_left) < TESTED_STEPS)
    if any_lane(tested) and not context.implicit:
        steps.count_stiff_steps(context, tested)

    store(step.kept_until, load(solver.time))
    store(step.jumping, 0.0)
    store(step.checking, 0.0)
    if moved[0]:
        run_part(parts.find_jump, context)
    if any_lane(low):
        run_part(parts.find_extinction, context)

    now = load(step.kept_until)
    if any_lane(moved & (load(state.next_sample) < now)):
        run_part(parts.take_samples, context)
    if any_lane(moved & (now > context.burn_in)):
        run_part(parts.keep_statistics, context)
    if any_lane(now < load(solver.time)):
        run_part(parts.go_back, context)

    if moved[0]:
        run_part(parts.jump, context)
    if step.jumping[0] or any_lane(low):
        rarity.remove_the_rare(context)
    run_part(parts.rescale, context)
    if any_lane(backwards):
        run_part(parts.check_movement, context)


@not_inlined
def check_movement(context: Context) -> None:
    """A stage may have strayed below zero, so ask again at a state that has not."""
    y, point = as_lanes(context.solver.y), as_lanes(context.step.point)
    for i in range(len(y)):
        point[i] = y[i]
    for i in context.populations:
        point[i] = maximum(y[i], 0.0)
    rates(context, point, as_lanes(context.step.slope))
    lowest, moved = least(context, load(context.equations.lowest)), load(context.solver.moved) > 0
    fail(context, moved & (lowest < 0), NEGATIVE_RATE)
    fail(context, moved & (lowest == WRONG_SURVIVAL), IMPOSSIBLE_SURVIVAL)
