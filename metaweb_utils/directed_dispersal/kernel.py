"""This paper's numba code, which takes means along a run: after each step, or over its samples.

Means are weighted by a smooth bump over a window of time. On a cycle such a mean converges far
faster than a plain one, and needs no knowledge of the period.
"""

import math
from typing import Any

import numpy as np

from metaweb_utils.kernels.calls import call, row
from metaweb_utils.kernels.compile import inlined, kernel, not_inlined
from metaweb_utils.kernels.lane_math import maximum, minimum
from metaweb_utils.kernels.lanes import any_lane, as_lanes, load, store, where
from metaweb_utils.kernels.solver import along_step
from metaweb_utils.model.kernel.context import Context, bends, fail
from metaweb_utils.model.kernel.statuses import NEGATIVE_RATE

VARIABLES = 6  # see `logarithms`
ABSENT = -1e8  # a logarithm that no run is long enough to climb back from

# The rows of `state.notes`. The tallies come first: each variable's peak and trough, the total
# weight, and the weighted sums of each variable, of its rise, and of what `logarithms.probe` gives.
PEAK, TROUGH, WEIGHT, LEVEL, RISE, PROBED = 0, 6, 12, 13, 19, 25
TALLIES = PROBED + 8
# The window's start, 1 / its length, and each variable's threshold, which is -inf for none.
BEGAN, PACE, THRESHOLD = range(TALLIES, TALLIES + 3)
# The probe's results, which end with the lowest rate of leaving, and then its inputs.
RESULTS = THRESHOLD + VARIABLES
LOWEST, TIME, PARAMETERS = range(RESULTS + 8, RESULTS + 11)
_GAUSS_POINTS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


@inlined
def bump(fraction: Any) -> Any:
    """The weight at a fraction of the way through a mean."""
    arch = fraction * (1 - fraction)
    return (arch * arch) * (arch * arch)


@not_inlined
def tally(context: Context) -> None:
    """Add the last step to the tallies, and remove what has fallen below the threshold."""
    solver, notes = context.solver, as_lanes(context.state.notes)
    y, previous, moved = as_lanes(solver.y), as_lanes(solver.previous), load(solver.moved)
    height = bump((load(solver.time) - 0.5 * moved - notes[BEGAN]) * notes[PACE])
    weight = height * moved
    notes[WEIGHT] += weight
    for i in range(VARIABLES):
        now, before = y[i], previous[i]
        notes[LEVEL + i] += weight * 0.5 * (before + now)
        notes[RISE + i] += height * (now - before)
        notes[PEAK + i] = maximum(notes[PEAK + i], now)
        notes[TROUGH + i] = minimum(notes[TROUGH + i], now)
    if context.parts[0].observed:
        _probe(context, 0.5 * weight)
    if any_lane(notes[THRESHOLD] > -math.inf):
        for i in range(VARIABLES):
            lost = (y[i] < notes[THRESHOLD + i]) & (y[i] > 0.5 * ABSENT)
            y[i] = where(lost, ABSENT, y[i])
            store(solver.changed, where(lost, 1.0, load(solver.changed)))


@inlined
def _probe(context: Context, weight: Any) -> None:
    """Call the probe at two points inside the step."""
    solver, notes, moved = context.solver, as_lanes(context.state.notes), load(context.solver.moved)
    first, second = as_lanes(context.step.point), as_lanes(context.step.slope)
    for i in range(VARIABLES):
        bend = bends(context, i)
        first[i] = along_step(solver, i, bend, _GAUSS_POINTS[0])
        second[i] = along_step(solver, i, bend, _GAUSS_POINTS[1])
    time, parameters, results = row(notes, TIME), row(notes, PARAMETERS), row(notes, RESULTS)
    scratch = row(context.equations.scratch, 0)
    for k in range(2):
        notes[TIME] = load(solver.time) - (1 - _GAUSS_POINTS[k]) * moved
        point = row(second, 0) if k else row(first, 0)
        call(context.parts[0].observed, point, time, parameters, results, scratch)
        for i in range(TALLIES - PROBED):  # a rejected step may hold NaN
            notes[PROBED + i] += where(moved > 0, weight * notes[RESULTS + i], 0.0)
        backwards = (moved > 0) & (notes[LOWEST] < 0)
        if any_lane(backwards):
            fail(context, backwards, NEGATIVE_RATE)


@kernel
def rare_growth(rates: np.ndarray, interval: float) -> float:
    """The mean growth rate, from each sample's growth, leaving and cost in the two patches.

    A rare consumer obeys a linear equation. Each sample holds for one interval, over which the
    2 x 2 matrix exponential is exact, however fast the mutant moves.
    """
    p, q, total, weights = 0.5, 0.5, 0.0, 0.0
    for n in range(len(rates)):
        g1, g2, a1, a2, c1, c2 = rates[n]
        if a1 < 0 or a2 < 0:
            return math.nan
        into_1, into_2 = (1 - c2) * a2, (1 - c1) * a1
        mean, half_gap = 0.5 * (g1 - a1 + g2 - a2), 0.5 * (g1 - a1 - g2 + a2)
        root = math.sqrt(half_gap * half_gap + into_1 * into_2 + 1e-16)
        decay = math.exp(-2 * interval * root)
        stay, mix = 0.5 * (1 + decay), 0.5 * (1 - decay) / root
        in_1 = stay * p + mix * (half_gap * p + into_1 * q)
        in_2 = stay * q + mix * (into_2 * p - half_gap * q)
        p, q = in_1 / (in_1 + in_2), in_2 / (in_1 + in_2)
        weight = bump((n + 0.5) / len(rates))
        total += weight * (mean + root + math.log(in_1 + in_2) / interval)
        weights += weight
    return total / weights
