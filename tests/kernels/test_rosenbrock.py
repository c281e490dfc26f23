"""The stiff method, against a closed form."""

import functools

import numpy as np
import pytest

from metaweb_utils.kernels import rosenbrock
from metaweb_utils.kernels.calls import addresses, call, row
from metaweb_utils.kernels.compile import kernel
from metaweb_utils.kernels.lanes import as_lanes, lane_zeros
from metaweb_utils.kernels.solver import OK, conclude, new_solver, start, step_length
from metaweb_utils.kernels.tracing.fused_steps import LENGTH, STAGES, implicit
from metaweb_utils.kernels.tracing.graph import Graph, Input
from metaweb_utils.kernels.tracing.machine_code import Function

KINDS = Input.STATE, STAGES, Input.CONSTANT


@functools.cache
def fused_step():
    """x follows the logistic equation, and z relaxes to x**2 at a given rate."""
    graph = Graph()
    x, z = graph.input(Input.STATE, 0), graph.input(Input.STATE, 1)
    relaxation = graph.input(Input.CONSTANT)
    dx = x * (1 - x)
    dz = 2 * x * dx - relaxation * (z - x * x)
    return Function(implicit(graph.record([dx, dz, 0])), KINDS, 3)


@kernel
def run(address, relaxation, scratch, solver, first_step, end):
    """Return the steps taken, and the last one's values at 0.3 of its length."""
    start(solver, 0, end, 1e5)
    solver.proposal[0], steps, k = first_step, 0, as_lanes(solver.stages)
    while solver.time[0] < end and solver.status[0] == OK:
        length = k[LENGTH, 0] = step_length(solver)
        call(
            address[0], row(solver.y, 0), row(k, 0), row(relaxation, 0), row(k, 0), row(scratch, 0)
        )
        for i in range(2):
            as_lanes(solver.trial)[i] = as_lanes(scratch)[1 + i]
        conclude(solver, length, k[rosenbrock.STAGES - 1], 5, False)
        steps += 1
    # With a comprehension here, numba would drop the writes to `trial` as dead code.
    inside = rosenbrock.interpolate(solver, 0, 0.3)[0], rosenbrock.interpolate(solver, 1, 0.3)[0]
    return steps, inside


def closed_form(relaxation, time):
    x = 1 / (1 + 9 * np.exp(-time))
    return np.array([x, x**2 + 0.5 * np.exp(-relaxation * time)])


def solve(relaxation, tolerance, first_step, end):
    solver = new_solver(2, tolerance, 0, LENGTH + 1)
    solver.y[:, 0] = closed_form(relaxation, 0)
    constants, scratch = lane_zeros(1) + relaxation, lane_zeros(fused_step().scratch)
    steps, inside = run(addresses(fused_step()), constants, scratch, solver, first_step, end)
    assert solver.status[0] == OK
    return steps, solver.y[:, 0], np.array(inside)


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
