"""One step of the solver, by any of three methods, which may be stretched at a fixed point.

An implicit step has a sparse Jacobian. Unknowns that share none of its rows have the same colour,
and one call of the tangent equations gives all their columns. If the lanes are patches, every lane
solves the whole system.
"""

import math
from typing import Any

from metaweb_utils.kernels import dormand_prince, lanes, rosenbrock, sparse_lu
from metaweb_utils.kernels.calls import call, row
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.dormand_prince import LAST_SLOPE
from metaweb_utils.kernels.lane_math import floor, maximum, minimum
from metaweb_utils.kernels.lanes import any_lane, as_lanes, load, splat, store, update, where
from metaweb_utils.kernels.solver import allowed_error, conclude, step_length
from metaweb_utils.model.kernel import slopes
from metaweb_utils.model.kernel.context import Context, error_size, largest, rates

# An explicit method jitters about a fixed point by its tolerance. So in each round of steps, a few
# are held to half their length, which damps the jitter. They are counted down.
_ROUND, _FIRST_HELD, _LAST_HELD = 64.0, 48.0, 32.0
_JITTER = 30.0  # the most change in one step that may be jitter, in tolerances
_SHORTEST_HORIZON = 1000.0  # a run that is about to end must be just as still


@inlined
def _get(context: Context, rows: Any, place: Any) -> Any:
    return splat(rows[place[0]][place[1]]) if context.lanes_are_patches else rows[place[0]]


@inlined
def _put(context: Context, rows: Any, place: Any, value: Any) -> None:
    if context.lanes_are_patches:
        value = where(load(lanes.LANE_NUMBERS) == place[1], value, rows[place[0]])
    rows[place[0]] = value


@not_inlined
def _factor(context: Context, shift: Any) -> None:
    """Factor shift * I - J, at the solver's state."""
    equations, linear, y = context.equations, context.linear, as_lanes(context.solver.y)
    point, slope = as_lanes(equations.point), as_lanes(equations.slope)
    matrix, width = as_lanes(linear.matrix), equations.width
    for first in range(0, len(y), width):
        for i in range(first, first + width):
            point[first + i], point[first + i + width] = y[i], splat(0.0)
    for entry in range(len(matrix)):
        matrix[entry] = splat(0.0)
    for colour in range(len(linear.first_seed) - 1):
        seeds = range(linear.first_seed[colour], linear.first_seed[colour + 1])
        for k in seeds:
            _put(context, point, linear.seeds[k], splat(1.0))
        slopes.rates(equations, point, slope, 2)
        for k in seeds:
            point[linear.seeds[k, 0]] = splat(0.0)
        for k in range(linear.first_entry[colour], linear.first_entry[colour + 1]):
            value = _get(context, slope, linear.entries[k])
            # A root of an absent population has an infinite slope, and no effect.
            matrix[linear.entries[k, 2]] = where(abs(value) < math.inf, -value, 0.0)
    for entry in linear.pattern.diagonal:
        matrix[entry] += shift
    sparse_lu.factor(linear.pattern, matrix, as_lanes(linear.vector))


@not_inlined
def _solve(context: Context, rows: Any) -> None:
    """Multiply rows that are laid out like the state by that matrix's inverse, in place."""
    linear, vector = context.linear, as_lanes(context.linear.vector)
    for k in range(len(vector)):
        vector[k] = _get(context, rows, linear.unknowns[k])
    sparse_lu.solve(linear.pattern, as_lanes(linear.matrix), vector)
    for k in range(len(vector)):
        _put(context, rows, linear.unknowns[k], vector[k])


@not_inlined
def explicit_step(context: Context) -> None:
    dormand_prince.step(rates, context, context.solver, context.lanes_are_patches)


@inlined
def _add_rates(context: Context, point: Any, total: Any) -> None:
    slope = as_lanes(context.solver.stages)[rosenbrock.STAGES]  # the first that is left free
    rates(context, point, slope)
    for i in range(len(total)):
        total[i] += slope[i]


@not_inlined
def implicit_step(context: Context) -> None:
    rosenbrock.step(_add_rates, _factor, _solve, context, context.solver, context.lanes_are_patches)


@not_inlined
def fused_step(context: Context) -> None:
    """A small system's step, explicit or implicit, in one call: see `tracing.fused_steps`."""
    solver, equations, explicit = context.solver, context.equations, not context.implicit
    k, aside, trial = as_lanes(solver.stages), as_lanes(equations.scratch), as_lanes(solver.trial)
    if explicit:
        dormand_prince.first_slope(rates, context, solver)
    length = k[rosenbrock.LENGTH, 0] = step_length(solver)
    y, constants, results = row(solver.y, 0), row(equations.constants, 0), explicit * len(trial)
    call(context.parts[0].fused_step, y, row(k, 0), constants, row(k, results), row(aside, 0))
    store(equations.lowest, aside[0])
    for i in range(len(trial)):
        trial[i] = aside[i + 1]
    conclude(solver, length, as_lanes(context.step.error), 5, False)


@inlined
def count_stiff_steps(context: Context, tested: Any) -> None:
    """Count the explicit steps that stability held back. Their error is along the fastest mode."""
    solver, step, stiff_steps = context.solver, context.step, context.state.stiff_steps
    y, error, size = as_lanes(solver.y), as_lanes(step.error), error_size(context)
    point, slope, response = as_lanes(step.point), as_lanes(step.slope), splat(0.0)
    for i in range(len(y)):
        point[i] = y[i] + where(size > 0, error[i] / size, 0.0)
    rates(context, point, slope)
    for i in range(len(y)):
        change = abs(slope[i] - as_lanes(solver.stages)[LAST_SLOPE, i])
        response = maximum(change / allowed_error(solver, i, abs(y[i])), response)
    stiff = tested & (largest(context, response) * load(solver.moved) > 1.2)
    update(stiff_steps, stiff, load(stiff_steps) + 1)


@not_inlined
def rest(context: Context) -> None:
    """Stretch the last step to its stop, if nothing could drift by the tolerance until then.

    At a fixed point, stability alone would keep an explicit method's steps short.
    """
    solver, left = context.solver, load(context.state.steps_left)
    moved, phase = load(solver.moved), left - _ROUND * floor(left / _ROUND)
    held = (moved > 0) & (phase <= _FIRST_HELD) & (phase >= _LAST_HELD)
    if not any_lane(held) or context.migrants.tally[0].due < math.inf:
        return
    unrest, tolerance = _unrest(context), solver.relative[0]
    held &= unrest * moved < _JITTER * tolerance
    longest = where(phase == _FIRST_HELD, 0.5 * moved, moved)
    update(solver.proposal, held, minimum(load(solver.proposal), longest))
    horizon = maximum(context.end - load(solver.time), _SHORTEST_HORIZON)
    resting = held & (unrest * horizon < tolerance)
    if any_lane(resting):
        _stand_still(context, resting)


@inlined
def _is_hazard(context: Context, i: int) -> bool:
    return i % context.equations.width == context.migrants.hazard


@inlined
def _unrest(context: Context) -> Any:
    """The fastest change per head, so that even a tiny population counts."""
    y, slope = as_lanes(context.solver.y), as_lanes(context.solver.stages)[LAST_SLOPE]
    fastest = splat(0.0)
    for i in range(len(y)):
        if not _is_hazard(context, i):
            fastest = maximum(where(slope[i] != 0, abs(slope[i] / y[i]), 0.0), fastest)
            doomed = (y[i] > 0) & (y[i] < context.threshold[i])
            fastest = where(doomed, math.inf, fastest)
    return largest(context, fastest)


@inlined
def _stand_still(context: Context, resting: Any) -> None:
    """Make the last step a straight line on which only the hazard of a jump goes on rising."""
    solver, length = context.solver, load(context.solver.stop) - load(context.step.began)
    y, previous, trial = as_lanes(solver.y), as_lanes(solver.previous), as_lanes(solver.trial)
    stages = as_lanes(solver.stages)
    for i in range(len(y)):
        slope, first = splat(0.0), y[i]
        if _is_hazard(context, i):
            slope, first = stages[LAST_SLOPE, i], previous[i]
        for stage in range(LAST_SLOPE + 1):
            stages[stage, i] = where(resting, slope, stages[stage, i])
        previous[i] = where(resting, first, previous[i])
        y[i] = where(resting, first + slope * length, y[i])
        trial[i] = where(resting, y[i], trial[i])
    update(solver.moved, resting, length)
    update(solver.time, resting, load(solver.stop))
    update(solver.changed, resting, 1.0)
