"""The explicit Runge-Kutta 5(4) pair of Dormand and Prince (1980), with dense output."""

from typing import Any

from metaweb_utils.kernels.compile import higher_order, inlined
from metaweb_utils.kernels.lanes import any_lane, as_lanes, load, store, where
from metaweb_utils.kernels.solver import Solver, conclude, step_length

# After a step, these stages hold its error, and the slope at its end.
ERROR, LAST_SLOPE = 1, 6


@higher_order
def step(rhs: Any, model: Any, solver: Solver, lanes_are_patches: bool) -> None:
    """Attempt one step in every lane. Lanes that are patches share one step size."""
    y, trial, k = as_lanes(solver.y), as_lanes(solver.trial), as_lanes(solver.stages)
    first_slope(rhs, model, solver)
    length = step_length(solver)
    for stage in range(1, 7):
        stage_point(stage, y, k, length, trial)
        rhs(model, trial, k[stage])
    local_error(k, length)
    conclude(solver, length, k[ERROR], 5, lanes_are_patches)


@higher_order
def first_slope(rhs: Any, model: Any, solver: Solver) -> None:
    """Put the slope at `solver.y` in stage 0. After an accepted step, that is its last slope."""
    k = as_lanes(solver.stages)
    changed, moved = load(solver.changed) > 0, load(solver.moved) > 0
    if any_lane(changed):
        rhs(model, as_lanes(solver.y), k[1])
    for i in range(len(solver.y)):
        k[0, i] = where(changed, k[1, i], where(moved, k[LAST_SLOPE, i], k[0, i]))
    store(solver.changed, 0.0)


@inlined
def stage_point(stage: int, y: Any, k: Any, h: Any, point: Any) -> None:
    a, b, c, d, e, f = k[0], k[1], k[2], k[3], k[4], k[5]
    # fmt: off
    if stage == 1:
        for i in range(len(y)):
            point[i] = y[i] + h * (1/5 * a[i])
    elif stage == 2:
        for i in range(len(y)):
            point[i] = y[i] + h * (3/40 * a[i] + 9/40 * b[i])
    elif stage == 3:
        for i in range(len(y)):
            point[i] = y[i] + h * (44/45 * a[i] - 56/15 * b[i] + 32/9 * c[i])
    elif stage == 4:
        for i in range(len(y)):
            point[i] = y[i] + h * (19372/6561 * a[i] - 25360/2187 * b[i] + 64448/6561 * c[i]
                                   - 212/729 * d[i])
    elif stage == 5:
        for i in range(len(y)):
            point[i] = y[i] + h * (9017/3168 * a[i] - 355/33 * b[i] + 46732/5247 * c[i]
                                   + 49/176 * d[i] - 5103/18656 * e[i])
    else:
        for i in range(len(y)):
            point[i] = y[i] + h * (35/384 * a[i] + 500/1113 * c[i] + 125/192 * d[i]
                                   - 2187/6784 * e[i] + 11/84 * f[i])
    # fmt: on


@inlined
def local_error(k: Any, h: Any) -> None:
    """Put the error in place of the one slope that nothing needs any more."""
    # fmt: off
    for i in range(k.shape[1]):
        k[ERROR, i] = h * (71/57600 * k[0, i] - 71/16695 * k[2, i] + 71/1920 * k[3, i]
                           - 17253/339200 * k[4, i] + 22/525 * k[5, i] - 1/40 * k[6, i])
    # fmt: on


@inlined
def bends(solver: Solver, i: int) -> tuple[Any, Any, Any]:
    """How variable i left the straight line in the step just taken. Good to fourth order.

    At a fraction f of the step, it was f (1 - f) (a + b f + c f²) above that line.
    """
    k, h = as_lanes(solver.stages), load(solver.moved)
    change = as_lanes(solver.trial)[i] - as_lanes(solver.previous)[i]
    bend = h * k[0, i] - change
    twist = change - h * k[6, i] - bend
    # fmt: off
    rest = h * (-12715105075/11282082432 * k[0, i] + 87487479700/32700410799 * k[2, i]
                - 10690763975/1880347072 * k[3, i] + 701980252875/199316789632 * k[4, i]
                - 1453857185/822651844 * k[5, i] + 69997945/29380423 * k[6, i])
    # fmt: on
    return bend, twist + rest, -rest
