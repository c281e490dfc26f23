"""The rates of `equations.py`, and the linear equations that an implicit step makes of them.

The state is that of `equations.py`, with the abundances in logarithms too. Without adaptation the
efforts are constant, and are left out of it.

Abundances settle within a few time units and efforts over hundreds, so the system is stiff. Its
Jacobian is never formed: `foragers` eliminates the efforts, and then each consumer is eliminated
here. That leaves one dense plant x plant matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.adaptive_hybrid.kernel import foragers
from metaweb_utils.adaptive_hybrid.kernel.exponential import exponentiate
from metaweb_utils.adaptive_hybrid.kernel.foragers import FREE, INTAKE, SCALE, Guild, at, is_varied
from metaweb_utils.kernels.compile import inlined
from metaweb_utils.kernels.lanes import any_lane, as_lanes, lane_zeros, load, splat, store, where
from metaweb_utils.kernels.rosenbrock import invert

_UNFELT = 1e-18  # a term of the Jacobian that rounding would lose


class Rates(NamedTuple):
    """The constants that belong to no guild. Jobs add a first axis to each, and lanes a last."""

    growth: np.ndarray  # r
    competition: np.ndarray  # c, with s on the diagonal; flat
    effect: np.ndarray  # on the plant: g u from a mutualist, -u from an antagonist; flat


class LaneCommunities(NamedTuple):
    """Four communities: their rates, what `add_slopes` last found, and what `factor` made of it."""

    rates: Rates
    consumers: Guild
    abundance: np.ndarray
    pressure: np.ndarray  # each consumer's abundance, over its D and its total weight
    impact: np.ndarray  # each link's term in its plant's growth rate
    own: np.ndarray  # change of each consumer's log abundance, per push on it
    # If the plants stood still: a consumer's change, its α and β, and the change of its impacts.
    alone: np.ndarray
    matrix: np.ndarray  # the inverse of the plant x plant matrix
    spare: np.ndarray  # three numbers for each plant
    span: np.ndarray  # 1 / shift
    rest: np.ndarray  # room for `exponentiate`
    plants: Guild | None  # if they have efforts of their own; None compiles that code away


def new_system(
    n_consumers: int, n_plants: int, varied: bool, plant_efforts: bool
) -> LaneCommunities:
    """Empty lanes for communities of this shape. `varied` says that h / g differs between links."""
    n_species, n_pairs = n_plants + n_consumers, n_consumers * n_plants
    return LaneCommunities(
        Rates._make(map(lane_zeros, (n_species, n_plants**2, n_pairs))),
        consumers=foragers.new_guild(n_consumers, n_plants, varied),
        abundance=lane_zeros(n_species),
        pressure=lane_zeros(n_consumers),
        impact=lane_zeros(n_pairs),
        own=lane_zeros(n_consumers),
        alone=lane_zeros(4, n_consumers),
        matrix=lane_zeros(n_plants, n_plants),
        spare=lane_zeros(3, n_plants),
        span=lane_zeros(),
        rest=lane_zeros(max(n_species, n_pairs)),
        plants=foragers.new_guild(n_plants, n_consumers, varied) if plant_efforts else None,
    )


@inlined
def _parts(system: LaneCommunities, state: Any) -> tuple[Any, Any, Any, Any]:
    """Plants, consumers, the consumers' efforts and the plants'. Efforts may be empty."""
    n_plants, n_species = len(system.matrix), len(system.abundance)
    last = n_species + len(system.impact)
    return state[:n_plants], state[n_plants:n_species], state[n_species:last], state[last:]


@inlined
def add_slopes(system: LaneCommunities, y: Any, dy: Any) -> None:
    """Add to dy the per-capita rate of change of every abundance and effort."""
    growth, competition = as_lanes(system.rates.growth), as_lanes(system.rates.competition)
    guild, effect, x = system.consumers, as_lanes(system.rates.effect), as_lanes(system.abundance)
    weight, sums, n = as_lanes(guild.weight), as_lanes(guild.sums), len(system.matrix)
    plants, consumers, pressure = x[:n], x[n:], as_lanes(system.pressure)
    _, consumer_slope, effort_slope, _ = _parts(system, dy)
    exponentiate(y[: len(x)], x, as_lanes(system.rest))
    exponentiate(_parts(system, y)[2], weight, as_lanes(system.rest))
    foragers.weigh(guild, plants)
    for i in range(len(system.own)):
        fed = sums[i, INTAKE] * sums[i, FREE]
        consumer_slope[i] += growth[n + i] - consumers[i] + fed
        pressure[i] = consumers[i] * sums[i, SCALE] * sums[i, FREE]
    if len(effort_slope):
        foragers.add_effort_slopes(guild, plants, effort_slope)
    for j in range(n):
        rate, visited = growth[j], splat(0.0)
        for k in range(n):
            rate -= competition[at(j, k, n)] * plants[k]
        for i in range(len(system.own)):
            visited += effect[at(i, j, n)] * weight[at(i, j, n)] * pressure[i]
        dy[j] += rate + visited
    _add_plant_slopes(system, system.plants, y, dy)


@inlined
def _add_plant_slopes(system: LaneCommunities, guild: Guild | None, y: Any, dy: Any) -> None:
    if guild is None:
        return
    consumers, sums = as_lanes(system.abundance)[len(system.matrix) :], as_lanes(guild.sums)
    exponentiate(_parts(system, y)[3], as_lanes(guild.weight), as_lanes(system.rest))
    foragers.weigh(guild, consumers)
    for j in range(len(sums)):
        dy[j] += sums[j, INTAKE] * sums[j, FREE]
    effort_slope = _parts(system, dy)[3]
    if len(effort_slope):
        foragers.add_effort_slopes(guild, consumers, effort_slope)


@inlined
def factor(system: LaneCommunities, shift: Any) -> None:
    """Prepare to solve (shift - J) change = push, where `add_slopes` was last called."""
    competition, x = as_lanes(system.rates.competition), as_lanes(system.abundance)
    matrix, own = as_lanes(system.matrix), as_lanes(system.own)
    n, span = len(matrix), 1 / shift
    store(system.span, span)
    for j in range(n):
        for k in range(n):
            matrix[j, k] = -competition[at(j, k, n)] * x[k]
    for i in range(len(own)):
        own[i] = 1 / (shift + x[n + i])
        foragers.linearise(system.consumers, i, x[:n], span)
    for i in range(len(own)):
        _eliminate_consumer(system, i)
    _eliminate_plant_efforts(system, system.plants)
    invert(matrix, shift)


@inlined
def _eliminate_consumer(system: LaneCommunities, i: int) -> None:
    """Add to the plants' Jacobian what they do to each other through this consumer."""
    guild, matrix, spare = system.consumers, as_lanes(system.matrix), as_lanes(system.spare)
    effect, impact, n = as_lanes(system.rates.effect), as_lanes(system.impact), len(matrix)
    effort, gain, delay = as_lanes(guild.effort), as_lanes(guild.gain), as_lanes(guild.delay)
    alpha, beta, common, own = spare[0], spare[1], spare[2], as_lanes(system.own)[i]
    pressure = as_lanes(system.abundance)[n + i] * as_lanes(guild.sums)[i, FREE]
    for k in range(n):
        link = at(i, k, n)
        intake, saturation = foragers.by_partner(guild, link)
        alpha[k], beta[k], shared = foragers.feedback(guild, i, intake, saturation)
        grown = own * foragers.growth_change(guild, i, intake, saturation)
        common[k] = shared + grown - effort[link] * foragers.pull(guild, i, link)
        impact[link] = effect[link] * effort[link] * pressure
    for j in range(n):
        # Most links are soon abandoned. Each lane zeroes its own, so none depends on another.
        link = at(i, j, n)
        felt = abs(impact[link]) > _UNFELT
        if not any_lane(felt):
            continue
        size = where(felt, impact[link], 0.0)
        by_alpha, by_beta = size * gain[link], size * delay[link]
        for k in range(n):
            entry = matrix[j, k] + by_alpha * alpha[k] + size * common[k]
            matrix[j, k] = entry + by_beta * beta[k] if is_varied(guild) else entry
        matrix[j, j] += size * foragers.pull(guild, i, link)


@inlined
def _growth_by_partner(guild: Guild, i: int, j: int, n: int) -> Any:
    intake, saturation = foragers.by_partner(guild, at(i, j, n))
    return foragers.growth_change(guild, i, intake, saturation)


@inlined
def _eliminate_plant_efforts(system: LaneCommunities, guild: Guild | None) -> None:
    """Plant k feeds a mutualist i, which plant j then draws on."""
    if guild is None:
        return
    matrix, own, fed = as_lanes(system.matrix), as_lanes(system.own), as_lanes(system.spare)[0]
    n = len(matrix)
    for j in range(n):
        foragers.linearise(guild, j, as_lanes(system.abundance)[n:], load(system.span))
    for i in range(len(own)):
        for k in range(n):
            fed[k] = own[i] * _growth_by_partner(system.consumers, i, k, n)
        for j in range(n):
            drawn = _growth_by_partner(guild, j, i, len(own))
            for k in range(n):
                matrix[j, k] += drawn * fed[k]


@inlined
def solve(system: LaneCommunities, vector: Any) -> None:
    """Replace a push on the state by the change that it causes."""
    guild, own, span = system.consumers, as_lanes(system.own), load(system.span)
    matrix, on_plants, n = as_lanes(system.matrix), as_lanes(system.spare)[0], len(system.matrix)
    impact, gain, delay = as_lanes(system.impact), as_lanes(guild.gain), as_lanes(guild.delay)
    plants, consumers, efforts, _ = _parts(system, vector)
    alone = as_lanes(system.alone)

    # What the push on each consumer would do to the plants, if they stood still.
    for i in range(len(system.own)):
        intake, saturation, mean = foragers.take_push(guild, i, n, efforts, span)
        alone[0, i] = own[i] * (consumers[i] + foragers.growth_change(guild, i, intake, saturation))
        alone[1, i], alone[2, i], shared = foragers.feedback(guild, i, intake, saturation)
        alone[3, i] = alone[0, i] + shared - mean
    for j in range(n):
        total = plants[j]
        for i in range(len(system.own)):
            k, change = at(i, j, n), alone[3, i]
            if len(efforts):
                change = change + span * efforts[k] + alone[1, i] * gain[k]
                if is_varied(guild):
                    change += alone[2, i] * delay[k]
            total += impact[k] * change
        on_plants[j] = total
    _push_plant_efforts(system, system.plants, vector)

    for j in range(n):
        change = splat(0.0)
        for k in range(n):
            change += matrix[j, k] * on_plants[k]
        plants[j] = change

    # With the plants' change known, each consumer's follows.
    for i in range(len(system.own)):
        growth = foragers.respond(guild, i, n, plants, efforts, span)
        consumers[i] = own[i] * (consumers[i] + growth)
    _move_plant_efforts(system, system.plants, vector)


@inlined
def _push_plant_efforts(system: LaneCommunities, guild: Guild | None, vector: Any) -> None:
    if guild is None:
        return
    on_plants, alone = as_lanes(system.spare)[0], as_lanes(system.alone)
    efforts, n = _parts(system, vector)[3], len(system.own)
    for j in range(len(on_plants)):
        intake, saturation, _ = foragers.take_push(guild, j, n, efforts, load(system.span))
        on_plants[j] += foragers.growth_change(guild, j, intake, saturation)
        for i in range(n):
            on_plants[j] += _growth_by_partner(guild, j, i, n) * alone[0, i]


@inlined
def _move_plant_efforts(system: LaneCommunities, guild: Guild | None, vector: Any) -> None:
    if guild is None:
        return
    plants, consumers, _, efforts = _parts(system, vector)
    for j in range(len(plants)):
        foragers.respond(guild, j, len(consumers), consumers, efforts, load(system.span))
