"""One step of the solver, by any of three methods. A run uses one of them at a time.

An implicit step has a sparse Jacobian. Unknowns that share none of its rows have the same colour,
and one call of the tangent equations gives all their columns. If the lanes are patches, every lane
solves the whole system.
"""

import math
from typing import Any

from metaweb_utils.kernels import dormand_prince, rosenbrock, sparse_lu
from metaweb_utils.kernels.calls import call, row
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lanes import LANE_NUMBERS, as_lanes, load, splat, store, where
from metaweb_utils.kernels.solver import conclude, step_length
from metaweb_utils.kernels.tracing.fused_steps import LENGTH
from metaweb_utils.model.kernel.context import Context, rates
from metaweb_utils.model.kernel.slopes import tangent_rates


@inlined
def _get(context: Context, rows: Any, place: Any) -> Any:
    return splat(rows[place[0]][place[1]]) if context.settings.lanes_are_patches else rows[place[0]]


@inlined
def _put(context: Context, rows: Any, place: Any, value: Any) -> None:
    if context.settings.lanes_are_patches:
        value = where(load(LANE_NUMBERS) == place[1], value, rows[place[0]])
    rows[place[0]] = value


@not_inlined
def _factor(context: Context, shift: Any) -> None:
    """Factor shift * I - J, at the solver's state."""
    equations, linear, y = context.equations, context.linear, as_lanes(context.solver.y)
    point, slope, matrix = as_lanes(linear.point), as_lanes(linear.slope), as_lanes(linear.matrix)
    for block in range(len(y) // equations.width):
        for i in range(block * equations.width, (block + 1) * equations.width):
            point[i + block * equations.width] = y[i]
    for entry in range(len(matrix)):
        matrix[entry] = splat(0.0)
    for colour in range(len(linear.first_seed) - 1):
        seeds = range(linear.first_seed[colour], linear.first_seed[colour + 1])
        for k in seeds:
            _put(context, point, linear.seeds[k], splat(1.0))
        tangent_rates(equations, point, slope)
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
    dormand_prince.step(rates, context, context.solver, context.settings.lanes_are_patches)


@inlined
def _add_rates(context: Context, point: Any, total: Any) -> None:
    slope = as_lanes(context.solver.stages)[rosenbrock.STAGES]  # the first that is left free
    rates(context, point, slope)
    for i in range(len(total)):
        total[i] += slope[i]


@not_inlined
def implicit_step(context: Context) -> None:
    solver, shared = context.solver, context.settings.lanes_are_patches
    rosenbrock.step(_add_rates, _factor, _solve, context, solver, shared)


@not_inlined
def fused_step(context: Context) -> None:
    """A small system's step, explicit or implicit, in one call: see `tracing.fused_steps`."""
    solver, equations, explicit = context.solver, context.equations, not context.segment.implicit
    k, aside, trial = as_lanes(solver.stages), as_lanes(equations.scratch), as_lanes(solver.trial)
    if explicit:
        dormand_prince.first_slope(rates, context, solver)
    length = k[LENGTH, 0] = step_length(solver)
    y, constants, results = row(solver.y, 0), row(equations.constants, 0), explicit * len(trial)
    call(context.parts[0].fused_step, y, row(k, 0), constants, row(k, results), row(aside, 0))
    store(equations.lowest, aside[0])
    for i in range(len(trial)):
        trial[i] = aside[i + 1]
    conclude(solver, length, as_lanes(context.step.error), 5, False)
