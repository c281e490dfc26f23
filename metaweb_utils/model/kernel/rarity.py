"""Populations near zero: extinction, underflow, and the first arrivals on an empty patch."""

import math
from typing import Any

from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lane_math import floor, log, maximum, minimum
from metaweb_utils.kernels.lanes import any_lane, as_lanes, load, splat, store, update, where
from metaweb_utils.kernels.solver import allowed_error, along_step
from metaweb_utils.model.kernel.context import Context, bends, fail, largest, least, rates
from metaweb_utils.model.kernel.statuses import NEGATIVE_ABUNDANCE

UNDERFLOW = 1e-290  # below this, a relative error can no longer be measured
# Errors are relative, so no population dips by this factor and recovers within one step.
NEAR_THRESHOLD = 4.0
_SAME_CHECK = 1e-7  # as a share of the interval between checks
_START_UP_STEPS = 1000
_DRIFT = 16.0


@inlined
def is_low(context: Context, i: int) -> Any:
    """Where population i was present in the last step, and low enough to be watched."""
    y, previous = as_lanes(context.solver.y)[i], as_lanes(context.solver.previous)[i]
    return (minimum(previous, y) < context.watched[i]) & ((previous != 0) | (y != 0))


@not_inlined
def find_extinction(context: Context) -> None:
    """Keep the last step only as far as the first check that finds a population too rare."""
    solver, step = context.solver, context.step
    before, limit = load(step.began), load(step.kept_until)
    found, moved = splat(math.inf), load(solver.moved)
    first = floor(before / context.interval + _SAME_CHECK) + 1
    last = floor(limit / context.interval + _SAME_CHECK)
    for i in context.populations:
        low = (moved > 0) & is_low(context, i) & (first <= last)
        if context.threshold[i] > 0 and any_lane(low):
            bend = bends(context, i)
            start, end = as_lanes(solver.previous)[i], as_lanes(solver.y)[i]
            bent, threshold = abs(bend[0]) + abs(bend[1]) + abs(bend[2]), context.threshold[i]
            low &= minimum(start, end) - 0.25 * bent < threshold
            check, steepest = first, (abs(end - start) + bent) * context.interval / moved
            while any_lane(low):
                time = check * context.interval
                value = along_step(solver, i, bend, (time - before) / moved)
                found = where(low & (value < threshold), minimum(time, found), found)
                # A step may span billions of checks, so skip those that it cannot fall to.
                check += floor(maximum((value - threshold) / steepest, maximum(1e-15 * check, 1.0)))
                low &= (check <= last) & (time < found)
    found = least(context, found)
    store(step.checking, where(found < math.inf, 1.0, 0.0))
    update(step.jumping, found < limit * (1 - 1e-13), 0.0)
    store(step.kept_until, minimum(found, limit))


@inlined
def remove_the_rare(context: Context) -> None:
    """Zero what is under its threshold at a check, or has fallen out of the range of floats.

    A run fails if the equations drove a population below zero, with no threshold to catch it.
    """
    solver, checking = context.solver, load(context.step.checking) > 0
    y, previous = as_lanes(solver.y), as_lanes(solver.previous)
    gone, underflowed = as_lanes(context.state.extinction_time), as_lanes(context.state.underflowed)
    emptied, stayed = as_lanes(context.state.emptied), load(context.step.jumping) == 0
    moved, now = load(solver.moved) > 0, load(solver.time)
    changed = deepest = size = splat(0.0)
    for i in context.populations:
        value, threshold = y[i], context.threshold[i]
        size = maximum(maximum(value, previous[i]), size)
        lost = checking & (value < threshold)
        if threshold == 0:
            deepest = minimum(value, deepest)
            lost = moved & (value < UNDERFLOW) & (value < previous[i]) & (value != 0)
            underflowed[i] = where(lost & (previous[i] < 1e-200), 1.0, underflowed[i])
        changed = where(lost & (value != 0), 1.0, changed)
        emptied[i] = where(lost & ((value != 0) | (stayed & (previous[i] > 0))), 1.0, emptied[i])
        y[i] = value = where(lost, 0.0, value)
        if context.tangent_offset:
            y[i + context.tangent_offset] = where(lost, 0.0, y[i + context.tangent_offset])
        living = moved & (value > 0) & (value >= threshold)
        dying = moved & (value == 0) & (gone[i] != gone[i])
        gone[i] = where(living, math.nan, where(dying, now, gone[i]))
        underflowed[i] = where(living, 0.0, underflowed[i])
    store(solver.changed, maximum(largest(context, changed), load(solver.changed)))
    allowed = solver.relative[0] * largest(context, size) + 1e3 * load(solver.floor)
    fail(context, moved & (largest(context, -deepest) > allowed), NEGATIVE_ABUNDANCE)
    if any_lane(moved & (deepest < 0)):
        _check_losses(context)
    # An inflow too weak to settle a patch is removed again at the very next check.
    update(solver.proposal, checking, minimum(load(solver.proposal), context.interval))


@inlined
def _check_losses(context: Context) -> None:
    """Beside a large population, a small dip below zero may be rounding. Ask the equations."""
    solver, slope, moved = context.solver, as_lanes(context.step.slope), load(context.solver.moved)
    y, trial, driven = as_lanes(solver.y), as_lanes(solver.trial), splat(0.0)
    rates(context, y, slope)
    for i in context.populations:
        if context.threshold[i] == 0:
            dip = -trial[i] - 1e3 * allowed_error(solver, i, 1e-3 * as_lanes(solver.previous)[i])
            driven = where((dip > 0) & (-slope[i] * moved > 0.1 * dip), 1.0, driven)
    fail(context, largest(context, driven) > 0, NEGATIVE_ABUNDANCE)


@inlined
def remove_the_exhausted(context: Context, collapsed: Any) -> None:
    """A loss that stops only at 0, such as a fixed catch, empties a population in a finite time.

    Errors are relative, so the steps shrink for ever on the way there. Take the last one at once.
    """
    solver, now = context.solver, load(context.solver.time)
    y, trial, errors = as_lanes(solver.y), as_lanes(solver.trial), as_lanes(context.step.error)
    point, slope = as_lanes(context.step.point), as_lanes(context.step.slope)
    collapsed &= load(solver.proposal) < 1e-12 * now
    if not any_lane(collapsed):
        return
    for i in range(len(y)):
        point[i] = y[i]
    for i in context.populations:
        failing = abs(errors[i]) > allowed_error(solver, i, y[i])
        point[i] = where(failing & (abs(trial[i] - y[i]) > 0.1 * y[i]), 1e-12 * y[i], y[i])
    rates(context, point, slope)
    gone, emptied = as_lanes(context.state.extinction_time), as_lanes(context.state.emptied)
    changed = splat(0.0)
    for i in context.populations:
        # A loss in proportion to the population, however fast, would have shrunk with it.
        lost = collapsed & (point[i] < y[i]) & (-slope[i] * load(solver.proposal) > 1e-8 * y[i])
        y[i], gone[i] = where(lost, 0.0, y[i]), where(lost & (gone[i] != gone[i]), now, gone[i])
        emptied[i], changed = where(lost, 1.0, emptied[i]), where(lost, 1.0, changed)
    store(solver.changed, maximum(largest(context, changed), load(solver.changed)))


@inlined
def tolerate_start_up(context: Context, collapsed: Any) -> None:
    """Let populations that grow from nothing make tiny errors, for a short while.

    Far down a chain of empty patches they grow as a high power of time, and no step is short enough
    to get that right relative to their own size. Later arrivals soon swamp the error.
    """
    solver, until = context.solver, context.state.floor_until
    y, trial, errors = as_lanes(solver.y), as_lanes(solver.trial), as_lanes(context.step.error)
    worst, size = splat(0.0), splat(0.0)
    for i in context.populations:
        error, reached = abs(errors[i]), maximum(abs(y[i]), abs(trial[i]))
        newborn = (abs(y[i]) <= abs(trial[i] - y[i])) & (error > allowed_error(solver, i, reached))
        worst, size = maximum(where(newborn, error, 0.0), worst), maximum(reached, size)
    worst, size = largest(context, worst), largest(context, size)
    granted = collapsed & (worst > 0) & (worst < 0.01 * solver.relative[0] * size)
    update(solver.floor, granted, 2 * worst)
    update(until, granted, load(solver.time) + _START_UP_STEPS * load(solver.proposal))


@not_inlined
def rescale(context: Context) -> None:
    """Keep the rows that obey linear equations near one size, and note how they have grown."""
    solver, log_scale = context.solver, context.state.log_scale
    y, size = as_lanes(solver.y), splat(0.0)
    for i in context.rescaled:
        size = maximum(abs(y[i]), size)
    size = largest(context, size) / context.scale
    drifted = (load(solver.moved) > 0) & (size > 0) & ((size > _DRIFT) | (size < 1 / _DRIFT))
    if any_lane(drifted):
        size = where(drifted, size, 1.0)
        for i in context.rescaled:
            y[i] /= size
        store(log_scale, load(log_scale) + log(size))
        update(solver.changed, drifted, 1.0)
