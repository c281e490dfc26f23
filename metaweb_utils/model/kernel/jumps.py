"""Migrants that jump between patches: one at a time, or if they are many, a window's worth at once.

A single jump comes when the integrated hazard reaches a unit exponential draw. Frequent jumps are
drawn at the end of every step, for a window that reaches to the middle of the next. Whatever that
forecast gets wrong is made up in the next window, so the mean flow is right to second order.
An outlet is one lane of a site, and has one route or several.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

from metaweb_utils.kernels.calls import generator_at, row
from metaweb_utils.kernels.compile import higher_order, inlined, not_inlined
from metaweb_utils.kernels.lane_math import lane_max, lane_sum, maximum, minimum
from metaweb_utils.kernels.lanes import WIDTH, as_lanes, load, splat, store, where
from metaweb_utils.model.kernel.context import Context, Migrants, bends
from metaweb_utils.model.kernel.slopes import JUMPS, Equations, Sharing, look_ahead, run_program

LONGEST_WINDOW = 0.1
MOST_LEAVING = 0.025  # share of a population that may be expected to leave in one window
JUMPS_PER_WINDOW = 1.5  # about where windows become cheaper than single jumps
SCHEMES = {"auto": JUMPS_PER_WINDOW, "exact": math.inf, "windowed": -1.0}  # see `Migrants.busy`
LOG_COLUMNS = ("time", "species", "source", "target", "count", "abundance")
_WORTH_A_TABLE = 0.25  # mean jumps along one route in one window
_COUNTLESS = 1e15  # a larger count is its mean, to eight digits
_LAST_RATES, _OWED, _MEANS = range(3)  # the pages of `Migrants.ledger`

# `wait` is the hazard still to build up. The next window is drawn by the time `due`, which is
# infinite while jumps come singly. `logged` counts the rows of the log, whose next has this `time`.
TALLY = np.dtype([(name, "f8") for name in ("wait", "due", "jumps", "windows", "logged", "time")])

# Drawing Poisson counts would take most of a window's time, so they come from tables.
PARTS = 16  # means are counted in sixteenths
_FINE, _COARSE = 8 * PARTS, 16  # rows of each kind; the largest mean is 128
_COLUMNS = 256  # a count beyond this has a chance under 1e-22
_BITS = 18  # of the chance to keep a column: two look-ups share the 53 bits of one uniform
_LARGE = 1024 * PARTS  # from here on, rejection sampling is quicker than adding counts up


@not_inlined
def find_jump(context: Context) -> None:
    """Keep the last step only as far as the next jump, if that falls inside it."""
    solver, step, tally = context.solver, context.step, context.migrants.tally[0]
    if tally.due == math.inf and _hazard(context) > tally.wait:
        found = load(step.began) + _fraction_at_jump(context) * load(solver.moved)
        store(step.kept_until, minimum(found, load(solver.time)))
        store(step.jumping, 1.0)


@inlined
def _hazard(context: Context) -> float:
    """What has built up on all patches since the last step began."""
    y, total = as_lanes(context.solver.y), splat(0.0)
    for i in range(context.migrants.hazard, len(y), context.equations.width):
        total += y[i]
    return lane_sum(total)


@inlined
def _fraction_at_jump(context: Context) -> float:
    """The fraction of the last step at which the integrated hazard reached `wait`."""
    solver, hazard, wait = context.solver, context.migrants.hazard, context.migrants.tally[0].wait
    whole = a = b = c = 0.0
    for i in range(hazard, len(solver.y), context.equations.width):
        bend = bends(context, i)
        whole += lane_sum(as_lanes(solver.y)[i])
        a, b, c = a + lane_sum(bend[0]), b + lane_sum(bend[1]), c + lane_sum(bend[2])
    low, high, below, above, f = 0.0, 1.0, -wait, whole - wait, 1.0
    for _ in range(50):  # false position: the hazard is nearly straight
        f = low + (high - low) * below / (below - above)
        excess = f * (whole + (1 - f) * (a + f * (b + f * c))) - wait
        if abs(excess) <= 1e-3 * solver.absolute[hazard]:
            break
        if excess > 0:
            high, above = f, excess
        else:
            low, below = f, excess
    return f


@not_inlined
def _find_rates(equations: Equations, migrants: Migrants, y: Any, rates: Any) -> Any:
    """Fill in the rates of jumping. Returns their sum, and the longest window that they allow."""
    total, leaving = splat(0.0), splat(0.0)
    for site in range(len(rates)):
        look_ahead(equations, site, y, 1)
        source = equations.routes[site, 0] * equations.width
        run_program(equations, JUMPS, site, row(y, source), row(rates, site * rates.shape[1]))
        for k in range(rates.shape[1]):
            held = y[source + migrants.species[k]]
            total += rates[site, k]
            leaving = maximum(where(held > 0, rates[site, k] / held, 0.0), leaving)
    fastest = lane_max(leaving) * migrants.size * migrants.most_outlets
    return lane_sum(total), min(LONGEST_WINDOW, MOST_LEAVING / fastest)


@inlined
def _choose_route(sharing: Sharing, outlet: int, rng: Any) -> int:
    route, mark = sharing.first_route[outlet], rng.random()
    while route + 1 < sharing.first_route[outlet + 1] and mark >= sharing.chances[route]:
        route, mark = route + 1, mark - sharing.chances[route]
    return route


@inlined
def _send(migrants: Migrants, k: int, ends: Any, count: float, held: float) -> float:
    """Put migrants on the route with these ends, and return what the source still holds."""
    species, moved = migrants.species[k], min(count * migrants.size, held)
    if migrants.arrives[k]:
        migrants.arrivals[ends[2] + species, ends[3]] += moved
    tally, log = migrants.tally[0], migrants.log
    tally.jumps += count
    migrants.flows[0, species] += count * migrants.size
    migrants.flows[1, species] += moved
    if tally.logged < len(log) and moved > 0:
        n, tally.logged = int(tally.logged), tally.logged + 1
        log[n, 0], log[n, 1], log[n, 2] = tally.time, species, ends[0]
        log[n, 3], log[n, 4], log[n, 5] = ends[1], count, moved
    return held - moved


@inlined
def _jump_once(equations: Equations, migrants: Migrants, y: Any, total: float, rng: Any) -> None:
    mark, rates, sharing = rng.random() * total, as_lanes(migrants.rates), equations.sharing
    n_sites, n_species = len(rates), rates.shape[1]
    for outer in range(n_species if migrants.by_species else n_sites):
        for inner in range(n_sites if migrants.by_species else n_species):
            site, k = (inner, outer) if migrants.by_species else (outer, inner)
            here = lane_sum(rates[site, k])
            if mark >= here:
                mark -= here
                continue
            for lane in range(WIDTH):
                mark -= migrants.rates[site, k, lane]
                if mark < 0:
                    source = equations.routes[site, 0] * equations.width + migrants.species[k]
                    ends = sharing.ends[_choose_route(sharing, site * WIDTH + lane, rng)]
                    y[source, lane] = _send(migrants, k, ends, 1.0, y[source, lane])
                    return


@inlined
def _plan_window(context: Context, hazard: float, total: float, ahead: float) -> None:
    """Find the mean number of jumps from each outlet, from the last window's end to `ahead`.

    `hazard` is the solver's integral over the last step, of the rates whose sum is now `total`.
    The trapezoid rule shares it out.
    """
    equations, migrants, y = context.equations, context.migrants, as_lanes(context.solver.y)
    rates, ledger, both = as_lanes(migrants.rates), as_lanes(migrants.ledger), splat(0.0)
    for site in range(len(rates)):
        for k in range(rates.shape[1]):
            both += ledger[_LAST_RATES, site, k]
    weight = hazard / (lane_sum(both) + total) if lane_sum(both) + total > 0 else 0.0
    for site in range(len(rates)):
        for k in range(rates.shape[1]):
            owed = ledger[_OWED, site, k] + weight * (ledger[_LAST_RATES, site, k] + rates[site, k])
            mean = maximum(owed + ahead * rates[site, k], 0.0)
            held = y[equations.routes[site, 0] * equations.width + migrants.species[k]]
            ledger[_OWED, site, k] = owed - mean
            ledger[_MEANS, site, k] = where(held > 0, mean, 0.0)


@inlined
def _jump_window(equations: Equations, migrants: Migrants, y: Any, rng: Any) -> None:
    """Move a Poisson number of migrants along every route.

    Large means come from tables. What is left of them, and all small means, are laid end to end
    and counted off by one exponential clock, so that a quiet population needs no random number.
    """
    tally, sharing, first = migrants.tally[0], equations.sharing, equations.sharing.first_route
    wait, all_means = tally.wait, as_lanes(migrants.ledger)[_MEANS]
    for site in range(len(all_means)):
        for k in range(all_means.shape[1]):
            means = all_means[site, k]
            total = lane_sum(means)
            if total < min(wait, _WORTH_A_TABLE):
                wait -= total
                continue
            source = equations.routes[site, 0] * equations.width + migrants.species[k]
            for lane in range(WIDTH):
                outlet, held, mean = site * WIDTH + lane, y[source, lane], means[lane]
                if mean > _WORTH_A_TABLE * (first[outlet + 1] - first[outlet]):
                    for route in range(first[outlet], first[outlet + 1]):
                        count = mean * sharing.chances[route]
                        if count < _COUNTLESS:
                            parts = int(count * PARTS)
                            drawn = poisson(migrants.tables, parts, rng)
                            wait, count = wait - (count - parts / PARTS), float(drawn)
                        while wait < 0:
                            wait, count = wait + rng.standard_exponential(), count + 1
                        held = _send(migrants, k, sharing.ends[route], count, held)
                else:
                    wait -= mean
                    while wait < 0:
                        route = _choose_route(sharing, outlet, rng)
                        held = _send(migrants, k, sharing.ends[route], 1.0, held)
                        wait += rng.standard_exponential()
                y[source, lane] = held
    tally.wait, tally.windows = wait, tally.windows + 1


@not_inlined
def jump(context: Context) -> None:
    """Make the jump or the window's jumps that are due, and decide how the next will be drawn."""
    equations, migrants, rng = context.equations, context.migrants, generator_at(context.rng[0])
    solver, tally, hazard = context.solver, migrants.tally[0], _hazard(context)
    y, arrivals, singly = as_lanes(solver.y), as_lanes(migrants.arrivals), tally.due == math.inf
    for i in range(migrants.hazard, len(y), equations.width):
        y[i] = splat(0.0)
    if singly and not context.step.jumping[0]:
        tally.wait = max(tally.wait - hazard, 0.0)
        return

    total, window = _find_rates(equations, migrants, y, as_lanes(migrants.rates))
    # No window reaches past an event or a switch, where the rates may change at once.
    left = min(context.end, context.state.next_switch[0]) - solver.time[0]
    frequent, tally.time = total * window > migrants.busy and left > 0, solver.time[0]
    if singly:
        _jump_once(equations, migrants, solver.y, total, rng)
        tally.wait = rng.standard_exponential()
    else:
        ahead = min(window, left, solver.proposal[0]) / 2 if frequent else 0.0
        _plan_window(context, hazard, total, ahead)
        _jump_window(equations, migrants, solver.y, rng)
    for i in range(len(y)):
        y[i], arrivals[i] = y[i] + arrivals[i], splat(0.0)
    store(solver.changed, 1.0)
    store(context.step.jumping, 1.0)

    tally.due = solver.time[0] + window if frequent else math.inf
    if frequent:
        _find_rates(equations, migrants, y, as_lanes(migrants.ledger)[_LAST_RATES])


@functools.cache
def alias_tables() -> np.ndarray:
    """Walker's tables. An entry is the chance that its column is kept, then 8 bits of alias."""
    means = np.append(np.arange(_FINE), np.arange(_COARSE + 1) * _FINE) / PARTS
    weight, rows = np.zeros((len(means), _COLUMNS)), np.arange(len(means))
    weight[:, 0] = [_COLUMNS * math.exp(-mean) for mean in means]
    for count in range(1, _COLUMNS):
        weight[:, count] = weight[:, count - 1] * means / count
    tables = np.zeros(weight.shape, np.uint32)
    for _ in range(_COLUMNS):
        # Read as unsigned integers, floats keep their order, but the -1 of a used column is last.
        light, heavy = weight.view(np.uint64).argmin(axis=1), weight.argmax(axis=1)
        tables[rows, light] = np.rint(weight[rows, light] * 2**_BITS) * _COLUMNS + heavy
        weight[rows, heavy] = np.maximum(weight[rows, heavy] + weight[rows, light] - 1, 0.0)
        weight[rows, light] = -1.0
    return tables


@higher_order
def _look_up(tables: np.ndarray, row: int, bits: int) -> int:
    column, chance = bits & (_COLUMNS - 1), (bits >> 8) & (2**_BITS - 1)
    entry = np.int64(tables[np.uint64(row), column])
    alias = entry & (_COLUMNS - 1)
    # Arithmetic in place of a branch, which no processor could predict.
    return alias + ((column - alias) & ((chance - (entry >> 8)) >> 63))


@numba.njit(_nrt=True)
def _by_rejection(mean: float, rng: Any) -> int:
    """NumPy's own sampler. It allocates, which an `inlined` function may not."""
    return rng.poisson(mean)


@higher_order
def poisson(tables: np.ndarray, parts: int, rng: Any) -> int:
    """A Poisson count whose mean is parts / PARTS.

    Sums of such counts are Poisson, so the mean is split into a multiple of 8 and the rest.
    """
    if parts >= _LARGE:
        return _by_rejection(parts / PARTS, rng)
    bits = np.int64(rng.random() * 2.0**53)
    if parts < _FINE:
        return _look_up(tables, parts, bits)
    fine, coarse = parts % _FINE, parts // _FINE
    count = _look_up(tables, fine, bits)
    count += _look_up(tables, _FINE + coarse % _COARSE, bits >> (8 + _BITS))
    for _ in range(coarse // _COARSE):
        count += _look_up(tables, _FINE + _COARSE, np.int64(rng.random() * 2.0**53))
    return count
