"""The hybrid ensemble beside numbalsoda, heyoka and SciPy, at a tolerance of 1e-6 for all.

All are timed on integration alone, and the peers get compiled equations with g and h as constants.
numbalsoda (whose LSODA is faster than its DOP853) and SciPy follow only the links that exist.
heyoka's batch mode needs one set of equations for all, so it holds every pair, as we do; its
compact mode would be slower.
"""

import heyoka
import numba
import numbalsoda
import numpy as np
from scipy.integrate import odeint
from timing import Row, in_turns

from metaweb_utils import adaptive_hybrid as hybrid
from metaweb_utils.adaptive_hybrid.community import draw_community
from metaweb_utils.adaptive_hybrid.equations import equations
from metaweb_utils.adaptive_hybrid.simulation import integrate
from metaweb_utils.sweep.seeds import replicate_rng

WORK = "Hybrid ensemble, N = 20"
PARAMS = hybrid.Params(extinction="count_at_end")
HALF, N, LINKS = PARAMS.n_plants, PARAMS.n_species, PARAMS.n_links
G, EFFICIENCY, HANDLING = PARAMS.adaptation_rate, PARAMS.efficiency, PARAMS.handling_time
TOLERANCE, TIMES = PARAMS.tolerance, np.array([0.0, PARAMS.end_time])
RUNS = 96
# Where each part starts in a community's flat list of constants.
RIVALS, RATE, EFFECT, CONSUMER, PLANT, SIZE = np.cumsum([N, HALF**2, *[LINKS] * 4]).tolist()


def flatten(community):
    """The logarithms of the starting state, and the constants."""
    consumers, plants = links = community.linked.nonzero()
    rate = community.interaction_rate[links]
    effect = np.where(community.mutualistic[links], EFFICIENCY * rate, -rate)
    start = np.append(
        np.log(community.start_abundance),
        community.start_log_effort.reshape(community.linked.shape)[links],
    )
    parts = [community.growth_rate, community.competition.ravel(), rate, effect, consumers, plants]
    return start, np.concatenate(parts)


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def slopes(y, dy, constants):
    # dy holds the exponentials until each is overwritten, so that nothing is allocated.
    x = constants[SIZE:]
    for i in range(N):
        x[i] = np.exp(y[i])
    for i in range(N):
        dy[i] = constants[i] - (x[i] if i >= HALF else 0.0)
    for j in range(HALF):
        for k in range(HALF):
            dy[j] -= constants[RIVALS + j * HALF + k] * x[k]
    first = 0
    while first < LINKS:
        i, last, total, met = HALF + int(constants[CONSUMER + first]), first, 0.0, 0.0
        while last < LINKS and constants[CONSUMER + last] == constants[CONSUMER + first]:
            dy[N + last] = np.exp(max(y[N + last], -700.0))
            total += dy[N + last]
            met += dy[N + last] * constants[RATE + last] * x[int(constants[PLANT + last])]
            last += 1
        met /= total
        free = 1 / (1 + HANDLING * met)
        dy[i] += EFFICIENCY * met * free
        for link in range(first, last):
            j = int(constants[PLANT + link])
            dy[j] += constants[EFFECT + link] * dy[N + link] * (x[i] * free / total)
            dy[N + link] = G * EFFICIENCY * free * free * (constants[RATE + link] * x[j] - met)
        first = last


@numba.cfunc(numbalsoda.lsoda_sig, fastmath=True, error_model="numpy")
def c_slopes(_, y, dy, constants):
    size = N + LINKS
    slopes(numba.carray(y, size), numba.carray(dy, size), numba.carray(constants, SIZE + N))


@numba.njit(fastmath=True, error_model="numpy")
def scipy_slopes(y, _, constants):
    dy = np.empty_like(y)
    slopes(y, dy, constants)
    return dy


def with_numbalsoda(systems):
    ends = []
    for start, constants in systems:
        data = np.append(constants, np.zeros(N))
        options = {"rtol": TOLERANCE, "atol": TOLERANCE, "mxstep": 10**6}
        states, success = numbalsoda.lsoda(c_slopes.address, start, TIMES, data, **options)
        ends.append(states[-1, :N] if success else np.full(N, np.nan))
    return ends


def with_scipy(systems):
    options = {"rtol": TOLERANCE, "atol": TOLERANCE, "mxstep": 10**6}
    return [
        odeint(scipy_slopes, start, TIMES, (np.append(constants, np.zeros(N)),), **options)[-1, :N]
        for start, constants in systems
    ]


def tabulate(community):
    """As `flatten`, with an entry for every pair. A missing link has an effort that stays at 1."""
    linked, rate = community.linked, community.linked * community.interaction_rate
    effect = np.where(community.mutualistic, EFFICIENCY * rate, -rate)
    efforts = np.where(linked, np.exp(community.start_log_effort).reshape(linked.shape), 1.0)
    # A consumer with no link still needs a total effort to divide by.
    counted = linked | ~linked.any(axis=1, keepdims=True)
    parts = [community.growth_rate, community.competition, rate, effect, counted]
    return np.log(np.append(community.start_abundance, efforts)), np.concatenate(parts, axis=None)


def heyoka_integrator():
    y = heyoka.make_vars(*(f"y{i}" for i in range(N + HALF**2)))
    x = np.array([heyoka.exp(variable) for variable in y])
    constants = np.array([heyoka.par[i] for i in range(N + 4 * HALF**2)])
    rivals, rate, effect, counted = constants[N:].reshape(4, HALF, HALF)
    weight, offer = x[N:].reshape(HALF, HALF), rate * x[:HALF]

    def sums(table):
        return np.array([heyoka.sum(list(row)) for row in table])

    total = sums(counted * weight)
    met = sums(weight * offer) / total
    free = 1.0 / (1.0 + HANDLING * met)
    pressure = x[HALF:N] * free / total
    plants = constants[:HALF] - sums(rivals * x[:HALF]) + sums((effect * weight).T * pressure)
    consumers = constants[HALF:N] - x[HALF:N] + EFFICIENCY * met * free
    efforts = counted * ((G * EFFICIENCY * free * free)[:, None] * (offer - met[:, None]))
    system = list(zip(y, [*plants, *consumers, *efforts.ravel()], strict=True))
    state = np.zeros((len(y), heyoka.recommended_simd_size()))
    return heyoka.taylor_adaptive_batch(system, state, tol=TOLERANCE, fast_math=True)


def with_heyoka(systems, integrator):
    ends, width = [], integrator.batch_size
    for first in range(0, len(systems), width):
        starts, constants = map(np.transpose, zip(*systems[first : first + width], strict=True))
        integrator.state[:], integrator.pars[:] = starts, constants
        integrator.set_time(0.0)
        integrator.propagate_until(PARAMS.end_time)
        ends += list(integrator.state[:N].T.copy())
    return ends


def ours(communities, params=PARAMS):
    """The final abundances."""
    rngs = [np.random.default_rng(0)] * RUNS  # nothing is drawn during these runs
    logs, _ = integrate([params] * RUNS, communities, rngs, np.ones(1), efforts=False)
    return np.exp(logs[:, 0])


def race(peer, solve, prepare):
    """Time both sides on the same communities, and compare their final abundances."""
    communities = [draw_community(PARAMS, replicate_rng(1, replicate)) for replicate in range(RUNS)]
    systems = [prepare(community) for community in communities]
    timed = in_turns(lambda: ours(communities), lambda: np.exp(solve(systems)), seconds=20)
    (ours_seconds, found), (peer_seconds, theirs) = timed
    tight = ours(communities, PARAMS.replace(tolerance=1e-10))
    errors = [np.abs(ends - tight).max() for ends in (found, theirs)]
    same = ((theirs >= PARAMS.threshold) == (found >= PARAMS.threshold)).all(axis=1)
    if not (same.all() and max(errors) < 1e-2):
        raise AssertionError(
            f"{peer}: the survivors differ in {(~same).sum()} runs; errors {errors}"
        )
    agreement = (
        f"same survivors in all {RUNS} runs; largest error in an abundance "
        f"{errors[0]:.0e} (ours), {errors[1]:.0e} (peer)"
    )
    return Row(WORK, peer, ours_seconds / RUNS, peer_seconds / RUNS, agreement)


def whole_measure():
    """What a user waits for, with drawing and `cv`, against the peer's integration alone."""
    rngs = [replicate_rng(1, replicate) for replicate in range(RUNS)]
    systems = [flatten(draw_community(PARAMS, rng)) for rng in rngs]
    (ours_seconds, results), (peer_seconds, ends) = in_turns(
        lambda: hybrid.persistence.batch([PARAMS] * RUNS, rngs),
        lambda: with_numbalsoda(systems),
        seconds=20,
    )
    theirs = (np.exp(ends) >= PARAMS.threshold).mean(axis=1)
    np.testing.assert_array_equal([result["persistence"] for result in results], theirs)
    work, agreement = "The same, with our drawing and `cv` timed too", "same persistence"
    return Row(work, "numbalsoda", ours_seconds / RUNS, peer_seconds / RUNS, agreement)


def harvested(x, p):
    rates = equations(x, p)
    rates[:N] -= p.harvest * x[:N]
    return rates


def changed_equations():
    """A harvest of every species is a lower growth rate, so the kernel can run the same thing."""
    mine = PARAMS.replace(equations=harvested, parameters={"harvest": 0.1})
    lower = PARAMS.replace(growth_rate=(-0.1, 0.9))
    rngs = [replicate_rng(1, replicate) for replicate in range(RUNS)]

    def measured(params):
        return [result["persistence"] for result in hybrid.persistence.batch([params] * RUNS, rngs)]

    (ours_seconds, found), (peer_seconds, expected) = in_turns(
        lambda: measured(mine), lambda: measured(lower)
    )
    np.testing.assert_array_equal(found, expected)
    work, peer = "The same, on changed equations", "our kernel, at a changed parameter"
    return Row(work, peer, ours_seconds / RUNS, peer_seconds / RUNS, "same persistence")


def compare() -> list[Row]:
    integrator = heyoka_integrator()
    return [
        race("numbalsoda", with_numbalsoda, flatten),
        race("heyoka (batch mode)", lambda systems: with_heyoka(systems, integrator), tabulate),
        race("SciPy (odeint on compiled equations)", with_scipy, flatten),
        whole_measure(),
        changed_equations(),
    ]
