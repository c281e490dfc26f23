"""The stiff method, against a closed form."""

import numpy as np
import pytest

from metaweb_utils.kernels import rosenbrock
from metaweb_utils.kernels.compile import kernel, routine
from metaweb_utils.kernels.lanes import lane_zeros, load, splat
from metaweb_utils.kernels.solver import OK, new_solver, start


# x follows the logistic equation, and z relaxes to x**2 at a given rate.
@routine
def rates(relaxation, y, dy):
    dy[0] = y[0] * (1 - y[0])
    dy[1] = 2 * y[0] * dy[0] - load(relaxation) * (y[1] - y[0] * y[0])


@routine
def jacobian(relaxation, y, matrix):
    matrix[0, 0], matrix[0, 1] = 1 - 2 * y[0], splat(0.0)
    matrix[1, 0] = y[0] * (4 - 6 * y[0] + 2 * load(relaxation))
    matrix[1, 1] = -load(relaxation)


@kernel
def run(relaxation, solver, first_step, end):
    """Return the steps taken, and the last one's values at 0.3 of its length."""
    start(solver, 0, end, 1e5)
    solver.proposal[0], steps = first_step, 0
    while solver.time[0] < end and solver.status[0] == OK:
        rosenbrock.step(rates, jacobian, relaxation, solver, (0, 1))
        steps += 1
    return steps, [rosenbrock.interpolate(solver, i, 0.3)[0] for i in range(2)]


def closed_form(relaxation, time):
    x = 1 / (1 + 9 * np.exp(-time))
    return np.array([x, x**2 + 0.5 * np.exp(-relaxation * time)])


def solve(relaxation, tolerance, first_step, end):
    solver = new_solver(2, tolerance, 0, rosenbrock.stages_needed(2))
    solver.y[:, 0] = closed_form(relaxation, 0)
    steps, inside = run(lane_zeros() + relaxation, solver, first_step, end)
    assert solver.status[0] == OK
    return steps, solver.y[:, 0], inside


def test_measured_order_is_five_and_four_between_steps():
    errors = []
    for length in (0.08, 0.04):
        steps, end, inside = solve(1.0, 1.0, length, length)
        assert steps == 1
        errors.append([end - closed_form(1, length), inside - closed_form(1, 0.3 * length)])
    local_order = np.log2(np.divide(*np.linalg.norm(errors, axis=-1)))
    np.testing.assert_allclose(local_order - 1, [5, 4], atol=0.25)


@pytest.mark.parametrize("relaxation", [1.0, 1e4, 1e9])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_stiffness_costs_neither_accuracy_nor_many_steps(relaxation, tolerance):
    steps, end, _ = solve(relaxation, tolerance, 0.01, 6.0)
    np.testing.assert_allclose(end, closed_form(relaxation, 6.0), rtol=0, atol=5 * tolerance)
    assert steps < 200
