"""All that the parts of the time loop share, and the few operations that most of them need."""

import math
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels import dormand_prince, rosenbrock, sparse_lu
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lane_math import lane_max, maximum
from metaweb_utils.kernels.lanes import WIDTH, as_lanes, splat, store
from metaweb_utils.kernels.solver import FIRST_STEP, LEAST_ERROR, Queue, Solver, allowed_error
from metaweb_utils.model.kernel import slopes

TESTED_STEPS = 16  # the last of an explicit segment are tested for stiffness

# The address of each part that the time loop calls, or 0 if a run has no use for it.
_PART_NAMES = """step fused_step follow_series find_landmark rest find_jump find_extinction go_back
    take_samples keep_statistics jump kick rescale check_movement observe observed"""
PARTS = np.dtype([(name, np.int64) for name in _PART_NAMES.split()])


class RunState(NamedTuple):
    """What changes as a run goes on. The last axis is the job, or in a kernel the lane.

    A job is one lane's work: a run, or if the lanes are patches, a quarter of one run's patches.
    """

    table: np.ndarray  # the other fields are views of this, so that one copy moves a job

    # These have a row for each variable on each patch of the job.
    y: np.ndarray
    extinction_time: np.ndarray  # NaN while the population is there
    underflowed: np.ndarray
    emptied: np.ndarray  # 1 if it has ever been absent or died out, but not if it only jumped away

    # So do these, if there are statistics to keep. The two integrals are of the distance from the
    # origin, which keeps a small variance exact.
    origin: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    least: np.ndarray
    most: np.ndarray

    # The rest have one number for each job. The first four are the solver's.
    time: np.ndarray
    proposal: np.ndarray
    last_error: np.ndarray
    floor: np.ndarray  # the start-up tolerance: see `rarity.tolerate_start_up`
    floor_until: np.ndarray
    next_switch: np.ndarray
    aim: np.ndarray  # the time of a landmark that lies ahead, or infinity
    retakes: np.ndarray  # how many steps in a row were undone for one
    next_kick: np.ndarray  # these three are for `chance`
    cell: np.ndarray
    cells_done: np.ndarray
    longest_step: np.ndarray
    steps_left: np.ndarray  # in this segment
    stiff_steps: np.ndarray
    sampled: np.ndarray  # how many samples have been taken
    next_sample: np.ndarray
    log_scale: np.ndarray  # of the variables that are rescaled

    notes: np.ndarray  # the rows of a `StepObserver`, if there is one


_BY_ROW = RunState._fields[1 : RunState._fields.index("origin")]
_STATISTICS = RunState._fields[len(_BY_ROW) + 1 : RunState._fields.index("time")]
_SINGLE = RunState._fields[RunState._fields.index("time") : -1]
_FIRST_VALUES = {
    "extinction_time": math.nan,
    "origin": math.nan,
    "least": math.inf,
    "most": -math.inf,
    "proposal": FIRST_STEP,
    "floor": LEAST_ERROR,
    "next_kick": math.inf,
    "aim": math.inf,
    "longest_step": math.inf,
}


def table_height(rows: int, statistics: bool) -> int:
    return rows * (len(_BY_ROW) + len(_STATISTICS) * statistics) + len(_SINGLE)


def new_state(table: np.ndarray, rows: int, statistics: bool) -> RunState:
    """Lay the fields out in a table of zeros, and give them their first values."""
    views, first = [], 0
    for height in [rows] * len(_BY_ROW) + [rows * statistics] * len(_STATISTICS):
        views.append(table[first : first + height])
        first += height
    last = first + len(_SINGLE)
    state = RunState._make([table, *views, *table[first:last], table[last:]])
    for name, value in _FIRST_VALUES.items():
        getattr(state, name).fill(value)
    return state


class RunSettings(NamedTuple):
    """What holds for the whole of a batch of runs."""

    lanes_are_patches: bool
    burn_in: float  # infinite if there are no statistics to keep
    interval: float  # between checks of the threshold
    begin: float  # the time at the start
    longest_cell: float  # see `chance`
    max_step: float
    shortest: float  # a step below this has collapsed
    populations: np.ndarray  # their rows
    threshold: np.ndarray  # of each row
    watched: np.ndarray  # of each row: the level under which a population needs a closer look
    tangent_offset: int  # how many rows on a population's tangent is, or 0
    clock_rows: np.ndarray  # variables that hold the time
    rescaled: np.ndarray  # rows that obey linear equations, and are kept near `scale` in size
    scale: float
    times: np.ndarray  # of the samples, and then infinity


class Segment(NamedTuple):
    """A number of steps by one method, or fewer if a run arrives at the `end`."""

    implicit: bool
    end: float  # the time of the next event, or the run's duration
    steps_per_call: int
    jobs: np.ndarray  # those to run now
    given: np.ndarray  # (all jobs, rows of Equations.given)
    queue: Queue


class AllJobs(NamedTuple):
    """All the jobs of a batch."""

    table: np.ndarray  # of their RunState
    samples: np.ndarray  # (jobs, times, rows)
    log_scales: np.ndarray  # (jobs, times)
    in_lane: np.ndarray  # the job in each lane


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

    unknowns: np.ndarray  # (unknowns, 2): their places, in the order of elimination
    first_seed: np.ndarray  # of each colour
    seeds: np.ndarray  # (unknowns, 2)
    first_entry: np.ndarray  # of each colour
    entries: np.ndarray  # (entries, 3): a place, and the entry of the pattern that it fills
    pattern: sparse_lu.Pattern
    matrix: np.ndarray
    vector: np.ndarray
    point: np.ndarray
    slope: np.ndarray


class Migrants(NamedTuple):
    """See `jumps`. `hazard` is the variable that integrates their rate, or -1 if none jump."""

    size: float
    hazard: int
    species: np.ndarray  # the variables that jump
    arrives: np.ndarray  # for each of those, False if such a migrant is lost on the way
    rates: np.ndarray  # (sites, species, lanes): jumps per unit of time
    ledger: np.ndarray  # three more like it: the last rates, the jumps owed, and a window's means
    most_outlets: int  # of one patch
    first_route: np.ndarray  # of each outlet
    targets: np.ndarray  # (routes, 2): the first row of the target's block, and its lane
    shares: np.ndarray  # each route's share of its outlet's jumps
    arrivals: np.ndarray  # laid out like the state, and 0 between jumps
    tables: np.ndarray  # see `jumps.alias_tables`
    tally: np.ndarray  # one `jumps.TALLY`
    flows: np.ndarray  # (2, species): what the jumps should have carried, and what they did
    busy: float  # jumps in one window, above which they are drawn together
    by_species: bool  # whether a single jump looks through all sites of one species first
    log: np.ndarray  # rows of `jumps.LOG_COLUMNS`; none if no log is kept


class Watch(NamedTuple):
    """See `dense_output.find_landmark`."""

    rows: np.ndarray  # those that decide the landmarks
    curves: np.ndarray  # (those rows, 5, lanes): each one's polynomial over the last step
    box: np.ndarray  # the least values of each block, and then its greatest


# Where one parameter of one run lies in `Series.times` and `Series.values`.
_TABLE_FIELDS = "first", "last", "start", "by_time", "by_patch", "by_entry", "linear"
TABLE = np.dtype([(name, "i8") for name in _TABLE_FIELDS])
# A row of `Equations.given`. Its `field` is a value's level, its slope, or the time of that level.
_PLACE_FIELDS = "row", "series", "entry", "field"
PLACE = np.dtype([*((name, "i8") for name in _PLACE_FIELDS), ("patch", "i8", WIDTH)])


class Series(NamedTuple):
    """The tables of the parameters that vary: see `loop.follow_series`."""

    times: np.ndarray  # of all the tables, end to end
    values: np.ndarray
    tables: np.ndarray  # (runs, parameters) of TABLE
    places: np.ndarray  # of PLACE
    cursors: np.ndarray  # (parameters, lanes): the time that each was last at


class Context(NamedTuple):
    """The one argument of every part."""

    parts: np.ndarray  # one PARTS
    settings: RunSettings
    segment: Segment
    jobs: AllJobs
    state: RunState  # of the jobs in the lanes
    solver: Solver
    step: LastStep
    equations: slopes.Equations
    linear: Linear
    migrants: Migrants
    watch: Watch
    series: Series
    rng: np.ndarray  # the `generator_address` for jumps
    chance: np.ndarray  # and each run's for births and deaths


@inlined
def largest(context: Context, value: Any) -> Any:
    """The largest value of each run."""
    return splat(lane_max(value)) if context.settings.lanes_are_patches else value


@inlined
def least(context: Context, value: Any) -> Any:
    """The least value of each run."""
    return -largest(context, -value)


@inlined
def run_in(context: Context, lane: int) -> int:
    """The run to which a lane belongs."""
    return 0 if context.settings.lanes_are_patches else context.jobs.in_lane[lane]


@inlined
def bends(context: Context, i: int) -> Any:
    """How row i left the straight line in the last step: see `dormand_prince.bends`."""
    if context.segment.implicit:
        return rosenbrock.bends(context.solver, i)
    return dormand_prince.bends(context.solver, i)


@not_inlined
def rates(context: Context, y: Any, dy: Any) -> None:
    store(context.equations.lowest, slopes.rates(context.equations, y, dy, 1))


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
