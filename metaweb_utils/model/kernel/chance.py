"""Chance in births and deaths, by Strang's splitting.

Time is cut into cells. At the middle of each, every population gets the whole cell's variance at
once, and between those kicks the solver follows the mean rates. A cell's length is the longest one
divided by a power of 2, so that round times lie between cells, where the error is of second order.
"""

import math
from typing import Any

import numba

from metaweb_utils.kernels.calls import generator_at, row
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lane_math import maximum, minimum
from metaweb_utils.kernels.lanes import WIDTH, as_lanes, load, splat, update, where
from metaweb_utils.kernels.solver import LEAST_ERROR
from metaweb_utils.model.kernel.context import Context, error_size, fail, largest, least, run_in
from metaweb_utils.model.kernel.slopes import VARIANCE, run_program
from metaweb_utils.model.kernel.statuses import NEGATIVE_VARIANCE

LEAST_CELLS, FIRST_CELL = 2000, 2.0**-16  # in a run; as a share of the longest cell
# As a share of the allowed error, so that a cell is an eighth of the solver's own step.
_MOST_ERROR = 8.0**-5
_MANY = 100.0  # lines of descent, from which on their sum is as good as normal


@not_inlined
def kick(context: Context) -> None:
    """Add a cell's variance in each lane that has reached its middle, and plan the next cell."""
    solver, state, equations = context.solver, context.state, context.equations
    y, variances = as_lanes(solver.y), as_lanes(context.step.slope)
    due = load(solver.time) >= load(state.next_kick)
    for block in range(equations.programs[VARIANCE].sites):
        first = block * equations.width
        run_program(equations, VARIANCE, block, row(y, first), row(variances, first))
    length, wrong, grain = load(state.cell) * context.longest_cell, splat(0.0), splat(math.inf)
    for i in context.populations:
        variances[i] = where(y[i] > 0, variances[i] * length, 0.0)
        wrong = where((variances[i] >= 0) & (variances[i] < math.inf), wrong, 1.0)
        grain = where(y[i] > 0, minimum(variances[i] / y[i], grain), grain)
    failed = due & (largest(context, wrong) > 0)
    fail(context, failed, NEGATIVE_VARIANCE)
    _plan_cell(context, due)

    for lane in range(WIDTH):
        if due[lane] and not failed[lane]:
            rng = generator_at(context.chance[run_in(context, lane)])
            for i in context.populations:
                mean, variance = solver.y[i, lane], context.step.slope[i, lane]
                if variance > 0:
                    lines = 2 * mean * (mean / variance)
                    if lines > _MANY:
                        drawn = mean + math.sqrt(variance) * rng.standard_normal()
                        solver.y[i, lane] = max(drawn, 0.0)
                    else:
                        solver.y[i, lane] = _offspring(lines, rng) * variance / (2 * mean)
                        if solver.y[i, lane] == 0 and math.isnan(state.extinction_time[i, lane]):
                            state.extinction_time[i, lane] = solver.time[lane]
                            state.emptied[i, lane] = 1.0
    # Far below the least that a kick can leave, an error need not be relative.
    grain = least(context, grain)
    floor = where(grain < math.inf, maximum(solver.relative[0] * grain, LEAST_ERROR), LEAST_ERROR)
    update(solver.floor, due, floor)
    update(state.floor_until, due, math.inf)
    update(solver.changed, due, 1.0)


@numba.njit(_nrt=True)
def _offspring(lines: float, rng: Any) -> float:
    """Feller's diffusion, exactly: a Poisson number of lines survive, each of exponential size."""
    return rng.standard_gamma(float(rng.poisson(lines)))


@inlined
def _plan_cell(context: Context, due: Any) -> None:
    """The solver's error in its last step shows how fast the populations respond to a kick."""
    solver, state, error = context.solver, context.state, error_size(context)
    for lane in range(WIDTH):
        if due[lane]:
            cell = state.cell[lane]
            done, length = state.cells_done[lane] + cell, cell * context.longest_cell
            ratio = length / max(solver.moved[lane], 1e-300)
            expected = error[lane] * ratio * ratio * ratio * ratio * ratio
            if ratio > 8:  # the step was too short to judge by
                expected = 1.0 if solver.proposal[lane] < length else _MOST_ERROR
            if expected > _MOST_ERROR and cell > 2.0**-30:
                cell /= 2
            elif expected < _MOST_ERROR / 64 and cell < 1 and done % (2 * cell) == 0:
                cell *= 2
            state.cell[lane], state.cells_done[lane] = cell, done
            state.next_kick[lane] = context.begin + (done + cell / 2) * context.longest_cell
