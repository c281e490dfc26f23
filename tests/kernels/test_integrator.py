"""The lanes, the explicit method and the driver, against NumPy and closed forms."""

import platform
import re

import numba
import numpy as np
import pytest

from metaweb_utils.kernels import dormand_prince
from metaweb_utils.kernels.compile import inlined, kernel
from metaweb_utils.kernels.lane_math import exp, floor, lane_max, lane_sum, log
from metaweb_utils.kernels.lanes import as_lanes, lane_zeros, load, where
from metaweb_utils.kernels.solver import (
    STATUS_NAMES,
    along_step,
    new_queue,
    new_solver,
    run_queue,
    start,
)


def elementary(values, results):
    x, out = as_lanes(values), as_lanes(results)
    for i in range(len(x)):
        out[0, i] = exp(x[i])
        out[1, i] = log(x[i])
        out[2, i] = where((x[i] > 0) & ~(x[i] > 5), floor(abs(x[i])), -x[i] / 3)
        out[3, i] = lane_sum(x[i]) + lane_max(x[i])


def test_lanes_agree_with_numpy():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, (500, 4)), rng.uniform(-1, 6, (500, 4))])
    x[:2] = [[0, np.inf, 1, -1000], [np.nan, -np.inf, 1e-300, 1e300]]
    out = lane_zeros(4, len(x))
    kernel(elementary)(x, out)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out[0], np.exp(x), rtol=2e-15)
        np.testing.assert_allclose(out[1], np.log(x), rtol=2e-15)
        np.testing.assert_array_equal(out[2], np.where((x > 0) & (x <= 5), np.floor(x), -x / 3))
    np.testing.assert_allclose(out[3, 2:, 0], x[2:].sum(1) + x[2:].max(1), atol=1e-12)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "aarch64"), reason="unknown assembly")
def test_lanes_compile_to_vector_instructions():
    compiled = numba.njit(elementary)
    compiled(lane_zeros(1), lane_zeros(4, 1))
    assembly = compiled.inspect_asm(compiled.signatures[0])
    assert re.search(r"divpd|fdiv\s+v\d+\.2d", assembly)
    assert not re.search(r"divsd|fdiv\s+d\d", assembly)


# The logistic equation, x' = r x (1 - x), which blows up from x < 0.
@inlined
def logistic(model, y, dy):
    dy[0] = load(model[0]) * y[0] * (1 - y[0])


@inlined
def begin(model, solver, lane, job):
    model[0][lane], solver.y[0, lane], end, attempts = model[1][job]
    start(solver, lane, end, attempts)


@inlined
def advance(model, solver):
    dormand_prince.step(logistic, model, solver, False)


@inlined
def observe(model, solver, lane, job):
    model[2][job] = solver.y[0, lane]
    return solver.time[lane] >= solver.stop[lane]


@kernel
def run(model, solver, queue, steps):
    return run_queue(begin, advance, observe, model, solver, queue, steps)


@kernel
def one_step(model, solver, length):
    begin(model, solver, 0, 0)
    solver.proposal[0] = length
    advance(model, solver)
    return solver.y[0, 0], along_step(solver, 0, dormand_prince.bends(solver, 0), 0.3)[0]


def solve(jobs, tolerance=1e-8, steps=10**6):
    model = (lane_zeros(), np.array(jobs, float), np.zeros(len(jobs)))
    solver, queue = new_solver(1, 0, tolerance), new_queue(len(jobs))
    while not run(model, solver, queue, steps):
        pass
    return model[2], [STATUS_NAMES[code] for code in queue.status]


def closed_form(rate, first, time):
    return 1 / (1 + (1 / first - 1) * np.exp(-rate * time))


def random_jobs(count):
    return np.random.default_rng(1).uniform([0.1, 0.01, 1, 1e4], [3, 2, 9, 1e4], (count, 4))


def test_measured_order_is_five_and_four_between_steps():
    model = (lane_zeros(), np.array([[1, 2, 9, 9.0]]), np.zeros(1))
    errors = [
        np.subtract(one_step(model, new_solver(1, 1, 1), h), closed_form(1, 2, h * np.r_[1, 0.3]))
        for h in (0.012, 0.006)
    ]
    local_order = np.log2(errors[0] / errors[1])
    np.testing.assert_allclose(local_order - 1, [5, 4], atol=0.25)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
def test_error_follows_the_tolerance(tolerance):
    jobs = random_jobs(23)
    ends, statuses = solve(jobs, tolerance)
    assert set(statuses) == {"ok"}
    np.testing.assert_allclose(ends, closed_form(*jobs.T[:3]), rtol=5 * tolerance)


def test_a_job_is_the_same_to_the_bit_whatever_shares_its_batch():
    jobs = random_jobs(11)
    jobs[2, :2] = np.nan
    alone = [solve([job])[0][0] for job in jobs]
    np.testing.assert_array_equal(solve(jobs)[0], alone)
    np.testing.assert_array_equal(solve(jobs[::-1], steps=3)[0][::-1], alone)


def test_failures_are_named():
    jobs = [
        [1, -1, 5, 1e6],
        [np.nan, 0.5, 5, 1e6],
        [1, 0.1, 5, 3],
        [1, 0.1, 5, 1e6],
        [1, 0.1, 0, 9],
    ]
    assert solve(jobs)[1] == ["step too small", "not finite", "too many steps", "ok", "ok"]


def test_a_routine_refuses_a_call_from_python():
    with pytest.raises(TypeError, match="only by a kernel"):
        advance(None, None)
