"""What every integrator shares: the lanes' state, the step-size control and the queue of jobs.

A method's `step` asks `step_length` how far to go, writes its result to `solver.trial`, and gives
the local error to `conclude`. Each lane has its own time and step size, and gets a new job as it
finishes. Systems are autonomous: `rhs(model, y, dy)` takes arrays of `Lanes`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from metaweb_utils.kernels import lanes
from metaweb_utils.kernels.compile import higher_order, inlined
from metaweb_utils.kernels.lane_math import exp, lane_max, log, maximum, minimum
from metaweb_utils.kernels.lanes import WIDTH, any_lane, as_lanes, load, splat, store, update, where

OK, NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS = range(4)
STATUS_NAMES = ("ok", "not finite", "step too small", "too many steps")
FIRST_STEP = 1e-2
LEAST_ERROR = 1e-300
_IDLE = -1


class Solver(NamedTuple):
    """Four integrations in progress. The last axis of each array but the tolerances is the lane."""

    y: np.ndarray  # (variables, lanes); a method works on len(y) variables
    previous: np.ndarray  # y before the last attempt
    trial: np.ndarray  # the result of the attempt, before it is judged
    stages: np.ndarray  # (stages, variables, lanes): the method's own
    absolute: np.ndarray  # tolerance of each variable
    relative: np.ndarray
    time: np.ndarray
    stop: np.ndarray  # a lane lands on this time exactly, and waits there
    moved: np.ndarray  # length of the last step: 0 if it was rejected, or the lane waited
    proposal: np.ndarray  # length of the next step
    last_error: np.ndarray  # logarithm of the last accepted error
    changed: np.ndarray  # 1 where y or the model was changed from outside, so old slopes are void
    attempts_left: np.ndarray
    floor: np.ndarray  # an absolute tolerance that all of a lane's variables share
    status: np.ndarray  # indexes STATUS_NAMES; a lane that has failed waits


def new_solver(variables: int, absolute: ArrayLike, relative: ArrayLike, stages: int = 7) -> Solver:
    """An idle solver. The error of each variable is held below absolute + relative * |y|."""
    state = lanes.lane_zeros(3 + stages, variables)
    tolerances = np.empty((2, variables))
    tolerances[0], tolerances[1] = absolute, relative
    clocks = lanes.lane_zeros(8)
    clocks[-1] = LEAST_ERROR
    return Solver._make([*state[:3], state[3:], *tolerances, *clocks, np.zeros(WIDTH, np.int64)])


@inlined
def start(solver: Solver, lane: int, stop: float, max_attempts: float) -> None:
    """Begin a run at time 0 from `solver.y[:, lane]`, forgetting the lane's past."""
    solver.time[lane] = solver.moved[lane] = solver.last_error[lane] = 0.0
    solver.stop[lane] = stop
    solver.proposal[lane] = FIRST_STEP
    solver.changed[lane] = 1.0
    solver.attempts_left[lane] = max_attempts
    solver.status[lane] = OK


@inlined
def step_length(solver: Solver) -> Any:
    """How far each lane tries to go now."""
    length = minimum(load(solver.proposal), load(solver.stop) - load(solver.time))
    return where(load(solver.attempts_left) > 0, maximum(length, 0.0), 0.0)


@inlined
def along_step(solver: Solver, i: int, bends: Any, fraction: Any) -> Any:
    """Variable i at a fraction of the step just taken, from a method's `bends`."""
    before = as_lanes(solver.previous)[i]
    bend = bends[0] + fraction * (bends[1] + fraction * bends[2])
    return before + fraction * (as_lanes(solver.trial)[i] - before + (1 - fraction) * bend)


@inlined
def allowed_error(solver: Solver, i: int, size: Any) -> Any:
    """The error that one step may make in variable i, when it has this size."""
    return solver.absolute[i] + load(solver.floor) + solver.relative[i] * size


@inlined
def conclude(
    solver: Solver, length: Any, local_error: Any, order: int, lanes_are_patches: bool
) -> None:
    """Accept or reject each lane's trial, and choose its next step.

    `local_error`, an array of `Lanes`, shrinks as length ** order. Lanes that are the patches of
    one system share one verdict.
    """
    y, previous, trial = as_lanes(solver.y), as_lanes(solver.previous), as_lanes(solver.trial)
    # The maximum norm, so that padding and extinct species do not dilute the error.
    error, total = splat(1e-10), splat(0.0)
    for i in range(len(y)):
        allowed = allowed_error(solver, i, maximum(abs(y[i]), abs(trial[i])))
        error = maximum(abs(local_error[i]) / allowed, error)
        total += trial[i] + local_error[i]
    error = where(abs(total) < math.inf, error, math.inf)
    if lanes_are_patches:
        error = splat(lane_max(error))

    tried = length > 0
    accepted = tried & (error <= 1)
    for i in range(len(y)):
        previous[i] = y[i]
        y[i] = where(accepted, trial[i], y[i])
    time, stop = load(solver.time), load(solver.stop)
    arrived = length >= stop - time
    store(solver.time, where(accepted, where(arrived, stop, time + length), time))
    store(solver.moved, where(accepted, length, 0.0))

    # The proportional-integral term keeps the step from chattering at the edge of stability.
    log_error, last_error = log(error), load(solver.last_error)
    factor = 0.9 * exp((0.2 * last_error - 0.85 * log_error) * (1 / order))
    proposal = length * minimum(maximum(factor, 0.2), 10.0)
    # A step that was cut short by `stop` says little about the next.
    proposal = where(accepted & arrived, maximum(proposal, load(solver.proposal)), proposal)
    update(solver.proposal, tried, proposal)
    store(solver.last_error, where(accepted, maximum(log_error, -9.0), last_error))

    attempts_left = load(solver.attempts_left) - where(tried, 1.0, 0.0)
    store(solver.attempts_left, attempts_left)
    stuck = tried & (proposal < 1e-15 * time + 1e-30)
    failed = stuck | (tried & (attempts_left <= 0))
    if any_lane(failed):
        for lane in range(WIDTH):
            if failed[lane]:
                cause = NOT_FINITE if error[lane] == math.inf else STEP_TOO_SMALL
                solver.status[lane] = cause if stuck[lane] else TOO_MANY_STEPS
                solver.attempts_left[lane] = 0.0


class Queue(NamedTuple):
    """Where a batch has got to, so that it can be run in several calls."""

    status: np.ndarray  # of each job; indexes STATUS_NAMES
    job: np.ndarray  # in each lane
    started: np.ndarray  # one element: how many jobs have been given a lane


def is_finished(queue: Queue) -> bool:
    """Whether all jobs have ended."""
    return queue.started[0] == len(queue.status) and queue.job.max() == _IDLE


def new_queue(jobs: int) -> Queue:
    """A queue of jobs numbered from 0."""
    return Queue(np.zeros(jobs, np.int64), np.full(WIDTH, _IDLE, np.int64), np.zeros(1, np.int64))


@higher_order
def run_queue(
    begin: Any, advance: Any, observe: Any, model: Any, solver: Solver, queue: Queue, steps: int
) -> bool:
    """Take up to `steps` steps, and say whether all jobs have ended. The model has three hooks:

    - `begin(model, solver, lane, job)` puts a job's parameters and state in a lane, and calls
      `start`.
    - `advance(model, solver)` takes a method's `step`, then does any work that suits all lanes.
    - `observe(model, solver, lane, job)` follows each accepted step, and returns True when the job
      is done. Otherwise it must move `solver.stop[lane]` on once the lane has arrived there.

    A `kernel` counts references, which would slow the loop, so call this through another function.
    """
    busy = True
    for _ in range(steps):
        busy = False
        for lane in range(WIDTH):
            if queue.job[lane] == _IDLE and queue.started[0] < len(queue.status):
                queue.job[lane] = queue.started[0]
                queue.started[0] += 1
                begin(model, solver, lane, queue.job[lane])
            busy |= queue.job[lane] != _IDLE
        if not busy:
            break
        advance(model, solver)
        for lane in range(WIDTH):
            job = queue.job[lane]
            if job == _IDLE:
                continue
            news = solver.moved[lane] > 0 or solver.time[lane] >= solver.stop[lane]
            if solver.status[lane] != OK or (news and observe(model, solver, lane, job)):
                queue.status[job] = solver.status[lane]
                queue.job[lane] = _IDLE
                solver.attempts_left[lane] = 0.0
    return not busy
