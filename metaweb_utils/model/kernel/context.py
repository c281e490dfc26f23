"""All that the parts of the time loop share, and the few operations that most of them need."""

import math
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels import dormand_prince, rosenbrock, sparse_lu
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lane_math import lane_max, maximum
from metaweb_utils.kernels.lanes import WIDTH, as_lanes, lane_zeros, splat
from metaweb_utils.kernels.solver import FIRST_STEP, LEAST_ERROR, Queue, Solver, allowed_error
from metaweb_utils.model.kernel import slopes
from metaweb_utils.model.kernel.slopes import Equations, empty

TESTED_STEPS = 16  # the last of an explicit segment are tested for stiffness
_UNSET: Any = None

# The address of each part that the time loop calls, or 0 if a run has no use for it.
_PART_NAMES = """step fused_step follow_series find_landmark rest find_jump find_extinction go_back
    take_samples keep_statistics jump kick rescale check_movement observe observed"""
PARTS = np.dtype([(name, np.int64) for name in _PART_NAMES.split()])


class RunState(NamedTuple):
    """What changes as a run goes on. Each field is an array that starts out at its default.

    The last axis is the job, or in a kernel the lane. A job is one lane's work: a run, or if the
    lanes are patches, a quarter of one run's patches.
    """

    table: np.ndarray  # the other fields are views of this, so that one copy moves a job
    notes: np.ndarray  # the rows of a `StepObserver`, if there is one

    # These four have a row for each variable on each patch of the job.
    y: Any = 0
    extinction_time: Any = math.nan  # while the population is there
    underflowed: Any = 0
    emptied: Any = 0  # 1 if it has ever been absent or died out, but not if it only jumped away

    # So do these five, if there are statistics to keep. The two integrals are of the distance from
    # the origin, which keeps a small variance exact.
    origin: Any = math.nan
    total: Any = 0
    squares: Any = 0
    least: Any = math.inf
    most: Any = -math.inf

    # The rest have one number for each job. The solver shares the first four, and `y`.
    time: Any = 0
    proposal: Any = FIRST_STEP
    last_error: Any = 0
    floor: Any = LEAST_ERROR  # the start-up tolerance: see `rarity.tolerate_start_up`
    floor_until: Any = 0
    next_switch: Any = 0
    aim: Any = math.inf  # the time of a landmark that lies ahead
    retakes: Any = 0  # how many steps in a row were undone for one
    next_kick: Any = math.inf  # these three are for `chance`
    cell: Any = 0
    cells_done: Any = 0
    longest_step: Any = math.inf
    steps_left: Any = 0  # in this segment
    stiff_steps: Any = 0
    sampled: Any = 0  # how many samples have been taken
    next_sample: Any = 0
    log_scale: Any = 0  # of the variables that are rescaled


def new_state(jobs: int, rows: int, statistics: bool, notes: int) -> RunState:
    """Lay the fields out in one table, and give them their first values."""
    edges = [0, *accumulate([notes] + 4 * [rows] + 5 * [rows * statistics])]
    height = edges[-1] + len(RunState._fields) - len(edges)
    table = lane_zeros(height) if jobs == WIDTH else np.zeros((height, jobs))
    state = RunState(table, *[table[a:b] for a, b in pairwise(edges)], *table[edges[-1] :])
    for name, value in RunState._field_defaults.items():
        if value:
            getattr(state, name).fill(value)
    return state


class LastStep(NamedTuple):
    """A step is taken as if nothing would happen. If a jump or an extinction falls inside it, the
    rest is thrown away. The first four fields have one number for each lane."""

    began: np.ndarray
    kept_until: np.ndarray
    jumping: np.ndarray  # 1 if a jump is due at `kept_until`
    checking: np.ndarray  # 1 if a check of the threshold is
    error: np.ndarray  # of each row: a view of the stage in which the method leaves it
    point: np.ndarray  # working space for a state
    slope: np.ndarray  # and for its rates


class Linear(NamedTuple):
    """See `steps`. A place is a (row, lane) of the state, or of the state with its tangents."""

    unknowns: np.ndarray = empty(2, np.int64)  # their places, in the order of elimination
    first_seed: np.ndarray = empty(1, np.int64)  # of each colour
    seeds: np.ndarray = empty(2, np.int64)  # the places of their tangents, by colour
    first_entry: np.ndarray = empty(1, np.int64)  # of each colour
    entries: np.ndarray = empty(2, np.int64)  # a place, and the entry of the pattern that it fills
    pattern: sparse_lu.Pattern = sparse_lu.Pattern(*np.zeros((3, 0), np.uint32))
    matrix: np.ndarray = empty(2)
    vector: np.ndarray = empty(2)


class Migrants(NamedTuple):
    """See `jumps`. `hazard` is the variable that integrates their rate, or -1 if none jump."""

    size: float  # 1 if movement is smooth, and infinite if there is none: it divides the weights
    hazard: int
    species: np.ndarray  # the variables that jump
    arrives: np.ndarray  # for each of those, False if such a migrant is lost on the way
    rates: np.ndarray  # (sites, species, lanes): jumps per unit of time
    ledger: np.ndarray  # three more like it: the last rates, the jumps owed, and a window's means
    most_outlets: int  # of one patch
    arrivals: np.ndarray  # laid out like the state, and 0 between jumps
    tables: np.ndarray  # see `jumps.alias_tables`
    tally: np.ndarray  # one `jumps.TALLY`
    flows: np.ndarray  # (2, species): what the jumps should have carried, and what they did
    busy: float  # jumps in one window, above which they are drawn together
    by_species: bool  # whether a single jump looks through all sites of one species first
    log: np.ndarray  # rows of `jumps.LOG_COLUMNS`; none if no log is kept


# Where one parameter of one run lies in `Series.times` and `Series.values`.
_TABLE_FIELDS = "first", "last", "start", "by_time", "by_patch", "by_entry", "linear"
TABLE = np.dtype([(name, "i8") for name in _TABLE_FIELDS])
# A row of `Equations.given`. Its `field` is a value's level, its slope, or the time of that level.
_PLACE_FIELDS = "row", "series", "entry", "field"
PLACE = np.dtype([*((name, "i8") for name in _PLACE_FIELDS), ("patch", "i8", WIDTH)])


class Series(NamedTuple):
    """The tables of the parameters that vary: see `loop.follow_series`."""

    times: np.ndarray = empty(1)  # of all the tables, end to end
    values: np.ndarray = empty(1)
    tables: np.ndarray = empty(2, TABLE)  # (runs, parameters)
    cursors: np.ndarray = empty(2, np.int64)  # (parameters, lanes): the time that each was last at
    places: np.ndarray = empty(1, PLACE)


class Context(NamedTuple):
    """The one argument of every part."""

    # What holds for the whole of a batch of runs.
    lanes_are_patches: bool
    burn_in: float  # infinite if there are no statistics to keep
    interval: float  # between checks of the threshold
    begin: float  # the time at the start
    longest_cell: float  # see `chance`
    max_step: float
    shortest: float  # a step below this has collapsed
    populations: np.ndarray  # their rows
    threshold: np.ndarray  # of each row
    tangent_offset: int  # how many rows on a population's tangent is, or 0
    watched: np.ndarray  # of each row: the level under which a population needs a closer look
    clock_rows: np.ndarray  # variables that hold the time
    landmark_rows: np.ndarray  # those that decide the landmarks
    rescaled: np.ndarray  # rows that obey linear equations, and are kept near `scale` in size
    scale: float
    times: np.ndarray  # of the samples, and then infinity
    rng: np.ndarray  # the `generator_address` for jumps
    chance: np.ndarray  # and each run's for births and deaths

    # What changes as they go.
    all_states: np.ndarray  # the table of the RunState of all jobs
    samples: np.ndarray  # (jobs, times, rows and then the log_scale)
    in_lane: np.ndarray  # the job in each lane
    state: RunState  # of those jobs
    solver: Solver
    migrants: Migrants
    curves: np.ndarray  # (landmark rows, 5, lanes): each one's polynomial over the last step
    box: np.ndarray  # the least values of each block in a part of that step, and then its greatest
    linear: Linear = Linear()

    # A segment sets the rest. It is some steps by one method, or fewer if a run arrives at `end`.
    implicit: bool = _UNSET
    end: float = _UNSET  # the time of the next event, or the run's duration
    steps_per_call: int = _UNSET
    jobs: np.ndarray = _UNSET  # those to run now
    all_given: np.ndarray = _UNSET  # (all jobs, rows of Equations.given)
    queue: Queue = _UNSET
    step: LastStep = _UNSET
    equations: Equations = _UNSET
    series: Series = Series()
    parts: np.ndarray = empty(1, PARTS)


@inlined
def largest(context: Context, value: Any) -> Any:
    """The largest value of each run."""
    return splat(lane_max(value)) if context.lanes_are_patches else value


@inlined
def least(context: Context, value: Any) -> Any:
    """The least value of each run."""
    return -largest(context, -value)


@inlined
def run_in(context: Context, lane: int) -> int:
    """The run to which a lane belongs."""
    return 0 if context.lanes_are_patches else context.in_lane[lane]


@inlined
def bends(context: Context, i: int) -> Any:
    """How row i left the straight line in the last step: see `dormand_prince.bends`."""
    if context.implicit:
        return rosenbrock.bends(context.solver, i)
    return dormand_prince.bends(context.solver, i)


@not_inlined
def rates(context: Context, y: Any, dy: Any) -> None:
    slopes.rates(context.equations, y, dy, 1)


@inlined
def error_size(context: Context) -> Any:
    """The largest error of each run's last step, as a share of what is allowed."""
    y, error, size = as_lanes(context.solver.y), as_lanes(context.step.error), splat(0.0)
    for i in range(len(y)):
        size = maximum(abs(error[i]) / allowed_error(context.solver, i, abs(y[i])), size)
    return largest(context, size)


@inlined
def fail(context: Context, failed: Any, status: int) -> None:
    """End the runs in these lanes, with one of the `statuses`."""
    for lane in range(WIDTH):
        if failed[lane]:
            context.solver.status[lane] = status
