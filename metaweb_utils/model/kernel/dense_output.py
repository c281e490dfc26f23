"""What is read off the inside of the last step: samples, statistics and landmarks."""

import math
from typing import Any

import numpy as np

from metaweb_utils.kernels.calls import row
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lane_math import exp, lane_sum, maximum, minimum
from metaweb_utils.kernels.lanes import WIDTH, any_lane, as_lanes, load, splat, store, update, where
from metaweb_utils.kernels.solver import allowed_error, along_step
from metaweb_utils.model.kernel.context import TESTED_STEPS, Context, bends, largest
from metaweb_utils.model.kernel.slopes import WATCH_FLOW, WATCH_LOCAL, look_ahead, run_program

SAME_MOMENT = 1e-13  # relative: a sample this near an event is taken after it
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_FINEST = 2.0**-12  # of a step: a landmark that is passed and passed back within this is missed
_MOST_LOOKS, _HALVINGS = 400, 40
_MOST_RETAKES = 6  # in a row: more mean that the run rests on the landmark
_STILL = 1e-3  # allowed errors: a step that moves less can pass only a landmark that it rests on
_RESTING = 30.0  # allowed errors from a landmark
_LANE_WEIGHTS = np.sqrt(np.arange(2.0, 2 + WIDTH)).reshape(1, WIDTH)


@not_inlined
def _interpolate(context: Context, fraction: Any) -> None:
    """Put the state at a fraction of the last step in `step.point`."""
    point = as_lanes(context.step.point)
    for i in range(len(point)):
        point[i] = along_step(context.solver, i, bends(context, i), fraction)


@not_inlined
def go_back(context: Context) -> None:
    """Throw away the step's end, from `kept_until` on."""
    solver, step, now = context.solver, context.step, load(context.step.kept_until)
    y, point, cut = as_lanes(solver.y), as_lanes(step.point), now < load(solver.time)
    _interpolate(context, (now - load(step.began)) / load(solver.moved))
    for i in context.populations:
        point[i] = maximum(point[i], 0.0)
    for i in range(len(y)):
        y[i] = where(cut, point[i], y[i])
    store(solver.time, now)
    update(solver.changed, cut, 1.0)


@inlined
def _least_shown(context: Context, i: int) -> Any:
    """What flows into an extinct population is no abundance, until it passes the threshold."""
    gone = as_lanes(context.state.extinction_time)[i]
    return where(gone == gone, context.threshold[i], -math.inf)


@not_inlined
def take_samples(context: Context) -> None:
    """Record the samples that fell due in the part of the last step that is kept."""
    state, step, moved = context.state, context.step, load(context.solver.moved)
    until = where(moved > 0, load(step.kept_until) * (1 - SAME_MOMENT), 0.0)
    point = as_lanes(step.point)
    while any_lane(load(state.next_sample) < until):
        due = load(state.next_sample) < until
        _interpolate(context, maximum((load(state.next_sample) - load(step.began)) / moved, 0.0))
        for i in context.populations:
            point[i] = where(point[i] < _least_shown(context, i), 0.0, point[i])
        for lane in range(WIDTH):
            if due[lane]:
                job, n = context.in_lane[lane], int(state.sampled[lane])
                for i in range(len(step.point)):
                    context.samples[job, n, i] = step.point[i, lane]
                context.samples[job, n, len(point)] = state.log_scale[lane]
                state.sampled[lane] = n + 1
                state.next_sample[lane] = context.times[n + 1]


@not_inlined
def keep_statistics(context: Context) -> None:
    """Add the part of the last step that follows the burn-in to the integrals and the extremes."""
    solver, state, burn_in = context.solver, context.state, context.burn_in
    before, now, moved = load(context.step.began), load(context.step.kept_until), load(solver.moved)
    origins, lows, highs = as_lanes(state.origin), as_lanes(state.least), as_lanes(state.most)
    counts, since = (moved > 0) & (now > burn_in), maximum(before, burn_in)
    first, last = (since - before) / moved, (now - before) / moved
    middle, half, span = 0.5 * (first + last), 0.5 * (last - first), 0.5 * (now - since)
    for i in context.populations:
        a, b, c = bends(context, i)
        start, shown = as_lanes(solver.previous)[i], _least_shown(context, i)
        curve = (as_lanes(solver.trial)[i] - start + a, b - a, c - b, -c, start)
        at_first, at_last = _at(curve, first, shown), _at(curve, last, shown)
        least, most = minimum(at_first, at_last), maximum(at_first, at_last)
        origin = where(origins[i] == origins[i], origins[i], at_first)
        total = squares = splat(0.0)
        for k in range(len(_GAUSS_POINTS)):
            value = _at(curve, middle + half * _GAUSS_POINTS[k], shown)
            least, most = minimum(value, least), maximum(value, most)
            total += _GAUSS_WEIGHTS[k] * (value - origin)
            squares += _GAUSS_WEIGHTS[k] * (value - origin) * (value - origin)
        falling, rising = _slope(curve, first), _slope(curve, last)
        margin = 0.05 * (abs(a) + abs(b) + abs(c))  # more than a turn can add between the points
        may_beat = (most + margin >= highs[i]) | (least - margin <= lows[i])
        turns = counts & may_beat & (where(falling < 0, rising, -rising) > 0)
        if any_lane(turns):
            peak = first + (last - first) * falling / (falling - rising)
            for _ in range(2):  # Newton's method
                bend = 2 * curve[1] + peak * (6 * curve[2] + peak * 12 * curve[3])
                peak = minimum(maximum(peak - _slope(curve, peak) / bend, first), last)
            value = where(turns, _at(curve, peak, shown), at_first)
            least, most = minimum(value, least), maximum(value, most)
        origins[i] = where(counts, origin, origins[i])
        as_lanes(state.total)[i] += where(counts, span * total, 0.0)
        as_lanes(state.squares)[i] += where(counts, span * squares, 0.0)
        lows[i] = minimum(where(counts, least, math.inf), lows[i])
        highs[i] = maximum(where(counts, most, -math.inf), highs[i])


@inlined
def _at(curve: Any, f: Any, shown: Any) -> Any:
    value = curve[4] + f * (curve[0] + f * (curve[1] + f * (curve[2] + f * curve[3])))
    return where(value < shown, 0.0, value)


@inlined
def _slope(curve: Any, f: Any) -> Any:
    return curve[0] + f * (2 * curve[1] + f * (3 * curve[2] + f * 4 * curve[3]))


@not_inlined
def find_landmark(context: Context) -> None:
    """If the last step passed a landmark of the equations, undo it, and `aim` at the first.

    This is for those that depend on the state, or on the time in a way that cannot be solved
    beforehand. Bounds on the state show which parts of a step can hold none.
    """
    solver, state, curves = context.solver, context.state, as_lanes(context.curves)
    y, previous = as_lanes(solver.y), as_lanes(solver.previous)
    began, moved, aim = load(context.step.began), load(solver.moved), load(state.aim)
    tested = load(state.steps_left) < TESTED_STEPS
    if any_lane(tested):
        update(state.stiff_steps, tested & _rests(context), load(state.stiff_steps) + 1)
    stirred = splat(0.0)
    for k, i in enumerate(context.landmark_rows):
        a, b, c = bends(context, i)
        change = abs(y[i] - previous[i]) + abs(a)
        stirred = maximum(change / allowed_error(solver, i, abs(y[i])), stirred)
        curves[k, 0], curves[k, 1] = previous[i], y[i] - previous[i] + a
        curves[k, 2], curves[k, 3], curves[k, 4] = b - a, c - b, -c

    retakes, arrived = load(state.retakes), load(solver.time) >= aim
    looking = (moved > 0) & (largest(context, stirred) > _STILL) & (retakes < _MOST_RETAKES)
    found = _first_change(context, looking)
    # Each try goes further past the landmark, in case rounding kept the last one short of it.
    target = began + found * moved + (1e-12 * moved + 1e-15 * began) * exp(3 * retakes)
    # A step that was aimed at a landmark is meant to end just past it.
    again = (found < where(arrived, 0.999, 1.0)) & (target < load(solver.time))
    onward = moved > 1e-3 * load(solver.proposal)
    store(state.retakes, where(again, retakes + 1, where(onward, 0.0, retakes)))
    store(state.aim, where(again, target, where(arrived, math.inf, aim)))
    if any_lane(again):
        for i in range(len(y)):
            y[i] = where(again, previous[i], y[i])
        update(solver.time, again, began)
        update(solver.moved, again, 0.0)
        update(solver.changed, again, 1.0)


@inlined
def _first_change(context: Context, looking: Any) -> Any:
    """The fraction of the step just past its first landmark, or infinity."""
    low, high = splat(0.0), splat(1.0)
    if any_lane(looking):
        looking &= _look(context, low, high)[0] > 0
    if not any_lane(looking):
        return splat(math.inf)
    before, changed = _look(context, low, low)[1], looking & ~looking
    width, finest = splat(0.25), splat(_FINEST)
    for looks in range(_MOST_LOOKS + 8):
        high = where(looking, minimum(low + width, 1.0), high)
        unsure = passed = looking & (_look(context, low, high)[0] > 0)
        if any_lane(unsure):
            passed &= abs(_look(context, high, high)[1] - before) > 0
        closer = unsure & ~passed & (width > finest)
        changed, onward = changed | passed, looking & ~passed & ~closer
        # Bounds cannot tell two equal values apart, so while they fail, they get less attention.
        finest = where(onward, where(unsure, 4 * finest, _FINEST), finest)
        finest = splat(0.25) if looks >= _MOST_LOOKS else finest
        width = maximum(where(closer, width / 4, 2 * width), finest)
        low = where(onward, high, low)
        looking &= ~passed & (low < 1)
        if not any_lane(looking):
            break
    for _ in range(_HALVINGS if any_lane(changed) else 0):
        middle = 0.5 * (low + high)
        passed = abs(_look(context, middle, middle)[1] - before) > 0
        low, high = where(passed, low, middle), where(passed, middle, high)
    return where(changed, high, math.inf)


@not_inlined
def _look(context: Context, low: Any, high: Any) -> tuple[Any, Any]:
    """`_judge` the states between two fractions of the step."""
    curves, squared = as_lanes(context.curves), (high - low) * (high - low)
    for k, i in enumerate(context.landmark_rows):
        a, b, c, d, e = curves[k, 0], curves[k, 1], curves[k, 2], curves[k, 3], curves[k, 4]
        first = a + low * (b + low * (c + low * (d + low * e)))
        last = a + high * (b + high * (c + high * (d + high * e)))
        turn = (2 * abs(c) + 6 * abs(d) + 12 * abs(e)) * squared
        bulge = where(abs(last - first) > turn, 0.0, turn / 8)
        _bound(context, i, minimum(first, last) - bulge, maximum(first, last) + bulge)
    return _judge(context)


@inlined
def _rests(context: Context) -> Any:
    """Whether a landmark is so near that it may be what keeps the steps short."""
    y = as_lanes(context.solver.y)
    for i in context.landmark_rows:
        near = where(y[i] == 0, 0.0, _RESTING * allowed_error(context.solver, i, abs(y[i])))
        _bound(context, i, y[i] - near, y[i] + near)
    for i in context.clock_rows:
        _bound(context, i, y[i], y[i])
    return _judge(context)[0] > 0


@inlined
def _bound(context: Context, i: int, least: Any, most: Any) -> None:
    box, width = as_lanes(context.box), context.equations.width
    place = i + i // width * width
    box[place], box[place + width] = least, most


@not_inlined
def _judge(context: Context) -> tuple[Any, Any]:
    """Whether the bounds may hold a landmark, and a number that changes whenever one is passed."""
    equations, box, result = context.equations, as_lanes(context.box), context.step.slope
    unsure, mark = splat(0.0), splat(0.0)
    for which in (WATCH_LOCAL, WATCH_FLOW):
        for site in range(equations.programs[which].sites):
            block = site
            if which == WATCH_FLOW:
                look_ahead(equations, site, box, 2)
                block = equations.routes[site, 0]
            here = row(box, 2 * block * equations.width)
            unsure += run_program(equations, which, site, here, row(result, 0))
            mark += as_lanes(result)[0] * math.sqrt(2.0 * site + which)
    if context.lanes_are_patches:
        mark = splat(lane_sum(mark * as_lanes(_LANE_WEIGHTS)[0]))
    return largest(context, unsure), mark
