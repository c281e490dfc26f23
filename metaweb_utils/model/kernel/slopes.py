"""The rates of a whole system, from compiled programs that each know one site.

The state has `width` rows for each block of four patches, which are the lanes. A small system is
one block that holds all its patches, and its lanes are separate runs. A site is a block, or a
bundle of up to four routes between two blocks, in which lane l leads to lane l ^ swap.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels.calls import call, row
from metaweb_utils.kernels.compile import inlined, not_inlined
from metaweb_utils.kernels.lane_math import minimum
from metaweb_utils.kernels.lanes import WIDTH, as_lanes, gather, splat, store, swap

# The programs. A tangent one has twice the variables: the state, and then a small change in it.
PROGRAMS = range(8)
LOCAL, FLOW, TANGENT_LOCAL, TANGENT_FLOW, JUMPS, WATCH_LOCAL, WATCH_FLOW, VARIANCE = PROGRAMS
TANGENT = TANGENT_LOCAL - LOCAL
WRONG_SURVIVAL = -1e300  # stands in for the lowest rate of movement
# `given` and `constants` are where the first site's rows begin, in the arrays of those names.
_PROGRAM_FIELDS = "sites", "given", "n_given", "constants", "n_constants"
PROGRAM = np.dtype([(name, "i8") for name in _PROGRAM_FIELDS])


def empty(axes: int, dtype: Any = float) -> np.ndarray:
    """The default of a field that some runs do not use. Compiled code needs its type even so."""
    return np.zeros((0,) * axes, dtype)


class Sharing(NamedTuple):
    """Where that which leaves each patch goes, in one of three forms."""

    # By pairs of blocks, if each pair holds several routes.
    pairs: np.ndarray = empty(2, np.int64)  # (pairs, 2): source block and target block
    shares: np.ndarray = empty(3)  # (pairs, swap, target lane)
    # Or route by route, in slots that hold one route into each patch of a block.
    first_slot: np.ndarray = empty(1, np.int64)  # of each block
    sources: np.ndarray = empty(2, np.int32)  # (slots, target lane): a place in `outflow`
    weights: np.ndarray = empty(2)
    # Or outlet by outlet, for `jumps`.
    first_route: np.ndarray = empty(1, np.int64)  # of each outlet
    ends: np.ndarray = empty(2, np.int32)  # source, target, and the target's first row and lane
    chances: np.ndarray = empty(1)  # that a jump from its outlet takes each route


class Equations(NamedTuple):
    """The programs, their inputs, and the routes."""

    programs: np.ndarray  # of PROGRAM
    prepare: np.ndarray  # the address of each one's two functions
    main: np.ndarray
    given: np.ndarray  # (rows, lanes): parameters and weights
    constants: np.ndarray  # what `prepare` derives from them
    last_switch: np.ndarray  # (lanes,): a time just after it
    softness: np.ndarray  # (lanes,): see `Input.SOFTNESS`
    lowest: np.ndarray  # (lanes,): the lowest rate of movement that `rates` last met, or 0
    scratch: np.ndarray
    width: int
    routes: np.ndarray  # (sites, 3): source block, target block and swap
    movers: np.ndarray  # the variables that FLOW takes from the source, and then their tangents
    arrives: np.ndarray  # whether they reach the target
    seen: np.ndarray  # the target's variables that movement depends on, and then their tangents
    there: np.ndarray  # (2 width, lanes)
    outflow: np.ndarray  # (sites, movers with tangents, lanes)
    routed: bool  # whether FLOW's sites are bundles of routes
    sharing: Sharing  # if not, they are blocks, and this shares out what leaves them
    point: np.ndarray  # working space for a state, with its tangents if there are programs for them
    slope: np.ndarray  # and for its rates


@inlined
def prepare(equations: Equations) -> Any:
    """Derive the constants that hold until the next switch, and return the time of that."""
    soonest, since, scratch = splat(math.inf), row(equations.last_switch, 0), equations.scratch
    softness = row(equations.softness, 0)
    for which in range(len(equations.programs)):
        program = equations.programs[which]
        for site in range(program.sites):
            given = row(equations.given, program.given + site * program.n_given)
            constants = row(equations.constants, program.constants + site * program.n_constants)
            call(equations.prepare[which], given, since, softness, constants, row(scratch, 0))
            soonest = minimum(as_lanes(scratch)[0], soonest)
    return soonest


@inlined
def run_program(equations: Equations, which: int, site: int, here: Any, results: Any) -> Any:
    """One program at one site. Returns the lowest rate of movement there."""
    program = equations.programs[which]
    constants = row(equations.constants, program.constants + site * program.n_constants)
    there, scratch = row(equations.there, 0), row(equations.scratch, 0)
    call(equations.main[which], here, there, constants, results, scratch)
    return as_lanes(equations.scratch)[0]


@inlined
def look_ahead(equations: Equations, site: int, y: Any, copies: int) -> None:
    """Fill `there` with the state at the far ends of a site's routes."""
    target, pattern = equations.routes[site, 1], equations.routes[site, 2]
    there, first = as_lanes(equations.there), np.uint64(target * equations.width * copies)
    for k in range(len(equations.seen) // 2 * copies):
        there[equations.seen[k]] = swap(y[first + equations.seen[k]], pattern)


@inlined
def rates(equations: Equations, y: Any, dy: Any, copies: int) -> None:
    """Find the rate of change of every row, and note the `lowest` rate of movement.

    With two copies a block has twice the width, and its tangents get the Jacobian times their own.
    """
    shift, width, lowest = TANGENT * (copies - 1), equations.width * copies, splat(0.0)
    for block in range(equations.programs[LOCAL].sites):
        here, results = row(y, block * width), row(dy, block * width)
        lowest = minimum(run_program(equations, LOCAL + shift, block, here, results), lowest)

    movers, outflow = equations.movers, as_lanes(equations.outflow)
    n_movers = len(movers) // 2 * copies
    for site in range(equations.programs[FLOW].sites):
        look_ahead(equations, site, y, copies)
        source, target = equations.routes[site, 0] * width, equations.routes[site, 1] * width
        here, results = row(y, source), row(outflow, site * len(movers))
        lowest = minimum(run_program(equations, FLOW + shift, site, here, results), lowest)
        if equations.routed:
            for k in range(n_movers):
                dy[np.uint64(source) + movers[k]] -= outflow[site, k]
                if equations.arrives[k]:
                    arrivals = swap(outflow[site, k], equations.routes[site, 2])
                    dy[np.uint64(target) + movers[k]] += arrivals

    sharing = equations.sharing
    shares, weights = as_lanes(sharing.shares), as_lanes(sharing.weights)
    for block in range(len(sharing.first_slot) - 1):
        for k in range(n_movers):
            flow = dy[block * width + movers[k]]
            for slot in range(sharing.first_slot[block], sharing.first_slot[block + 1]):
                flow += weights[slot] * gather(equations.outflow, k * WIDTH, sharing.sources, slot)
            dy[block * width + movers[k]] = flow
    for pair in range(len(shares)):
        u, first = np.uint64(sharing.pairs[pair, 0]), np.uint64(sharing.pairs[pair, 1] * width)
        a, b, c, d = shares[pair, 0], shares[pair, 1], shares[pair, 2], shares[pair, 3]
        for k in range(n_movers):
            leaving, i = outflow[u, k], first + movers[k]
            flow = dy[i] + a * leaving + b * swap(leaving, 1)
            dy[i] = flow + c * swap(leaving, 2) + d * swap(leaving, 3)
    store(equations.lowest, lowest)


@not_inlined
def evaluate(equations: Equations) -> None:
    """For Python: put the rates at `point` in `slope`."""
    y, dy = as_lanes(equations.point), as_lanes(equations.slope)
    copies = 1 + (equations.programs[TANGENT_LOCAL].sites > 0)
    prepare(equations)
    rates(equations, y, dy, copies)
